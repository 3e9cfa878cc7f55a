"""Grids on the Earth: the globe, a region of it, or a map."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jenjoi.grid.blocks import Blocks, Places
from jenjoi.grid.lengths import Bandwidth, kilometres
from jenjoi.grid.rectilinear import Grid
from jenjoi.grid.taper import Smoother, as_matrix, axis_taper, gaspari_cohn, interpolation, per_axis
from jenjoi.runtime import splitting

_MOST_SAMPLES = 128  # Of the taper along a meridian. A ring takes twice as many.
_EVEN = 1.1  # Cells whose sides differ by less than this factor count as equal.


@dataclasses.dataclass(frozen=True)
class Surface(Grid):
    """Rows of cells around an axis of revolution. On a sphere, they are the circles of latitude.

    A bandwidth is counted in the mean distance between rows, and holds in every direction.

    Attributes:
        north, east: The horizontal axes. A third is vertical, and has a bandwidth of its own.
        radii, heights: Each row's distance from the axis of revolution, and its place along it, in km.
        turn: The angle between two columns, in radians.
        sizes: The cells' areas, at evenly spread rows and columns.
        zonal: Whether the model's statistics are the same all along each row.
    """

    north: int
    east: int
    radii: tuple[float, ...]
    heights: tuple[float, ...]
    turn: float
    sizes: tuple[tuple[float, ...], ...]
    zonal: bool = False

    @property
    def vertical(self) -> int | None:
        return 3 - self.north - self.east if len(self.shape) == 3 else None

    @property
    def ring(self) -> int | None:
        closed = math.isclose(self.turn * self.shape[self.east], 2 * math.pi, rel_tol=1e-3)
        return self.east if closed and self.periodic[self.east] and not self.periodic[self.north] else None

    @property
    def spacing(self) -> float:
        """The mean distance between rows, in km."""
        return float(self._gaps.mean())

    @property
    def areas(self) -> np.ndarray:
        sizes, counts = np.array(self.sizes), (self.shape[self.north], self.shape[self.east])
        rows, columns = (
            interpolation(np.linspace(0, held - 1, count), held, False)
            for count, held in zip(counts, sizes.shape, strict=True)
        )
        areas = (rows @ sizes @ columns.T).astype(np.float32)
        areas = (areas / areas.mean()).reshape(*counts, *[1] * (len(self.shape) - 2))
        return np.broadcast_to(np.moveaxis(areas, (0, 1), (self.north, self.east)), self.shape)

    def distances(self, here: ArrayLike, there: ArrayLike) -> Array:
        """The chordal distance between positions `(..., axis)`, in units of `spacing`. Levels are ignored."""
        ends, rows = jnp.stack(jnp.broadcast_arrays(here, there)), jnp.arange(len(self.radii))
        radii, heights = (
            jnp.interp(ends[..., self.north], rows, jnp.array(np.subtract(x, x[0]))) for x in self._profile
        )
        half = self.turn * (ends[0, ..., self.east] - ends[1, ..., self.east]) / 2
        around = 2 * jnp.sqrt(jnp.prod(radii + self.radii[0], axis=0)) * jnp.sin(half)
        chord = jnp.sqrt((radii[0] - radii[1]) ** 2 + (heights[0] - heights[1]) ** 2 + around**2)
        return chord / self.spacing

    def _embedded(self, positions: np.ndarray) -> np.ndarray:
        rows, middle = np.arange(len(self.radii)), (self.shape[self.east] - 1) / 2
        radii, heights = (np.interp(positions[:, self.north], rows, x) for x in self._profile)
        angles = self.turn * (positions[:, self.east] - middle)
        flat = [
            radii * np.cos(angles) - np.mean(self.radii),
            radii * np.sin(angles),
            heights - np.mean(self.heights),
        ]
        levels = [] if self.vertical is None else [positions[:, self.vertical]]
        return np.stack([*(x / self.spacing for x in flat), *levels], axis=1)

    def in_cells(self, bandwidth: Bandwidth) -> float | tuple[float, ...]:
        if not isinstance(bandwidth, tuple):
            if isinstance(bandwidth, str) and self.vertical is not None:
                raise ValueError(
                    f"bandwidth is {bandwidth!r}, but the grid has levels; expected one entry for each axis, "
                    f"with a number of levels for axis {self.vertical}"
                )
            return kilometres(bandwidth) / self.spacing if isinstance(bandwidth, str) else bandwidth
        if self.vertical is not None and isinstance(bandwidth[self.vertical % len(bandwidth)], str):
            raise ValueError(
                f"bandwidth is {bandwidth}; expected a number of levels for axis {self.vertical}"
            )
        steps = [self.spacing] * len(bandwidth)
        if self._is_anisotropic(bandwidth):
            steps[self.east] = float(self._widths.mean())
        return tuple(
            kilometres(b) / s if isinstance(b, str) else b for b, s in zip(bandwidth, steps, strict=True)
        )

    def localisation(self, bandwidth: ArrayLike | tuple[float, ...]) -> Smoother:
        """The Gaspari-Cohn taper of chordal distance, which is positive definite and crosses the poles.

        A tuple whose horizontal entries differ counts cells along each axis, as on a plain grid.
        """
        if (plain := self._plain(bandwidth)) is not None:
            return super().localisation(plain)
        cells = [np.arange(size) for size in self.shape]
        return self._taper(bandwidth, Places(cells, cells, [1] * len(cells)), -len(self.shape))

    def blocks(self, bandwidth: ArrayLike | tuple[float, ...]) -> Blocks:
        if (plain := self._plain(bandwidth)) is not None:
            return super().blocks(plain)
        return Blocks(self.shape, self.periodic, lambda places: self._taper(bandwidth, places, 0))

    def localisation_matrix(self, bandwidth: ArrayLike | tuple[float, ...]) -> Array:
        return as_matrix(self.localisation(bandwidth), self.shape)

    @property
    def _profile(self) -> np.ndarray:
        return np.array([self.radii, self.heights])

    @property
    def _gaps(self) -> np.ndarray:
        return np.hypot(*np.diff(self._profile))

    @property
    def _widths(self) -> np.ndarray:
        return self.turn * np.array(self.radii)

    def _is_anisotropic(self, bandwidth: Bandwidth | ArrayLike) -> bool:
        """Whether `bandwidth` differs between the two horizontal axes."""
        if not isinstance(bandwidth, tuple) or len(bandwidth) < 2:
            return False
        return bandwidth[self.north] != bandwidth[self.east]

    def _plain(self, bandwidth: ArrayLike | tuple[float, ...]) -> Array | None:
        """The bandwidth in cells along each axis, if a separable taper will do; else None."""
        each = per_axis(bandwidth, len(self.shape))
        if self._is_anisotropic(bandwidth):
            return each
        even = all(x.max() < _EVEN * x.min() for x in (self._gaps, self._widths))
        if self.ring is None and (even or self.periodic[self.north] or self.periodic[self.east]):
            return each.at[self.east].multiply(self.spacing / self._widths.mean())
        return None

    def _taper(self, bandwidth: ArrayLike | tuple[float, ...], places: Places, first: int) -> Smoother:
        """The taper ρ between `places`, for arrays whose space axes begin at axis `first`.

        It is exact on a lattice of at most 128 × 256 samples, and linear in between. Along the rows it
        is circulant, which leaves one small matrix of rows × rows for each wavenumber.
        """
        each = per_axis(bandwidth, len(self.shape))
        height, width, wraps = self.shape[self.north], self.shape[self.east], self.ring is not None
        rows = min(math.ceil(height / max(places.sides[self.north] / 2, 1)), _MOST_SAMPLES)
        columns = min(math.ceil(width / max(places.sides[self.east] / 2, 1)), (1 + wraps) * _MOST_SAMPLES)
        rows, columns = max(rows, 2), max(columns, 2)
        down, across = (height - 1) / (rows - 1), width / columns if wraps else (width - 1) / (columns - 1)
        ring = columns if wraps else 2 * columns  # So long that a region's two ends do not meet.

        radii, heights = self._profile @ interpolation(down * np.arange(rows), height, False).T
        lags = np.minimum(np.arange(ring), ring - np.arange(ring)) * across * self.turn
        meridional = np.subtract.outer(radii, radii) ** 2 + np.subtract.outer(heights, heights) ** 2
        zonal = jnp.outer(np.outer(radii, radii) * self.turn**2, (2 * np.sin(lags / 2) / self.turn) ** 2)
        chords = jnp.sqrt(jnp.asarray(meridional).reshape(-1, 1) + zonal).reshape(rows, rows, ring)
        coarsest = max(down * (down > 1), across * (across > 1) * self._widths.max() / self.spacing)
        least = max(1.5 * coarsest, 0.75 * places.sides[self.north] * (places.sides[self.north] > 1))
        ratios = chords / (self.spacing * jnp.maximum(each[self.north], least))
        kernel = gaspari_cohn(ratios.astype(jnp.float32))

        waves = np.arange(ring // 2 + 1)
        angles = 2 * np.pi * np.outer(np.arange(ring), waves) / ring
        cosines = np.cos(angles) * np.where(2 * waves % ring, 2, 1) / ring
        spectra = jnp.einsum("ijl,lm->mij", kernel, cosines.astype(np.float32), precision="highest")
        fourier = np.stack([np.cos(angles), np.sin(angles)], axis=-1)[:columns]

        def bases(positions: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            along = np.tensordot(interpolation(positions[self.east] / across, columns, wraps), fourier, 1)
            return interpolation(positions[self.north] / down, rows, False), along.astype(np.float32)

        (rows_in, waves_in), (rows_out, waves_out) = bases(places.sources), bases(places.targets)
        product = functools.partial(jnp.einsum, precision="highest")
        horizontal = (first + self.north, first + self.east)

        def smoothed(x: Array) -> Array:
            x = product("...yx,xmc->...ymc", jnp.moveaxis(x, horizontal, (-2, -1)), waves_in)
            x = x if rows == height == len(rows_in) else product("...ymc,yj->...jmc", x, rows_in)
            x = product("...jmc,mij->...imc", splitting.whole(x), spectra)
            x = x if rows == height == len(rows_out) else product("...imc,yi->...ymc", x, rows_out)
            x = jnp.moveaxis(product("...ymc,xmc->...yx", x, waves_out), (-2, -1), horizontal)
            if (up := self.vertical) is not None:
                lags = np.subtract.outer(places.targets[up], places.sources[up])
                radius = jnp.maximum(each[up], 0.75 * places.sides[up] * (places.sides[up] > 1))
                levels = axis_taper(np.abs(lags), self.shape[up], radius, self.periodic[up]).astype(x.dtype)
                x = jnp.moveaxis(
                    jnp.tensordot(levels, x, (1, first + up), precision="highest"), 0, first + up
                )
            return splitting.held(x, len(self.shape), first)

        return smoothed
