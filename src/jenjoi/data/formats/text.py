"""Delimited text as spreadsheets, Windows and archives save it."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

_DELIMITERS = ",;\t| "
_HEADER_LINES = 100
_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"BZh9": bz2.decompress,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_cells(path: Path, recognised: Callable[[list[str]], int]) -> pd.DataFrame:
    """The cells under the header, as text, indexed by line number.

    The header and the delimiter are the line and the character that give the most `recognised` names.
    """
    lines = io.StringIO(_decode(path), newline=None).readlines()

    def reader(first: int, last: int | None, delimiter: str) -> Any:
        source = (line.strip() + "\n" if delimiter == " " else line for line in lines[first:last])
        return csv.reader(source, delimiter=delimiter, skipinitialspace=True)

    candidates = [(n, d) for n, line in enumerate(lines[:_HEADER_LINES]) if line.strip() for d in _DELIMITERS]
    if not candidates:
        raise ValueError(f"{path} is empty; expected a header and rows")

    def merit(candidate: tuple[int, str]) -> tuple[int, bool, bool]:
        n, delimiter = candidate
        names = next(reader(n, n + 1, delimiter))
        # A title can mention the same words, but with only spaces between them.
        return recognised(names), delimiter != " " and len(names) > 1, not lines[n].startswith("#")

    try:
        first, delimiter = max(candidates, key=merit)
        rows = reader(first, None, delimiter)
        header = [cell.strip() for cell in next(rows)]
        body, begins = {}, first + rows.line_num + 1
        for row in rows:
            cells = [cell.strip() for cell in row]
            if any(cells[len(header) :]):
                raise ValueError(
                    f"{path} line {begins} has {len(cells)} cells under {len(header)} names; "
                    f"expected quotes around any cell that holds {delimiter!r}"
                )
            if any(cell.count("\n") and cell.count(delimiter) >= len(header) - 1 for cell in cells):
                raise ValueError(f"{path} line {begins} opens a quote that takes in later rows; close it")
            if any(cells) and cells != header and not _is_comment(cells):
                body[begins] = (cells + [""] * len(header))[: len(header)]
            begins = first + rows.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path} is not delimited text: {error}") from None
    return pd.DataFrame(list(body.values()), pd.Index(list(body), name="line"), header, dtype=object)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    for magic, unpack in _UNPACKERS.items():
        if raw.startswith(magic):
            try:
                raw = unpack(raw)
            except (OSError, EOFError, ValueError, lzma.LZMAError) as error:
                raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or a zip archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{path} is truncated, or is not text in {encoding}") from None
        # Code pages agree on digits and Latin letters, and no other cell is used.
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\x00")
