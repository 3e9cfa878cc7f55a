"""Parsing dates and time zones in table cells. Ambiguous ones are refused, not guessed."""

import contextlib
import datetime
import re
import warnings
import zoneinfo

import numpy as np
import pandas as pd

from jenjoi.data.formats.cells import as_text, each_distinct, refusal

_NUMERIC_DATE = r"^(\d{1,2})([./-]) ?(\d{1,2})[./-] ?(\d{4})(?!\d)\.?,?(.*)$"
_SHORT_YEAR = r"^(\d{1,2}[./-] ?(?:\d{1,2}|[A-Za-z]{3})[./-] ?)(\d\d)(?!\d)(.*)$"
_COMPACT = r"^((?:1[5-9]|2[0-2])\d\d)(?:(\d\d)(?:(\d\d)(?:[T _]?(\d\d)(\d\d)?(\d\d)?)?)?)?(?:\.0)?$"
_ZONED = r"[T ]\d[\d:.]* ?(?:[AaPp][Mm] ?)?(?:Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)$"
# Names with one meaning. CST, IST and BST have several.
_OFFSETS = {
    "UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2,
    "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "HST": -10,
}  # fmt: skip
# Many use these three for the whole year's clock time, summer included.
_SEASONAL = {"WET": "Europe/Lisbon", "CET": "Europe/Brussels", "EET": "Europe/Athens"}
ZONE = rf"(?:(?:UTC|GMT) ?)?[+-]\d\d?(?::?\d\d|\.\d+)?\b|[A-Z][a-z]+/[A-Z][\w/]+|\b(?:{'|'.join(_OFFSETS)})\b"


def as_written(column: pd.Series, order: str | None) -> tuple[pd.Series, pd.Series]:
    """`column` as times, and whether each states its zone. Those that do are converted to UTC.

    `order` is "dmy" or "mdy", for dates such as 01/02/2001.
    """
    if pd.api.types.is_datetime64_any_dtype(column):
        when = pd.to_datetime(column, utc=True).dt.tz_localize(None).dt.as_unit("us")
        return when, pd.Series(column.dt.tz is not None, column.index)
    found = each_distinct(column, lambda distinct: _parsed(distinct, order))
    return found["when"].rename(column.name), found["zoned"]


def full_years(years: pd.Series) -> pd.Series:
    """Two-digit `years` get the latest century that leaves the record whole and in the past."""
    short = (years >= 0) & (years < 100)
    if not short.any():
        return years
    latest = datetime.date.today().year + 1
    past = latest - (latest - years[short]) % 100
    distinct = np.unique(past)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    # A record that spans this year's last two digits has been wrapped there. Unwrap it at its largest gap.
    if gaps[-1] <= min(np.median(gaps), gaps.max() / 2):
        past = past.mask(past > distinct[gaps.argmax()], past - 100)
    warnings.warn(
        f"took two-digit years for {past.min():.0f} to {past.max():.0f}; for another century, write four",
        stacklevel=2,
    )
    return years.mask(short, past)


def from_zone(local: pd.Series, zone: str, series: pd.Series | None = None) -> pd.Series:
    """Clock times in `zone`, such as UTC+10, EST or Europe/Paris, as times in UTC.

    `series` tells the stations' rows apart. Their order resolves the hour repeated when summer time ends.
    """
    zone = zone.strip().replace("−", "-")
    if offset := re.fullmatch(r"(?i)(?:UTC|GMT)? ?([+-]?)(\d\d?(?:\.\d+)?)(?::?(\d\d))? ?h?", zone):
        ahead = datetime.timedelta(hours=float(offset[2]), minutes=int(offset[3] or 0))
        return local + ahead if offset[1] == "-" else local - ahead
    if (name := zone.upper()) in _OFFSETS:
        utc = local - datetime.timedelta(hours=_OFFSETS[name])
        if name in _SEASONAL and (summer := (utc != from_zone(local, _SEASONAL[name])) & local.notna()).any():
            choice = f"UTC+{_OFFSETS[name]} or {_SEASONAL[name]}"
            reason = f"may be in summer time. Give {choice} as --timezone or timezone="
            raise refusal(local.astype(str), summer, reason)
        return utc
    try:
        region = zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"the time zone {zone!r} is unknown or ambiguous; give one like UTC+10 or Europe/Paris "
            "as --timezone or timezone="
        ) from None
    placed = local.dt.tz_localize(region, ambiguous="NaT", nonexistent="NaT")
    if series is not None and (twice := placed.isna() & local.notna()).any():
        for _, own in local[series.isin(series[twice])].dropna().groupby(series):
            own = own if own.iloc[0] <= own.iloc[-1] else own[::-1]
            with contextlib.suppress(Exception):  # The exception's type depends on pandas' version.
                placed[own.index] = own.dt.tz_localize(region, ambiguous="infer", nonexistent="NaT")
    if (unclear := placed.isna() & local.notna()).any():
        reason = f"falls where the clocks of {zone} change; give its offset, like +01:00"
        raise refusal(local.astype(str), unclear, reason)
    return placed.dt.tz_convert(None)


