"""Which cells a point lies between, and which station it is."""

import itertools
import math

import numpy as np
import pandas as pd

from jenjoi.data.conventions.coordinates import labels_of, positions
from jenjoi.model.model import Model

_MOST_PLACES = 20_000  # Beyond that, a place that reports only once is not remembered.


def cell_positions(model: Model, table: pd.DataFrame) -> np.ndarray:
    """The rows of a tidy `table` in cells, `(row, axis)`; NaN outside the domain."""
    labels, shifts = labels_of(model), model.shifts or itertools.repeat(0)
    axes = zip(labels.dims, model.periodic, shifts, strict=False)
    with np.errstate(invalid="ignore"):
        found = [
            positions(labels, axis, table[dim].to_numpy(), wraps, shift)
            for axis, (dim, wraps, shift) in enumerate(axes)
        ]
    return np.stack(found, axis=1)


def stencils(model: Model, where: np.ndarray, channels: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """The cells around each position and their weights, `(point, corner)`. Only the sea counts."""
    cells, weights = model.grid.stencils(np.nan_to_num(where))
    cells = cells + math.prod(model.space) * np.reshape(channels, (-1, 1))
    wet = weights * np.asarray(model.sea).ravel()[cells] * ~np.isnan(where).any(axis=1, keepdims=True)
    return cells, (wet / np.maximum(wet.sum(axis=1, keepdims=True), 1e-30)).astype(np.float32)


def station_labels(model: Model, table: pd.DataFrame) -> pd.Categorical:
    """Each row's station: its name, or else its position."""
    dims = list(labels_of(model).dims)
    names = table["station"] if "station" in table else pd.Series(None, table.index, object)
    keys = table[dims].mask(names.notna(), 0, axis=0).assign(station=names)
    codes = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    firsts = keys.iloc[np.unique(codes, return_index=True)[1]].itertuples(index=False)
    spelled = [name if pd.notna(name) else ", ".join(f"{x:.7g}" for x in place) for *place, name in firsts]
    return pd.Categorical(np.array(spelled, object)).take(codes)


def sensor_numbers(
    model: Model, stations: pd.Categorical, channels: np.ndarray, known: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A number for each report's station and variable, and all their names. Those `known` keep theirs."""
    variables = labels_of(model).variables
    pairs, codes, counts = np.unique(
        stations.codes.astype(int) * len(variables) + channels, False, True, True
    )
    spelled = stations.categories[pairs // len(variables)]
    numbers = {name: number for number, name in enumerate(known)}
    found = [
        numbers.setdefault(name, len(numbers))
        if count > 1 or len(pairs) + len(known) <= _MOST_PLACES
        else numbers.get(name, -1)
        for name, count in zip(
            (f"{variables[p % len(variables)]}: {s}" for p, s in zip(pairs, spelled, strict=True)),
            counts,
            strict=True,
        )
    ]
    return np.array(found, np.int32)[codes], tuple(numbers)
