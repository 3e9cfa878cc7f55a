"""Numbers and dates as people type them. What could be read in two ways is refused, not guessed."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MISSING = {
    "",
    "m",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "nat",
    "<na>",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
}
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_NUMERIC_DATE = r"^(\d{1,2})([./-]) ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)\.?,?(.*)$"


def as_text(column: pd.Series) -> pd.Series:
    """The cells that are not missing, trimmed."""
    text = (
        column.dropna().astype(str).str.normalize("NFKC").str.replace("[\u200b\u200e\u200f]", "", regex=True)
    )
    # A spreadsheet protects text as '123 or ="123".
    text = text.str.strip().str.replace(r'^\'|^="(.*)"$', r"\1", regex=True)
    return text[~text.str.casefold().isin(_MISSING)]


def decimal_marks(columns: Iterable[pd.Series]) -> set[str]:
    """The decimal marks that some cell proves to be in use: 1,5 proves the comma, but 1,500 nothing."""
    marks = set()
    for column in columns:
        if not pd.api.types.is_numeric_dtype(column):
            text = _digits(column)
            for mark in ".,":
                last = text.str.fullmatch(rf"[+-]?[\d.,]*{re.escape(mark)}\d*(?:[eE][+-]?\d+)?")
                if (last & ~text.str.fullmatch(_GROUPED.format(re.escape(mark)))).any():
                    marks.add(mark)
    return marks


def numbers(column: pd.Series, decimal: str | None, elsewhere: set[str]) -> pd.Series:
    """`column` as floats. The mark is `decimal`, or the column's own, or the one proved `elsewhere`."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = _digits(column)
    marks = {decimal} if decimal else decimal_marks([column]) or elsewhere
    doubtful = text.str.fullmatch(_GROUPED.format("[.,]" if marks else ","))
    if len(marks) != 1 and doubtful.any():
        raise refusal(
            column,
            doubtful,
            "is ambiguous: its mark could be a decimal or a thousands one. "
            "Say which with --decimal or decimal=",
        )
    if len(marks) == 2:
        return _floats(column, text.str.replace(",", "."))
    mark = next(iter(marks), ".")
    group = "," if mark == "." else "."
    grouped = text.str.fullmatch(_GROUPED.format(re.escape(group)) + rf"(?:{re.escape(mark)}\d*)?")
    if (stray := text.str.contains(group, regex=False) & ~grouped).any():
        raise refusal(column, stray, f"is not a number with the decimal mark {mark!r}")
    return _floats(column, text.str.replace(group, "", regex=False).str.replace(",", "."))


def dates(column: pd.Series, day_first: bool | None) -> pd.Series:
    """`column` as times in UTC; one without a zone is taken to be in it."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    text = _year_first(column, as_text(column), day_first)
    if (
        plain := text.str.fullmatch(r"[+-]?[\d.,]+")
        & ~text.str.fullmatch(r"\d{4}\.\d+\.\d+|(?:1[5-9]|2[0-2])\d{6}(?:\d{4}|\d{6})?")
    ).any():
        raise refusal(
            column, plain, "is a number, but the model's times are dates; write them like 2001-12-31 18:00"
        )
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    # The lenient parser would fill a missing year or day from today's date, or swap day and month.
    spelled = parsed.isna() & text.str.contains(r"(?<!\d)\d{4}(?!\d)|\d-[A-Za-z]{3}-\d\d\b")
    iso = text.str.extract(r"^\d{4}[./-](\d+)", expand=False).astype(float)
    spelled &= ~(iso > 12) & ~text.str.contains(r"(?:UTC|GMT) ?[+-]\d")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # An unknown time zone is only a warning to pandas.
        try:
            parsed[spelled] = pd.to_datetime(
                text[spelled], format="mixed", utc=True, errors="coerce"
            ).dt.as_unit("us")
        except Warning:
            raise refusal(column, spelled, "has a time zone by name; give its offset, like +01:00") from None
    if parsed.isna().any():
        raise refusal(column, parsed.isna(), "is not a date; expected one like 2001-12-31 18:00")
    return parsed.dt.tz_localize(None).reindex(column.index)


def refusal(column: pd.Series, wrong: pd.Series, reason: str) -> ValueError:
    """An error that names the first `wrong` cell."""
    row = wrong.index[np.argmax(wrong.to_numpy())]
    return ValueError(f"{column.index.name or 'row'} {row}: {column.name} {column[row]!r} {reason}")


def _digits(column: pd.Series) -> pd.Series:
    text = as_text(column).str.replace("[−–]", "-", regex=True)
    return text.str.replace(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", regex=True)


def _floats(column: pd.Series, text: pd.Series) -> pd.Series:
    values = pd.to_numeric(text, errors="coerce")
    if values.isna().any():
        raise refusal(column, values.isna(), "is not a number")
    return values.astype(float).reindex(column.index)


def _year_first(column: pd.Series, text: pd.Series, day_first: bool | None) -> pd.Series:
    """Rewrite dates like 31/12/2001 as 2001-12-31."""
    parts = text.str.extract(_NUMERIC_DATE).dropna()
    if parts.empty:
        return text
    first, second = parts[0].astype(int), parts[2].astype(int)
    if day_first is None:
        day_first = bool((first > 12).any() or (parts[1] == ".").all())
        if not day_first and not (second > 12).any() and (first != second).any():
            raise refusal(
                column,
                first != second,
                "is ambiguous: day or month could come first. Say which with --date-order or date_order=",
            )
    if (short := (parts[3].str.len() == 2)).any():
        parts[3] = parts[3].where(~short, parts[3].map(lambda year: f"{19 if year >= '69' else 20}{year}"))
    day, month = (parts[0], parts[2]) if day_first else (parts[2], parts[0])
    return text.mask(
        text.index.isin(parts.index), parts[3] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
    )
