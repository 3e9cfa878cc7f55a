"""Cells that form no grid: stations, with or without positions, and the faces or nodes of a mesh.

A site is a name, a position and a level, as far as its record has them. `site_numbers` alone decides which
of a model's sites something is, and `site_names` what the sites of a record are called.
"""

import dataclasses
import functools
import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
import xarray as xr
from scipy import interpolate, sparse
from scipy.spatial import KDTree

from jenjoi.data.conventions import geography, ugrid, units
from jenjoi.data.conventions.coordinates import by_axis, horizontal_axis, labels_of, position_among
from jenjoi.data.conventions.geometry import EARTH_RADIUS
from jenjoi.data.conventions.names import STATIONS, find
from jenjoi.gaussian.parts import SAME_PLACE
from jenjoi.grid.faces import Faces
from jenjoi.grid.sites import Sites, gaps
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats

_DIMENSIONS = (*STATIONS, "stations", "sites", "sensors", "location", "locations")
_AXES_OF_LIKENESS, _DIFFUSION_STEPS = 8, 8
_AT = " @ "  # Between a station's name and what tells its sites apart.
_LEEWAY = 0.2  # A station has moved once it is off by this share of the way to its neighbour.
_ROUNDING = 2e-7  # Of coordinates in float32.


class Network(NamedTuple):
    """An observing network: its sites' `names`, and the coordinates for `position` and `level`, if any."""

    dim: str
    names: tuple[str, ...] | None
    position: tuple[str, ...]
    spherical: bool
    level: tuple[str, ...] = ()

    @property
    def place(self) -> tuple[str, ...]:
        return self.position + self.level


@functools.lru_cache(maxsize=4)
def network_of(labels: Labels) -> Network | None:
    """The observing network that `labels` describe, or None for a grid."""
    found = json.loads(labels.geography)
    if "sites" not in found:
        return None
    dim, position, spherical = found["sites"]
    names = found["coords"].get(dim)
    level = tuple(found.get("site_level", ()))
    return Network(dim, names and tuple(map(as_name, names[1])), tuple(position), spherical, level)


