"""Tiles of nearby cells, and for each a multiscale neighbourhood in which kriging looks for reports."""

import math

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from scipy.spatial import KDTree

from jenjoi.grid.tree import tree_order

TILE = 64
_NEAREST_BINS, _FEWEST_BINS = 192, 16


class Tiles(struct.PyTreeNode):
    """The cells in k-d tree order, one per *slot*. A tile is 64 slots in a row, and a bin of level l is 4ˡ.

    Attributes:
        cells: The cell in each slot, or −1.
        slots: The slot of each cell. Land has the last one, which is empty.
        near: The bins that are nearest to each tile, `(tile, level · bin)`, numbered through all levels.
        spacing: For each column of `near`, the median distance between bins of its level, `(level · bin,)`.
        top: The highest level.
    """

    cells: Array
    slots: Array
    near: Array
    spacing: Array
    top: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, positions: np.ndarray, wet: np.ndarray) -> "Tiles":
        """Tile the cells at `positions`, `(cell, axis)`, leaving out those that are not `wet`."""
        cells = np.flatnonzero(wet)[tree_order(positions[wet])]
        top = max(math.ceil(math.log(max(len(cells) / _FEWEST_BINS, 1), 4)), 0)
        unit = max(4**top, TILE)
        padded = np.pad(cells, (0, -(len(cells) + 1) % unit + 1), constant_values=-1)

        def centres(size: int) -> np.ndarray:
            firsts = np.arange(0, len(cells), size)
            return np.add.reduceat(positions[cells], firsts) / np.diff([*firsts, len(cells)])[:, None]

        near, spacing, first, middles = [], [], 0, centres(TILE)
        for level in range(top + 1):
            tree = KDTree(centres(4**level))
            near.append(first + tree.query(middles, range(1, 1 + min(_NEAREST_BINS, tree.n)))[1])
            apart = np.median(tree.query(tree.data[:: 1 + tree.n // 1000], [2])[0]) if tree.n > 1 else 1
            spacing += [max(apart, 1e-3)] * near[-1].shape[1]
            first += len(padded) // 4**level
        slots = np.full(len(wet), len(padded) - 1)
        slots[cells] = np.arange(len(cells))
        indices = (jnp.asarray(x, jnp.int32) for x in (padded, slots, np.hstack(near)))
        return cls(*indices, jnp.asarray(spacing, jnp.float32), top)  # type: ignore[call-arg, arg-type]

    def representatives(self, occupied: Array) -> Array:
        """For every bin of every level, the slot that stands for it and for no larger bin, or −1.

        So each of the `occupied` slots appears once, and those of a higher level lie further apart.
        """
        levels = [jnp.where(occupied, jnp.arange(len(occupied)), -1)]
        for _ in range(self.top):
            levels.append(levels[-1].reshape(-1, 4).max(axis=1))
            levels[-2] = jnp.where(levels[-2] == levels[-1].repeat(4), -1, levels[-2])
        return jnp.concatenate(levels)
