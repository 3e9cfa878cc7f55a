"""The tables in a text file, a Parquet file or a workbook."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from jenjoi.data.conventions.names import find
from jenjoi.data.formats.containers import Member, refusing_damage, require_small_table
from jenjoi.data.formats.text import HEADER_LINES, read_cells
from jenjoi.runtime.extras import extra

Recognised = Callable[[list[str]], int]


def read_tables(file: Member, recognised: Recognised) -> list[pd.DataFrame]:
    """One table, or one for each sheet. A header is the row with the most `recognised` names."""
    if file.kind == "text":
        require_small_table(file.name, file.path.stat().st_size)
        return [read_cells(file, recognised)]
    library = extra({"Parquet": "pyarrow.parquet", "xlsx": "openpyxl"}[file.kind], f"Reading {file.kind}")
    damaged = f"{file.name} is a truncated or damaged {file.kind} file"
    if file.kind == "xlsx":
        with refusing_damage(damaged):
            sheets = _sheets(library, file)
        return [_under_header(rows, recognised) for rows in sheets if rows]
    with refusing_damage(damaged):
        sizes = library.read_metadata(file.path)
    require_small_table(file.name, 2 * sizes.num_rows * sizes.num_columns)
    with refusing_damage(damaged):
        return [library.read_table(file.path).to_pandas()]


def with_first_column_named(table: pd.DataFrame) -> pd.DataFrame:
    """`table` with an unnamed first column, as pandas and R write an index, named time if it holds dates."""
    if not table.shape[1] or table.columns[0] not in ("", "Unnamed: 0"):
        return table
    dates = table.iloc[:100, 0].astype(str).str.match(r"\d{4}-\d\d-\d\d").all()
    header = "time" if dates and find("time", table.columns.drop("T", errors="ignore")) is None else ""
    return table.set_axis([header, *table.columns[1:]], axis=1)


def _sheets(openpyxl: Any, file: Member) -> list[dict[int, tuple[Any, ...]]]:
    """Each sheet's non-empty rows, by row number."""
    with file.path.open("rb") as opened, warnings.catch_warnings(action="ignore"):  # About styles.
        book = openpyxl.load_workbook(opened, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The size that a sheet states is often wrong, and would cut it short.
        return [
            {n: row for n, row in enumerate(sheet.values, 1) if any(cell is not None for cell in row)}
            for sheet in book.worksheets
        ]


def _under_header(rows: dict[int, tuple[Any, ...]], recognised: Recognised) -> pd.DataFrame:
    cells = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), dtype=object)
    text = cells[:HEADER_LINES].map(lambda cell: "" if pd.isna(cell) else str(cell))
    first = max(range(len(text)), key=lambda row: recognised(list(text.iloc[row])))
    table = cells.iloc[first + 1 :].set_axis(list(text.iloc[first]), axis=1).infer_objects()
    table.attrs["title"] = "\n".join(" ".join(row) for row in text.to_numpy()[:first])
    return table
