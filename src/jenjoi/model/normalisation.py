"""Between the user's units and the fields, of mean zero and variance one, that the model works on."""

import abc
from collections.abc import Sequence

import jax.numpy as jnp
from flax import struct
from jax import Array


class Warp(abc.ABC, struct.PyTreeNode):
    """An increasing change of variable (anamorphosis), alike in every cell, on `(..., channel, *space)`."""

    @abc.abstractmethod
    def forward(self, values: Array) -> Array:
        """From the user's units to the warped variable."""

    @abc.abstractmethod
    def inverse(self, warped: Array) -> Array:
        """From the warped variable to the user's units."""

    def allowed(self, values: Array) -> Array:
        """The nearest values that the variable can take."""
        return values


class Bounds(Warp):
    """Each channel's bounds, and for a skewed or heavy-tailed one a piecewise linear anamorphosis.

    Attributes:
        lower, upper: `(channel, 1, ...)`, and infinite where there is none.
        values, warped: The knots of the curves, `(curve, knot)`. Beyond its last knots a curve is straight.
        curved: The channel of each curve. The other channels are only clipped.
    """

    lower: Array
    upper: Array
    values: Array
    warped: Array
    curved: tuple[int, ...] = struct.field(pytree_node=False)

    def forward(self, values: Array) -> Array:
        return self._along_curves(values, self.allowed(values), self.values, self.warped)

    def inverse(self, warped: Array) -> Array:
        values = self._along_curves(warped, warped, self.warped, self.values)
        # Rounding must not turn a dry cell into one with a trace of rain.
        step = (
            jnp.zeros(len(self.lower)).at[jnp.array(self.curved, int)].set(jnp.diff(self.values).min(axis=1))
        )
        slack = 1e-3 * step.reshape(self.lower.shape).astype(values.dtype)
        values = jnp.where(values < self.lower + slack, self.lower, values)
        return jnp.where(values > self.upper - slack, self.upper, values)

    def allowed(self, values: Array) -> Array:
        return jnp.clip(values, self.lower, self.upper)

    @property
    def has_limits(self) -> bool:
        """Whether any channel has a finite bound."""
        return bool(jnp.isfinite(jnp.stack([self.lower, self.upper])).any())

    def with_curves(self, channels: Sequence[int]) -> "Bounds":
        """The same limits, with the curves of those `channels` alone."""
        kept = jnp.array([self.curved.index(channel) for channel in channels], int)
        return self.replace(values=self.values[kept], warped=self.warped[kept], curved=tuple(channels))

    def _along_curves(self, straight: Array, curved: Array, knots: Array, images: Array) -> Array:
        channels, inputs = (jnp.moveaxis(jnp.asarray(x), -self.lower.ndim, 0) for x in (straight, curved))
        for curve, channel in enumerate(self.curved):
            x, y = knots[curve], images[curve]
            channels = channels.at[channel].set(
                jnp.interp(inputs[channel], x, y, "extrapolate", "extrapolate")
            )
        return jnp.moveaxis(channels, 0, -self.lower.ndim)


class Normalisation(struct.PyTreeNode):
    """field = (value − `mean`) / `scale`. Its arrays and arguments are `(..., channel, *space)`."""

    mean: Array
    scale: Array

    def to_fields(self, values: Array) -> Array:
        return (values - self.mean) / self.scale

    def to_values(self, fields: Array) -> Array:
        return self.mean + self.scale * fields

    @property
    def centre(self) -> Array:
        """The value whose field is zero."""
        return self.mean

    @property
    def unit(self) -> Array:
        """The typical departure from `centre`, in the user's units: one standard deviation of the field."""
        return self.scale


class WarpedNormalisation(Normalisation):
    """field = (`warp`(value) − `mean`) / `scale`."""

    warp: Warp

    def to_fields(self, values: Array) -> Array:
        return super().to_fields(self.warp.forward(values))

    def to_values(self, fields: Array) -> Array:
        return self.warp.inverse(super().to_values(fields))

    @property
    def centre(self) -> Array:
        return self.warp.inverse(self.mean)

    @property
    def unit(self) -> Array:
        return (self.to_values(jnp.float32(1)) - self.to_values(jnp.float32(-1))) / 2
