"""The buffer of gridded reports that a model's learned correction reads around each emitted frame."""

import jax.numpy as jnp
from jax import Array

from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.networks.correction import FRAMES
from jenjoi.observations import Indirect, Observations


def init(model: Model, method: Method, latest: Array | None, observations: Observations) -> Array | None:
    """The buffer for the last `FRAMES` + `lag` frames, filled from `latest`; None if no correction runs."""
    has_correction = model.postprocessing.correction is not None
    if not has_correction or not method._takes_correction or isinstance(observations, Indirect):
        return None
    blank = jnp.zeros((FRAMES + method.lag, 2, *model.domain.shape), jnp.float32)
    return blank if latest is None else jnp.concatenate([blank, latest])[len(latest) :]


def update(model: Model, latest: Array | None, window: Observations) -> tuple[Model, Array | None]:
    """`model` with the reports around the frames that this `window` emits, and the next window's buffer."""
    if latest is None:
        return model, None
    seen = jnp.concatenate([latest, window._by_cell(model)])
    return model._with_postprocessing(seen=seen), seen[model.future :]


def final(model: Model, latest: Array | None) -> Model:
    """`model` with the reports around the frames that a lag still holds when the observations end."""
    if latest is None:
        return model
    return model._with_postprocessing(seen=jnp.concatenate([latest, jnp.zeros_like(latest[FRAMES:])]))
