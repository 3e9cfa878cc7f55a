"""Delimited text as spreadsheets, Windows and archives save it."""

import codecs
import csv
import io
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data.formats.containers import Member

_DELIMITERS = ",;\t| "
HEADER_LINES = 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_cells(file: Member, recognised: Callable[[list[str]], int]) -> pd.DataFrame:
    """The cells under the header, as text, indexed by line number.

    The header and the delimiter are the line and the character that give the most `recognised` names.
    The lines above the header are kept in `attrs["title"]`.
    """
    lines = io.StringIO(_decode(file), newline=None).readlines()

    def reader(first: int, last: int | None, delimiter: str) -> Any:
        source = (line.strip() + "\n" if delimiter == " " else line for line in lines[first:last])
        return csv.reader(source, delimiter=delimiter, skipinitialspace=True)

    candidates = [(n, d) for n, line in enumerate(lines[:HEADER_LINES]) if line.strip() for d in _DELIMITERS]
    if not candidates:
        raise ValueError(f"{file.name} is empty; expected a header and rows")

    def merit(candidate: tuple[int, str]) -> tuple[int, bool, bool]:
        n, delimiter = candidate
        names = next(reader(n, n + 1, delimiter))
        # A title can mention the same words, but with only spaces between them.
        plain = delimiter != " " and len(names) > 1
        return recognised(names), plain, not lines[n].startswith("#")

    try:
        first, delimiter = max(candidates, key=merit)
        if delimiter == " " and (aligned := _aligned(lines[first:])) is not None:
            lines[first:], delimiter = aligned, "\t"
        rows = reader(first, None, delimiter)
        header = [cell.strip() for cell in next(rows)]
        body, begins = {}, first + rows.line_num + 1
        for row in rows:
            cells = [sys.intern(cell.strip()) for cell in row]
            if any(cells[len(header) :]):
                raise ValueError(
                    f"{file.name} line {begins} has {len(cells)} cells under {len(header)} names; "
                    f"expected quotes around any cell that holds {delimiter!r}"
                )
            several_lines = first + rows.line_num > begins
            if several_lines and any("\n" in c and c.count(delimiter) >= len(header) - 1 for c in cells):
                raise ValueError(
                    f"{file.name} line {begins} opens a quote that takes in later rows; close it"
                )
            if any(cells) and cells != header and not _is_comment(cells):
                body[begins] = (cells + [""] * len(header))[: len(header)]
            begins = first + rows.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{file.name} is not delimited text: {error}") from None
    table = pd.DataFrame(list(body.values()), pd.Index(list(body), name="line"), header, dtype=object)
    table.attrs["title"] = "".join(lines[:first])
    return table


def _aligned(lines: list[str]) -> list[str] | None:
    """Fixed-width `lines` as tab-separated ones, if splitting at spaces would not fit the header; else None.

    A blank cell would move its neighbours, and a time of day would make a cell too many.
    """
    rows = [line.rstrip().expandtabs() for line in lines]
    filled = [row for row in rows[1:] if row and not row.startswith("#")]
    names = rows[0].split()
    if not filled or any('"' in row for row in filled):
        return None
    ink = np.zeros(max(map(len, rows)) + 1, bool)
    for row in {re.sub(r"\S", "x", row) for row in (rows[0], *filled)}:
        ink[: len(row)] |= np.array(list(row)) != " "
    begins = np.flatnonzero(ink & ~np.roll(ink, 1)).tolist()
    # A stretch with no name above it is the rest of the cell before.
    edges = [
        begin for begin, end in zip(begins, [*begins[1:], None], strict=True) if rows[0][begin:end].strip()
    ]
    if len(edges) != len(names):
        return None
    spans = list(map(slice, [0, *edges[1:]], [*edges[1:], None]))
    # If every row has the right number of words, only a partly blank column shows that to be chance.
    blank = np.array([[not row[span].strip() for span in spans] for row in filled])
    if all(len(row.split()) == len(names) for row in filled) and (blank.all(axis=0).any() or not blank.any()):
        return None
    return [
        row + "\n" if row.startswith("#") and n else "\t".join(row[s].strip() for s in spans) + "\n"
        for n, row in enumerate(rows)
    ]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _decode(file: Member) -> str:
    raw = file.path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{file.name} is truncated, or is not text in {encoding}") from None
        # Code pages agree on digits and Latin letters, so at worst a name is misspelled.
        warnings.warn(f"{file.name} is not UTF-8; read as Windows-1252, which may garble names", stacklevel=2)
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\x00")
