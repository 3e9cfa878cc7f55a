"""Between xarray objects and plain arrays: reading labels, arranging by them, and putting them back."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data import times
from jenjoi.data.coordinates import ENSEMBLE_NAMES, TIME_NAMES, cell_order, find
from jenjoi.model.labels import Labels

# These describe how the source file stored or bounded its values, and would be false of ours.
_STORAGE_ATTRS = {
    "_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max",
    "actual_range", "bounds", "coordinates", "grid_mapping", "cell_measures", "ancillary_variables",
}  # fmt: skip


def decoded(data: Any) -> Any:
    """`data` with packing, fill values and times decoded, if its reader has not done so."""
    if isinstance(data, xr.Dataset):
        return xr.decode_cf(data)
    return xr.decode_cf(data.to_dataset(name="_values"))["_values"].rename(data.name)


def time_dimension(data: Any, name: str, space: tuple[str, ...] = ()) -> str:
    """The dimension that holds time, by its name, its CF attributes or its values."""
    dims = [dim for dim in data.dims if dim not in space]

    def holds_time(dim: Any) -> bool:
        marks = data[dim].attrs.get("axis") == "T" or data[dim].attrs.get("standard_name") == "time"
        return (
            marks or data[dim].dtype.kind in "Mm" or hasattr(next(iter(data[dim].values), None), "calendar")
        )

    found = find("time", [dim for dim in dims if dim == "time" or holds_time(dim)] or dims, TIME_NAMES)
    found = found or next(filter(holds_time, dims), None) or (dims[0] if space and len(dims) == 1 else None)
    if found is None:
        raise ValueError(
            f"{name} has dimensions {list(data.dims)}; expected one for time. Rename it to 'time'"
        )
    return str(found)


def sorted_times(data: Any, dim: str, name: str) -> tuple[Any, np.ndarray, str | None]:
    """`data` in time order, its times as numbers, and their calendar."""
    numbers, calendar = times.to_numbers(data[dim].values)
    if np.isnan(numbers).any() or len(np.unique(numbers)) < len(numbers):
        raise ValueError(f"{name} has repeated or missing values of {dim}; expected one frame for each time")
    order = np.argsort(numbers)
    return (data if np.all(np.diff(order) == 1) else data.isel({dim: order})), numbers[order], calendar


def read_labels(data: Any, name: str, channels: bool = False) -> Labels:
    """The labels of `data`; of a Dataset, those of the numeric variables in time with most dimensions."""
    time = time_dimension(data, name)
    channel_dim = None
    if isinstance(data, xr.Dataset):
        fields = {str(n): v for n, v in data.data_vars.items() if time in v.dims and v.dtype.kind in "iuf"}
        fields = {n: v for n, v in fields.items() if not n.endswith(("_bnds", "_bounds"))}
        rank = max((v.ndim for v in fields.values()), default=0)
        fields = {n: v for n, v in fields.items() if v.ndim == rank}
        if len({frozenset(v.dims) for v in fields.values()}) != 1:
            raise ValueError(
                f"{name} has variables {list(data.data_vars)}; choose some that share time and one grid"
            )
    elif channels:
        channel_dim = str(find("channel", data.dims, ("variable", "component", "field")) or data.dims[-1])
        fields = {str(v): data.isel({channel_dim: i}) for i, v in enumerate(data[channel_dim].values)}
    else:
        fields = {"u" if data.name is None else str(data.name): data}

    first = next(iter(fields.values()))
    dims = [str(dim) for dim in first.dims if dim != time and str(dim).casefold() not in ENSEMBLE_NAMES]
    dims = [dim for dim in dims if first.sizes[dim] > 1] or dims[:1]
    if not 1 <= len(dims) <= 3:
        raise ValueError(f"{name} has space dimensions {dims}; expected 1 to 3")
    for dim in dims:
        if first[dim].dtype.kind not in "iuf":
            raise ValueError(
                f"{name} has a dimension {dim} that is not numeric; if it holds fields, pass channels=True"
            )
    described = {**fields, **{dim: first[dim] for dim in dims}}
    attrs = {
        n: {k: _plain(v) for k, v in x.attrs.items() if k not in _STORAGE_ATTRS} for n, x in described.items()
    }
    labels = Labels(
        variables=tuple(fields),
        dims=tuple(dims),
        coords=tuple(tuple(first[dim].values.tolist()) for dim in dims),
        time=time,
        attrs=json.dumps(attrs),
        dataset=isinstance(data, xr.Dataset),
        channel_dim=channel_dim,
    )
    return with_times_of(labels, data, time, name)


def with_times_of(labels: Labels, data: Any, dim: str, name: str) -> Labels:
    """`labels` with the calendar and time step of `data`, if it has a time coordinate."""
    if dim not in data.coords or not data.sizes[dim]:
        return labels
    _, numbers, calendar = sorted_times(data, dim, name)
    return dataclasses.replace(
        labels, calendar=calendar, time_step=times.usual_step(numbers), time_origin=numbers[0].item()
    )


def variables_in(labels: Labels, data: Any, name: str) -> list[xr.DataArray | None]:
    """The part of `data` for each of the model's variables; None for one that it lacks."""
    if isinstance(data, xr.DataArray):
        if (
            labels.channel_dim in data.dims
            and data.sizes[labels.channel_dim] == len(labels.variables)
            and labels.channel_dim not in data.coords
        ):
            return [data.isel({labels.channel_dim: i}) for i in range(len(labels.variables))]
        if labels.channel_dim in data.dims:
            data = {
                str(v): data.isel({labels.channel_dim: i})
                for i, v in enumerate(data[labels.channel_dim].values)
            }
        elif len(labels.variables) == 1:
            return [data]
        else:
            data = {data.name: data}
    found = [find(variable, data) for variable in labels.variables]
    if all(variable is None for variable in found):
        raise ValueError(f"{name} has the variables {list(data)}; expected some of {list(labels.variables)}")
    return [None if variable is None else data[variable] for variable in found]


