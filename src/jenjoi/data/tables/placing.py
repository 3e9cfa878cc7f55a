"""The observation operator for points: interpolation stencils, and the numbering of stations."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from scipy.spatial import KDTree

from jenjoi.data.conventions.coordinates import labels_of, positions
from jenjoi.data.conventions.geography import geography
from jenjoi.data.conventions.networks import distinct_rows, faces_of, network_of, point_labels, spelled
from jenjoi.gaussian.base import JITTER
from jenjoi.gaussian.matern import SAME_PLACE, Matern
from jenjoi.grid import Sites
from jenjoi.grid.faces import Faces
from jenjoi.model.model import Model
from jenjoi.runtime.compilations import quickly_compiled

_KRIGED_CELLS, _POINTS_AT_ONCE = 24, 4096
_MOST_PLACES = 20_000  # Beyond that, a place that reports only once is not remembered.


def cell_positions(model: Model, table: pd.DataFrame) -> np.ndarray:
    """The position of each row of a tidy `table` in cells, `(row, axis)`; NaN outside the domain."""
    if model.domain.sites is not None:
        return _among_sites(model, model.domain.sites, table)
    labels, shifts = point_labels(model), model.domain.shifts or itertools.repeat(0)
    axes = zip(labels.dims, model.domain.periodic, shifts, strict=False)
    with np.errstate(invalid="ignore"):
        found = [
            positions(labels, axis, table[dim].to_numpy(), wraps, shift)
            for axis, (dim, wraps, shift) in enumerate(axes)
        ]
    return np.stack(found, axis=1)


def _among_sites(model: Model, sites: Sites, table: pd.DataFrame) -> np.ndarray:
    labels = labels_of(model)
    known, found = network_of(labels), np.full((len(table), sites.positions.shape[1]), np.nan)
    if known is None:  # Arrays on a graph, whose sites are numbered.
        index = table[labels.dims[0]].to_numpy()
        valid = np.isin(index, range(sites.shape[0]))
        found[valid] = sites.positions[index[valid].astype(int)]
        return found
    names = table["station"] if "station" in table else np.full(len(table), "")
    index = known.site_numbers(names, table)[0]
    if known.position:
        points = known.points(table)
        rows = np.flatnonzero((index < 0) & np.isfinite(points).all(axis=1))
        points, axes = points[rows], points.shape[1]
        scaled, tree = (points - sites.origin[:axes]) / sites.spacing, KDTree(sites.positions[:, :axes])
        apart, nearest = tree.query(scaled)
        # Along a graph's axes, a new point takes the place of the nearest site.
        found[rows] = np.hstack([scaled, sites.positions[nearest, axes:]])
        if (faces := faces_of(labels)) is not None:
            face = faces.holding(points)
            found[rows[face < 0]] = np.nan
            if faces.sites.shape[1] == 1:  # A face has one value, wherever in it the point lies.
                index[rows] = face
        elif geography(labels).mesh:  # With no polygons, it ends a cell's width beyond the last centre.
            found[rows[apart > tree.query(tree.data[nearest], [min(4, tree.n)])[0][:, 0]]] = np.nan
    found[index >= 0] = sites.positions[index[index >= 0]]
    return found


class Stencils(NamedTuple):
    """Interpolation `cells` and `weights`, `(point, corner)`; with a space-time kernel, also `places`."""

    cells: np.ndarray
    weights: np.ndarray
    places: np.ndarray | None


def stencils(model: Model, table: pd.DataFrame, where: np.ndarray, channels: np.ndarray | int) -> Stencils:
    """The interpolation stencils of the rows of a tidy `table` at `where`. Land cells get no weight."""
    cells, weights = model.grid.stencils(np.nan_to_num(where))
    if (faces := faces_of(model.domain.labels) if model.domain.labels else None) is not None:
        cells, weights = _within_faces(model, faces, where, cells, weights)
    offsets = np.broadcast_to(math.prod(model.space) * np.reshape(channels, (-1, 1)), (len(cells), 1))
    placed = ~np.isnan(where).any(axis=1, keepdims=True)
    wet = weights * np.asarray(model.sea).ravel()[cells + offsets] * placed
    weights = (wet / np.maximum(wet.sum(axis=1, keepdims=True), 1e-30)).astype(np.float32)
    if model.linear.parts is None:
        return Stencils(cells + offsets, weights, None)
    around = np.asarray(model.linear.parts.places)[:, model.linear.parts.axes :][cells]
    covariates = np.sum(weights[..., None] * around, axis=1)
    for index, (name, mean, scale) in enumerate(model.domain.covariates):
        if name in table:
            own = (table[name].to_numpy(float) - mean) / scale
            covariates[:, index] = np.where(np.isnan(own), covariates[:, index], own)
    places = np.hstack([model.grid.places(np.nan_to_num(where)), covariates])
    inside = weights.any(axis=1, keepdims=True)
    if model.kriges and faces is None:
        cells, weights = _kriged(model, places, offsets[:, 0] // math.prod(model.space))
    return Stencils(cells + offsets, inside * weights, places)


def _width(model: Model) -> int:
    """The number of cells in the stencils of a model that kriges."""
    return int(min(_KRIGED_CELLS, np.reshape(model.sea, (len(model.sea), -1)).sum(axis=1).min()))


def _within_faces(
    model: Model, faces: Faces, where: np.ndarray, nearest: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Stencils within each point's mesh face. A point that lies on its `nearest` site takes that alone."""
    assert model.domain.sites is not None
    cells, weights = np.repeat(nearest[:, :1], _width(model), axis=1), np.zeros((len(where), _width(model)))
    weights[:, 0] = 1
    between, axes = (shares[:, 0] < 1) & ~np.isnan(where).any(axis=1), faces.points.shape[1]
    if between.any():
        points = where[between, :axes] * model.domain.sites.spacing + model.domain.sites.origin[:axes]
        sites, own = faces.stencils(points)
        order = np.argsort(-own, axis=1)[:, : _width(model)]
        cells[between, : order.shape[1]] = np.take_along_axis(sites, order, axis=1)
        weights[between, : order.shape[1]] = np.take_along_axis(own, order, axis=1)
    return cells, weights


