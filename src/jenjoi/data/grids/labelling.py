"""Between xarray objects and plain arrays: reading labels, arranging by them, and putting them back."""

import dataclasses
import json
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions import ancillary, geography, networks, periods, times, units
from jenjoi.data.conventions.coordinates import attribute, attributes, cell_order, is_longitude, same_axis
from jenjoi.data.conventions.decoding import holds_dates
from jenjoi.data.conventions.missing import within_declared_limits, without_codes
from jenjoi.data.conventions.names import ENSEMBLE_NAMES, TIME_NAMES, find
from jenjoi.data.conventions.timeline import calendar_periods
from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import as_floats

_VERSIONS = "expver"  # ERA5 splits its final and its preliminary frames along this dimension.


def time_dimension(data: Any, name: str, space: tuple[str, ...] = ()) -> str:
    """The dimension that holds time, by its name, its CF attributes or its values."""
    dims = [dim for dim in data.dims if dim not in space]

    def holds_time(dim: Any) -> bool:
        marks = data[dim].attrs.get("axis") == "T" or data[dim].attrs.get("standard_name") == "time"
        return marks or data[dim].dtype.kind == "m" or holds_dates(data[dim].variable)

    found = find(
        "time", [dim for dim in dims if dim == "time" or holds_time(dim)] or dims, (*TIME_NAMES, "year")
    )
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


def restamped(data: Any, name: str, calendar: str, into: float | None = None) -> Any:
    """Monthly `data` with its frames in the same months of `calendar`; see `times.by_month`."""
    time = time_dimension(data, name)
    stamps = times.by_month(data[time].values, calendar, into)
    return data.assign_coords({time: (time, stamps, data[time].attrs)})


def fields_of(data: Any, name: str, channels: bool = False) -> tuple[dict[str, xr.DataArray], str | None]:
    """The fields of `data` (of a Dataset, those with most dimensions), and its channel dimension or None."""
    if isinstance(data, xr.DataArray):
        if not channels:
            return {"u" if data.name is None else str(data.name): data}, None
        dim = str(find("channel", data.dims, ("variable", "component", "field")) or data.dims[-1])
        return {str(v): data.isel({dim: i}) for i, v in enumerate(data[dim].values)}, dim
    time = time_dimension(data, name)
    fields = {str(n): v for n, v in data.data_vars.items() if time in v.dims and v.dtype.kind in "iuf"}
    fields = {n: v for n, v in fields.items() if not n.endswith(("_bnds", "_bounds"))}
    rank = max((v.ndim for v in fields.values()), default=0)
    fields = {n: v for n, v in fields.items() if v.ndim == rank}
    if len({frozenset(v.dims) for v in fields.values()}) != 1:
        raise ValueError(
            f"{name} has variables {list(data.data_vars)}; choose some that share time and one grid"
        )
    return fields, None


def read_labels(data: Any, name: str, channels: bool = False) -> Labels:
    """The `Labels` of `data`: its variables, grid, calendar and time step."""
    fields, channel_dim = fields_of(data, name, channels)
    labels = labels_for(fields, name, isinstance(data, xr.Dataset), channel_dim)
    return with_times_of(labels, data, labels.time, name)


def labels_for(
    fields: dict[str, xr.DataArray], name: str, dataset: bool, channel_dim: str | None, listed: bool = False
) -> Labels:
    """The `Labels` of `fields`, with no calendar or time step yet. With `listed`, their cells are sites."""
    first = next(iter(fields.values()))
    time = time_dimension(first, name)
    dims = [dim for dim in map(str, first.dims) if dim != time]
    dims = [dim for dim in dims if dim.casefold() not in (*ENSEMBLE_NAMES, _VERSIONS)]
    dims = [dim for dim in dims if first.sizes[dim] > 1] or dims[:1]
    if not 1 <= len(dims) <= 3:
        raise ValueError(f"{name} has space dimensions {dims}; expected 1 to 3")
    listed = len(dims) == 1 and (listed or networks.lists_sites(first, dims[0]))
    for dim in dims:
        if first[dim].dtype.kind not in "iuf" and not listed:
            raise ValueError(
                f"{name} has a dimension {dim} that is not numeric; if it holds fields, pass channels=True"
            )
    described = {**fields, **{dim: first[dim] for dim in (time, *dims)}}
    labels = Labels(
        variables=tuple(fields),
        dims=tuple(dims),
        coords=tuple(tuple(first[dim].values.tolist()) for dim in dims),
        time=time,
        attrs=json.dumps({n: geography.lasting_attrs(x) for n, x in described.items()}),
        dataset=dataset,
        channel_dim=channel_dim,
        geography=geography.describe(fields, dims),
    )
    if listed:
        return networks.as_sites(labels, first)
    for axis, values in enumerate(labels.coords):
        if is_longitude(labels, axis) and abs(abs(values[-1] - values[0]) - 360) < 1e-3:
            once = {n: x.isel({dims[axis]: slice(-1)}, missing_dims="ignore") for n, x in fields.items()}
            return labels_for(once, name, dataset, channel_dim)
    return labels


