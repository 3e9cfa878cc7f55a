"""CF decoding of xarray objects: packing, times and their bounds, coordinates and ancillary variables."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from jenjoi.data.conventions import ancillary, networks, periods, times, ugrid
from jenjoi.data.conventions.geography import is_mapping
from jenjoi.data.conventions.names import ENSEMBLE_NAMES, LATITUDES, LONGITUDES, TIME_NAMES
from jenjoi.data.formats import dates

_CALENDARS = {"365": "noleap", "366": "all_leap", "360": "360_day", "no_": "noleap"}
_UNREAD = {
    "compress": "its cells are taken for a row, and not put back on their grid",
    "climatology": "its frames are taken for dated ones",
    "formula_terms": "its levels are taken as numbered, whatever their heights",
}
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def decoded(data: Any) -> Any:
    """`data` with packing, fill values, times and their periods decoded, and with its georeference, flags and
    errors as coordinates."""
    return _as_dataset(_decoded, data)


def with_time_axis(data: Any, integer_dates: bool = True) -> Any:
    """Gridded `data`, decoded, with its valid times as a dimension coordinate."""
    return _as_dataset(lambda dataset: _with_time_axis(_decoded(dataset), integer_dates), data)


def holds_dates(variable: Any) -> bool:
    """Whether `variable` holds dates of any calendar."""
    if variable.dtype.kind != "O" or not variable.size:
        return variable.dtype.kind == "M"
    return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)


def _as_dataset(function: Callable[[xr.Dataset], xr.Dataset], data: Any) -> Any:
    if isinstance(data, xr.Dataset):
        return function(data)
    name = data.name if isinstance(data.name, str) and data.name not in (*data.coords, *data.dims) else "data"
    array = function(data.to_dataset(name=name))[name]
    array.name = data.name
    return array


def _decoded(data: xr.Dataset) -> xr.Dataset:
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    for name, variable in list(data.variables.items()):
        bounds = variable.attrs.get("bounds")
        found = _times(str(name), variable, variable.attrs) if variable.dtype.kind in "iuf" else None
        if found is not None:
            if bounds in data.variables and data[bounds].dtype.kind in "iuf":
                data[bounds] = _times(str(bounds), data[bounds].variable, variable.attrs)
            data[name] = variable = found
        if bounds in data.variables and variable.ndim == 1 and holds_dates(variable):
            data[name] = _within_its_month(variable, data[bounds].variable)
            if holds_dates(data[bounds].variable):
                data[name] = periods.described(data[name].variable, data[bounds].variable)
        for key, effect in _UNREAD.items():
            if key in variable.attrs:
                warnings.warn(f"{name} has the attribute {key}, which is not read: {effect}", stacklevel=2)
    data = networks.with_stations_named(_with_members_named(data))
    data = ugrid.with_positions(ancillary.attached(data))
    space = {dim for v in data.data_vars.values() for dim in v.dims}
    return data.set_coords(
        name
        for name, v in data.data_vars.items()
        if is_mapping(v) or (str(name).casefold() in (*LATITUDES, *LONGITUDES) and set(v.dims) < space)
    )


def _with_members_named(data: xr.Dataset) -> xr.Dataset:
    """`data` with any realization dimension renamed to one of the `ENSEMBLE_NAMES`."""
    for name, variable in list(data.variables.items()):
        marked = variable.attrs.get("standard_name") == "realization" or variable.attrs.get("axis") == "E"
        if marked and variable.ndim == 1 and str(dim := variable.dims[0]).casefold() not in ENSEMBLE_NAMES:
            free = next(usual for usual in ENSEMBLE_NAMES if usual not in {*data.variables, *data.dims})
            data = data.rename({dim: free}) if name == dim or dim in data.dims else data
    return data


def _times(name: str, variable: xr.Variable, attrs: dict[Any, Any]) -> xr.Variable | None:
    """`variable` as dates or durations, if `attrs` say that it is one of those."""
    units = str(attrs.get("units", ""))
    rest = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar", "dtype")}
    if "timedelta" in str(attrs.get("dtype")):
        spans = pd.to_timedelta(variable.values.ravel(), units.rstrip("s")).to_numpy()
        return xr.Variable(variable.dims, spans.reshape(variable.shape), rest)
    if units.startswith("day as %Y%m%d"):
        days = np.floor(variable.values)
        when = _integer_dates(days) + np.round((variable.values - days) * times.DAY).astype("timedelta64[s]")
        return xr.Variable(variable.dims, when, rest)
    if " since " not in units.casefold():
        return None
    try:
        when = cf_times(variable.values, units, attrs.get("calendar"))
    except (ValueError, OverflowError, TypeError):
        raise ValueError(
            f"{name} has the units {units!r}; expected a form like 'days since 2001-01-01'"
        ) from None
    return xr.Variable(variable.dims, when, rest)


def cf_times(values: np.ndarray, units: str, calendar: Any = None) -> np.ndarray:
    """Dates from numbers in CF's `units`; "months since" and "years since" count calendar months."""
    calendar = str(calendar or "standard").casefold()
    calendar = _CALENDARS.get(calendar[:3], calendar)
    unit, reference = re.split(r"(?i) +since +", units.strip(), maxsplit=1)
    unit, reference = unit.casefold(), re.sub(r"(?<=\d)-00?(?=-|$|[ T])", "-01", reference)

    def by_xarray(numbers: np.ndarray, unit: str) -> np.ndarray:
        attrs = {"units": f"{unit} since {reference}", "calendar": calendar}
        with warnings.catch_warnings(action="ignore"):  # xarray warns when it falls back on cftime.
            return xr.decode_cf(xr.Dataset({"t": ("i", numbers.ravel(), attrs)}))["t"].values

    if not (months := {"month": 1, "year": 12}.get(unit.removeprefix("calendar ").rstrip("s"))):
        known = np.abs(values) < 1e30
        when = by_xarray(np.where(known, values, 0), unit).reshape(values.shape)
        return when if known.all() else np.where(known, when, np.datetime64("NaT"))
    origin, kind = times.to_numbers(by_xarray(np.zeros(1), "days"))
    assert kind is not None
    first, whole = times.month_numbers(origin, kind)[0], np.floor(months * values + 1e-3).astype(int)
    begins, ends = times.month_bounds(first + whole, kind)
    within = times.into_month(origin, kind)[0] + np.maximum(months * values - whole, 0) * (ends - begins)
    return times.from_numbers(begins + np.minimum(np.round(within), ends - begins - times.DAY), kind)


