"""Point reports placed on the model's grid and frames."""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data import times
from jenjoi.data.columns import Reading
from jenjoi.data.coordinates import labels_of, positions
from jenjoi.data.formats.cells import refusal
from jenjoi.data.grids import labelled_source
from jenjoi.data.source import Source, broadcast_std, checked
from jenjoi.data.tables import flattened
from jenjoi.data.tidying import tidy
from jenjoi.data.timeline import Timeline, frame_of, run_timeline, strays
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations

# Frames hold this many reports, or four times as many and so on, so that a new count seldom compiles.
_FEWEST_SLOTS = 64
_AXES = ["x", "y", "z"]

# The reports of an initial state's last frame, and the time of the latest of them.
LastFrame = tuple[Interpolated, float]


def table_source(
    model: Model,
    table: Any,
    std: Any,
    clock: float | None,
    start: Any,
    end: Any,
    last: LastFrame | None = None,
) -> Source:
    """The reports in `table`, each at its nearest frame and interpolated linearly between cells.

    If some belong to the `last` frame of the initial state and are later than all that it had, the
    source begins with that frame again.
    """
    labels = labels_of(model)
    table = tidy(model, flattened(table), Reading())
    reports, known = _reports(model, labels, table, std), table[labels.time].notna().to_numpy()
    numbers = np.full(len(table), np.nan)
    numbers[known] = times.in_calendar(table[labels.time][known].to_numpy(), labels.calendar, "the table")
    if model.labels is None and start is None and clock is None:
        start = 0  # Times are then frame numbers.
    mistyped = _mistyped(labels, table, numbers, clock, start, end)
    usable = known & ~mistyped
    if (
        reopens := clock is not None
        and last is not None
        and _reopens(labels, numbers[usable], clock, start, last[1])
    ):
        assert clock is not None and last is not None
        clock, usable = float(Timeline.of(labels, clock).at(-1)), usable & (numbers > last[1])
    line = run_timeline(labels, labels.time_origin, numbers[usable], clock, start, end)
    frames = np.full(len(table), -1)
    frames[usable] = line.nearest(numbers[usable])
    row = reports["row"].to_numpy()
    reports["frame"], reports["time"] = frames[row], numbers[row]

    cells, weights = _stencils(model, reports.fillna(0))
    used = _unless_dropped(
        {
            "with no time or place": table[[labels.time, *labels.dims]].isna().any(axis=1).to_numpy()[row],
            "outside the domain": reports[_AXES[: len(model.space)]].isna().any(axis=1).to_numpy(),
            "on land": weights.sum(axis=1) == 0,
            "with a mistyped time": mistyped[row],
            "outside the period": ~reports["frame"].between(0, line.frames - 1).to_numpy(),
        }
    )
    reports = reports[used]
    placed = [reports["frame"].to_numpy(), *(reports[name].to_numpy(float) for name in ("value", "std"))]
    placed += [cells[used], weights[used].astype(np.float32)]
    if reopens and last is not None:
        earlier = (np.asarray(x)[0] for x in (last[0].values, last[0].std, last[0].cells, last[0].weights))
        seen = ~np.isnan(last[0].values[0])
        placed = [
            np.concatenate(pair)
            for pair in zip([np.zeros(seen.sum(), int), *(x[seen] for x in earlier)], placed, strict=True)
        ]
    read = _reader(model, *_combined(*placed))

    def latest(frame: int) -> float:
        return float(np.max(reports["time"][reports["frame"] < frame].to_numpy(), initial=line.at(frame - 2)))

    source = Source(line.frames, read, dropped=int(np.sum(~used)), latest=latest, reopens=reopens)
    return labelled_source(model, source, line.first)


def _reports(model: Model, labels: Labels, table: pd.DataFrame, std: Any) -> pd.DataFrame:
    """One row per value that is not missing, with its position in cells along each axis."""
    with np.errstate(invalid="ignore"):
        where = {
            _AXES[axis]: positions(labels, axis, table[dim].to_numpy(), model.periodic[axis], shift)
            for (axis, dim), shift in zip(
                enumerate(labels.dims), model.shifts or itertools.repeat(0), strict=False
            )
        }
    parts = [pd.DataFrame(dict.fromkeys(["row", "channel", "value", "std", *where], np.zeros(0, int)))]
    for channel, name in enumerate(labels.variables):
        if name not in table:
            continue
        values = table[name]
        default = pd.Series(
            broadcast_std(std.get(name) if isinstance(std, dict) else std, (len(table),)), table.index, float
        )
        errors = table.get(f"{name}_std", default).fillna(default).rename("std")
        if (wrong := np.isinf(values)).any():
            raise refusal(values, wrong, "is infinite; expected a finite value, or an empty cell")
        if (wrong := errors < 0).any():
            raise refusal(errors, wrong, "is negative; expected a standard deviation of zero or more")
        if (wrong := errors.isna() & values.notna()).any():
            raise refusal(values, wrong, "has no std; give one for all reports, or a column named std")
        columns = {
            "row": np.arange(len(table)),
            "channel": channel,
            "value": values.to_numpy(),
            "std": errors.to_numpy(),
        }
        parts.append(
            pd.DataFrame(columns | where)[values.notna().to_numpy() & np.isfinite(errors.to_numpy())]
        )
    return pd.concat(parts[1:] or parts, ignore_index=True)


