"""Reports that name their stations, joined to a table of where those stand."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jenjoi.data.conventions import geography, times
from jenjoi.data.conventions.names import find
from jenjoi.data.formats import dates
from jenjoi.data.tables.columns import Table
from jenjoi.data.tables.row_times import row_times
from jenjoi.data.tables.stations import melted, station_keys

_FROM = ("start", "begin", "valid_from", "start_date", "begin_date", "from_date", "date_from", "von_datum")
_TO = ("end", "until", "valid_to", "end_date", "to_date", "date_to", "bis_datum")


def with_positions(table: Table, positions: pd.DataFrame) -> pd.DataFrame:
    """`table` joined to its stations' `positions`. A table with a column per station is melted first."""
    stations = table.with_data(positions)
    offered = stations.among(*stations.place, *geography.geography(table.labels).covariates)
    carried = [role for role in offered if not table.has(role)]
    if table.has(*table.place) and not (carried and table.has("<station>") and stations.has("<station>")):
        warnings.warn("the reports have positions of their own, so the stations' are not read", stacklevel=2)
        return table.data
    if stations.has("<station>"):
        table = melted(table, stations.cells("<station>"))
    reports = table.data
    # A column that both tables have names the stations, whatever it is called.
    if not table.has("<station>") and (shared := [x for x in table.unread() if x in stations.unread()]):
        for each in (table, stations):
            each.found["<station>"] = each.unread()[shared[0]]
        reports = reports.rename(columns={reports.columns[table.found["<station>"]]: "station"})
    needed = [role for role in stations.place if not table.has(role)]
    if not table.has("<station>") or not stations.has("<station>", *needed):
        raise ValueError(
            f"expected a column named station in both tables, and {needed} among the positions; "
            f"they have {list(reports.columns)} and {list(positions.columns)}"
        )
    names = table.cells("<station>")
    wanted = station_keys(names)
    # A list of stations often has several names for each.
    unread = stations.unread()
    options = [station_keys(positions.iloc[:, i]) for i in (stations.found["<station>"], *unread.values())]
    listed = max(options, key=lambda option: wanted.drop_duplicates().isin(option).sum())
    places = positions.iloc[:, [stations.found[role] for role in carried]].set_axis(listed.rename(None))
    if len(unknown := names[~wanted.isin(listed)].unique()):
        warnings.warn(f"{len(unknown)} stations have no position, such as {unknown[0]!r}", stacklevel=2)
    distinct = places[places.index.isin(wanted) & ~places.reset_index().duplicated().to_numpy()]
    if distinct.index.is_unique:
        found = distinct.reindex(wanted)
    elif (since := find("from", unread, _FROM)) is not None:
        order = table.reading.date_order
        until = find("to", unread, _TO)
        first = _seconds(positions.iloc[:, unread[since]], order)
        last = _seconds(positions.iloc[:, unread[until]], order) if until else np.nan
        rows = _in_force(listed, first, last, wanted, _seconds(row_times(table), order))
        found = places.reset_index(drop=True).reindex(rows)
    else:
        raise ValueError(
            f"the station {distinct.index[distinct.index.duplicated()][0]!r} has several positions; "
            "expected one, or columns named from and to"
        )
    joined = pd.concat([reports, found.set_axis(reports.index)], axis=1)
    joined.attrs = reports.attrs
    return joined


def _seconds(column: pd.Series, order: str | None) -> np.ndarray:
    return times.to_numbers(dates.as_written(column, order)[0].to_numpy())[0]


def _in_force(
    listed: pd.Series, since: ArrayLike, until: ArrayLike, wanted: pd.Series, when: np.ndarray
) -> np.ndarray:
    """For each report, the row of its station's position at that time, or −1. End days count whole."""
    spells = pd.DataFrame({"key": listed.to_numpy(), "time": np.nan_to_num(since, nan=-1e18), "until": until})
    reports = pd.DataFrame({"key": wanted.to_numpy(), "time": np.nan_to_num(when)})
    spells, reports = (each.reset_index().sort_values("time") for each in (spells, reports))
    found = pd.merge_asof(reports, spells, on="time", by="key", suffixes=("", " of spell"))
    found = found.sort_values("index")
    return found["index of spell"].mask(found["time"] >= found["until"] + times.DAY).fillna(-1).to_numpy(int)
