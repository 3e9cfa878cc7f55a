"""Convolutions of width three as matrix products. On a CPU, XLA's own is slower, and so is its transpose."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

# Winograd's F(4, 3), at the points 0, ±1, ±2 and ∞: outputs = _OUT ((_KERNEL taps) ∘ (_IN cells)).
_TILE = 4
_POINTS = np.array([0, 1, -1, 2, -2])
_OTHERS = [np.poly(np.delete(_POINTS, i)) for i in range(len(_POINTS))]
_IN = np.array([*([*p[::-1], 0] for p in _OTHERS), np.poly(_POINTS)[::-1]], np.float32)
_KERNEL = np.array(
    [*(x ** np.arange(3) / np.polyval(p, x) for x, p in zip(_POINTS, _OTHERS, strict=True)), [0, 0, 1]]
)
_OUT = np.array([*(x ** np.arange(_TILE) for x in _POINTS), [0, 0, 0, 1]]).T
# Below these, transforming the cells, or the kernel, costs more than it saves.
_FEWEST_FEATURES, _MOST_FEATURES_PER_TILE = 32, 8


def convolve(
    h: Array, kernel: Array, periodic: tuple[bool, ...], stride: int, precision: str | None
) -> Array:
    """`h`, `(batch, *space, in)`, under `kernel`, `(3, ..., in, out)`. Beyond an edge lie zeros."""
    space, features = h.shape[1:-1], min(kernel.shape[-2:])
    tiles = len(h) * math.prod(space) // _TILE**2
    tiled = len(space) == 2 and stride == 1 and not any(size % _TILE for size in space)
    if tiled and h.dtype == jnp.float32 and _FEWEST_FEATURES <= features <= _MOST_FEATURES_PER_TILE * tiles:
        return _winograd(h, kernel, periodic)
    for axis in range(len(space), 0, -1):
        before, after = (_shifted(h, by, axis, periodic[axis - 1]) for by in (1, -1))
        kept = (slice(None),) * axis + (slice(None, None, stride),)
        h = jnp.concatenate([before[kept], h[kept], after[kept]], axis=-1)
    rows, columns = h.reshape(-1, h.shape[-1]), kernel.reshape(h.shape[-1], -1)
    return jnp.matmul(rows, columns, precision=precision).reshape(*h.shape[:-1], -1)


def _winograd(h: Array, kernel: Array, periodic: tuple[bool, ...]) -> Array:
    """36 products for a tile of 4 × 4 cells, in the place of 144 (Lavin and Gray 2016)."""
    batch, rows, columns, features = h.shape
    axis = 2  # That of the columns; and then of the rows, as each round puts a new axis in front.
    for wraps in periodic[::-1]:
        cells = jnp.unstack(h.reshape(*h.shape[:axis], -1, _TILE, *h.shape[axis + 1 :]), axis=axis + 1)
        edges = _shifted(cells[-1], 1, axis, wraps), _shifted(cells[0], -1, axis, wraps)
        h = jnp.tensordot(_IN, jnp.stack([edges[0], *cells, edges[1]]), 1)
    of_kernel, of_output = (np.kron(x, x).astype(np.float32) for x in (_KERNEL, _OUT))
    weights = jnp.tensordot(of_kernel, kernel.reshape(9, features, -1), 1)
    tiles = jnp.tensordot(of_output, h.reshape(len(weights), -1, features) @ weights, 1)
    tiles = tiles.reshape(_TILE, _TILE, batch, rows // _TILE, columns // _TILE, -1)
    return tiles.transpose(2, 3, 0, 4, 1, 5).reshape(batch, rows, columns, -1)


def _shifted(h: Array, by: int, axis: int, wraps: bool) -> Array:
    source = np.arange(h.shape[axis]).reshape(-1, *[1] * (h.ndim - axis - 1)) - by
    rolled = jnp.roll(h, by, axis)
    return rolled if wraps else jnp.where((source >= 0) & (source < h.shape[axis]), rolled, 0)
