"""Times of any calendar as plain numbers: seconds, unless they were numbers to begin with."""

from typing import Any, TypeGuard

import cftime
import numpy as np
import pandas as pd

EPOCH = "seconds since 1970-01-01"
STANDARD = "proleptic_gregorian"
DURATION = "duration"
DAY = 86400.0
# How far a gridded time may lie from its frame, in frames. Calendar months differ by a tenth.
TOLERANCE = 0.12


def to_numbers(times: Any) -> tuple[np.ndarray, str | None]:
    """An array of times as float64, and their calendar."""
    times = np.asarray(times)
    if times.dtype.kind in "iuf":
        return times.astype(float), None
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), DURATION
    if times.size and isinstance(first := times.flat[0], cftime.datetime):
        calendar = STANDARD if first.calendar in ("standard", "gregorian") else first.calendar
        return np.asarray(cftime.date2num(times, EPOCH, first.calendar), float), calendar
    try:
        # One by one, since pandas 2 gives a time without a zone that of the one before.
        dates = times if times.dtype.kind == "M" else np.array(list(map(_in_utc, times)), "datetime64[us]")
    except (ValueError, TypeError):
        raise ValueError(
            f"cannot read times such as {times.flat[0]!r}; expected dates like 2001-12-31, or numbers"
        ) from None
    return (dates.astype("datetime64[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s"), STANDARD


def from_numbers(numbers: np.ndarray, calendar: str | None) -> np.ndarray:
    """The inverse of `to_numbers`."""
    if calendar is None:
        return numbers.astype(int) if np.all(numbers == np.round(numbers)) else numbers
    if calendar not in (STANDARD, DURATION):
        return np.asarray(cftime.num2date(numbers, EPOCH, calendar))
    microseconds = np.round(numbers * 1e6).astype("int64")
    return microseconds.astype("datetime64[us]" if calendar == STANDARD else "timedelta64[us]")


def is_dated(calendar: str | None) -> TypeGuard[str]:
    """Whether times of this `calendar` are dates, rather than durations or plain numbers."""
    return calendar not in (None, DURATION)


def in_usual_unit(times: np.ndarray) -> np.ndarray:
    """`times` in nanoseconds under pandas 2, if they fit: it treats indexes in two units as unequal."""
    if times.dtype.kind not in "Mm" or pd.to_datetime(["2000-01-01"]).unit != "ns":
        return times
    finer = times.astype(f"{times.dtype.kind}8[ns]")
    return finer if np.array_equal(finer.astype(times.dtype), times) else times


def in_calendar(times: Any, calendar: str | None, name: str, *, strict: bool = True) -> np.ndarray:
    """`times` as numbers in the model's `calendar`. Ordinary dates are read by year, month and day.

    A date that the calendar lacks is refused if `strict`, and otherwise becomes NaN.
    """
    numbers, found = to_numbers(times)
    if found == calendar or not len(numbers):
        return numbers
    if found != STANDARD or not is_dated(calendar):
        raise ValueError(f"{name} has times that are {_kind(found)}; the model's are {_kind(calendar)}")
    distinct, where = np.unique(numbers, return_inverse=True)

    def converted(t: Any) -> float:
        try:
            date = cftime.datetime(t.year, t.month, t.day, t.hour, t.minute, t.second, calendar=calendar)
        except ValueError as error:
            if not strict:
                return np.nan
            raise ValueError(
                f"{name} has a date that the model's {calendar} calendar lacks: {error}"
            ) from None
        return float(cftime.date2num(date, EPOCH, calendar))

    return np.array([converted(t) for t in from_numbers(distinct, STANDARD).tolist()])[where]


def usual_step(numbers: np.ndarray) -> float | None:
    """The step of sorted times that may have gaps."""
    steps = np.diff(numbers)
    if not len(steps):
        return None
    short = np.quantile(steps, 0.25, method="lower")
    usual = steps[np.abs(steps / short - 1) < 2 * TOLERANCE]
    return float(short if np.all(usual == short) else usual.mean())


def describe_step(step: float, calendar: str | None) -> str:
    return f"{step:g}" if calendar is None else str(pd.Timedelta(seconds=step))


def month_numbers(numbers: np.ndarray, calendar: str) -> np.ndarray:
    """The calendar month of each time, counted from January 1970."""
    dates = from_numbers(np.asarray(numbers), calendar)
    if calendar == STANDARD:
        return dates.astype("datetime64[M]").astype(int)
    return np.vectorize(lambda date: 12 * (date.year - 1970) + date.month - 1, [int])(dates)


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """The start of each of `months`, which count from January 1970, in seconds since the epoch."""
    if calendar == STANDARD:
        return np.asarray(months).astype("datetime64[M]").astype("datetime64[s]").astype(float)

    def start(month: int) -> float:
        date = cftime.datetime(1970 + month // 12, month % 12 + 1, 1, calendar=calendar)
        return float(cftime.date2num(date, EPOCH, calendar))

    return np.vectorize(start, [float])(months)


def month_bounds(first: np.ndarray, calendar: str, months: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of periods of so many `months`, from the months `first` on."""
    return month_starts(first, calendar), month_starts(first + months, calendar)


def into_month(numbers: np.ndarray, calendar: str) -> np.ndarray:
    """The seconds from the beginning of each time's month."""
    return numbers - month_starts(month_numbers(numbers, calendar), calendar)


def by_month(dates: np.ndarray, calendar: str, into: float | None = None) -> np.ndarray:
    """`dates` in the same months of another `calendar`, and as far into them as before, or `into` seconds."""
    numbers, own = to_numbers(dates)
    assert own is not None
    begins, ends = month_bounds(month_numbers(numbers, own), calendar)
    stamps = begins + (into_month(numbers, own) if into is None else into)
    return from_numbers(np.where(stamps < ends, stamps, ends - DAY), calendar)


def _in_utc(time: Any) -> np.datetime64:
    text = str(time) if isinstance(time, str) else time
    return pd.to_datetime(text, utc=True, format="ISO8601").tz_localize(None).to_datetime64()


def _kind(calendar: str | None) -> str:
    return {None: "plain numbers", DURATION: "durations"}.get(calendar, f"{calendar} dates")
