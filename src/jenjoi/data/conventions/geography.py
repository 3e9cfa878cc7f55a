"""Where a grid lies on the Earth: its 2-D latitudes and longitudes, its map projection, and its level."""

import functools
import json
from typing import Any, NamedTuple

import cf_xarray  # noqa: F401 (it adds the `cf` accessor)
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from jenjoi.data.conventions import units
from jenjoi.data.conventions.coordinates import attribute, attributes, horizontal_axis, is_latitude, is_marked
from jenjoi.data.conventions.names import LATITUDES, LEVELS, LONGITUDES, find
from jenjoi.model.labels import Labels
from jenjoi.runtime.extras import extra

_NEWTON_STEPS = 6
_WKT = ("crs_wkt", "spatial_ref")  # CF's attribute, and GDAL's.
# These describe how the source file stored or bounded its values, and would be false of ours.
_STORAGE_ATTRS = {
    "_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max",
    "actual_range", "bounds", "coordinates", "grid_mapping", "cell_measures", "ancillary_variables",
}  # fmt: skip


class Level(NamedTuple):
    """The one height, depth or pressure at which a variable is given."""

    name: str
    value: float
    units: str | None

    def matches(self, values: Any, stated: str | None) -> np.ndarray:
        """Which of `values`, in the `stated` units, are at this level."""
        if stated and self.units and stated != self.units and not units.converts(stated, self.units):
            return np.zeros(np.shape(values), bool)
        return np.isclose(units.conversion(stated, self.units, self.name)(values), self.value, 1e-3)

    def __str__(self) -> str:
        return f"{self.name} {self.value:g} {self.units or ''}".strip()


class Geography(NamedTuple):
    """A grid's auxiliary coordinates, levels and mesh. `lat`, `lon` and `mapping` are keys of `coords`."""

    coords: dict[str, xr.Variable]
    lat: str | None
    lon: str | None
    mapping: str | None
    levels: dict[str, Level]
    mesh: dict[str, xr.Variable]
    covariates: tuple[str, ...]


def lasting_attrs(variable: Any) -> dict[str, Any]:
    """The attributes of `variable` that stay true of a filter's output, as plain data."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        numbers = isinstance(value, list | tuple) and all(isinstance(v, int | float) for v in value)
        return value if numbers or type(value) in (str, int, float) else str(value)

    return {key: plain(value) for key, value in variable.attrs.items() if key not in _STORAGE_ATTRS}


def is_mapping(variable: Any) -> bool:
    """Whether `variable` is a grid mapping (CF 5.6). A projection that CF has no name for has only WKT."""
    return any(key in variable.attrs for key in ("grid_mapping_name", *_WKT))


def coordinate_names(array: Any, kind: str) -> list[str]:
    """The coordinates of `array` that are "latitude", "longitude" or "vertical", by attributes or name."""
    usual = {"latitude": LATITUDES, "longitude": LONGITUDES, "vertical": LEVELS}[kind]
    bare = xr.Dataset(coords={name: ((), 0, array[name].attrs) for name in array.coords})
    marked = bare.cf.coordinates.get(kind, []) + (bare.cf.axes.get("Z", []) if kind == "vertical" else [])
    marked += [name for name in bare.coords if is_marked(bare[name].attrs, kind) and array[name].ndim < 2]
    names = [str(name) for name in array.coords if name in marked or str(name).casefold() in usual]
    return [name for name in names if array[name].dtype.kind in "iuf"]


def describe(fields: dict[str, xr.DataArray], dims: list[str]) -> str:
    """The JSON for `Labels.geography`, from `fields` with the space dimensions `dims`."""
    first = next(iter(fields.values()))
    found: dict[str, Any] = {"coords": {}, "levels": {}}

    def keep(name: Any, values: Any, on: list[str]) -> None:
        found["coords"][name] = [on, values, lasting_attrs(first[name])]

    for role, kind in [("lat", "latitude"), ("lon", "longitude")]:
        for name in (name for name in coordinate_names(first, kind) if name not in dims):
            on = [dim for dim in dims if dim in first[name].dims]
            values = first[name].isel({dim: 0 for dim in first[name].dims if dim not in on}).transpose(*on)
            keep(name, values.where(abs(values) <= 720).values.tolist(), on)
            found |= {role: name} if len(on) == 2 else {}
    named = str(first.attrs.get("grid_mapping") or first.encoding.get("grid_mapping")).partition(":")[0]
    mappings = [name for name in first.coords if is_mapping(first[name])]
    if mappings:
        found["mapping"] = named if named in mappings else mappings[0]
        keep(found["mapping"], 0, [])

    for variable, field in fields.items():
        for name in coordinate_names(field, "vertical"):
            if field[name].size == 1 and name not in dims:
                found["levels"][variable] = [name, field[name].item(), field[name].attrs.get("units")]
    levels = [found["levels"].get(variable) for variable in fields]
    if levels[0] and levels.count(levels[0]) == len(levels):
        keep(levels[0][0], levels[0][1], [])
    return json.dumps(found)


@functools.lru_cache(maxsize=4)
def geography(labels: Labels) -> Geography:
    found = json.loads(labels.geography)
    return Geography(
        {name: xr.Variable(*parts) for name, parts in found.get("coords", {}).items()},
        found.get("lat") if "lon" in found else None,
        found.get("lon") if "lat" in found else None,
        found.get("mapping"),
        {variable: Level(*level) for variable, level in found.get("levels", {}).items()},
        {name: xr.Variable(*parts) for name, parts in found.get("mesh", {}).items()},
        tuple(found.get("covariates", ())),
    )


def at_level(labels: Labels, variable: str, array: xr.DataArray, name: str) -> xr.DataArray:
    """`array` at the level of the model's `variable`, if both state one."""
    level, vertical = geography(labels).levels.get(variable), coordinate_names(array, "vertical")
    if level is None or not vertical:
        return array
    theirs = array[find(level.name, vertical) or vertical[0]]
    right = np.flatnonzero(level.matches(theirs.values, theirs.attrs.get("units")))
    if not len(right):
        raise ValueError(f"{name} is on another grid: it has {theirs.name} {theirs.values}; expected {level}")
    return array.isel({theirs.name: right[0]}) if theirs.name in array.dims else array


