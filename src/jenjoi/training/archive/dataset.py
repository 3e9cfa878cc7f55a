"""Training data made ready: split in time, normalised, and with its gaps interpolated."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jenjoi.gaussian.completion import interpolated

_MOST_SAMPLED_NUMBERS = 2**25
_FEWEST_SAMPLED_WINDOWS, _MOST_SAMPLED_WINDOWS = 8, 8192

Climate = tuple[np.ndarray, np.ndarray, np.ndarray]  # The mean, the scale and the sea of `Model`.


@dataclasses.dataclass(frozen=True)
class Dataset:
    """All trajectories end to end.

    Attributes:
        fields: Normalised frames, `(frame, channel, *space)`, with gaps interpolated and land at zero.
        known: Where `fields` holds a real value.
        training, validation: The first frames of the usable windows. No frame is in both sets,
            unless the data is too short for that.
        mean, scale, sea: As in `Model`.
        pages: For data larger than memory, of which `fields` is an even sample: functions that each
            read the `fields`, `known` and `training` of one such sample.
        positions: The number of each frame in the whole record.
        numbers: For dated frames, the number of each as `Likelihood.frames` counts them.
        auxiliary: Given fields that vary in time, `(frame, field, *space)`, in the user's units.
    """

    fields: np.ndarray
    known: np.ndarray
    training: np.ndarray
    validation: np.ndarray
    window: int
    mean: np.ndarray
    scale: np.ndarray
    sea: np.ndarray
    homogeneous: bool
    pages: tuple[Callable[[], tuple[np.ndarray, ...]], ...] = ()
    positions: np.ndarray | None = None
    numbers: np.ndarray | None = None
    auxiliary: np.ndarray | None = None

    def sample(self, starts: np.ndarray) -> np.ndarray:
        """Evenly spread windows, as many as a covariance needs and memory allows."""
        return self.fields[self.sampled_frames(starts)]

    def sampled_frames(self, starts: np.ndarray) -> np.ndarray:
        """The frame indices of the windows that `sample` returns, `(sample, window)`."""
        size = self.window * self.fields[0].size
        count = min(
            len(starts), _MOST_SAMPLED_WINDOWS, max(_FEWEST_SAMPLED_WINDOWS, _MOST_SAMPLED_NUMBERS // size)
        )
        return starts[np.linspace(0, len(starts) - 1, count).astype(int), None] + np.arange(self.window)

    def stretches(self, starts: np.ndarray) -> list[np.ndarray]:
        """The indices of the frames that the windows at `starts` cover, in unbroken runs."""
        runs = np.split(starts, np.flatnonzero(np.diff(starts) > 1) + 1)
        return [np.arange(run[0], run[-1] + self.window) for run in runs]

    def page(self, trajectories: list[np.ndarray], frames: int) -> tuple[np.ndarray, ...]:
        """The `fields`, `known` and starts of other `trajectories`, repeated to `frames` for one shape."""
        known = ~np.isnan(np.concatenate(trajectories)) & self.sea
        fields = np.concatenate([bridged((x - self.mean) / self.scale) for x in trajectories]) * self.sea
        parts = (fields, known, _usable_starts(trajectories, known, self.window))
        return tuple(np.resize(part, (frames, *part.shape[1:])) for part in parts)


def build_dataset(
    trajectories: list[np.ndarray],
    window: int,
    periodic: tuple[bool, ...],
    validation: float,
    homogeneous: bool | None = None,
    single_scale: bool = False,
    climate: Climate | None = None,
    heavy_tailed: bool = False,
    ring: int | None = None,
) -> Dataset:
    """Prepare trajectories `(time, channel, *space)` that have NaN where a value is missing.

    The last `validation` share of the windows is held out: the end of the record, or the last
    trajectories. `single_scale` normalises all cells and channels by one number. `ring` is the axis that
    circles the globe, if any. Only along it is homogeneity then tested.
    """
    values = np.concatenate(trajectories)
    known = ~np.isnan(values)
    sea = known.any(axis=0)
    if not sea.reshape(len(sea), -1).any(axis=1).all():
        raise ValueError("data has a field that is NaN everywhere; expected some values in each")
    training, held_out = _split(_usable_starts(trajectories, known, window), window, validation)
    earlier, later = values[: training[-1] + window], values[held_out[0] :]

    axes = tuple(range(len(periodic))) if ring is None or homogeneous else (ring,)
    pooled = homogeneous
    if pooled is None:
        seamless = all(periodic[axis] for axis in axes) and bool(sea.all())
        pooled = shares_statistics(earlier, later, axes, seamless, heavy_tailed)
    mean, variance = climate_of(earlier, axes if pooled else ())
    homogeneous = pooled and len(axes) == len(periodic)
    scale = np.sqrt(np.full_like(variance, variance.mean()) if single_scale else variance)
    mean, scale, sea = climate or (mean.astype(np.float32), scale.astype(np.float32), sea)
    fields = np.concatenate([bridged((x - mean) / scale) for x in trajectories], dtype=np.float32)
    return Dataset(fields * sea, known & sea, training, held_out, window, mean, scale, sea, homogeneous)


def _usable_starts(trajectories: list[np.ndarray], known: np.ndarray, window: int) -> np.ndarray:
    ends = np.cumsum([len(x) for x in trajectories])
    starts = np.concatenate(
        [np.arange(end - len(x), end - window + 1) for x, end in zip(trajectories, ends, strict=True)]
    )
    if not len(starts):
        raise ValueError(
            f"data has at most {max(map(len, trajectories))} frames in a trajectory; "
            f"expected at least past + future = {window}"
        )
    # An interpolated frame is smoother in time than a real one, and would teach false dynamics.
    present = (known.reshape(len(known), -1).sum(axis=1) > 0)[starts[:, None] + np.arange(window)].sum(axis=1)
    return starts[present == present.max()]


def _split(starts: np.ndarray, window: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    held_out = starts[-max(1, round(share * len(starts))) :]
    training = starts[starts + window <= held_out[0]]
    return (training if len(training) else starts), held_out


def climate_of(values: np.ndarray, pooled: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance, `(channel, *space)`, shared along the `pooled` space axes.

    A cell without data takes its channel's.
    """
    known = ~np.isnan(values)
    space = tuple(range(1, values.ndim - 1))
    counts = known.sum(axis=0)

    def average(x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        sums = np.sum(x, axis=0, where=known, dtype=np.float64)
        overall = sums.sum(space, keepdims=True) / np.maximum(counts.sum(space, keepdims=True), 1)
        total, count = (part.sum(axes, keepdims=True) for part in (sums, counts))
        return np.broadcast_to(np.where(count > 0, total / np.maximum(count, 1), overall), sums.shape)

    shared = tuple(axis + 1 for axis in pooled)
    mean = average(values, shared)
    unit = _binary_unit(mean, values, space)
    squares = ((values - mean.astype(values.dtype)) / unit.astype(values.dtype)) ** 2
    # Shrinkage towards the channel's variance keeps a quiet or constant cell from being blown up.
    variance = unit**2 * (0.9 * average(squares, shared) + 0.1 * average(squares, space))
    rounding = (1e-6 * np.abs(mean).max(space, keepdims=True)) ** 2
    return mean, np.maximum(variance, np.where(rounding > 0, rounding, variance == 0))


def _binary_unit(mean: np.ndarray, values: np.ndarray, space: tuple[int, ...]) -> np.ndarray:
    """A power of two near each channel's size. Dividing by it is exact, and keeps squares in float32."""
    largest = np.fmax.reduce(np.abs(values[:: 1 + len(values) // 16]), axis=0, initial=0) + np.abs(mean)
    return np.ldexp(1.0, np.frexp(largest.max(space, keepdims=True))[1])


def shares_statistics(
    earlier: np.ndarray, later: np.ndarray, axes: tuple[int, ...], seamless: bool, heavy_tailed: bool
) -> bool:
    """Whether one mean and variance along the space `axes` explain later frames as well as each cell's own.

    Walls and coasts make places differ in other ways too, so unless `seamless` pooling must clearly win.
    A few storms make a heavy-tailed field look different from place to place, so there it may lose a little.
    """

    def deviance(pooled: tuple[int, ...]) -> float:
        mean, variance = climate_of(earlier, pooled)
        return float(np.nanmean((later - mean) ** 2 / variance + np.log(variance)))

    return deviance(axes) < deviance(()) + (0.1 if heavy_tailed else 0.02 if seamless else -0.05)


def bridged(fields: np.ndarray) -> np.ndarray:
    """Interpolate each cell linearly in time; one with no value at all takes the mean, zero."""
    columns = fields.reshape(len(fields), -1)
    missing = np.isnan(columns)
    gappy = missing.any(axis=0) & ~missing.all(axis=0)
    columns[:, gappy] = interpolated(columns[:, gappy])
    return np.nan_to_num(columns).reshape(fields.shape)
