"""CF discrete sampling geometries (stations, points, profiles and trajectories) as tables of reports."""

import functools
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jenjoi.data.conventions import ancillary, geography, networks, periods, times, units
from jenjoi.data.conventions.coordinates import attribute, by_axis, is_marked, position_among, same_axis
from jenjoi.data.conventions.decoding import decoded, holds_dates
from jenjoi.data.conventions.missing import within_declared_limits
from jenjoi.data.conventions.names import LEVELS, STATIONS, TIME_NAMES, find
from jenjoi.data.formats.containers import require_small_table
from jenjoi.data.grids.labelling import matching_variable
from jenjoi.data.tables.columns import Reading
from jenjoi.model.labels import Labels


def holds_stations(labels: Labels, data: Any) -> bool:
    """Whether `data` holds point reports, rather than fields on the model's grid or at its sites."""
    if (sites := networks.network_of(labels)) is not None:
        return _has_new_sites(sites, decoded(data))
    if all(same_axis(labels, axis, {d: data[d] for d in data.dims}) for axis in range(len(labels.dims))):
        return False
    data = decoded(data)
    held = data.variables if isinstance(data, xr.Dataset) else data.coords
    places = [held[name] for name in _place_names(labels, held).values()]
    if len(places) < len(labels.dims):
        return find("station", data.dims, STATIONS) is not None
    return "featureType" in data.attrs or len({dim for place in places for dim in place.dims}) <= 1


def _has_new_sites(sites: networks.ObservingNetwork, data: Any) -> bool:
    """Whether `data` has sites that the model lacks, or repeats one, and so must be placed by position."""
    data = networks.with_levels_listed(data) if sites.level else data
    dim = find(sites.dim, data.dims, STATIONS)
    if dim is None or not sites.position or not position_among(networks.along(data, dim)):
        return dim is None and bool(sites.position)
    if dim != sites.dim and (sites.names is None or dim not in data.coords):
        return True
    numbers = sites.numbers_along(data, dim)[0]
    return bool(np.any(numbers < 0)) or len(np.unique(numbers)) < len(numbers)


