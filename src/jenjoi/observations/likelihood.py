"""One window of observations, in the form in which a method uses them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import LinearObservations


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """y = h(window) + noise, for one window, with each observation divided by its typical size.

    Attributes:
        predict: h, from windows `(member, frame, channel, *space)` to what would be seen of their last
            `future` frames, `(member, future, ...)`. It is zero off the `mask`.
        target: y, `(future, ...)`, and zero off the mask.
        variance: The observation-error variance R, shaped like y, and one off the mask.
        mask: True where something was observed.
        located: Whether each entry is a weighted mean of nearby cells, and so has a place.
        frames: The numbers of the `future` frames. With times they count time steps from the
            model's first training frame, and else from the start of the run.
        linear: Whether h is known to be linear.
        auxiliary: The fields that are given for those frames, `(future, field, *space)`, if any.
        in_units: The map from normalised values like y to the user's units.
        unit: The slope of `in_units` at each observation.
        log_density: If the noise is not Gaussian, log p(y | x) from one member's `predict`.
    """

    predict: Callable[[Array], Array]
    target: Array
    variance: Array
    mask: Array
    standard_noise: Callable[[Array, int], Array]
    located: bool
    frames: Array
    linear: bool = False
    auxiliary: Array | None = None
    in_units: Callable[[Array], Array] = lambda y: y
    unit: Array | float = 1.0
    log_density: Callable[[Array], Array] | None = dataclasses.field(default=None, kw_only=True)
    _forecast: Array | None = None  # The members' expected futures, if screening has worked them out.
    # Whether h is linear and the noise Gaussian. Lazy, since not every method may differentiate h.
    _is_gaussian: Callable[[], Array | bool] = dataclasses.field(default=lambda: True, kw_only=True)
    # If the noise is not Gaussian, the log-density of each value.
    _densities: Callable[[Array], Array] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def seen(self) -> Array:
        """Another name for `mask`."""
        return self.mask

    def noise(self, key: Array, count: int) -> Array:
        """`count` draws of unit variance for each observation, and zero where there is none."""
        return self.mask * self.standard_noise(key, count)

    def noisier(self, factor: Array) -> "Likelihood":
        """The same observations, with `factor` times the variance."""
        return dataclasses.replace(self, variance=jnp.where(self.mask, factor * self.variance, 1))

    def misfits(self, windows: Array) -> Array:
        """The innovation y − h(x) of each member."""
        return self.target - self.predict(windows)

    def log_densities(self, predicted: Array) -> Array:
        """log p(y | x) of each value up to a constant, from one member's `predict`."""
        if self._densities is not None:
            return self._densities(predicted)
        return -((self.target - predicted) ** 2) / (2 * self.variance)

    def linearised(self, window: Array) -> LinearObservations:
        """The operator's tangent at one `window`, `(frame, channel, *space)`."""
        _, tangent = jax.linearize(lambda x: self.predict(x[None])[0], window)
        transpose = jax.linear_transpose(tangent, window)
        return LinearObservations(jax.vmap(tangent), jax.vmap(lambda u: transpose(u)[0]), self.variance)

    def around(self, futures: Array) -> tuple[Array, LinearObservations]:
        """The members' innovations, and h linearised at their mean. The linearisation error adds to R."""
        misfits, operator = self.misfits(futures), self.linearised(futures.mean(axis=0))
        if self.linear:
            return misfits, operator
        curvature = jnp.mean((anomalies(misfits) + operator.forward(anomalies(futures))) ** 2, axis=0)
        return misfits, operator._replace(variance=operator.variance + curvature)
