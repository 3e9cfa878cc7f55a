"""For a model with a flow: the choice between its network and the carrier, to denoise whole windows."""

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.training.dataset import Dataset

# Guided samples take their shape at these noise levels.
_LEVELS = (0.1, 0.3, 1.0)
_WINDOWS = 32


def better_denoiser(model: Model, carried: Model, dataset: Dataset, placement: Placement) -> Model:
    """`model`, with the parameters of `carried` too if that denoises held-out windows better."""
    windows = dataset.sample(dataset.validation)
    windows = jnp.asarray(windows[:: -(-len(windows) // _WINDOWS)])
    network, carrier = (placement.agreed(_log_error(each, windows)) for each in (model, carried))
    return model.replace(params=model.params | carried.params) if carrier < network else model


@jax.jit
def _log_error(model: Model, windows: Array) -> Array:
    noise = jax.random.normal(jax.random.key(0), windows.shape, jnp.float32)

    def at(sigma: Array) -> Array:
        return jnp.log(jnp.mean((model.denoise(windows + sigma * noise, sigma) - windows) ** 2))

    return jax.lax.map(at, jnp.array(_LEVELS, jnp.float32)).mean()
