"""Cells that form no grid: stations, with or without positions, and the faces or nodes of a mesh.

A site is a name, a position and a level, as far as its record has them. `ObservingNetwork.site_numbers`
alone decides which of a model's sites something is, and `site_names` what the sites of a record are called.
"""

import dataclasses
import functools
import json
import warnings
from typing import Any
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
from jenjoi.gaussian.matern import SAME_PLACE
from jenjoi.grid.faces import Faces
from jenjoi.grid.sites import Sites, gaps
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats

_DIMENSIONS = (*STATIONS, "stations", "sites", "sensors", "location", "locations")
_EMBEDDING_AXES = 8
_DIFFUSION_STEPS = 8
_AT = " @ "  # Between a station's name and what tells its sites apart.
_LEEWAY = 0.2  # A station has moved once it is off by this share of the way to its neighbour.
_ROUNDING = 2e-7  # Of coordinates in float32.


@dataclasses.dataclass(frozen=True, eq=False)
class ObservingNetwork:
    """An observing network of `size` sites along `dim`. `position` and `level` are keys of `coords`."""

    dim: str
    size: int
    names: tuple[str, ...] | None
    coords: dict[str, xr.Variable]
    position: tuple[str, ...]
    spherical: bool
    level: tuple[str, ...]

    @property
    def place(self) -> tuple[str, ...]:
        return self.position + self.level

    @functools.cached_property
    def directory(self) -> pd.DataFrame:
        """Each site's number and coordinates, indexed by its own name and then again by its station's."""
        numbers = np.arange(self.size)
        names = pd.Series(self.names or numbers.astype(str), dtype=object)
        sites = pd.DataFrame({"<site>": numbers} | {name: self.coords[name].values for name in self.place})
        stations = names.str.partition(_AT)[0]
        return pd.concat([sites.set_axis(names), sites.set_axis(stations)[(stations != names).to_numpy()]])

    @functools.cached_property
    def kilometres(self) -> list[float] | None:
        """The km per unit along each axis of the sites' positions; None unless all units are lengths."""
        stated = {name: self.coords[name].attrs.get("units") for name in self.position}
        if not all(units.converts(unit, "km") for unit in stated.values()):
            return None
        return [units.conversion(unit, "km", name).slope for name, unit in stated.items()]

    @functools.cached_property
    def _search(self) -> tuple[KDTree, np.ndarray, float]:
        """A k-d tree of the sites, their `leeway`, and the distance within which two positions are one."""
        points = self.points(self.coords)
        rounding = SAME_PLACE * gaps(points).mean() + _ROUNDING * np.abs(points).max()
        return KDTree(points), leeway(points), rounding

    def points(self, places: Any) -> np.ndarray:
        """Cartesian points, `(point, axis)`, from `places` that have the model's coordinates; in km if known.

        Levels add an axis, on which the model's levels are evenly spaced, about as far apart as neighbours.
        """
        if not self.level:
            return self._horizontal(places)
        own = np.unique(self.coords[self.level[0]].values)
        rank_of = interpolate.make_interp_spline(own, np.linspace(0, 1, len(own)), k=1)
        ranks = rank_of(np.asarray(places[self.level[0]], float))
        if not self.position:
            return ranks[:, None]
        sites = self._horizontal(self.coords)
        height = gaps(sites).mean() * (np.unique(sites, axis=0, return_counts=True)[1].max() - 1)
        return np.column_stack([self._horizontal(places), height * ranks])

    def _horizontal(self, places: Any) -> np.ndarray:
        points = cartesian([places[name] for name in self.position], self.spherical)
        return points if self.spherical else points * (self.kilometres or 1)

    def in_own_units(self, name: str, theirs: xr.Variable) -> np.ndarray:
        """The values of `theirs` in the units of the coordinate `name`. Angles are in degrees already."""
        if self.spherical and name in self.position:
            return theirs.values
        convert = units.conversion(theirs.attrs.get("units"), self.coords[name].attrs.get("units"), name)
        return convert(theirs.values.astype(float))

    def site_numbers(self, names: Any, places: Any) -> tuple[np.ndarray, np.ndarray]:
        """Which site each entry is, or −1; and whether its name is that of a site elsewhere.

        An entry is the site of its name that is near its place, or else a site that is at its very place.
        `places` has the model's coordinates; without all of them, `names` alone decide.
        """
        if not self.place or not set(self.place) <= set(places):
            return self.directory.index[: self.size].get_indexer(names), np.zeros(len(names), bool)
        entries = pd.DataFrame({name: np.asarray(places[name], float) for name in self.place})
        entries["<name>"] = np.asarray(names, object)
        entries, entry = distinct_rows(entries)
        tree, leeways, rounding = self._search
        theirs = self.points(entries)

        found = np.full(len(entries), -1)
        placed = np.isfinite(theirs).all(axis=1)
        if self.position:
            apart, nearest = tree.query(theirs[placed])
            found[placed] = np.where(apart <= rounding, nearest, -1)
        pairs = pd.DataFrame({"name": entries["<name>"].to_numpy(), "entry": np.arange(len(entries))})
        sites = self.directory[["<site>"]]
        pairs = pairs.astype({"name": object}).merge(sites, left_on="name", right_index=True)
        pairs["apart"] = np.linalg.norm(theirs[pairs["entry"]] - tree.data[pairs["<site>"]], axis=1)
        near = pairs[pairs["apart"] <= leeways[pairs["<site>"]]].sort_values("apart").drop_duplicates("entry")
        found[near["entry"]] = near["<site>"]
        elsewhere = placed & np.isin(np.arange(len(entries)), np.setdiff1d(pairs["entry"], near["entry"]))
        return found[entry], elsewhere[entry] & (self.names is not None)

    def numbers_along(self, array: Any, dim: str) -> tuple[np.ndarray, np.ndarray]:
        """`site_numbers` for the entries along `dim`. Unnamed ones are first tried in the model's order."""
        held = along(array, dim)
        axes = by_axis(held)
        places = {}
        for name in self.place:
            if theirs := axes.get(horizontal_axis(name, self.coords[name].attrs)) or find(name, held):
                places[name] = self.in_own_units(name, held[theirs])
        ours = self.directory.index[: self.size]
        if named := self.names is not None and dim in array.coords:
            names = pd.Index(names_along(array, dim))
        else:
            names = ours if array.sizes[dim] == self.size else pd.Index([""] * array.sizes[dim])
        if names.equals(ours) and all(np.array_equal(x, self.coords[name]) for name, x in places.items()):
            return np.arange(self.size), np.zeros(self.size, bool)
        numbers, elsewhere = self.site_numbers(names, places)
        return numbers, elsewhere & named


