"""The time of each row of a table, from however many columns hold it."""

import re
import warnings

import pandas as pd

from jenjoi.data.conventions import times
from jenjoi.data.conventions.coordinates import attribute
from jenjoi.data.conventions.decoding import cf_times
from jenjoi.data.conventions.periods import CENTRE
from jenjoi.data.formats import cells, dates
from jenjoi.data.tables.columns import Table

_TIME_OF_DAY = r"\d{1,2}:\d\d"
_MIDNIGHT = r"[ T]00:00:00$"
_PAST_FEBRUARY_28 = r"(?<=^\d{4}-02-)(29|30)"
_SECONDS = {"<hour>": 3600, "<minute>": 60, "<second>": 1}
_LOCAL = r"(?i:\b(?:local|lst|lt)\b)|\b[A-Z][SD]T\b"


def row_times(table: Table) -> pd.Series:
    """Each row's time, of the model's kind: a number, a duration, or a date in UTC."""
    role = table.time_role
    assert role is not None
    calendar = table.labels.calendar
    main = table.cells(role)
    remark = table.remark(role)
    if calendar is None:
        return main if pd.api.types.is_datetime64_any_dtype(main) else table.numbers(role)
    if calendar == times.DURATION:
        if pd.api.types.is_timedelta64_dtype(main) or not remark:
            return pd.to_timedelta(main)
        return pd.to_timedelta(table.numbers(role), remark)
    if any(hasattr(time, "calendar") for time in main[:1]):
        return main
    if " since " in remark:
        return pd.Series(cf_times(table.numbers(role).to_numpy(), remark, calendar), main.index)
    day, clock = _day_and_clock(table)
    if calendar != "360_day":
        return _dates(table, day, clock)

    # pandas has no February 29 or 30, so they are read as the 28th and moved afterwards.
    text = day.astype(str)
    beyond = text.str.extract(_PAST_FEBRUARY_28, expand=False).astype(float).fillna(28) - 28
    when = _dates(table, text.str.replace(_PAST_FEBRUARY_28, "28", regex=True).where(day.notna()), clock)
    if not beyond.any():
        return when
    known = when.dropna()
    numbers = times.in_calendar(known.to_numpy(), calendar, "the table") + times.DAY * beyond[when.notna()]
    return pd.Series(times.from_numbers(numbers.to_numpy(), calendar), known.index).reindex(main.index)


def _dates(table: Table, day: pd.Series, clock: dict[str, pd.Series]) -> pd.Series:
    """The times in UTC that the columns `day` and `clock` spell."""
    labels = table.labels
    order = table.reading.date_order or _stated_order(table.remark(labels.time) + table.remark("<date>"))
    local, zoned = dates.as_written(day, order)
    local = _with_clock(local, clock, table.marks)
    # For frames of a day or more, a date is a day in any zone, and goes to the frame that is centred on it.
    daily = not clock and (labels.time_step or 0) >= times.DAY
    days = daily & (dates.is_plain_date(day) | (not table.has(labels.time))) & (local == local.dt.floor("D"))
    when = local.where(zoned | days, _in_utc(table, local.mask(zoned | days)))
    if days.any() and not labels.periods:
        middle = (labels.time_origin + (attribute(labels, labels.time, CENTRE) or 0)) % times.DAY
        when = when.mask(days, when + pd.Timedelta(seconds=middle).as_unit("us"))
    return when


def _day_and_clock(table: Table) -> tuple[pd.Series, dict[str, pd.Series]]:
    """The column that holds the date, perhaps with a time; and the hour, minute and second columns."""
    given = {role: table.cells(role) for role in table.among(table.labels.time, "<date>", *_SECONDS)}
    main = given.pop(table.labels.time, None)
    day = given.pop("<date>", None)
    if day is None and table.has("<year>") and (main is None or _is_time_of_day(main)):
        day = _from_parts(table)
    if main is not None and day is not None and _is_time_of_day(main):
        given["<hour>"], main = main, None
    day = day if main is None else main
    assert day is not None
    if "<hour>" in given and cells.as_text(given["<hour>"].drop_duplicates()).str.match(_TIME_OF_DAY).any():
        date = day.astype(str).str.replace(_MIDNIGHT, "", regex=True)
        clock = given.pop("<hour>").astype(str).str.replace(_MIDNIGHT, "", regex=True)
        whole = day.index.isin(cells.as_text(date).index) & day.index.isin(cells.as_text(clock).index)
        day = (date.str.strip() + " " + clock.str.strip()).where(whole).rename(day.name)
    return day, given


def _is_time_of_day(column: pd.Series) -> bool:
    text = cells.as_text(column.drop_duplicates())
    return bool(text.str.match(rf"{_TIME_OF_DAY}|\d{{1,6}}(?:[.,]\d+)?Z?$").all())


