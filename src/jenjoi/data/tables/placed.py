"""Point reports placed on the model's grid and frames."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jenjoi.data.conventions import times
from jenjoi.data.conventions.coordinates import attribute
from jenjoi.data.conventions.networks import distinct_rows, point_labels
from jenjoi.data.conventions.periods import CENTRE
from jenjoi.data.conventions.timeline import Timeline, frame_of, frames_in, run_timeline, strays
from jenjoi.data.formats.cells import refusal
from jenjoi.data.grids.matching import labelled_source
from jenjoi.data.source import Source, broadcast_std, checked
from jenjoi.data.tables import placing
from jenjoi.data.tables.columns import Reading
from jenjoi.data.tables.reading import flattened
from jenjoi.data.tables.standard_form import SCREENED, SOURCE, tidy
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations
from jenjoi.observations.kinds import FEWEST_SLOTS, SMALLEST_STD, slots_for
from jenjoi.observations.screening import FORECAST_LIMIT

_MOST_PADDING, _MOST_SLOTS = 16, 2**20
_TILE = 16  # Reports are sorted by squares of this many cells a side, so that neighbours share a group.


class History(NamedTuple):
    """What an initial state knows of earlier tables: its sensors' names, and its last frame's reports."""

    names: tuple[str, ...] = ()
    last: Interpolated | None = None
    latest: float = -np.inf


class _Placed(NamedTuple):
    """Reports and their stencils. `left` counts the frames, this one included, until an interval ends."""

    frame: np.ndarray
    value: np.ndarray
    std: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    station: np.ndarray
    left: np.ndarray
    places: np.ndarray
    screened: np.ndarray

    def take(self, rows: np.ndarray) -> "_Placed":
        return _Placed(*(part[rows] for part in self))


def _concatenated(*reports: _Placed) -> _Placed:
    return _Placed(*map(np.concatenate, zip(*reports, strict=True)))


def table_source(
    model: Model,
    table: Any,
    std: Any,
    clock: float | None,
    start: Any,
    end: Any,
    history: History | None = None,
    interval: Any = None,
    gaussian: bool = True,
) -> Source:
    """A `Source` for the reports in `table`, each at its nearest frame and interpolated between cells.

    If some belong to the last frame of the initial state and are later than all that it had, the
    source begins with that frame again. With an `interval`, each is the mean over that long up to its time.
    Reports are merged into superobservations only if their errors are `gaussian`.
    """
    labels = point_labels(model)
    table = tidy(model, flattened(table), Reading())
    history = history or History()
    numbers = row_numbers(labels, table)
    if model.domain.labels is None and start is None and clock is None:
        start = 0  # Times are then frame numbers.
    mistyped = _mistyped(labels, table, numbers, clock, start, end)
    usable = ~np.isnan(numbers) & ~mistyped
    span = frames_in(labels, interval)
    reopens = span == 1 and _reopens(labels, numbers[usable], clock, start, history)
    if reopens:
        clock = float(Timeline.of(labels, clock).at(-1))
        usable &= numbers > history.latest
    line = run_timeline(labels, labels.time_origin, numbers[usable], clock, start, end)
    if span > 1 and start is None and clock is None:
        line = Timeline.of(labels, float(line.at(1 - span)), line.frames + span - 1)
    frames = np.full(len(table), -1)
    frames[usable] = line.nearest(numbers[usable])

    reports = _reports(labels, table, std)
    row, channel, value, error = (reports[name].to_numpy() for name in ("row", "channel", "value", "std"))
    where, frame = placing.cell_positions(model, table)[row], frames[row]
    cells, weights, places = placing.stencils(model, table.iloc[row], where, channel)
    places = where[:, :0] if places is None else places
    stations = placing.station_labels(model, table)[row]
    screened = table[SCREENED].to_numpy(bool)[row] if SCREENED in table else np.ones(len(row), bool)
    too_early = (frame < span - 1) & (clock is not None)
    alike = pd.DataFrame(where).assign(time=numbers[row], station=stations, channel=channel, value=value)
    fates = _fates(
        {
            "with no time or place": table[[labels.time, *labels.dims]].isna().any(axis=1).to_numpy()[row],
            "on a day that the model's calendar lacks": np.isnan(numbers)[row],
            "outside the domain": np.isnan(where).any(axis=1),
            "on land": weights.sum(axis=1) == 0,
            "with a mistyped time": mistyped[row],
            "outside the period": (frame < 0) | (frame >= line.frames),
            "as their interval began before the initial state, which late would redo": too_early,
            "as repeats of another": alike.assign(std=error).duplicated().to_numpy(),
        }
    )
    used = fates.isna()
    sensors, names = placing.sensor_numbers(model, stations[used], channel[used], history.names)
    ones = np.ones(len(row), np.int32)
    placed = _Placed(frame, value, error, cells, weights, -ones, ones, places, screened)
    placed = placed.take(used)._replace(station=sensors)
    if span > 1:
        placed = _in_every_frame(placed, span, interval)
    if reopens and history.last is not None:
        placed = _concatenated(placed, _unpacked(history.last))
    apart = placed
    placed, group = _combined(model, placed, gaussian)
    hidden = _hidden_log_likelihood(model, apart, placed, group)
    placed, owner = _thinned(placed, group, line.frames) if gaussian else (placed, group)
    hidden = np.bincount(owner, hidden, len(placed.frame))
    slots = np.arange(len(placed.frame)) - np.searchsorted(placed.frame, placed.frame)
    slot = np.full(len(row), -1)
    slot[used] = slots[owner[: used.sum()]]

    def listing(chunk: slice) -> pd.DataFrame:
        rows = np.where(used, (frame >= chunk.start) & (frame < chunk.stop), not chunk.start)
        covariates = [name for name, *_ in model.domain.covariates if name in table]
        variable = pd.Categorical.from_codes(channel[rows], labels.variables)
        about = {"station": stations[rows], "variable": variable}
        about |= {"source": table[SOURCE].to_numpy()[row[rows]]} if SOURCE in table else {}
        about |= {"value": value[rows], "std": error[rows], "status": fates[rows]}
        about |= {"frame": frame[rows] - chunk.start, "slot": slot[rows]}
        return table[[labels.time, *labels.dims, *covariates]].iloc[row[rows]].assign(**about)

    def latest(before: int) -> float:
        return float(np.max(numbers[row[used & (frame < before)]], initial=line.at(before - 2)))

    def merged(chunk: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = (hidden != 0) & (placed.frame >= chunk.start) & (placed.frame < chunk.stop)
        return placed.frame[rows] - chunk.start, slots[rows], hidden[rows]

    extras: dict[str, Any] = {"latest": latest, "reopens": reopens, "names": names, "listing": listing}
    present = np.unique(frames[(frames >= 0) & (frames < line.frames)])
    extras |= {"present": (present, None)} if len(present) < line.frames else {}
    extras |= {"merged": merged} if hidden.any() else {}
    source = Source(line.frames, _reader(model, placed, slots, span), dropped=int(np.sum(~used)), **extras)
    return labelled_source(model, source, line.first)


def row_numbers(labels: Labels, table: pd.DataFrame) -> np.ndarray:
    """The time of each row of a tidy table, as a number in the model's calendar; NaN if that lacks it.

    If frames have time bounds, each time is shifted so that its nearest stamp is that of its own period.
    """
    numbers, known = np.full(len(table), np.nan), table[labels.time].notna().to_numpy()
    numbers[known] = times.in_calendar(
        table[labels.time][known].to_numpy(), labels.calendar, "the table", strict=False
    )
    centre = 0 if labels.periods else attribute(labels, labels.time, CENTRE) or 0
    # An instant on a bound belongs to the period that is stamped with it.
    return numbers - centre - 1e-3 * (centre < 0)


def row_errors(table: pd.DataFrame, variable: str, std: Any) -> pd.Series:
    """Each row's observation error for `variable`: the table's own, or else `std`."""
    given = broadcast_std(std.get(variable) if isinstance(std, dict) else std, (len(table),))
    default = pd.Series(given, table.index, float)
    return table.get(f"{variable}_std", default).fillna(default).rename("std")


def _reports(labels: Labels, table: pd.DataFrame, std: Any) -> pd.DataFrame:
    """`table` in long form: the row, channel, value and std of each value that is not missing."""
    parts = [pd.DataFrame(dict.fromkeys(["row", "channel", "value", "std"], np.zeros(0, int)))]
    for channel, name in enumerate(labels.variables):
        if name not in table:
            continue
        values, errors = table[name], row_errors(table, name, std)
        if (wrong := np.isinf(values)).any():
            raise refusal(values, wrong, "is infinite; expected a finite value, or an empty cell")
        if (wrong := errors < 0).any():
            raise refusal(errors, wrong, "is negative; expected a standard deviation of zero or more")
        if (wrong := errors.isna() & values.notna()).any():
            raise refusal(values, wrong, "has no std; give one for all reports, or a column named std")
        rows = np.flatnonzero(values.notna().to_numpy() & np.isfinite(errors.to_numpy()))
        measured = {"value": values.to_numpy()[rows], "std": errors.to_numpy()[rows]}
        parts.append(pd.DataFrame({"row": rows, "channel": channel, **measured}))
    return pd.concat(parts[1:] or parts, ignore_index=True)


def _mistyped(
    labels: Labels, table: pd.DataFrame, numbers: np.ndarray, clock: float | None, start: Any, end: Any
) -> np.ndarray:
    """Which rows would stretch the run with a time far from all others, unless start or end bounds it."""
    known, far = ~np.isnan(numbers), np.zeros(len(numbers), bool)
    far[known] = strays(labels, numbers[known], clock)
    if not far.any():
        return far
    others = np.append(numbers[known & ~far], () if clock is None else clock)
    early = (numbers < others.min()) & (start is None and clock is None)
    late = (numbers > others.max()) & (end is None)
    far &= early | late
    if far.any():
        written = table[labels.time].astype(str)
        problem = refusal(written, pd.Series(far, table.index), "is far from all other times")
        if not np.any(known & ~far):
            raise ValueError(
                f"{problem}, and from the initial state's; correct it, or give end if it is right"
            )
        warnings.warn(f"{problem}, and is set aside; give start and end if it is right", stacklevel=3)
    return far


def _reopens(labels: Labels, numbers: np.ndarray, clock: float | None, start: Any, history: History) -> bool:
    """Whether some reports belong to the initial state's last frame, and are later than all that it had."""
    if clock is None or history.last is None:
        return False
    line = Timeline.of(labels, clock)
    if start is not None and frame_of(line, start, "start") != -1:
        return False
    return bool(np.any((line.nearest(numbers) == -1) & (numbers > history.latest)))


