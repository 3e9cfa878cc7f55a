"""Equal cells along one to three axes."""

import dataclasses
import itertools
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jenjoi.grid import waves
from jenjoi.grid.blocks import Blocks
from jenjoi.grid.taper import Taper, taper_matrix


@dataclasses.dataclass(frozen=True)
class Grid:
    """The geometry of a model's cells. Lengths and positions are counted in cells.

    Attributes:
        shape: The number of cells along each space axis.
        periodic: Which axes wrap.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def areas(self) -> np.ndarray:
        """Each cell's size over the mean size, `(*space)`."""
        return np.ones(self.shape, np.float32)

    def distances(self, here: ArrayLike, there: ArrayLike) -> Array:
        """The length of the shortest way between positions `(..., axis)`."""
        lags, sizes = jnp.abs(jnp.asarray(here) - jnp.asarray(there)), np.array(self.shape)
        around = jnp.minimum(lags % sizes, -lags % sizes)
        return jnp.linalg.norm(jnp.where(np.array(self.periodic), around, lags), axis=-1)

    def localisation(self, bandwidth: ArrayLike) -> Taper:
        """The Gaspari-Cohn taper ρ, as a function from x, `(..., *space)`, to Σⱼ ρᵢⱼ xⱼ.

        `bandwidth` is one number or one per axis, and ρ is zero from twice that distance on.
        """
        return Taper(self.shape, bandwidth, self.periodic)

    def blocks(self, bandwidth: ArrayLike) -> Blocks:
        """A coarse grid, for sums under the same ρ and for weights that vary slowly in space."""
        return Blocks(self.shape, self.periodic, bandwidth)

    def localisation_matrix(self, bandwidth: ArrayLike) -> Array:
        """The same ρ as a matrix of cells × cells, for small grids."""
        bandwidths = jnp.broadcast_to(jnp.asarray(bandwidth, jnp.float32), len(self.shape))
        return reduce(jnp.kron, map(taper_matrix, self.shape, bandwidths, self.periodic))

    def to_waves(self, fields: ArrayLike) -> Array:
        """`(batch, frame, channel, *space)` to `(batch, frame · channel, wavenumber)`, orthonormally."""
        return waves.to_waves(fields, self.periodic)

    def from_waves(self, coefficients: Array, frames: int) -> Array:
        """The inverse of `to_waves`, for fields of that many `frames`."""
        shape = (frames, coefficients.shape[1] // frames, *self.shape)
        return waves.from_waves(coefficients, shape, self.periodic)

    def average_waves(self, values: Array, fields: int) -> Array:
        """The mean over all modes of `values`, `(..., fields · wavenumber)`."""
        return waves.average(values, (1, fields, *self.shape), self.periodic)

    def stencils(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices and the weights, `(point, corner)`, that interpolate to `(point, axis)`."""
        corners, place = np.array(list(itertools.product((0, 1), repeat=len(self.shape)))), positions[:, None]
        index = tuple(np.moveaxis(np.floor(place).astype(int) + corners, -1, 0))
        weights = np.prod(np.where(corners, place % 1, 1 - place % 1), axis=-1)
        return np.ravel_multi_index(index, self.shape, mode="wrap"), weights
