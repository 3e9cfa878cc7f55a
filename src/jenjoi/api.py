"""The public ways to run a filter. They read and check their inputs, then call the pure driver."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jenjoi import filtering, inputs, methods
from jenjoi.arrays import as_key, is_labelled, is_table, is_traced, require_count
from jenjoi.filtering import Result
from jenjoi.methods import Method, State
from jenjoi.model.model import Model


class DivergenceError(FloatingPointError):
    """A member stopped being finite. `result` holds the run, whose earlier windows are sound."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def filter(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Any = None,
    members: int | None = None,
    method: str | Method = "transform",
    key: Array | None = None,
    *,
    operator: Callable[[Array], Array] | None = None,
    start: Any = None,
    end: Any = None,
    progress: bool = False,
) -> Result:
    """Sample p(frame t | the observations up to the end of t's window), for every frame.

    On arrays this is a pure function that works under `jit` and `vmap`. Everything is in the units
    of the training data.

    Args:
        model: From `jenjoi.load`, `jenjoi.train` or `jenjoi.from_denoiser`.
        observations: `(time, *state)` with NaN where nothing was seen; an xarray object; a table of
            points (a DataFrame or a dict of columns); or a class of `jenjoi.observations`.
        std: The standard deviation of the observation error: a scalar, or anything that broadcasts to
            `observations`, or with labels a dict by variable. A table's own std column comes first.
        initial: The frames just before the first observation, `(past, *state)` or
            `(members, past, *state)`; an earlier `result.state`; or None for a cold start.
        members: The ensemble's size. By default that of `initial`, or 10.
        method: "transform", "enjoi", or an instance from `jenjoi.methods`.
        key: A JAX key; by default key 0. A state carries its own, and this one is then not used.
        operator: A differentiable function of one frame, `(*state)`, that gives what is observed.
            `observations` are then `(time, *its output)`.
        start, end: For a table or an xarray object, the times of the first and last frame to return.
            An `end` after the last observation makes a forecast.
        progress: Whether to show a progress bar, which puts a host callback in the program.

    Raises:
        ValueError: An input cannot be used. The message says which, and why.
        DivergenceError: A member turned non-finite. Under `jit`, read `result.info.failed` instead.
    """
    (result,) = stream(
        model, observations, std, initial, members, method, key,
        chunk=None, operator=operator, start=start, end=end, progress=progress,
    )  # fmt: skip
    return result


def stream(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Any = None,
    members: int | None = None,
    method: str | Method = "transform",
    key: Array | None = None,
    *,
    chunk: int | None = 500,
    operator: Callable[[Array], Array] | None = None,
    start: Any = None,
    end: Any = None,
    progress: bool = False,
) -> Iterator[Result]:
    """`filter`, about `chunk` frames at a time, for a record whose output would not fit in memory.

    Yields one result per chunk; together they equal the unbroken run. Memory-mapped arrays and
    lazily opened xarray objects are read a chunk at a time.
    """
    kernel = _checked_method(model, method)
    if chunk is not None:
        require_count(chunk, "chunk")
    initial, clock = _unlabelled(model, initial)
    initial, members = inputs.checked_initial(model, initial, members, kernel)
    source = _source(model, observations, std, operator, clock, start, end)
    return _results(model, kernel, source, initial, members, as_key(key), chunk, progress)


def forecast(
    model: Model,
    frames: int,
    initial: Any,
    members: int | None = None,
    method: str | Method = "transform",
    key: Array | None = None,
) -> Result:
    """Run `frames` frames on from `initial`, usually a `result.state`, with nothing observed.

    The result has labels if `initial` came with times.
    """
    kernel = _checked_method(model, method)
    require_count(frames, "frames")
    initial, clock = _unlabelled(model, initial)
    initial, members = inputs.checked_initial(model, initial, members, kernel)
    source = inputs.array_source(model, np.broadcast_to(np.nan, (frames, *model.state_shape)), None, None)
    if clock is not None:
        from jenjoi.io.grids import labelled_source

        source = labelled_source(model, source, clock)
    (result,) = _results(model, kernel, source, initial, members, as_key(key), None, False)
    return result


