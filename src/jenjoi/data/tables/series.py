"""Training data from a table of station reports alone, as time series `(time, station)`."""

import dataclasses
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from jenjoi.data.conventions import networks, times, units
from jenjoi.data.conventions.ancillary import FLAG_SUFFIX
from jenjoi.data.conventions.coordinates import PAIRS, horizontal_axis, words_of
from jenjoi.data.conventions.names import DEPTHS, LEVELS
from jenjoi.data.formats import cells
from jenjoi.data.formats.containers import members
from jenjoi.data.formats.tabular import read_tables, with_first_column_named
from jenjoi.data.tables.columns import IDENTIFIERS, TIME_PARTS, Reading, Roles, Table
from jenjoi.data.tables.positions import with_positions
from jenjoi.data.tables.reading import flattened
from jenjoi.data.tables.row_times import row_times
from jenjoi.data.tables.standard_form import places
from jenjoi.data.tables.stations import melted, station_names
from jenjoi.model.labels import Labels
from jenjoi.runtime.memory import machine_memory

_VERTICAL = {*LEVELS, "z", "altitude", "elevation", "pressure", "pres"}
_MOST_LEVELS = 12  # Per station, for a column that only its few values mark as a level.
_MOST_EMPTY = 12  # Frames for each one that has a survey. Beyond that, surveys are pooled.


def _labels_of(columns: Sequence[Any]) -> Labels:
    """Labels under which a table's time and position can be read, before its variables are known."""
    # With so long a step, a table need have no column for the month or the day.
    options = (
        Labels((), dims, ((-np.inf, np.inf),) * len(dims), calendar=times.STANDARD, time_step=400 * times.DAY)
        for dims in (*PAIRS, ("x",), ())
    )
    return next(labels for labels in options if Roles(labels, columns, Reading()).has(*labels.dims))


def _table(data: pd.DataFrame, **known: Any) -> Table:
    """`data` as a `Table` with no model to go by. `known` are any fields of its `Labels` that are known."""
    return Table(dataclasses.replace(_labels_of(data.columns), **known), data, Reading())


def read_plain_table(
    paths: Sequence[Path], given: Sequence[str] = (), variable: str = "value"
) -> pd.DataFrame:
    """The rows of text files, workbooks or Parquet files, when there is no model yet to read them by.

    A table among them with positions and no times places the reports of the others, as in `located`.
    """
    tables = [
        _table(with_first_column_named(data))
        for path in paths
        for file in members(path)
        for data in read_tables(file, lambda names: len(Roles(_labels_of(names), names, Reading()).found))
    ]
    timed = [table.data for table in tables if table.time_role]
    lists = [table.data for table in tables if table.place and not table.time_role]
    if timed and lists:
        return located(pd.concat(timed), pd.concat(lists), given, variable)
    return pd.concat([table.data for table in tables])


def holds_sites(data: pd.DataFrame) -> bool:
    """Whether `data` has times or positions, and so may be a record to train on."""
    table = _table(data)
    return bool(table.time_role or table.place)


def located(table: Any, stations: Any, given: Sequence[str] = (), variable: str = "value") -> pd.DataFrame:
    """`table` with the positions and the `given` columns of `stations`, a table or a file.

    If it has a column for each station, their values are named `variable`.
    """
    stations = flattened(stations) if hasattr(stations, "iloc") else read_plain_table([Path(stations)])
    labels = _labels_of(stations.columns)
    if not labels.dims:
        raise ValueError(f"stations has {list(stations.columns)}; expected lat and lon, or x and y")
    labels = dataclasses.replace(labels, variables=(variable,), geography=json.dumps({"covariates": given}))
    return with_positions(Table(labels, flattened(table), Reading()), stations)


