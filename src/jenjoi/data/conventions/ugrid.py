"""UGRID meshes, and the positions of their nodes, edges and faces as xarray coordinates.

The meshes of MPAS and FVCOM, and cells with CF's bounds as ICON has them, are given a UGRID topology first.
"""

import re
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions.coordinates import horizontal_axis, is_marked, position_among, words_of
from jenjoi.data.conventions.geography import unit_vectors

_LOCATIONS = ("face", "node", "edge")
_MARKS = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
}
# These formats fix their names. For each: the dimension of the faces, their nodes, and the coordinates.
_MPAS = ("nCells", "verticesOnCell", "lonVertex latVertex xVertex yVertex", "lonCell latCell xCell yCell")
_FVCOM = ("nele", "nv", "lon lat x y", "lonc latc xc yc")


def topology(data: Any) -> list[str]:
    """The names of the mesh topology variables, and of the coordinates and connectivities that they list."""
    names = list(_meshes(data))
    for mesh in _meshes(data).values():
        names += _named(data, mesh, *(key for key in mesh if key.endswith(("_coordinates", "_connectivity"))))
    return list(dict.fromkeys(names))


def with_positions(data: xr.Dataset) -> xr.Dataset:
    """`data` with the positions of its stations or mesh elements as coordinates, and angles in degrees.

    The centres of a mesh's faces and edges are computed if it lacks them.
    """
    data = _with_topology(data.copy())
    for mesh in _meshes(data).values():
        _mark_coordinates(data, mesh)
        # A projected mesh may have its nodes' latitudes too, without listing them.
        nodes = position_among(_along(data, _dimension(data, mesh, "node"))).values()
        if unlisted := [name for name in nodes if name not in _named(data, mesh, "node_coordinates")]:
            mesh["node_coordinates"] = " ".join([*_named(data, mesh, "node_coordinates"), *unlisted[::-1]])
    fields = [data[name] for name in set(data) - set(topology(data))]
    fields.sort(key=lambda field: (-field.ndim, str(field.name)))
    listed = [dim for field in fields if field.ndim > 1 for dim in field.dims]
    for dim in data.dims:
        position = position_among(_along(data, dim))
        if len(position) == 2 and (dim in listed or _meshes(data)):
            for axis, name in position.items():
                data[name] = _in_degrees(data.variables[name], axis)
            data = data.set_coords(list(position.values()))
    for dim in dict.fromkeys(dim for field in fields for dim in field.dims):
        for axis, variable in _on_a_mesh(data, dim).items():
            if axis not in data.variables and axis not in data.dims:
                data = data.assign_coords({axis: variable})
            elif axis not in position_among(_along(data, dim)):
                data = data.assign_coords({f"{dim}_{axis}": variable})
    return data


def polygons(variables: dict[str, xr.Variable], dim: str, axes: tuple[str, ...]) -> Any:
    """The node coordinates along `axes`, each face's nodes, and each face's indices along `dim`.

    They are of the mesh in `variables` that has `dim`. None if it lacks faces or those coordinates.
    """
    data = xr.Dataset(variables).copy()
    for mesh in _meshes(data).values():
        _mark_coordinates(data, mesh)
        location, corners = _location(data, mesh, dim), _corners(data, mesh, "face")
        listed = _named(data, mesh, "node_coordinates")
        nodes = {horizontal_axis(name, data[name].attrs): data.variables[name] for name in listed}
        if location is None or corners is None or not set(axes) <= set(nodes):
            continue
        corners = np.where(corners < 0, corners[:, :1], corners)
        if location == "edge":
            sites = _edges_around(corners, _corners(data, mesh, "edge"))
        else:
            sites = corners if location == "node" else np.arange(len(corners))[:, None]
        if sites is not None:
            return [_in_degrees(nodes[axis], axis) for axis in axes], corners, sites
    return None


def _meshes(data: Any) -> dict[str, dict[str, Any]]:
    variables = getattr(data, "variables", {})
    return {str(name): x.attrs for name, x in variables.items() if x.attrs.get("cf_role") == "mesh_topology"}


