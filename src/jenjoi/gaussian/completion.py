"""Gap filling without a state-space model: low-rank tensor completion, and interpolation in time."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

_ROUNDS, _MOMENTUM, _ROUNDS_PER_FILTER = 80, 0.9, 4
_FIRST_NOISE, _LAST_NOISE = 30.0, 0.3  # In median eigenvalues.
_FOLDS = 5
# These bound the cost, which is then linear in the record's size.
_LONGEST_AXIS, _LONGEST_BLOCK, _SHORTEST_BLOCK, _VALUES_IN_A_BLOCK = 512, 128, 4, 2**23


def low_rank(tensor: np.ndarray, time_axes: int = 1) -> np.ndarray:
    """Estimate every entry of `tensor`, whose gaps are NaN, and whose first `time_axes` axes are time.

    The estimate is each cell's mean plus the average of one Wiener filter per axis, which gives an eigenvalue
    λ of that unfolding the gain λ / (λ + noise). Each round refills the gaps and lowers the noise.
    """
    seen = ~np.isnan(tensor)
    time, space = tuple(range(time_axes)), tuple(range(time_axes, tensor.ndim))
    pooled = time if math.prod(tensor.shape[:time_axes]) > 1 else time + space
    centre = np.mean(tensor, where=seen, dtype=float)
    values = np.where(seen, tensor - centre, 0).astype(np.float32)
    estimate = np.zeros_like(values)
    for summed in (space, time) * 3:
        counts = seen.sum(summed, keepdims=True)
        estimate += np.sum(seen * (values - estimate), summed, keepdims=True) / (1 + counts)

    before, axes = estimate, [axis for axis, size in enumerate(tensor.shape) if 1 < size <= _LONGEST_AXIS]
    for number, noise in enumerate(np.geomspace(_FIRST_NOISE, _LAST_NOISE, _ROUNDS * bool(axes))):
        whole, before = np.where(seen, values, estimate + _MOMENTUM * (estimate - before)), estimate
        level = whole.mean(axis=pooled, keepdims=True)
        whole -= level
        if not number % _ROUNDS_PER_FILTER:
            filters = {axis: _wiener_filter(whole, axis, noise) / len(axes) for axis in axes}
        estimate = sum((_along(matrix, whole, axis) for axis, matrix in filters.items()), level)
    return estimate + np.float32(centre)


def _wiener_filter(tensor: np.ndarray, axis: int, noise: float) -> np.ndarray:
    unfolded = np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)
    values, vectors = np.linalg.eigh((unfolded @ unfolded.T).astype(float))
    values = np.maximum(values, 0)
    usual = np.median(values[-min(unfolded.shape) :])
    return (vectors * (values / (values + noise * usual + 1e-7 * values[-1] + 1e-30)) @ vectors.T).astype(
        np.float32
    )


def _along(matrix: np.ndarray, tensor: np.ndarray, axis: int) -> np.ndarray:
    """The product of a symmetric `matrix` with every fibre along that `axis`."""
    if axis == tensor.ndim - 1:
        return (tensor.reshape(-1, len(matrix)) @ matrix).reshape(tensor.shape)
    return (matrix @ tensor.reshape(math.prod(tensor.shape[:axis]), len(matrix), -1)).reshape(tensor.shape)


def completed(series: np.ndarray, first: int, day: int) -> np.ndarray:
    """The `low_rank` estimate of `series`, `(time, *space)`, which begins at frame number `first`.

    Four or more days, of `day` frames each, are folded into two axes. An empty frame or cell gets NaN.
    """
    seen = ~np.isnan(series)
    if not seen.any():
        return series
    frames, found = np.flatnonzero(seen.reshape(len(seen), -1).any(axis=1)), np.full_like(series, np.nan)
    times = np.divmod(first + frames, day) if _folds(len(series), day) else (frames,)
    index = tuple(np.unique(x, return_inverse=True)[1] for x in times)
    tensor = np.full((*(x.max() + 1 for x in index), *series.shape[1:]), np.nan, np.float32)
    tensor[index] = series[frames]
    found[frames] = low_rank(tensor, len(index))[index]
    return np.where(seen.any(axis=0) | (len(frames) == 1), found, np.nan)


def _folds(frames: int, day: int) -> bool:
    return day > 1 and frames >= _SHORTEST_BLOCK * day


def interpolated(series: np.ndarray) -> np.ndarray:
    """Interpolate `series`, `(time, ...)`, linearly in time; constant at the ends, NaN in an empty cell."""
    seen = ~np.isnan(series)
    frames = np.arange(len(series), dtype=np.int32).reshape(-1, *[1] * (series.ndim - 1))
    earlier = np.maximum.accumulate(np.where(seen, frames, 0))
    later = np.minimum.accumulate(np.where(seen, frames, len(series) - 1)[::-1])[::-1]
    before, after = (np.take_along_axis(series, index, axis=0) for index in (earlier, later))
    share = ((frames - earlier) / np.maximum(later - earlier, 1)).astype(series.dtype)
    between = before + share * (after - before)
    return np.where(np.isnan(between), np.fmax(before, after), between)


@dataclasses.dataclass(eq=False)
class Guesses:
    """First guesses for a gappy record of `frames` frames, numbered from `first`, made in blocks of time.

    Attributes:
        read: The values in a slice of frames, `(time, channel, *space)`, with NaN in the gaps.
        size: The number of values in a frame.
        day: The number of frames in a day, or 0.
    """

    read: Callable[[slice], np.ndarray]
    frames: int
    first: int
    size: int
    day: int

    def __post_init__(self) -> None:
        if _SHORTEST_BLOCK * self.day * self.size > 2 * _VALUES_IN_A_BLOCK:
            self.day = 0
        unit = self.day if _folds(self.frames, self.day) else 1
        longest = unit * int(
            np.clip(_VALUES_IN_A_BLOCK // (unit * self.size), 2 * _SHORTEST_BLOCK, _LONGEST_BLOCK)
        )
        self._edges = np.linspace(0, self.frames, 1 + math.ceil(self.frames / longest), dtype=int)
        self._values, self._whole, self._between, self._left_out = (
            functools.lru_cache(4)(x)
            for x in (self._read, self._completed, self._interpolated, self._crossed)
        )

    def rivals(self, frames: slice) -> np.ndarray:
        """The low-rank completion and the interpolation in time, `(2, time, channel, *space)`."""
        return np.stack([self._gathered(of_block, frames) for of_block in (self._whole, self._between)])

    def means(self, frames: slice) -> np.ndarray:
        """The completion, cross-validated at the reports so that its error there is as in the gaps."""
        return self._gathered(self._left_out, frames)

    def _gathered(self, of_block: Callable[[int], np.ndarray], frames: slice) -> np.ndarray:
        first, last = np.searchsorted(self._edges, [frames.start, frames.stop - 1], "right") - 1
        found = np.concatenate([of_block(block) for block in range(first, last + 1)])
        return found[frames.start - self._edges[first] : frames.stop - self._edges[first]]

    def _read(self, block: int) -> np.ndarray:
        return self.read(slice(*self._edges[block : block + 2].tolist()))

    def _completed(self, block: int) -> np.ndarray:
        return self._completion(self._values(block), block)

    def _interpolated(self, block: int) -> np.ndarray:
        """Interpolate one block together with its two neighbours, in which a gap may end."""
        around = range(max(block - 1, 0), min(block + 2, len(self._edges) - 1))
        found = interpolated(np.concatenate([self._values(each) for each in around]))
        return found[slice(*self._edges[block : block + 2] - self._edges[around[0]])]

    def _crossed(self, block: int) -> np.ndarray:
        values, found = self._values(block), self._whole(block)
        folds = np.random.default_rng(block).integers(_FOLDS, size=values.shape, dtype=np.int8)
        for fold in range(_FOLDS):
            left_out = (folds == fold) & ~np.isnan(values)
            found = np.where(left_out, self._completion(np.where(left_out, np.nan, values), block), found)
        return found

    def _completion(self, values: np.ndarray, block: int) -> np.ndarray:
        first = self.first + int(self._edges[block])
        return np.stack([completed(series, first, self.day) for series in values.swapaxes(0, 1)], axis=1)
