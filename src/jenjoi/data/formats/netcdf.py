"""Opening the user's gridded files, and writing CF NetCDF a chunk at a time."""

from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jenjoi.data import times
from jenjoi.runtime.atomic import replacing

_SIGNATURES = (b"CDF", b"\x89HDF", b"\x93NUMPY")


def is_gridded(path: Path) -> bool:
    """Whether the file is NetCDF or .npy, whatever its name says."""
    with path.open("rb") as file:
        return file.read(6).startswith(_SIGNATURES)


def open_gridded(path: Path, variables: list[str] | None = None) -> Any:
    """A lazy Dataset, cut down to `variables`, or the memory-mapped array of a .npy file."""
    with path.open("rb") as file:
        start = file.read(6)
    if not start.startswith(_SIGNATURES):
        raise ValueError(f"{path} is neither NetCDF nor .npy")
    try:
        if start == _SIGNATURES[-1]:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        data = xr.open_dataset(path, engine="netcdf4")
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read, and may be truncated: {error}") from None
    if start.startswith(b"CDF") and path.stat().st_size < _stored_bytes(data):
        # The classic format has no length to check, and its library reads zeros past the end.
        raise ValueError(f"{path} is truncated: it is shorter than the values that its header lists")
    if unknown := [name for name in variables or [] if name not in data.data_vars]:
        raise ValueError(f"unknown variable {unknown[0]!r}; {path} has {list(data.data_vars)}")
    return data[variables] if variables else data


def write_chunks(path: Path, chunks: Iterable[xr.Dataset], title: str) -> None:
    """Join `chunks` along time in one file, which appears only once it is complete."""
    with replacing(path) as new:
        for number, chunk in enumerate(chunks):
            time = time_of(chunk)
            numbers, calendar = times.to_numbers(chunk[time].values)
            if number:
                _append(new, chunk, time, numbers)
                continue
            units = {} if calendar is None else {"units": "seconds", "dtype": "timedelta64[us]"}
            units = (
                units if calendar in (None, times.DURATION) else {"units": times.EPOCH, "calendar": calendar}
            )
            chunk = chunk.assign_coords(
                {time: (time, numbers, {"standard_name": "time", "axis": "T", **units})}
            )
            chunk.attrs = {"Conventions": "CF-1.8", "source": f"jenjoi {version('jenjoi')}", "title": title}
            encoding = {name: {"_FillValue": None} for name in chunk.coords}
            chunk.to_netcdf(new, engine="netcdf4", unlimited_dims=[time], encoding=encoding)


def time_of(chunk: xr.Dataset) -> str:
    """The name of the time dimension of one of our outputs."""
    return next(str(dim) for dim in next(iter(chunk.values())).dims if dim != "member")


def _append(path: Path, chunk: xr.Dataset, time: str, numbers: np.ndarray) -> None:
    with netCDF4.Dataset(path, "a") as file:
        frames = slice(len(file[time]), len(file[time]) + len(numbers))
        file[time][frames] = numbers
        for name, variable in chunk.data_vars.items():
            file[str(name)][tuple(frames if dim == time else slice(None) for dim in variable.dims)] = (
                variable.values
            )


def _stored_bytes(data: xr.Dataset) -> int:
    return sum(v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize for v in data.variables.values())
