"""Adaptive inflation: how much error variance the innovations show that the ensemble does not.

The test statistic is T = ‖C^(1/2) Hᵀ W d‖², summed locally: the size of the innovation d in the
directions that an error of covariance C would take. It is far more sensitive than ‖d‖² when the
error is smooth and the noise is not. The members stand in for the truth to give T's mean and variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.blocks import Blocks
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import LinearObservations
from jenjoi.linalg.krylov import ratio

SIGNALS, PROBES = 4, 16
_MEMORY = 0.98  # Share of the running statistics that outlives a window.
_SHORT_MEMORY = 0.9
_ALARM = 5.0  # Standard errors at which one window is enough.
_DRIFT_ALARM = 3.5  # The same for the running mean.
_DRIFT_GAIN, _HYSTERESIS = 2.0, 0.95
_MOST_VARIANCE = 2.0  # That of a state drawn independently from the climate.


class Probes(NamedTuple):
    """`PROBES` standard normal draws for each observation, and `SIGNALS` futures drawn from C."""

    noise: Array
    signals: Array


def missing_variance(
    misfits: Array,
    operator: LinearObservations,
    probes: Probes,
    static: Covariance,
    blocks: Blocks,
    memory: Array,
    tolerance: Array | None = None,
) -> tuple[Array, Array]:
    """The variance to add at each place, `(*space)`, and the new running statistics.

    It has two parts: what this window alone shows beyond doubt, as after a bad start, and a
    smaller lasting excess that only many windows show, as under model error. With a
    `tolerance`, a T that is that many times as large counts as expected.
    """
    expected, variance, slope, observed = _statistics(misfits, operator, probes, static, blocks)
    if tolerance is not None:
        expected, variance = tolerance * expected, tolerance**2 * variance
    excess = ratio(observed - expected, slope)

    # T is close to a scaled χ², whose tail is longer than a normal's (Wilson and Hilferty 1931).
    skew = jnp.minimum(ratio(variance, 9 * expected**2), 2 / 9)
    threshold = expected * (1 - skew + _ALARM * jnp.sqrt(skew)) ** 3
    sudden = excess * jnp.clip(ratio(observed - threshold, 0.25 * threshold), 0, 1)

    # Evidence counts relative to the most telling of the last few windows. As errors shrink after a bad
    # start, what it calls for then shrinks with them.
    precision = ratio(slope**2, variance)
    sharpest = jnp.maximum(jnp.where(precision > 0, _SHORT_MEMORY, 1) * memory[1], precision)
    share, unit = ratio(precision, sharpest), ratio(jnp.ones_like(sharpest), jnp.sqrt(sharpest))
    # What the sudden part has dealt with must not linger in the running mean.
    total = _MEMORY * memory[0] + unit * ratio(
        slope * (jnp.minimum(observed, threshold) - expected), variance
    )
    scatter = _MEMORY**2 * memory[2] + share
    # The same long tail, fading as windows are averaged.
    alarm = _DRIFT_ALARM + (_DRIFT_ALARM**2 - 1) * jnp.sqrt(skew * ratio(share, 2 * scatter))
    chance = alarm * jnp.sqrt(scatter)
    lasting = _DRIFT_GAIN * unit * jax.nn.relu(total - chance) / (2 * scatter + unit**2 + 1e-20)
    # Once an excess has shown itself, less evidence keeps it, or the spread would stay `chance` short.
    total += (1 - _MEMORY) * _HYSTERESIS * chance * (total > chance)
    return jnp.clip(sudden + lasting, 0, _MOST_VARIANCE), jnp.stack([total, sharpest, scatter])


def _statistics(
    misfits: Array,
    operator: LinearObservations,
    probes: Probes,
    static: Covariance,
    blocks: Blocks,
) -> Array:
    """T's mean and variance if the ensemble is right, its rise per unit of variance, and its value."""
    members = len(misfits)
    departures = anomalies(misfits) * ((members + 1) / (members - 1)) ** 0.5
    weight = 1 / (operator.variance + jnp.mean(departures**2, axis=0))
    # Fresh noise for more probes than members steadies the mean, where the noise dominates it.
    owners = np.arange(PROBES) % members
    null = departures[owners] + jnp.sqrt(operator.variance) * probes.noise
    vectors = jnp.concatenate([misfits.mean(axis=0, keepdims=True), operator.forward(probes.signals), null])
    # An error changes little within a window, so its frames are added up.
    z = operator.adjoint(weight * vectors).sum(axis=1, keepdims=True)
    products = blocks.products(z, static.last_frames(1)(z))

    sizes = jax.nn.relu(jnp.diagonal(products, axis1=-2, axis2=-1))
    groups = np.repeat(np.eye(3, dtype=np.float32), [1, SIGNALS, PROBES], axis=0)
    observed, slope, expected = jnp.moveaxis(
        jnp.matmul(sizes, groups / groups.sum(0), precision="highest"), -1, 0
    )
    # For independent zero-mean Gaussians, Var ‖z‖² = 2 E (zᵢ · zⱼ)².
    apart = np.pad(owners[:, None] != owners, (1 + SIGNALS, 0))
    variance = 2 * (1 + 1 / PROBES) * jnp.sum(apart * products**2, axis=(-2, -1)) / int(apart.sum())
    # Far from any observation, all four are rounding error.
    informed = slope > 1e-4 * slope.max()
    return blocks.on_cells(jnp.stack([expected, informed * variance, informed * slope, observed], axis=-1))