def arranged(labels: Labels, array: xr.DataArray, leading: list[str], name: str) -> xr.DataArray:
    """`array` with dimensions `(*leading, *space)`, on the grid of `labels` and in its order. Stays lazy."""
    space = []
    for axis, dim in enumerate(labels.dims):
        found = find(dim, [d for d in array.dims if d not in leading])
        if found is None:
            raise ValueError(
                f"{name} has dimensions {list(array.dims)}; expected time and {list(labels.dims)}"
            )
        size = len(labels.coords[axis])
        if found in array.coords:
            order = cell_order(labels, axis, array[found].values, name)
            array = array if np.all(np.diff(order) == 1) else array.isel({found: order})
        elif array.sizes[found] != size:
            raise ValueError(
                f"{name} is on another grid: {found} has {array.sizes[found]} cells; expected {size}"
            )
        space.append(found)
    others = [dim for dim in array.dims if dim not in (*leading, *space)]
    if any(array.sizes[dim] > 1 for dim in others):
        raise ValueError(f"{name} has the extra dimensions {others}; expected time and {list(labels.dims)}")
    return array.squeeze(others, drop=True).transpose(*leading, *space)


def labelled(labels: Labels, states: Any, when: np.ndarray, has_channels: bool) -> xr.DataArray | xr.Dataset:
    """`(time, *state)` or `(member, time, *state)` as the kind of object that `labels` came from."""
    states = np.asarray(states) if has_channels else np.asarray(states)[..., None]
    attrs = json.loads(labels.attrs)
    coords: dict[str, Any] = {labels.time: when}
    coords |= {
        dim: (dim, list(values), attrs.get(dim, {}))
        for dim, values in zip(labels.dims, labels.coords, strict=True)
    }
    if states.ndim > len(coords) + 1:
        coords = {"member": ("member", np.arange(len(states)), {"standard_name": "realization"}), **coords}
    arrays = {
        name: xr.DataArray(states[..., i], coords, list(coords), name, attrs.get(name, {}))
        for i, name in enumerate(labels.variables)
    }
    if labels.channel_dim is not None:
        stacked = xr.Dataset(arrays, attrs=attrs[labels.variables[0]]).to_dataarray(labels.channel_dim)
        return stacked.transpose(..., labels.channel_dim)
    return xr.Dataset(arrays) if labels.dataset or len(arrays) > 1 else arrays[labels.variables[0]]


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    numbers = isinstance(value, list | tuple) and all(isinstance(v, int | float) for v in value)
    return value if numbers or type(value) in (str, int, float) else str(value)
