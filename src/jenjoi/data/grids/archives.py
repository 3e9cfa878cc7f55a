"""Training data from xarray objects, which may each hold some of the times or some of the variables."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions import networks, times
from jenjoi.data.conventions.coordinates import is_longitude, seam_shifts
from jenjoi.data.conventions.decoding import with_time_axis
from jenjoi.data.conventions.geography import at_level
from jenjoi.data.conventions.names import ENSEMBLE_NAMES, find
from jenjoi.data.conventions.timeline import Timeline
from jenjoi.data.grids import labelling
from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import is_labelled


@dataclasses.dataclass(frozen=True)
class Series:
    """One variable in time order. Frame i is row `rows[i]` of `arrays[parts[i]]`, still in its file."""

    variable: str
    arrays: list[xr.DataArray]
    numbers: np.ndarray
    parts: np.ndarray
    rows: np.ndarray

    def __getitem__(self, frames: Any) -> "Series":
        return Series(self.variable, self.arrays, self.numbers[frames], self.parts[frames], self.rows[frames])

    def read(self, labels: Labels) -> np.ndarray:
        values = np.empty((len(self.rows), *map(len, labels.coords)), np.float32)
        for part in np.unique(self.parts):
            rows = self.rows[self.parts == part]
            wanted = slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows
            frames = self.arrays[part][wanted]
            values[self.parts == part] = labelling.values_of(labels, self.variable, frames, "data")
        return values


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Consecutive frames `(time, *state)` with no gap, which are read only when sliced."""

    labels: Labels
    variables: list[Series]

    @property
    def numbers(self) -> np.ndarray:
        """The frames' times."""
        return self.variables[0].numbers

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.numbers), *map(len, self.labels.coords), *[len(self.variables)] * self._stacked)

    @property
    def _stacked(self) -> bool:
        return len(self.variables) > 1 or bool(self.labels.channel_dim)

    def __getitem__(self, frames: slice) -> np.ndarray:
        fields = [series[frames].read(self.labels) for series in self.variables]
        return np.stack(fields, axis=-1) if self._stacked else fields[0]


def read_archive(parts: Sequence[Any], channels: bool, listed: bool = False) -> tuple[list[Stretch], Labels]:
    """Trajectories `(time, *state)` on the first part's grid: the parts joined, and cut where time jumps."""
    if not all(map(is_labelled, parts)):
        raise ValueError("data mixes xarray objects and plain arrays; expected one kind")
    parts = [with_time_axis(part) for part in parts]
    by_part, channel_dims = zip(*(labelling.fields_of(part, "data", channels) for part in parts), strict=True)
    fields = _by_variable(by_part, all(isinstance(part, xr.DataArray) for part in parts))
    fields = {name: _in_one_calendar(arrays) for name, arrays in fields.items()}
    fields = {name: list(map(networks.with_levels_listed, arrays)) for name, arrays in fields.items()}
    firsts = {name: arrays[0] for name, arrays in fields.items()}
    labels = labelling.labels_for(firsts, "data", isinstance(parts[0], xr.Dataset), channel_dims[0], listed)
    labels = networks.with_mesh(labels, parts[0])
    _require_order(labels)
    _refuse_directions(firsts)

    calendars = {_calendar(array) for arrays in fields.values() for array in arrays}
    if len(calendars - {"untimed"}) > 1:
        raise ValueError(f"the parts of data have the calendars {sorted(map(str, calendars))}; expected one")
    timed = "untimed" not in calendars
    runs = _shared_times([_runs(labels, name, arrays, timed) for name, arrays in fields.items()])
    if not runs:
        raise ValueError("data has no frames; expected some")
    if timed:
        longest = max((run[0].numbers for run in runs), key=len)
        labels = labelling.with_times(labels, longest, calendars.pop())
        labels = dataclasses.replace(labels, time_origin=runs[0][0].numbers[0].item())
    for name, arrays in fields.items():
        for array in arrays:  # So that a part in units of another kind is refused before any is read.
            labelling.conversion_of(labels, name, array, "a part of data")
    return [stretch for run in runs for stretch in _unbroken(labels, run)], labels


def _by_variable(
    by_part: Sequence[dict[str, xr.DataArray]], arrays_only: bool
) -> dict[str, list[xr.DataArray]]:
    fields: dict[str, list[xr.DataArray]] = {}
    for part in by_part:
        for name, array in part.items():
            fields.setdefault(find(name, fields) or name, []).append(array)
    if len(fields) == len(by_part[0]):
        return fields
    # Arrays that follow one another are one variable, whatever their names.
    if arrays_only and all(len(part) == 1 for part in by_part):
        first, *others = (np.concatenate([_numbers(a) for a in arrays]) for arrays in fields.values())
        untimed = "untimed" in map(_calendar, next(iter(fields.values())))
        if untimed or not np.isin(np.concatenate(others), first).any():
            return {next(iter(fields)): [array for part in by_part for array in part.values()]}
    return dict(sorted(fields.items()))  # So that the files' order does not decide the channels'.


def _numbers(array: xr.DataArray) -> np.ndarray:
    return times.to_numbers(array[labelling.time_dimension(array, "data")].values)[0]


def _calendar(array: xr.DataArray) -> str | None:
    time = labelling.time_dimension(array, "data")
    return times.to_numbers(array[time].values[:1])[1] if time in array.coords else "untimed"