def _within_its_month(time: xr.Variable, bounds: xr.Variable) -> xr.Variable:
    """`time` moved to the middle of its `bounds`, if January's mean is stamped February 1, and so on."""
    if bounds.shape != (len(time), 2) or not holds_dates(bounds):
        return time
    begins, ends = bounds.values.T
    long = np.all(times.to_numbers(ends)[0] - times.to_numbers(begins)[0] > 27 * times.DAY)
    stamped_late = long and np.all(time.values == ends)
    return xr.Variable(time.dims, begins + (ends - begins) / 2, time.attrs) if stamped_late else time


def _with_time_axis(data: xr.Dataset, integer_dates: bool) -> xr.Dataset:
    for name, variable in list(data.variables.items()):
        if str(name).casefold() in TIME_NAMES and variable.ndim == 1 and variable.size:
            when = _spelled_dates(variable, integer_dates)
            zone = variable.attrs.get("time_zone") or variable.attrs.get("timezone")
            if zone and (when is not None or variable.dtype.kind == "M"):
                local = pd.Series(variable.values if when is None else when, name=str(name))
                when = dates.from_zone(local, str(zone)).to_numpy()
            if when is not None:
                data = data.assign_coords({name: (variable.dims, when)})

    dated = {str(name): v for name, v in data.variables.items() if v.ndim <= 2 and holds_dates(v)}
    if "valid_time" in dated and "valid_time" not in data.dims:  # GRIB's time is when the forecast began.
        return _by_valid_time(data)
    if any(name in data.dims for name in dated):
        return periods.deaccumulated(data.copy(), None)
    for name, variable in dated.items():
        if variable.ndim == 1 and {name.casefold(), str(variable.dims[0]).casefold()} & set(TIME_NAMES):
            return data.drop_vars(name).assign_coords({variable.dims[0]: variable.values})
    if any(str(dim).casefold() in TIME_NAMES for dim in data.dims):
        return data
    scalar = next((name for name in dated if name.casefold() in TIME_NAMES and not dated[name].ndim), None)
    return data if scalar is None else data.set_coords(scalar).expand_dims(scalar)


def _by_valid_time(data: xr.Dataset) -> xr.Dataset:
    """Forecasts along one axis of valid time. Where several share a time, the shortest lead is kept."""
    valid, step = data["valid_time"].variable, data.variables.get("step")
    leads = None if step is None else times.to_numbers(step.set_dims(dict(valid.sizes)).values.ravel())[0]
    data = data.drop_vars(["valid_time", "time", "step"], errors="ignore")
    if not valid.ndim:
        return data.expand_dims(time=[valid.values[()]])
    pairs = zip(valid.dims, np.indices(valid.shape), strict=True)
    if step is not None and leads is not None:  # Each forecast's steps follow one another.
        order = np.lexsort((leads, times.to_numbers(valid.values.ravel())[0] - leads))
    else:
        order = np.arange(valid.size)
    if valid.ndim > 1 or np.any(np.diff(order) != 1):
        data = data.isel({dim: xr.Variable("_time", index.ravel()[order]) for dim, index in pairs})
    data = data.rename_dims({dim: "time" for dim in data.dims if dim in {"_time", *valid.dims} - {"time"}})
    when, leads = valid.values.ravel()[order], None if leads is None else leads[order]
    data = periods.deaccumulated(data.assign_coords(time=when), leads)
    shortest = np.argsort(np.zeros(len(when)) if leads is None else leads, kind="stable")
    kept = shortest[np.unique(when[shortest], return_index=True)[1]]
    if leads is None or len(kept) == len(when):
        return data
    warnings.warn(
        "the forecasts overlap; took the shortest step for each time. Select others by step", stacklevel=2
    )
    return data.isel(time=kept)


def _spelled_dates(variable: xr.Variable, integers: bool) -> np.ndarray | None:
    """Dates from text such as WRF's 2001-12-31_18:00:00, or from numbers such as 20011231."""
    try:
        if variable.dtype.kind in "SUO" and not holds_dates(variable):
            text = pd.Series(variable.values).map(lambda x: x.decode() if isinstance(x, bytes) else str(x))
            return dates.as_written(text, None)[0].to_numpy()
        if integers and variable.dtype.kind in "iuf":
            return _integer_dates(variable.values)
    except ValueError:
        pass
    return None


def _integer_dates(values: np.ndarray) -> np.ndarray:
    text = pd.Series(np.nan_to_num(values).astype(np.int64)).astype(str)
    digits = len(text[0])
    plausible = digits in _DIGITS and text.str.fullmatch(rf"(?:1[7-9]|2[01])\d{{{digits - 2}}}").all()
    if not plausible or np.any(values % 1 != 0):
        raise ValueError(f"cannot read times such as {values[0]}; expected dates like 20011231")
    return pd.to_datetime(text, format=_DIGITS[digits]).to_numpy()