def _fates(causes: dict[str, np.ndarray]) -> pd.Categorical:
    """Why each report is dropped: the first of the `causes` that applies, or NaN. A warning counts them."""
    first = np.select(list(causes.values()), range(len(causes)), -1)
    if counts := [f"{count} {cause}" for i, cause in enumerate(causes) if (count := np.sum(first == i))]:
        warnings.warn(
            f"dropped {np.sum(first >= 0)} of {len(first)} reports: {', '.join(counts)}", stacklevel=3
        )
    return pd.Categorical.from_codes(first, [f"dropped {cause}" for cause in causes])


def _unpacked(last: Interpolated) -> _Placed:
    """The reports in the one frame of `last`."""
    ones = np.ones(last.values.shape, int)
    stations = -ones if last.stations is None else last.stations
    screened = ones.astype(bool) if last.screened is None else last.screened
    places = last.cells[..., :0] if last.places is None else last.places
    parts = (0 * ones, last.values, last.std, last.cells, last.weights, stations, ones, places, screened)
    return _Placed(*(np.asarray(part)[0] for part in parts)).take(~np.isnan(last.values[0]))


def _in_every_frame(reports: _Placed, span: int, interval: Any) -> _Placed:
    """`reports`, and then their copies in the `span` − 1 frames before each."""
    named = pd.DataFrame({"station": reports.station, "frame": reports.frame})[reports.station >= 0]
    gaps = named.sort_values("frame").groupby("station")["frame"].diff()
    if (close := gaps[(gaps > 0) & (gaps < span)]).size:
        raise ValueError(
            f"interval is {interval}, or {span} frames, but a station reports again after {close.min():.0f}; "
            "expected intervals that do not overlap"
        )
    copies = [reports._replace(frame=reports.frame - back, left=reports.left + back) for back in range(span)]
    joined = _concatenated(*copies)
    return joined.take(joined.frame >= 0)


