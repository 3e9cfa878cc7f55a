"""The shape of a grid on the Earth, from its coordinates."""

import math

import numpy as np

from jenjoi.data.conventions import units
from jenjoi.data.conventions.coordinates import attribute, circles_the_globe, is_latitude, is_longitude
from jenjoi.data.conventions.geography import geography, mapped_dims, unit_vectors
from jenjoi.data.conventions.names import LEVELS
from jenjoi.grid import Surface
from jenjoi.model.labels import Labels

EARTH_RADIUS = 6371.0  # km

_SIZES_KEPT = 33  # Along each axis of a curvilinear grid, whose areas vary slowly.
_FLAT = 1e-6  # The angle between the columns of a plane.


def surface_of(labels: Labels, periodic: tuple[bool, ...]) -> Surface | None:
    """The `Surface` that `labels` describe, or None if they have no two horizontal axes."""
    shape, axes = tuple(map(len, labels.coords)), range(len(labels.dims))
    north = [axis for axis in axes if is_latitude(labels, axis) or labels.dims[axis].casefold() == "rlat"]
    east = [axis for axis in axes if is_longitude(labels, axis) or labels.dims[axis].casefold() == "rlon"]
    known = geography(labels)
    if known.lat is not None and known.lon is not None:
        pair = [labels.dims.index(dim) for dim in mapped_dims(labels)]
        mesh = EARTH_RADIUS * unit_vectors(known.coords[known.lat].values, known.coords[known.lon].values)
        found = _curvilinear(mesh, periodic[pair[1]])
    elif north and east:
        pair, found = [north[0], east[0]], _spherical(labels, north[0], east[0])
    else:
        pair = [axis for axis in axes if _in_kilometres(labels, axis) is not None][-2:]
        found = _curvilinear(_plane(labels, pair), False) if len(pair) == 2 else None
    return found and Surface(shape, periodic, pair[0], pair[1], *found)


_Rows = tuple[tuple[float, ...], tuple[float, ...], float, tuple[tuple[float, ...], ...]]


def _spherical(labels: Labels, north: int, east: int) -> _Rows | None:
    lat, lon = np.radians(labels.coords[north]), np.radians(labels.coords[east])
    steps, turns = np.diff(lat), np.abs((np.diff(lon) + np.pi) % (2 * np.pi) - np.pi)
    # A dimension that has the name and no coordinate is numbered 0, 1, 2.
    numbered = all(labels.coords[axis] == tuple(range(len(labels.coords[axis]))) for axis in (north, east))
    if min(len(lat), len(lon)) < 2 or np.abs(lat).max() > np.pi / 2 + 1e-6 or np.ptp(np.sign(steps)):
        return None
    if numbered and not attribute(labels, labels.dims[north], "units"):
        return None
    edges = np.concatenate([lat[:1] - steps[0] / 2, lat[:-1] + steps / 2, lat[-1:] + steps[-1] / 2])
    turn = float(np.median(turns))
    if circles_the_globe(labels, east):
        # The last row stands for the cap beyond it.
        turn, near = 2 * math.pi / len(lon), np.abs(edges[[0, -1]]) + np.abs(steps).max() / 2 > np.pi / 2
        edges[[0, -1]] = np.where(near, np.sign(edges[[0, -1]]) * np.pi / 2, edges[[0, -1]])
    sizes = np.abs(np.diff(np.sin(np.clip(edges, -np.pi / 2, np.pi / 2))))
    return _rows(EARTH_RADIUS * np.abs(np.cos(lat)), EARTH_RADIUS * np.sin(lat), turn, sizes[:, None])


def _curvilinear(mesh: np.ndarray, closed: bool) -> _Rows | None:
    """The surface of revolution with the mean spacings of each row of `mesh`, `(row, column, 3)` in km."""
    if min(mesh.shape[:2]) < 2:
        return None
    down, across = np.gradient(mesh, axis=(0, 1))
    sizes = np.linalg.norm(np.cross(down, across), axis=-1)
    if not (sizes > 0).any():
        return None

    def by_row(sides: np.ndarray) -> np.ndarray:
        lengths = np.ma.masked_invalid(np.linalg.norm(sides, axis=-1))
        return lengths.mean(axis=1).filled(lengths.mean())

    gaps, widths = by_row(np.diff(mesh, axis=0)), by_row(np.diff(mesh, axis=1))
    # The smallest angle between columns with which rows can narrow as fast as these do.
    turn = float(np.clip(np.max(np.abs(np.diff(widths)) / (gaps + 1e-12)), _FLAT, math.pi / mesh.shape[1]))
    turn = 2 * math.pi / mesh.shape[1] if closed else turn
    rises = np.sqrt(np.maximum(gaps**2 - np.diff(widths / turn) ** 2, 0))
    kept = (np.linspace(0, size - 1, min(size, _SIZES_KEPT)).round().astype(int) for size in sizes.shape)
    sizes = np.nan_to_num(sizes, nan=np.nanmean(sizes))[np.ix_(*kept)]
    return _rows(widths / turn, np.append(0, rises.cumsum()), turn, sizes)


def _plane(labels: Labels, axes: list[int]) -> np.ndarray:
    y, x = np.meshgrid(*(np.asarray(_in_kilometres(labels, axis)) for axis in axes), indexing="ij")
    return np.stack([y, x, 0 * x], axis=-1)


def _in_kilometres(labels: Labels, axis: int) -> np.ndarray | None:
    """The coordinates of a horizontal axis in km, or None if they are not lengths."""
    dim = labels.dims[axis]
    stated = attribute(labels, dim, "units")
    upright = dim.casefold() in (*LEVELS, "z") or attribute(labels, dim, "axis") == "Z"
    if upright or attribute(labels, dim, "positive") or not units.converts(stated, "km"):
        return None
    return np.asarray(units.conversion(stated, "km", dim)(np.array(labels.coords[axis], float)), float)


def _rows(radii: np.ndarray, heights: np.ndarray, turn: float, sizes: np.ndarray) -> _Rows:
    relative = (sizes / sizes.mean()).round(6).tolist()
    return tuple(radii.tolist()), tuple(heights.tolist()), turn, tuple(map(tuple, relative))
