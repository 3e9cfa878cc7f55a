"""The one driver: it cuts the observations into windows and scans a method over them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jenjoi.methods.kernel import Info, Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations


class Result(struct.PyTreeNode):
    """What a filter returns, in the user's units. With labelled observations, as xarray objects.

    Attributes:
        ensemble: `(members, time, *state)`; frame t belongs to observation frame t. None if a stream
            was told to keep moments.
        mean: The ensemble's mean, `(time, *state)`.
        spread: Its standard deviation with divisor N, `(time, *state)`.
        state: Pass it as `initial=` to go on.
        info: Diagnostics, one entry per window.
        dropped: The number of observations that fell on land, or outside the domain or the period.
    """

    ensemble: Any
    mean: Any
    spread: Any
    state: State
    info: Info
    dropped: int = 0


@partial(jax.jit, static_argnames=("method", "members"))
def start(model: Model, method: Method, initial: Array | None, members: int, key: Array) -> State:
    """`method.init`, compiled."""
    return method.init(model, initial, members, key)


@partial(jax.jit, static_argnames=("method", "on_window"))
def run(
    model: Model,
    method: Method,
    state: State,
    observations: Observations,
    on_window: Callable[[Array], None] | None = None,
    ticket: int = 0,
) -> Result:
    """Filter `observations` from `state`. The host is told of each window by `on_window(ticket)`."""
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

    def step(
        carry: tuple[State, State], window: Observations
    ) -> tuple[tuple[State, State], tuple[Array, Info]]:
        state, emitted, info = method.step(model, carry[1], window)
        if on_window is not None:
            jax.debug.callback(on_window, ticket)
        return (carry[1], state), (emitted, info)

    emitted: Array
    info: Info
    (before, state), (emitted, info) = jax.lax.scan(step, (state, state), windows)
    if missing:
        # The window is wound back too, for a next run whose observations cannot be joined to these.
        unfinished = (before, observations[frames + missing - model.future :])
        window = jnp.roll(state.window, missing, axis=1)
        state = state.replace(window=window, frame=state.frame - missing, unfinished=unfinished)
    elif isinstance(observations, Interpolated):
        state = state.replace(last_window=(before, observations[-model.future :]))
    ensemble = emitted.swapaxes(0, 1).reshape(len(state.window), -1, *model.state_shape)[:, repeated:frames]
    return model.placement.whole(Result(ensemble, ensemble.mean(axis=0), ensemble.std(axis=0), state, info))