def as_series(
    data: Any, given: Sequence[str], variables: Sequence[str] | None = None, stations: Any = None
) -> xr.Dataset:
    """The table's numeric columns as a Dataset `(time, station)`. `given` columns become site coordinates.

    Each variable's `_std`, if the table has one, is there as a coordinate too.
    """
    data = flattened(data)
    variable = variables[0] if variables else "value"
    wide = _is_wide(_table(data))
    if stations is not None:
        data = located(data, stations, given, variable)
    elif wide:
        data = _from_wide(data, variable)
    table = _table(data)
    if table.place and not table.time_role:  # It is one survey.
        table = _table(data := data.assign(time=0))
    if not table.time_role or not (table.place or table.has("<station>")):
        raise ValueError(f"the table has {list(data.columns)}; expected a time, and a station or a position")
    if table.has("time") and " since " not in table.remark("time") and _is_counter(table.cells("time")):
        table = _table(data, calendar=None)

    where = pd.DataFrame(places(table), data.index)
    if "lon" in where and where["lon"].min() < 0 and where["lon"].max() >= 180:  # In both conventions.
        where["lon"] = where["lon"].mask(where["lon"] >= 180, where["lon"] - 360)
    station = _stations(table, where)
    when = row_times(table)
    if where.isna().to_numpy().any():  # Some files give a station's position in its first row alone.
        by_station = where.groupby(station)
        where = where.fillna(by_station.transform("first").where(by_station.transform("nunique") == 1))
    usable = when.notna() & station.notna() & where.notna().all(axis=1)
    if not usable.all():
        warnings.warn(f"left out {np.sum(~usable)} rows with no time, station or position", stacklevel=3)
    table = table.with_data(data[usable])
    where, station, when = (x[usable] for x in (where, station, when))
    numbers, attrs = _numeric_columns(table)
    if lacking := [name for name in (*given, *(variables or ())) if name not in numbers]:
        raise ValueError(f"the table has no column of numbers named {lacking[0]!r}; it has {list(data)}")
    errors = [name for name in numbers if name == "std" or name.removesuffix("_std") in set(numbers) - {name}]
    others = [name for name in numbers if name not in (*given, *errors)]

    site = _sites(station, where)
    level = _level(numbers[others], variables or (), site, when, where)
    if level is not None:
        others.remove(level)
        attrs[level] = attrs.get(level, {}) | {"axis": "Z"}
        if (unknown := numbers[level].isna()).any():
            raise cells.refusal(numbers[level].rename(level), unknown, "is no level; give each row one")
        site = site.groupby([site, numbers[level]]).ngroup()
    _report_repeats(table, site, when)
    when, frames = _on_frames(when, site)
    variables = variables or _variables(numbers[others], site, when)
    if not variables:
        raise ValueError(f"the table has no column of numbers that vary; it has {list(data)}")
    if 8 * len(frames) * site.nunique() * len(variables) > machine_memory() / 2:
        raise ValueError(
            f"the table has {site.nunique():,} sites and {len(frames):,} times, which is too many for this "
            "machine. Round positions and levels that jitter, or give grid for stations that travel"
        )

    by_site = numbers.join(where).groupby(site)
    if varying := [name for name in given if by_site[name].nunique().max() > 1]:
        warnings.warn(f"{varying[0]} varies at a station, which takes its median", stacklevel=3)
    lasting, place = by_site.median(), [*where, *[level] * (level is not None)]
    names = _names(station, site, when, lasting[place], list(where))
    names = names[station.groupby(site).head(1).index.map(site)] if wide else names.sort_values()
    means = numbers[list(variables)].groupby([when.rename("time"), site.rename("station")]).mean()
    series = xr.Dataset.from_dataframe(means).reindex(time=frames, station=names.index.to_numpy())

    about = {name: lasting[name] for name in (*place, *given)}
    about |= {f"{v}_std": lasting[e] for v in variables for e in errors if e in ("std", f"{v}_std")}
    coords = {name: ("station", values[names.index].to_numpy(float)) for name, values in about.items()}
    depths = {x: numbers[x].iloc[0] for x in others if x in DEPTHS and numbers[x].nunique(dropna=False) == 1}
    series = series.assign_coords({"station": names.to_numpy(object)} | coords | depths)
    attrs |= {dim: {"units": table.remark(dim)} for dim in table.place if table.remark(dim) and dim in "xy"}
    for name in set(attrs) & set(series.variables):
        series[name].attrs = attrs[name]
    return series


