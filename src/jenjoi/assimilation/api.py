"""The public ways to run a filter or the smoother. They read and check their inputs, then call pure code."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jenjoi.assimilation import engines, pipeline
from jenjoi.assimilation.noise import PILOT_FRAMES, estimated_std
from jenjoi.assimilation.problem import Problem, stacked, tidied, without_std
from jenjoi.cycle.result import Result
from jenjoi.data.source import array_source, broadcast_std
from jenjoi.methods import SDA, Guidance, JointAR, Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.observations.correlated import decorrelated
from jenjoi.runtime.arrays import as_floats, as_key, is_labelled, is_table, require_count
from jenjoi.runtime.placement import Devices, Placement


def filter(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Any = None,
    members: int | None = None,
    method: str | Method | None = None,
    key: Array | None = None,
    *,
    operator: Callable[[Array], Array] | None = None,
    start: Any = None,
    end: Any = None,
    devices: Devices = None,
    dtype: Any = "float32",
    progress: bool = False,
    lag: int = 0,
    screen: bool | Sequence[bool] | None = None,
    offsets: bool = False,
    auxiliary: Any = None,
    interval: Any = None,
    late: Any = None,
    error_covariance: Any = None,
    log_density: Callable[[Array, Array], Array] | None = None,
) -> Result:
    """Sample p(frame t | the observations up to the end of t's window), for every frame.

    On arrays this is a pure function that works under `jit` and `vmap`. Everything is in the units
    of the training data.

    Args:
        model: From `jenjoi.load`, `jenjoi.train` or `jenjoi.from_denoiser`.
        observations: `(time, *state)` with NaN where nothing was seen; an xarray object; a table of
            points (a DataFrame or a dict of columns); or a class of `jenjoi.observations`. Or a list of
            tables and xarray objects, for which `std` and `screen` may be lists too.
        std: The standard deviation of the observation error: a scalar, or anything that broadcasts to
            `observations`, or with labels a dict by variable. A table's own std column comes first.
            For tables and xarray objects it can be left out, and is then estimated from the innovations,
            for each source of its own if several report at the same time.
        initial: The frames just before the first observation, `(past, *state)` or
            `(members, past, *state)`; an earlier `result.state`; or None for a cold start.
        members: The ensemble's size. By default that of `initial`, or 10.
        method: One of `jenjoi.methods.NAMES`, or an instance from that module with its settings.
            By default `model.method`, which did best on held-out data.
        key: A JAX key; by default key 0. A state carries its own, and this one is then not used.
        operator: A differentiable function of one frame, `(*state)`, that gives what is observed.
            `observations` are then `(time, *its output)`.
        start, end: For a table or an xarray object, the times of the first and last frame to return.
            An `end` after the last observation makes a forecast.
        devices: Split the work across "all" devices, this many, or a list of them. Any count works.
            `transform` splits the cells of a grid of 128 × 128 or more, and otherwise the members.
        dtype: "bfloat16" runs the network's blocks in that type; the filter's algebra stays in float32.
        progress: Whether to show a progress bar, which puts a host callback in the program.
        lag: Let each frame also use the observations of this many frames after it. This smoother takes no
            more network passes, and its memory grows with the lag. `transform`, `kalman` and
            `letkf` have it.
        screen: Whether to leave out reports that the forecast and their neighbours show to be wrong, and
            those of stuck sensors. By default yes, except that on arrays only `transform` and
            `kalman` do.
        offsets: Whether to estimate a lasting offset for each station, known by its name or else its
            position, and take it off its reports. The state keeps the estimates.
        auxiliary: For a model trained with time-varying auxiliary fields, their values at these frames.
        interval: For stations whose reports are means over the time up to their stamp, as hourly gauges'
            are: its length, as a number of frames or a duration such as "1h".
        late: How late reports may still arrive, in frames or as a duration. The state keeps that many frames'
            reports. A later run that has some for those frames adds them, and returns all those frames anew.
        error_covariance: Instead of `std`, the observation-error covariance of one frame, for an array.
        log_density: Instead of `std`, log p(y | predicted) for each value, as a function of those two.

    Raises:
        ValueError: An input cannot be used. The message says which, and why.
        DivergenceError: A member turned non-finite. Under `jit`, read `result.info.failed` instead.
    """
    (result,) = stream(
        model, observations, std, initial, members, method, key,
        chunk=None, operator=operator, start=start, end=end, devices=devices, dtype=dtype, progress=progress,
        lag=lag, screen=screen, offsets=offsets, auxiliary=auxiliary, interval=interval, late=late,
        error_covariance=error_covariance, log_density=log_density,
    )  # fmt: skip
    return result


def stream(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Any = None,
    members: int | None = None,
    method: str | Method | None = None,
    key: Array | None = None,
    *,
    chunk: int | str | None = 500,
    keep: str = "members",
    checkpoint: str | os.PathLike[str] | None = None,
    operator: Callable[[Array], Array] | None = None,
    start: Any = None,
    end: Any = None,
    devices: Devices = None,
    dtype: Any = "float32",
    progress: bool = False,
    lag: int = 0,
    screen: bool | Sequence[bool] | None = None,
    offsets: bool = False,
    auxiliary: Any = None,
    interval: Any = None,
    late: Any = None,
    error_covariance: Any = None,
    log_density: Callable[[Array, Array], Array] | None = None,
) -> Iterator[Result]:
    """`filter`, about `chunk` frames at a time, for a record whose output would not fit in memory.

    Yields one result per chunk; together they equal the unbroken run. Memory-mapped arrays and
    lazily opened xarray objects are read a chunk at a time.

    Args:
        chunk: With "auto", as many frames as suit the devices' memory and a progress report.
        keep: "members", or "moments" for results that hold the mean and the spread alone.
        checkpoint: A folder to which each chunk is written as it finishes. The same call then reads
            those chunks back and goes on from there; a different call is refused.
    """
    problem = Problem.of(model, method, initial, members, key, lag)
    if keep not in ("members", "moments"):
        raise ValueError(f'keep is {keep!r}; expected "members" or "moments"')
    if chunk not in (None, "auto"):
        require_count(chunk, "chunk")
    if getattr(model.process.network, "names", ()):
        observations, std = stacked(model, observations, "observations"), stacked(model, std, "std")
    if error_covariance is not None:
        observations, operator = _correlated(observations, std, operator, error_covariance, log_density), None
    if log_density is not None:
        if std is not None or screen or offsets:
            raise ValueError("log_density says all there is of the errors; leave out std, screen and offsets")
        std, screen = None if isinstance(observations, Observations) else 1.0, False
    several = isinstance(observations, list | tuple) and any(
        is_table(x) or is_labelled(x) for x in observations
    )
    if several or late is not None:
        from jenjoi.assimilation.sources import is_screened, joined

        if operator is not None or (several and len(observations) > 1 and interval is not None):
            raise ValueError("several sources, and late ones, take no operator; and several take no interval")
        observations = joined(model, list(observations) if several else [observations], std, screen)
        std, screen = None, is_screened(observations)
    observations = tidied(model, observations, operator)
    if late is not None:
        from jenjoi.assimilation.late import with_late_reports

        again = functools.partial(
            stream, model, members=members, method=method, key=key, chunk=chunk, keep=keep, devices=devices,
            dtype=dtype, lag=lag, offsets=offsets, auxiliary=auxiliary, interval=interval,
            log_density=log_density,
        )  # fmt: skip
        main = functools.partial(again, checkpoint=checkpoint, progress=progress)
        return with_late_reports(model, observations, initial, late, start, end, main, again)
    placement = engines.placement_for(model, problem.method, Placement.of(devices, dtype))

    def run(std: Any, on: Placement = placement, **options: Any) -> Iterator[Result]:
        source = problem.source(
            observations, std, operator, start, end, interval, on.own, log_density is None
        )
        source = problem.with_auxiliary(source, auxiliary)
        if log_density is not None:
            read = source.read
            source = dataclasses.replace(source, read=lambda x: read(x).replace(log_density=log_density))
        checked = problem.checking(source, None if screen is None else bool(screen), offsets)
        chunks = pipeline.results([checked], [source], on, **options)
        return (result for (result,) in chunks)

    options: dict[str, Any] = {"chunk": chunk, "keep_members": keep == "members", "checkpoint": checkpoint}
    if std is not None or not (unknown := without_std(model, observations, operator)):
        return run(std, progress=progress, **options)
    if interval is not None:
        raise ValueError("std is missing, and cannot be estimated for means over an interval; give it")
    # Once estimated, the errors stay with the state, as a day's reports are too few to estimate them again.
    kept = dict((problem.initial.bookkeeping.std or ()) if isinstance(problem.initial, State) else ())
    whole = dataclasses.replace(placement, gathers=True)
    estimates, errors = estimated_std(
        model, observations, unknown, kept, lambda trial: next(run(trial, whole, chunk=PILOT_FRAMES)).reports
    )
    return (
        r.replace(std=estimates, state=r.state._with_bookkeeping(std=tuple(estimates.items())))
        for r in run(errors, progress=progress, **options)
    )


def _correlated(
    observations: Any, std: Any, operator: Any, covariance: Any, log_density: Any
) -> Observations:
    if std is not None or log_density is not None:
        raise ValueError("error_covariance says all there is of the errors; leave out std and log_density")
    if is_table(observations) or isinstance(observations, Observations) or is_labelled(observations):
        raise ValueError("error_covariance needs observations as an array, in whose order it is")
    return decorrelated(observations, covariance, operator)


def forecast(
    model: Model,
    frames: int,
    initial: Any,
    members: int | None = None,
    method: str | Method | None = None,
    key: Array | None = None,
    *,
    devices: Devices = None,
    dtype: Any = "float32",
    auxiliary: Any = None,
) -> Result:
    """Run `frames` frames on from `initial`, usually a `result.state`, with nothing observed.

    The result has labels if `initial` came with times.
    """
    problem = Problem.of(model, method, initial, members, key)
    require_count(frames, "frames")
    placement = engines.placement_for(model, problem.method, Placement.of(devices, dtype))
    nothing = np.broadcast_to(np.nan, (frames, *model.domain.state_shape))
    source = array_source(model, nothing, None, None, placement.own)
    if problem.clock is not None:
        from jenjoi.data.grids.matching import labelled_source

        source = labelled_source(model, source, problem.clock)
    ((result,),) = pipeline.results([problem], [problem.with_auxiliary(source, auxiliary)], placement)
    return result


def smooth(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Any = None,
    members: int | None = None,
    key: Array | None = None,
    *,
    guidance: Guidance | None = None,
    steps: int = 128,
    stride: int | None = None,
    operator: Callable[[Array], Array] | None = None,
    devices: Devices = None,
    dtype: Any = "float32",
    screen: bool | None = None,
    auxiliary: Any = None,
) -> Result:
    """Sample p(all frames | all observations) at once, with a score that is composed from windows.

    This is the SDA smoother (Rozet and Louppe 2023). Its members are independent, and `info` has
    one entry. The arguments that are not listed are those of `filter`, but `std` is never estimated.

    Args:
        guidance: From `jenjoi.methods`; by default `SDA()`.
        steps: Solver steps. Each passes every window through the network about four times.
        stride: Frames between two windows. The authors take 1; the default is a third of a window.
        screen: Whether to leave out the reports that `transform` rejects. By default yes, except on arrays.
    """
    problem = Problem.of(model, JointAR(guidance or SDA(), steps=steps), initial, members, key)
    placement, window = Placement.of(devices, dtype), model.past + model.future
    require_count(stride := max(1, window // 3) if stride is None else stride, "stride")
    if stride >= window:
        raise ValueError(f"stride is {stride}; expected less than the window's {window} frames")
    source = problem.with_auxiliary(problem.source(observations, std, operator), auxiliary)
    ((result,),) = pipeline.results(
        [problem.checking(source, screen)], [source], placement, engines.Smoothed(stride)
    )
    return result


def filter_many(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Sequence[Any] | None = None,
    members: int | None = None,
    method: str | Method | None = None,
    key: Array | Sequence[Array] | None = None,
    *,
    devices: Devices = None,
    dtype: Any = "float32",
    lag: int = 0,
    screen: bool | None = None,
    auxiliary: Any = None,
    offsets: bool = False,
    operator: Callable[[Array], Array] | None = None,
) -> list[Result]:
    """`filter` for several trajectories of one length, which are shared out among the `devices`.

    Nothing passes between devices until the end, so this scales better than splitting members.

    Args:
        observations: `(trajectory, time, *state)`, with NaN where nothing was seen; or a list of tables,
            or of xarray objects.
        std: A scalar, or anything that broadcasts to `observations`. For a list, one `std` as `filter`
            takes it, which holds for every trajectory. It is never estimated.
        initial: For each trajectory what `filter` takes, all of one kind; or None for cold starts.
        key: One key for each trajectory, or one to split.
        auxiliary: For each trajectory what `filter` takes.
        model, members, method, devices, dtype, lag, screen, offsets, operator: As for `filter`.
    """
    placement, listed = Placement.of(devices, dtype), isinstance(observations, list | tuple)
    if listed and any(is_labelled(each) or is_table(each) for each in observations):
        stds = [std] * len(observations)
    else:
        observations = as_floats(observations, "observations")
        if observations.ndim < (2 if operator else 3) or not len(observations):
            raise ValueError(
                f"observations have shape {observations.shape}; expected (trajectory, time, *state)"
            )
        stds = [None] * len(observations) if std is None else broadcast_std(std, observations.shape)
    count = len(observations)
    starts, keys = [None] * count if initial is None else initial, key_of_each(key, count)
    if isinstance(starts, State) or len(starts) != count or len(keys) != count:
        raise ValueError(f"expected one initial and one key for each of the {count} trajectories")
    problems = [
        Problem.of(model, method, start, members, own, lag) for start, own in zip(starts, keys, strict=True)
    ]
    sources = [
        problem.source(seen, error, operator)
        for problem, seen, error in zip(problems, observations, stds, strict=True)
    ]
    if len(lengths := sorted({source.frames for source in sources})) > 1:
        raise ValueError(f"the trajectories have {lengths} frames; expected one length")
    forcings = [None] * count if auxiliary is None else auxiliary
    sources = [
        p.with_auxiliary(own, given) for p, own, given in zip(problems, sources, forcings, strict=True)
    ]
    problems = [problem.checking(sources[0], screen, offsets) for problem in problems]
    (results,) = pipeline.results(problems, sources, placement, engines.side_by_side)
    return results


def key_of_each(key: Any, count: int) -> list[Array]:
    """The keys of `count` trajectories, from a key for each or one to split."""
    several = isinstance(key, list | tuple) or np.ndim(key) > (getattr(key, "dtype", None) == np.uint32)
    return list(key if several else jax.random.split(as_key(key), count))