def _mistyped(
    labels: Labels, table: pd.DataFrame, numbers: np.ndarray, clock: float | None, start: Any, end: Any
) -> np.ndarray:
    """Which rows would stretch the run with a time far from all others, unless start or end bounds it."""
    known, far = ~np.isnan(numbers), np.zeros(len(numbers), bool)
    far[known] = strays(labels, numbers[known], clock)
    if not far.any():
        return far
    others = np.append(numbers[known & ~far], clock or ())
    far &= ((numbers < others.min()) & (start is None) & (clock is None)) | (
        (numbers > others.max()) & (end is None)
    )
    if far.any():
        problem = refusal(
            table[labels.time].astype(str), pd.Series(far, table.index), "is far from all other times"
        )
        if not np.any(known & ~far):
            raise ValueError(
                f"{problem}, and from the initial state's; correct it, or give end if it is right"
            )
        warnings.warn(f"{problem}, and is set aside; give start and end if it is right", stacklevel=3)
    return far


def _reopens(labels: Labels, numbers: np.ndarray, clock: float, start: Any, latest: float) -> bool:
    line = Timeline.of(labels, clock)
    if start is not None and frame_of(line, start, "start") != -1:
        return False
    return bool(np.any((line.nearest(numbers) == -1) & (numbers > latest)))


def _unless_dropped(causes: dict[str, np.ndarray]) -> np.ndarray:
    """The reports to which none of the `causes` applies. The others are counted in a warning."""
    first = np.select(list(causes.values()), range(len(causes)), -1)
    if counts := [f"{count} {cause}" for i, cause in enumerate(causes) if (count := np.sum(first == i))]:
        warnings.warn(
            f"dropped {np.sum(first >= 0)} of {len(first)} reports: {', '.join(counts)}", stacklevel=3
        )
    return first < 0


def _combined(frame: Any, value: Any, std: Any, cells: Any, weights: Any) -> tuple[np.ndarray, ...]:
    """One report per place and frame, sorted: the mean of those there, weighted by precision."""
    keys = pd.DataFrame(np.column_stack([frame, cells[:, 0], -weights]))
    group = keys.groupby([keys[column] for column in keys]).ngroup().to_numpy()
    first, precision = np.unique(group, return_index=True)[1], 1 / np.maximum(std, 1e-100) ** 2
    total = np.bincount(group, precision)
    return (
        frame[first],
        np.bincount(group, precision * value) / total,
        total**-0.5,
        cells[first],
        weights[first],
    )


def _reader(model: Model, frame: Any, value: Any, std: Any, cells: Any, weights: Any) -> Any:
    """A function from a slice of frames to their reports, in as many slots for each frame."""
    slot = np.arange(len(frame)) - np.searchsorted(frame, frame)
    slots = next(n for n in (_FEWEST_SLOTS * 4**k for k in itertools.count()) if n > slot.max(initial=0))

    def read(frames: slice) -> Observations:
        rows = slice(*np.searchsorted(frame, [frames.start, frames.stop]))

        def spread_out(values: np.ndarray, empty: float, dtype: type) -> Any:
            out: np.ndarray = np.full((frames.stop - frames.start, slots, *values.shape[1:]), empty, dtype)
            out[frame[rows] - frames.start, slot[rows]] = values[rows]
            return out

        values, errors = (spread_out(x, np.nan, np.float32) for x in (value, std))
        stencils = spread_out(cells, 0, np.int32), spread_out(weights, 0, np.float32)
        return checked(model, Interpolated(values, errors, *stencils))

    return read


def _stencils(model: Model, reports: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The cells around each report and their weights, `(report, corner)`. Only the sea counts."""
    cells, weights = model.grid.stencils(reports[_AXES[: len(model.space)]].to_numpy(float))
    cells = cells + math.prod(model.space) * reports["channel"].to_numpy(int)[:, None]
    wet = weights * np.asarray(model.sea).ravel()[cells]
    return cells, wet / np.maximum(wet.sum(axis=1, keepdims=True), 1e-30)
