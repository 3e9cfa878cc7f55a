"""Positions for the values on a UGRID mesh, as coordinates that stay with each variable."""

import numpy as np
import xarray as xr


def with_positions(data: xr.Dataset) -> xr.Dataset:
    """`data` with x and y, or lon and lat, along its nodes, edges and faces. Missing centres are computed."""
    for mesh in [v.attrs for v in data.variables.values() if v.attrs.get("cf_role") == "mesh_topology"]:
        nodes = [name for name in str(mesh.get("node_coordinates")).split() if name in data.variables][:2]
        if len(nodes) < 2:
            continue
        spherical = any(word in f"{nodes[0]} {data[nodes[0]].attrs}".casefold() for word in ("lon", "degree"))
        usual = {getattr(v, "attrs", {}).get("location") for v in data.data_vars.values()}
        for location in [x for x in ("node", "edge", "face") if usual - {None} == {x}]:
            own = [
                name for name in str(mesh.get(f"{location}_coordinates")).split() if name in data.variables
            ]
            found = [data[name].variable for name in own[:2]] or _centres(
                data, mesh, location, nodes, spherical
            )
            for name, variable in zip(("lon", "lat") if spherical else ("x", "y"), found, strict=False):
                if name not in data.variables or data[name].dims == variable.dims:
                    data = data.assign_coords({name: variable})
    return data


def _centres(
    data: xr.Dataset, mesh: dict[str, str], location: str, nodes: list[str], spherical: bool
) -> list[xr.Variable]:
    if (name := mesh.get(f"{location}_node_connectivity")) not in data.variables:
        return []
    corners = data[name].transpose(mesh.get(f"{location}_dimension", data[name].dims[0]), ...)
    index = np.nan_to_num(corners.values.astype(float), nan=-1).astype(int) - int(
        corners.attrs.get("start_index", 0)
    )
    x, y = (np.where(index >= 0, data[node].values[np.maximum(index, 0)], np.nan) for node in nodes)
    if spherical:  # A face may straddle the date line.
        x = x[:, :1] + (x - x[:, :1] + 180) % 360 - 180
    return [
        xr.Variable(corners.dims[:1], np.nanmean(v, axis=1), data[n].attrs)
        for v, n in zip((x, y), nodes, strict=True)
    ]