def _is_wide(table: Table) -> bool:
    """Whether `table` has times, and neither positions nor names. A column of fractions holds no names."""
    if table.place or not table.time_role:
        return False
    if not table.has("<station>"):
        return True
    numbers = pd.to_numeric(table.cells("<station>"), errors="coerce")
    return bool((numbers % 1).any() and numbers.nunique() > len(numbers) / 2)


def _from_wide(data: pd.DataFrame, variable: str) -> pd.DataFrame:
    """A wide table, with a time column and a numeric column for each station, melted to long form."""
    table = _table(data)
    taken = {position for role, position in table.found.items() if role != "<station>"}
    if table.has("time") and not table.has("<year>"):
        # Beside a whole time, MI and MO are more likely stations than the minute and the month.
        parts = [table.found[role] for role in table.among(*(f"<{x}>" for x in TIME_PARTS if x != "date"))]
        taken -= {i for i in parts if table.headers[i].name.casefold() not in TIME_PARTS}
    columns = [i for i, header in enumerate(table.headers) if header.name and i not in taken]
    columns = [i for i in columns if _as_numbers(data.iloc[:, i]) is not None]
    remarks = {table.headers[i].remark for i in columns}
    if len(columns) < 2 or (len(remarks) > 1 and "" not in remarks):
        return data
    headers = [str(data.columns[i]) for i in columns]
    listed = [header.partition(" (")[0] for header in headers] if len(remarks) == 1 else headers
    warnings.warn(
        f"took the table's {len(listed)} columns, such as {listed[0]!r}, for stations", stacklevel=4
    )
    return melted(_table(data, variables=(variable,)), listed).data


def _stations(table: Table, where: pd.DataFrame) -> pd.Series:
    """Each row's station: its name, or else its position. An ID that only numbers the rows is ignored."""
    if table.has("<station>"):
        names = station_names(table.cells("<station>"))
        if where.empty or not (names.is_unique and where.duplicated().mean() > 0.5):
            return names
    distinct, codes = networks.distinct_rows(where)
    return pd.Series(np.array(list(map(networks.spelled, distinct.to_numpy())), object)[codes], where.index)


def _sites(station: pd.Series, where: pd.DataFrame) -> pd.Series:
    """A number for each row's station and position. Positions within a station's leeway are one."""
    distinct, entry = networks.distinct_rows(where.assign(station=station))
    if distinct["station"].is_unique:
        return pd.Series(entry, station.index)
    points = networks.cartesian([distinct[dim] for dim in where], "lat" in where)
    commonest_first = distinct.iloc[np.argsort(-np.bincount(entry), kind="stable")]
    groups = [own.index.to_numpy() for _, own in commonest_first.groupby("station")]
    leaders = np.full(len(distinct), -1)
    for own, leeway in zip(groups, networks.leeway(points[[own[0] for own in groups]]), strict=True):
        tree = KDTree(points[own])
        for leader in own:
            if leaders[leader] < 0:
                near = own[tree.query_ball_point(points[leader], leeway)]
                leaders[near[leaders[near] < 0]] = leader
    return pd.Series(leaders[entry], station.index)


