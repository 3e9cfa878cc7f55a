"""Draws from the model alone, with no observations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion import PredictorCorrector, Sampler
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_key, require_count
from jenjoi.runtime.settings import traced_if_possible


def sample(
    model: Model, count: int, *, key: Array | None = None, sampler: Sampler | None = None, trace: bool = False
) -> Any:
    """Draw independent windows from the joint model, `(count, past + future, *state)`, in the data's units.

    Args:
        model: From `jenjoi.load`, `jenjoi.train` or `jenjoi.from_denoiser`.
        count: The number of windows.
        key: A JAX key; by default key 0.
        sampler: From `jenjoi.diffusion`; by default the paper's `PredictorCorrector()`.
        trace: Whether to return the sampler's path too, `(step, count, past + future, *state)`, in the same
            units. It runs from the first noise to the windows.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}; expected one from jenjoi.load or jenjoi.train")
    if "joint" not in model.process.tasks:
        raise ValueError("sample needs a joint model, and this is a conditional one or a simulator")
    require_count(count, "count")
    sampler = PredictorCorrector() if sampler is None else sampler
    if not isinstance(sampler, Sampler) or sampler.warm:
        raise ValueError(
            f"sampler is {sampler!r}; expected one that starts from noise, as PredictorCorrector()"
        )
    arguments = model._for_jit(), as_key(key), int(count), bool(trace)
    return traced_if_possible(lambda settings: _sample(settings, *arguments), sampler)


@partial(jax.jit, static_argnames=("count", "trace"))
def _sample(sampler: Sampler, model: Model, key: Array, count: int, trace: bool) -> Any:
    windows, path = sampler.sample(model.denoise, key, (count, *model.process.surrogate.window.shape))
    if not trace:
        return model.to_states(windows)
    return model.to_states(windows), model.to_states(jnp.concatenate([path, windows[None]]))
