"""A table of stations, and nothing else, as a series `(time, station)` to train on."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jenjoi.data.conventions import times
from jenjoi.data.conventions.names import find
from jenjoi.data.formats import cells
from jenjoi.data.tables.columns import Header, Reading, Roles
from jenjoi.data.tables.reading import flattened
from jenjoi.data.tables.row_times import has_times, row_times
from jenjoi.data.tables.standard_form import places, station_names
from jenjoi.model.labels import Labels


def labels_of_columns(columns: Sequence[Any], calendar: str | None = times.STANDARD) -> Labels:
    """Labels under which a table's time and position can be read, before its variables are known."""
    names = [Header.of(column).name for column in columns]
    kinds: list[tuple[str, ...]] = [("lat", "lon"), ("y", "x"), ("x",), ()]
    dims = next(kind for kind in kinds if all(find(name, names) for name in kind))
    # With so long a step, a table need have no column for the month or the day.
    return Labels((), dims, ((-np.inf, np.inf),) * len(dims), calendar=calendar, time_step=400 * times.DAY)


def as_series(table: Any, given: Sequence[str], variables: Sequence[str] | None = None) -> xr.Dataset:
    """The table's numbers by time and station. Columns that are `given` become coordinates of the stations.

    Each variable's `_std`, if the table has one, is there as a coordinate too.
    """
    table = flattened(table)
    labels = labels_of_columns(table.columns)
    roles = Roles(labels, table.columns, Reading())
    if not has_times(labels, roles) or not (labels.dims or "<station>" in roles.found):
        raise ValueError(f"the table has {list(table.columns)}; expected a time, and a station or a position")
    if (
        "time" in roles.found
        and " since " not in roles.remark("time")
        and _counts(roles.cells(table, "time"))
    ):
        labels = labels_of_columns(table.columns, None)
    where = pd.DataFrame(places(labels, table, roles, Reading(), set()), table.index)
    spelled = where.map("{:.7g}".format).agg(", ".join, axis=1) if "<station>" not in roles.found else None
    station = station_names(roles.cells(table, "<station>")) if spelled is None else spelled
    when = row_times(labels, table, roles, Reading(), set())
    usable = when.notna() & station.notna() & where.notna().all(axis=1)
    if not usable.all():
        warnings.warn(f"left out {np.sum(~usable)} rows with no time, station or position", stacklevel=3)
    when = _on_a_clock(when[usable], station[usable])

    numbers, attrs = _numeric_columns(table, roles)
    if lacking := [name for name in (*given, *(variables or ())) if name not in numbers]:
        raise ValueError(
            f"the table has no column of numbers named {lacking[0]!r}; it has {list(table.columns)}"
        )
    by_station = numbers.join(where)[usable].groupby(station[usable])
    errors = [name for name in numbers if name == "std" or name.removesuffix("_std") in set(numbers) - {name}]
    others = [name for name in numbers if name not in (*given, *errors)]
    fixed = [name for name in others if when.nunique() > 1 and by_station[name].nunique().max() <= 1]
    if fixed and not variables:
        warnings.warn(
            f"left out {', '.join(fixed)}, which no station changes; name it in auxiliary to use it",
            stacklevel=3,
        )
    if not (variables := variables or [name for name in others if name not in fixed]):
        raise ValueError(f"the table has no column of numbers that vary; it has {list(table.columns)}")
    if varying := [name for name in given if by_station[name].nunique().max() > 1]:
        warnings.warn(f"{varying[0]} varies at a station, which takes its median", stacklevel=3)

    means = (
        numbers.loc[usable, list(variables)]
        .groupby([when.rename("time"), station[usable].rename("station")])
        .mean()
    )
    series, lasting = xr.Dataset.from_dataframe(means), by_station.median()
    lasting = lasting.reindex(series["station"].values)
    about = {name: lasting[name] for name in (*where, *given)}
    about |= {f"{v}_std": lasting[e] for v in variables for e in errors if e in ("std", f"{v}_std")}
    attrs |= {dim: {"units": roles.remark(dim)} for dim in labels.dims if roles.remark(dim) and dim in "xy"}
    series = series.assign_coords(
        {name: ("station", values.to_numpy(float)) for name, values in about.items()}
    )
    for name in set(attrs) & set(series.variables):
        series[name].attrs = attrs[name]
    return series


def _counts(column: pd.Series) -> bool:
    """Whether times are plain numbers, and no dates such as 20011231 or seconds since 1970."""
    numbers = pd.to_numeric(column, errors="coerce") if column.dtype.kind != "M" else column[:0]
    return bool(len(numbers) and numbers.notna().mean() > 0.5 and numbers.abs().min() < 170_001)


def _numeric_columns(table: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    found = {}
    attrs: dict[str, dict[str, str]] = {}
    columns = roles.unread() | {
        role.strip("<>"): roles.found[role] for role in ("<value>", "<std>") if role in roles.found
    }
    for name, position in sorted(columns.items(), key=lambda pair: pair[1]):
        try:
            values = cells.numbers(cells.without_remarks(table.iloc[:, position].rename(name)), None, set())
        except ValueError:  # It is text.
            continue
        if values.notna().any() and table.iloc[:, position].dtype.kind != "b":
            found[name] = values
            attrs |= {name: {"units": remark}} if (remark := roles.headers[position].remark) else {}
    if "<quantity>" in roles.found and "value" in found:
        quantity, values = roles.cells(table, "<quantity>"), found.pop("value")
        found |= {str(name): values.where(quantity == name) for name in quantity.dropna().unique()}
    return pd.DataFrame(found, table.index), attrs


def _on_a_clock(when: pd.Series, station: pd.Series) -> pd.Series:
    """Where stations report at different moments, each time goes to the nearest of a common step."""
    numbers, calendar = times.to_numbers(when.to_numpy())
    gaps = (
        pd.Series(numbers)
        .sort_values()
        .groupby(station.to_numpy()[np.argsort(numbers, kind="quicksort")])
        .diff()
    )
    own, common = gaps[gaps > 0].median(), times.usual_step(np.unique(numbers))
    if common is None or not common < 0.75 * own:
        return when
    rounded = [step for step in (86400, 3600, 60) if calendar and own > 0.9 * step]
    step = rounded[0] * round(own / rounded[0]) if rounded else own
    return pd.Series(times.from_numbers(np.round(numbers / step) * step, calendar), when.index)