def _named(data: xr.Dataset, mesh: dict[str, Any], *keys: str) -> list[str]:
    """The variables of `data` that the attributes `keys` of `mesh` list."""
    return [name for key in keys for name in str(mesh.get(key, "")).split() if name in data.variables]


def _along(data: xr.Dataset, dim: Any) -> dict[Any, xr.Variable]:
    return {name: x for name, x in data.variables.items() if x.dims == (dim,) and name != dim}


def _dimension(data: xr.Dataset, mesh: dict[str, Any], location: str) -> Any:
    named = _named(data, mesh, f"{location}_coordinates", f"{location}_node_connectivity")
    return mesh.get(f"{location}_dimension") or next((data[name].dims[0] for name in named), None)


def _location(data: xr.Dataset, mesh: dict[str, Any], dim: Any) -> str | None:
    return next((location for location in _LOCATIONS if _dimension(data, mesh, location) == dim), None)


def _corners(data: xr.Dataset, mesh: dict[str, Any], location: str) -> np.ndarray | None:
    """The zero-based node indices of each face or edge, padded with −1."""
    named, nodes = _named(data, mesh, f"{location}_node_connectivity"), _named(data, mesh, "node_coordinates")
    if not named or not nodes:
        return None
    corners = data[named[0]].transpose(_dimension(data, mesh, location), ...)
    index = corners.values.astype(float) - int(corners.attrs.get("start_index", 0))
    return np.where((index >= 0) & (index < data[nodes[0]].size), index, -1).astype(int)


def _edges_around(corners: np.ndarray, edges: np.ndarray | None) -> np.ndarray | None:
    """The indices of each face's edges. A side that `edges` lacks takes the index of the face's first."""
    if edges is None:
        return None
    sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1)
    known, wanted = (np.sort(pairs, axis=-1) @ [2**31, 1] for pairs in (edges, sides))
    order = np.argsort(known)
    found = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[found] == wanted, found, found[:, :1])


def _mark_coordinates(data: xr.Dataset, mesh: dict[str, Any]) -> None:
    """Give a standard name to those of a mesh's coordinates that do not say what they are."""
    lists = [_named(data, mesh, f"{location}_coordinates") for location in _LOCATIONS]
    axes = {name: horizontal_axis(name, data[name].attrs) for names in lists for name in names}
    for names in lists:
        blank = [name for name in names if not axes[name] and not is_marked(data[name].attrs, "vertical")][:2]
        if len(blank) < 2:
            continue
        east, north = blank[::-1] if "y" in words_of(blank[0]) else blank
        stated = str(data[east].attrs.get("units", "")).casefold()
        like_the_others = not stated and "lon" in axes.values() and not any(map(axes.get, names))
        pair = ("lon", "lat") if like_the_others or stated.startswith(("deg", "rad")) else ("x", "y")
        for name, axis in zip((east, north), pair, strict=True):
            data.variables[name].attrs["standard_name"] = _MARKS[axis]["standard_name"]


def _in_degrees(variable: xr.Variable, axis: str) -> xr.Variable:
    if axis not in ("lat", "lon") or not re.fullmatch(r"(?i)rad(ians?)?", str(variable.attrs.get("units"))):
        return variable
    degrees = np.degrees(variable.values.astype(float))
    return xr.Variable(variable.dims, degrees, variable.attrs | _MARKS[axis])


def _on_a_mesh(data: xr.Dataset, dim: Any) -> dict[str, xr.Variable]:
    """The coordinates, by axis, of the nodes, edges or faces along `dim`; empty if no mesh has `dim`."""
    for variable in _along(data, dim).values():
        mesh = _meshes(data).get(variable.attrs.get("mesh", ""))
        if mesh and variable.attrs.get("cf_role") == "location_index_set":
            whole = _on_a_mesh(data, _dimension(data, mesh, variable.attrs["location"]))
            index = variable.values.astype(int) - int(variable.attrs.get("start_index", 0))
            return {axis: xr.Variable(dim, x.values[index], x.attrs) for axis, x in whole.items()}
    for mesh in _meshes(data).values():
        if (location := _location(data, mesh, dim)) is None:
            continue
        if len(own := position_among(_along(data, dim))) == 2:
            return {axis: data.variables[name] for axis, name in own.items()}
        nodes = position_among(_along(data, _dimension(data, mesh, "node")))
        if len(nodes) == 2 and (corners := _corners(data, mesh, location)) is not None:
            return _centres(dim, {axis: data.variables[name] for axis, name in nodes.items()}, corners)
    return {}


