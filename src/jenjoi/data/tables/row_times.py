"""The time of each row of a table, from however many columns hold it."""

import re
import warnings

import pandas as pd

from jenjoi.data.conventions import times
from jenjoi.data.conventions.coordinates import attribute
from jenjoi.data.conventions.decoding import cf_times
from jenjoi.data.conventions.periods import CENTRE
from jenjoi.data.formats import cells, dates
from jenjoi.data.tables.columns import Reading, Roles
from jenjoi.model.labels import Labels

_TIME_OF_DAY = r"\d{1,2}:\d\d"
_SECONDS = {"<hour>": 3600, "<minute>": 60, "<second>": 1}
_LOCAL = r"(?i:\b(?:local|lst|lt)\b)|\b[A-Z][SD]T\b"


def has_times(labels: Labels, roles: Roles) -> bool:
    return bool({labels.time, "<date>", "<year>"} & set(roles.found))


def row_times(
    labels: Labels, table: pd.DataFrame, roles: Roles, reading: Reading, marks: set[str]
) -> pd.Series:
    """Each row's time, of the model's kind: a number, a duration, or a date in UTC."""
    role = next(role for role in (labels.time, "<date>", "<year>") if role in roles.found)
    main = roles.cells(table, role)
    if labels.calendar is None:
        dated = pd.api.types.is_datetime64_any_dtype(main)
        return main if dated else cells.numbers(main, reading.decimal, marks)
    if labels.calendar == times.DURATION:
        if pd.api.types.is_timedelta64_dtype(main) or not roles.remark(role):
            return pd.to_timedelta(main)
        return pd.to_timedelta(cells.numbers(main, reading.decimal, marks), roles.remark(role))
    if any(hasattr(time, "calendar") for time in main[:1]):
        return main
    if " since " in roles.remark(role):
        numbers = cells.numbers(main, reading.decimal, marks).to_numpy()
        return pd.Series(cf_times(numbers, roles.remark(role), labels.calendar), table.index)

    day, clock = _day_and_clock(labels, table, roles)
    day, beyond = _before_february_30(day) if labels.calendar == "360_day" else (day, None)
    order = reading.date_order or _stated_order(roles.remark(labels.time) + roles.remark("<date>"))
    local, zoned = dates.as_written(day, None if order is None else order == "dmy")
    local = _with_clock(local, clock, marks)
    # For frames of a day or more, a date is a day in any zone, and goes to the frame that is centred on it.
    daily = not clock and (labels.time_step or 0) >= times.DAY
    days = daily & (dates.is_plain_date(day) | (role != labels.time)) & (local == local.dt.floor("D"))
    when = local.where(zoned | days, _in_utc(labels, local.mask(zoned | days), table, roles, reading))
    if days.any() and not labels.periods:
        middle = (labels.time_origin + (attribute(labels, labels.time, CENTRE) or 0)) % times.DAY
        when = when.mask(days, when + pd.Timedelta(seconds=middle).as_unit("us"))
    if beyond is None or not beyond.any():
        return when
    numbers = (
        times.in_calendar(when.dropna().to_numpy(), labels.calendar, "the table")
        + times.DAY * beyond[when.notna()]
    )
    return pd.Series(times.from_numbers(numbers.to_numpy(), labels.calendar), numbers.index).reindex(
        table.index
    )


def _day_and_clock(
    labels: Labels, table: pd.DataFrame, roles: Roles
) -> tuple[pd.Series, dict[str, pd.Series]]:
    """The column that holds the date, perhaps with a time; and the hour, minute and second columns."""
    given = {
        role: roles.cells(table, role) for role in (labels.time, "<date>", *_SECONDS) if role in roles.found
    }
    main, day = given.pop(labels.time, None), given.pop("<date>", None)
    if day is None and "<year>" in roles.found and (main is None or _is_time_of_day(main)):
        day = _from_parts(labels, table, roles)
    if main is not None and day is not None and _is_time_of_day(main):
        given["<hour>"], main = main, None
    day = day if main is None else main
    assert day is not None
    if "<hour>" in given and cells.as_text(given["<hour>"].drop_duplicates()).str.match(_TIME_OF_DAY).any():
        date, clock = (
            x.astype(str).str.replace(r"[ T]00:00:00$", "", regex=True) for x in (day, given.pop("<hour>"))
        )
        whole = day.index.isin(cells.as_text(date).index) & day.index.isin(cells.as_text(clock).index)
        day = (date.str.strip() + " " + clock.str.strip()).where(whole).rename(day.name)
    return day, given


def _is_time_of_day(column: pd.Series) -> bool:
    text = cells.as_text(column.drop_duplicates())
    return bool(text.str.match(rf"{_TIME_OF_DAY}|\d{{1,6}}(?:[.,]\d+)?Z?$").all())


