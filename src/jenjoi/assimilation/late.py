"""Late reports. A state's journal holds an earlier state and the reports since, to redo those frames."""

import collections
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.assimilation.sources import given_name, is_screened, unused_name
from jenjoi.cycle.result import Result
from jenjoi.data.conventions import times
from jenjoi.data.conventions.networks import point_labels
from jenjoi.data.conventions.timeline import Timeline, frame_of, frames_in
from jenjoi.data.tables.placed import row_numbers
from jenjoi.data.tables.placing import station_labels
from jenjoi.data.tables.standard_form import SOURCE
from jenjoi.methods.state import Journal, State
from jenjoi.model.model import Model

Run = Callable[..., Iterator[Result]]


def frames_of(model: Model, table: pd.DataFrame, clock: float) -> np.ndarray:
    """Each row's frame, counted from the frame at `clock`. A row with no time gets frame 0."""
    labels = point_labels(model)
    return Timeline.of(labels, clock).nearest(np.nan_to_num(row_numbers(labels, table), nan=clock))


def as_text(model: Model, table: pd.DataFrame) -> str:
    """The reports that have a valid time, as CSV for a journal, with their times as numbers."""
    labels = point_labels(model)
    table = table[table[labels.time].notna()]
    numbers = times.in_calendar(table[labels.time].to_numpy(), labels.calendar, "the table", strict=False)
    return table.assign(**{labels.time: numbers})[~np.isnan(numbers)].to_csv(index=False)


def from_text(model: Model, text: str) -> pd.DataFrame:
    """The inverse of `as_text`."""
    labels, words = point_labels(model), {"station": object, SOURCE: object}
    options: dict[str, Any] = {"keep_default_na": False, "na_values": [""], "float_precision": "round_trip"}
    table = pd.read_csv(io.StringIO(text), dtype=words, **options)
    dates = times.from_numbers(table[labels.time].to_numpy(float), labels.calendar)
    return table.assign(**{labels.time: dates})


def merged(model: Model, kept: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The journal's `kept` reports, with the `new` ones added to them or replacing them.

    Each new source is compared with each earlier one over the period that both cover. It is added if they
    share no report, or if each has reports of its own and they share less than half of all. Otherwise it is a
    correction, and replaces the earlier source, if it has that source's name or all of its reports. Anything
    else is refused, unless the shared reports are exact repeats.
    """
    labels, both = point_labels(model), pd.concat([kept, new], ignore_index=True)
    numbers, is_new = row_numbers(labels, both), np.arange(len(both)) >= len(kept)
    values = both.reindex(columns=list(labels.variables))
    keys = pd.DataFrame({"time": numbers, "station": station_labels(model, both).codes}).join(values.isna())
    keys, contents = (
        pd.util.hash_pandas_object(x, index=False).to_numpy()
        for x in (keys, keys.join(values.astype("f4"), rsuffix="'"))
    )
    dropped, names = np.zeros(len(both), bool), both[SOURCE].to_numpy(object, copy=True)
    for name in pd.unique(names[is_new]):
        ours = is_new & (both[SOURCE] == name).to_numpy()
        during = ~is_new & (numbers >= np.nanmin(numbers[ours])) & (numbers <= np.nanmax(numbers[ours]))
        for other in pd.unique(names[during]):
            theirs = during & (names == other)
            named = given_name(other) == given_name(name) and not name.startswith("#")
            shared = theirs & np.isin(keys, keys[ours])
            repeated, lacking = shared & np.isin(contents, contents[ours]), np.sum(theirs & ~shared)
            meanwhile = ours & (numbers >= numbers[theirs].min()) & (numbers <= numbers[theirs].max())
            novel = np.sum(meanwhile & ~np.isin(keys, keys[theirs]) & values.notna().any(axis=1).to_numpy())
            neighbour = not shared.any() or (lacking and novel and shared.sum() < lacking + novel)
            if not neighbour and (named or not lacking):
                dropped |= theirs
                if lacking or not (named or np.array_equal(repeated, shared)):
                    warnings.warn(
                        f"took {name} for a correction of {other}: it replaces {shared.sum()} of "
                        f"its reports, and withdraws {lacking}",
                        stacklevel=4,
                    )
            elif neighbour or np.array_equal(repeated, shared):
                dropped |= repeated
            else:
                raise ValueError(
                    f"cannot tell whether {name} corrects {other} or adds to it, "
                    f"as it has {shared.sum()} of its {theirs.sum()} reports in that period; "
                    "give a correction the earlier name, and an addition together with the earlier source"
                )
        if name in names[during & ~dropped]:  # So that either can be corrected alone.
            names[ours] = unused_name(name, set(names))
    return both.assign(**{SOURCE: names})[~dropped]


def with_late_reports(
    model: Model, table: pd.DataFrame, initial: Any, late: Any, start: Any, end: Any, main: Run, again: Run
) -> Iterator[Result]:
    """The results of the `main` run, with a journal in the last state. `again` computes its older state."""
    labels = point_labels(model)
    age = frames_in(labels, late, "late")
    journal = initial.bookkeeping.journal if isinstance(initial, State) else None

    def time_of(clock: float, frame: int) -> Any:
        return times.from_numbers(np.array([Timeline.of(labels, clock).at(frame)]), labels.calendar)[0]

    # Where the next journal starts from, with all the reports since.
    base, since, first = initial, table, start
    if journal is not None:
        since = merged(model, from_text(model, journal.reports), table)
        base, first = journal.state, time_of(journal.clock, 0) if journal.state is None else None
        frames = frames_of(model, table, initial.bookkeeping.clock)
        if np.any((frames < 0) & (frames_of(model, table, journal.clock) >= 0)):
            end = time_of(initial.bookkeeping.clock, max(frames.max(), -1)) if end is None else end
            table, initial, start = since, base, first
    screen = is_screened(since)  # Each report keeps the screening that it came with.
    results = main(table, initial=initial, start=start, end=end, screen=screen)

    def journalled(state: State) -> Journal:
        """The journal for the final `state`: the state `age` frames before it, and the reports since."""
        now = state.bookkeeping.clock
        assert now is not None
        line, frames = Timeline.of(labels, now), frames_of(model, since, now)
        begins = base.bookkeeping.clock if isinstance(base, State) else None
        opening = frames.min(initial=-1) if first is None else frame_of(line, first, "start")
        opening = opening if begins is None else int(line.nearest(begins))
        cut = max(-age, opening) if base is None or begins is not None else max(-age, opening + 1)
        kept = base
        if cut > opening:
            with warnings.catch_warnings(action="ignore"):  # The main run has already warned.
                run = again(
                    since[frames < cut],
                    initial=base,
                    start=first,
                    end=time_of(now, cut - 1),
                    keep="moments",
                    screen=screen,
                )
                kept = collections.deque(run, 1)[0].state
        reports = as_text(model, since[(frames >= cut) & (frames < 0)])
        return Journal(kept and kept._with_bookkeeping(journal=None), float(line.at(cut)), reports)

    def each() -> Iterator[Result]:
        last = next(results)
        for result in results:
            yield last
            last = result
        yield last.replace(state=last.state._with_bookkeeping(journal=journalled(last.state)))

    return each()