def _in_one_calendar(arrays: list[xr.DataArray]) -> list[xr.DataArray]:
    """`arrays` restamped in the latest one's calendar, if they are monthly and their calendars differ."""
    calendars = [str(_calendar(array)) for array in arrays]
    if len(set(calendars)) == 1 or {"None", "untimed", times.DURATION} & set(calendars):
        return arrays
    frames = {
        (month, calendar, number)
        for numbers, calendar in zip(map(_numbers, arrays), calendars, strict=True)
        for month, number in zip(times.month_numbers(numbers, calendar), numbers, strict=True)
    }
    if len({frame[:2] for frame in frames}) < len(frames):  # Some month has several frames.
        return arrays
    _, calendar, last = max(frames)
    into = float(times.into_month(np.array(last), calendar))
    warnings.warn(
        f"the parts of data change their calendar; joined them by month, in {calendar}", stacklevel=2
    )
    return [
        array if own == calendar else labelling.restamped(array, "data", calendar, into)
        for array, own in zip(arrays, calendars, strict=True)
    ]


def _refuse_directions(fields: dict[str, xr.DataArray]) -> None:
    for name, field in fields.items():
        words = f"{name} {field.attrs.get('standard_name')} {field.attrs.get('long_name')}".casefold()
        degrees = re.fullmatch(r"(?i)°|deg(rees?)?([ _]?t(rue)?)?|rad(ians?)?", str(field.attrs.get("units")))
        hinted = degrees and re.search(r"dir|bearing|heading|\bm?wd\b", words)
        if hinted or re.search(r"_(from|to)_direction", words):
            raise ValueError(
                f"{name} is a direction, which wraps at 360°, so its mean would be wrong; "
                "train on the components u and v instead"
            )


def _require_order(labels: Labels) -> None:
    for axis, dim in enumerate(labels.dims):
        grid = np.roll(labels.coords[axis], -(seam_shifts(labels) or (0, 0, 0))[axis])
        grid = np.unwrap(grid, period=360) if is_longitude(labels, axis) else grid
        if not (np.all(np.diff(grid) > 0) or np.all(np.diff(grid) < 0)):
            raise ValueError(
                f"data has {dim} out of order; expected neighbouring cells side by side. Sort it by {dim}"
            )


def _runs(labels: Labels, variable: str, arrays: list[xr.DataArray], timed: bool) -> list[Series]:
    """The separate time series of one variable: one per ensemble member, or per part if parts disagree."""
    by_member: dict[tuple[int, ...], list[Series]] = {}
    for array in arrays:
        time = labelling.time_dimension(array, "data", labels.dims)
        array, numbers, _ = labelling.sorted_times(at_level(labels, variable, array, "data"), time, "data")
        ensemble = [
            str(dim) for dim in array.dims if str(dim).casefold() in ENSEMBLE_NAMES and array.sizes[dim] > 1
        ]
        for member in np.ndindex(*(array.sizes[dim] for dim in ensemble)):
            one = array.isel(dict(zip(ensemble, member, strict=True)))
            one = labelling.arranged(labels, one, [time], "data")
            rows = np.arange(len(numbers))
            by_member.setdefault(member, []).append(Series(variable, [one], numbers, 0 * rows, rows))
    joined = ((timed and _joined(labels, pieces)) or pieces for pieces in by_member.values())
    return [run for runs in joined for run in runs if len(run.numbers)]


def _joined(labels: Labels, pieces: list[Series]) -> list[Series]:
    """`pieces` joined into a list of one series; empty if two of them disagree about a frame."""
    whole = Series(
        pieces[0].variable,
        [piece.arrays[0] for piece in pieces],
        np.concatenate([piece.numbers for piece in pieces]),
        np.concatenate([piece.parts + number for number, piece in enumerate(pieces)]),
        np.concatenate([piece.rows for piece in pieces]),
    )
    whole = whole[np.argsort(whole.numbers, kind="stable")]
    repeats = np.flatnonzero(np.diff(whole.numbers) == 0)
    # The last frame that each pair of files shares, since the runs of an ensemble may begin alike.
    for frame in {(whole.parts[i], whole.parts[i + 1]): i for i in repeats}.values():
        one, other = whole[frame : frame + 2].read(labels)
        if not np.allclose(one, other, rtol=1e-4, equal_nan=True):
            return []
    return [whole[np.delete(np.arange(len(whole.numbers)), repeats + 1)]]


def _shared_times(variables: list[list[Series]]) -> list[list[Series]]:
    """For each run, its variables at the times at which all of them are given."""
    runs, lost = [], 0
    for run in zip(*variables, strict=False):
        every, counts = np.unique(np.concatenate([series.numbers for series in run]), return_counts=True)
        runs.append([series[np.isin(series.numbers, every[counts == len(run)])] for series in run])
        lost += int(np.sum(counts < len(run)))
    if len(set(map(len, variables))) > 1 or not all(len(run[0].numbers) for run in runs):
        names = [each[0].variable for each in variables if each]
        raise ValueError(f"a part of data lacks a variable; expected {names} at the same times")
    if lost:
        warnings.warn(f"left out {lost} frames of data that lack some of the variables", stacklevel=2)
    return runs


def _unbroken(labels: Labels, run: list[Series]) -> list[Stretch]:
    numbers, parts = run[0].numbers, run[0].parts
    jumps = np.abs(np.diff(numbers) / (labels.time_step or 1.0) - 1) > times.TOLERANCE
    if labels.periods and not labels.periods[0]:
        jumps = np.diff(Timeline.of(labels).nearest(numbers)) != 1
    alone = np.append(jumps, True) & np.insert(jumps, 0, True)
    if np.any(np.bincount(parts)[np.bincount(parts, ~alone) == 0] > 2) or (len(jumps) and jumps.all()):
        raise ValueError("the parts of data have different time steps; expected one for all")
    edges = [0, *(np.flatnonzero(jumps) + 1), len(numbers)]
    return [Stretch(labels, [series[frames] for series in run]) for frames in map(slice, edges, edges[1:])]
