"""The network that corrects an analysis: from it and the reports around a cell, to that cell's quantiles."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid import Grid
from jenjoi.linalg.krylov import ratio
from jenjoi.networks.quantiles import LEVELS, NORMAL_QUANTILES

FRAMES = 8  # How far the network sees to either side in time.

_SCALES, _SCALES_IN_TIME = (0.5, 1.0, 2.0, 4.0), (1.0, 4.0)  # In distances between reports.
_WIDTH = 64
_FEATURES = (31, 13, 4)  # How many are of the frame itself, and then how many are departures and sizes.
_STEEPNESS = 8.0  # The jump takes about three of the middle levels.


def around(seen: Array, frames: int, frame: Array) -> Array:
    """What `neighbourhood` takes for one of that many `frames`.

    `seen` holds their reports, with those of the `FRAMES` before them and of the lag after them.
    """
    lag = len(seen) - FRAMES - frames
    return jax.lax.dynamic_slice_in_dim(seen, frame, FRAMES + 1 + min(lag, FRAMES))


def neighbourhood(mean: Array, spread: Array, seen: Array, floor: Array, sea: Array, grid: Grid) -> Array:
    """What the network is told of each value of a frame, `(channel, *space, feature)`, on any geometry.

    Args:
        mean, spread: The analysis's.
        seen: The sum of the reports in each cell and their number, both weighted, `(time, 2, channel,
            *space)`: in the `FRAMES` earlier frames, in this one, and in any later ones that are known.
        floor: The variable's lower bound.
    """
    dimensions = min(grid.places().shape[1], max(len(grid.shape), 2))
    cells_per_report = sea.sum() / jnp.maximum(jnp.sum(seen[FRAMES, 1] > 0), 1)
    spacing = jnp.clip(cells_per_report ** (1 / dimensions), 1, max(grid.extent))
    features = [
        *_in_space(mean, spread, seen[FRAMES], floor, sea, grid, spacing),
        *_in_time(mean, seen, floor, grid, spacing),
    ]
    return jnp.stack(jnp.broadcast_arrays(*features), axis=-1)


def _in_space(
    mean: Array, spread: Array, seen: Array, floor: Array, sea: Array, grid: Grid, spacing: Array
) -> list[Array]:
    """The features of one frame's reports.

    The first four are the analysis's mean and spread, and those of the reports under weights that fall as the
    cube of the distance.
    """
    axes, count = tuple(range(1, mean.ndim)), seen[1]
    values = seen[0] / jnp.where(count > 0, count, 1)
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
    return [mean, spread, local, scatter, *features]


def _in_time(mean: Array, seen: Array, floor: Array, grid: Grid, spacing: Array) -> list[Array]:
    """The features of the earlier and of the later reports. Those of a side that has none are zero.

    First come the signed departures from the analysis, then sizes of changes, then weights and shares.
    """
    seen = jnp.pad(seen, [(0, 2 * FRAMES + 1 - len(seen))] + [(0, 0)] * (seen.ndim - 1))
    sums, counts = jnp.stack([seen[FRAMES - 1 :: -1], seen[FRAMES + 1 :]], axis=2).swapaxes(0, 1)
    values = sums / jnp.where(counts > 0, counts, 1)  # (age, side, channel, *space)
    ages = np.arange(1, FRAMES + 1, dtype=np.float32).reshape(-1, *[1] * (values.ndim - 1))

    # A cell's nearest report on each side, and the straight line between the two.
    recency = (counts > 0) / ages
    closeness = recency.max(axis=0)
    nearest = jnp.sum(values - mean, axis=0, where=(counts > 0) & (recency == closeness))
    line = jnp.all(closeness > 0, axis=0) * ratio(jnp.sum(closeness * nearest, axis=0), closeness.sum(axis=0))

    # How the cells that report now have changed, and the mean of all recent reports.
    total, count = seen[FRAMES]
    change = nearest + mean - ratio(total, count)
    paired, weights = count * closeness, counts / ages
    recent = [jnp.sum(weights * x, axis=0) for x in (1, values, values <= floor + 1e-3)]
    terms = jnp.stack([paired, paired * change, paired * jnp.abs(change), *recent])

    departures = [line, *nearest, *((recent[1] - mean * recent[0]) / (recent[0] + 0.05))]
    sizes, shares = [], [*closeness]
    for scale in _SCALES_IN_TIME:
        pairs, changes, size, weight, value, dry = grid.localisation(scale * spacing)(terms)
        departures += [*(changes / (pairs + 0.05)), *((value - mean * weight) / (weight + 0.05))]
        sizes += [*(size / (pairs + 0.05))]
        shares += [*(dry / (weight + 0.05))]
    return departures + sizes + shares


class Correction(nn.Module):
    """quantile = mean + spread · (z + a) + b · (the reports' mean − mean) + c · their spread + d + e · D + J.

    z is the normal quantile, and D holds the departures of other frames' reports. The terms scale with the
    reports, so what is learned on showers holds in drizzle. J = f · tanh(k (z − g)) is the jump between two
    modes, whose weights g alone then sets. a to g start at zero.
    """

    @nn.compact
    def __call__(self, features: Array) -> Array:
        """`(..., channel, feature)` to `(..., channel, level)`."""
        mean, spread, local, scatter = (features[..., i, None] for i in range(4))
        in_space, departures, sizes, shares = jnp.split(features, np.cumsum(_FEATURES), axis=-1)
        in_time = jnp.concatenate([departures / (spread + 0.05), sizes / (spread + 0.05), shares], axis=-1)

        def inputs(some: Array) -> Array:
            return jnp.arcsinh(some).reshape(*features.shape[:-2], -1)

        # From zero, so that a side on which training had no reports never counts.
        of_time = nn.Dense(_WIDTH, use_bias=False, kernel_init=nn.initializers.zeros, name="in_time")
        h = nn.gelu(nn.Dense(_WIDTH)(inputs(in_space)) + of_time(inputs(in_time)))
        for _ in range(2):
            h = nn.gelu(nn.Dense(_WIDTH)(h))

        def head(count: int, name: str | None = None) -> Array:
            found = nn.Dense(features.shape[-2] * count, kernel_init=nn.initializers.zeros, name=name)(h)
            return found.reshape(*features.shape[:-1], count)

        a, b, c, d = jnp.split(head(4 * len(LEVELS)), 4, axis=-1)
        shift = jnp.sum(head(departures.shape[-1], "departures") * departures, axis=-1, keepdims=True)
        f, g = jnp.split(head(2, "jump"), 2, axis=-1)
        jump = f * jnp.tanh(_STEEPNESS * (NORMAL_QUANTILES - g))
        smooth = mean + spread * (NORMAL_QUANTILES + a) + b * (local - mean) + c * scatter + 0.1 * d
        return smooth + shift + jump


def group_norm(params: Any) -> Array:
    """The group lasso of each feature's weights, which drops those that do not help."""
    head = params["departures"]
    rows = [
        params["Dense_0"]["kernel"],
        params["in_time"]["kernel"],
        jnp.vstack([head["kernel"], head["bias"]]).T,
    ]
    return jnp.sum(jnp.concatenate([jnp.sqrt(jnp.sum(x**2, axis=1) + 1e-8) for x in rows]))
