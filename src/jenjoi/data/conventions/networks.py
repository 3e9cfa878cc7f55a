"""Cells that form no grid: named sites, with or without positions, and the faces or nodes of a UGRID mesh."""

import dataclasses
import functools
import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from jenjoi.data.conventions import geography, units
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.conventions.geometry import EARTH_RADIUS
from jenjoi.data.conventions.names import STATIONS, find
from jenjoi.grid import Sites
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model

_DIMENSIONS = (*STATIONS, "stations", "sites", "sensors", "location", "locations")
_AXES_OF_LIKENESS, _DIFFUSION_STEPS = 8, 8


class Network(NamedTuple):
    """The sites' `names`, if they have any, and the coordinates that hold their `position`, if any."""

    dim: str
    names: tuple[str, ...] | None
    position: tuple[str, ...]
    spherical: bool


@functools.lru_cache(maxsize=4)
def network_of(labels: Labels) -> Network | None:
    """None for a grid."""
    found = json.loads(labels.geography)
    if "sites" not in found:
        return None
    dim, position, spherical = found["sites"]
    names = found["coords"].get(dim)
    return Network(dim, names and tuple(map(_as_name, names[1])), tuple(position), spherical)


def _as_name(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def names_along(array: Any, dim: str) -> list[str]:
    return [_as_name(x.decode() if isinstance(x, bytes) else x) for x in array[dim].values.tolist()]


def position_names(array: Any, dim: str) -> tuple[list[str], bool]:
    """The coordinates along `dim` that place its sites, and whether they are latitude and longitude."""
    lat, lon = (
        [
            name
            for name in geography.coordinate_names(array, kind)
            if array[name].dims == (dim,) and name != dim
        ]
        for kind in ("latitude", "longitude")
    )
    if lat and lon:
        return [lat[0], lon[0]], True
    along = [str(name) for name in array.coords if array[name].dims == (dim,) and name != dim]
    found = (find(axis, along, others) for axis, others in [("y", ["northing"]), ("x", ["easting"])])
    return [name for name in found if name], False


def lists_sites(array: xr.DataArray, dim: str) -> bool:
    """Whether `dim`, the only space dimension of `array`, is a list and no line."""
    unordered = dim not in array.coords and bool(position_names(array, dim)[0])
    return (
        unordered or dim.casefold() in _DIMENSIONS or array[dim].dtype.kind in "OSU" or "mesh" in array.attrs
    )


def as_sites(labels: Labels, array: xr.DataArray) -> Labels:
    """`labels` whose one dimension numbers the sites of `array`."""
    (dim,), found = labels.dims, json.loads(labels.geography)
    position, spherical = position_names(array, dim)
    if dim in array.coords and len(set(names_along(array, dim))) < array.sizes[dim]:
        raise ValueError(f"data has a {dim} twice; expected each once")
    for name in position + [dim] * (dim in array.coords):
        values = names_along(array, dim) if array[name].dtype.kind in "OSU" else array[name].values.tolist()
        found["coords"][name] = [[dim], values, geography.lasting_attrs(array[name])]
    if any(np.isnan(array[name].values).any() for name in position):
        raise ValueError(f"some of the data's sites have no {' or '.join(position)}; expected all or none")
    text = json.dumps(found | {"sites": [dim, position, spherical]})
    return dataclasses.replace(labels, coords=(tuple(range(array.sizes[dim])),), geography=text)


def in_site_order(labels: Labels, array: xr.DataArray, dim: str, name: str) -> xr.DataArray:
    """`array` with the model's sites along `dim`, and NaN for those that it lacks."""
    known, count = network_of(labels), len(labels.coords[0])
    assert known is not None
    if known.names is None or dim not in array.coords:
        if array.sizes[dim] != count:
            raise ValueError(
                f"{name} has {array.sizes[dim]} sites; expected the model's {count}, or their names"
            )
        return array
    theirs = names_along(array, dim)
    if new := sorted(set(theirs) - set(known.names)):
        raise ValueError(f"{name} has the {dim} {new[0]!r}, which the model lacks; give its position")
    return (
        array
        if tuple(theirs) == known.names
        else array.assign_coords({dim: theirs}).reindex({dim: list(known.names)})
    )


def coordinates(labels: Labels, columns: list[np.ndarray]) -> np.ndarray:
    """Cartesian points, `(point, axis)`, from the sites' `position`; in km where that is known."""
    known = network_of(labels)
    assert known is not None
    if known.spherical:
        return EARTH_RADIUS * geography.unit_vectors(*(np.asarray(x, float) for x in columns))
    return np.column_stack(columns).astype(float) * (_kilometres(labels, known) or 1)


def _kilometres(labels: Labels, known: Network) -> float | None:
    stated = geography.geography(labels).coords[known.position[0]].attrs.get("units")
    return units.conversion(stated, "km", known.position[0]).slope if units.converts(stated, "km") else None


def sites_of(labels: Labels | None, series: np.ndarray, graph: Any) -> Sites:
    """Where the sites lie: at their positions, or near those whose `series`, `(time, site)`, are like theirs.

    A `graph` adds axes along which sites are near if it joins them.
    """
    known, in_km = labels and network_of(labels), False
    if labels and known and known.position:
        points = coordinates(
            labels, [geography.geography(labels).coords[name].values for name in known.position]
        )
        in_km = known.spherical or _kilometres(labels, known) is not None
    else:
        series = np.ma.masked_invalid(series)
        points = _leading_axes(((series - series.mean(axis=0)) / (series.std(axis=0) + 1e-30)).filled(0).T)
    if graph is not None:
        along = _leading_axes(_diffused(graph, len(points)))
        points = np.hstack(
            [points, along * np.sqrt(points.var(axis=0).sum() / (along.var(axis=0).sum() + 1e-30))]
        )
    return Sites.at(points, in_km)


def _leading_axes(signals: np.ndarray) -> np.ndarray:
    """Points whose distances are near those between the normalised rows of `signals`."""
    signals = signals[:, :: 1 + signals.shape[1] // 1024]
    signals = signals / (np.linalg.norm(signals, axis=1, keepdims=True) + 1e-30)
    signals = signals - signals.mean(axis=0)
    return (
        signals @ np.linalg.eigh(signals.T @ signals)[1][:, ::-1][:, : min(_AXES_OF_LIKENESS, len(signals))]
    )


def _diffused(graph: Any, count: int) -> np.ndarray:
    """Noise that has spread along the edges, so that rows are alike where the graph joins them."""
    weights = sparse.csr_array(graph if sparse.issparse(graph) else np.atleast_2d(np.asarray(graph, float)))
    if weights.shape != (count, count) or not np.all(np.isfinite(weights.data) & (weights.data >= 0)):
        raise ValueError(
            f"graph has shape {weights.shape}; expected {(count, count)} weights of zero or more"
        )
    weights = weights + weights.T
    weights = weights + sparse.diags_array(weights.sum(axis=1) + 1e-30)
    signals = np.random.default_rng(0).standard_normal((count, 128))
    for _ in range(_DIFFUSION_STEPS):
        signals = weights @ signals / weights.sum(axis=1)[:, None]
    return signals


def with_mesh(labels: Labels, data: Any) -> Labels:
    """`labels` that carry the topology of `data`, if that is a UGRID Dataset."""
    if not (names := topology(data)):
        return labels
    kept = {}
    for name in names:
        variable, attrs = data[name], geography.lasting_attrs(data[name])
        values = variable.values
        if str(attrs.get("cf_role")).endswith("connectivity") and values.dtype.kind == "f":
            values, attrs = np.nan_to_num(values, nan=-1).astype(int), attrs | {"_FillValue": -1}
        kept[name] = [list(variable.dims), values.tolist(), attrs]
    return dataclasses.replace(labels, geography=json.dumps(json.loads(labels.geography) | {"mesh": kept}))


def topology(data: Any) -> list[str]:
    """The names of a UGRID mesh's variables: its own, and all that it names."""
    variables = getattr(data, "variables", {})
    meshes = [str(name) for name, v in variables.items() if v.attrs.get("cf_role") == "mesh_topology"]
    named = (
        word
        for mesh in meshes
        for key, value in variables[mesh].attrs.items()
        if key.endswith(("_coordinates", "_connectivity"))
        for word in str(value).split()
    )
    return list(dict.fromkeys([*meshes, *(word for word in named if word in variables)]))


@functools.lru_cache(maxsize=4)
def for_points(labels: Labels) -> Labels:
    """`labels` whose dimensions are the columns that place a table's rows. A grid's are so already."""
    known, coords = network_of(labels), geography.geography(labels).coords
    if known is None or labels.dims != (known.dim,):
        return labels
    attrs = json.loads(labels.attrs) | {name: coords[name].attrs for name in known.position}
    ranges = tuple((float(coords[name].min()), float(coords[name].max())) for name in known.position)
    return dataclasses.replace(labels, dims=known.position, coords=ranges, attrs=json.dumps(attrs))


def point_labels(model: Model) -> Labels:
    return for_points(labels_of(model))