def require_same_place(labels: Labels, array: xr.DataArray, name: str) -> None:
    """Refuse an `array`, already in the order of the grid, whose 2-D coordinates lie elsewhere."""
    known = geography(labels)
    for ours in filter(None, (known.lat, known.lon)):
        expected, theirs = known.coords[ours].values, find(ours, array.coords)
        if theirs is not None and array[theirs].shape[-2:] == expected.shape and array.size:
            found = array[theirs][(0,) * (array[theirs].ndim - 2)].values
            step = max(np.nanmedian(np.abs(np.diff(expected, axis=axis))) for axis in (0, 1))
            off = np.where(np.abs(found) <= 720, np.abs((found - expected + 180) % 360 - 180), 0)
            if np.nanmax(off) > 0.1 * step + 1e-4:
                raise ValueError(
                    f"{name} is on another grid: its {theirs} is off by up to {np.nanmax(off):.3g}°"
                )


def mapped_dims(labels: Labels) -> tuple[str, ...]:
    """The two horizontal dimensions of a curvilinear or projected grid, northward first; else ()."""
    known = geography(labels)
    if known.lat is not None:
        return tuple(map(str, known.coords[known.lat].dims))
    if known.mapping is None or any(is_latitude(labels, axis) for axis in range(len(labels.dims))):
        return ()

    def words(dim: str) -> set[str]:
        attrs = attributes(labels, dim)
        return {str(word).casefold() for word in (dim, attrs.get("axis"), attrs.get("standard_name"))}

    def along(axis: str, *spellings: str) -> list[str]:
        marks = {axis, f"projection_{axis}_coordinate", *spellings}
        return [dim for dim in labels.dims if marks & words(dim)]

    north, east = along("y", "rlat", "grid_latitude"), along("x", "rlon", "grid_longitude")
    return (north[0], east[0]) if north and east else ()


def horizontal_dims(labels: Labels) -> dict[Any, str]:
    """The horizontal dimensions, keyed by `horizontal_axis`. `mapped_dims` never count as lat or lon."""
    mapped = mapped_dims(labels)
    axes = {dim: horizontal_axis(dim, attributes(labels, dim)) for dim in labels.dims}
    return {axis: dim for dim, axis in axes.items() if axis in ("x", "y") or (axis and dim not in mapped)}


