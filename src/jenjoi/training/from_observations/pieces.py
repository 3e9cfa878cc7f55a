"""Observations to learn from: cut into pieces of one length, screened roughly, and with some held out."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.source import broadcast_std, checked
from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Interpolated, Observations
from jenjoi.runtime.arrays import is_labelled, is_table
from jenjoi.training.archive.dataset import Climate, climate_of, shares_statistics
from jenjoi.training.archive.record import Periodic, Record, read_record

_PIECES, _PIECE_LENGTHS = 8, (24, 500)
_MOST_VALUES = 2**23
_HELD_OUT_SHARE, _BLOCKS_PER_AXIS = 0.1, 4
_GROSS = 3.0  # A value this many times the climate's range beyond it is no measurement.
_FEWEST_REPORTS = 100
_COVERED = 0.9  # With a smaller share of the cells ever seen, the stations count as fixed.


class Piece(NamedTuple):
    """Unbroken frames. `binned` holds the `seen` values at their nearest cells, `(time, channel, *space)`."""

    seen: Observations
    held_out: Observations
    binned: np.ndarray
    frames: int  # Any later ones are padding.


@dataclasses.dataclass(frozen=True)
class Gappy:
    """The `pieces`, their grid and bounds as a `record`, and the normalisation that they show."""

    pieces: list[Piece]
    record: Record
    climate: Climate
    homogeneous: bool
    covered: bool


def read_gappy(
    data: Any,
    std: Any,
    grid: Any,
    window: tuple[int, int],
    periodic: Periodic,
    channels: bool,
    network: Any,
    homogeneous: bool | None,
    bounds: Any,
) -> Gappy:
    """`data`, `std` and `grid` as `jenjoi.train` takes them, for windows of (past, future) frames."""
    if grid is None and is_table(data):
        raise ValueError(
            "grid is missing; a table needs an xarray object that gives the cells and the time step"
        )
    if grid is not None and not is_labelled(grid):
        raise ValueError(f"grid is a {type(grid).__name__}; expected an xarray object with a time coordinate")
    record = read_record(data if grid is None else grid, periodic, channels, network)
    frame = frame_model(record, grid is not None)
    sources = _grids(record, frame, std) if grid is None else [_table(frame, data, std)]
    lengths = [length for length, _ in sources]
    if max(lengths) < 4 * sum(window):
        raise ValueError(
            f"data has at most {max(lengths)} frames in a row; expected {4 * sum(window)} or more"
        )
    size = min(max(lengths), int(np.clip(sum(lengths) // _PIECES, *_PIECE_LENGTHS)))
    size = max(size - size % window[1], 2 * window[1])
    cuts = [
        (read, slice(max(min(first, length - size), 0), min(first + size, length)))
        for length, read in sources
        for first in range(0, length - min(size // 4, length - 1), size)
        if length >= 2 * sum(window)
    ]
    kept = np.linspace(0, len(cuts) - 1, max(3, _MOST_VALUES // (size * frame.mean.size))).round().astype(int)
    parts = [jax.tree.map(jnp.asarray, cuts[i][0](cuts[i][1])) for i in np.unique(kept)]
    parts = _without_gross_errors(frame, parts)

    binned = [_binned(frame, part) for part in parts]
    record = dataclasses.replace(
        record, trajectories=[np.asarray(frame.channels_last(jnp.asarray(x))) for x in binned]
    )
    record = record.bounded(bounds)
    values = np.concatenate([record.warped(index, slice(None)) for index in range(len(parts))])
    ever = ~np.isnan(values).all(axis=0)
    sea = ever if grid is None else np.asarray(frame.sea)
    counts = np.sum(~np.isnan(values), axis=0)
    covered = bool(np.mean(counts[sea] > 2) > _COVERED)
    axes = tuple(range(len(record.periodic)))
    if homogeneous is None:
        earlier, later = np.split(values, [len(values) * 4 // 5])
        homogeneous = np.quantile(counts[sea], 1 - _COVERED) < 30 or shares_statistics(
            earlier,
            later,
            axes,
            all(record.periodic) and bool(sea.all()),
            record.is_heavy_tailed,
        )
    mean, variance = climate_of(values, axes if homogeneous else ())
    random, pieces = np.random.default_rng(0), []
    for part in parts:
        # A fixed station is held out for long, or its own last report would give the answer away.
        hidden = _hidden(frame, part, 3 if covered else size // 4, random)
        seen, held = (part.replace(values=jnp.where(out, np.nan, part.values)) for out in (hidden, ~hidden))
        seen, held = seen.padded(size - len(part)), held.padded(size - len(part))
        pieces.append(Piece(seen, held, _binned(frame, seen), len(part)))
    climate = (mean.astype(np.float32), np.sqrt(variance).astype(np.float32), sea)
    return Gappy(pieces, record, climate, bool(homogeneous), covered)


def noise_level(record: Record) -> np.ndarray:
    """A guess at each channel's error, from the axis along which second differences are smallest."""
    frames = max(3, _MOST_VALUES // math.prod(record.state_shape))
    fields = record.read(int(np.argmax([x.shape[0] for x in record.trajectories])), slice(frames))
    found = []
    for field in fields.swapaxes(0, 1):
        bends = [np.abs(np.diff(field, 2, axis)) for axis in range(field.ndim)]
        # White noise has a second difference of variance 6, and a median size of 0.674 deviations.
        sizes = [np.nanmedian(x) / (0.674 * 6**0.5) for x in bends if np.sum(~np.isnan(x)) > _FEWEST_REPORTS]
        if not sizes:
            raise ValueError("std is missing, and the data is too sparse to estimate it; give it")
        found.append(max(min(sizes), 0.01 * np.nanstd(field)))
    return np.array(found)


def frame_model(record: Record, has_land: bool) -> Model:
    """A model that has a grid, labels and a layout, and to which no value is strange."""
    first = record.read(0, slice(2))
    sea = ~np.isnan(first).all(axis=0)
    sea = sea if has_land and sea.any() else np.ones_like(sea)
    unknown: Any = dict.fromkeys(["params", "surrogate", "forecast_error", "bandwidth", "network"])
    unknown |= {"ensemble_weight": None, "relaxation": None, "past": 1, "future": 1, "homogeneous": True}
    return Model(
        mean=jnp.zeros(sea.shape),
        scale=jnp.full(sea.shape, 1e15),
        sea=jnp.asarray(sea),
        state_shape=record.state_shape,
        periodic=record.periodic,
        labels=record.labels,
        shifts=record.shifts,
        **unknown,
    )


def _grids(record: Record, frame: Model, std: Any) -> list[tuple[int, Any]]:
    """Each trajectory's length, and a function from a slice of its frames to their observations."""
    if isinstance(std, dict):
        names = labels_of(frame).variables
        if set(std) != set(names):
            raise ValueError(f"std names {list(std)}; expected {list(names)}")
        std = [std[name] for name in names]
    errors = broadcast_std(std, record.state_shape)

    def reader(index: int) -> Any:
        def read(frames: slice) -> Observations:
            values = frame.channels_last(jnp.asarray(record.read(index, frames)))
            return checked(frame, Gridded(values, np.broadcast_to(errors, values.shape)))

        return read

    return [(x.shape[0], reader(index)) for index, x in enumerate(record.trajectories)]


def _table(frame: Model, table: Any, std: Any) -> tuple[int, Any]:
    from jenjoi.assimilation.problem import tidied
    from jenjoi.data.tables.placed import table_source

    if not is_table(table := tidied(frame, table, None, tables_too=False)):
        raise ValueError("grid is given, but data is gridded itself; expected a table of points, or no grid")
    if frame.labels is None or frame.labels.time_step is None:
        raise ValueError("grid has no time step; expected a time coordinate with two times or more")
    source = table_source(frame, table, std, None, None, None)
    return source.frames, lambda frames: source.read(frames).replace(stations=None)  # type: ignore[call-arg]


def _cells(frame: Model, part: Observations) -> np.ndarray:
    """The nearest cell of each value, as an index into the flattened `(channel, *space)`."""
    if isinstance(part, Interpolated):
        return np.take_along_axis(np.asarray(part.cells), np.argmax(part.weights, -1)[..., None], -1)[..., 0]
    cells = frame.channels_last(jnp.arange(frame.mean.size).reshape(frame.mean.shape))
    return np.broadcast_to(cells, part.values.shape)


def _binned(frame: Model, part: Observations) -> np.ndarray:
    values, size = np.asarray(part.values), frame.mean.size
    seen = np.nonzero(~np.isnan(values))
    bins = seen[0] * size + _cells(frame, part)[seen]
    sums, counts = (np.bincount(bins, weights, len(part) * size) for weights in (values[seen], None))
    return (sums / np.where(counts, counts, np.nan)).astype(np.float32).reshape(-1, *frame.mean.shape)


def _without_gross_errors(frame: Model, parts: list[Observations]) -> list[Observations]:
    """No model is there yet to screen by, and one such value would spoil the first."""
    channels = [_cells(frame, part) // frame.mean[0].size for part in parts]
    limits = []
    for channel, name in enumerate(labels_of(frame).variables):
        own = np.concatenate(
            [np.asarray(p.values)[c == channel] for p, c in zip(parts, channels, strict=True)]
        )
        own = own[~np.isnan(own)]
        if len(own) < _FEWEST_REPORTS:
            raise ValueError(f"data has {len(own)} values of {name}; expected {_FEWEST_REPORTS} or more")
        low, quarter, half, three_quarters, high = np.quantile(own, [0.02, 0.25, 0.5, 0.75, 0.98])
        # Rain's tail is real, however long.
        skewed = high - half > 4 * (half - low) and three_quarters - quarter < 0.3 * (high - low)
        reach = _GROSS * (high - low) or np.inf
        limits.append((low - reach, high + reach * (100 if skewed else 1)))
    lows, highs = np.transpose(limits)
    wrong = [(p.values < lows[c]) | (p.values > highs[c]) for p, c in zip(parts, channels, strict=True)]
    if count := sum(int(x.sum()) for x in wrong):
        warnings.warn(f"left out {count} values of data that are far outside all the others", stacklevel=4)
    return [p.replace(values=jnp.where(x, np.nan, p.values)) for p, x in zip(parts, wrong, strict=True)]


def _hidden(frame: Model, part: Observations, frames: int, random: np.random.Generator) -> np.ndarray:
    """Which values are held out: whole blocks in space and time, as real gaps are."""
    sides = [max(frames, 1), 1, *(-(-size // _BLOCKS_PER_AXIS) for size in frame.space)]
    shape = (len(part), *frame.mean.shape)
    blocks = [np.arange(size) // side for size, side in zip(shape, sides, strict=True)]
    chosen = random.random([axis[-1] + 1 for axis in blocks]) < _HELD_OUT_SHARE
    times = np.arange(len(part)).reshape(-1, *[1] * (part.values.ndim - 1))
    return chosen[np.ix_(*blocks)].reshape(len(part), -1)[times, _cells(frame, part)]
