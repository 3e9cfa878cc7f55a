"""Point reports placed on the model's grid and frames."""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data import times
from jenjoi.data.coordinates import labels_of, positions
from jenjoi.data.formats.cells import refusal
from jenjoi.data.grids import labelled_source
from jenjoi.data.source import Source, broadcast_std, checked
from jenjoi.data.tables import tidy
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations

# Frames hold this many reports, or four times as many and so on, so that a new count seldom compiles.
_FEWEST_SLOTS = 64
_AXES = ["x", "y", "z"]  # Not numbers: pandas takes such group keys for positions.


def table_source(model: Model, table: Any, std: Any, clock: float | None, start: Any, end: Any) -> Source:
    """The reports in `table`, each at its nearest frame and interpolated linearly between cells."""
    labels = labels_of(model)
    table = pd.DataFrame(table)
    if table.index.name != "line":
        table = table.reset_index(drop=any(name is None or name in table for name in table.index.names))
    table = tidy(labels, table)
    reports = _reports(model, labels, table, std)
    known = table[labels.time].notna().to_numpy()
    numbers = times.in_calendar(table[labels.time][known].to_numpy(), labels.calendar, "the table")
    if model.labels is None and start is None and clock is None:
        start = 0  # Times are then frame numbers.
    line = times.timeline(labels, labels.time_origin, numbers, clock, start, end)
    frames = np.full(len(table), -1)
    frames[known] = line.nearest(numbers)
    reports["frame"] = frames[reports.pop("row")]

    axes = _AXES[: len(model.space)]
    causes = {
        "with no time or place": reports.pop("incomplete").to_numpy(),
        "outside the domain": reports[axes].isna().any(axis=1).to_numpy(),
        "on land": _stencils(model, reports.fillna(0))[1].sum(axis=1) == 0,
        "outside the period": ~reports["frame"].between(0, line.frames - 1).to_numpy(),
    }
    unusable, counts = np.zeros(len(reports), bool), []
    for cause, applies in causes.items():
        if count := np.sum(applies & ~unusable):
            counts.append(f"{count} {cause}")
        unusable |= applies
    if counts:
        warnings.warn(
            f"dropped {unusable.sum()} of {len(reports)} reports: {', '.join(counts)}", stacklevel=2
        )

    reports = _combined(reports[~unusable], ["frame", "channel", *axes])
    cells, weights = _stencils(model, reports)
    frame, slot = reports["frame"].to_numpy(int), reports.groupby("frame").cumcount().to_numpy(int)
    slots = next(n for n in (_FEWEST_SLOTS * 4**k for k in itertools.count()) if n > slot.max(initial=0))

    def read(frames: slice) -> Observations:
        rows = slice(*np.searchsorted(frame, [frames.start, frames.stop]))

        def spread_out(values: np.ndarray, empty: float, dtype: type) -> Any:
            out: np.ndarray = np.full((frames.stop - frames.start, slots, *values.shape[1:]), empty, dtype)
            out[frame[rows] - frames.start, slot[rows]] = values[rows]
            return out

        values, errors = (
            spread_out(reports[name].to_numpy(), np.nan, np.float32) for name in ("value", "std")
        )
        return checked(
            model,
            Interpolated(values, errors, spread_out(cells, 0, np.int32), spread_out(weights, 0, np.float32)),
        )

    return labelled_source(model, Source(line.frames, read, dropped=int(unusable.sum())), line.first)


def _reports(model: Model, labels: Labels, table: pd.DataFrame, std: Any) -> pd.DataFrame:
    """One row per value that is not missing, with its position in cells along each axis."""
    with np.errstate(invalid="ignore"):
        where = {
            _AXES[axis]: positions(labels, axis, table[dim].to_numpy(), model.periodic[axis])
            for axis, dim in enumerate(labels.dims)
        }
    incomplete = table[[labels.time, *labels.dims]].isna().any(axis=1).to_numpy()
    parts = []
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
        columns: dict[str, Any] = {
            "row": np.arange(len(table)),
            "channel": channel,
            "value": values.to_numpy(),
            "std": errors.to_numpy(),
        }
        parts.append(
            pd.DataFrame(columns | {"incomplete": incomplete} | where)[
                values.notna().to_numpy() & np.isfinite(errors.to_numpy())
            ]
        )
    return pd.concat(parts, ignore_index=True)


def _combined(reports: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One report per place and frame, sorted: the mean of those there, weighted by precision."""
    precision = 1 / np.maximum(reports["std"].to_numpy(float), 1e-100) ** 2
    sums = (
        reports.assign(weight=precision, value=precision * reports["value"])
        .groupby(keys, as_index=False)
        .sum()
    )
    return sums.assign(value=sums["value"] / sums["weight"], std=sums["weight"] ** -0.5)


def _stencils(model: Model, reports: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The cells around each report and their weights, `(report, corner)`; all zero for a report on land."""
    cells, weights = model.grid.stencils(reports[_AXES[: len(model.space)]].to_numpy(float))
    cells = cells + math.prod(model.space) * reports["channel"].to_numpy(int)[:, None]
    # By the coast only the sea cells count, provided that the nearest cell is one of them.
    wet = weights * np.asarray(model.sea).ravel()[cells]
    at_sea = wet.max(axis=1, keepdims=True) >= weights.max(axis=1, keepdims=True)
    return cells, np.divide(wet, wet.sum(axis=1, keepdims=True), out=np.zeros_like(wet), where=at_sea)