def native_coordinates(labels: Labels, lat: np.ndarray, lon: np.ndarray) -> dict[str, np.ndarray]:
    """The coordinates along `mapped_dims` of points on the Earth; NaN for those that are off the grid."""
    known, dims = geography(labels), mapped_dims(labels)
    if known.lat is None or known.lon is None:
        return dict(zip(dims, _projected(labels, lat, lon), strict=True))
    places, where = np.unique(lat + 1j * lon, return_inverse=True)
    mesh = unit_vectors(known.coords[known.lat].values, known.coords[known.lon].values)
    cells = _inverse_bilinear(mesh, unit_vectors(places.real, places.imag))[where]
    axes = [labels.coords[labels.dims.index(dim)] for dim in dims]
    return {
        dim: np.interp(at, np.arange(len(axis)), axis)
        for dim, axis, at in zip(dims, axes, cells.T, strict=True)
    }


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Latitudes and longitudes as unit vectors, `(..., 3)`, for which no seam or pole is special."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _inverse_bilinear(mesh: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Fractional indices `(point, 2)` into `mesh`, by Newton's method from the nearest node."""
    last, flat = np.array(mesh.shape[:2]) - 1, mesh.reshape(-1, 3)
    nodes, known = np.flatnonzero(np.isfinite(flat).all(axis=1)), np.isfinite(points).all(axis=1)
    nearest = nodes[KDTree(flat[nodes]).query(np.nan_to_num(points))[1]]
    cells = np.stack(np.unravel_index(nearest, mesh.shape[:2]), axis=1).astype(float)
    for _ in range(_NEWTON_STEPS):
        corner = np.clip(np.floor(np.nan_to_num(cells)), 0, last - 1).astype(int)
        (i, j), (s, t) = corner.T, (cells - corner).T[..., None]
        a, b, c, d = mesh[i, j], mesh[i + 1, j], mesh[i, j + 1], mesh[i + 1, j + 1]
        down, across = (1 - t) * (b - a) + t * (d - c), (1 - s) * (c - a) + s * (d - b)
        # The third unknown is the point's length, since the cell's plane cuts through the sphere.
        matrix, here = np.stack([down, across, -points], axis=-1), a + s * (b - a) + t * across
        known &= np.abs(np.linalg.det(np.nan_to_num(matrix))) > 1e-18
        step = np.linalg.solve(matrix[known], -here[known, :, None])[..., 0]
        cells[known] += step[:, :2]
        known[known] = step[:, 2] > 0
    inside = known & np.all((cells > -1e-3) & (cells < last + 1e-3), axis=1)
    cells = np.where(np.abs(cells - cells.round()) < 1e-3, cells.round(), cells)
    return np.where(inside[:, None], cells, np.nan)


def _projected(labels: Labels, lat: np.ndarray, lon: np.ndarray) -> list[np.ndarray]:
    pyproj, known = extra("pyproj", "Placing stations by a grid_mapping"), geography(labels)
    attrs, dims = dict(known.coords[str(known.mapping)].attrs), mapped_dims(labels)
    own = attribute(labels, dims[0], "units")
    # A geostationary grid's axes are scan angles, and CF gives false eastings in the units of the axes.
    angular = attrs.get("grid_mapping_name") == "geostationary" and not units.converts(own, "m")
    metres = units.conversion(own, "m", dims[0]).slope if units.converts(own, "m") else 1.0
    if angular:
        metres = float(attrs["perspective_point_height"]) * units.conversion(own, "radian", dims[0]).slope
    attrs |= {key: metres * float(attrs[key]) for key in ("false_easting", "false_northing") if key in attrs}
    try:
        system = pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"cannot place stations by the model's grid_mapping: {error}") from None
    # WKT names its datum, which may lie hundreds of metres from that of the stations. CF's sphere names none.
    earth = "EPSG:4326" if attrs.keys() & _WKT else system.source_crs or system.geodetic_crs
    transformer = pyproj.Transformer.from_crs(earth, system, always_xy=True)
    found = [np.where(np.isfinite(x), x, np.nan) for x in transformer.transform(lon, lat)[::-1]]
    if not system.is_projected or not (angular or units.converts(own, "m")):
        return found
    return [values * system.axis_info[0].unit_conversion_factor / metres for values in found]
