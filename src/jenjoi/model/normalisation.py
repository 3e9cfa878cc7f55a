"""Between the user's units and the fields, of mean zero and variance one, that the model works on."""

import abc

from flax import struct
from jax import Array


class Warp(abc.ABC, struct.PyTreeNode):
    """A change of variable that rises with the value, cell by cell, on `(..., channel, *space)`."""

    @abc.abstractmethod
    def forward(self, values: Array) -> Array:
        """From the user's units."""

    @abc.abstractmethod
    def inverse(self, warped: Array) -> Array:
        """Back to them."""


class Normalisation(struct.PyTreeNode):
    """field = (value − `mean`) / `scale`. Its arrays and arguments are `(..., channel, *space)`."""

    mean: Array
    scale: Array

    def to_fields(self, values: Array) -> Array:
        return (values - self.mean) / self.scale

    def to_values(self, fields: Array) -> Array:
        return self.mean + self.scale * fields

    def departures(self, fields: Array) -> Array:
        """`to_values`(fields) − `centre`. Subtracting would lose a small anomaly of a large value."""
        return self.scale * fields

    @property
    def centre(self) -> Array:
        """The value whose field is zero."""
        return self.mean

    @property
    def unit(self) -> Array:
        """The size of an ordinary departure from it."""
        return self.scale


class WarpedNormalisation(Normalisation):
    """field = (`warp`(value) − `mean`) / `scale`."""

    warp: Warp

    def to_fields(self, values: Array) -> Array:
        return super().to_fields(self.warp.forward(values))

    def to_values(self, fields: Array) -> Array:
        return self.warp.inverse(super().to_values(fields))

    def departures(self, fields: Array) -> Array:
        return self.to_values(fields) - self.centre

    @property
    def centre(self) -> Array:
        return self.warp.inverse(self.mean)

    @property
    def unit(self) -> Array:
        return (self.warp.inverse(self.mean + self.scale) - self.warp.inverse(self.mean - self.scale)) / 2
