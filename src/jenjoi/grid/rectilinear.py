"""A regular grid of equal cells, along one to three axes."""

import dataclasses
import itertools
import math
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jenjoi.grid import waves
from jenjoi.grid.blocks import Blocks, product_taper
from jenjoi.grid.lengths import Bandwidth
from jenjoi.grid.taper import Smoother, Taper, per_axis, taper_matrix

_LARGE = 128**2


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
    def is_large(self) -> bool:
        """Whether the grid is large enough to be trained on in tiles, fitted without EOFs, and sharded."""
        return math.prod(self.shape) >= _LARGE

    @property
    def plain(self) -> "Grid":
        """The same cells without their geometry on the Earth, for a plain Fourier or cosine basis."""
        return Grid(self.shape, self.periodic)

    @property
    def extent(self) -> tuple[float, ...]:
        """The domain's length along each axis, in cells."""
        return self.shape

    def places(self, positions: np.ndarray | None = None) -> np.ndarray:
        """`positions`, `(point, axis)`, or else all cells, as Cartesian points. A ring becomes a circle."""
        positions = np.indices(self.shape).reshape(len(self.shape), -1).T if positions is None else positions
        return self._embedded(np.asarray(positions, float)).astype(np.float32)

    def _embedded(self, positions: np.ndarray) -> np.ndarray:
        columns = []
        for along, size, wraps in zip(positions.T, self.shape, self.periodic, strict=True):
            radius = size / (2 * np.pi)
            circle = [radius * np.cos(along / radius), radius * np.sin(along / radius)]
            columns += circle if wraps else [along - (size - 1) / 2]
        return np.stack(columns, axis=1)

    @property
    def vertical(self) -> int | None:
        """The axis of levels, if the coordinates show one."""
        return None

    @property
    def ring(self) -> int | None:
        """The axis that circles the globe, if one does."""
        return None

    @property
    def areas(self) -> np.ndarray:
        """Each cell's area relative to the mean, `(*space)`."""
        return np.ones(self.shape, np.float32)

    def distances(self, here: ArrayLike, there: ArrayLike) -> Array:
        """The distance in cells between positions `(..., axis)`, the short way round a periodic axis."""
        lags, sizes = jnp.abs(jnp.asarray(here) - jnp.asarray(there)), np.array(self.shape)
        around = jnp.minimum(lags % sizes, -lags % sizes)
        return jnp.linalg.norm(jnp.where(np.array(self.periodic), around, lags), axis=-1)

    def in_cells(self, bandwidth: Bandwidth) -> float | tuple[float, ...]:
        """A user's `bandwidth` as numbers of cells. Lengths such as "500 km" need a grid that has a scale."""
        entries = bandwidth if isinstance(bandwidth, tuple) else (bandwidth,)
        if any(isinstance(entry, str) for entry in entries):
            raise ValueError(
                f"bandwidth is {bandwidth!r}, but the model knows no lengths; give a number of cells, or "
                "train on an xarray object with latitudes and longitudes, or with x and y in metres"
            )
        return bandwidth  # type: ignore[return-value]

    def localisation(self, bandwidth: ArrayLike | tuple[float, ...]) -> Smoother:
        """The Gaspari-Cohn taper ρ, as a function from x, `(..., *space)`, to Σⱼ ρᵢⱼ xⱼ.

        `bandwidth` is one number or one per axis, and ρ is zero from twice that distance on.
        """
        return Taper(self.shape, jnp.asarray(bandwidth), self.periodic)

    def blocks(self, bandwidth: ArrayLike | tuple[float, ...]) -> Blocks:
        """A coarse grid, for sums under the taper of `localisation` and for weights that vary slowly."""
        return Blocks(self.shape, self.periodic, partial(product_taper, self.shape, self.periodic, bandwidth))

    def localisation_matrix(self, bandwidth: ArrayLike | tuple[float, ...]) -> Array:
        """The taper of `localisation` as a dense matrix of cells × cells, for small grids."""
        bandwidths = per_axis(bandwidth, len(self.shape))
        return reduce(jnp.kron, map(taper_matrix, self.shape, bandwidths, self.periodic))

    @property
    def wave_shape(self) -> tuple[int, ...]:
        """The number of wavenumbers along each axis. `to_waves` lays them end to end."""
        return waves.wave_shape((1, 1, *self.shape), self.periodic)[2:]

    def to_waves(self, fields: ArrayLike) -> Array:
        """`(batch, frame, channel, *space)` to orthonormal spectra `(batch, frame · channel, wavenumber)`."""
        return waves.to_waves(fields, self.periodic)

    def from_waves(self, coefficients: Array, frames: int) -> Array:
        """The inverse of `to_waves`, for fields of that many `frames`."""
        shape = (frames, coefficients.shape[1] // frames, *self.shape)
        return waves.from_waves(coefficients, shape, self.periodic)

    def average_waves(self, values: Array, fields: int) -> Array:
        """The mean over all modes of `values`, `(..., fields · wavenumber)`."""
        return waves.average(values, (1, fields, *self.shape), self.periodic)

    def stencils(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multilinear interpolation to `(point, axis)`: flat cell indices and weights, `(point, corner)`."""
        corners, place = np.array(list(itertools.product((0, 1), repeat=len(self.shape)))), positions[:, None]
        index = tuple(np.moveaxis(np.floor(place).astype(int) + corners, -1, 0))
        weights = np.prod(np.where(corners, place % 1, 1 - place % 1), axis=-1)
        return np.ravel_multi_index(index, self.shape, mode="wrap"), weights
