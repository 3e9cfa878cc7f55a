"""A filtering problem, read from whatever the user gave and checked."""

import dataclasses
import math
from typing import Any, cast

import numpy as np
from jax import Array

from jenjoi import methods
from jenjoi.data.source import Source, array_source, like_a_state, shape_hint
from jenjoi.methods import Method, State
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats, as_key, is_labelled, is_table, is_traced, require_count
from jenjoi.runtime.memory import machine_memory

_DEFAULT_MEMBERS = 10
_COPIES_OF_OUTPUT = 3  # The scan's output, its reordering, and the deviations behind the spread.


@dataclasses.dataclass(frozen=True)
class Problem:
    """`initial` is None, a state or an array, and `clock` the time of the next frame, if known."""

    model: Model
    method: Method
    initial: Any
    members: int
    key: Array
    clock: float | None

    @property
    def frame(self) -> int | None:
        """The number of the next frame, counted from the model's first, if both times are known."""
        labels = self.model.labels
        if self.clock is None or labels is None or not labels.time_step:
            return None
        from jenjoi.data.timeline import Timeline

        return int(Timeline.of(labels, labels.time_origin).nearest(self.clock))

    def following(self, state: State) -> "Problem":
        """The problem that goes on from `state`."""
        return dataclasses.replace(self, initial=state.replace(clock=None), clock=state.clock)

    def starting(self, source: Source) -> "Problem":
        """The problem at the first frame of `source`, which may be the last one of the initial state."""
        state = self.initial
        if source.reopens:
            before, earlier = state.unfinished or state.last_window
            state = before.replace(unfinished=(before, earlier[:-1])) if len(earlier) > 1 else before
        return dataclasses.replace(self, initial=state, clock=source.clock(0))

    @classmethod
    def of(cls, model: Model, method: str | Method, initial: Any, members: int | None, key: Any) -> "Problem":
        if not isinstance(model, Model):
            raise ValueError(
                f"model is a {type(model).__name__}; expected one from jenjoi.load or jenjoi.train"
            )
        kernel, clock = methods.resolve(method), None
        kernel.check(model)
        if isinstance(initial, State):
            initial, clock = initial.replace(clock=None), initial.clock
        elif is_labelled(initial):
            from jenjoi.data.grids import read_initial

            initial, clock = read_initial(model, initial)
        return cls(model, kernel, *_checked_initial(model, initial, members, kernel), as_key(key), clock)

    def source(
        self, observations: Any, std: Any, operator: Any = None, start: Any = None, end: Any = None
    ) -> Source:
        """The record of `observations`, of any kind."""
        model, clock = self.model, self.clock
        if operator is None and is_labelled(observations):
            from jenjoi.data import columns, coordinates, grids, stations

            labels = coordinates.labels_of(model)
            if not stations.holds_stations(labels, observations) or model.labels is None:
                return grids.grid_source(model, observations, std, clock, start, end)
            observations = stations.station_table(labels, observations, columns.Reading())
        if operator is None and is_table(observations):
            from jenjoi.data.points import table_source

            state, last = self.initial, cast(Any, None)
            if isinstance(state, State) and state.latest is not None:
                window = state.unfinished or state.last_window
                last = window and (window[1][-1:], state.latest)
            return table_source(model, observations, std, clock, start, end, last)
        if start is not None or end is not None:
            raise ValueError("start and end need observations with times: a table or an xarray object")
        source = array_source(model, observations, std, operator)
        if clock is None:
            return source
        from jenjoi.data import coordinates, timeline

        line = timeline.Timeline.of(coordinates.labels_of(model), clock)
        return dataclasses.replace(source, clock=lambda frame: float(line.at(frame)))


def require_memory(model: Model, frames: int, members: int) -> None:
    """Refuse a run whose output cannot fit."""
    size, memory = 4 * members * frames * math.prod(model.state_shape), machine_memory()
    if _COPIES_OF_OUTPUT * size > memory:
        raise ValueError(
            f"the output of {members} members and {frames} frames takes {size / 1e9:,.1f} GB, and "
            f"{_COPIES_OF_OUTPUT} times that while it is made, but memory holds {memory / 1e9:,.1f} GB; "
            "stream it in shorter chunks, with jenjoi.stream(..., chunk=) or --chunk"
        )


def _checked_initial(model: Model, initial: Any, members: int | None, method: Method) -> tuple[Any, int]:
    """`initial` as None, a state or an array, and the number of members."""
    frame, held = model.state_shape, None
    if isinstance(initial, State):
        expected = (model.past + model.future, *model.mean.shape)
        if initial.window.shape[1:] != expected:
            raise ValueError(
                f"initial is the state of a model with windows {initial.window.shape[1:]}; "
                f"expected {expected}"
            )
        held = len(initial.window)
    elif initial is not None:
        if hasattr(initial, "state"):
            raise ValueError("initial is a whole result; pass result.state")
        initial = as_floats(initial, "initial")
        leading = initial.shape[: initial.ndim - len(frame)]
        if initial.shape[len(leading) :] != frame or len(leading) not in (1, 2) or leading[-1] != model.past:
            raise ValueError(
                f"initial has shape {initial.shape}; expected the {model.past} past frames, "
                f"{(model.past, *frame)} or "
                f"(members, {', '.join(map(str, (model.past, *frame)))})"
                + shape_hint(initial.shape, frame, model.past)
            )
        held = leading[0] if len(leading) == 2 else None
        if not is_traced((initial, model)) and (
            count := np.sum(~np.isfinite(initial) & like_a_state(model, model.sea))
        ):
            raise ValueError(
                f"initial holds {count} NaN or infinite values off the land mask; expected whole frames"
            )

    members = members if members is not None else _DEFAULT_MEMBERS if held is None else held
    require_count(members, "members")
    if held is not None and members != held:
        raise ValueError(f"members is {members}, but initial holds {held}; expected the same number")
    if members < method.fewest_members:
        raise ValueError(
            f"members is {members}; {type(method).__name__} is an ensemble method "
            f"and needs at least {method.fewest_members}"
        )
    return initial, int(members)
