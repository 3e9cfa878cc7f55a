"""A filtering problem, read from whatever the user gave and checked."""

import dataclasses
from typing import Any

from jax import Array

from jenjoi import inputs, methods
from jenjoi.arrays import as_key, is_labelled, is_table
from jenjoi.methods import Method, State
from jenjoi.model.model import Model


@dataclasses.dataclass(frozen=True)
class Problem:
    """`initial` is None, a state or an array, and `clock` the time of the next frame, if known."""

    model: Model
    method: Method
    initial: Any
    members: int
    key: Array
    clock: float | None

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
            from jenjoi.io.grids import read_initial

            initial, clock = read_initial(model, initial)
        return cls(
            model, kernel, *inputs.checked_initial(model, initial, members, kernel), as_key(key), clock
        )

    def source(
        self, observations: Any, std: Any, operator: Any = None, start: Any = None, end: Any = None
    ) -> inputs.Source:
        """The record of `observations`, of any kind."""
        model, clock = self.model, self.clock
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
