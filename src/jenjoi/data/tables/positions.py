"""Reports that name their stations, joined to a table of where those stand."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jenjoi.data.conventions import geography, times
from jenjoi.data.conventions.names import find
from jenjoi.data.formats import dates
from jenjoi.data.tables.columns import Reading, Roles
from jenjoi.data.tables.row_times import row_times
from jenjoi.data.tables.stations import lengthened, station_keys
from jenjoi.model.labels import Labels

_FROM = ("start", "begin", "valid_from", "start_date", "begin_date", "from_date", "date_from", "von_datum")
_TO = ("end", "until", "valid_to", "end_date", "to_date", "date_to", "bis_datum")


def with_positions(
    labels: Labels, table: pd.DataFrame, positions: pd.DataFrame, reading: Reading
) -> pd.DataFrame:
    """`table` joined to its stations' `positions`. A table with a column per station is melted first."""
    ours, theirs = (Roles(labels, each.columns, reading) for each in (table, positions))
    carried = [*theirs.place, *geography.geography(labels).covariates]
    carried = [role for role in carried if role in theirs.found and role not in ours.found]
    named = "<station>" in ours.found and "<station>" in theirs.found
    if set(ours.place) <= set(ours.found) and not (carried and named):
        warnings.warn("the reports have positions of their own, so the stations' are not read", stacklevel=2)
        return table
    if "<station>" in theirs.found:
        table = lengthened(labels, table, reading, theirs.cells(positions, "<station>"))
        ours = Roles(labels, table.columns, reading)
    # A column that both tables have names the stations, whatever it is called.
    if "<station>" not in ours.found and (shared := [x for x in ours.unread() if x in theirs.unread()]):
        table = table.rename(columns={table.columns[ours.unread()[shared[0]]]: "station"})
        ours.found["<station>"], theirs.found["<station>"] = (x.unread()[shared[0]] for x in (ours, theirs))
    needed = [role for role in theirs.place if role not in ours.found]
    if "<station>" not in ours.found or not {"<station>", *needed} <= set(theirs.found):
        raise ValueError(
            f"expected a column named station in both tables, and {needed} among the positions; "
            f"they have {list(table.columns)} and {list(positions.columns)}"
        )
    names = ours.cells(table, "<station>")
    wanted = station_keys(names)
    # A list of stations often has several names for each.
    options = [
        station_keys(positions.iloc[:, i]) for i in (theirs.found["<station>"], *theirs.unread().values())
    ]
    listed = max(options, key=lambda option: wanted.drop_duplicates().isin(option).sum())
    places = positions.iloc[:, [theirs.found[role] for role in carried]].set_axis(listed.rename(None))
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


def _seconds(column: pd.Series, reading: Reading) -> np.ndarray:
    when = dates.as_written(column, reading.date_order and reading.date_order == "dmy")[0]  # type: ignore[arg-type]
    return times.to_numbers(when.to_numpy())[0]


def _in_force(
    listed: pd.Series, since: ArrayLike, until: ArrayLike, wanted: pd.Series, when: np.ndarray
) -> np.ndarray:
    """For each report, the row of its station's position at that time, or −1. End days count whole."""
    spells = pd.DataFrame({"key": listed.to_numpy(), "time": np.nan_to_num(since, nan=-1e18), "until": until})
    reports = pd.DataFrame({"key": wanted.to_numpy(), "time": np.nan_to_num(when)})
    spells, reports = (each.reset_index().sort_values("time") for each in (spells, reports))
    found = pd.merge_asof(reports, spells, on="time", by="key", suffixes=("", " of spell")).sort_values(
        "index"
    )
    return found["index of spell"].mask(found["time"] >= found["until"] + times.DAY).fillna(-1).to_numpy(int)
