"""The one driver: it cuts the observations into windows and scans a method over them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jenjoi.cycle import intervals
from jenjoi.cycle.quality import REJECTED, Quality, Record
from jenjoi.methods.kernel import Info, Method, State
from jenjoi.methods.transform.method import Transform
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations
from jenjoi.runtime import splitting


class Sequel:
    """What a result needs to list its reports and to be read at points. It is no part of the pytree."""

    def reports(self, result: "Result") -> Any:
        raise ValueError("reports are listed for results of jenjoi.filter and jenjoi.stream, outside jit")

    def at(self, result: "Result", points: Any, interval: Any) -> Any:
        raise ValueError("only a result that was made outside jit can be read at points")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequel)

    def __hash__(self) -> int:
        return 0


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
        rejected: The number that screening left out.
        std: If it was not given, the estimated observation error of each variable, by name.
        revised: For a run with a lag that goes on from a state: the members of the `lag` frames before
            its first, which its observations have improved. Otherwise None.
    """

    ensemble: Any
    mean: Any
    spread: Any
    state: State
    info: Info
    dropped: int = 0
    rejected: Any = struct.field(default=0, kw_only=True)
    std: Any = struct.field(default=None, kw_only=True)
    revised: Any = struct.field(default=None, kw_only=True)
    _record: Record | None = struct.field(default=None, kw_only=True, repr=False)
    _own: "Result | None" = struct.field(default=None, kw_only=True, repr=False)
    _sequel: Sequel = struct.field(pytree_node=False, default=Sequel(), kw_only=True, repr=False)

    def checked(self, record: Record | None) -> "Result":
        """For the driver: the result with what quality control did."""
        if record is None:
            return self
        return self.replace(_record=record, rejected=jnp.sum(record.status >= REJECTED))

    @property
    def reports(self) -> Any:
        """A DataFrame with a row for each report: its time, place, variable, `value` and `std`; the
        `forecast` and the `analysis` there; its station's `offset`; and its `status`."""
        return self._sequel.reports(self)

    def at(self, points: Any, *, interval: Any = None) -> Any:
        """The members, `(member, point)`, at the places and times in the table `points`, as an xarray object.

        They are interpolated as reports are. A point on land, or outside the domain or the period, gets NaN.
        With an `interval`, as `jenjoi.filter` takes it, they are means over that long before each time.
        """
        return self._sequel.at(self, points, interval)


@partial(jax.jit, static_argnames=("method", "members"))
def start(model: Model, method: Method, initial: Array | None, members: int, key: Array) -> State:
    """`method.init`, compiled."""
    with splitting.within(model.placement.mesh):
        return model.placement.held(method.init(model, initial, members, key))


@partial(jax.jit, static_argnames=("method", "on_window", "quality"))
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

    samples = None if quality is None else quality.samples(model, observations)
    state = state.replace(
        sensors=state.sensors if quality is None else quality.sensors(model, state, observations)
    )
    means = getattr(observations, "spans", None) is not None
    if means and state.sensors is not None and state.sensors.owed is None:
        state = state.replace(sensors=state.sensors.replace(owed=jnp.zeros_like(state.sensors.offset)))

    def step(carry: tuple[State, State], window: Any) -> tuple[tuple[State, State], Any]:
        before, sensors, record = carry[1], carry[1].sensors, None
        if quality is not None and sensors is not None:
            window, sensors, record = quality.applied(model, before, sensors, window, samples)
            if type(method) is not Transform:  # Another might change the members before it forecasts.
                window = window.replace(_forecast=None)
        if means and sensors is not None:
            state, emitted, info = method.step(model, before, intervals.what_remains(model, window, sensors))
            latest = method.emitted(model, state.window[:, model.past :]) if method.lag else emitted
            sensors = intervals.settled(model, window, sensors, latest.mean(axis=0))
        else:
            state, emitted, info = method.step(model, before, window)
        if tell is not None:
            tell()
        step = (before, state.replace(sensors=sensors)), (emitted, info, record)
        return step if model.placement.slab is None else model.placement.held(step)

    (before, state), (emitted, info, record) = jax.lax.scan(step, (state, state), windows)
    record = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[repeated:frames], record)
    ensemble = emitted.swapaxes(0, 1).reshape(len(state.window), -1, *model.state_shape)
    if state.earlier is not None:
        ensemble = jnp.concatenate([ensemble, method.emitted(model, state.earlier)], axis=1)
    revised, ensemble = jnp.split(ensemble[:, repeated : frames + method.lag], [method.lag], axis=1)
    if missing:
        # The window is wound back too, for a next run whose observations cannot be joined to these.
        unfinished = (before, observations[frames + missing - model.future :])
        window = jnp.roll(state.window, missing, axis=1)
        waiting = None if state.earlier is None else jnp.roll(state.earlier, missing, axis=1)
        state = state.replace(
            window=window, earlier=waiting, frame=state.frame - missing, unfinished=unfinished
        )
    elif isinstance(observations, Interpolated):
        state = state.replace(last_window=(before, observations[-model.future :]))
    result = Result(ensemble, ensemble.mean(axis=0), ensemble.std(axis=0), state, info).checked(record)
    return result.replace(revised=revised) if method.lag else result
