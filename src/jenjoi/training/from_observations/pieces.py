"""Observations to learn from: cut into pieces of one length, screened roughly, and with some held out."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.grids.auxiliary import read_mask
from jenjoi.data.source import broadcast_std, checked
from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Observations
from jenjoi.runtime.arrays import is_table
from jenjoi.training.archive.dataset import Climate, climate_of, shares_statistics
from jenjoi.training.archive.record import Record, unfitted_model
from jenjoi.training.held_out.cases import Case, HeldOut, Rules
from jenjoi.training.held_out.hidden import by_cell, held_out, nearest_cells

_PIECES, _FEWEST_PIECES, _PIECE_LENGTHS = 8, 3, (24, 500)
_VALUES_IN_ALL_PIECES = 2**23
_GROSS = 3.0  # A value this many times the climate's range beyond it is no measurement.
_FEWEST_REPORTS = 20
_MOST_NEW_RUNS, _MOST_NEW_VALUES, _UNSEEN_EVERY = 80, 2**21, 4
_COVERED = 0.9  # With a smaller share of the cells ever seen, the stations count as fixed.


class Piece(NamedTuple):
    """A run of frames. `binned` has the `seen` values at their nearest cells, `(time, channel, *space)`."""

    seen: Observations
    held_out: Observations
    binned: np.ndarray
    frames: int  # The number of real frames. Any later ones are padding.
    first: int  # The number of its first frame.
    like_gaps: np.ndarray  # Which of the held-out values are hidden as the record's own gaps are.

    def cut(self, frames: int) -> "Piece":
        return Piece(
            self.seen[:frames],
            self.held_out[:frames],
            self.binned[:frames],
            min(self.frames, frames),
            self.first,
            self.like_gaps[:frames],
        )


@dataclasses.dataclass(frozen=True)
class Gappy:
    """A gappy record: its `pieces`, its grid and bounds as a `record`, and its normalisation, `climate`.

    Attributes:
        frame: A model that has that normalisation, and no dynamics.
        covered: Whether nearly every cell is seen now and then.
        stations: For a table, the names of its stations.
    """

    pieces: list[Piece]
    record: Record
    climate: Climate
    homogeneous: bool
    covered: bool
    frame: Model
    has_std: bool
    stations: tuple[str, ...]

    @property
    def reports(self) -> int:
        """The number of reports that are not held out, counting those in one cell and frame as one."""
        return sum(int(np.sum(~np.isnan(piece.binned))) for piece in self.pieces)

    def cases(self, lag: int, spin_up: int = 0, screen: bool = False) -> HeldOut:
        """Each piece from a cold start, scored at its held-out reports, by a smoother with that `lag`."""
        cases = [Case(None, x.first, seed, x.seen, x.held_out) for seed, x in enumerate(self.pieces)]
        return HeldOut(cases, Rules(False, spin_up, screen), lag=min(lag, len(self.pieces[0].seen) - 1))

    def hidden_anew(self, lag: int) -> Iterator[tuple[HeldOut, bool]]:
        """Cases for the correction: a piece under another time's gaps, and whether it is a test piece."""
        random = np.random.default_rng(0)
        count = int(np.clip(_MOST_NEW_VALUES // self.pieces[0].binned.size, len(self.pieces), _MOST_NEW_RUNS))
        for run in range(count * isinstance(self.pieces[0].seen, Gridded)):
            index = run % len(self.pieces)
            other = self.pieces[random.integers(len(self.pieces))]
            gaps = np.roll(np.isnan(other.seen.values), random.integers(other.frames), axis=0)
            gaps = gaps[:, random.permutation(gaps.shape[1])] if self.frame.domain.sites else gaps
            whole = self.pieces[index].seen
            seen, hidden = (whole.replace(values=np.where(x, np.nan, whole.values)) for x in (gaps, ~gaps))
            if not np.isnan(hidden.values).all():
                case = Case(None, self.pieces[index].first, run, seen, hidden)
                yield dataclasses.replace(self.cases(lag), cases=[case]), index % _UNSEEN_EVERY == 1

    def is_skewed(self, model: Model) -> bool:
        """Whether the reports are far from Gaussian, in enough pieces to learn and to test a correction."""
        fields = [
            np.ravel(model.domain.normalisation.to_fields(jnp.asarray(piece.binned))) for piece in self.pieces
        ]
        skewed = (
            model.domain.warp is not None or abs(stats.skew(np.concatenate(fields), nan_policy="omit")) > 1
        )
        return bool(skewed) and len(self.pieces) > _UNSEEN_EVERY + 1

    def under(self, model: Model) -> "Gappy":
        """This record with `model`'s kernel, and with its fitted observation error if none was given."""
        frame = self.frame._with_linear(parts=model.linear.parts)
        if self.has_std:
            return dataclasses.replace(self, frame=frame)
        std = model.report.observations["std"]

        def given(part: Observations) -> Observations:
            return part.replace(std=std[nearest_cells(frame, part) // frame.domain.mean[0].size])

        pieces = [
            piece._replace(seen=given(piece.seen), held_out=given(piece.held_out)) for piece in self.pieces
        ]
        return dataclasses.replace(self, frame=frame, pieces=pieces)


class _Source(NamedTuple):
    frames: int
    first: int
    read: Callable[[slice], Observations]


def read_gappy(
    record: Record,
    table: Any,
    std: Any,
    mask: Any,
    window: tuple[int, int],
    homogeneous: bool | None,
    bounds: Any,
) -> Gappy:
    """Cut `record`, or a `table` on its grid, into pieces. `window` is (past, future); see `train`."""
    frame, stations = frame_model(record, table is not None), tuple[str, ...]()
    if mask is not None:
        frame = frame._with_domain(
            sea=frame.sea & read_mask(mask, record.labels, record.grid.shape, record.shifts)
        )
    if table is None:
        sources, has_std = _grids(record, frame, 0.0 if std is None else std), std is not None
    else:
        frame = frame._with_linear(parts=record.guessed_parts(len(frame.sea)).replace(in_cells=False))
        source, has_std, stations = _table(frame, table, std)
        sources = [source]
    lengths = [source.frames for source in sources]
    size = min(max(lengths), int(np.clip(sum(lengths) // _PIECES, *_PIECE_LENGTHS)))
    size = max(size - size % window[1], window[1])
    cuts = [
        (read, slice(begin := max(min(first, length - size), 0), min(first + size, length)), number + begin)
        for length, number, read in sources
        for first in range(0, length - min(size // 4, length - 1), size)
        if length >= min(2 * sum(window), max(lengths))
    ]
    most = max(_FEWEST_PIECES, _VALUES_IN_ALL_PIECES // (size * frame.sea.size))
    cuts = [cuts[i] for i in _spread_out(len(cuts), most, math.ceil(7 * frame.domain.layout.day / size))]
    parts = [jax.tree.map(jnp.asarray, read(frames)) for read, frames, _ in cuts]
    parts = _without_gross_errors(frame, parts)

    binned = [by_cell(frame, part) for part in parts]
    record = dataclasses.replace(
        record, trajectories=[np.asarray(frame.domain.channels_last(jnp.asarray(x))) for x in binned]
    )
    record = record.bounded(bounds)
    values = np.concatenate([record.warped(index, slice(None)) for index in range(len(parts))])
    ever = ~np.isnan(values).all(axis=0)
    counts = np.sum(~np.isnan(values), axis=0)
    # Cells never observed are land, unless the user gave the cells, or a single frame has no other gaps.
    stated = table is not None or mask is not None or record.sites or len(values) == 1
    sea = np.asarray(frame.sea) if stated else ever
    covered = bool(np.mean(counts[sea] > 2) > _COVERED)
    axes = tuple(range(len(record.periodic)))
    if not homogeneous and (homogeneous is None or record.fixed is not None):
        earlier, later = np.split(values, [len(values) * 4 // 5])
        homogeneous = np.quantile(counts[sea], 1 - _COVERED) < 30 or shares_statistics(
            earlier,
            later,
            axes,
            all(record.periodic) and bool(sea.all()),
            record.is_heavy_tailed,
        )
    mean, variance = climate_of(values, axes if homogeneous else ())
    climate, pieces = (mean.astype(np.float32), np.sqrt(variance).astype(np.float32), sea), []
    for part, (hidden, like_gaps), (*_, first) in zip(parts, held_out(frame, parts, sea), cuts, strict=True):
        seen, held = (part.replace(values=jnp.where(out, np.nan, part.values)) for out in (hidden, ~hidden))
        seen, held = seen.padded(size - len(part)), held.padded(size - len(part))
        like_gaps = np.pad(like_gaps, [(0, size - len(part))] + [(0, 0)] * (like_gaps.ndim - 1))
        pieces.append(Piece(seen, held, by_cell(frame, seen), len(part), first, like_gaps))
    scaling = dict(zip(("mean", "scale", "sea"), map(jnp.asarray, climate), strict=True))
    frame = frame._with_domain(warp=record.warp, **scaling)
    alike = bool(homogeneous) and record.fixed is None and not record.sites
    return Gappy(pieces, record, climate, alike, covered, frame, has_std, stations)


def _spread_out(count: int, most: int, in_a_week: int) -> np.ndarray:
    """The indices of at `most` so many pieces, evenly spread. A week's stay together, for its cycle."""
    if count <= most:
        return np.arange(count)
    together = int(np.clip(in_a_week, 1, most // _FEWEST_PIECES))
    firsts = np.linspace(0, count - together, most // together).round().astype(int)
    return np.add.outer(firsts, np.arange(together)).ravel()


def frame_model(record: Record, has_land: bool) -> Model:
    """A placeholder model for reading observations. Its scale is so wide that no value looks absurd."""
    first = record.read(0, slice(2))
    sea = ~np.isnan(first).all(axis=0)
    sea = sea if has_land and sea.any() else np.ones_like(sea)
    domain = record.domain(np.zeros(sea.shape, np.float32), np.full(sea.shape, 1e15, np.float32), sea)
    return unfitted_model(domain, record.guessed_parts(len(sea)))


def _grids(record: Record, frame: Model, std: Any) -> list[_Source]:
    """The record's trajectories as sources of observations, joined across a few absent frames."""
    if isinstance(std, dict):
        names = labels_of(frame).variables
        if set(std) != set(names):
            raise ValueError(f"std names {list(std)}; expected {list(names)}")
        std = [std[name] for name in names]
    errors = broadcast_std(std, record.state_shape)

    lengths, runs = [x.shape[0] for x in record.trajectories], list[list[tuple[int, int]]]()
    times, dated = record.times[np.cumsum([0, *lengths[:-1]])], not np.isnan(record.times).any()
    for index, first in enumerate(_numbers(frame, times).tolist() if dated else [0] * len(lengths)):
        joins = dated and runs and 0 <= first - runs[-1][-1][1] - lengths[index - 1] <= _PIECE_LENGTHS[0]
        runs = [*runs[:-1], [*runs[-1], (index, first)]] if joins else [*runs, [(index, first)]]

    def source(run: list[tuple[int, int]]) -> _Source:
        def read(frames: slice) -> Observations:
            fields = np.full((frames.stop - frames.start, *frame.domain.shape), np.nan, np.float32)
            for index, first in run:
                start = first - run[0][1] - frames.start
                if (count := min(lengths[index], len(fields) - start)) > (skipped := max(-start, 0)):
                    fields[start + skipped : start + count] = record.read(index, slice(skipped, count))
            values = frame.domain.channels_last(jnp.where(frame.sea, fields, np.nan))
            return checked(frame, Gridded(values, np.broadcast_to(errors, values.shape)))

        return _Source(run[-1][1] + lengths[run[-1][0]] - run[0][1], run[0][1], read)

    return list(map(source, runs))


def _numbers(frame: Model, times: Any) -> np.ndarray:
    from jenjoi.data.conventions.timeline import Timeline

    return Timeline.of(labels_of(frame), labels_of(frame).time_origin).nearest(np.asarray(times))


def _table(frame: Model, table: Any, std: Any) -> tuple[_Source, bool, tuple[str, ...]]:
    """The table as a source of observations, whether all have a `std`, and its stations' names."""
    from jenjoi.assimilation.problem import tidied, without_std
    from jenjoi.data.tables.placed import table_source

    if not is_table(table := tidied(frame, table, None)):
        raise ValueError("grid is given, but data is gridded itself; expected a table of points, or no grid")
    if frame.domain.labels is None or frame.domain.labels.time_step is None:
        raise ValueError("grid has no time step; expected a time coordinate with two times or more")
    has_std = std is not None or not without_std(frame, table, None)
    source = table_source(frame, table, std if has_std else 0.0, None, None, None)
    first = int(_numbers(frame, source.clock(0)))
    stations = tuple(dict.fromkeys(name.partition(": ")[2] for name in source.names or ()))
    return _Source(source.frames, first, lambda x: source.read(x).replace(stations=None)), has_std, stations  # type: ignore[call-arg]


def _without_gross_errors(frame: Model, parts: list[Observations]) -> list[Observations]:
    """`parts` without gross outliers, found by quantiles since there is no model to screen by yet."""
    channels = [nearest_cells(frame, part) // frame.domain.mean[0].size for part in parts]
    limits = []
    for channel, name in enumerate(labels_of(frame).variables):
        own = np.concatenate(
            [np.asarray(p.values)[c == channel] for p, c in zip(parts, channels, strict=True)]
        )
        own = own[~np.isnan(own)]
        if len(own) < _FEWEST_REPORTS:
            raise ValueError(f"data has {len(own)} values of {name}; expected {_FEWEST_REPORTS} or more")
        low, quarter, half, three_quarters, high = np.quantile(own, [0.02, 0.25, 0.5, 0.75, 0.98])
        # Rain's tail is real, however long.
        skewed = high - half > 4 * (half - low) and three_quarters - quarter < 0.3 * (high - low)
        reach = _GROSS * (high - low) or np.inf
        limits.append((low - reach, high + reach * (100 if skewed else 1)))
    lows, highs = np.transpose(limits)
    wrong = [(p.values < lows[c]) | (p.values > highs[c]) for p, c in zip(parts, channels, strict=True)]
    if count := sum(int(x.sum()) for x in wrong):
        warnings.warn(f"left out {count} values of data that are far outside all the others", stacklevel=4)
    return [p.replace(values=jnp.where(x, np.nan, p.values)) for p, x in zip(parts, wrong, strict=True)]
