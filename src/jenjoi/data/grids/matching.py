"""Gridded observations, initial frames and truths from xarray objects, matched to a grid by coordinate."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions import times, units
from jenjoi.data.conventions.ancillary import stated_error
from jenjoi.data.conventions.coordinates import attribute, labels_of
from jenjoi.data.conventions.decoding import holds_dates, with_time_axis
from jenjoi.data.conventions.geometry import surface_of
from jenjoi.data.conventions.missing import within_declared_limits
from jenjoi.data.conventions.names import ENSEMBLE_NAMES, find
from jenjoi.data.conventions.periods import CENTRE
from jenjoi.data.conventions.timeline import CalendarTimeline, Timeline, run_timeline, strays
from jenjoi.data.grids import labelling
from jenjoi.data.grids.labelling import arranged, time_dimension, values_of, variables_in
from jenjoi.data.source import Source, broadcast_std, checked, cropped, usual_range
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Observations
from jenjoi.runtime.arrays import as_floats, is_labelled
from jenjoi.runtime.slabs import Slab


def grid_source(
    model: Model, data: Any, std: Any, clock: float | None, start: Any, end: Any, slab: Slab | None = None
) -> Source:
    """A `Source` for gridded `data`, or for its `slab`. A time that it lacks becomes an empty frame."""
    data = _decoded_for(model.domain.labels, data)
    labels = _labels_for(model, data, "observations")
    time = time_dimension(data, "observations", labels.dims)
    if time in data.coords and labels.calendar not in (None, times.STANDARD, times.DURATION):
        known = ~np.isnan(times.in_calendar(data[time].values, labels.calendar, "observations", strict=False))
        if not known.all():
            warnings.warn(
                f"left out {np.sum(~known)} frames on days that the model's calendar lacks", stacklevel=2
            )
            data = data.isel({time: known})
    variables = variables_in(labels, data, "observations")
    errors, own = _errors(labels, data, variables, std), cropped(model, slab)

    def in_order(array: xr.DataArray | None, name: str) -> xr.DataArray | None:
        if array is None:
            return None
        array = arranged(labels, array, [time], name)
        return array if slab is None else array.isel({array.dims[1 + slab.axis]: slab.cells})

    variables, errors = [in_order(v, "observations") for v in variables], [in_order(e, "std") for e in errors]
    trained = labels_of(model)
    model_has_times = trained.time_step == labels.time_step and trained.calendar == labels.calendar
    clock, shift = clock if model_has_times else None, 0
    if time in data.coords:
        numbers = times.in_calendar(data[time].values, labels.calendar, "observations")
        centres = data[time].attrs.get(CENTRE), attribute(labels, labels.time, CENTRE)
        shift = 0 if None in centres or labels.periods else centres[0] - centres[1]
        numbers = numbers + shift  # The same periods, under the model's stamps.
        _require_step(labels, np.sort(numbers))
        if end is None and (wrong := strays(labels, numbers, None)).any():
            raise ValueError(
                f"observations have a frame at {data[time].values[wrong][0]}, far from all others; "
                "correct its time, or give end if it is right"
            )
    else:
        numbers = Timeline.of(labels, clock).at(np.arange(data.sizes[time]))
    line = run_timeline(labels, numbers.min(initial=np.inf), numbers, clock, start, end)
    frame = line.nearest(numbers)
    if clock is not None and start is None and np.any(frame < 0):
        raise ValueError(
            f"observations begin before initial leaves off, at {line.times(slice(1))[0]}; "
            "pass the later ones, or that time as start"
        )

    def observed(channel: int, array: xr.DataArray) -> np.ndarray:
        usual = usual_range(model, channel)
        return values_of(labels, labels.variables[channel], array, "observations", usual)

    def error(channel: int, array: xr.DataArray) -> np.ndarray:
        array = array.isel(dict.fromkeys(array.dims[1 + len(model.space) :], 0))
        given = as_floats(array.values, "std")
        if (stated := stated_error(array)) is None:
            return given
        # As with a table, the file's own error comes first.
        unit = stated.attrs.get("units")
        slope = labelling.conversion_of(labels, labels.variables[channel], array, "std", unit).slope
        values = stated.variable.set_dims(dict(array.sizes)).values.astype(float)
        values = within_declared_limits(values, stated.attrs, stated.encoding)
        return np.where(values >= 0, slope * values, given)

    def gathered(arrays: list[xr.DataArray | None], values: Any, frames: slice) -> np.ndarray:
        rows = np.flatnonzero((frame >= frames.start) & (frame < frames.stop))
        out = np.full((frames.stop - frames.start, *own.space, len(arrays)), np.nan, np.float32)
        for channel, array in enumerate(arrays):
            if array is not None and len(rows):
                out[frame[rows] - frames.start, ..., channel] = values(channel, array[rows])
        if own.domain.leading_channels:
            return np.moveaxis(out, -1, 1)
        return out.reshape(len(out), *own.domain.state_shape)

    def read(frames: slice) -> Observations:
        given = Gridded(gathered(variables, observed, frames), gathered(errors, error, frames))
        return checked(own, given, std is not None)

    def label(states: Any, frames: slice) -> Any:
        rows = np.flatnonzero((frame >= frames.start) & (frame < frames.stop))
        restamped = time not in data.coords or labels.periods or shift
        whole = not restamped and len(rows) == frames.stop - frames.start
        when = data[time].values[rows[np.argsort(frame[rows])]] if whole else line.times(frames)
        layout = dataclasses.replace(labels, dataset=isinstance(data, xr.Dataset))
        return labelled_states(model, layout, states, when)

    def time_of(number: int) -> float | None:
        return float(line.at(number)) if dated else None

    dated = model_has_times and (time in data.coords or clock is not None)
    own_frames, rows = np.unique(frame, return_index=True)
    present = (own_frames, data[time].values[rows]) if len(own_frames) < line.frames else None
    return Source(line.frames, read, label, time_of, labelled=True, present=present)


def labelled_states(model: Model, labels: Labels, states: Any, when: np.ndarray) -> xr.DataArray | xr.Dataset:
    """The model's `states` at the times `when`, with `labels`."""
    return labelling.labelled(labels, states, when, model.domain.has_channels, model.domain.leading_channels)


