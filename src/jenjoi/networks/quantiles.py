"""A small network that gives each cell's quantiles, from a Kalman analysis of its surroundings."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jenjoi.grid import Grid

LEVELS = ((np.arange(32) + 0.5) / 32).astype(np.float32)
NORMAL_QUANTILES = ndtri(LEVELS).astype(np.float32)

_BANDWIDTHS = (1.5, 3.0, 6.0, 12.0, 24.0)  # In cells.
_WIDTH = 64


def surroundings(mean: Array, spread: Array, sea: Array, grid: Grid) -> Array:
    """What the network is told of each cell, `(*space, feature)`, from fields `(channel, *space)`."""
    wet, precision = sea.astype(jnp.float32), sea / (spread**2 + 0.02)
    summed = jnp.stack([wet, wet * mean, wet * mean**2, wet * spread, precision, precision * mean])
    features = [mean, spread, jnp.log(spread + 0.02) / 2]
    for bandwidth in _BANDWIDTHS:
        count, first, second, wide, weight, weighted = grid.localisation(bandwidth)(summed)
        count, weight = jnp.maximum(count, 0.1), jnp.maximum(weight, 0.01)
        roughness = jnp.sqrt(jnp.maximum(second / count - (first / count) ** 2, 0) + 1e-3)
        features += [first / count, roughness, wide / count, weighted / weight]
    # Beyond the range of its training, the network must not run away.
    return jnp.moveaxis(4 * jnp.tanh(jnp.concatenate(features) / 4), 0, -1)


class QuantileNetwork(nn.Module):
    """From `surroundings` to the quantiles at `LEVELS`, `(..., channel, level)`, in spreads from the mean.

    They rise with the level, and before training they are a normal distribution's.
    """

    channels: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        h = nn.silu(nn.Dense(_WIDTH, name="first")(features))
        h = h + nn.silu(nn.Dense(_WIDTH, name="second")(h))
        last = nn.Dense(self.channels * (len(LEVELS) + 1), kernel_init=nn.initializers.zeros, name="last")
        shift, size, shape = jnp.split(last(h).reshape(*h.shape[:-1], self.channels, -1), [1, 2], axis=-1)
        steps = np.diff(NORMAL_QUANTILES) * jnp.exp(4 * jnp.tanh((size + shape) / 4))
        # Each level sums the steps between it and the middle.
        between = (np.arange(len(LEVELS)) > np.arange(len(LEVELS) - 1)[:, None]) - np.float32(0.5)
        return shift + jnp.matmul(steps, between, precision="highest")