def with_times_of(labels: Labels, data: Any, dim: str, name: str) -> Labels:
    """`labels` with the calendar and time step of `data`, if it has a time coordinate."""
    if dim not in data.coords or not data.sizes[dim]:
        return labels
    return with_times(labels, *sorted_times(data, dim, name)[1:])


def with_times(labels: Labels, numbers: np.ndarray, calendar: str | None) -> Labels:
    """`labels` for frames at the sorted times `numbers`."""
    step = times.usual_step(numbers)
    periods = calendar_periods(numbers, step, calendar)
    return dataclasses.replace(
        labels, calendar=calendar, time_step=step, time_origin=numbers[0].item(), periods=periods
    )


def variables_in(labels: Labels, data: Any, name: str) -> list[xr.DataArray | None]:
    """The part of `data` for each of the model's variables; None for one that it lacks."""
    if isinstance(data, xr.DataArray):
        if (dim := labels.channel_dim) in data.dims:
            channels = [data.isel({dim: i}) for i in range(data.sizes[dim])]
            if dim not in data.coords and len(channels) == len(labels.variables):
                return [*channels]
            data = dict(zip(map(str, data[dim].values), channels, strict=True))
        elif len(labels.variables) == 1:
            data = {labels.variables[0]: data}
        else:
            data = {data.name: data}
    found = [matching_variable(labels, variable, data) for variable in labels.variables]
    if found == [None] and list(data) == ["value"]:  # An image has no name for what it shows.
        found = ["value"]
    if all(variable is None for variable in found):
        raise ValueError(f"{name} has the variables {list(data)}; expected some of {list(labels.variables)}")
    parts = [None if variable is None else data[variable] for variable in found]
    return [
        _as_variable(labels, variable, part, name) if isinstance(part, xr.DataArray) else part
        for variable, part in zip(labels.variables, parts, strict=True)
    ]


def matching_variable(labels: Labels, variable: str, data: Any) -> Any:
    """The name in `data` of the model's `variable`: its own, or the only one with its standard name."""
    if (found := find(variable, data)) is not None:
        return found
    standard = attribute(labels, variable, "standard_name")
    for key, wanted in [("original_name", variable), ("standard_name", standard)]:
        alike = [n for n in data if wanted and getattr(data[n], "attrs", {}).get(key) == wanted]
        if len(alike) == 1 and find(str(alike[0]), labels.variables) is None:
            return alike[0]
    return None


def _as_variable(labels: Labels, variable: str, array: xr.DataArray, name: str) -> xr.DataArray:
    ours, theirs = attribute(labels, variable, "standard_name"), array.attrs.get("standard_name")
    renamed = find(variable, [array.name]) is None
    alike = "unknown" in (ours, theirs) or {ours, theirs} == {"geopotential", "geopotential_height"}
    if renamed and name != "std" and ours and theirs and not alike and ours != theirs:
        raise ValueError(f"{name} holds {theirs}; expected the model's {ours}")
    methods = [periods.time_method(a) for a in (array.attrs, attributes(labels, variable))]
    if None not in methods and len(set(methods)) > 1 and {"maximum", "minimum"} & set(methods):
        warnings.warn(
            f"{name} holds the {methods[0]} of each period, and the model the {methods[1]}", stacklevel=2
        )
    return geography.at_level(labels, variable, array, name)


def conversion_of(
    labels: Labels, variable: str, array: xr.DataArray, name: str, stated: Any = None
) -> units.Conversion:
    """The conversion of `array`, or of its error in `stated` units, to the units and period of `variable`."""

    def length() -> float:
        own = max((each.attrs.get(periods.LENGTH, 0) for each in array.coords.values()), default=0)
        return own or periods.models_period(labels) or np.nan

    array = array.assign_attrs(units=stated) if stated else array
    factor, stated = periods.over_models_period(labels, variable, array, length)
    wanted, standard = (attribute(labels, variable, key) for key in ("units", "standard_name"))
    found = units.conversion(stated, wanted, f"{variable} in {name}", standard)
    return units.Conversion(found.slope * float(factor), found.offset)