def station_table(labels: Labels, data: Any, reading: Reading) -> pd.DataFrame:
    """The xarray object `data` as a table with one row for each report, and with units in the headers."""
    data, labels = decoded(data), networks.for_points(labels)
    if isinstance(data, xr.DataArray):
        named = len(labels.variables) > 1 or reading.variables
        data = data.to_dataset(name=data.name if named else labels.variables[0])
    data = _unragged(data)
    fields = _fields(labels, data, reading)
    first = data[next(iter(fields.values()))]
    require_small_table("the station file", 8 * first.size * len(fields))
    others = data.drop_vars(fields.values()).variables
    about = {name: variable for name, variable in others.items() if set(variable.dims) <= set(first.dims)}
    dated = [name for name, variable in about.items() if holds_dates(variable)]
    identifiers = [name for name, v in about.items() if str(v.attrs.get("cf_role")).endswith("_id")]
    wanted = _place_names(labels, about) | fields
    wanted |= {"time": find(labels.time, dated or about, TIME_NAMES) or next(iter(dated), None)}
    wanted |= {"station": next(iter(identifiers), None) or find("station", about, STATIONS)}
    for ours, theirs in fields.items():
        error = ancillary.stated_error(data[theirs])
        wanted[f"{ours}_std"] = find(f"{theirs}_std", about, ["std"]) if error is None else error.name
    wanted |= {name: find(name, about) for name in geography.geography(labels).covariates}
    wanted |= _levels(labels, data, about, wanted)

    def spread_out(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(dict(first.sizes)).values.ravel()

    columns, summed = {}, {}
    for ours, theirs in wanted.items():
        if theirs is None:
            continue
        array, stated = data[theirs], data[theirs].attrs.get("units")
        values = array.values
        if values.dtype.kind in "iuf" and ours != "station":
            values = within_declared_limits(values.astype(float), array.attrs, array.encoding)
        if ours in fields:
            values = ancillary.without_flagged(values, array)
        values = spread_out(xr.Variable(array.dims, values))
        if ours in fields and ours not in reading.units and wanted["time"] and values.dtype.kind == "f":
            summed[ours] = array, functools.partial(_durations, data, wanted, array, spread_out)
        if (field := ours if ours in fields else ours.removesuffix("_std")) in summed:
            like, lengths = summed[field]
            like = like.assign_attrs(units=stated) if stated else like
            factor, stated = periods.over_models_period(labels, field, like, lengths)
            values = values * factor
        if ours == "time" and attribute(labels, labels.time, periods.CENTRE) is not None:
            values = _in_the_middle(values, array.attrs.get(periods.CENTRE, 0))
        ours = reading.variables.get(ours, ours)
        columns[f"{ours} ({stated})" if stated else ours] = values
    table = pd.DataFrame(columns)
    held = [name for name, theirs in wanted.items() if theirs is not None]
    return table[table.iloc[:, [held.index(name) for name in fields]].notna().any(axis=1)]


def _levels(
    labels: Labels, data: xr.Dataset, about: dict[Any, xr.Variable], taken: dict[str, Any]
) -> dict[str, Any]:
    """The vertical coordinates to copy, by column name. A profile needs the model to state its level."""
    ours, found = next(iter(geography.geography(labels).levels.values()), None), {}
    for name, variable in about.items():
        usual = str(name).casefold() in LEVELS
        if name in taken.values() or not (usual or is_marked(variable.attrs, "vertical")):
            continue
        stated = variable.attrs.get("units")
        if usual:
            found[str(name)] = name
        elif not _varies(variable, data):
            continue
        elif ours is not None and (ours.units == stated or units.converts(stated, ours.units)):
            found[ours.name] = name
        else:
            raise ValueError(
                f"the reports are at several levels of {name} ({stated}), and the model is at "
                f"{ours or 'one that it does not state'}; keep the values at the model's level"
            )
    return found


def _varies(variable: xr.Variable, data: xr.Dataset) -> bool:
    """Whether a vertical coordinate tells a station's reports apart, and is not just its altitude."""
    profiles = "profile" in str(data.attrs.get("featureType")).casefold()
    pressure = "pressure" in str(variable.attrs.get("standard_name"))
    downward = pressure or variable.attrs.get("positive") == "down"
    return (profiles or downward or variable.ndim > 1) and len(np.unique(variable.values)) > 1


def _in_the_middle(stamps: np.ndarray, seconds: float) -> np.ndarray:
    numbers, calendar = times.to_numbers(stamps)
    return times.from_numbers(numbers + seconds, calendar) if seconds else stamps


def _place_names(labels: Labels, held: Any) -> dict[str, Any]:
    """The names in `held` of the position coordinates, keyed by the name that each column should have."""
    theirs = by_axis(held)
    alike = {dim: theirs.get(axis) for axis, dim in geography.horizontal_dims(labels).items()}
    found = {dim: same_axis(labels, i, dict(held)) or alike.get(dim) for i, dim in enumerate(labels.dims)}
    if geography.mapped_dims(labels):
        found |= {axis: find(axis, held) or theirs.get(axis) for axis in ("lat", "lon")}
    return {ours: name for ours, name in found.items() if name is not None}


def _fields(labels: Labels, data: xr.Dataset, reading: Reading) -> dict[str, Any]:
    """The file's name for each of the model's variables that it reports."""
    found = {
        ours: find(reading.variables[ours], data)
        if ours in reading.variables
        else matching_variable(labels, ours, data)
        for ours in labels.variables
    }
    only = labels.variables[0]
    if found == {only: None} and units.converts(attribute(labels, only, "units"), "mm/h"):
        # A model of rain rates reads a file's one precipitation total, whatever that is called.
        totals = [name for name in data if periods.is_amount(data[name])]
        totals = [name for name in totals if re.search("(?i)rain|precip", f"{name} {data[name].attrs}")]
        if len(totals) == 1:
            return {only: totals[0]}
    if not any(found.values()):
        raise ValueError(
            f"the stations report {list(data)}; expected some of {list(labels.variables)}. "
            "Name the right one with --variable or variables="
        )
    return {ours: theirs for ours, theirs in found.items() if theirs is not None}


def _durations(data: xr.Dataset, wanted: dict[str, Any], array: xr.DataArray, spread_out: Any) -> np.ndarray:
    """The seconds over which each amount was summed: by its bounds, or else its own station's usual step."""
    time = data[wanted["time"]]
    if (bounds := time.attrs.get("bounds") or time.encoding.get("bounds")) in data.variables:
        ends = times.to_numbers(data[bounds].values.ravel())[0].reshape(*time.shape, 2)
        return spread_out(xr.Variable(time.dims, np.ptp(ends, axis=-1)))
    if periods.LENGTH in time.attrs:
        return np.full(array.size, time.attrs[periods.LENGTH])
    numbers = times.to_numbers(spread_out(time.variable))[0]
    names = [name for key, name in wanted.items() if name and key in ("station", "lat", "lon", "x", "y")]
    placing = [spread_out(data[name].variable) for name in names]
    # A gauge that reports seldom is missing at the others' times.
    reported = pd.Series(np.where(np.isnan(spread_out(array.variable).astype(float)), np.nan, numbers))
    steps = reported.groupby(placing or np.zeros(len(numbers)), dropna=False).transform(
        lambda own: periods.reporting_period(np.unique(own.dropna()))
    )
    return (steps.fillna(steps.median()) if steps.notna().any() else steps).to_numpy()


def _unragged(data: xr.Dataset) -> xr.Dataset:
    """CF ragged arrays (9.3.3 and 9.3.4) expanded, so that each report has its station's variables."""
    for name, variable in list(data.variables.items()):
        if (reports := variable.attrs.get("sample_dimension")) in data.dims:
            stations = variable.dims[0]
            owners = np.repeat(np.arange(variable.size), variable.values.astype(int))
        elif (stations := variable.attrs.get("instance_dimension")) in data.dims:
            reports, owners = variable.dims[0], variable.values.astype(int)
        else:
            continue
        selection = {reports: slice(len(owners)), stations: xr.Variable(reports, owners)}
        data = data.drop_vars([name]).isel(selection)
    return data
