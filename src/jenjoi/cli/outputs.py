"""Results as the datasets that the commands write."""

from typing import Any

import numpy as np
import xarray as xr

import jenjoi
from jenjoi.data.coordinates import labels_of
from jenjoi.data.formats.netcdf import time_of
from jenjoi.data.labelling import labelled
from jenjoi.data.times import Timeline
from jenjoi.runtime.arrays import is_labelled


def as_dataset(model: jenjoi.Model, states: Any, first: int, clock: float | None = None) -> xr.Dataset:
    """`states` with labels. Bare arrays are numbered from frame `first`, or timed to end at `clock`."""
    labels = labels_of(model)
    if not is_labelled(states):
        frames, step = states.shape[-len(model.state_shape) - 1], labels.time_step or 1.0
        line = (
            Timeline(first, 1, frames, None)
            if clock is None
            else Timeline(clock - frames * step, step, frames, labels.calendar)
        )
        states = labelled(labels, states, line.times(slice(None)), model.has_channels)
    if isinstance(states, xr.Dataset):
        return states
    return states.to_dataset(labels.channel_dim) if labels.channel_dim else states.to_dataset()


def continuing(last: xr.Dataset, ahead: xr.Dataset) -> xr.Dataset:
    """`ahead` under the names of `last`, with times that go on from its own if the model has none."""
    fields = {
        name: (old.dims, new.values, old.attrs)
        for (name, old), new in zip(last.items(), ahead.values(), strict=True)
    }
    time, when = time_of(last), ahead[time_of(ahead)].values
    if when.dtype.kind in "iuf":
        known = last[time].values
        step = known[-1] - known[-2] if len(known) > 1 else when[0] - known[-1]
        when = known[-1] + step * np.arange(1, len(when) + 1)
    return xr.Dataset(fields, {time: when})


def kept(chunk: xr.Dataset, keep: str) -> xr.Dataset:
    if keep == "members":
        return chunk
    moments = {
        "mean": chunk.mean("member", keep_attrs=True),
        "spread": chunk.std("member", skipna=False, keep_attrs=True),
    }
    return xr.Dataset({f"{name}_{kind}": values[name] for name in chunk for kind, values in moments.items()})
