"""The compiled programs behind the public functions, and how each is put on the devices.

An engine takes problems and a stretch of observations for each, and returns a result for each.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.assimilation.problem import Problem, require_memory
from jenjoi.assimilation.progress import advance
from jenjoi.cycle import driver, smoothing
from jenjoi.cycle.quality import REJECTED, Quality
from jenjoi.cycle.result import Result
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.methods import JointAR, Method, State, Transform
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.observations.kinds import slots_for, with_equal_slots
from jenjoi.observations.sensors import Sensors
from jenjoi.runtime.arrays import is_traced
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.placement import Placement

# The last argument is the number of a progress bar that the program should advance, or None.
Engine = Callable[[Sequence[Problem], Sequence[Observations], Placement, int | None], list[Result]]


def placement_for(model: Model, method: Method, placement: Placement) -> Placement:
    """`placement`, splitting space if the method can and the model is large, and wholly local or spectral."""
    parts = (model.process.surrogate.window, model.process.surrogate.residual, model.process.forecast_error)
    suits = (
        method._splits_space
        and model.grid.is_large
        and len(model.space) > 1
        and model.process.has_network
        and not model.domain.leading_channels
        and isinstance(model.process.surrogate.regression, Regression)
        and all(isinstance(part, SpectralCovariance) for part in parts)
    )
    shifts = model.domain.shifts or (0,) * len(model.space)
    axes = [axis for axis, shift in enumerate(shifts) if suits and not shift and axis != model.grid.vertical]
    return placement.in_space(model.domain.state_shape, len(model.space), axes)


def filtered(
    problems: Sequence[Problem], records: Sequence[Observations], placement: Placement, bar: int | None
) -> list[Result]:
    """The engine that filters one trajectory, with its members or its cells split among the devices."""
    (problem,), (record,) = problems, records
    model = placement.to_mesh(problem.model._for_jit().replace(placement=placement))
    # A large grid's first ensemble may not fit on one device either.
    state = _started(problem, model if placement.slab else None)
    if problem.quality is not None and state.stages.sensors is None and placement.slab is None:
        # So that the first chunk's program serves the later ones too.
        state = state._with_stages(sensors=problem.quality.sensors(model, state, record))
    state, record = placement.to_mesh((state, record))
    report = () if bar is None else (advance, bar)
    run = _compiled(driver.run, problem, (model, state, record), "on_window", "quality")
    result = run(model, problem.method, state, record, *report, quality=problem.quality)
    fields = placement.left_in_place(
        {name: getattr(result, name) for name in ("ensemble", "mean", "spread", "revised")}
    )
    return [placement.to_host(result.replace(**dict.fromkeys(fields))).replace(**fields)]


def side_by_side(
    problems: Sequence[Problem], records: Sequence[Observations], placement: Placement, bar: int | None
) -> list[Result]:
    """The engine that filters several trajectories of one length, which are split among the devices."""
    most = max((problem.names or () for problem in problems), key=len)
    states = []
    for problem in problems:
        state = _with_room(_started(problem), problem.names and most)
        states.append(problem.method.adopt(problem.model, state))
    records = with_equal_slots(records)
    if len({jax.tree.structure(record) for record in records}) > 1:
        raise ValueError("observations are of several kinds; expected all tables, or all gridded")
    if len({str(jax.tree.map(np.shape, state)) for state in states}) > 1:
        raise ValueError(
            "initial holds ensembles of different sizes, or states at different points of a window"
        )
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *zip(states, records, strict=True))
    placed = placement.to_mesh((problems[0].model._for_jit(), *stacked))
    together = placement.left_in_place(_mapped(problems[0].method, problems[0].quality, placement, *placed))
    return [jax.tree.map(lambda x, i=i: x[i], together) for i in range(len(problems))]


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """The engine that smooths one whole trajectory, from windows that start every `stride` frames."""

    stride: int

    def __call__(
        self,
        problems: Sequence[Problem],
        records: Sequence[Observations],
        placement: Placement,
        bar: int | None,
    ) -> list[Result]:
        (problem,), (record,) = problems, records
        model, past = problem.model._for_jit().replace(placement=placement), problem.initial
        assert isinstance(problem.method, JointAR)
        require_memory(
            model, len(record) * (model.past + model.future) // self.stride, problem.members, placement
        )
        checks = None
        if problem.quality is not None and problem.quality.screen:
            # Screening needs forecasts, so the default filter runs first. One member has no spread.
            start = {"initial": None, "members": 2} if problem.members < 2 else {}
            judge = dataclasses.replace(problem, method=Transform(), **start)  # type: ignore[arg-type]
            checks = filtered([judge], records, placement, None)[0]._record
            assert checks is not None
            record = record.replace(values=jnp.where(checks.status >= REJECTED, jnp.nan, record.values))
        first: Any = problem.frame
        if first is None:
            first = past.frame if isinstance(past, State) else 0
        if past is not None:
            past = past.window[:, -model.past :] if isinstance(past, State) else model.to_fields(past)
            past = jnp.broadcast_to(past, (problem.members, model.past, *model.domain.shape))
        model, past, record = placement.to_mesh((model, past, record))
        result = smoothing.run(
            model, problem.method, past, record, problem.members, self.stride, problem.key, first
        )
        return [placement.from_mesh(result).checked(checks)]


def _compiled(function: Any, problem: Problem, arguments: Any, *static: str) -> Any:
    """The jitted `function`, with cheaper compiler options if the method gains little from the optimiser."""
    quick = problem.method._compiles_quickly and not is_traced((problem.method, arguments))
    return quickly_compiled(function.__wrapped__, *static) if quick else function


def _started(problem: Problem, placed: Model | None = None) -> State:
    """The initial state as a compiled program takes it. A new one is made on the devices of `placed`."""
    state = problem.initial
    if not isinstance(state, State):
        model = placed or problem.model._for_jit()
        state, key = model.placement.to_mesh(state), problem.key
        start = _compiled(driver.start, problem, (model, state, key), "members")
        state = start(model, problem.method, state, problem.members, key)
    state = _with_room(state._for_jit(), problem.names)
    if (frame := problem.frame) is None:
        return state
    if state.unfinished is not None:
        before, earlier = state.unfinished
        state = state.replace(unfinished=(before.replace(frame=np.int32(frame - len(earlier))), earlier))
    return state.replace(frame=np.int32(frame))


def _with_room(state: State, names: tuple[str, ...] | None) -> State:
    """`state` with its sensor arrays padded to hold `names`. The names stay out of the compiled program."""
    if names is None:
        return state
    room = slots_for(len(names))
    held = state.stages.sensors
    sensors = Sensors.fresh(room) if held is None else held.replace(names=None)
    sensors = sensors if len(sensors.offset) == room + 1 else sensors.grown(room)
    unfinished = state.unfinished and (_with_room(state.unfinished[0], names), state.unfinished[1])
    return state._with_stages(sensors=sensors).replace(unfinished=unfinished)


@partial(jax.jit, static_argnames=("quality", "placement"))
def _mapped(
    method: Method,
    quality: Quality | None,
    placement: Placement,
    model: Model,
    states: State,
    records: Observations,
) -> Result:
    def one(model: Model, state: State, record: Observations) -> Result:
        return driver.run(
            model.replace(placement=Placement(None, placement.dtype)), method, state, record, quality=quality
        )

    return placement.split(jax.vmap(one, (None, 0, 0)), model, states, records)
