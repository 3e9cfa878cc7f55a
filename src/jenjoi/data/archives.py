"""Training data from xarray objects."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jenjoi.data import times
from jenjoi.data.coordinates import ENSEMBLE_NAMES, is_longitude
from jenjoi.data.labelling import arranged, decoded, read_labels, sorted_times, time_dimension, variables_in
from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import as_floats, is_labelled


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Frames `(time, *state)` that stay in their file until a slice of them is taken."""

    variables: list[Any]
    stacked: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.variables[0].shape, *[len(self.variables)] * self.stacked)

    def __getitem__(self, frames: slice) -> np.ndarray:
        fields = [as_floats(variable[frames].values, "data") for variable in self.variables]
        return np.stack(fields, axis=-1) if self.stacked else fields[0]


def read_archive(parts: Sequence[Any], channels: bool) -> tuple[list[Stretch], Labels]:
    """Trajectories `(time, *state)` on the grid of the first part, cut wherever time jumps."""
    if not all(map(is_labelled, parts)):
        raise ValueError("data mixes xarray objects and plain arrays; expected one kind")
    parts = [decoded(part) for part in parts]
    labels = read_labels(parts[0], "data", channels)
    for axis, dim in enumerate(labels.dims):
        grid = (
            np.unwrap(labels.coords[axis], period=360) if is_longitude(labels, axis) else labels.coords[axis]
        )
        if not (np.all(np.diff(grid) > 0) or np.all(np.diff(grid) < 0)):
            raise ValueError(
                f"data has {dim} out of order; expected neighbouring cells side by side. Sort it by {dim}"
            )
    return [trajectory for part in parts for trajectory in _trajectories(labels, part)], labels


def _trajectories(labels: Labels, data: Any) -> list[Stretch]:
    time = time_dimension(data, "data", labels.dims)
    data, numbers, _ = sorted_times(data, time, "data")
    fields = []
    for name, variable in zip(labels.variables, variables_in(labels, data, "data"), strict=True):
        if variable is None:
            raise ValueError(
                f"a part of data lacks the variable {name}; expected {list(labels.variables)} in each"
            )
        runs = [str(dim) for dim in variable.dims if str(dim).casefold() in ENSEMBLE_NAMES]
        each = [
            variable.isel(dict(zip(runs, run, strict=True)))
            for run in np.ndindex(*(variable.sizes[dim] for dim in runs))
        ]
        fields.append([arranged(labels, run, [time], "data") for run in each])
    jumps = np.abs(np.diff(numbers) / (labels.time_step or 1.0) - 1) > times.TOLERANCE
    if len(jumps) and jumps.all():
        raise ValueError("the parts of data have different time steps; expected one for all")
    edges, stacked = (
        [0, *(np.flatnonzero(jumps) + 1), len(numbers)],
        len(fields) > 1 or bool(labels.channel_dim),
    )
    return [
        Stretch([variable[frames] for variable in run], stacked)
        for run in zip(*fields, strict=True)
        for frames in map(slice, edges, edges[1:])
    ]
