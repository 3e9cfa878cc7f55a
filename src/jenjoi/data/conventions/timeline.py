"""The frames of a run: which time each has, and which frame a time belongs to."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data.conventions import times
from jenjoi.data.conventions.times import DAY
from jenjoi.model.labels import Labels

_MONTH = 365.25 * DAY / 12
_SEASON = 180 * DAY


@dataclasses.dataclass(frozen=True)
class Timeline:
    """`frames` equally spaced times, from `first` on."""

    first: float
    step: float
    frames: int
    calendar: str | None

    @staticmethod
    def of(labels: Labels, first: float | None = None, frames: int = 0) -> "Timeline":
        """Frames with the spacing of `labels`, from the time `first` or else from their own origin."""
        first = labels.time_origin if first is None else first
        settings: Any = (first, labels.time_step or 1.0, frames, labels.calendar)
        periods = labels.periods or _former_periods(labels)
        if periods is not None and not periods[0]:
            return YearlyTimeline(*settings, periods[2])  # type: ignore[call-arg]
        return Timeline(*settings) if periods is None else CalendarTimeline(*settings, *periods)

    def at(self, frame: Any) -> Any:
        return self.first + frame * self.step

    def nearest(self, numbers: Any) -> np.ndarray:
        """The number of the nearest frame; a time halfway between two goes to the later."""
        return np.floor((numbers - self.first) / self.step + 0.5).astype(int)

    def times(self, frames: slice) -> np.ndarray:
        numbers = self.at(np.arange(*frames.indices(self.frames)))
        return times.in_usual_unit(times.from_numbers(numbers, self.calendar))


@dataclasses.dataclass(frozen=True)
class CalendarTimeline(Timeline):
    """Frames that are calendar months, seasons or years, each holding its own times. See `Labels.periods`."""

    calendar: str
    months: int
    phase: int
    stamps: tuple[tuple[float, float], ...]

    def at(self, frame: Any) -> Any:
        return self._stamp(self._first_period() + np.asarray(frame))

    def nearest(self, numbers: Any) -> np.ndarray:
        return self._period(numbers) - self._first_period()

    def _period(self, numbers: Any) -> np.ndarray:
        return (times.month_numbers(numbers, self.calendar) - self.phase) // self.months

    def _stamp(self, period: np.ndarray) -> np.ndarray:
        begins, ends = times.month_bounds(self.phase + self.months * period, self.calendar, self.months)
        return begins + np.minimum(np.interp(ends - begins, *np.transpose(self.stamps)), ends - begins - 1)

    def _first_period(self) -> int:
        # A state in format 1 counted months of equal length, so its clock may be some days off.
        near = self._period(self.first) + np.arange(-1, 2)
        return int(near[np.argmin(np.abs(self._stamp(near) - self.first))])


@dataclasses.dataclass(frozen=True)
class YearlyTimeline(Timeline):
    """Composites that begin on the same days of every year, as MODIS's of eight days, or dekads.

    `starts` are pairs of a month, from 0, and the seconds from its beginning. A time belongs to the last
    composite that began by its day.
    """

    starts: tuple[tuple[float, float], ...]

    def at(self, frame: Any) -> Any:
        return self._start(self._composite(self.first) + np.asarray(frame))

    def nearest(self, numbers: Any) -> np.ndarray:
        return self._composite(numbers) - self._composite(self.first)

    def _start(self, composite: np.ndarray) -> np.ndarray:
        (months, seconds), (year, slot) = np.transpose(self.starts), np.divmod(composite, len(self.starts))
        return times.month_starts(12 * year + months[slot].astype(int), times.STANDARD) + seconds[slot]

    def _composite(self, numbers: Any) -> np.ndarray:
        first = times.month_numbers(numbers, times.STANDARD) // 12 * len(self.starts)
        starts = self._start(np.expand_dims(first, -1) + np.arange(len(self.starts)))
        return first + np.sum(starts - starts % DAY <= np.expand_dims(numbers, -1), axis=-1) - 1


def _yearly_periods(numbers: np.ndarray, step: float) -> Any:
    """`Labels.periods` for a `YearlyTimeline`, if the times are uneven and fall on such days."""
    lengths, months = np.diff(numbers), times.month_numbers(numbers, times.STANDARD)
    if not len(lengths) or np.all(lengths % lengths.min() == 0) or np.any(lengths % DAY):
        return None
    in_month = times.into_month(numbers, times.STANDARD)
    in_year = numbers - times.month_starts(months - months % 12, times.STANDARD)
    usual = float(np.median(lengths))
    if np.ptp(in_year % usual) == 0:
        return 0, 0, tuple((0.0, float(s)) for s in np.arange(in_year[0] % usual, 365 * DAY, usual))
    if len(days := np.unique(in_month)) == round(_MONTH / step) and days.max() < 28 * DAY:
        return 0, 0, tuple((float(month), float(s)) for month in range(12) for s in days)
    return None


def calendar_periods(numbers: np.ndarray, step: float | None, calendar: str | None) -> Any:
    """`Labels.periods` for an archive with these times; None unless its frames follow the calendar."""
    if calendar == times.STANDARD and step and 2 * DAY < step < 20 * DAY:
        return _yearly_periods(numbers, step)
    if not times.is_dated(calendar) or not step or not (months := round(step / _MONTH)):
        return None
    index = times.month_numbers(numbers, calendar)
    even = len(numbers) > 12 and np.ptp(np.diff(numbers)) == 0 and calendar == times.STANDARD
    if even or abs(step / _MONTH - months) > 0.1 or np.any(np.diff(index) % months) or 0 in np.diff(index):
        return None
    # A season is stamped at its beginning, its middle or its end.
    begins, ends = times.month_bounds(index[0], calendar)
    behind = 0 if numbers[0] < begins + DAY else months - 1 if numbers[0] >= ends - DAY else months // 2
    phase = 0 if months == 12 else int(index[0] - behind) % months
    begins, ends = times.month_bounds(index - (index - phase) % months, calendar, months)
    stamps = dict(zip((ends - begins).tolist(), (numbers - begins).tolist(), strict=True))
    return months, phase, tuple(sorted(stamps.items()))


def _former_periods(labels: Labels) -> Any:
    """`Labels.periods` for a monthly model in format 1, which kept only the first time and the mean step."""
    if labels.time_step is None or labels.time_step % DAY == 0:
        return None
    return calendar_periods(np.array([labels.time_origin]), labels.time_step, labels.calendar)


def run_timeline(
    labels: Labels, origin: float, numbers: np.ndarray, clock: float | None, start: Any, end: Any
) -> Timeline:
    """The frames of a run over observations at `numbers`, in step with a frame at `origin`.

    It begins at `start`, or at `clock`, where the initial state leaves off, or at the first observation.
    """
    grid = Timeline.of(labels, origin if clock is None else clock)
    if not len(numbers) and (end is None or (start is None and clock is None)):
        raise ValueError("the observations hold no times; give start and end to say which frames are wanted")
    if start is not None:
        first = frame_of(grid, start, "start")
    else:
        first = 0 if clock is not None else int(grid.nearest(numbers.min()))
    last = frame_of(grid, end, "end") if end is not None else int(grid.nearest(numbers.max()))
    begins, ends, resumes = times.from_numbers(grid.at(np.array([first, last, 0])), labels.calendar)
    if clock is not None and first != 0:
        error = AlreadyFilteredError if first < 0 else ValueError
        raise error(f"start is {begins}, but initial leaves off at {resumes}; leave start out")
    if clock is not None and last < first:
        raise AlreadyFilteredError(
            f"the observations end before initial leaves off, at {resumes}; expected later ones"
        )
    if last < first:
        raise ValueError(
            f"the run would start at {begins} and end at {ends}; expected observations from its start on"
        )
    return dataclasses.replace(grid, first=float(grid.at(first)), frames=last - first + 1)


class AlreadyFilteredError(ValueError):
    """The observations lie in a period that the initial state has already assimilated."""


def frame_of(line: Timeline, time: Any, name: str) -> int:
    """The number of the frame on `line` for a `time` that the user gave as the argument `name`."""
    if isinstance(time, str) and line.calendar is None:
        time = float(time)
    return int(line.nearest(times.in_calendar([time], line.calendar, name))[0])


def strays(labels: Labels, numbers: np.ndarray, clock: float | None) -> np.ndarray:
    """Which times are probably mistyped: a few that lie before or after all others, and far from them.

    The `clock` of an initial state vouches for the times near it.
    """
    distinct, counts = np.unique(numbers, return_counts=True)
    step, dated = labels.time_step or 1.0, times.is_dated(labels.calendar)
    if clock is not None and len(numbers):
        place = np.searchsorted(distinct, clock)
        distinct, counts = np.insert(distinct, place, clock), np.insert(counts, place, 1)
    if len(distinct) < 2:
        return np.zeros(len(numbers), bool)
    gaps = np.diff(distinct)
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) > 2 else 0
    far = gaps > max(20 * usual, 8 * step if dated else 1000 * step)
    groups = np.split(np.arange(len(distinct)), np.flatnonzero(far) + 1)
    sizes = [counts[g].sum() + 2 * (clock is not None and clock in distinct[g]) for g in groups]

    def mistyped(group: int, neighbour: int) -> bool:
        own, others = distinct[groups[group]], distinct[groups[neighbour]]
        few = len(own) <= 2 or (len(own) <= 31 and sizes[group] < 0.02 * sum(sizes))
        if not few or (clock is not None and clock in own) or (sizes[group] == max(sizes) and clock is None):
            return False
        # Close by, a mistyped year shows in that the same day of another year is among the others.
        back = own[0] + np.sign(others[0] - own[0]) * 365 * DAY
        return not dated or np.abs(own[0] - others).min() > _SEASON or others[0] <= back <= others[-1]

    low, high = 0, len(groups) - 1
    while low < high and mistyped(low, low + 1):
        low += 1
    while low < high and mistyped(high, high - 1):
        high -= 1
    return (numbers < distinct[groups[low][0]]) | (numbers > distinct[groups[high][-1]])


def frames_in(labels: Labels, interval: Any, name: str = "interval") -> int:
    """The number of frames in an `interval`: None for one, a number of them, or a duration such as "1h"."""
    if interval is None:
        return 1
    try:
        frames = float(str(interval))
    except ValueError:
        dated = labels.calendar is not None and labels.time_step
        frames = pd.to_timedelta(interval, errors="coerce").total_seconds() / dated if dated else np.nan
    if not (1 - 1e-6 < frames < np.inf and abs(frames - round(frames)) < 1e-3):
        step = times.describe_step(labels.time_step or 1, labels.calendar)
        raise ValueError(f"{name} is {interval}; expected a whole number of the model's steps of {step}")
    return round(frames)
