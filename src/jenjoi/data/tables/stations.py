"""Stations' names in a table: in a column, or as the headers of a wide table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data.formats import cells
from jenjoi.data.tables.columns import Header, Reading, Roles
from jenjoi.model.labels import Labels


def station_names(column: pd.Series) -> pd.Series:
    """Names as text. A number that pandas has made a float loses its .0."""
    text = (
        column.map(lambda x: x.decode(errors="replace") if isinstance(x, bytes) else x)
        .astype(str)
        .str.strip()
        .str.normalize("NFC")
    )
    text = text.str.removesuffix(".0") if pd.api.types.is_float_dtype(column) else text
    return text.where(column.notna() & (text != "")).astype(object)


def station_keys(column: pd.Series) -> pd.Series:
    """Names to match by. A spreadsheet drops the zeros of 01001."""
    return cells.each_distinct(
        column, lambda names: station_names(names).fillna("").str.lstrip("0").str.casefold()
    )


def lengthened(labels: Labels, table: pd.DataFrame, reading: Reading, listed: Any) -> pd.DataFrame:
    """A table whose columns are named after `listed` stations, as one with a row for each report.

    Brackets after a name hold its units. Any other table comes back as it is.
    """
    if len(labels.variables) != 1 or not len(listed):
        return table
    roles, keys = Roles(labels, table.columns, reading), station_keys(pd.Series(listed))
    headers = pd.Series([str(header).strip() for header in table.columns], dtype=object)
    whole = station_keys(headers).isin(keys)
    names = headers.where(whole, headers.str.partition(" (")[0])
    names = names[station_keys(names).isin(keys) & (names != "")]
    if names.empty:
        return table
    if unknown := [headers[i] for i in sorted(roles.unread().values()) if i not in names.index]:
        warnings.warn(
            f"{len(unknown)} columns are no station with a position, such as {unknown[0]!r}", stacklevel=2
        )
    rest = table.iloc[
        np.tile(np.arange(len(table)), len(names)), sorted({*roles.found.values()} - {*names.index})
    ]
    long = rest.reset_index(drop=True).assign(station=names.to_numpy().repeat(len(table)))
    variable = reading.variables.get(labels.variables[0], labels.variables[0])
    long[variable] = pd.concat([table.iloc[:, i] for i in names.index], ignore_index=True)
    if any(remarks := ["" if whole[i] else Header.of(headers[i]).remark for i in names.index]):
        long["units"] = np.repeat(remarks, len(table))
    long.attrs = table.attrs
    return long
