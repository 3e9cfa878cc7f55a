"""Writing CF NetCDF, a chunk at a time."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jenjoi.data.conventions import times
from jenjoi.data.conventions.geography import coordinate_names, is_mapping
from jenjoi.data.conventions.names import DEPTHS, HEIGHTS
from jenjoi.data.conventions.ugrid import topology
from jenjoi.runtime.atomic import replacing
from jenjoi.runtime.version import VERSION

_FORBIDDEN_NAME = r"^\W|[/\x00-\x1f\x7f]|\s$|^$|.{200}"
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}


def write_chunks(path: Path, chunks: Iterable[xr.Dataset], title: str) -> None:
    """Join `chunks` along time in one file, which appears only once it is complete."""
    with replacing(path) as new:
        for number, chunk in enumerate(chunks):
            chunk = as_cf(chunk, title)
            try:
                (_append if number else _begin)(new, chunk)
            except (RuntimeError, PermissionError) as error:  # The library hides the system's reason.
                reason = getattr(error, "strerror", error)
                raise OSError(f"cannot write {path}: {reason}; the disk or a quota may be full") from error


def as_cf(chunk: xr.Dataset, title: str) -> xr.Dataset:
    """`chunk` as it is written: with legal names, numbers for times, and CF's attributes."""
    chunk = _with_legal_names(chunk)
    time = time_of(chunk)
    numbers, calendar = times.to_numbers(chunk[time].values)
    chunk = _described(chunk.assign_coords({time: (time, numbers, _time_attrs(calendar))}))
    source = f"jenjoi {VERSION}"
    chunk.attrs = {"source": source, "title": title, "history": f"Made by {source}"}
    # CF knows no time without a date.
    chunk.attrs["Conventions"] = "CF-1.8" if times.is_dated(calendar) else "none"
    chunk.attrs["Conventions"] += " UGRID-1.0" * bool(topology(chunk))
    return chunk


def time_of(chunk: xr.Dataset) -> str:
    """The name of the time dimension of one of our outputs."""
    return next(str(dim) for field in chunk.values() for dim in field.dims if dim != "member")


def fields_of(chunk: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables of one of our outputs that vary in time."""
    return {str(name): field for name, field in chunk.items() if time_of(chunk) in field.dims}


def flags_of(chunk: xr.Dataset) -> dict[str, xr.DataArray]:
    """The auxiliary coordinates of one of our outputs that vary in time."""
    time = time_of(chunk)
    return {str(name): x for name, x in chunk.coords.items() if time in x.dims and name not in x.dims}


def _time_attrs(calendar: str | None) -> dict[str, str]:
    if calendar is None:
        return {"long_name": "time, in the units of the training data"}
    if calendar == times.DURATION:
        return {"standard_name": "forecast_period", "units": "seconds", "dtype": "timedelta64[us]"}
    return {"standard_name": "time", "axis": "T", "units": times.EPOCH, "calendar": calendar}


def _with_legal_names(chunk: xr.Dataset) -> xr.Dataset:
    """`chunk` with names that NetCDF forbids, such as u (m/s), replaced and kept in `original_name`."""
    for name in [str(name) for name in chunk.variables if re.search(_FORBIDDEN_NAME, str(name))]:
        legal = re.sub(r"^(?![A-Za-z])", "v", re.sub(r"\W+", "_", name).strip("_")[:100])
        while legal in chunk.variables:
            legal += "_"
        chunk = chunk.rename({name: legal})
        chunk[legal].attrs = chunk[legal].attrs | {"original_name": name}
    return chunk


def _described(chunk: xr.Dataset) -> xr.Dataset:
    """`chunk` with the attributes and types that CF 1.8 requires and archives often lack."""
    chunk = chunk.copy()
    name: Any
    for kind, degrees in _DEGREES.items():
        for name in coordinate_names(chunk, kind):
            chunk[name].attrs |= {"standard_name": kind, "units": degrees}
            if kind == "longitude" and name in chunk.dims and np.ptp(np.sign(np.diff(chunk[name]))):
                around = np.unwrap(chunk[name].values, period=360)
                chunk[name] = name, around - 360 * (around.max() > 360), chunk[name].attrs
    for name, variable in list(chunk.variables.items()):
        attrs = {key: _narrowed(value) for key, value in variable.attrs.items()}
        if not is_mapping(variable) and "standard_name" not in attrs:
            attrs.setdefault("long_name", attrs.get("original_name", name))
        if attrs.get("standard_name") == "realization":
            attrs.setdefault("units", "1")
        if str(name).casefold() in (*DEPTHS, *HEIGHTS) and name in chunk.coords:
            attrs.setdefault("positive", "down" if str(name).casefold() in DEPTHS else "up")
        if str(attrs.get("standard_name")).startswith("projection_") and np.abs(variable.values).max() > 4e4:
            attrs.setdefault("units", "m")  # No map is so many kilometres wide.
        chunk[name] = xr.Variable(variable.dims, _narrowed(variable.values), attrs)
    return chunk.reset_coords([name for name in chunk.coords if is_mapping(chunk[name])])


def _narrowed(value: Any) -> Any:
    """`value` with int64 as int32, or as float if too large, since CF 1.8 has no 64-bit integers."""
    if isinstance(value, str) or np.asarray(value).dtype != np.int64:
        return value
    return np.asarray(value, np.int32 if np.all(np.abs(value) < 2**31) else float)


def _begin(path: Path, chunk: xr.Dataset) -> None:
    encoding = {name: {"_FillValue": None} for name in chunk.coords}
    chunk.to_netcdf(path, engine="netcdf4", unlimited_dims=[time_of(chunk)], encoding=encoding)


def _append(path: Path, chunk: xr.Dataset) -> None:
    time = time_of(chunk)
    numbers = chunk[time].values
    with netCDF4.Dataset(path, "a") as file:
        frames = slice(len(file[time]), len(file[time]) + len(numbers))
        file[time][frames] = numbers
        for name, variable in (fields_of(chunk) | flags_of(chunk)).items():
            index = tuple(frames if dim == time else slice(None) for dim in variable.dims)
            file[name][index] = variable.values