def values_of(
    labels: Labels, variable: str, array: xr.DataArray, name: str, usual: tuple[float, float] | None = None
) -> np.ndarray:
    """The values of an `arranged` array in the units of the model's `variable`; NaN if missing or flagged."""
    convert = conversion_of(labels, variable, array, name)
    values = array.values
    if values.dtype.kind != "f":
        values = values.astype(float) if values.dtype.kind in "iub" else as_floats(values, name)
    values = within_declared_limits(values, array.attrs, array.encoding)
    values = ancillary.without_flagged(values, array)
    values = without_codes(values, variable, usual and (convert.back(usual[0]), convert.back(usual[1])))
    if _VERSIONS in array.dims:
        values = np.take_along_axis(values, np.isnan(values).argmin(axis=-1)[..., None], -1)[..., 0]
    return as_floats(convert(values), name)


def arranged(labels: Labels, array: xr.DataArray, leading: list[str], name: str) -> xr.DataArray:
    """`array` with dimensions `(*leading, *space)`, on the grid of `labels` and in its order. Stays lazy."""
    space: list[str] = []
    for axis, dim in enumerate(labels.dims):
        found = same_axis(labels, axis, {d: array[d] for d in array.dims if d not in (*leading, *space)})
        if listed := networks.network_of(labels):
            lists = (d for d in array.dims if d not in leading and networks.lists_sites(array, str(d)))
            found = found or next(lists, None)
        if found is None:
            raise ValueError(
                f"{name} has dimensions {list(array.dims)}; expected time and {list(labels.dims)}"
            )
        size = len(labels.coords[axis])
        if listed:
            array = networks.in_site_order(labels, array, found, name)
        elif found in array.coords:
            values, stated = array[found].values, array[found].attrs.get("units")
            if stated != (wanted := attribute(labels, dim, "units")) and units.converts(stated, wanted):
                values = units.conversion(stated, wanted, dim)(values)
            order = cell_order(labels, axis, values, name)
            array = array if np.array_equal(order, np.arange(len(values))) else array.isel({found: order})
        elif array.sizes[found] != size:
            raise ValueError(
                f"{name} is on another grid: {found} has {array.sizes[found]} cells; expected {size}"
            )
        space.append(found)
    others = [dim for dim in array.dims if dim not in (*leading, *space, _VERSIONS)]
    if any(array.sizes[dim] > 1 for dim in others):
        raise ValueError(f"{name} has the extra dimensions {others}; expected time and {list(labels.dims)}")
    array = array.squeeze(others, drop=True).transpose(*leading, *space, ...)
    geography.require_same_place(labels, array, name)
    return array


def labelled(
    labels: Labels, states: Any, when: np.ndarray, has_channels: bool, leading_channels: bool = False
) -> xr.DataArray | xr.Dataset:
    """`(time, *state)` or `(member, time, *state)` as the kind of object that `labels` came from."""
    states = np.asarray(states) if has_channels else np.asarray(states)[..., None]
    states = np.moveaxis(states, -len(labels.dims) - 1, -1) if leading_channels else states
    attrs = json.loads(labels.attrs)
    coords: dict[str, Any] = {labels.time: when}
    for dim, values in zip(labels.dims, labels.coords, strict=True):
        coords[dim] = (dim, list(values), attrs.get(dim, {}))
    if states.ndim > len(coords) + 1:
        coords = {"member": ("member", np.arange(len(states)), {"standard_name": "realization"}), **coords}
    dims, known = list(coords), geography.geography(labels)
    mapping = {"grid_mapping": known.mapping} if known.mapping else {}
    attrs |= {name: attrs.get(name, {}) | mapping for name in labels.variables}
    arrays = {
        name: xr.DataArray(states[..., i], coords | known.coords, dims, name, attrs[name])
        for i, name in enumerate(labels.variables)
    }
    if labels.channel_dim is not None:
        stacked = xr.Dataset(arrays, attrs=attrs[labels.variables[0]]).to_dataarray(labels.channel_dim)
        return stacked.transpose(..., labels.channel_dim)
    if known.mesh:
        topology = {name: part for name, part in known.mesh.items() if name not in known.coords}
        return xr.Dataset(arrays | topology)
    return xr.Dataset(arrays) if labels.dataset or len(arrays) > 1 else arrays[labels.variables[0]]
