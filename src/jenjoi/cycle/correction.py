"""The reports that a model's learned correction reads. Under a lag they wait for their frames."""

import jax.numpy as jnp
from jax import Array

from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Indirect, Observations


def init(model: Model, method: Method, waiting: Array | None, observations: Observations) -> Array | None:
    """The reports by cell of the last `lag` frames: those `waiting`, if they fit. None if unused."""
    has_correction = model.postprocessing.correction is not None
    if not has_correction or not method._takes_correction or isinstance(observations, Indirect):
        return None
    blank = jnp.zeros((method.lag, 2, *model.domain.shape), jnp.float32)
    return waiting if waiting is not None and waiting.shape == blank.shape else blank


def update(model: Model, waiting: Array | None, window: Observations) -> tuple[Model, Array | None]:
    """`model` with the reports of the frames that this `window` emits, and those that go on waiting."""
    if waiting is None:
        return model, None
    due, waiting = jnp.split(jnp.concatenate([waiting, window._by_cell(model)]), [model.future])
    return model._with_postprocessing(seen=due), waiting