def _kriged(model: Model, places: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary-kriging stencils on the nearest sea cells, which use the covariates as well as distance."""
    assert model.linear.parts is not None
    everywhere = np.asarray(model.linear.parts.places)
    axes = model.linear.parts.axes
    seas = np.asarray(model.sea)
    count = _width(model)
    cells, weights = np.zeros((len(places), count), int), np.zeros((len(places), count), np.float32)
    for channel in np.unique(channels):
        wet, kernel = np.flatnonzero(seas[channel]), model.linear.parts.of(channel)
        distinct, index = np.unique(places[channels == channel], axis=0, return_inverse=True)
        near = wet[KDTree(everywhere[wet, :axes]).query(distinct[:, :axes], range(1, 1 + count))[1]]
        points = np.concatenate([distinct[:, None], everywhere[near]], axis=1)
        batches = np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
        found = [_kriging_weights(kernel, batch) for batch in batches]
        on_a_cell = np.abs(points[:, 0] - points[:, 1]).max(axis=1, keepdims=True) < SAME_PLACE
        own = np.where(on_a_cell, np.arange(count) == 0, np.concatenate(found))
        cells[channels == channel], weights[channels == channel] = near[index.ravel()], own[index.ravel()]
    return cells, weights


def _kriging_weights(kernel: Matern, points: np.ndarray) -> np.ndarray:
    """The weights of `points[:, 1:]` for `points[:, 0]`. The padding constrains them to sum to 1."""
    covariance = np.asarray(quickly_compiled(_between)(kernel, points), float)
    among = covariance[:, 1:, 1:] * (1 + JITTER * np.eye(points.shape[1] - 1))
    system = np.pad(among, [(0, 0), (0, 1), (0, 1)], constant_values=1)
    system[:, -1, -1] = 0
    target = np.pad(covariance[:, 1:, :1], [(0, 0), (0, 1), (0, 0)], constant_values=1)
    return np.linalg.solve(system, target)[:, :-1, 0]


def _between(kernel: Matern, points: Array) -> Array:
    return kernel.among(points, kernel.in_cells)


def station_labels(model: Model, table: pd.DataFrame) -> pd.Categorical:
    """Each row's station: its name, or else its position."""
    dims = list(point_labels(model).dims)
    names = table["station"] if "station" in table else pd.Series(None, table.index, object)
    distinct, codes = distinct_rows(table[dims].mask(names.notna(), 0, axis=0).assign(station=names))
    called = [name if pd.notna(name) else spelled(place) for *place, name in distinct.itertuples(index=False)]
    return pd.Categorical(np.array(called, object)).take(codes)


def sensor_numbers(
    model: Model, stations: pd.Categorical, channels: np.ndarray, known: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each report's sensor number, by station and variable, and all names. `known` keep their numbers."""
    variables = point_labels(model).variables
    keys = stations.codes.astype(int) * len(variables) + channels
    pairs, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    called = stations.categories[pairs // len(variables)]
    has_room = len(pairs) + len(known) <= _MOST_PLACES
    numbers = {name: number for number, name in enumerate(known)}
    found = []
    for channel, station, count in zip(pairs % len(variables), called, counts, strict=True):
        name = f"{variables[channel]}: {station}"
        found.append(
            numbers.setdefault(name, len(numbers)) if count > 1 or has_room else numbers.get(name, -1)
        )
    return np.array(found, np.int32)[codes], tuple(numbers)
