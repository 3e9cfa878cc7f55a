"""The loop around the pure driver: chunks, devices, checkpoints, labels and failures."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from jenjoi import filtering, inputs
from jenjoi.arrays import digest, is_traced
from jenjoi.filtering import Result
from jenjoi.methods import State
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.placement import Placement
from jenjoi.problem import Problem
from jenjoi.progress import advance, progress_bar

# From a chunk's number, its observations and a way to compute it: the result, which may be an earlier run's.
Recall = Callable[[int, Observations, Callable[[], Result]], Result]


class DivergenceError(FloatingPointError):
    """A member stopped being finite. `result` holds the run, whose earlier windows are sound."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def results(
    problem: Problem,
    source: inputs.Source,
    placement: Placement,
    *,
    chunk: int | None = None,
    keep_members: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Iterator[Result]:
    """Filter `source` about `chunk` frames at a time."""
    model, state, dropped = problem.model.replace(labels=None), problem.initial, source.dropped
    inputs.require_memory(model, min(chunk or source.frames, source.frames), problem.members)
    repeated = len(state.unfinished[1]) if isinstance(state, State) and state.unfinished else 0
    # Chunks end where windows do, so that no frame misses the later observations of its window.
    size = source.frames + repeated if chunk is None else -(-chunk // model.future) * model.future
    edges = [0, *range(size - repeated, source.frames, size), source.frames]
    # A program with a callback cannot be cached on disk, so a bar moves by chunks if there are several.
    by_window = progress and len(edges) == 2
    recall = _recall(checkpoint, problem, {"chunk": size, "keep": keep_members, "dtype": placement.dtype})

    def computed(state: State, observations: Observations, ticket: int) -> Result:
        if not isinstance(state, State):
            state = filtering.start(model, problem.method, state, problem.members, problem.key)
        placed, state, observations = placement.to_mesh(
            (model.replace(placement=placement), state, observations)
        )
        report = (advance, ticket) if by_window else ()
        result = placement.from_mesh(filtering.run(placed, problem.method, state, observations, *report))
        return result if keep_members else result.replace(ensemble=None)

    with progress_bar(-(-(source.frames + repeated) // model.future), progress) as ticket:
        for number, frames in enumerate(map(slice, edges, edges[1:])):
            observations = source.read(frames)
            dropped += dropped_on_land(model, observations)
            result = recall(number, observations, partial(computed, state, observations, ticket))
            advance(ticket, 0 if by_window else len(result.info.failed))
            state, result = result.state, labelled(result, source, frames, dropped)
            raise_on_failure(result, (frames.start + repeated) // model.future, model.future, repeated)
            dropped = 0
            yield result


def dropped_on_land(model: Model, observations: Observations) -> int:
    """Count the observations on land, with a warning if there are any."""
    if count := inputs.on_land(model, observations):
        warnings.warn(f"dropped {count} observations on land", stacklevel=3)
    return count


def labelled(result: Result, source: inputs.Source, frames: slice, dropped: int) -> Result:
    """`result` in the form in which the observations came."""
    return result.replace(
        ensemble=None if result.ensemble is None else source.label(result.ensemble, frames),
        mean=source.label(result.mean, frames),
        spread=source.label(result.spread, frames),
        state=result.state.replace(clock=source.clock(frames.stop)),
        dropped=dropped,
    )


def raise_on_failure(result: Result, earlier_windows: int, future: int, repeated: int = 0) -> None:
    """Outside `jit`, turn the first failure flag into an error."""
    if not is_traced(result.info) and np.any(result.info.failed):
        *trajectory, window = np.argwhere(result.info.failed)[0].tolist()
        window += earlier_windows
        where = f" of trajectory {trajectory[0]}" if trajectory else ""
        raise DivergenceError(
            f"a member{where} turned non-finite in window {window}, "
            f"which starts at frame {max(0, window * future - repeated)}; "
            "check the observations and their units there",
            result,
        )


def _recall(folder: str | os.PathLike[str] | None, problem: Problem, settings: dict[str, object]) -> Recall:
    if folder is None:
        return lambda number, observations, compute: compute()
    from jenjoi.io.resuming import ChunkFolder

    identity = {"model": digest(problem.model), "method": repr(problem.method), "members": problem.members}
    identity |= {"initial": digest(problem.initial), "key": jax.random.key_data(problem.key).tolist()}
    return ChunkFolder(folder, identity | settings).recall
