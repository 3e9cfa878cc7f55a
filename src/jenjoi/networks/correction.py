"""The network that corrects an analysis: from it and the reports around a cell, to that cell's quantiles."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jenjoi.grid import Grid
from jenjoi.networks.quantiles import LEVELS, NORMAL_QUANTILES

_SCALES = (0.5, 1.0, 2.0, 4.0)  # In distances between reports.
_WIDTH = 64


def neighbourhood(mean: Array, spread: Array, seen: Array, floor: Array, sea: Array, grid: Grid) -> Array:
    """What the network is told of each value, `(channel, *space, feature)`, on any geometry.

    `mean` and `spread` are the analysis's, and `floor` the variable's lower bound. `seen` stacks the sum of
    the reports in each cell and their number, both weighted. The first four features are the analysis's mean
    and spread, and those of the reports under weights that fall as the cube of the distance.
    """
    axes, count = tuple(range(1, mean.ndim)), seen[1]
    values = seen[0] / jnp.where(count > 0, count, 1)
    dimensions = min(grid.places().shape[1], max(len(grid.shape), 2))
    spacing = jnp.clip(
        (sea.sum() / jnp.maximum(jnp.sum(count > 0), 1)) ** (1 / dimensions), 1, max(grid.extent)
    )
    terms = jnp.stack([count, seen[0], count * values**2, count * (values <= floor + 1e-3), sea, sea * mean])

    # Where no report is near, the analysis stands in for them.
    total, features = 1e-4 * jnp.stack([1 + 0 * mean, mean, mean**2 + spread**2, 1.0 * (mean <= floor)]), []
    for scale in _SCALES[::-1]:
        sums = grid.localisation(scale * spacing)(terms)
        total = total + sums[:4].at[jnp.array([0, 2, 3])].max(0) / scale**3
        near = sums[1] - mean * sums[0]
        features += [
            jnp.log(0.01 + jnp.maximum(sums[0], 0)),
            near / (sums[0] + 0.05),
            sums[3] / (sums[0] + 0.05),
        ]
        features += [sums[5] / jnp.maximum(sums[4], 1e-3) - mean]
    local = total[1] / total[0]
    scatter = jnp.sqrt(jnp.maximum(total[2] / total[0] - local**2, 0) + 1e-6)
    overall = terms[:4].sum(tuple(axis + 1 for axis in axes), keepdims=True)
    features += [
        *(overall[1:] / (overall[0] + 1)),
        total[3] / total[0],
        jnp.tanh(count),
        count * (values - mean) / (1 + count),
    ]
    features += [
        jnp.log(spread + 1e-3),
        jnp.log(scatter + 1e-2),
        jnp.tanh(mean - floor),
        local - mean,
        jnp.log(spacing),
    ]
    return jnp.stack(jnp.broadcast_arrays(mean, spread, local, scatter, *features), axis=-1)


class Correction(nn.Module):
    """quantile = mean + spread · (z + a) + b · (the reports' mean − mean) + c · their spread + d.

    z is the normal quantile, and a to d start at zero. The terms scale with the reports, so what is learned
    on showers holds in drizzle.
    """

    @nn.compact
    def __call__(self, features: Array) -> Array:
        """`(..., channel, feature)` to `(..., channel, level)`."""
        mean, spread, local, scatter = (features[..., i, None] for i in range(4))
        h = jnp.arcsinh(features).reshape(*features.shape[:-2], -1)
        for _ in range(3):
            h = nn.gelu(nn.Dense(_WIDTH)(h))
        last = nn.Dense(features.shape[-2] * 4 * len(LEVELS), kernel_init=nn.initializers.zeros)
        a, b, c, d = jnp.moveaxis(last(h).reshape(*features.shape[:-1], 4, len(LEVELS)), -2, 0)
        return mean + spread * (NORMAL_QUANTILES + a) + b * (local - mean) + c * scatter + 0.1 * d