def _level(
    numbers: pd.DataFrame, variables: Sequence[str], site: pd.Series, when: pd.Series, where: pd.DataFrame
) -> str | None:
    """The column that is the vertical coordinate, or None. Of several candidates, that with fewest values.

    A name such as pressure may also be that of a measurement, so the values decide. A level differs between
    rows at most of some station's times, alternates from one time to the next, or is a depth that differs
    between co-located stations. Under any other name it must also have few values, and tell all rows apart.
    """

    def is_level(column: pd.Series) -> bool:
        words, at_site = {str(column.name).casefold(), *words_of(column.name)}, column.groupby(site)
        few = at_site.nunique().max() <= min(_MOST_LEVELS, at_site.size().max() / 4)
        if not words & _VERTICAL and (not few or pd.concat([site, when, column], axis=1).duplicated().any()):
            return False
        separates = (column.groupby([site, when]).nunique() > 1).groupby(level=0).mean().max() > 0.5
        if not words & _VERTICAL:
            return separates and column.notna().all()
        changes = column[when.sort_values().index].groupby(site).diff().dropna() != 0
        if separates or (few and changes.mean() > 0.9):
            return True
        lasting = bool(words & {*DEPTHS}) and at_site.nunique().max() == 1
        return lasting and not where.empty and column.groupby([where[x] for x in where]).nunique().max() > 1

    found = [x for x in numbers if x not in variables and numbers.shape[1] > 1 and is_level(numbers[x])]
    if not found:
        return None
    level = min(found, key=lambda name: numbers[name].nunique())
    warnings.warn(f"took {level} for the level; a station has a site at each", stacklevel=4)
    return level


def _report_repeats(table: Table, site: pd.Series, when: pd.Series) -> None:
    keys = pd.DataFrame({"site": site, "time": when})
    if table.has("<quantity>"):
        keys["quantity"] = table.cells("<quantity>")
    repeats = keys.duplicated(keep=False)
    data = table.data[repeats]
    groups = data.set_axis(range(data.shape[1]), axis=1).groupby([keys[x][repeats] for x in keys])
    if differing := [str(data.columns[i]) for i, most in groups.nunique().max().items() if most > 1]:
        warnings.warn(
            f"averaged {repeats.sum()} rows that share a site and a time, "
            f"and differ in {', '.join(differing)}",
            stacklevel=4,
        )


def _variables(numbers: pd.DataFrame, site: pd.Series, when: pd.Series) -> list[str]:
    """The measured columns: those that vary at a site or, in a survey, all but codes and constants."""
    if flags := [name for name in numbers if re.sub(FLAG_SUFFIX, "", name) in set(numbers) - {name}]:
        warnings.warn(f"did not read {', '.join(flags)}; remove the rows that should not count", stacklevel=4)
        numbers = numbers.drop(columns=flags)
    if when.groupby(site).nunique().max() > 1:
        fixed = [name for name in numbers if numbers[name].groupby(site).nunique().max() <= 1]
        reason = "which no station changes; name it in auxiliary to use it"
    else:
        codes = [name for name in numbers if {*words_of(name)[-1:]} & {*IDENTIFIERS}]
        codes = [name for name in codes if not (numbers[name] % 1).any()]
        fixed = [name for name in numbers if name in codes or numbers[name].nunique() == 1]
        fixed += [name for name in numbers if horizontal_axis(name, {}) and name not in fixed]
        reason = "which is a code, a position or a constant"
    if fixed:
        warnings.warn(f"left out {', '.join(fixed)}, {reason}", stacklevel=4)
    return [name for name in numbers if name not in fixed]


def _names(
    station: pd.Series, site: pd.Series, when: pd.Series, places: pd.DataFrame, position: list[str]
) -> pd.Series:
    """The name of each site. A station that has moved keeps its own at its latest position."""
    stations = station.groupby(site).first()
    names = networks.site_names(stations, places, position)
    spans = pd.Series(times.to_numbers(when.to_numpy())[0], when.index).groupby(site).agg(["min", "max"])
    ended = spans["max"].to_numpy()
    latest = spans["max"].groupby(stations).transform("idxmax")
    overlaps = (ended >= spans["min"][latest].to_numpy()) & (latest != latest.index)
    return names.mask((latest == latest.index) & ~overlaps.groupby(stations).transform("any"), stations)