def labelled_source(model: Model, source: Source, first: float) -> Source:
    """`source` with the model's labels, and its first frame at time `first`."""
    labels = labels_of(model)
    line = Timeline.of(labels, first, source.frames)
    return dataclasses.replace(
        source,
        labelled=True,
        label=lambda states, frames: labelled_states(model, labels, states, line.times(frames)),
        clock=lambda frame: float(line.at(frame)),
    )


def read_initial(model: Model, data: Any) -> tuple[np.ndarray, float | None]:
    """The last `past` frames of `data`, and the time of the frame after them, if it has times."""
    data = _decoded_for(model.domain.labels, data)
    labels = _labels_for(model, data, "initial")
    members = [str(dim) for dim in data.dims if str(dim).casefold() in ENSEMBLE_NAMES]
    time = time_dimension(data, "initial", (*labels.dims, *members))
    data = labelling.sorted_times(data, time, "initial")[0].isel({time: slice(-model.past, None)})
    fields = []
    for name, variable in zip(labels.variables, variables_in(labels, data, "initial"), strict=True):
        if variable is None:
            raise ValueError(f"initial lacks the variable {name}; expected {list(labels.variables)}")
        frames = arranged(labels, variable, [*members, time], "initial")
        fields.append(values_of(labels, name, frames, "initial"))
    clock = None
    step = model.domain.labels.time_step if model.domain.labels else None
    if step and time in data.coords and data.sizes[time]:
        numbers = times.in_calendar(data[time].values, labels.calendar, "initial")
        line = Timeline.of(labels)
        steps = np.diff(line.nearest(numbers)) if labels.periods else np.diff(numbers) / step
        if np.any(np.abs(steps - 1) > times.TOLERANCE):
            expected = times.describe_step(step, labels.calendar)
            raise ValueError(f"initial has frames that are not one time step, {expected}, apart")
        clock = float(line.at(line.nearest(numbers[-1]) + 1) if labels.periods else numbers[-1] + step)
    axis = -len(model.domain.state_shape) if model.domain.leading_channels else -1
    return (np.stack(fields, axis) if model.domain.has_channels else fields[0]), clock


