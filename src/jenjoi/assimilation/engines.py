"""The compiled programs behind the public functions, and how each is put on the devices.

An engine takes problems and a stretch of observations for each, and returns a result for each.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.assimilation.problem import Problem, require_memory
from jenjoi.assimilation.progress import advance
from jenjoi.methods import JointAR, Method, State, driver, smoothing
from jenjoi.methods.driver import Result
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.placement import Placement

# The last argument is the number of a progress bar that the program should advance, or None.
Engine = Callable[[Sequence[Problem], Sequence[Observations], Placement, int | None], list[Result]]


def filtered(
    problems: Sequence[Problem], records: Sequence[Observations], placement: Placement, bar: int | None
) -> list[Result]:
    """One trajectory, whose members are split among the devices."""
    (problem,), (record,) = problems, records
    model = problem.model.replace(labels=None, placement=placement)
    model, state, record = placement.to_mesh((model, _started(problem), record))
    report = () if bar is None else (advance, bar)
    return [placement.from_mesh(driver.run(model, problem.method, state, record, *report))]


def side_by_side(
    problems: Sequence[Problem], records: Sequence[Observations], placement: Placement, bar: int | None
) -> list[Result]:
    """Trajectories of one length, which are split among the devices."""
    states = [problem.method.adopt(problem.model, _started(problem)) for problem in problems]
    if len({str(jax.tree.map(np.shape, state)) for state in states}) > 1:
        raise ValueError(
            "initial holds ensembles of different sizes, or states at different points of a window"
        )
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *zip(states, records, strict=True))
    placed = placement.to_mesh((problems[0].model.replace(labels=None), *stacked))
    together = placement.from_mesh(_mapped(problems[0].method, placement, *placed))
    return [jax.tree.map(lambda x, i=i: x[i], together) for i in range(len(problems))]


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """All frames of one trajectory at once, from windows that start every `stride` frames."""

    stride: int

    def __call__(
        self,
        problems: Sequence[Problem],
        records: Sequence[Observations],
        placement: Placement,
        bar: int | None,
    ) -> list[Result]:
        (problem,), (record,) = problems, records
        model, past = problem.model.replace(labels=None, placement=placement), problem.initial
        assert isinstance(problem.method, JointAR)
        require_memory(model, len(record) * (model.past + model.future) // self.stride, problem.members)
        if past is not None:
            past = past.window[:, -model.past :] if isinstance(past, State) else model.to_fields(past)
            past = jnp.broadcast_to(past, (problem.members, model.past, *model.mean.shape))
        model, past, record = placement.to_mesh((model, past, record))
        result = smoothing.run(model, problem.method, past, record, problem.members, self.stride, problem.key)
        return [placement.from_mesh(result)]


def _started(problem: Problem) -> State:
    state = problem.initial
    if not isinstance(state, State):
        model = problem.model.replace(labels=None)
        state = driver.start(model, problem.method, state, problem.members, problem.key)
    state = state.replace(last_window=None, latest=None)
    if (frame := problem.frame) is None:
        return state
    if state.unfinished is not None:
        before, earlier = state.unfinished
        state = state.replace(unfinished=(before.replace(frame=np.int32(frame - len(earlier))), earlier))
    return state.replace(frame=np.int32(frame))


@partial(jax.jit, static_argnames=("method", "placement"))
def _mapped(
    method: Method, placement: Placement, model: Model, states: State, records: Observations
) -> Result:
    def one(model: Model, state: State, record: Observations) -> Result:
        return driver.run(model.replace(placement=Placement(None, placement.dtype)), method, state, record)

    return placement.split(jax.vmap(one, (None, 0, 0)), model, states, records)
