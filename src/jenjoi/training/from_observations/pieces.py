"""Observations to learn from: cut into pieces of one length, screened roughly, and with some held out."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.grids.auxiliary import read_mask
from jenjoi.data.source import broadcast_std, checked
from jenjoi.model.domain import Domain
from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Observations
from jenjoi.runtime.arrays import is_table
from jenjoi.training.archive.dataset import Climate, climate_of, shares_statistics
from jenjoi.training.archive.record import Record, unfitted_model
from jenjoi.training.held_out.cases import Case, HeldOut, Rules
from jenjoi.training.held_out.hidden import Hidden, binned, channels_of, held_out

_PIECES, _FEWEST_PIECES, _PIECE_LENGTHS = 8, 3, (24, 500)
_VALUES_IN_ALL_PIECES = 2**23
_GROSS = 3.0  # A value this many times the climate's range beyond it is no measurement.
_FEWEST_REPORTS = 20
_FEWEST_FOR_A_CELL = 30  # Reports, for its own mean and variance.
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

    def fields(self, model: Model) -> Array:
        """The `binned` values, normalised, with NaN in the gaps."""
        return model.domain.normalisation.to_fields(jnp.asarray(self.binned))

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
        unfitted: A model that has that normalisation, and no dynamics.
        covered: Whether nearly every cell is seen now and then.
        stations: For a table, the names of its stations.
    """

    pieces: list[Piece]
    record: Record
    climate: Climate
    homogeneous: bool
    covered: bool
    unfitted: Model
    has_std: bool
    stations: tuple[str, ...]

    @property
    def reports(self) -> int:
        """The number of reports that are not held out, counting those in one cell and frame as one."""
        return sum(int(np.sum(~np.isnan(piece.binned))) for piece in self.pieces)

    @property
    def is_gridded(self) -> bool:
        """Whether the reports are values of cells, and not a table's points."""
        return isinstance(self.pieces[0].seen, Gridded)

    def cases(self, lag: int, spin_up: int = 0, screen: bool = False) -> HeldOut:
        """Each piece from a cold start, scored at its held-out reports, by a smoother with that `lag`."""
        cases = [Case(None, x.first, seed, x.seen, x.held_out) for seed, x in enumerate(self.pieces)]
        return HeldOut(cases, Rules(False, spin_up, screen), lag=min(lag, len(self.pieces[0].seen) - 1))

    def hidden_anew(self, lag: int) -> Iterator[tuple[HeldOut, bool]]:
        """Cases for the correction: a piece under another time's gaps, and whether it is a test piece."""
        if not self.is_gridded:
            return
        random = np.random.default_rng(0)
        count = int(np.clip(_MOST_NEW_VALUES // self.pieces[0].binned.size, len(self.pieces), _MOST_NEW_RUNS))
        for run in range(count):
            index = run % len(self.pieces)
            other = self.pieces[random.integers(len(self.pieces))]
            gaps = np.roll(np.isnan(other.seen.values), random.integers(other.frames), axis=0)
            gaps = gaps[:, random.permutation(gaps.shape[1])] if self.unfitted.domain.sites else gaps
            whole = self.pieces[index].seen
            seen, hidden = (whole.replace(values=np.where(x, np.nan, whole.values)) for x in (gaps, ~gaps))
            if not np.isnan(hidden.values).all():
                case = Case(None, self.pieces[index].first, run, seen, hidden)
                yield dataclasses.replace(self.cases(lag), cases=[case]), index % _UNSEEN_EVERY == 1

    def is_skewed(self, model: Model) -> bool:
        """Whether the reports are far from Gaussian, in enough pieces to learn and to test a correction."""
        if len(self.pieces) <= _UNSEEN_EVERY + 1:
            return False
        if model.domain.warp is not None:
            return True
        fields = np.concatenate([piece.fields(model).ravel() for piece in self.pieces])
        return bool(abs(stats.skew(fields, nan_policy="omit")) > 1)

    def under(self, model: Model) -> "Gappy":
        """This record with `model`'s kernel, and with its fitted observation error if none was given."""
        unfitted = self.unfitted._with_linear(parts=model.linear.parts)
        if self.has_std:
            return dataclasses.replace(self, unfitted=unfitted)

        def with_std(part: Observations) -> Observations:
            return part.replace(std=model.report.observations["std"][channels_of(unfitted.domain, part)])

        pieces = [x._replace(seen=with_std(x.seen), held_out=with_std(x.held_out)) for x in self.pieces]
        return dataclasses.replace(self, unfitted=unfitted, pieces=pieces)


class _Source(NamedTuple):
    """An unbroken run of `frames`, from the frame numbered `first`, that has not been read yet."""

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
    model = placeholder_model(record, has_land=table is not None)
    if mask is not None:
        wanted = read_mask(mask, record.labels, record.grid.shape, record.shifts)
        model = model._with_domain(sea=model.sea & wanted)
    stations: tuple[str, ...] = ()
    if table is None:
        sources = _grid_sources(record, model, 0.0 if std is None else std)
        has_std = std is not None
    else:
        model = model._with_linear(parts=record.guessed_kernel(len(model.sea)).replace(in_cells=False))
        source, has_std, stations = _table_source(record, model, table, std)
        sources = [source]
    domain = model.domain
    size, firsts, parts = _cut(sources, window, domain)
    parts = _without_gross_errors(model, parts)

    states = [np.asarray(domain.channels_last(jnp.asarray(binned(domain, part)))) for part in parts]
    record = dataclasses.replace(record, trajectories=states).bounded(bounds)
    values = np.concatenate([record.warped(index, slice(None)) for index in range(len(parts))])
    counts = np.sum(~np.isnan(values), axis=0)
    # Cells never observed are land, unless the user gave the cells, or a single frame has no other gaps.
    stated = table is not None or mask is not None or record.sites or len(values) == 1
    sea = np.asarray(model.sea) if stated else counts > 0
    covered = bool(np.mean(counts[sea] > 2) > _COVERED)

    pooled = bool(homogeneous)
    if not pooled and (homogeneous is None or record.fixed is not None):
        pooled = _should_pool(record, values, counts[sea], bool(sea.all()))
    mean, variance = climate_of(values, tuple(range(len(record.periodic))) if pooled else ())
    mean, scale = mean.astype(np.float32), np.sqrt(variance).astype(np.float32)
    model = model._with_domain(
        warp=record.warp, mean=jnp.asarray(mean), scale=jnp.asarray(scale), sea=jnp.asarray(sea)
    )

    each = zip(parts, held_out(domain, parts, sea), firsts, strict=True)
    pieces = [_piece(domain, part, hidden, first, size) for part, hidden, first in each]
    homogeneous = pooled and record.fixed is None and not record.sites
    return Gappy(pieces, record, (mean, scale, sea), homogeneous, covered, model, has_std, stations)


def _cut(
    sources: list[_Source], window: tuple[int, int], domain: Domain
) -> tuple[int, list[int], list[Observations]]:
    """The pieces' common length, the number of each one's first frame, and each one's reports."""
    past, future = window
    lengths = [source.frames for source in sources]
    size = min(max(lengths), int(np.clip(sum(lengths) // _PIECES, *_PIECE_LENGTHS)))
    size = max(size - size % future, future)
    cuts = []
    for source in sources:
        if source.frames < min(2 * (past + future), max(lengths)):
            continue
        # A remainder of over a quarter of a piece gets one of its own, which overlaps the one before.
        for start in range(0, max(source.frames - size // 4, 1), size):
            stop = min(start + size, source.frames)
            cuts.append((source, slice(max(stop - size, 0), stop)))

    most = max(_FEWEST_PIECES, _VALUES_IN_ALL_PIECES // (size * domain.sea.size))
    cuts = [cuts[i] for i in _spread_out(len(cuts), most, math.ceil(7 * domain.layout.day / size))]
    firsts = [source.first + frames.start for source, frames in cuts]
    return size, firsts, [jax.tree.map(jnp.asarray, source.read(frames)) for source, frames in cuts]


def _should_pool(record: Record, values: np.ndarray, counts: np.ndarray, has_no_land: bool) -> bool:
    """Whether all cells share one mean and variance: many have too few reports, or a test says so."""
    if np.quantile(counts, 1 - _COVERED) < _FEWEST_FOR_A_CELL:
        return True
    earlier, later = np.split(values, [len(values) * 4 // 5])
    axes = tuple(range(len(record.periodic)))
    return shares_statistics(
        earlier, later, axes, all(record.periodic) and has_no_land, record.is_heavy_tailed
    )


def _piece(domain: Domain, part: Observations, hidden: Hidden, first: int, size: int) -> Piece:
    """`part`, split into seen and held-out reports, and padded to `size` frames."""
    padding = size - len(part)
    seen = part.replace(values=jnp.where(hidden.values, np.nan, part.values)).padded(padding)
    held = part.replace(values=jnp.where(hidden.values, part.values, np.nan)).padded(padding)
    like_gaps = np.pad(hidden.like_gaps, [(0, padding)] + [(0, 0)] * (hidden.like_gaps.ndim - 1))
    return Piece(seen, held, binned(domain, seen), len(part), first, like_gaps)


def _spread_out(count: int, most: int, in_a_week: int) -> np.ndarray:
    """The indices of at `most` so many pieces, evenly spread. A week's stay together, for its cycle."""
    if count <= most:
        return np.arange(count)
    together = int(np.clip(in_a_week, 1, most // _FEWEST_PIECES))
    firsts = np.linspace(0, count - together, most // together).round().astype(int)
    return np.add.outer(firsts, np.arange(together)).ravel()


def placeholder_model(record: Record, has_land: bool) -> Model:
    """A placeholder model for reading observations. Its scale is so wide that no value looks absurd."""
    first = record.read(0, slice(2))
    sea = ~np.isnan(first).all(axis=0)
    sea = sea if has_land and sea.any() else np.ones_like(sea)
    domain = record.domain(np.zeros(sea.shape, np.float32), np.full(sea.shape, 1e15, np.float32), sea)
    return unfitted_model(domain, record.guessed_kernel(len(sea)))


def _grid_sources(record: Record, model: Model, std: Any) -> list[_Source]:
    """The record's trajectories as sources of observations, joined across a few absent frames."""
    if isinstance(std, dict):
        names = labels_of(model).variables
        if set(std) != set(names):
            raise ValueError(f"std names {list(std)}; expected {list(names)}")
        std = [std[name] for name in names]
    errors = broadcast_std(std, record.state_shape)

    lengths = record.lengths
    firsts = [0] * len(lengths)
    if is_dated := not np.isnan(record.times).any():
        firsts = record.frame_numbers(record.times[np.cumsum([0, *lengths[:-1]])]).tolist()
    runs = [[0]]
    for index in range(1, len(lengths)):
        absent = firsts[index] - firsts[index - 1] - lengths[index - 1]
        if is_dated and 0 <= absent <= _PIECE_LENGTHS[0]:
            runs[-1].append(index)
        else:
            runs.append([index])

    def source(run: list[int]) -> _Source:
        origin = firsts[run[0]]

        def read(frames: slice) -> Observations:
            fields = np.full((frames.stop - frames.start, *model.domain.shape), np.nan, np.float32)
            for index in run:
                offset = firsts[index] - origin - frames.start
                start, stop = max(-offset, 0), min(lengths[index], len(fields) - offset)
                if start < stop:
                    fields[offset + start : offset + stop] = record.read(index, slice(start, stop))
            values = model.domain.channels_last(jnp.where(model.sea, fields, np.nan))
            return checked(model, Gridded(values, np.broadcast_to(errors, values.shape)))

        return _Source(firsts[run[-1]] + lengths[run[-1]] - origin, origin, read)

    return [source(run) for run in runs]


def _table_source(
    record: Record, model: Model, table: Any, std: Any
) -> tuple[_Source, bool, tuple[str, ...]]:
    """The table as a source of observations, whether all have a `std`, and its stations' names."""
    from jenjoi.assimilation.problem import tidied, without_std
    from jenjoi.data.tables.placed import table_source

    if not is_table(table := tidied(model, table, None)):
        raise ValueError("grid is given, but data is gridded itself; expected a table of points, or no grid")
    if record.labels is None or record.labels.time_step is None:
        raise ValueError("grid has no time step; expected a time coordinate with two times or more")
    has_std = std is not None or not without_std(model, table, None)
    source = table_source(model, table, std if has_std else 0.0, None, None, None)
    first = int(record.frame_numbers(source.clock(0)))
    stations = tuple(dict.fromkeys(name.partition(": ")[2] for name in source.names or ()))
    return _Source(source.frames, first, lambda x: source.read(x).replace(stations=None)), has_std, stations  # type: ignore[call-arg]


def _without_gross_errors(model: Model, parts: list[Observations]) -> list[Observations]:
    """`parts` without gross outliers, found by quantiles since there is no model to screen by yet."""
    channels = [channels_of(model.domain, part) for part in parts]
    limits = []
    for channel, name in enumerate(labels_of(model).variables):
        own = np.concatenate(
            [np.asarray(p.values)[c == channel] for p, c in zip(parts, channels, strict=True)]
        )
        own = own[~np.isnan(own)]
        if len(own) < _FEWEST_REPORTS:
            raise ValueError(f"data has {len(own)} values of {name}; expected {_FEWEST_REPORTS} or more")
        low, quarter, half, three_quarters, high = np.quantile(own, [0.02, 0.25, 0.5, 0.75, 0.98])
        # Rain's tail is real, however long.
        skewed = high - half > 4 * (half - low) and three_quarters - quarter < 0.3 * (high - low)
        margin = _GROSS * (high - low) or np.inf
        limits.append((low - margin, high + margin * (100 if skewed else 1)))
    lows, highs = np.transpose(limits)
    wrong = [(p.values < lows[c]) | (p.values > highs[c]) for p, c in zip(parts, channels, strict=True)]
    if count := sum(int(x.sum()) for x in wrong):
        warnings.warn(f"left out {count} values of data that are far outside all the others", stacklevel=4)
    return [p.replace(values=jnp.where(x, np.nan, p.values)) for p, x in zip(parts, wrong, strict=True)]
