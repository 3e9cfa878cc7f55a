"""Reports that name their stations, joined to a table of where those stand."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jenjoi.data.conventions import times
from jenjoi.data.conventions.names import find
from jenjoi.data.formats import cells, dates
from jenjoi.data.tables.columns import Header, Reading, Roles
from jenjoi.data.tables.row_times import row_times
from jenjoi.data.tables.standard_form import missing_columns, station_names
from jenjoi.model.labels import Labels

_FROM = ("start", "begin", "valid_from", "start_date", "begin_date", "from_date", "date_from", "von_datum")
_TO = ("end", "until", "valid_to", "end_date", "to_date", "date_to", "bis_datum")


def with_positions(
    labels: Labels, table: pd.DataFrame, positions: pd.DataFrame, reading: Reading
) -> pd.DataFrame:
    """`table` with the columns that place each report. It may have a column for each station."""
    ours, theirs = (Roles(labels, each.columns, reading) for each in (table, positions))
    if not missing_columns(labels, ours):
        return table
    if "<station>" in theirs.found and "<station>" not in ours.found and len(labels.variables) == 1:
        table = _a_row_for_each(labels, table, ours, _keys(theirs.cells(positions, "<station>")), reading)
        ours = Roles(labels, table.columns, reading)
    if "<station>" not in ours.found or not {"<station>", *theirs.place} <= set(theirs.found):
        raise ValueError(
            f"expected a column named station in both tables, and {theirs.place} among the positions; "
            f"they have {list(table.columns)} and {list(positions.columns)}"
        )
    names = ours.cells(table, "<station>")
    wanted = _keys(names)
    # A list of stations often has several names for each.
    options = [_keys(positions.iloc[:, i]) for i in (theirs.found["<station>"], *theirs.unread().values())]
    listed = max(options, key=lambda option: wanted.drop_duplicates().isin(option).sum())
    places = positions.iloc[:, [theirs.found[role] for role in theirs.place]].set_axis(listed.rename(None))
    if len(unknown := names[~wanted.isin(listed)].unique()):
        warnings.warn(f"{len(unknown)} stations have no position, such as {unknown[0]!r}", stacklevel=2)
    distinct = places[places.index.isin(wanted) & ~places.reset_index().duplicated().to_numpy()]
    if distinct.index.is_unique:
        found = distinct.reindex(wanted)
    elif (since := find("from", theirs.unread(), _FROM)) is not None:
        until = find("to", theirs.unread(), _TO)
        first, last = [
            _seconds(positions.iloc[:, theirs.unread()[c]], reading) if c else np.nan for c in (since, until)
        ]
        when = row_times(labels, table, ours, reading, set())
        rows = _in_force(listed, first, last, wanted, _seconds(when, reading))
        found = places.reset_index(drop=True).reindex(rows)
    else:
        raise ValueError(
            f"the station {distinct.index[distinct.index.duplicated()][0]!r} has several positions; "
            "expected one, or columns named from and to"
        )
    joined = pd.concat([table, found.set_axis(table.index)], axis=1)
    joined.attrs = table.attrs
    return joined


def _keys(column: pd.Series) -> pd.Series:
    """Names to match by. A spreadsheet drops the zeros of 01001."""
    return cells.each_distinct(
        column, lambda names: station_names(names).fillna("").str.lstrip("0").str.casefold()
    )


def _a_row_for_each(
    labels: Labels, table: pd.DataFrame, roles: Roles, listed: pd.Series, reading: Reading
) -> pd.DataFrame:
    """A table whose columns are named after `listed` stations, as one with a row for each report."""
    names = pd.Series(
        {i: str(table.columns[i]).partition(" (")[0] for i in roles.unread().values()}, dtype=object
    )
    stations = names[_keys(names).isin(listed)].sort_index() if len(names) else names
    if stations.empty:
        return table
    rest = table.iloc[:, [i for i in range(table.shape[1]) if i not in names.index]]
    variable = reading.variables.get(labels.variables[0], labels.variables[0])
    parts = [
        rest.assign(station=name, units=Header.of(table.columns[i]).remark, **{variable: table.iloc[:, i]})
        for i, name in stations.items()
    ]
    if unknown := names.drop(stations.index).tolist():
        warnings.warn(
            f"{len(unknown)} columns are no station with a position, such as {unknown[0]!r}", stacklevel=2
        )
    long = pd.concat(parts, ignore_index=True)
    long.attrs = table.attrs
    return long


def _seconds(column: pd.Series, reading: Reading) -> np.ndarray:
    when = dates.as_written(column, reading.date_order and reading.date_order == "dmy")[0]  # type: ignore[arg-type]
    return times.to_numbers(when.to_numpy())[0]


def _in_force(
    listed: pd.Series, since: ArrayLike, until: ArrayLike, wanted: pd.Series, when: np.ndarray
) -> np.ndarray:
    """For each report the row of its station's latest position by then, or −1. A last day counts whole."""
    spells = pd.DataFrame({"key": listed.to_numpy(), "time": np.nan_to_num(since, nan=-1e18), "until": until})
    reports = pd.DataFrame({"key": wanted.to_numpy(), "time": np.nan_to_num(when)})
    spells, reports = (each.reset_index().sort_values("time") for each in (spells, reports))
    found = pd.merge_asof(reports, spells, on="time", by="key", suffixes=("", " of spell")).sort_values(
        "index"
    )
    return found["index of spell"].mask(found["time"] >= found["until"] + times.DAY).fillna(-1).to_numpy(int)
