"""Training on random tiles of a large grid, so that a step's cost does not grow with the domain.

The network is local, but the surrogate that feeds it is spectral. So a tile gets the whole grid's spectra,
read at its own wavenumbers. That is the same convolution, and only the tile's margins notice the cut.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.grid import Grid
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.model.model import Model
from jenjoi.model.surrogate import Surrogate

_SIDES = {1: 4096, 2: 64, 3: 32}
_MARGINS_IN_A_SIDE = 8


class Tiles(struct.PyTreeNode):
    """A tile's `surrogate`, and the whole grid's `place` features and `areas`."""

    surrogate: Surrogate
    place: Array
    areas: Array
    shape: tuple[int, ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, model: Model) -> "Tiles | None":
        """`model`'s tiles; None for a small grid, a flow or period, or a surrogate that is not spectral."""
        whole = model.process.surrogate
        if not model.grid.is_large or model.domain.period or not isinstance(whole.window, SpectralCovariance):
            return None
        side = _SIDES[len(model.space)]
        shape = tuple(
            size if size < 1.5 * side else patch * math.ceil(side / patch)
            for size, patch in zip(model.space, _patch(model), strict=True)
        )
        grid = Grid(shape, model.domain.periodic)
        window, regression, residual = (
            _resampled(x, grid) for x in (whole.window, whole.regression, whole.residual)
        )
        areas = jnp.asarray(model.grid.areas)
        return cls(Surrogate(window, regression, residual), model.domain.place_features(), areas, shape)

    def drawn(
        self, model: Model, fields: Array, known: Array, index: Array, key: Array
    ) -> tuple[Model, Array, Array]:
        """One random tile: its model, its windows at the frames `index`, and each value's loss weight."""
        cells, inner, seams = [], jnp.float32(1), []
        for axis, (size, side, patch) in enumerate(zip(model.space, self.shape, _patch(model), strict=True)):
            margin, steps = side // _MARGINS_IN_A_SIDE * (side < size), np.arange(side)
            wraps, draw = model.domain.periodic[axis], jax.random.fold_in(key, axis)
            if wraps:
                is_alike = axis in model.domain.alike_along
                first = jax.random.randint(draw, (), 0, size) * (side < size or is_alike)
                first -= first % (1 if is_alike else patch)
                scored = jnp.asarray((steps >= margin) & (steps < side - margin))
                seams += [(axis, side, margin)] * (side < size)
            else:
                # Tiles that would overhang a wall are pushed back, so that its cells are seen as often.
                first = jax.random.randint(draw, (), 2 * margin - side, size - 2 * margin)
                first = jnp.clip(first - first % patch, 0, size - side)
                scored = jnp.asarray((steps >= margin) | (first == 0))
                scored &= (steps < side - margin) | (first == size - side)
            cells.append((first + np.arange(side + margin * wraps)) % size)
            inner = inner[..., None] * scored

        def cut(x: Array, frames: Array | None = None) -> Array:
            leading = [np.arange(len(x))] if frames is None else [frames.ravel(), np.arange(x.shape[1])]
            return x[jnp.ix_(*leading, *cells)]

        def tile(x: Array) -> Array:
            return x[(..., *map(slice, self.shape))]

        windows = cut(fields, index)
        for axis, side, margin in seams:
            windows = _closed(windows, 2 + axis, side, margin)
        weights = tile(cut(known, index) * cut(self.areas[None])) * inner
        sea = tile(cut(model.sea))
        local = model._with_domain(
            mean=jnp.zeros(sea.shape),
            scale=jnp.ones(sea.shape),
            sea=sea,
            state_shape=self.shape,
            homogeneous=True,
            auxiliary=tile(cut(self.place)),
            surface=None,
        )._with_process(surrogate=self.surrogate)
        return local, windows.reshape(*index.shape, *sea.shape), weights.reshape(*index.shape, *sea.shape)


def _patch(model: Model) -> tuple[int, ...]:
    return getattr(model.process.network, "patch", (1,) * len(model.space))


def _closed(windows: Array, axis: int, side: int, margin: int) -> Array:
    """Make `axis` periodic over `side` cells, by a cross-fade over `margin` that keeps the variance."""
    start, middle, beyond = jnp.split(jnp.moveaxis(windows, axis, -1), [margin, side], axis=-1)
    angle = np.pi / 2 * np.sin(np.pi / 2 * (np.arange(margin, dtype=np.float32) + 0.5) / margin) ** 2
    faded = np.sin(angle) * start + np.cos(angle) * beyond
    return jnp.moveaxis(jnp.concatenate([faded, middle], -1), -1, axis)


def _resampled(part: Any, tile: Grid) -> Any:
    """A spectral covariance or regression on the `tile`, with the matrices of the nearest wavenumbers."""
    if part is None:
        return None
    whole = part.grid
    nearest = (
        np.minimum(np.round(np.arange(count) * size / side).astype(int), held - 1)
        for count, held, size, side in zip(
            tile.wave_shape, whole.wave_shape, whole.shape, tile.shape, strict=True
        )
    )
    waves = np.ravel_multi_index(np.ix_(*nearest), whole.wave_shape).ravel()
    if isinstance(part, Regression):
        return part.replace(matrices=part.matrices[..., waves], grid=tile)
    values = part.eigenvalues.reshape(len(part.eigenvectors), -1)[:, waves].ravel()
    return SpectralCovariance(values, (*part.shape[:2], *tile.shape), part.eigenvectors[..., waves], tile)
