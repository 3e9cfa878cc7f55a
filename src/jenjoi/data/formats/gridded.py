"""Opening NetCDF, Zarr, GRIB, GeoTIFF and .npy files. Their values stay on disk until they are used."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions.decoding import decoded
from jenjoi.data.conventions.ugrid import topology
from jenjoi.data.formats.containers import GRIDDED, Member, members, refusing_damage
from jenjoi.data.formats.geotiff import read_geotiff
from jenjoi.runtime.extras import extra

_RAW_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def open_parts(paths: Sequence[Path], variables: list[str] | None = None) -> list[Any]:
    """The Datasets and arrays in the files at `paths`, cut down to `variables`."""
    parts = []
    for path in paths:
        found = members(path)
        if not (gridded := [member for member in found if member.kind in GRIDDED]):
            raise ValueError(f"{path} is {found[0].kind}, and neither NetCDF nor .npy, Zarr, GRIB or GeoTIFF")
        parts += [part for member in gridded for part in opened(member)]
    datasets = [part for part in parts if isinstance(part, xr.Dataset)]
    if not variables or not datasets:
        return parts
    held = list(dict.fromkeys(name for part in datasets for name in part.data_vars))
    if unknown := [name for name in variables if name not in held]:
        raise ValueError(
            f"unknown variable {unknown[0]!r}; {paths[0] if len(paths) == 1 else 'data'} has {held}"
        )
    return [only(part, variables) for part in datasets if set(variables) & set(part.data_vars)]


def open_gridded(path: Path, variables: list[str] | None = None) -> Any:
    """The one Dataset or array at `path`."""
    return combined(open_parts([path], variables), str(path))


def combined(parts: list[Any], name: str) -> Any:
    """The parts of one file, such as a zip, as one Dataset."""
    if len(parts) == 1:
        return parts[0]
    try:
        return xr.merge(parts, compat="no_conflicts", join="outer", combine_attrs=_agreed)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} holds {len(parts)} parts that do not join: {str(error)[:200]}") from None


def _agreed(attrs: Sequence[dict[str, Any]], context: Any = None) -> dict[str, Any]:
    if len({each["units"] for each in attrs if "units" in each}) > 1:
        raise ValueError("their units differ")
    return attrs[0]


def only(data: xr.Dataset, variables: list[str]) -> xr.Dataset:
    """`data` with only `variables`, its mesh topology, and what may hold times, such as WRF's Times."""
    kept = [name for name in variables if name in data.data_vars]
    others = [name for name, v in data.data_vars.items() if v.dtype.kind in "SUOM"] + topology(data)
    return data[list(dict.fromkeys(kept + others))]


def opened(member: Member) -> list[Any]:
    """The decoded Datasets, or the array, in one gridded file. A GRIB file may hold several."""
    readers = {"Zarr": "zarr", "GRIB": "cfgrib", "GeoTIFF": "rioxarray"}
    library = extra(readers[member.kind], f"Reading {member.kind}") if member.kind in readers else None
    with refusing_damage(f"{member.name} cannot be read as {member.kind}, and may be truncated"):
        if member.kind == "NumPy":
            return [np.load(member.path, mmap_mode="r", allow_pickle=False)]
        if member.kind == "GRIB":
            parts = _grib(library, member.path)
        elif member.kind == "GeoTIFF":
            parts = [read_geotiff(library, member)]
        elif member.kind == "Zarr":
            with warnings.catch_warnings(action="ignore"):  # xarray warns of unconsolidated metadata.
                parts = [xr.open_dataset(member.path, engine="zarr", **_RAW_TIMES)]
        else:
            parts = [xr.open_dataset(member.path, engine="netcdf4", **_RAW_TIMES)]
    if not any(part.data_vars for part in parts):
        raise ValueError(f"{member.name} is {member.kind}, but holds no variables")
    if member.kind == "NetCDF" and _shorter_than_its_header_says(member.path, parts[0]):
        raise ValueError(f"{member.name} is truncated: it is shorter than the values that its header lists")
    return [decoded(part) for part in parts]


def _grib(cfgrib: Any, path: Path) -> list[xr.Dataset]:
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"):
        for _ in cfgrib.FileStream(str(path), errors="raise").items():
            pass  # The reader below would skip a damaged message.
        return cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": ""}, **_RAW_TIMES)


def _shorter_than_its_header_says(path: Path, data: xr.Dataset) -> bool:
    # The classic format has no length to check, and its library reads zeros past the end.
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    sizes = (v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize for v in data.variables.values())
    return classic and path.stat().st_size < sum(sizes)
