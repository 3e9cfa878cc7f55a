"""Training data from xarray objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jenjoi.arrays import as_floats, is_labelled
from jenjoi.io import times
from jenjoi.io.coordinates import ENSEMBLE_NAMES, is_longitude
from jenjoi.io.labelling import arranged, decoded, read_labels, sorted_times, time_dimension, variables_in
from jenjoi.model.labels import Labels


def read_archive(parts: Sequence[Any], channels: bool) -> tuple[list[np.ndarray], Labels]:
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


def _trajectories(labels: Labels, data: Any) -> list[np.ndarray]:
    time = time_dimension(data, "data", labels.dims)
    data, numbers, _ = sorted_times(data, time, "data")
    fields = []
    for name, variable in zip(labels.variables, variables_in(labels, data, "data"), strict=True):
        if variable is None:
            raise ValueError(
                f"a part of data lacks the variable {name}; expected {list(labels.variables)} in each"
            )
        runs = [str(dim) for dim in variable.dims if str(dim).casefold() in ENSEMBLE_NAMES]
        values = as_floats(arranged(labels, variable, [*runs, time], "data").values, "data")
        fields.append(values.reshape(-1, *values.shape[len(runs) :]))
    states = np.stack(fields, axis=-1) if len(fields) > 1 or labels.channel_dim else fields[0]
    jumps = np.abs(np.diff(numbers) / (labels.time_step or 1.0) - 1) > times.TOLERANCE
    if len(jumps) and jumps.all():
        raise ValueError("the parts of data have different time steps; expected one for all")
    return [stretch for run in states for stretch in np.split(run, np.flatnonzero(jumps) + 1)]
