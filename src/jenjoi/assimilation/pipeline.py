"""The loop around every compiled program: chunks, devices, checkpoints, labels and failures."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.assimilation.engines import Engine, filtered
from jenjoi.assimilation.health import DivergenceMonitor, raise_on_failure
from jenjoi.assimilation.problem import Problem, most_frames, origin_of, require_memory
from jenjoi.assimilation.progress import advance, progress_bar
from jenjoi.assimilation.reports import Listing
from jenjoi.cycle.quality import REJECTED
from jenjoi.cycle.result import Result
from jenjoi.data.source import Source, cropped, on_land
from jenjoi.linalg.ensemble import spread_of
from jenjoi.methods import Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.arrays import is_traced
from jenjoi.runtime.memory import advising
from jenjoi.runtime.placement import Placement
from jenjoi.runtime.settings import traced_if_possible
from jenjoi.runtime.slabs import Slab

_CHUNKS = (10, 8, 9, 7, 6, 5, 11, 12, 13, 4, 3, 2)  # How many a progress bar may get, the best first.
_SHORTEST_CHUNK = 16  # In frames.
_LONG_RUN = 2**20  # In values.
_FIELDS = ("ensemble", "mean", "spread")

# Takes a chunk's number, its observations and a function that computes it. May return checkpointed results.
Recall = Callable[[int, Sequence[Observations], Callable[[], list[Result]]], list[Result]]


def results(
    problems: Sequence[Problem],
    sources: Sequence[Source],
    placement: Placement,
    engine: Engine = filtered,
    *,
    chunk: int | str | None = None,
    keep_members: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Iterator[list[Result]]:
    """Run `engine` on `sources` of one length, about `chunk` frames at a time."""
    problems = [problem.starting(source) for problem, source in zip(problems, sources, strict=True)]
    first, length = problems[0], sources[0].frames
    future, state, slab = first.model.future, first.initial, placement.own
    own = cropped(first.model, slab)
    automatic = isinstance(chunk, str)
    chunk = _automatic_chunk(own, first, length, placement, progress) if isinstance(chunk, str) else chunk
    require_memory(
        own, len(problems) * min((chunk or length) + first.method.lag, length), first.members, placement
    )
    repeated = len(state.unfinished[1]) if isinstance(state, State) and state.unfinished else 0
    # Chunks end where windows do, so that no frame misses the later observations of its window.
    size = length + repeated if chunk is None else -(-chunk // future) * future
    edges = [0, *range(size - repeated, length, size), length]
    # A program with a callback cannot be cached on disk, so a bar moves by chunks if there are several.
    by_window = progress and len(edges) == 2 and not automatic
    recall = _recall(checkpoint, first, {"chunk": size, "keep": keep_members, "dtype": placement.dtype}, slab)

    def computed(problems: Sequence[Problem], records: Sequence[Observations], bar: int) -> list[Result]:
        def run(method: Method) -> list[Result]:
            each = [dataclasses.replace(problem, method=method) for problem in problems]
            return engine(each, records, placement, bar if by_window else None)

        with advising(
            "shorter chunks, with jenjoi.stream(..., chunk=) or --chunk; fewer members; or more devices"
        ):
            found = jax.block_until_ready(traced_if_possible(run, first.method))
        return [result if keep_members else result.replace(ensemble=None) for result in found]

    monitors = [DivergenceMonitor(own, first.method) for _ in problems]
    waiting: list[_Chunk] = []  # With a lag, later chunks still revise these.
    before: np.ndarray | None = None  # The latest finished means, in which a report's interval may begin.

    def finished(chunk: _Chunk) -> list[Result]:
        each = zip(problems, chunk.results, sources, chunk.records, strict=True)
        return [_labelled(*parts, chunk.frames, slab, before) for parts in each]

    with progress_bar(-(-(length + repeated) // future), progress) as bar:
        for number, frames in enumerate(map(slice, edges, edges[1:])):
            records = [source.read(frames) for source in sources]
            found = recall(number, records, partial(computed, problems, records, bar))
            found = [
                _with_merged_reports(result, source, frames, repeated * (not number), future)
                for result, source in zip(found, sources, strict=True)
            ]
            advance(bar, 0 if by_window else len(found[0].info.failed))
            for monitor, result, record in zip(monitors, found, records, strict=True):
                monitor.look(result, frames.start, record)
                if frames.stop == length:
                    monitor.summarise()
            waiting = [_revised(chunk, found, frames.start) for chunk in waiting]
            if number or getattr(state, "earlier", None) is None:
                found = [result.replace(revised=None) for result in found]
            waiting.append(latest := _Chunk(frames, records, found))
            raise_on_failure(
                found, (frames.start + repeated) // future, future, repeated, partial(finished, latest)
            )
            each = zip(problems, found, sources, strict=True)
            problems = [
                problem.following(_described(problem, r.state, source, frames.stop, slab))
                for problem, r, source in each
            ]
            settled = length if frames.stop == length else frames.stop - first.method.lag
            while waiting and waiting[0].frames.stop <= settled:
                done = waiting.pop(0)
                yield finished(done)
                spans = getattr(done.records[0], "spans", None)
                if spans is not None and done.frames.stop < length:
                    means = [x for x in (before, done.results[0].mean) if x is not None]
                    before = None if is_traced(means) else np.concatenate(means)[-np.max(spans) :]


def _with_merged_reports(result: Result, source: Source, frames: slice, repeated: int, future: int) -> Result:
    """`result` with the log-likelihood of the individual reports, where the filter saw superobservations."""
    if source.merged is None or result.info.log_likelihood is None:
        return result
    (frame, slot, hidden), logs = source.merged(frames), result.info.log_likelihood
    if result._record is not None:
        status = result._record.status
        hidden = hidden * ((status if is_traced(status) else np.asarray(status))[frame, slot] < REJECTED)
    window = np.minimum((frame + repeated) // future, len(logs) - 1)
    added: Any
    if is_traced(hidden):
        added = jnp.zeros(len(logs)).at[window].add(hidden)
    else:
        added = np.bincount(window, hidden, len(logs))
    return result.replace(info=result.info.plus(log_likelihood=logs + added.astype(np.float32)))


def _automatic_chunk(
    model: Model, problem: Problem, frames: int, placement: Placement, progress: bool
) -> int:
    """A chunk length that fits memory easily. For `progress`, one that gives a few equal chunks."""
    windows, most = -(-frames // model.future), max(most_frames(model, problem.members, placement) // 2, 1)
    shortest = max(_SHORTEST_CHUNK, 8 * problem.method.lag)
    even = [frames // count for count in _CHUNKS if windows % count == 0 and frames % model.future == 0]
    if frames * model.sea.size > _LONG_RUN:  # It is worth a second program for the last chunk.
        even.append(frames // _CHUNKS[0])
    return min(next((size for size in even if progress and size >= shortest), frames), most)


class _Chunk(NamedTuple):
    frames: slice
    records: list[Observations]
    results: list[Result]


def _revised(chunk: _Chunk, later: list[Result], start: int) -> _Chunk:
    """`chunk` with the frames that a `later` one, which begins at frame `start`, has revised."""

    def revised(result: Result, members: Any) -> Result:
        first = start - members.shape[1] - chunk.frames.start
        members = members[:, max(-first, 0) : len(result.mean) - first]

        def with_tail(old: Any, new: Any, axis: int) -> Any:
            head = old[(slice(None),) * axis + (slice(max(first, 0)),)]
            return old.__array_namespace__().concatenate([head, new], axis)

        return result.replace(
            ensemble=None if result.ensemble is None else with_tail(result.ensemble, members, 1),
            mean=with_tail(result.mean, members.mean(axis=0), 0),
            spread=with_tail(result.spread, spread_of(members), 0),
        )

    return chunk._replace(
        results=[revised(r, new.revised) for r, new in zip(chunk.results, later, strict=True)]
    )


def _described(problem: Problem, state: State, source: Source, frame: int, slab: Slab | None) -> State:
    """A compiled program's `state` at `frame`, with its bookkeeping and its sensors' names put back."""
    if (sensors := state.stages.sensors) is not None:
        state = state._with_stages(sensors=sensors.replace(names=problem.names))
    if is_traced(state):  # A state that a `lax.scan` carries must keep its structure.
        origin = problem.initial.bookkeeping.origin if isinstance(problem.initial, State) else None
    else:
        origin = origin_of(problem.model)
    return state._with_bookkeeping(
        origin=origin, clock=source.clock(frame), latest=source.latest(frame), slab=slab
    )


def _labelled(
    problem: Problem,
    result: Result,
    source: Source,
    record: Observations,
    frames: slice,
    slab: Slab | None,
    before: np.ndarray | None,
) -> Result:
    """`result` with labels like those of the observations, and with its list of reports.

    With a `slab`, the labelled fields are NaN placeholders for the whole grid, and `_own` has the values.
    """
    if slab is not None:
        outlines = jax.tree.map(slab.outline, {name: getattr(result, name) for name in _FIELDS})
        result = result.replace(**outlines, _own=result)
    if ashore := on_land(cropped(problem.model, slab), record):
        warnings.warn(f"dropped {ashore} observations on land", stacklevel=3)
    if not is_traced((result, record)):
        listing = Listing(problem.model, source, frames, record, result, before)
        result = result.replace(rejected=listing.rejected(), _sequel=listing)
    return result.replace(
        _record=None,
        ensemble=None if result.ensemble is None else source.label(result.ensemble, frames),
        mean=source.label(result.mean, frames),
        spread=source.label(result.spread, frames),
        state=_described(problem, result.state, source, frames.stop, slab),
        dropped=ashore + (0 if frames.start else source.dropped),
    )


def _recall(
    folder: str | os.PathLike[str] | None, problem: Problem, settings: dict[str, object], slab: Slab | None
) -> Recall:
    """How each chunk is got: from the checkpoint `folder` if it is there, and else by computing it."""
    if folder is None:
        return lambda number, records, compute: compute()
    from jenjoi.storage.identity import identity_of
    from jenjoi.storage.resuming import ChunkFolder

    identity = identity_of(**vars(problem), **settings)
    return ChunkFolder(folder, identity, problem.model.domain.state_shape, slab).recall