def as_name(value: Any) -> str:
    """A station's name as text. A number that pandas has made a float loses its .0."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return normalize(
        "NFC", str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    )


def names_along(array: Any, dim: str) -> list[str]:
    return list(map(as_name, array[dim].values.tolist()))


def along(array: Any, dim: str) -> dict[str, xr.Variable]:
    """The auxiliary coordinates of `array` whose only dimension is `dim`."""
    return {str(name): x.variable for name, x in array.coords.items() if x.dims == (dim,) and name != dim}


def lists_sites(array: Any, dim: str) -> bool:
    """Whether `dim`, the only space dimension of `array`, lists sites rather than the cells of a 1-D grid."""
    numbered = array[dim].dtype.kind in "iu" and not array[dim].attrs.get("units") and dim not in ("x", "y")
    axes = len(position_among(along(array, dim)))
    placed = axes > 0 if dim not in array.coords else numbered and axes == 2
    meshed = "mesh" in array.attrs or array.attrs.get("CDI_grid_type") == "unstructured"
    return placed or meshed or dim.casefold() in _DIMENSIONS or array[dim].dtype.kind in "OSU"


def with_stations_named(data: xr.Dataset) -> xr.Dataset:
    """`data` with the station identifier (CF 9.5) as the coordinate of a station dimension that has none."""
    for dim in [dim for dim in data.dims if dim not in data.variables]:
        own = {name: x for name, x in data.variables.items() if x.dims == (dim,)}
        marked = [name for name, x in own.items() if x.attrs.get("cf_role") == "timeseries_id"]
        texts = [name for name, x in own.items() if x.dtype.kind in "OSU" and dim in _DIMENSIONS]
        if (name := next(iter(marked), None) or find("station", texts, STATIONS)) is not None:
            names = pd.Index(map(as_name, own[name].values.tolist()), dtype=object)
            data = data.assign_coords({dim: names}) if names.is_unique else data
    return data


def with_levels_listed(array: Any) -> Any:
    """`array` with its station and vertical dimensions stacked, so that each pair of them is one site."""
    if (dim := find("station", array.dims, _DIMENSIONS)) is None:
        return array
    levels = [name for name in geography.coordinate_names(array, "vertical") if array.sizes.get(name, 0) > 1]
    if len(levels) != 1:
        return array
    station, level = np.indices((array.sizes[dim], array.sizes[levels[0]])).reshape(2, -1)
    array = array.assign_coords({dim: array[dim]})
    return array.isel({dim: xr.Variable(dim, station), levels[0]: xr.Variable(dim, level)})


def as_sites(labels: Labels, array: xr.DataArray) -> Labels:
    """`labels` with its one dimension as the sites of `array`: their names, positions and levels."""
    (dim,), found = labels.dims, json.loads(labels.geography)
    held = along(array, dim)
    axes = position_among(held)
    position = list(axes.values())
    if any(np.isnan(array[name].values).any() for name in position):
        raise ValueError(f"some of the data's sites have no {' or '.join(position)}; expected all or none")
    about = pd.DataFrame({name: x.values for name, x in held.items() if x.dtype.kind in "iuf"})
    names = pd.Series(names_along(array, dim))
    stations = names.str.partition(_AT)[0]
    # A level is what differs between sites of one name or position, which a station's altitude does not.
    shared = stations.duplicated(keep=False) | (bool(position) and about.duplicated(position, keep=False))
    level = [
        name
        for name in geography.coordinate_names(array, "vertical")
        if name in about
        and about[name].notna().all()
        and about[name][shared].groupby([about[x] for x in position] or stations).nunique().max() > 1
    ][:1]
    for name in position + level:
        found["coords"][name] = [[dim], array[name].values.tolist(), geography.lasting_attrs(array[name])]
    if dim in array.coords:
        plain = array[dim].dtype.kind in "iuf" and names.is_unique
        values = array[dim].values if plain else site_names(names, about[position + level], position)
        if len(set(values)) < len(values):
            raise ValueError(f"data has a {dim} twice; expected each once, or at another position or level")
        found["coords"][dim] = [[dim], values.tolist(), geography.lasting_attrs(array[dim])]
    found |= {"sites": [dim, position, "lat" in axes]} | ({"site_level": level} if level else {})
    return dataclasses.replace(labels, coords=(tuple(range(array.sizes[dim])),), geography=json.dumps(found))


def site_names(stations: pd.Series, places: pd.DataFrame, position: list[str]) -> pd.Series:
    """A name for each site: its station's, and if that has several, the `places` in which they differ."""
    if stations.is_unique or places.empty:
        return stations
    differs = places.groupby(stations).transform("nunique") > 1
    if len(apart := stations[differs[position].any(axis=1)].unique()):
        warnings.warn(
            f"{len(apart)} stations, such as {apart[0]!r}, have moved or share their name with another; "
            "each position is a site of its own",
            stacklevel=2,
        )
    rows = zip(stations, places.to_numpy(), differs.to_numpy(), strict=True)
    return pd.Series(
        [name + _AT * bool(own.any()) + spelled(x[own]) for name, x, own in rows], stations.index
    )


def stations_of(known: Network) -> list[str]:
    """The names under which the sites can report."""
    return [name for site in known.names or () for name in (site, site.partition(_AT)[0])]


def spelled(place: Any) -> str:
    return ", ".join(f"{x:.7g}" for x in place)


def leeway(points: np.ndarray) -> np.ndarray:
    """How far each of the stations at `points` may be off before it counts as another site."""
    apart = gaps(points)
    return _LEEWAY * np.minimum(apart, apart.mean())


@functools.lru_cache(maxsize=4)
def directory(labels: Labels) -> pd.DataFrame:
    """A table of each site's number and coordinates, indexed by its own name and again by its station's."""
    known, coords = network_of(labels), geography.geography(labels).coords
    assert known is not None
    numbers = np.arange(len(labels.coords[0]))
    columns = {name: coords[name].values for name in known.place}
    names = pd.Series(known.names or numbers.astype(str), dtype=object)
    sites = pd.DataFrame({"<site>": numbers} | columns)
    stations = names.str.partition(_AT)[0]
    return pd.concat([sites.set_axis(names), sites.set_axis(stations)[(stations != names).to_numpy()]])


@functools.lru_cache(maxsize=4)
def _search(labels: Labels) -> tuple[KDTree, np.ndarray, float]:
    """A k-d tree of the sites, their `leeway`, and the distance within which two positions are the same."""
    points = coordinates(labels, geography.geography(labels).coords)
    return KDTree(points), leeway(points), SAME_PLACE * gaps(points).mean() + _ROUNDING * np.abs(points).max()


