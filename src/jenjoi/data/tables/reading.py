"""Point reports from files: one table or many, with their positions beside them or in another file."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from jenjoi.data.conventions.names import find
from jenjoi.data.conventions.networks import point_labels
from jenjoi.data.formats.containers import GRIDDED, Member, members
from jenjoi.data.formats.gridded import opened
from jenjoi.data.formats.tabular import read_tables, with_first_column_named
from jenjoi.data.tables.columns import Header, Reading, Roles, Table
from jenjoi.data.tables.from_xarray import holds_stations, station_table
from jenjoi.data.tables.positions import with_positions
from jenjoi.data.tables.standard_form import tidy
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import is_labelled


def read_table(
    path: str | os.PathLike[str],
    model: Model,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    variables: str | dict[str, str] | None = None,
    units: str | dict[str, str] | None = None,
    stations: str | os.PathLike[str] | pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Read point reports for `jenjoi.filter` from text, Parquet, xlsx or station NetCDF, compressed or not.

    The format, the encoding, the delimiter, the header row, the units and the time zone are found from
    the file. The result has the model's names and units for time, its coordinates and its variables;
    `<variable>_std` where the file has that column or one named `std`; and `station` where it names them.

    Args:
        decimal: "." or ",", for a file whose numbers all look like 1,500.
        date_order: "dmy" or "mdy", for a file whose dates all look like 01/02/2001.
        timezone: The zone of times that state none, such as "UTC+10" or "Europe/Paris". By default UTC.
        variables: The file's name for the model's variable, or a dict of them by the model's names.
        units: The file's units, or a dict of them by variable, if it states none or the wrong ones.
        stations: A file or a DataFrame that gives the position of each station that the reports name.
    """
    reading = Reading.of(point_labels(model), decimal, date_order, timezone, variables, units)
    return tables_in(members(Path(path)), model, reading, stations)


def tables_in(files: list[Member], model: Model, reading: Reading, stations: Any) -> pd.DataFrame:
    """All the reports in `files`, tidied."""
    labels = point_labels(model)
    tables = [(file.name, table) for file in files for table in _read(labels, file, reading)]
    positions = [t.data for _, t in tables if not t.time_role and t.has("<station>", *t.place)]
    positions = positions if len(tables) > 1 else []
    if isinstance(stations, pd.DataFrame):
        positions = [flattened(stations)]
    elif stations is not None:
        positions = [t.data for file in members(Path(stations)) for t in _read(labels, file, reading)]
    if len(alike := [t for t in positions if set(t.columns) == set(positions[0].columns)]) > 1:
        positions = [pd.concat(alike, ignore_index=True)]
    reports = [(name, table) for name, table in tables if table.time_role] or tables[:1]
    if not reports:
        raise ValueError(f"{files[0].name} is empty; expected a header and rows")
    tidied = []
    for name, table in reports:
        try:
            placed = with_positions(table, positions[0]) if positions else table.data
            tidied.append(tidy(model, placed, reading))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return pd.concat(tidied) if len(tidied) > 1 else tidied[0]


def flattened(table: Any) -> pd.DataFrame:
    """`table` with a named index as columns, and one label for each row. A file's line numbers stay."""
    table = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    if isinstance(table.index, pd.PeriodIndex):
        table = table.set_axis(table.index.to_timestamp())
    timed = find("time", [table.index.name, *table.select_dtypes(exclude="floating").columns]) is not None
    if isinstance(table.index, pd.DatetimeIndex) and not timed:
        table = table.rename_axis("time")
    table = with_first_column_named(table)
    if table.index.name == "line":
        return table if table.index.is_unique else table.reset_index(drop=True)
    return table.reset_index(drop=any(name is None or name in table for name in table.index.names))


def _read(labels: Labels, file: Member, reading: Reading) -> list[Table]:
    if file.kind not in GRIDDED:
        tables = read_tables(file, lambda names: len(Roles(labels, names, reading).found))
        return [_with_units_row_in_header(Table(labels, flattened(table), reading)) for table in tables]
    parts = opened(file)
    if not all(is_labelled(part) and holds_stations(labels, part) for part in parts):
        raise ValueError(
            f"{file.name} is gridded; open it with xarray or NumPy, and pass that to jenjoi.filter"
        )
    return [Table(labels, station_table(labels, part, reading), reading) for part in parts]


def _with_units_row_in_header(table: Table) -> Table:
    """`table` with a row of units under the header, as data servers write, moved into the header."""
    placing = [table.found[role] for role in table.among(table.labels.time, "<date>", "<year>", *table.place)]
    first = ["" if pd.isna(cell) else str(cell) for cell in table.data.iloc[:1].to_numpy().ravel()]
    text = first and re.sub(r"(?:UTC|GMT) ?[+-][\d:]+|since .*|8601", "", " ".join(first[i] for i in placing))
    numeric = any(re.fullmatch(r"-?[\d.,]{2,}", cell) for cell in first)
    if not text or re.search(r"\d", text) or numeric or not any(first):
        return table
    remarks = [cell.lstrip("#").strip("()[] ") for cell in first]
    names = [
        f"{name} ({unit})" if unit and not Header.of(name).remark else name
        for name, unit in zip(table.data.columns, remarks, strict=True)
    ]
    return table.with_data(table.data.iloc[1:].set_axis(names, axis=1))