def matched_truth(ensemble: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """`ensemble` and `truth` as arrays on the ensemble's grid and times. Times that `truth` lacks are NaN."""
    member, labels = _members_and_labels(ensemble)
    truth = _decoded_for(labels, truth)
    time = time_dimension(truth, "truth", labels.dims)
    rows = np.arange(ensemble.sizes[labels.time])
    if time in truth.coords and labels.time in ensemble.coords:
        wanted, calendar = times.to_numbers(ensemble[labels.time].values)
        held = times.in_calendar(truth[time].values, calendar, "truth")
        if isinstance(line := Timeline.of(labels), CalendarTimeline):
            held = line.at(line.nearest(held))
        rows = _nearest(held, wanted, labels.time_step or 0.0)
        if np.all(rows < 0):
            raise ValueError("truth shares no time with the ensemble")
    elif truth.sizes[time] != len(rows):
        raise ValueError(f"truth has {truth.sizes[time]} frames; expected the ensemble's {len(rows)}")

    members, truths = [], []
    both = variables_in(labels, ensemble, "ensemble"), variables_in(labels, truth, "truth")
    for name, ours, theirs in zip(labels.variables, *both, strict=True):
        if ours is not None and theirs is not None:
            members.append(arranged(labels, ours, [member, labels.time], "ensemble").values)
            theirs = arranged(labels, theirs, [time], "truth")[np.maximum(rows, 0)]
            truths.append(values_of(labels, name, theirs, "truth").copy())
            truths[-1][rows < 0] = np.nan
    return (members[0], truths[0]) if len(members) == 1 else (np.stack(members, -1), np.stack(truths, -1))


def cell_weights(ensemble: Any, truth: Any, given: xr.DataArray | None) -> np.ndarray | None:
    """The `given` weights, or else the cells' areas if they are known, laid out as a score's values are."""
    try:
        member, labels = _members_and_labels(ensemble)
    except ValueError:  # It has no members or no grid, as when it was read at points.
        return None if given is None else given.values
    first = next(iter(ensemble.values())) if isinstance(ensemble, xr.Dataset) else ensemble
    if given is None:
        if (surface := surface_of(labels, (False,) * len(labels.dims))) is None:
            return None
        given = xr.DataArray(surface.areas, dims=labels.dims)
    dims = [dim for dim in first.dims if dim != member]
    if is_labelled(truth):
        several = sum(found is not None for found in variables_in(labels, truth, "truth")) > 1
        dims = [labels.time, *labels.dims, *["variable"] * several]
    return given.reindex_like(first).variable.set_dims(dims).values


def _members_and_labels(ensemble: Any) -> tuple[str, Labels]:
    def holds_names(values: np.ndarray) -> bool:
        return values.dtype.kind in "OU" and not hasattr(values.flat[0], "calendar")

    member = find("member", ensemble.dims, ENSEMBLE_NAMES)
    if member is None:
        raise ValueError(f"ensemble has dimensions {list(ensemble.dims)}; expected one named member")
    # Names along the only dimension besides member and time are those of sites, not of variables.
    stacked = isinstance(ensemble, xr.DataArray) and ensemble.ndim > 3
    stacked = stacked and any(holds_names(ensemble[dim].values) for dim in ensemble.dims)
    return member, labelling.read_labels(ensemble, "ensemble", stacked)


def _nearest(held: np.ndarray, wanted: np.ndarray, step: float) -> np.ndarray:
    order = np.argsort(held)
    rows = order[np.round(np.interp(wanted, held[order], np.arange(len(held)))).astype(int)]
    return np.where(np.abs(held[rows] - wanted) <= times.TOLERANCE * step, rows, -1)


def _decoded_for(labels: Labels | None, data: Any) -> Any:
    """Decode `data` for a model. 20011231 is a date unless its times are numbers. Months fit any calendar."""
    data = with_time_axis(data, labels is None or labels.calendar is not None or labels.time_step is None)
    if labels is None or labels.calendar is None or not (labels.periods and labels.periods[0]):
        return data
    dated = [data[dim].values for dim in data.dims if holds_dates(data[dim].variable)]
    other = dated and times.to_numbers(dated[0][:1])[1] != labels.calendar
    return labelling.restamped(data, "the frames", labels.calendar) if other else data


def _labels_for(model: Model, data: Any, name: str) -> Labels:
    """The model's labels, completed from `data` where the model has none."""
    if (labels := model.domain.labels) is not None:
        if labels.time_step is not None:
            return labels
        return labelling.with_times_of(labels, data, time_dimension(data, name, labels.dims), name)
    labels = labelling.read_labels(data, name, model.domain.has_channels)
    shape = (*map(len, labels.coords), len(labels.variables))
    if shape != (*model.space, len(model.domain.mean)):
        raise ValueError(
            f"{name} has {shape[-1]} variables on a grid {dict(zip(labels.dims, shape, strict=False))}; "
            f"expected {len(model.domain.mean)} on a grid of {model.space}"
        )
    return labels


def _errors(
    labels: Labels, data: Any, variables: list[xr.DataArray | None], std: Any
) -> list[xr.DataArray | None]:
    """`std` for each variable, shaped and labelled like it."""
    if isinstance(std, dict | xr.Dataset) or (is_labelled(std) and labels.channel_dim in std.dims):
        stds = variables_in(labels, std, "std")
    elif isinstance(data, xr.DataArray) and not is_labelled(std):
        errors = data.copy(deep=False, data=broadcast_std(std, data.shape))
        errors.attrs = {}
        stds = variables_in(labels, errors, "std")
    else:
        stds = [std] * len(variables)

    def like(name: str, variable: xr.DataArray, error: Any) -> xr.DataArray:
        if is_labelled(error):
            # Units of another kind are left over from arithmetic, as on a latitude that std varies by.
            stated, wanted = error.attrs.get("units"), attribute(labels, name, "units")
            if stated != wanted and units.converts(stated, wanted):
                standard = attribute(labels, name, "standard_name")
                error = error * units.conversion(stated, wanted, "std", standard).slope
            if not set(error.dims) <= set(variable.dims):
                raise ValueError(
                    f"std has dimensions {list(error.dims)}; expected some of {list(variable.dims)}"
                )
            error = error.reindex_like(variable).variable.set_dims(dict(variable.sizes)).values
        return variable.copy(deep=False, data=broadcast_std(error, variable.shape))

    each = zip(labels.variables, variables, stds, strict=True)
    return [None if variable is None else like(name, variable, error) for name, variable, error in each]


def _require_step(labels: Labels, numbers: np.ndarray) -> None:
    if labels.time_step is None or not len(numbers):
        return
    line = Timeline.of(labels)
    steps = np.diff(numbers) / labels.time_step
    if type(line) is not Timeline and np.all(periods := np.diff(line.nearest(numbers))):
        steps = periods
    if np.any(steps == 0) or np.isnan(steps).any():
        raise ValueError("observations have repeated or missing times; expected one frame for each time")
    uneven = np.abs(steps - np.round(steps)) > times.TOLERANCE
    if len(steps) and (uneven.any() or np.round(steps.min()) != 1):
        found = steps[uneven][0] if uneven.any() else steps.min()
        found, expected = (times.describe_step(s * labels.time_step, labels.calendar) for s in (found, 1))
        raise ValueError(
            f"observations have a time step of {found}; expected the model's, {expected}. "
            "Frames of NaN can fill the gaps"
        )
