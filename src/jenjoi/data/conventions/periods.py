"""The period that a value stands for (CF 7.1 and 7.3), and amounts that are summed over one."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions import times

# Attributes of a time coordinate, in seconds: how far the middle of each period lies after its stamp, and its
# length. Bounds are a variable of their own, which a DataArray would lose.
CENTRE, LENGTH = "period_centre", "period_length"
_PACKING_NOISE = 1e-4  # Relative to the largest total.


def described(time: xr.Variable, bounds: xr.Variable) -> xr.Variable:
    """`time` with its `CENTRE` and `LENGTH`, if those are the same for all its `bounds`."""
    if bounds.shape != (*time.shape, 2) or not time.size:
        return time
    stamps, ends = times.to_numbers(time.values.ravel())[0], times.to_numbers(bounds.values.ravel())[0]
    ends = np.sort(ends.reshape(-1, 2)) - stamps[:, None]
    if not np.ptp(ends, axis=0).max() <= 1 or ends[0, 0] == ends[0, 1]:
        return time
    found = {CENTRE: float(ends[0].mean()), LENGTH: float(np.ptp(ends[0]))}
    return xr.Variable(time.dims, time.values, time.attrs | found, time.encoding)


def time_method(attrs: dict[Any, Any]) -> str | None:
    """What `cell_methods` says was done along time, such as "mean" or "sum"."""
    found = re.search(r"(?i)\b\w*time\w*: *(?:\w+: *)*([a-z_]+)", str(attrs.get("cell_methods", "")))
    return found[1].casefold() if found else None


def is_amount(array: xr.DataArray) -> bool:
    """Whether its values are sums over their periods."""
    name = str(array.attrs.get("standard_name", array.name)).casefold()
    return time_method(array.attrs) == "sum" or (("rain" in name or "precip" in name) and "amount" in name)


def by_frame(data: xr.Dataset, leads: np.ndarray | None) -> xr.Dataset:
    """`data`, whose GRIB accumulations become the amount in each frame.

    Some archives sum from the start of a forecast or of a day, and others over one step, under the same
    attributes. Only the former never fall, except where they start anew. `leads` are the frames' steps.
    """
    for name, array in list(data.data_vars.items()):
        time = next((dim for dim in array.dims if array[dim].dtype.kind == "M"), None)
        if array.attrs.get("GRIB_stepType") != "accum" or time is None or array.sizes[time] < 2:
            continue
        values = np.moveaxis(array.values, array.get_axis_num(time), 0)
        changes, space = np.diff(values, axis=0, prepend=np.nan), tuple(range(1, values.ndim))
        falls = np.any(changes < -_PACKING_NOISE * np.nanmax(np.abs(values), initial=0), axis=space)
        anew = np.zeros(len(values), bool) if leads is None else leads == leads.min()
        wet = np.roll(np.any(values > 0, axis=space), 1) & ~anew
        if leads is not None and wet[1:].any():
            running = not falls[wet].any()
        else:
            running = leads is None and 3 * falls.sum() < wet[1:].sum()
        if running:
            warnings.warn(
                f"{name} is accumulated over several frames; took each frame's own share", stacklevel=2
            )
            begins = (anew | falls).reshape(-1, *[1] * len(space))
            values = np.where(begins, values, np.maximum(changes, 0))
        attrs = {key: value for key, value in array.attrs.items() if key != "GRIB_stepType"}
        data[name] = (
            array.dims,
            np.moveaxis(values, 0, array.get_axis_num(time)),
            attrs | {"cell_methods": "time: sum"},
        )
        if step := times.usual_step(np.unique(times.to_numbers(array[time].values)[0])):
            data[time].attrs = {CENTRE: -step / 2, LENGTH: step} | data[time].attrs
    return data
