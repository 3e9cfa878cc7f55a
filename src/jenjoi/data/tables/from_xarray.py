"""Reports in an xarray object, in any of CF's layouts for stations, points and tracks, as a table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jenjoi.data.conventions import geography, times, units
from jenjoi.data.conventions.coordinates import attribute
from jenjoi.data.conventions.decoding import decoded, holds_dates
from jenjoi.data.conventions.missing import within_declared_limits
from jenjoi.data.conventions.names import LATITUDES, LEVELS, LONGITUDES, STATIONS, TIME_NAMES, find
from jenjoi.data.formats.containers import require_small_table
from jenjoi.data.grids.labelling import matching_variable
from jenjoi.data.tables.columns import Reading
from jenjoi.model.labels import Labels


def holds_stations(labels: Labels, data: Any) -> bool:
    """Whether `data` lists places, where a grid would have the model's dimensions."""
    if all(find(dim, data.dims) is not None for dim in labels.dims):
        return False
    data = decoded(data)
    if len(_place_names(labels, data)) < len(labels.dims):
        return find("station", data.dims, STATIONS) is not None
    places = [_variable(data)[name] for name in _place_names(labels, data).values()]
    return "featureType" in data.attrs or len({dim for place in places for dim in place.dims}) <= 1


def station_table(labels: Labels, data: Any, reading: Reading) -> pd.DataFrame:
    """One row for each report, with units in the headers."""
    data = decoded(data)
    if isinstance(data, xr.DataArray):
        named = len(labels.variables) > 1 or reading.variables
        data = data.to_dataset(name=data.name if named else labels.variables[0])
    data = _unragged(data)
    fields = _fields(labels, data, reading)
    first = data[next(iter(fields.values()))]
    require_small_table("the station file", 8 * first.size * len(fields))
    about = {
        name: v
        for name, v in data.variables.items()
        if set(v.dims) <= set(first.dims) and name not in fields.values()
    }
    dated = [name for name, variable in about.items() if holds_dates(variable)]
    identifiers = [name for name, v in about.items() if str(v.attrs.get("cf_role")).endswith("_id")]
    wanted = _place_names(labels, data) | fields
    wanted |= {"time": find(labels.time, dated or about, TIME_NAMES) or next(iter(dated), None)}
    wanted |= {"station": next(iter(identifiers), None) or find("station", about, STATIONS)}
    wanted |= {f"{ours}_std": find(f"{theirs}_std", about, ["std"]) for ours, theirs in fields.items()}
    wanted |= {
        str(name): name for name in about if str(name).casefold() in LEVELS and name not in wanted.values()
    }

    columns = {}
    for ours, theirs in wanted.items():
        if theirs is None:
            continue
        variable, stated = data[theirs].variable, data[theirs].attrs.get("units")
        values = variable.values
        if values.dtype.kind in "iuf" and ours != "station":
            values = within_declared_limits(values.astype(float), variable.attrs, variable.encoding)
        if ours in fields:
            stated = _units(labels, ours, data[theirs], data.get(wanted["time"]), reading.units.get(ours))
            ours = reading.variables.get(ours, ours)
        values = xr.Variable(variable.dims, values).set_dims(dict(first.sizes)).transpose(*first.dims).values
        columns[f"{ours} ({stated})" if stated else ours] = values.ravel()
    table = pd.DataFrame(columns)
    return table[table.iloc[:, [list(wanted).index(name) for name in fields]].notna().any(axis=1)]


def _variable(data: Any) -> Any:
    return data.variables if isinstance(data, xr.Dataset) else data.coords


def _place_names(labels: Labels, data: Any) -> dict[str, Any]:
    """The variables that place a report, by the name that their column should have."""
    held = _variable(data)

    def marked(kind: str, names: tuple[str, ...]) -> Any:
        return find(kind, held, names) or next(
            (n for n in held if held[n].attrs.get("standard_name") == kind), None
        )

    earth = {"lat": marked("latitude", LATITUDES), "lon": marked("longitude", LONGITUDES)}
    found = {dim: find(dim, held) or earth.get(find(dim, earth)) for dim in labels.dims}
    found |= earth if geography.mapped_dims(labels) else {}
    return {ours: theirs for ours, theirs in found.items() if theirs is not None}


def _fields(labels: Labels, data: xr.Dataset, reading: Reading) -> dict[str, Any]:
    """The file's name for each of the model's variables that it reports."""
    found = {
        ours: find(reading.variables[ours], data)
        if ours in reading.variables
        else matching_variable(labels, ours, data)
        for ours in labels.variables
    }
    totals = [name for name in data if _is_total(data[name])]
    if (
        found == {labels.variables[0]: None}
        and len(totals) == 1
        and _is_rain_rate(labels, labels.variables[0])
    ):
        return {labels.variables[0]: totals[0]}
    if not any(found.values()):
        raise ValueError(
            f"the stations report {list(data)}; expected some of {list(labels.variables)}. "
            "Name the right one with --variable or variables="
        )
    return {ours: theirs for ours, theirs in found.items() if theirs is not None}


def _is_total(array: xr.DataArray) -> bool:
    name = str(array.attrs.get("standard_name", array.name)).casefold()
    return ("rain" in name or "precip" in name) and (
        "amount" in name or "sum" in array.attrs.get("cell_methods", "")
    )


def _is_rain_rate(labels: Labels, variable: str) -> bool:
    return units.converts(attribute(labels, variable, "units"), "mm/h")


def _units(labels: Labels, variable: str, array: xr.DataArray, when: Any, given: str | None) -> str | None:
    """The units of `array`. A gauge's totals count as rates over the time between its reports."""
    stated = array.attrs.get("units")
    total = _is_total(array) and (stated is None or units.converts(stated, "mm"))
    if given or not total or not _is_rain_rate(labels, variable) or when is None:
        return stated
    numbers = np.unique(times.to_numbers(when.values.ravel())[0])
    step = times.usual_step(numbers[np.isfinite(numbers)])
    if step is None:
        return stated or "mm"
    if stated is None:
        warnings.warn(f"took {array.name}, which states no units, for mm in each {step:g} s", stacklevel=2)
    return units.per_seconds(stated or "mm", step)


def _unragged(data: xr.Dataset) -> xr.Dataset:
    """`data` with what it says of each station repeated for each of that station's reports."""
    for name, variable in list(data.variables.items()):
        if (reports := variable.attrs.get("sample_dimension")) in data.dims:
            stations, owners = (
                variable.dims[0],
                np.repeat(np.arange(variable.size), variable.values.astype(int)),
            )
        elif (stations := variable.attrs.get("instance_dimension")) in data.dims:
            reports, owners = variable.dims[0], variable.values.astype(int)
        else:
            continue
        data = data.drop_vars([name]).isel(
            {reports: slice(len(owners)), stations: xr.Variable(reports, owners)}
        )
    return data
