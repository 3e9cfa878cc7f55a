"""Parsing numbers in table cells. Ambiguous ones are refused, not guessed."""

import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {
    "", "m", "mm", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "missing", "-", "--",
    "---", "–", "—", "?", ".", "//", "///", "////", "*", "**", "***", "****",
}  # fmt: skip
_ISD_DOUBTED = ("2", "3", "6", "7")  # Suspect or erroneous.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_ANGLE = (
    r"(?i)^([NSEW]?) ?([+-]?[\d.,]+) ?(?:[°º] ?(?:([\d.,]+) ?['′] ?(?:([\d.,]+) ?(?:\"|′′))?)?)? ?([NSEW]?)$"
)


def each_distinct(column: pd.Series, parse: Callable[[pd.Series], Any]) -> Any:
    """`parse(column)`, parsing each distinct cell once. Each keeps its first row's label, for messages."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    return parse(column.iloc[np.unique(codes, return_index=True)[1]]).iloc[codes].set_axis(column.index)


def as_text(column: pd.Series) -> pd.Series:
    """The cells that are not missing, trimmed."""
    text = column.dropna().astype(str).str.normalize("NFKC")
    text = text.str.replace("[\u200b\u200e\u200f]", "", regex=True)
    # A spreadsheet protects text as '123 or ="123".
    text = text.str.strip().str.replace(r'^\'|^="(.*)"$', r"\1", regex=True)
    return text[~text.str.casefold().isin(_MISSING)]


def decimal_marks(columns: Iterable[pd.Series]) -> set[str]:
    """The decimal marks that some cell proves to be in use: 1,5 proves the comma, but 1,500 nothing."""
    marks = set()
    for column in columns:
        if not pd.api.types.is_numeric_dtype(column):
            # A few thousand distinct cells show a mark as well as all, and those with a comma are kept.
            distinct = column.dropna().drop_duplicates().astype(str)
            commas = distinct.str.contains(",", regex=False)
            text = _digits(pd.concat([distinct[commas][:5000], distinct[~commas][:5000]]))
            for mark in ".,":
                last = text.str.fullmatch(rf"[+-]?[\d.,]*{re.escape(mark)}\d*(?:[eE][+-]?\d+)?")
                if (last & ~text.str.fullmatch(_GROUPED.format(re.escape(mark)))).any():
                    marks.add(mark)
    return marks


def numbers(column: pd.Series, decimal: str | None, elsewhere: set[str]) -> pd.Series:
    """`column` as floats. The decimal mark is `decimal`, or the column's own, or that found `elsewhere`."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)

    def parse(distinct: pd.Series) -> pd.Series:
        if "," in (decimal, *elsewhere):
            return _spelled_numbers(distinct, decimal, elsewhere)
        plain = pd.to_numeric(distinct, errors="coerce").astype(float)
        return plain.fillna(_spelled_numbers(distinct[plain.isna()], decimal, elsewhere))

    return each_distinct(column, parse)


def without_remarks(column: pd.Series) -> pd.Series:
    """A column of measurements with traces, detection limits and quality codes turned into plain numbers.

    T is a trace, and counts as 0. A value under a limit, such as <0.1, counts as half of that. NOAA's ISD
    follows a signed value with a comma and a quality code.
    """
    if pd.api.types.is_numeric_dtype(column):
        return column

    def parse(distinct: pd.Series) -> pd.Series:
        text = as_text(distinct)
        coded = text.str.extract(r"^([+-]\d{4,5}|\d{5}),([\dA-Z])$")
        if len(text) and coded[0].notna().all() and coded[0].str.match(r"[+-]?0|\+|9{5}").any():
            bad = coded[1].isin(_ISD_DOUBTED) | coded[0].str.fullmatch(r"\+?9+")
            return coded[0].mask(bad, "").reindex(distinct.index).astype(object)
        limits = text.str.extract(r"^< ?(\d*[.,]?\d+)$", expand=False).dropna()
        halves = (limits.str.replace(",", ".").astype(float) / 2).map("{:.6e}".format)
        halves = halves.mask(limits.str.contains(","), halves.astype(str).str.replace(".", ",", regex=False))
        plain = distinct.astype(object).copy()
        plain[halves.index] = halves
        plain[text.index[text.str.casefold().isin(("t", "tr", "trace"))]] = "0"
        return plain

    found = each_distinct(column, parse).rename(column.name)
    if count := int(np.sum((found == "") & (column != ""))):
        warnings.warn(f"left out {count} values of {column.name} that their codes rule out", stacklevel=2)
    return found


def angles(column: pd.Series, decimal: str | None, elsewhere: set[str]) -> pd.Series:
    """`column` as degrees north or east, also from cells like 5.2W or 45°30'N."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)

    def parse(distinct: pd.Series) -> pd.Series:
        text = as_text(distinct)
        parts = text[text.str.contains(r"(?i)[NSEW°º]")].str.extract(_ANGLE).dropna(subset=1)
        plain = numbers(distinct.drop(parts.index), decimal, elsewhere)
        degrees, minutes, seconds = (
            parts[i].fillna("0").str.replace(",", ".").astype(float) for i in (1, 2, 3)
        )
        sign = np.where((parts[0] + parts[4]).str.contains("(?i)[SW]") | parts[1].str.startswith("-"), -1, 1)
        return plain.reindex(distinct.index).fillna(sign * (degrees.abs() + minutes / 60 + seconds / 3600))

    return each_distinct(column, parse)


def _spelled_numbers(column: pd.Series, decimal: str | None, elsewhere: set[str]) -> pd.Series:
    text = _digits(column)
    marks = {decimal} if decimal else decimal_marks([column]) or elsewhere
    doubtful = text.str.fullmatch(_GROUPED.format("[.,]" if marks else ","))
    if len(marks) != 1 and doubtful.any():
        reason = "is ambiguous: its mark could be a decimal or a thousands one"
        raise refusal(column, doubtful, f"{reason}. Say which with --decimal or decimal=")
    if len(marks) == 2:
        return _floats(column, text.str.replace(",", "."))
    mark = next(iter(marks), ".")
    group = "," if mark == "." else "."
    grouped = text.str.fullmatch(_GROUPED.format(re.escape(group)) + rf"(?:{re.escape(mark)}\d*)?")
    if (stray := text.str.contains(group, regex=False) & ~grouped).any():
        raise refusal(column, stray, f"is not a number with the decimal mark {mark!r}")
    return _floats(column, text.str.replace(group, "", regex=False).str.replace(",", "."))


def refusal(column: pd.Series, wrong: pd.Series, reason: str) -> ValueError:
    """An error that names the first `wrong` cell."""
    row = wrong.index[np.argmax(wrong.to_numpy())]
    cell = column[[row]].tolist()[0]
    return ValueError(f"{column.index.name or 'row'} {row}: {column.name} {cell!r} {reason}")


def _digits(column: pd.Series) -> pd.Series:
    text = as_text(column).str.replace("[−–]", "-", regex=True)
    return text.str.replace(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", regex=True)


def _floats(column: pd.Series, text: pd.Series) -> pd.Series:
    values = pd.to_numeric(text, errors="coerce")
    if values.isna().any():
        raise refusal(column, values.isna(), "is not a number")
    return values.astype(float).reindex(column.index)
