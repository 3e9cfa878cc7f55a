"""Stations' names in a table: in a column, or as the headers of a wide table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data.conventions.networks import as_name
from jenjoi.data.formats import cells
from jenjoi.data.tables.columns import Header, Table


def station_names(column: pd.Series) -> pd.Series:
    """Each cell `as_name`, or NaN if it is blank."""

    def parse(distinct: pd.Series) -> pd.Series:
        text = distinct.astype(object).map(as_name).astype(object)
        return text.where(distinct.notna() & (text != ""))

    return cells.each_distinct(column, parse)


def station_keys(column: pd.Series) -> pd.Series:
    """Station names as keys to match by, without case or leading zeros, which spreadsheets drop."""
    return cells.each_distinct(
        column, lambda names: station_names(names).fillna("").str.lstrip("0").str.casefold()
    )


def spelled_as(names: pd.Series, known: pd.Index) -> pd.Series:
    """`names` respelled as in `known`, where exactly one known name has the same `station_keys`."""
    if not (others := names.notna() & ~names.isin(known)).any():
        return names
    by_key = pd.Series(known, station_keys(pd.Series(known)).to_numpy())
    by_key = by_key[~by_key.index.duplicated(keep=False)]
    return names.mask(others, station_keys(names).map(by_key).fillna(names))


def melted(table: Table, listed: Any) -> Table:
    """A wide table, with a column for each of some `listed` stations, melted to one row for each report.

    Brackets after a name hold its units. Any other table comes back as it is.
    """
    if len(table.labels.variables) != 1 or not len(listed):
        return table
    wide = table.data
    keys = station_keys(pd.Series(listed))
    headers = pd.Series([str(header).strip() for header in wide.columns], dtype=object)
    whole = station_keys(headers).isin(keys)
    names = headers.where(whole, headers.str.partition(" (")[0])
    names = names[station_keys(names).isin(keys) & (names != "")]
    # ID may be the column of the stations' names, or Idaho.
    if names.empty or table.found.get("<station>", names.index[0]) not in names.index:
        return table
    if unknown := [headers[i] for i in sorted(table.unread().values()) if i not in names.index]:
        warnings.warn(
            f"{len(unknown)} columns are no station with a position, such as {unknown[0]!r}", stacklevel=2
        )
    shared = sorted(set(table.found.values()) - set(names.index))
    long = wide.iloc[np.tile(np.arange(len(wide)), len(names)), shared].reset_index(drop=True)
    long["station"] = names.to_numpy().repeat(len(wide))
    (variable,) = table.labels.variables
    values = pd.concat([wide.iloc[:, i] for i in names.index], ignore_index=True)
    long[table.reading.variables.get(variable, variable)] = values
    if any(remarks := ["" if whole[i] else Header.of(headers[i]).remark for i in names.index]):
        long["units"] = np.repeat(remarks, len(wide))
    long.attrs = wide.attrs
    return table.with_data(long)
