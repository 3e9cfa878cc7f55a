"""The loop around every compiled program: chunks, devices, checkpoints, labels and failures."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

from jenjoi.assimilation.engines import Engine, filtered
from jenjoi.assimilation.problem import Problem, require_memory
from jenjoi.assimilation.progress import advance, progress_bar
from jenjoi.data.source import Source, on_land
from jenjoi.methods import State
from jenjoi.methods.driver import Result
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.arrays import code_digest, digest, is_traced
from jenjoi.runtime.placement import Placement

# From a chunk's number, its observations and a way to compute it: the results, which may be an earlier run's.
Recall = Callable[[int, Sequence[Observations], Callable[[], list[Result]]], list[Result]]


class DivergenceError(FloatingPointError):
    """A member stopped being finite. `result` holds the run, whose earlier windows are sound."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def results(
    problems: Sequence[Problem],
    sources: Sequence[Source],
    placement: Placement,
    engine: Engine = filtered,
    *,
    chunk: int | None = None,
    keep_members: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Iterator[list[Result]]:
    """Run `engine` on `sources` of one length, about `chunk` frames at a time."""
    problems = [problem.starting(source) for problem, source in zip(problems, sources, strict=True)]
    first, length = problems[0], sources[0].frames
    future, state = first.model.future, first.initial
    require_memory(first.model, len(problems) * min(chunk or length, length), first.members)
    repeated = len(state.unfinished[1]) if isinstance(state, State) and state.unfinished else 0
    # Chunks end where windows do, so that no frame misses the later observations of its window.
    size = length + repeated if chunk is None else -(-chunk // future) * future
    edges = [0, *range(size - repeated, length, size), length]
    # A program with a callback cannot be cached on disk, so a bar moves by chunks if there are several.
    by_window = progress and len(edges) == 2
    recall = _recall(checkpoint, first, {"chunk": size, "keep": keep_members, "dtype": placement.dtype})

    def computed(problems: Sequence[Problem], records: Sequence[Observations], bar: int) -> list[Result]:
        found = engine(problems, records, placement, bar if by_window else None)
        return [result if keep_members else result.replace(ensemble=None) for result in found]

    with progress_bar(-(-(length + repeated) // future), progress) as bar:
        for number, frames in enumerate(map(slice, edges, edges[1:])):
            records = [source.read(frames) for source in sources]
            found = recall(number, records, partial(computed, problems, records, bar))
            advance(bar, 0 if by_window else len(found[0].info.failed))
            finished = [
                _labelled(first.model, *each, frames) for each in zip(found, sources, records, strict=True)
            ]
            _raise_on_failure(finished, (frames.start + repeated) // future, future, repeated)
            problems = [problem.following(r.state) for problem, r in zip(problems, finished, strict=True)]
            yield finished


def _labelled(model: Model, result: Result, source: Source, record: Observations, frames: slice) -> Result:
    """`result` in the form in which the observations came."""
    if ashore := on_land(model, record):
        warnings.warn(f"dropped {ashore} observations on land", stacklevel=3)
    return result.replace(
        ensemble=None if result.ensemble is None else source.label(result.ensemble, frames),
        mean=source.label(result.mean, frames),
        spread=source.label(result.spread, frames),
        state=result.state.replace(clock=source.clock(frames.stop), latest=source.latest(frames.stop)),
        dropped=ashore + (0 if frames.start else source.dropped),
    )


def _raise_on_failure(found: list[Result], earlier_windows: int, future: int, repeated: int) -> None:
    """Outside `jit`, turn the first failure flag into an error."""
    flags = [result.info.failed for result in found]
    if is_traced(flags) or not np.any(flags):
        return
    trajectory, window = np.argwhere(flags)[0].tolist()
    window += earlier_windows
    several = len(found) > 1
    raise DivergenceError(
        f"a member{f' of trajectory {trajectory}' * several} turned non-finite in window {window}, "
        f"which starts at frame {max(0, window * future - repeated)}; "
        "check the observations and their units there",
        jax.tree.map(lambda *parts: np.stack(parts), *found) if several else found[0],
    )


def _recall(folder: str | os.PathLike[str] | None, problem: Problem, settings: dict[str, object]) -> Recall:
    if folder is None:
        return lambda number, records, compute: compute()
    from jenjoi.storage.resuming import ChunkFolder

    model = problem.model
    identity = {"model": digest(model), "method": repr(problem.method), "members": problem.members}
    identity |= {"initial": digest(problem.initial), "key": jax.random.key_data(problem.key).tolist()}
    if not model.has_network:
        past = jax.ShapeDtypeStruct((1, model.past, *model.mean.shape), np.float32)
        identity["simulator or denoiser"] = code_digest(
            lambda m, x: m.dynamics.expected_future(x), model, past
        )
    if any(model.periodic) or problem.clock is not None:
        identity["grid or times"] = [model.periodic, problem.clock]
    return ChunkFolder(folder, identity | settings, model.state_shape).recall