def _from_parts(labels: Labels, table: pd.DataFrame, roles: Roles) -> pd.Series:
    """Dates as text, from the columns for the year and for the month and day or the day of the year."""

    def part(role: str, needed: bool) -> pd.Series:
        if role not in roles.found and needed:
            raise ValueError(f"the table has a year, but no column for the {role.strip('<>')}")
        return cells.numbers(roles.cells(table, role), None, set()) if role in roles.found else 0 * year + 1

    year, step = cells.numbers(roles.cells(table, "<year>"), None, set()), (labels.time_step or 0) / times.DAY
    year = dates.full_years(year)
    if "<doy>" in roles.found and "<day>" not in roles.found:
        first = dates.as_written(year.astype("Int64").astype(str).rename("year"), None)[0]
        return (first + pd.to_timedelta(part("<doy>", True) - 1, "D")).rename("date")
    parts = pd.concat([year, part("<month>", step < 300), part("<day>", step < 27)], axis=1).dropna()
    if (broken := (parts % 1 != 0).any(axis=1)).any():
        raise cells.refusal(year, broken, "has a fraction in its date; expected whole years, months and days")
    text = [parts.iloc[:, i].astype(int).astype(str).str.zfill(2) for i in range(3)]
    return (text[0] + "-" + text[1] + "-" + text[2]).reindex(table.index).rename("date")


def _with_clock(local: pd.Series, clock: dict[str, pd.Series], marks: set[str]) -> pd.Series:
    """`local` plus the time of day in `clock`, as far as it does not hold that already."""
    if not clock:
        return local
    seconds = pd.Series(0.0, local.index)
    for role, column in clock.items():
        text = (
            column
            if pd.api.types.is_numeric_dtype(column)
            else column.astype(str).str.strip().str.rstrip("Z")
        )
        values, digits = cells.numbers(text, None, marks), 0
        if role == "<hour>":
            written = (
                cells.as_text(text.drop_duplicates()).str.extract(r"^(\d+)", expand=False).str.len().max()
            )
            digits = 0 if written <= 2 and values.max() <= 24 else 2 if written <= 4 else 4
        whole, rest = divmod(values, 10**digits)
        minutes = (
            rest * 60 if digits == 2 else rest // 100 * 60 + rest % 100 if digits else rest * _SECONDS[role]
        )
        if (wrong := (values < 0) | (whole > (24 if role == "<hour>" else 60)) | (minutes >= 3600)).any():
            raise cells.refusal(column, wrong, "is no time of day")
        seconds += whole * _SECONDS[role] + minutes
    unit = "D" if "<hour>" in clock else "h" if "<minute>" in clock else "min"
    combined = local.dt.floor(unit) + pd.to_timedelta(seconds, "s").dt.as_unit("us")
    if (local == local.dt.floor(unit))[local.notna()].all():
        return combined.rename(local.name)
    if ((local - combined).abs() >= pd.Timedelta(seconds=min(map(_SECONDS.__getitem__, clock)))).any():
        names = ", ".join(str(column.name) for column in clock.values())
        warnings.warn(f"did not read {names}, as {local.name} gives another time of day", stacklevel=2)
    return local


def _in_utc(
    labels: Labels, local: pd.Series, table: pd.DataFrame, roles: Roles, reading: Reading
) -> pd.Series:
    def from_zone(rows: pd.Series, zone: str) -> pd.Series:
        keys = [
            roles.found[role] for role in ("<station>", "<quantity>", *roles.place) if role in roles.found
        ]
        own = table.loc[rows.index].iloc[:, keys]
        return dates.from_zone(rows.rename(local.name), zone, pd.util.hash_pandas_object(own, index=False))

    if local.isna().all():
        return local
    if reading.timezone is None and "<timezone>" in roles.found:
        zones = cells.as_text(roles.cells(table, "<timezone>")).reindex(local.index).fillna("UTC")
        return local.groupby(zones).transform(lambda rows: from_zone(rows, str(rows.name)))
    remarks = [roles.remark(role) for role in (labels.time, "<date>", "<hour>")]
    title = re.findall(r"(?im)^.*\b(?:time ?zone|tz|times?)\b(.*)$", table.attrs.get("title", ""))
    for remark in remarks:
        if re.fullmatch(r"[A-Z]{3,4}", remark) and not re.fullmatch("[YMDHS]+|ISO", remark):
            return from_zone(local, reading.timezone or remark)
    found = re.findall(dates.ZONE, " ".join(remarks).replace("utc", "UTC"))
    # In a title, a bare -12 is more likely a part of a date.
    found += [name for name in re.findall(dates.ZONE, " ".join(title)) if name[0].isalpha()]
    zone = reading.timezone or next(iter(found + re.findall(_LOCAL, " ".join(remarks + title))), None)
    return local if zone is None else from_zone(local, zone)


def _stated_order(remark: str) -> str | None:
    return (
        "dmy" if re.match(r"(?i)dd?\Wmm?", remark) else "mdy" if re.match(r"(?i)mm?\Wdd?", remark) else None
    )


def _before_february_30(day: pd.Series) -> tuple[pd.Series, pd.Series]:
    """360-day dates with February 29 and 30 moved to the 28th, for pandas; and the days taken off each."""
    text, pattern = day.astype(str), r"(?<=^\d{4}-02-)(29|30)"
    beyond = text.str.extract(pattern, expand=False).astype(float).fillna(28) - 28
    return text.str.replace(pattern, "28", regex=True).where(day.notna()), beyond