def site_numbers(labels: Labels, names: Any, places: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Which of the model's sites each entry is, or −1; and whether its name is that of a site elsewhere.

    An entry is the site of its name that is near its place, or else a site that is at its very place.
    `places` has the model's coordinates; without all of them, `names` alone decide.
    """
    known, listed = network_of(labels), directory(labels)
    assert known is not None
    sites = listed.iloc[: len(labels.coords[0])]
    if not known.place or not set(known.place) <= set(places):
        return sites.index.get_indexer(names), np.zeros(len(names), bool)
    entries = pd.DataFrame({name: np.asarray(places[name], float) for name in known.place})
    entries["<name>"] = np.asarray(names, object)
    entry = entries.groupby(list(entries), dropna=False, sort=False).ngroup().to_numpy()
    entries = entries.iloc[np.unique(entry, return_index=True)[1]]
    (tree, leeways, rounding), theirs = _search(labels), coordinates(labels, entries)

    found, placed = np.full(len(entries), -1), np.isfinite(theirs).all(axis=1)
    if known.position:
        apart, nearest = tree.query(theirs[placed])
        found[placed] = np.where(apart <= rounding, nearest, -1)
    pairs = pd.DataFrame({"name": entries["<name>"].to_numpy(), "entry": np.arange(len(entries))})
    pairs = pairs.astype({"name": object}).merge(listed[["<site>"]], left_on="name", right_index=True)
    pairs["apart"] = np.linalg.norm(theirs[pairs["entry"]] - tree.data[pairs["<site>"]], axis=1)
    near = pairs[pairs["apart"] <= leeways[pairs["<site>"]]].sort_values("apart").drop_duplicates("entry")
    found[near["entry"]] = near["<site>"]
    elsewhere = placed & np.isin(np.arange(len(entries)), np.setdiff1d(pairs["entry"], near["entry"]))
    return found[entry], elsewhere[entry] & (known.names is not None)


def report_conflicts(names: Any) -> None:
    if len(names := pd.unique(np.asarray(names, object))):
        warnings.warn(
            f"{len(names)} stations, such as {names[0]!r}, have moved, or have the name of a site at another "
            "position or level; they are placed by their position",
            stacklevel=3,
        )


def numbers_along(labels: Labels, array: Any, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """`site_numbers` for the entries along `dim`. Unnamed ones are first tried in the model's order."""
    known, coords, held = network_of(labels), geography.geography(labels).coords, along(array, dim)
    assert known is not None
    axes, places, count = by_axis(held), {}, len(labels.coords[0])
    for name in known.place:
        theirs = axes.get(horizontal_axis(name, coords[name].attrs)) or find(name, held)
        if theirs is not None:
            stated = held[theirs].attrs.get("units")
            places[name] = _in_units_of(labels, name, stated, held[theirs].values)
    named = known.names is not None and dim in array.coords
    ours, none = directory(labels).index[:count], np.zeros(array.sizes[dim], bool)
    names = (
        pd.Index(names_along(array, dim))
        if named
        else ours
        if len(none) == count
        else pd.Index([""] * len(none))
    )
    if names.equals(ours) and all(np.array_equal(x, coords[name].values) for name, x in places.items()):
        return np.arange(count), none
    numbers, elsewhere = site_numbers(labels, names, places)
    return numbers, elsewhere if named else none


def in_site_order(labels: Labels, array: xr.DataArray, dim: str, name: str) -> xr.DataArray:
    """`array` with the model's sites along `dim`, and NaN for those that it lacks."""
    known, count = network_of(labels), len(labels.coords[0])
    assert known is not None
    array = with_levels_listed(array) if known.level else array
    numbers, elsewhere = numbers_along(labels, array, dim)
    if np.any(numbers < 0) and (known.names is None or dim not in array.coords) and len(numbers) != count:
        raise ValueError(f"{name} has {len(numbers)} sites; expected the model's {count}, or their names")
    if np.any(wrong := (numbers < 0) | pd.Series(numbers).duplicated().to_numpy()):
        first = int(wrong.argmax())
        problem = "is at another position than the model's" if elsewhere[first] else "the model lacks"
        problem = problem if numbers[first] < 0 else "is there twice"
        raise ValueError(
            f"{name} has the {dim} {names_along(array, dim)[first]!r}, which {problem}; "
            "expected the model's sites. Reports from other places need their position"
        )
    report_conflicts(list(map(as_name, array[dim].values[elsewhere].tolist())))
    if np.array_equal(numbers, np.arange(count)):
        return array
    array = array.assign_coords({dim: numbers}).reindex({dim: np.arange(count)})
    return array.assign_coords({dim: list(known.names)}) if known.names else array.drop_vars(dim)


def _in_units_of(labels: Labels, name: str, stated: Any, values: np.ndarray) -> np.ndarray:
    """`values` in the units of the model's coordinate `name`. Angles are in degrees already."""
    known, wanted = network_of(labels), geography.geography(labels).coords[name].attrs.get("units")
    assert known is not None
    angular = known.spherical and name in known.position
    return values if angular else units.conversion(stated, wanted, name)(values.astype(float))


def cartesian(columns: list[Any], spherical: bool) -> np.ndarray:
    """Coordinate `columns` as points `(point, axis)`; in km if `spherical`, from latitude and longitude."""
    columns = [np.asarray(column, float) for column in columns]
    with np.errstate(invalid="ignore"):
        return EARTH_RADIUS * geography.unit_vectors(*columns) if spherical else np.column_stack(columns)


def coordinates(labels: Labels, places: Any) -> np.ndarray:
    """Cartesian points, `(point, axis)`, from `places` that have the model's coordinates; in km if known.

    Levels add an axis, on which the model's levels are evenly spaced, about as far apart as neighbours.
    """
    known, coords = network_of(labels), geography.geography(labels).coords
    assert known is not None
    if not known.level:
        return _horizontal(labels, [places[name] for name in known.position])
    levels, own = np.asarray(places[known.level[0]], float), np.unique(coords[known.level[0]].values)
    ranks = interpolate.make_interp_spline(own, np.linspace(0, 1, len(own)), k=1)(levels)
    if not known.position:
        return ranks[:, None]
    sites = _horizontal(labels, [coords[name].values for name in known.position])
    height = gaps(sites).mean() * (np.unique(sites, axis=0, return_counts=True)[1].max() - 1)
    return np.column_stack([_horizontal(labels, [places[name] for name in known.position]), height * ranks])


def _horizontal(labels: Labels, columns: list[Any]) -> np.ndarray:
    known = network_of(labels)
    assert known is not None
    return cartesian(columns, known.spherical) * (1 if known.spherical else _kilometres(labels, known) or 1)


def _kilometres(labels: Labels, known: Network) -> list[float] | None:
    """The km per unit along each axis of the sites' positions; None unless all units are lengths."""
    stated = {name: geography.geography(labels).coords[name].attrs.get("units") for name in known.position}
    if not all(units.converts(unit, "km") for unit in stated.values()):
        return None
    return [units.conversion(unit, "km", name).slope for name, unit in stated.items()]


@functools.lru_cache(maxsize=4)
def faces_of(labels: Labels) -> Faces | None:
    """The faces of the model's mesh, in the Cartesian frame of `coordinates`; None if it has no mesh."""
    known, mesh = network_of(labels), geography.geography(labels).mesh
    if known is None or len(known.position) != 2 or known.level or not mesh:
        return None
    if (found := ugrid.polygons(mesh, known.dim, ("lat", "lon") if known.spherical else ("y", "x"))) is None:
        return None
    nodes, corners, sites = found
    each = zip(known.position, nodes, strict=True)
    places = {name: _in_units_of(labels, name, x.attrs.get("units"), x.values) for name, x in each}
    points = coordinates(labels, geography.geography(labels).coords)
    return Faces(coordinates(labels, places)[corners], sites, points)


def sites_of(labels: Labels | None, series: np.ndarray, graph: Any) -> Sites:
    """The `Sites`: at their positions or, with none, embedded by the similarity of `series`, `(time, site)`.

    A `graph` adds axes along which sites are near if it joins them.
    """
    known, in_km = labels and network_of(labels), False
    if labels and known and known.position:
        points = coordinates(labels, geography.geography(labels).coords)
        in_km = known.spherical or _kilometres(labels, known) is not None
    else:
        series = np.ma.masked_invalid(series)
        points = _leading_axes(((series - series.mean(axis=0)) / (series.std(axis=0) + 1e-30)).filled(0).T)
    if graph is not None:
        joined = _leading_axes(_diffused(_aligned(graph, known.names if known else None), len(points)))
        points = np.hstack(
            [points, joined * np.sqrt(points.var(axis=0).sum() / (joined.var(axis=0).sum() + 1e-30))]
        )
    return Sites.at(points, in_km)


def _aligned(graph: Any, names: tuple[str, ...] | None) -> Any:
    """A labelled `graph` in the order of the sites' `names`. Labels on one side alone hold for both."""
    if isinstance(graph, xr.DataArray) and graph.ndim == 2:
        graph = graph.to_pandas()
    if not isinstance(graph, pd.DataFrame):
        return graph
    if graph.shape[1] == len(graph) + 1:  # As a file of it is read, with the rows' labels in a column.
        graph = graph.set_index(graph.columns[0])
    sides = [pd.Index(list(map(as_name, side))) for side in graph.axes]
    counted = [side.equals(pd.RangeIndex(len(side))) for side in graph.axes]
    if graph.shape[0] == graph.shape[1] and sum(counted) == 1 and set(sides[0]) != set(sides[1]):
        sides = [sides[counted.index(False)]] * 2
    wanted = pd.Series(sides[0] if names is None else names)
    wanted = wanted.where(wanted.isin(sides[0]), wanted.str.partition(_AT)[0])
    lacking = wanted[~(wanted.isin(sides[0]) & wanted.isin(sides[1]))]
    if len(lacking) and all(counted):
        return graph
    if len(lacking) or not all(side.is_unique for side in sides):
        problem = f"lacks the site {lacking.iloc[0]!r}" if len(lacking) else "has a label twice"
        raise ValueError(f"graph {problem}; expected the sites' names on its rows and its columns")
    return graph.to_numpy()[np.ix_(*(side.get_indexer(wanted) for side in sides))]


def _leading_axes(signals: np.ndarray) -> np.ndarray:
    """The leading principal components of the normalised rows of `signals`, which roughly keep distances."""
    signals = signals[:, :: 1 + signals.shape[1] // 1024]
    signals = signals / (np.linalg.norm(signals, axis=1, keepdims=True) + 1e-30)
    signals = signals - signals.mean(axis=0)
    return (
        signals @ np.linalg.eigh(signals.T @ signals)[1][:, ::-1][:, : min(_AXES_OF_LIKENESS, len(signals))]
    )


def _diffused(graph: Any, count: int) -> np.ndarray:
    """Noise diffused along the edges of `graph`, so that sites that it joins get similar rows."""
    weights = sparse.csr_array(
        graph if sparse.issparse(graph) else np.atleast_2d(as_floats(graph, "graph")), dtype=float
    )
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
    if not (names := ugrid.topology(data)):
        return labels
    kept = {}
    for name in names:
        variable, attrs = data[name], geography.lasting_attrs(data[name])
        values = variable.values
        if str(attrs.get("cf_role")).endswith("connectivity") and values.dtype.kind == "f":
            values, attrs = np.nan_to_num(values, nan=-1).astype(int), attrs | {"_FillValue": -1}
        kept[name] = [list(variable.dims), values.tolist(), attrs]
    return dataclasses.replace(labels, geography=json.dumps(json.loads(labels.geography) | {"mesh": kept}))


@functools.lru_cache(maxsize=4)
def for_points(labels: Labels) -> Labels:
    """`labels` with the sites' position and level coordinates as its dimensions. A grid's are unchanged."""
    known, coords = network_of(labels), geography.geography(labels).coords
    if known is None or labels.dims != (known.dim,):
        return labels
    attrs = json.loads(labels.attrs) | {name: coords[name].attrs for name in known.place}
    for name, kind in zip(known.position * known.spherical, ("latitude", "longitude"), strict=False):
        attrs[name] = attrs[name] | {"standard_name": kind}
    ranges = tuple((float(coords[name].min()), float(coords[name].max())) for name in known.place)
    return dataclasses.replace(labels, dims=known.place, coords=ranges, attrs=json.dumps(attrs))


def point_labels(model: Model) -> Labels:
    return for_points(labels_of(model))