def _combined(model: Model, reports: _Placed, merges: bool) -> tuple[_Placed, np.ndarray]:
    """Superobservations by station, place and frame, weighted by precision and sorted; and each report's row.

    Reports far from their group's median stay separate, for screening. Unless `merges`, all stay separate.
    """
    _, *place = np.unravel_index(reports.cells[:, 0], model.domain.shape)
    tiles = [cell // _TILE for cell in place]
    columns = [reports.frame, *tiles, reports.cells[:, 0], -reports.weights[:, :8], reports.station]
    keys = pd.DataFrame(np.column_stack(columns))
    group = keys.groupby([keys[column] for column in keys]).ngroup().to_numpy()
    if merges:
        departure = reports.value - pd.Series(reports.value).groupby(group).transform("median").to_numpy()
        # In a pair, neither is an outlier unless they differ by more than the climatological variation.
        paired = np.bincount(group)[group] == 2
        usual = np.ravel(model.domain.normalisation.unit)[reports.cells[:, 0]] * paired / 2
        apart = np.abs(departure) > np.maximum(FORECAST_LIMIT * reports.std, usual)
        group = np.unique(3 * group + np.sign(apart * departure).astype(int), return_inverse=True)[1]
    else:
        group = group.argsort(kind="stable").argsort()
    return _averaged(reports, group, ["value"]), group


def _averaged(reports: _Placed, group: np.ndarray, names: list[str]) -> _Placed:
    """The first report of each `group`, with the precision-weighted mean of the fields `names`."""
    precision = 1 / np.maximum(reports.std, 1e-100) ** 2
    total = np.bincount(group, precision)
    entries = (group, np.arange(len(group)))
    shares = sparse.csr_array((precision / total[group], entries), shape=(len(total), len(group)))
    means = {name: shares @ getattr(reports, name) for name in names}
    return reports.take(np.unique(group, return_index=True)[1])._replace(std=total**-0.5, **means)


def _hidden_log_likelihood(model: Model, reports: _Placed, means: _Placed, group: np.ndarray) -> np.ndarray:
    """Each report's share of log p(the reports of its `group`) − log p(their mean)."""
    floor = SMALLEST_STD * np.ravel(model.domain.normalisation.unit)[reports.cells[:, 0]]
    std, count = np.maximum(reports.std, floor), np.bincount(group)[group]
    own = ((reports.value - means.value[group]) / std) ** 2 + np.log(2 * np.pi * std**2)
    of_the_mean = np.log(2 * np.pi / np.bincount(group, std**-2.0)[group])
    return np.where((count > 1) & (reports.left == 1), of_the_mean / count - own, 0) / 2


def _thinned(reports: _Placed, owner: np.ndarray, frames: int) -> tuple[_Placed, np.ndarray]:
    """`reports` thinned in frames far fuller than the rest, to save padding; and `owner` renumbered to match.

    Reports between the same cells become one superobservation, with precision-weighted values and weights.
    """
    counts = np.bincount(reports.frame, minlength=frames)
    crowded = counts > max(FEWEST_SLOTS, _MOST_PADDING * counts.mean())
    if not crowded.any() or counts.max() * frames < _MOST_SLOTS:
        return reports, owner
    alone = np.where(crowded[reports.frame], -1, np.arange(len(reports.frame)))
    keys = np.column_stack([reports.frame, alone, reports.left, reports.screened, reports.cells])
    group = distinct_rows(pd.DataFrame(keys))[1]
    means = _averaged(reports, group, ["value", "weights", "places"])
    return means._replace(station=np.where(np.bincount(group) == 1, means.station, -1)), group[owner]


def _reader(model: Model, reports: _Placed, slot: np.ndarray, span: int) -> Any:
    """A function from a slice of frames to their reports, padded to the same number of slots in each."""
    slots = slots_for(slot.max(initial=0) + 1)

    def read(frames: slice) -> Observations:
        rows = slice(*np.searchsorted(reports.frame, [frames.start, frames.stop]))

        def padded(values: np.ndarray, empty: float, dtype: type) -> Any:
            out: np.ndarray = np.full((frames.stop - frames.start, slots, *values.shape[1:]), empty, dtype)
            out[reports.frame[rows] - frames.start, slot[rows]] = values[rows]
            return out

        left = padded(reports.left, 1, np.int32)
        observations = Interpolated(
            padded(reports.value, np.nan, np.float32),
            padded(reports.std, np.nan, np.float32),
            padded(reports.cells, 0, np.int32),
            padded(reports.weights, 0, np.float32),
            stations=padded(reports.station, -1, np.int32),
            spans=np.stack([left, np.full_like(left, span)], axis=-1) if span > 1 else None,
            places=None if model.linear.parts is None else padded(reports.places, 0, np.float32),
            screened=None if reports.screened.all() else padded(reports.screened, True, bool),
        )
        return checked(model, observations)

    return read