def _centres(dim: Any, nodes: dict[str, xr.Variable], corners: np.ndarray) -> dict[str, xr.Variable]:
    north, east = (x.values.astype(float)[corners] for x in nodes.values())
    if "lat" in nodes:  # A face may straddle the date line, or hold a pole.
        x, y, z = np.mean(unit_vectors(north, east - east[:, :1]), axis=1, where=corners[..., None] >= 0).T
        centres = [np.degrees(np.arctan2(z, np.hypot(x, y))), east[:, 0] + np.degrees(np.arctan2(y, x))]
    else:
        centres = [np.mean(values, axis=1, where=corners >= 0) for values in (north, east)]
    return {
        axis: xr.Variable(dim, values, _MARKS[axis] | {k: v for k, v in node.attrs.items() if k == "units"})
        for (axis, node), values in zip(nodes.items(), centres, strict=True)
    }


def _with_topology(data: xr.Dataset) -> xr.Dataset:
    """`data` with a UGRID topology, if it describes a mesh in another way."""
    if _meshes(data) or "mesh" in data.variables:
        return data
    for dim, connectivity, nodes, faces in (_MPAS, _FVCOM):
        if dim not in data.dims or not {connectivity, *faces.split()} & set(data.variables):
            continue
        for name in {"lonCell", "latCell", "lonVertex", "latVertex"} & set(data.variables):
            data.variables[name].attrs.setdefault("units", "radian")
        corners = data[connectivity].transpose(dim, ...).variable - 1 if connectivity in data else None
        if corners is not None and "nEdgesOnCell" in data:
            used = np.arange(corners.shape[1]) < data["nEdgesOnCell"].values[:, None]
            corners = corners.copy(data=np.where(used, corners, -1))
        return _described(data, dim, corners, nodes, faces)
    for dim in map(str, data.dims):
        centres = list(position_among(_along(data, dim)).values())[::-1]
        bounds = [data[name].attrs.get("bounds") or data[name].encoding.get("bounds") for name in centres]
        if len(bounds) == 2 and set(bounds) <= set(data.variables) and data[bounds[0]].shape[-1] > 2:
            index = np.arange(data[bounds[0]].size).reshape(data[bounds[0]].shape)
            corners = xr.Variable(data[bounds[0]].dims, np.where(data[bounds[0]].isnull(), -1, index))
            for limits, centre, side in zip(bounds, centres, ("mesh_node_x", "mesh_node_y"), strict=True):
                attrs = {key: x for key, x in data[centre].attrs.items() if key in ("units", "standard_name")}
                data[side] = "mesh_node", data[limits].values.ravel(), attrs
            return _described(data, dim, corners, "mesh_node_x mesh_node_y", " ".join(centres))
    return data


def _described(data: xr.Dataset, dim: Any, corners: xr.Variable | None, nodes: str, faces: str) -> xr.Dataset:
    """`data` with a mesh whose faces lie along `dim`. `nodes` and `faces` name possible coordinates."""
    mesh: dict[str, Any] = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_dimension": dim}
    for key, names in [("node_coordinates", nodes), ("face_coordinates", faces)]:
        held = [name for name in names.split() if name in data.variables]
        mesh |= {key: " ".join(held)} if held else {}
    if corners is not None:
        mesh["face_node_connectivity"] = "mesh_face_nodes"
        indices = np.where(corners >= 0, corners, np.nan)
        data["mesh_face_nodes"] = corners.dims, indices, {"cf_role": "face_node_connectivity"}
    for location in ("face", "node"):
        for name in set(data.data_vars) - {"mesh_face_nodes"}:
            if data[name].ndim > 1 and _dimension(data, mesh, location) in data[name].dims:
                data.variables[name].attrs |= {"mesh": "mesh", "location": location}
    return data.assign(mesh=((), 0, mesh))
