"""The one driver: it cuts the observations into windows and scans a method over them.

Quality control, the intervals and the correction are stages around the method's step. Each has an `init`
and an `update`, and its own entries in `State.stages`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.cycle import correction, densities, intervals
from jenjoi.cycle.quality import Climate, Quality, Record
from jenjoi.cycle.result import Result
from jenjoi.linalg.ensemble import spread_of
from jenjoi.methods.kernel import Info, Method
from jenjoi.methods.state import Stages, State
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations
from jenjoi.runtime import splitting


@partial(jax.jit, static_argnames="members")
def start(model: Model, method: Method, initial: Array | None, members: int, key: Array) -> State:
    """`method.init`, compiled."""
    with splitting.within(model.placement.mesh):
        return model.placement.held(method.init(model, initial, members, key))


@partial(jax.jit, static_argnames=("on_window", "quality"))
def run(
    model: Model,
    method: Method,
    state: State,
    observations: Observations,
    on_window: Callable[[Array], None] | None = None,
    ticket: int = 0,
    quality: Quality | None = None,
) -> Result:
    """Filter `observations` from `state`. The host is told of each window by `on_window(ticket)`."""
    with splitting.within(model.placement.mesh):
        tell = None if on_window is None else partial(jax.debug.callback, on_window, ticket)
        return model.placement.held(_scanned(model, method, state, observations, tell, quality))


def _scanned(
    model: Model,
    method: Method,
    state: State,
    observations: Observations,
    tell: Callable[[], None] | None,
    quality: Quality | None,
) -> Result:
    state, observations, repeated = _rewound(state, observations)
    state = method.adopt(model, state._for_jit().replace(unfinished=None))
    windows = _windows(model, observations)
    sensors, climate = state.stages.sensors, None
    if quality is not None:
        sensors, climate = quality.init(model, state, observations)
    seen = correction.init(model, method, state.stages.seen, observations)
    state = state.replace(stages=Stages(seen, intervals.init(sensors, observations)))

    def step(carry: tuple[State, State], window: Observations) -> tuple[tuple[State, State], Any]:
        before = carry[1]
        after, outputs = _cycled(model, method, quality, climate, before, window)
        if tell is not None:
            tell()
        found = (before, after), outputs
        return found if model.placement.slab is None else model.placement.held(found)

    (before, state), (emitted, info, record) = jax.lax.scan(step, (state, state), windows)
    frames = len(observations)
    record = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[repeated:frames], record)
    state, ensemble = _with_waiting(model, method, state, emitted)
    revised, ensemble = jnp.split(ensemble[:, repeated : frames + method.lag], [method.lag], axis=1)
    state = _resumable(model, before, state, observations)
    result = Result(ensemble, ensemble.mean(axis=0), spread_of(ensemble), state, info).checked(record)
    return result.replace(revised=revised) if method.lag else result


def _cycled(
    model: Model,
    method: Method,
    quality: Quality | None,
    climate: Climate | None,
    before: State,
    window: Observations,
) -> tuple[State, tuple[Array, Info, Record | None]]:
    """One cycle: the stages that prepare a window's observations, the method, and what the stages learn."""
    lacking = record = None
    sensors = before.stages.sensors
    if window.log_density is not None and not method._takes_any_density:
        window, lacking = densities.matched(model, before, window)
    if quality is not None and climate is not None:
        window, sensors, record = quality.update(model, method, before, window, climate)
    current, seen = correction.update(model, before.stages.seen, window)

    after, emitted, info = method.step(current, before, intervals.what_remains(model, sensors, window))

    def analysis() -> Array:
        return method.emitted(model, after.window[:, model.past :]) if method.lag else emitted

    sensors = intervals.update(model, method, sensors, window, analysis)
    if lacking is not None:
        info = info.plus(log_likelihood=info.log_likelihood + lacking)
    return after.replace(stages=Stages(seen, sensors)), (emitted, info, record)


def _rewound(state: State, observations: Observations) -> tuple[State, Observations, int]:
    """The start and the observations that redo an unfinished window, and how many frames they repeat."""
    if state.unfinished is not None:
        before, earlier = state.unfinished
        if (joined := earlier.followed_by(observations)) is not None:
            return before, joined, len(earlier)
    return state, observations, 0


def _windows(model: Model, observations: Observations) -> Observations:
    """The observations as `(window, future, ...)`, with the last window filled up by empty frames."""
    count = -(-len(observations) // model.future)
    padded = observations.padded(count * model.future - len(observations))
    return jax.tree.map(lambda x: x.reshape(count, model.future, *x.shape[1:]), padded)


def _with_waiting(model: Model, method: Method, state: State, emitted: Array) -> tuple[State, Array]:
    """The state, and the ensemble `(member, time, *state)`: the frames `emitted`, then those in the lag."""
    ensemble = emitted.swapaxes(0, 1).reshape(len(state.window), -1, *model.domain.state_shape)
    if state.earlier is None:
        return state, ensemble
    waiting = method.waiting(model, state)
    latest = method.emitted(correction.final(model, state.stages.seen), waiting)
    return state.replace(earlier=waiting), jnp.concatenate([ensemble, latest], axis=1)


def _resumable(model: Model, before: State, state: State, observations: Observations) -> State:
    """The final `state`, with what a next run needs to redo the last window from the state `before` it."""
    missing = -len(observations) % model.future
    if missing:
        # The window is wound back too, for a next run whose observations cannot be joined to these.
        if state.stages.seen is not None:
            state = state._with_stages(seen=jnp.roll(state.stages.seen, missing, axis=0))
        return state.replace(
            window=jnp.roll(state.window, missing, axis=1),
            earlier=None if state.earlier is None else jnp.roll(state.earlier, missing, axis=1),
            frame=state.frame - missing,
            unfinished=(before, observations[len(observations) + missing - model.future :]),
        )
    if isinstance(observations, Interpolated):
        return state._with_bookkeeping(last_window=(before, observations[-model.future :]))
    return state
