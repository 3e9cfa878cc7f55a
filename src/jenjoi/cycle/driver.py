"""The one driver: it cuts the observations into windows and scans a method over them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.cycle import densities, intervals
from jenjoi.cycle.quality import Quality
from jenjoi.cycle.result import Result
from jenjoi.linalg.ensemble import spread_of
from jenjoi.methods.kernel import Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Indirect, Interpolated, Observations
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
    repeated = 0
    if state.unfinished is not None:
        before, earlier = state.unfinished
        if (joined := earlier.followed_by(observations)) is not None:
            state, observations, repeated = before, joined, len(earlier)
    state = method.adopt(model, state.replace(unfinished=None, last_window=None))
    frames = len(observations)
    missing = -frames % model.future
    windows = jax.tree.map(
        lambda x: x.reshape((frames + missing) // model.future, model.future, *x.shape[1:]),
        observations.padded(missing),
    )

    climate = None if quality is None else quality.climate(model, observations)
    state = state.replace(
        sensors=state.sensors if quality is None else quality.sensors(model, state, observations)
    )
    means = getattr(observations, "spans", None) is not None
    if means and state.sensors is not None and state.sensors.owed is None:
        state = state.replace(sensors=state.sensors.replace(owed=jnp.zeros_like(state.sensors.offset)))

    corrects = model.correction is not None and method._is_own and not isinstance(observations, Indirect)
    blank = jnp.zeros((method.lag, 2, *model.mean.shape), jnp.float32)
    fits = state.seen is not None and state.seen.shape == blank.shape
    state = state.replace(seen=(state.seen if fits else blank) if corrects else None)

    def step(carry: tuple[State, State], window: Any) -> tuple[tuple[State, State], Any]:
        before, sensors, record = carry[1], carry[1].sensors, None
        lacking = None
        if window.log_density is not None and not method._takes_any_density:
            window, lacking = densities.matched(model, before, window)
        if quality is not None and climate is not None and sensors is not None:
            window, sensors, record = quality.applied(model, before, sensors, window, climate)
            window = window if method._reuses_forecast else window.replace(_forecast=None)
        current, seen = model, None
        if before.seen is not None:
            now, seen = jnp.split(jnp.concatenate([before.seen, window._by_cell(model)]), [model.future])
            current = model.replace(_seen=now)
        if means and sensors is not None:
            state, emitted, info = method.step(
                current, before, intervals.what_remains(model, window, sensors)
            )
            latest = method.emitted(model, state.window[:, model.past :]) if method.lag else emitted
            sensors = intervals.settled(model, window, sensors, latest.mean(axis=0))
        else:
            state, emitted, info = method.step(current, before, window)
        if lacking is not None:
            info = info.plus(log_likelihood=info.log_likelihood + lacking)
        if tell is not None:
            tell()
        step = (before, state.replace(sensors=sensors, seen=seen)), (emitted, info, record)
        return step if model.placement.slab is None else model.placement.held(step)

    (before, state), (emitted, info, record) = jax.lax.scan(step, (state, state), windows)
    record = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[repeated:frames], record)
    ensemble = emitted.swapaxes(0, 1).reshape(len(state.window), -1, *model.state_shape)
    if state.earlier is not None:
        state = state.replace(earlier=(waiting := method.waiting(model, state)))
        ensemble = jnp.concatenate(
            [ensemble, method.emitted(model.replace(_seen=state.seen), waiting)], axis=1
        )
    revised, ensemble = jnp.split(ensemble[:, repeated : frames + method.lag], [method.lag], axis=1)
    if missing:
        # The window is wound back too, for a next run whose observations cannot be joined to these.
        unfinished = (before, observations[frames + missing - model.future :])
        window = jnp.roll(state.window, missing, axis=1)
        wound = None if state.earlier is None else jnp.roll(state.earlier, missing, axis=1)
        state = state.replace(
            window=window, earlier=wound, frame=state.frame - missing, unfinished=unfinished
        )
    elif isinstance(observations, Interpolated):
        state = state.replace(last_window=(before, observations[-model.future :]))
    result = Result(ensemble, ensemble.mean(axis=0), spread_of(ensemble), state, info).checked(record)
    return result.replace(revised=revised) if method.lag else result
