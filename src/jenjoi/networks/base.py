"""What the architectures have in common."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array


class Network(nn.Module):
    """An architecture, as a linen module. Subclass it, and define

        __call__(self, fields, sigma, outputs, task, dtype)

    from `fields`, `(batch, inputs, *space)`, and the noise level `sigma`, `(batch,)`, to
    `(batch, outputs, *space)`. Leave out the later arguments that you do not need. `task` is "joint" or
    "future", and each gets weights of its own. Layers may have any names and any initial weights. Dropout is
    active in training alone, and an argument named `train` or `deterministic` is told which it is.
    """

    # The built-in ones share all but their first and last layers between the tasks, and end in zeros.
    @property
    def _shares_its_blocks(self) -> bool:
        return type(self).__call__.__module__ in ("jenjoi.networks.patch", "jenjoi.networks.unet")


def level_features(sigma: Array) -> Array:
    """Eight waves in log σ, `(batch, 8)`."""
    angle = jnp.log(jnp.clip(sigma, 1e-3, 1e2))[:, None] * jnp.array([0.25, 0.5, 1.0, 2.0], jnp.float32)
    return jnp.concatenate([jnp.sin(angle), jnp.cos(angle)], axis=-1)