def _from_parts(table: Table) -> pd.Series:
    """Dates as text, from the columns for the year and for the month and day or the day of the year."""

    def part(role: str, needed: bool = True) -> pd.Series:
        if not table.has(role) and needed:
            raise ValueError(f"the table has a year, but no column for the {role.strip('<>')}")
        return cells.numbers(table.cells(role), None, set()) if table.has(role) else 0 * year + 1

    year = dates.full_years(part("<year>"))
    step = (table.labels.time_step or 0) / times.DAY
    if table.has("<doy>") and not table.has("<day>"):
        first = dates.as_written(year.astype("Int64").astype(str).rename("year"), None)[0]
        return (first + pd.to_timedelta(part("<doy>") - 1, "D")).rename("date")
    parts = pd.concat([year, part("<month>", step < 300), part("<day>", step < 27)], axis=1).dropna()
    if (broken := (parts % 1 != 0).any(axis=1)).any():
        raise cells.refusal(year, broken, "has a fraction in its date; expected whole years, months and days")
    text = [parts.iloc[:, i].astype(int).astype(str).str.zfill(2) for i in range(3)]
    return (text[0] + "-" + text[1] + "-" + text[2]).reindex(year.index).rename("date")


def _with_clock(local: pd.Series, clock: dict[str, pd.Series], marks: set[str]) -> pd.Series:
    """`local` plus the time of day in `clock`, as far as it does not hold that already."""
    if not clock:
        return local
    seconds = sum(_in_seconds(role, column, marks) for role, column in clock.items())
    unit = "D" if "<hour>" in clock else "h" if "<minute>" in clock else "min"
    combined = local.dt.floor(unit) + pd.to_timedelta(seconds, "s").dt.as_unit("us")
    if (local == local.dt.floor(unit))[local.notna()].all():
        return combined.rename(local.name)
    if ((local - combined).abs() >= pd.Timedelta(seconds=min(map(_SECONDS.__getitem__, clock)))).any():
        names = ", ".join(str(column.name) for column in clock.values())
        warnings.warn(f"did not read {names}, as {local.name} gives another time of day", stacklevel=2)
    return local


def _in_seconds(role: str, column: pd.Series, marks: set[str]) -> pd.Series:
    """A column of hours, minutes or seconds, in seconds. Hours may be written as HHMM or HHMMSS."""
    text = column if pd.api.types.is_numeric_dtype(column) else column.astype(str).str.strip().str.rstrip("Z")
    values = cells.numbers(text, None, marks)
    whole, fraction = divmod(values, 1)
    rest = fraction * _SECONDS[role]
    if role == "<hour>":
        digits = cells.as_text(text.drop_duplicates()).str.extract(r"^(\d+)", expand=False).str.len().max()
        if not (digits <= 2 and values.max() <= 24):
            whole, packed = divmod(values, 100 if digits <= 4 else 10_000)
            rest = packed * 60 if digits <= 4 else packed // 100 * 60 + packed % 100
    if (wrong := (values < 0) | (whole > (24 if role == "<hour>" else 60)) | (rest >= 3600)).any():
        raise cells.refusal(column, wrong, "is no time of day")
    return whole * _SECONDS[role] + rest


def _in_utc(table: Table, local: pd.Series) -> pd.Series:
    def from_zone(rows: pd.Series, zone: str) -> pd.Series:
        keys = [table.found[role] for role in table.among("<station>", "<quantity>", *table.place)]
        own = table.data.loc[rows.index].iloc[:, keys]
        return dates.from_zone(rows.rename(local.name), zone, pd.util.hash_pandas_object(own, index=False))

    if local.isna().all():
        return local
    given = table.reading.timezone
    if given is None and table.has("<timezone>"):
        zones = cells.as_text(table.cells("<timezone>")).reindex(local.index).fillna("UTC")
        return local.groupby(zones).transform(lambda rows: from_zone(rows, str(rows.name)))
    remarks = [table.remark(role) for role in (table.labels.time, "<date>", "<hour>")]
    title = re.findall(r"(?im)^.*\b(?:time ?zone|tz|times?)\b(.*)$", table.title)
    for remark in remarks:
        if re.fullmatch(r"[A-Z]{3,4}", remark) and not re.fullmatch("[YMDHS]+|ISO", remark):
            return from_zone(local, given or remark)
    found = re.findall(dates.ZONE, " ".join(remarks).replace("utc", "UTC"))
    # In a title, a bare -12 is more likely a part of a date.
    found += [name for name in re.findall(dates.ZONE, " ".join(title)) if name[0].isalpha()]
    zone = given or next(iter(found + re.findall(_LOCAL, " ".join(remarks + title))), None)
    return local if zone is None else from_zone(local, zone)


def _stated_order(remark: str) -> str | None:
    if re.match(r"(?i)dd?\Wmm?", remark):
        return "dmy"
    return "mdy" if re.match(r"(?i)mm?\Wdd?", remark) else None
