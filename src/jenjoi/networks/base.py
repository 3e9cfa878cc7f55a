"""What the architectures have in common."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array


class Network(nn.Module):
    """An architecture, called as `network(fields, sigma, outputs, task, dtype)`.

    It maps `(batch, inputs, *space)` and `sigma`, `(batch,)` or `(1,)`, to `(batch, outputs, *space)`.
    Each `task` has its own first and last layer, in float32. The blocks between are shared, and
    multiply in `dtype`.
    """


def level_features(sigma: Array) -> Array:
    """Eight waves in log σ, `(batch, 8)`."""
    angle = jnp.log(jnp.clip(sigma, 1e-3, 1e2))[:, None] * jnp.array([0.25, 0.5, 1.0, 2.0], jnp.float32)
    return jnp.concatenate([jnp.sin(angle), jnp.cos(angle)], axis=-1)
