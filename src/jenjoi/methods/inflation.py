"""Adaptive inflation: how much error variance the innovations show that the ensemble does not.

The test statistic is T = ‖C^(1/2) Hᵀ W d‖², summed locally: the size of the innovation d in the
directions that an error of covariance C would take. It is far more sensitive than ‖d‖² when the
error is smooth and the noise is not. The members stand in for the truth to give T's mean and variance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import LinearObservations
from jenjoi.linalg.krylov import Linear, ratio

Noise = Callable[[Array, int], Array]


_MEMORY = 0.98  # Share of the running statistics that outlives a window.
_ALARM = 5.0  # Standard errors at which one window is enough.
_DRIFT_ALARM = 3.5  # The same for the running mean.
_DRIFT_GAIN = 1.5
_MOST_PROBES = 16
_MOST_VARIANCE = 2.0  # That of a state drawn independently from the climate.


def missing_variance(
    key: Array,
    misfits: Array,
    operator: LinearObservations,
    draw_noise: Noise,
    static: Covariance,
    smooth: Linear,
    memory: Array,
    tolerance: Array | None = None,
) -> tuple[Array, Array]:
    """The variance to add at each place, `(*space)`, and the new running statistics.

    It has two parts: what this window alone shows beyond doubt, as after a bad start, and a
    smaller lasting excess that only many windows show, as under model error. With a
    `tolerance`, a T that is that many times as large counts as expected.
    """
    expected, variance, slope, observed = _statistics(key, misfits, operator, draw_noise, static, smooth)
    if tolerance is not None:
        expected, variance = tolerance * expected, tolerance**2 * variance
    excess = ratio(observed - expected, slope)

    # T is close to a scaled χ², whose tail is longer than a normal's (Wilson and Hilferty 1931).
    skew = jnp.minimum(ratio(variance, 9 * expected**2), 2 / 9)
    threshold = expected * (1 - skew + _ALARM * jnp.sqrt(skew)) ** 3
    sudden = excess * jnp.clip(ratio(observed - threshold, 0.25 * threshold), 0, 1)

    # What the sudden part has dealt with must not linger in the running mean.
    precision = ratio(slope**2, variance)
    evidence = ratio(slope * (jnp.minimum(observed, threshold) - expected), variance)
    total = _MEMORY * memory[0] + evidence
    weight = _MEMORY * memory[1] + precision
    noise = _MEMORY**2 * memory[2] + precision
    # The same long tail, fading as windows are averaged.
    alarm = _DRIFT_ALARM + (_DRIFT_ALARM**2 - 1) * jnp.sqrt(skew * ratio(precision, weight))
    lasting = _DRIFT_GAIN * jax.nn.relu(total - alarm * jnp.sqrt(noise)) / (weight + 1)
    return jnp.clip(sudden + lasting, 0, _MOST_VARIANCE), jnp.stack([total, weight, noise])


def _statistics(
    key: Array,
    misfits: Array,
    operator: LinearObservations,
    draw_noise: Noise,
    static: Covariance,
    smooth: Linear,
) -> tuple[Array, Array, Array, Array]:
    """T's mean and variance if the ensemble is right, its rise per unit of variance, and its value."""
    members, probes = len(misfits), min(len(misfits), _MOST_PROBES)
    noise, errors = jax.random.split(key)
    departures = anomalies(misfits) * ((members + 1) / (members - 1)) ** 0.5
    weight = 1 / (operator.variance + jnp.mean(departures**2, axis=0))
    # Fresh noise for more probes than members steadies the mean, where the noise dominates it.
    departures = departures[jnp.arange(_MOST_PROBES) % probes]
    null = departures + jnp.sqrt(operator.variance) * draw_noise(noise, _MOST_PROBES)
    future = jax.eval_shape(operator.adjoint, misfits).shape[1]
    signal = operator.forward(static.sample(errors, 4)[:, -future:])
    vectors = jnp.concatenate([misfits.mean(axis=0, keepdims=True), signal, null])
    on_grid = operator.adjoint(weight * vectors)
    z = static.apply(
        jnp.sqrt, jnp.zeros((len(vectors), *static.shape), jnp.float32).at[:, -future:].set(on_grid)
    )

    def local_dot(x: Array, y: Array) -> Array:
        return smooth(jnp.sum(x * y, axis=(1, 2)))

    sizes = jax.nn.relu(local_dot(z, z))
    # For independent zero-mean Gaussians, Var ‖z‖² = 2 E (zᵢ · zⱼ)².
    cross = jnp.concatenate([local_dot(z[5:], jnp.roll(z[5:], shift, axis=0)) for shift in (1, 3, 5)])
    expected, slope = sizes[5:].mean(axis=0), sizes[1:5].mean(axis=0)
    variance = 2 * (1 + 1 / _MOST_PROBES) * jnp.mean(cross**2, axis=0)
    # Far from any observation, all four are rounding error.
    informed = slope > 1e-4 * slope.max()
    return expected, informed * variance, informed * slope, sizes[0]