def _checked_method(model: Model, method: str | Method) -> Method:
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}; expected one from jenjoi.load or jenjoi.train")
    kernel = methods.resolve(method)
    bandwidth = getattr(kernel, "bandwidth", 1.0)
    if np.size(bandwidth) not in (1, len(model.space)):
        raise ValueError(
            f"bandwidth is {bandwidth}; expected one number, or one for each of {len(model.space)} axes"
        )
    return kernel


def _unlabelled(model: Model, initial: Any) -> tuple[Any, float | None]:
    """`initial` without labels, and the time of the frame after it, if it tells."""
    if isinstance(initial, State):
        return initial.replace(clock=None), initial.clock
    if is_labelled(initial):
        from jenjoi.io.grids import read_initial

        return read_initial(model, initial)
    return initial, None


def _source(
    model: Model, observations: Any, std: Any, operator: Any, clock: float | None, start: Any, end: Any
) -> inputs.Source:
    if operator is None and is_labelled(observations):
        from jenjoi.io.grids import grid_source

        return grid_source(model, observations, std, clock, start, end)
    if operator is None and is_table(observations):
        from jenjoi.io.points import table_source

        return table_source(model, observations, std, clock, start, end)
    if start is not None or end is not None:
        raise ValueError("start and end need observations with times: a table or an xarray object")
    source = inputs.array_source(model, observations, std, operator)
    if clock is None:
        return source
    step = model.labels.time_step if model.labels and model.labels.time_step else 1.0
    return dataclasses.replace(source, clock=lambda frame: clock + frame * step)


def _results(
    model: Model,
    method: Method,
    source: inputs.Source,
    initial: Any,
    members: int,
    key: Array,
    chunk: int | None,
    progress: bool,
) -> Iterator[Result]:
    inputs.require_memory(model, min(chunk or source.frames, source.frames), members)
    repeated = len(initial.unfinished[1]) if isinstance(initial, State) and initial.unfinished else 0
    # Chunks end where windows do, so that no frame misses the later observations of its window.
    size = source.frames + repeated if chunk is None else -(-chunk // model.future) * model.future
    edges = [0, *range(size - repeated, source.frames, size), source.frames]
    state, bare, dropped = initial, model.replace(labels=None), source.dropped

    with _progress_bar(-(-(source.frames + repeated) // model.future), progress) as report:
        for frames in map(slice, edges, edges[1:]):
            observations = source.read(frames)
            if land := inputs.on_land(model, observations):
                warnings.warn(f"dropped {land} observations on land", stacklevel=2)
            if not isinstance(state, State):
                state = filtering.start(bare, method, state, members, key)
            result = filtering.run(bare, method, state, observations, **report)
            state = result.state
            result = result.replace(
                ensemble=source.label(result.ensemble, frames),
                mean=source.label(result.mean, frames),
                spread=source.label(result.spread, frames),
                state=state.replace(clock=source.clock(frames.stop)),
                dropped=dropped + land,
            )
            _raise_on_failure(result, (frames.start + repeated) // model.future, model.future, repeated)
            dropped = 0
            yield result


def _raise_on_failure(result: Result, earlier_windows: int, future: int, repeated: int) -> None:
    if not is_traced(result.info) and np.any(result.info.failed):
        window = earlier_windows + int(np.argmax(result.info.failed))
        raise DivergenceError(
            f"a member turned non-finite in window {window}, which starts at frame "
            f"{max(0, window * future - repeated)}; check the observations and their units there",
            result,
        )


# The compiled program knows its bar by number, so that a new bar needs no new program.
_bars: dict[int, tqdm] = {}


def _advance(ticket: Array) -> None:
    if (bar := _bars.get(int(ticket))) is not None:
        bar.update()


@contextlib.contextmanager
def _progress_bar(windows: int, show: bool) -> Iterator[dict[str, Any]]:
    if not show:
        yield {}
        return
    with tqdm(total=windows, desc="filtering", unit=" windows") as bar:
        _bars[ticket := id(bar) % 2**31] = bar
        try:
            yield {"on_window": _advance, "ticket": ticket}
            jax.effects_barrier()
        finally:
            del _bars[ticket]