def _parsed(column: pd.Series, order: str | None) -> pd.DataFrame:
    text = as_text(column)
    text = text[~text.str.fullmatch(r"-9{2,}(?:\.[09]*)?")]
    if (when := _since_1970(text)) is not None:
        return pd.DataFrame({"when": when.reindex(column.index), "zoned": True})
    text = _year_first(column, _with_centuries(text), order)
    parts = text.str.extract(_COMPACT).dropna(subset=0).fillna({1: "01", 2: "01", 3: "00", 4: "00", 5: "00"})
    if len(parts):
        day = parts[0] + "-" + parts[1] + "-" + parts[2]
        text = text.mask(text.index.isin(parts.index), day + " " + parts[3] + ":" + parts[4] + ":" + parts[5])
    if (plain := text.str.fullmatch(r"[+-]?[\d.,]+") & ~text.str.fullmatch(r"\d{4}\.\d+\.\d+")).any():
        raise refusal(
            column, plain, "is a number, but the model's times are dates; write them like 2001-12-31 18:00"
        )
    text = text.str.replace(r"(?<=\d)_(?=\d)", " ", regex=True)
    day_ends = text.str.contains(midnight := r"(?<=[T ])24(?=:?00)")
    text, zoned = text.str.replace(midnight, "00", regex=True), text.str.contains(_ZONED)
    # Parsed separately, since pandas 2 gives a time without a zone that of the row before.
    when = pd.concat([_in_utc(column, text[rows]) for rows in (zoned, ~zoned)]).reindex(column.index)
    days = day_ends.reindex(column.index, fill_value=False).astype(int)
    when += pd.to_timedelta(days, "D").dt.as_unit("us")
    return pd.DataFrame({"when": when, "zoned": zoned.reindex(column.index, fill_value=False).astype(bool)})


def _since_1970(text: pd.Series) -> pd.Series | None:
    """Unix times in seconds or milliseconds; None if `text` is not those, or spells dates like 2002030106."""
    if text.empty or not text.str.fullmatch(r"(?:\d{9,10}|\d{13})(?:\.\d+)?").all():
        return None
    hours = text.str.extract(_COMPACT).dropna(subset=3)[[1, 2, 3]].astype(int)
    if np.all(hours.le([12, 31, 24]) & hours.ge([1, 1, 0]), axis=1).sum() > len(text) / 2:
        return None
    seconds = text.astype(float)
    return pd.to_datetime(seconds.mask(seconds > 1e12, seconds / 1000), unit="s").dt.as_unit("us")


def is_plain_date(column: pd.Series) -> pd.Series:
    """Which cells name a day and no time of it. A column of timestamps holds instants."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.Series(False, column.index)
    timed = r":|\d[T _]\d\d(?:\d\d)*Z?$|^\d{9,}|(?i:[ap]m)"
    return each_distinct(column, lambda distinct: ~distinct.astype(str).str.strip().str.contains(timed))


def _in_utc(column: pd.Series, text: pd.Series) -> pd.Series:
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    rest = text[parsed.isna()]
    # The lenient parser would fill a missing year or day from today's date, or swap day and month.
    spelled = rest.str.contains(r"(?<!\d)\d{4}(?!\d)")
    month = rest.str.extract(r"^\d{4}[./-](\d+)", expand=False).astype(float)
    spelled &= ~(month > 12) & ~rest.str.contains(r"(?:UTC|GMT) ?[+-]\d")
    try:
        with warnings.catch_warnings(action="error"):  # An unknown time zone is only a warning to pandas.
            lenient = pd.to_datetime(rest[spelled], format="mixed", utc=True, errors="coerce")
    except Warning:
        raise refusal(column, spelled, "has a time zone by name; give its offset, like +01:00") from None
    parsed = parsed.fillna(lenient.dt.as_unit("us"))
    if parsed.isna().any():
        raise refusal(column, parsed.isna(), "is not a date; expected one like 2001-12-31 18:00")
    return parsed.dt.tz_localize(None)


def _with_centuries(text: pd.Series) -> pd.Series:
    """Rewrite dates like 31/12/61 and 31-Dec-61 with their years in full."""
    parts = text.str.extract(_SHORT_YEAR).dropna()
    if parts.empty:
        return text
    years = full_years(parts[1].astype(int)).astype(str)
    return text.mask(text.index.isin(parts.index), parts[0] + years + parts[2])


def _year_first(column: pd.Series, text: pd.Series, order: str | None) -> pd.Series:
    """Rewrite dates like 31/12/2001 as 2001-12-31."""
    parts = text.str.extract(_NUMERIC_DATE).dropna()
    if parts.empty:
        return text
    first, second = parts[0].astype(int), parts[2].astype(int)
    day_first = order == "dmy"
    if order is None:
        day_first = bool((first > 12).any() or (parts[1] == ".").all())
        if not day_first and not (second > 12).any() and (first != second).any():
            reason = "is ambiguous: day or month could come first. Say which with --date-order or date_order="
            raise refusal(column, first != second, reason)
    day, month = (parts[0], parts[2]) if day_first else (parts[2], parts[0])
    rewritten = parts[3] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
    return text.mask(text.index.isin(parts.index), rewritten)
