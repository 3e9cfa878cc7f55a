"""Blocks of cells: the coarse grid on which localised sums and ensemble transforms are computed."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jenjoi.grid.taper import Smoother, axis_taper, per_axis
from jenjoi.runtime import splitting

_BLOCKS_ALONG_THE_LONGEST_AXIS = {1: 24, 2: 8, 3: 4}
_LARGEST_SIDE = 8


class Places(NamedTuple):
    """Along each axis, in cells: the positions of tapered sums, those of their terms, and the block size."""

    targets: Sequence[np.ndarray]
    sources: Sequence[np.ndarray]
    sides: Sequence[int]


class Blocks:
    """The grid cut into equal blocks. Values at their corners, the *nodes*, are `(*nodes, ...)`.

    Every operation is a batch of small matrix products, so its cost is linear in the cells. `taper` makes
    the function that sums values at the blocks' centres, `(*counts, ...)`, around each node.
    """

    def __init__(
        self, shape: tuple[int, ...], periodic: tuple[bool, ...], taper: Callable[[Places], Smoother]
    ) -> None:
        side = min(math.ceil(max(shape) / _BLOCKS_ALONG_THE_LONGEST_AXIS[len(shape)]), _LARGEST_SIDE)
        self._shape = shape
        # A short axis, as of a few levels, keeps some nodes of its own.
        self._sides = [min(side, size if len(shape) < 3 else -(-size // 4)) for size in shape]
        self._counts = [-(-size // side) for size, side in zip(shape, self._sides, strict=True)]
        nodes, centres, self._shares = [], [], []
        for size, side, count, wraps in zip(shape, self._sides, self._counts, periodic, strict=True):
            edges = np.minimum(side * np.arange(count + 1), size)
            # A node lies on the first cell of its block, so blocks of one cell need no interpolation.
            nodes.append(edges[:-1] if wraps else edges)
            centres.append((edges[:-1] + edges[1:] - 1) / 2)
            lengths = np.diff(edges).astype(np.float32)
            self._shares.append(np.arange(side, dtype=np.float32) / lengths[:, None])
        self.nodes = tuple(map(len, nodes))
        self.around_nodes = taper(Places(nodes, centres, self._sides))

    def at_each_node(self, function: Callable[[Array], Any], values: Array) -> Any:
        """`function(values)`, which treats the nodes as a batch. Each device computes its own nodes."""
        return splitting.along(function, values, None, len(self._shape), first=0)

    def products(self, x: Array, y: Array) -> Array:
        """Σ ρ xᵢ yⱼ around each node, `(*nodes, i, j)`, for `(i, ..., *space)` and `(j, ..., *space)`."""
        return self.around_nodes(self.sums(x, y))

    def sums(self, x: Array, y: Array) -> Array:
        """Σ xᵢ yⱼ within each block, `(*counts, i, j)`."""
        x, y = (self._split(z).reshape(*self._counts, len(z), -1) for z in (x, y))
        return jnp.matmul(x, y.mT, precision="highest")

    def recombined(self, weights: Array, x: Array) -> Array:
        """Σⱼ wᵢⱼ xⱼ, `(i, ..., *space)`, with `weights`, `(*nodes, i, j)`, interpolated to each cell."""
        corners, shares = self._corners(weights)
        blocks = self._split(x)
        flat = blocks.reshape(*self._counts, len(x), -1)
        each = jnp.matmul(jnp.concatenate(corners, axis=-2), flat, precision="highest")
        parts = jnp.split(each.reshape(*self._counts, -1, *blocks.shape[-2:]), len(corners), axis=-3)
        mixed = (part * share[..., None, None, :] for part, share in zip(parts, shares, strict=True))
        return self._joined(reduce(jnp.add, mixed)).reshape(-1, *x.shape[1:])

    def on_cells(self, values: Array) -> Array:
        """`(*nodes, i)` interpolated to `(i, *space)`."""
        corners, shares = self._corners(values)
        parts = (part[..., None] * share[..., None, :] for part, share in zip(corners, shares, strict=True))
        return self._joined(reduce(jnp.add, parts)[..., None, :])[:, 0]

    def _corners(self, values: Array) -> tuple[list[Array], list[np.ndarray]]:
        """The `values` at each corner of the blocks, and each corner's weights, `(*counts, cell)`."""
        corners, shares, axes = [], [], len(self._shape)
        for corner in itertools.product(*(range(min(side, 2)) for side in self._sides)):
            part, factors = values, []
            for axis, far in enumerate(corner):
                part = jnp.roll(part, -far, axis) if values.shape[axis] == self._counts[axis] else part
                first = far * (values.shape[axis] - self._counts[axis])
                part = jax.lax.slice_in_dim(part, first, first + self._counts[axis], axis=axis)
                share = self._shares[axis] if far else 1 - self._shares[axis]
                factors.append(np.expand_dims(share, [a for a in range(2 * axes) if a % axes != axis]))
            corners.append(part)
            shares.append(reduce(np.multiply, factors).reshape(*self._counts, -1))
        return corners, shares

    def _split(self, x: Array) -> Array:
        """`(i, ..., *space)` to `(*counts, i, field, cell)`."""
        axes = len(self._shape)
        x = x.reshape(len(x), -1, *self._shape)
        x = jnp.pad(x, [(0, 0)] * 2 + [(0, -n % s) for n, s in zip(self._shape, self._sides, strict=True)])
        x = x.reshape(*x.shape[:2], *itertools.chain(*zip(self._counts, self._sides, strict=True)))
        x = x.transpose(*range(2, x.ndim, 2), 0, 1, *range(3, x.ndim, 2))
        return splitting.held(x.reshape(*x.shape[: axes + 2], -1), axes, 0)

    def _joined(self, blocks: Array) -> Array:
        """`(*counts, i, field, cell)` to `(i, field, *space)`."""
        axes = len(self._shape)
        x = blocks.reshape(*blocks.shape[:-1], *self._sides)
        x = x.transpose(axes, axes + 1, *itertools.chain(*((a, a + axes + 2) for a in range(axes))))
        x = x.reshape(*x.shape[:2], *(n * s for n, s in zip(self._counts, self._sides, strict=True)))
        return splitting.held(x[(..., *map(slice, self._shape))], axes)


def product_taper(
    shape: tuple[int, ...],
    periodic: tuple[bool, ...],
    bandwidth: ArrayLike | tuple[float, ...],
    places: Places,
) -> Smoother:
    """The separable taper from block centres to nodes, widened if need be to reach the nearest centres."""
    bandwidths, tapers = per_axis(bandwidth, len(shape)), []
    for axis, (nodes, centres, side) in enumerate(zip(*places, strict=True)):
        distinct, where = np.unique(np.abs(nodes[:, None] - centres), return_inverse=True)
        taper = axis_taper(distinct, shape[axis], jnp.maximum(bandwidths[axis], 0.75 * side), periodic[axis])
        tapers.append(taper[where.reshape(len(nodes), -1)])

    def tapered(axis: int, sums: Array, taper: Array) -> Array:
        return jnp.moveaxis(jnp.tensordot(taper, sums, (1, axis), precision="highest"), 0, axis)

    def smoothed(sums: Array) -> Array:
        for axis, taper in enumerate(tapers):
            sums = splitting.along(partial(tapered, axis), sums, axis, len(shape), taper, first=0)
        return splitting.held(sums, len(shape), 0)

    return smoothed