@functools.lru_cache(maxsize=4)
def network_of(labels: Labels) -> ObservingNetwork | None:
    """The observing network that `labels` describe, or None for a grid."""
    found = json.loads(labels.geography)
    if "sites" not in found:
        return None
    dim, position, spherical = found["sites"]
    coords = geography.geography(labels).coords
    names = tuple(map(as_name, found["coords"][dim][1])) if dim in coords else None
    level = tuple(found.get("site_level", ()))
    # The coordinates come first, since `for_points` replaces the sites' dimension in the labels.
    sizes = [x.size for x in coords.values() if x.dims == (dim,)] or [len(x) for x in labels.coords] or [0]
    return ObservingNetwork(dim, sizes[0], names, coords, tuple(position), spherical, level)


def distinct_rows(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct rows of `table`, in the order in which they first appear; and which one each row is."""
    codes = table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()
    return table.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes


def as_name(value: Any) -> str:
    """A station's name as text. A number that pandas has made a float loses its .0."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return normalize("NFC", str(value).strip())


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
    names = [name + _AT + spelled(x[own]) if own.any() else name for name, x, own in rows]
    return pd.Series(names, stations.index)


def spelled(place: Any) -> str:
    return ", ".join(f"{x:.7g}" for x in place)


def leeway(points: np.ndarray) -> np.ndarray:
    """How far each of the stations at `points` may be off before it counts as another site."""
    apart = gaps(points)
    return _LEEWAY * np.minimum(apart, apart.mean())


def report_conflicts(names: Any) -> None:
    if len(names := pd.unique(np.asarray(names, object))):
        warnings.warn(
            f"{len(names)} stations, such as {names[0]!r}, have moved, or have the name of a site at another "
            "position or level; they are placed by their position",
            stacklevel=3,
        )


def in_site_order(labels: Labels, array: xr.DataArray, dim: str, name: str) -> xr.DataArray:
    """`array` with the model's sites along `dim`, and NaN for those that it lacks."""
    known = network_of(labels)
    assert known is not None
    count = known.size
    array = with_levels_listed(array) if known.level else array
    numbers, elsewhere = known.numbers_along(array, dim)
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


def cartesian(columns: list[Any], spherical: bool) -> np.ndarray:
    """Coordinate `columns` as points `(point, axis)`; in km if `spherical`, from latitude and longitude."""
    columns = [np.asarray(column, float) for column in columns]
    with np.errstate(invalid="ignore"):
        return EARTH_RADIUS * geography.unit_vectors(*columns) if spherical else np.column_stack(columns)


@functools.lru_cache(maxsize=4)
def faces_of(labels: Labels) -> Faces | None:
    """The faces of the model's mesh, in the Cartesian frame of `ObservingNetwork.points`; or None."""
    known, mesh = network_of(labels), geography.geography(labels).mesh
    if known is None or len(known.position) != 2 or known.level or not mesh:
        return None
    if (found := ugrid.polygons(mesh, known.dim, ("lat", "lon") if known.spherical else ("y", "x"))) is None:
        return None
    nodes, corners, sites = found
    places = {name: known.in_own_units(name, x) for name, x in zip(known.position, nodes, strict=True)}
    return Faces(known.points(places)[corners], sites, known.points(known.coords))


def sites_of(labels: Labels | None, series: np.ndarray, graph: Any) -> Sites:
    """The `Sites`: at their positions or, with none, embedded by the similarity of `series`, `(time, site)`.

    A `graph` adds axes along which sites are near if it joins them.
    """
    known = labels and network_of(labels)
    in_km = False
    if known and known.position:
        points = known.points(known.coords)
        in_km = known.spherical or known.kilometres is not None
    else:
        series = np.ma.masked_invalid(series)
        points = _leading_axes(((series - series.mean(axis=0)) / (series.std(axis=0) + 1e-30)).filled(0).T)
    if graph is not None:
        joined = _leading_axes(_diffused(_aligned(graph, known.names if known else None), len(points)))
        scale = np.sqrt(points.var(axis=0).sum() / (joined.var(axis=0).sum() + 1e-30))
        points = np.hstack([points, joined * scale])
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
    components = np.linalg.eigh(signals.T @ signals)[1][:, ::-1]
    return signals @ components[:, : min(_EMBEDDING_AXES, len(signals))]


def _diffused(graph: Any, count: int) -> np.ndarray:
    """Noise diffused along the edges of `graph`, so that sites that it joins get similar rows."""
    graph = graph if sparse.issparse(graph) else np.atleast_2d(as_floats(graph, "graph"))
    weights = sparse.csr_array(graph, dtype=float)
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
    if (known := network_of(labels)) is None or labels.dims != (known.dim,):
        return labels
    coords = known.coords
    attrs = json.loads(labels.attrs) | {name: coords[name].attrs for name in known.place}
    for name, kind in zip(known.position * known.spherical, ("latitude", "longitude"), strict=False):
        attrs[name] = attrs[name] | {"standard_name": kind}
    ranges = tuple((float(coords[name].min()), float(coords[name].max())) for name in known.place)
    return dataclasses.replace(labels, dims=known.place, coords=ranges, attrs=json.dumps(attrs))


def point_labels(model: Model) -> Labels:
    return for_points(labels_of(model))
