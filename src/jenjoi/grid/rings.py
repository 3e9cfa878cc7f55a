"""The spectral basis of a globe, whose statistics may change with the latitude but not with the longitude."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.grid import waves
from jenjoi.grid.rectilinear import Grid


@dataclasses.dataclass(frozen=True)
class Rings(Grid):
    """Fourier modes along the `east` axis alone. Each ring of cells counts as a channel of its own."""

    east: int

    @property
    def count(self) -> int:
        """The number of rings."""
        return math.prod(self.shape) // self.shape[self.east]

    def to_waves(self, fields: ArrayLike) -> Array:
        rings = jnp.moveaxis(jnp.asarray(fields), 3 + self.east, -1)
        return waves.to_waves(rings.reshape(*rings.shape[:2], -1, rings.shape[-1]), (True,))

    def from_waves(self, coefficients: Array, frames: int) -> Array:
        others, size = self.shape[: self.east] + self.shape[self.east + 1 :], self.shape[self.east]
        rings = waves.from_waves(coefficients, (frames, coefficients.shape[1] // frames, size), (True,))
        return jnp.moveaxis(rings.reshape(len(rings), frames, -1, *others, size), -1, 3 + self.east)

    def average_waves(self, values: Array, fields: int) -> Array:
        return waves.average(values, (1, fields, self.shape[self.east]), (True,))
