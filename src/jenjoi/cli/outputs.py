"""Results as the datasets and tables that the commands write."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jenjoi
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.conventions.timeline import Timeline
from jenjoi.data.formats.netcdf import fields_of, time_of
from jenjoi.data.grids.matching import labelled_states
from jenjoi.runtime.arrays import is_labelled
from jenjoi.runtime.atomic import replacing


def as_dataset(model: jenjoi.Model, states: Any, first: int, clock: float | None = None) -> xr.Dataset:
    """`states` with labels. Bare arrays are numbered from frame `first`, or timed to end at `clock`."""
    labels = labels_of(model)
    if not is_labelled(states):
        frames = states.shape[-len(model.domain.state_shape) - 1]
        line = Timeline(first, 1, frames, None)
        if clock is not None:
            line = Timeline.of(labels, float(Timeline.of(labels, clock).at(-frames)), frames)
        states = labelled_states(model, labels, states, line.times(slice(None)))
    if isinstance(states, xr.Dataset):
        return states
    return states.to_dataset(labels.channel_dim) if labels.channel_dim else states.to_dataset()


def continuing(last: xr.Dataset, ahead: xr.Dataset) -> xr.Dataset:
    """`ahead` under the names of `last`, with times that go on from its own if the model has none."""
    fields = {
        name: (old.dims, new.values, old.attrs)
        for (name, old), new in zip(fields_of(last).items(), fields_of(ahead).values(), strict=True)
    }
    time, when = time_of(last), ahead[time_of(ahead)].values
    if when.dtype.kind in "iuf":
        known = last[time].values
        step = known[-1] - known[-2] if len(known) > 1 else when[0] - known[-1]
        when = known[-1] + step * np.arange(1, len(when) + 1)
    return xr.Dataset(fields, {time: when})


def kept(model: jenjoi.Model, result: jenjoi.Result, keep: str, first: int) -> xr.Dataset:
    """The members of `result`, or its mean and its spread."""
    clock = result.state.bookkeeping.clock
    if keep == "members":
        return as_dataset(model, result.ensemble, first, clock)
    mean, spread = (as_dataset(model, x, first, clock) for x in (result.mean, result.spread))
    moments = {}
    for name in fields_of(mean):
        attrs = mean[name].attrs
        title = attrs.get("long_name", str(attrs.get("standard_name", name)).replace("_", " "))
        moments[f"{name}_mean"] = mean[name].assign_attrs(long_name=f"ensemble mean of {title}")
        # A spread is no air temperature, and must not be found as one.
        moments[f"{name}_spread"] = own = spread[name].copy(deep=False)
        own.attrs = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
        own.attrs["long_name"] = f"ensemble standard deviation of {title}"
    return xr.Dataset(moments | {str(name): x for name, x in mean.items() if name not in fields_of(mean)})


def marked(chunk: xr.Dataset, is_forecast: bool) -> xr.Dataset:
    """`chunk` with a coordinate that says whether its frames are forecasts."""
    time = time_of(chunk)
    flags = flag_variable(time, np.full(chunk.sizes[time], is_forecast), "analysis forecast")
    return chunk.assign_coords(is_forecast=flags)


def flag_variable(dims: Any, values: np.ndarray, meanings: str) -> xr.Variable:
    """Booleans as a CF flag variable. `meanings` has a word for False and one for True."""
    attrs = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": meanings}
    return xr.Variable(dims, values.astype(np.int8), attrs)


def revised_frames(model: jenjoi.Model, result: jenjoi.Result, keep: str) -> xr.Dataset:
    """The frames before those of `result` that its lag has improved."""
    members, clock = np.asarray(result.revised), result.state.bookkeeping.clock
    count = len(result._sequel.arrays().mean)
    clock = None if clock is None else float(Timeline.of(labels_of(model), clock).at(-count))
    earlier = result.replace(ensemble=members, mean=members.mean(axis=0), spread=members.std(axis=0))
    state = result.state._with_bookkeeping(clock=clock)
    return kept(model, earlier.replace(state=state), keep, -members.shape[1])


def own_values(model: jenjoi.Model, result: jenjoi.Result, chunk: xr.Dataset, keep: str) -> list[Any]:
    """What this process has of each variable of the `chunk` that was `kept` of `result`."""
    if (own := result._own) is None:
        return [field.values for field in fields_of(chunk).values()]
    arrays = [np.asarray(x) for x in ([own.ensemble] if keep == "members" else [own.mean, own.spread])]
    return [
        x[..., i] if model.domain.has_channels else x for i in range(len(model.domain.mean)) for x in arrays
    ]


def write_csv(path: Path, tables: list[pd.DataFrame]) -> None:
    """Write `tables` as one. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    table = pd.concat(tables)
    text = {x: table[x].astype(object).map(inert) for x in table if table[x].dtype.kind not in "iufbMm"}
    with replacing(path) as new:
        table.assign(**text).rename(columns=inert).to_csv(new, index=False, float_format="%.8g")
