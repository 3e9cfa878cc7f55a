"""Times of any calendar as plain numbers: seconds, unless they were numbers to begin with."""

import dataclasses
from typing import Any

import cftime
import numpy as np
import pandas as pd

from jenjoi.model.labels import Labels

EPOCH = "seconds since 1970-01-01"
STANDARD = "proleptic_gregorian"
DURATION = "duration"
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
        dates = pd.to_datetime(times, utc=True, format="ISO8601").tz_localize(None).to_numpy("datetime64[us]")
    except (ValueError, TypeError):
        raise ValueError(
            f"cannot read times such as {times.flat[0]!r}; expected dates like 2001-12-31, or numbers"
        ) from None
    return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s"), STANDARD


def from_numbers(numbers: np.ndarray, calendar: str | None) -> np.ndarray:
    """The inverse of `to_numbers`."""
    if calendar is None:
        return numbers.astype(int) if np.all(numbers == np.round(numbers)) else numbers
    if calendar not in (STANDARD, DURATION):
        return np.asarray(cftime.num2date(numbers, EPOCH, calendar))
    return (
        np.round(numbers * 1e6)
        .astype("int64")
        .astype("datetime64[us]" if calendar == STANDARD else "timedelta64[us]")
    )


def in_calendar(times: Any, calendar: str | None, name: str) -> np.ndarray:
    """`times` as numbers in the model's `calendar`. Ordinary dates are read by year, month and day."""
    numbers, found = to_numbers(times)
    if found == calendar or not len(numbers):
        return numbers
    if found != STANDARD or calendar in (None, DURATION):
        raise ValueError(f"{name} has times that are {_kind(found)}; the model's are {_kind(calendar)}")
    distinct, where = np.unique(numbers, return_inverse=True)
    try:
        dates = [
            cftime.datetime(t.year, t.month, t.day, t.hour, t.minute, t.second, calendar=calendar)
            for t in pd.to_datetime(distinct, unit="s")
        ]
    except ValueError as error:
        raise ValueError(f"{name} has a date that the model's {calendar} calendar lacks: {error}") from None
    return to_numbers(dates)[0][where]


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


@dataclasses.dataclass(frozen=True)
class Timeline:
    """`frames` equally spaced times."""

    first: float
    step: float
    frames: int
    calendar: str | None

    def at(self, frame: Any) -> Any:
        return self.first + frame * self.step

    def nearest(self, numbers: Any) -> np.ndarray:
        """The number of the nearest frame; a time halfway between two goes to the later."""
        return np.floor((numbers - self.first) / self.step + 0.5).astype(int)

    def times(self, frames: slice) -> np.ndarray:
        return from_numbers(self.at(np.arange(*frames.indices(self.frames))), self.calendar)


def timeline(
    labels: Labels, origin: float, numbers: np.ndarray, clock: float | None, start: Any, end: Any
) -> Timeline:
    """The frames of a run over observations at `numbers`, in step with a frame at `origin`.

    It begins at `start`, or at `clock`, where the initial state leaves off, or at the first observation.
    """
    grid = Timeline(origin if clock is None else clock, labels.time_step or 1.0, 0, labels.calendar)

    def frame(time: Any, name: str) -> int:
        if isinstance(time, str) and labels.calendar is None:
            time = float(time)
        return int(grid.nearest(in_calendar([time], labels.calendar, name))[0])

    if not len(numbers) and (end is None or (start is None and clock is None)):
        raise ValueError("the observations hold no times; give start and end to say which frames are wanted")
    first = (
        frame(start, "start")
        if start is not None
        else 0
        if clock is not None
        else int(grid.nearest(numbers.min()))
    )
    last = frame(end, "end") if end is not None else int(grid.nearest(numbers.max()))
    begins, ends, resumes = from_numbers(grid.at(np.array([first, last, 0])), labels.calendar)
    if clock is not None and first != 0:
        raise ValueError(f"start is {begins}, but initial leaves off at {resumes}; leave start out")
    if clock is not None and last < first and end is None:
        raise ValueError(f"the observations end before initial leaves off, at {resumes}; expected later ones")
    if last < first:
        raise ValueError(
            f"the run would start at {begins} and end at {ends}; expected observations from its start on"
        )
    return Timeline(float(grid.at(first)), grid.step, last - first + 1, labels.calendar)


def _kind(calendar: str | None) -> str:
    return (
        "plain numbers" if calendar is None else "durations" if calendar == DURATION else f"{calendar} dates"
    )