def _is_counter(column: pd.Series) -> bool:
    """Whether times are plain numbers, and no dates such as 20011231 or seconds since 1970."""
    numbers = pd.to_numeric(column, errors="coerce") if column.dtype.kind != "M" else column[:0]
    return bool(len(numbers) and numbers.notna().mean() > 0.5 and numbers.abs().min() < 170_001)


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """`column` as floats; None if it holds text, booleans or nothing."""
    try:
        values = cells.numbers(cells.without_remarks(column), None, set())
    except ValueError:
        return None
    return values if values.notna().any() and column.dtype.kind != "b" else None


def _numeric_columns(table: Table) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    found = {}
    attrs: dict[str, dict[str, str]] = {}
    columns = table.unread() | {x.strip("<>"): table.found[x] for x in table.among("<value>", "<std>")}
    for name, position in sorted(columns.items(), key=lambda pair: pair[1]):
        if (values := _as_numbers(table.data.iloc[:, position].rename(name))) is not None:
            found[name] = values
            attrs |= {name: {"units": remark}} if (remark := table.headers[position].remark) else {}
    measured = ["value"] if "value" in found else list(found) * (len(found) == 1)
    if table.has("<quantity>") and "value" in found:
        quantity, values = table.cells("<quantity>"), found.pop("value")
        measured = [str(name) for name in quantity.dropna().unique()]
        found |= {str(name): values.where(quantity == name) for name in quantity.dropna().unique()}
    for name in measured if table.has("<units>") else ():
        stated = station_names(table.cells("<units>"))[found[name].notna()]
        for unit, rows in stated.groupby(stated, sort=False).groups.items():
            wanted = attrs.setdefault(name, {"units": str(unit)})["units"]
            found[name].loc[rows] = units.conversion(unit, wanted, name)(found[name][rows])
    return pd.DataFrame(found, table.data.index), attrs


def _on_frames(when: pd.Series, site: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """The time of each row's frame, and the times of all the frames.

    Where stations report at different moments, each time goes to the nearest of a common step. Surveys,
    which seldom return to a site or visit most sites at uneven intervals, keep their own times if those have
    a step in common.
    """
    numbers, calendar = times.to_numbers(when.to_numpy())
    visits = pd.DataFrame({"site": site.to_numpy(), "time": numbers}).drop_duplicates().sort_values("time")
    gaps = visits.groupby("site")["time"].diff().dropna()
    steps = gaps / gaps.quantile(0.25, "lower")
    uneven = ((steps - steps.round()).abs() > 2 * times.TOLERANCE).mean() > 0.2 and gaps.min() >= times.DAY
    together = len(visits) > site.nunique() * visits["time"].nunique() / 2
    surveys = len(gaps) < len(visits) / 2 or (uneven and together)
    if surveys and (frames := _even_frames(np.unique(numbers), calendar)) is not None:
        when = pd.Series(times.from_numbers(numbers, calendar), when.index)
        return when, times.from_numbers(frames, calendar)
    own, common = gaps.median(), times.usual_step(np.unique(numbers))
    if common is not None and common < 0.75 * own:
        rounded = [step for step in (86400, 3600, 60) if calendar and own > 0.9 * step]
        step = rounded[0] * round(own / rounded[0]) if rounded else own
        when = pd.Series(times.from_numbers(np.round(numbers / step) * step, calendar), when.index)
        warnings.warn(
            f"pooled the table's times into frames with a step of {times.describe_step(step, calendar)}, "
            "at which a station usually reports",
            stacklevel=4,
        )
    return when, np.unique(when.to_numpy())


def _even_frames(numbers: np.ndarray, calendar: str | None) -> np.ndarray | None:
    """Evenly spaced times that include all `numbers`, by month if all start one; None if too many."""
    monthly = times.is_dated(calendar) and not times.into_month(numbers, calendar).any()
    counts = times.month_numbers(numbers, str(calendar)) if monthly else numbers
    if len(counts) < 2 or np.any(counts % 1):
        return None
    step = np.gcd.reduce(np.diff(counts).astype(int))
    if np.ptp(counts) / step > _MOST_EMPTY * len(counts):
        return None
    frames = np.arange(counts[0], counts[-1] + 1, step)
    return times.month_starts(frames, str(calendar)) if monthly else frames
