"""Writing Zarr, a chunk at a time, by one process or by all of them at once."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.formats.netcdf import as_cf, fields_of, flags_of, time_of
from jenjoi.runtime.atomic import replacing
from jenjoi.runtime.cluster import replacing_together, wait_for_all
from jenjoi.runtime.extras import extra
from jenjoi.runtime.placement import is_first_process
from jenjoi.runtime.slabs import Slab

_VALUES_IN_A_FILE = 2**20


def write_zarr(
    path: Path, chunks: Iterable[tuple[xr.Dataset, Sequence[Any]]], title: str, slab: Slab | None
) -> None:
    """Join `chunks` along time in one store, which appears only once it is complete.

    Each is a dataset and the values of its variables. With a `slab`, every process calls this, and the
    values cover that slab alone.
    """
    zarr, done = extra("zarr", "writing Zarr"), 0
    with replacing(path) if slab is None else replacing_together(path) as new:
        for chunk, values in chunks:
            chunk = as_cf(chunk, title)
            time = time_of(chunk)
            frames = slice(done, done := done + chunk.sizes[time])
            if is_first_process():
                if not frames.start:
                    _begin(new, chunk, slab)
                group = zarr.open_group(new, mode="r+", use_consolidated=False)
                for name, field in (fields_of(chunk) | flags_of(chunk) | {time: chunk[time]}).items():
                    group[name].resize(tuple({**field.sizes, time: done}.values()))
                for name in (time, *flags_of(chunk)):
                    group[name][frames] = chunk[name].values
            if slab is not None:
                wait_for_all()
            for (name, field), own in zip(fields_of(chunk).items(), values, strict=True):
                region = {time: frames} | ({field.dims[_split(field, slab)]: slab.cells} if slab else {})
                index = tuple(region.get(dim, slice(None)) for dim in field.dims)
                zarr.open_array(new / name, mode="r+")[index] = np.asarray(own)
            if slab is not None:
                wait_for_all()  # Or the first might rewrite an array's description while another reads it.
        if is_first_process():
            zarr.consolidate_metadata(new)


def _begin(path: Path, chunk: xr.Dataset, slab: Slab | None) -> None:
    """Create an empty store in Zarr format 2, which most readers know. No chunk spans two processes."""
    time = time_of(chunk)
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in chunk.coords}
    for name in (time, *flags_of(chunk)):
        encoding[name]["chunks"] = (_VALUES_IN_A_FILE // 256,)
    for name, field in fields_of(chunk).items():
        sizes = [1 if dim in (time, "member") else size for dim, size in field.sizes.items()]
        if slab is not None:
            sizes[_split(field, slab)] = slab.width
        sizes[field.dims.index(time)] = int(np.clip(_VALUES_IN_A_FILE // np.prod(sizes), 1, 4096))
        encoding[name] = {"chunks": tuple(sizes)}
    chunk.isel({time: slice(0)}).to_zarr(path, mode="w", encoding=encoding, zarr_format=2, consolidated=False)


def _split(field: xr.DataArray, slab: Slab) -> int:
    return field.ndim - len(slab.space) + slab.axis
