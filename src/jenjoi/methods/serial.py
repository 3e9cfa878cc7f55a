"""The serial two-step update (Anderson 2003), for observations that are not linear and Gaussian.

Each report depends on the state through one number z. First the members' z move to the quantiles of

    p(z | y) ∝ p(y | z) · Student-t(z; the members' mean and variance).

Then those increments are regressed on the state, under a taper. The prior's tails are heavy because the
members' variance is itself uncertain: under a Gaussian, a saturated report cannot mend a narrow ensemble.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jenjoi.grid.taper import Smoother
from jenjoi.linalg.dense import positive_inverse
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import Linear, dot, ratio, root
from jenjoi.linalg.quadrature import histograms
from jenjoi.observations import Likelihood

_ROUNDS = 17  # A prime, so that the reports of one round do not line up along a column of a grid.
_MOST_IN_A_ROUND = 128
_EXPLAINED = 0.99  # The share of a prediction's variance that z must explain.
_CHANCE = 3.0  # Standard deviations.


class Hybrid(NamedTuple):
    """The static part of a hybrid covariance, which regularises the ensemble's regression.

    Attributes:
        variance: The ensemble part's mean variance, after its hybrid weight.
        known: The product with the static part and Q, from `(batch, future, channel, *space)` to all frames.
        spread: The ensemble's standard deviation before any report, `(frame, channel, *space)`.
    """

    variance: Array
    known: Linear
    spread: Array


def by_kind(likelihood: Likelihood, kalman: Callable[[], Array], serial: Callable[[], Array]) -> Array:
    """The result of `kalman` if the window's observations are linear and Gaussian, and else of `serial`."""
    is_gaussian = likelihood._is_gaussian()
    if isinstance(is_gaussian, bool):
        return kalman() if is_gaussian else serial()
    return jax.lax.cond(is_gaussian, kalman, serial)


def serial_update(
    frames: Array, likelihood: Likelihood, taper: Smoother | None, hybrid: Hybrid | None = None
) -> Array:
    """The members' `frames`, `(member, frame, channel, *space)`, given the observations of the last ones.

    Reports are dealt to rounds in turn. Those of one round lie far apart, and are assimilated together.
    """
    mask = likelihood.mask.ravel()
    size = min(math.ceil(mask.size / _ROUNDS), _MOST_IN_A_ROUND)
    count, order = mask.sum(), jnp.argsort(~mask)
    rounds = jnp.clip(-(-count // size), jnp.minimum(count, _ROUNDS))

    @jax.checkpoint
    def one_round(number: Array, frames: Array) -> Array:
        ranks = number + rounds * jnp.arange(size)
        reports = jnp.where(ranks < count, order[jnp.minimum(ranks, mask.size - 1)], mask.size)
        with jax.default_matmul_precision("highest"):
            return _updated(frames, likelihood, reports, taper, hybrid)

    def if_any(number: Array, frames: Array) -> Array:
        return jax.lax.cond(number < rounds, one_round, lambda _, frames: frames, number, frames)

    most = max(math.ceil(mask.size / size), min(mask.size, _ROUNDS))
    return jax.lax.fori_loop(0, most, if_any, frames)


def _updated(
    frames: Array, likelihood: Likelihood, reports: Array, taper: Smoother | None, hybrid: Hybrid | None
) -> Array:
    """One round. `reports` index the flattened observations, and those past the end stand for none."""
    futures = frames[:, -len(likelihood.mask) :]

    def picked(values: Array) -> Array:
        return values.reshape(len(values), -1).at[:, reports].get(mode="fill", fill_value=0)

    def predict(futures: Array) -> Array:
        return picked(likelihood.predict(futures))

    def log_densities(predicted: Array) -> Array:
        # The user's function may hold a parameter for each value, so it sees all of them.
        everywhere = jnp.zeros((len(predicted), likelihood.mask.size), jnp.float32)
        everywhere = everywhere.at[:, reports].set(predicted, mode="drop")
        return picked(jax.vmap(likelihood.log_densities)(everywhere.reshape(-1, *likelihood.mask.shape)))

    gradients = jax.lax.stop_gradient(_gradients(predict, jax.lax.stop_gradient(futures), likelihood.linear))
    prior, link, is_a_sum = _coordinates(predict, futures, gradients, likelihood.linear)
    mean, spread = prior.mean(axis=0), root(prior.var(axis=0, ddof=1))
    standard = ratio(anomalies(prior), spread)
    moved, usable = _moved(standard, lambda x: log_densities(link(mean + spread * x)))
    # If z is no linear sum, the regression holds only within the ensemble's range, so the shift is capped.
    shift = moved.mean(axis=0)
    moved = jnp.where(is_a_sum | (jnp.abs(shift) < _CHANCE), moved, standard + _CHANCE * jnp.sign(shift))
    usable &= (reports < likelihood.mask.size) & (spread > 0)
    standard, moved = jnp.where(usable, standard, 0), jnp.where(usable, moved, 0)

    return _regressed(frames, standard, moved, gradients, taper, hybrid)


def _regressed(
    frames: Array,
    before: Array,
    after: Array,
    gradients: Array,
    taper: Smoother | None,
    hybrid: Hybrid | None,
) -> Array:
    """Regress the increments of the standardised z, `(member, report)`, `after` − `before`, on `frames`."""
    members, future = len(frames), slice(-gradients.shape[1], None)
    localisation, overlap = _tapers(gradients, taper)
    localisation = localisation[:, None, None]
    slopes = jnp.tensordot(before, anomalies(frames), (0, 0)) / (members - 1)
    variances = frames.var(axis=0, ddof=1)
    explained = jnp.minimum(ratio(slopes**2, variances), 1)
    # Sampling-error correction: a sample correlation c has the noise variance (1 − c²)² / (N − 1).
    signal = explained / (explained + (1 - explained) ** 2 / (members - 1) + 1e-20)
    gains = localisation * signal * slopes
    if hybrid is not None:
        # Shrink the static part as far as earlier reports have shrunk the ensemble's spread.
        left = jnp.clip(ratio(root(variances), hybrid.spread), 1e-3, 1)
        known = ratio(left * hybrid.known(gradients), dot(gradients**2, left[future]))
        own = dot(gradients, gains[:, future])
        gains = ratio(
            hybrid.variance * gains + own * known, hybrid.variance + dot(gradients, known[:, future])
        )

    # Under a joint Student-t, an outlying z also inflates the variance that it does not explain. Only the
    # excess over 3σ counts, or unobserved cells would widen for ever. The climate's variance is the cap.
    excess = jax.nn.relu(after.mean(axis=0) ** 2 + after.var(axis=0, ddof=1) - _CHANCE**2)
    widening = jnp.tensordot(excess, localisation * (1 - explained), 1) / (_degrees(members) - 1)
    widening = jnp.minimum(widening, jax.nn.relu(ratio(1 - variances, variances)))
    frames += (jnp.sqrt(1 + widening) - 1) * anomalies(frames)

    correlations = overlap * (before.T @ before) / (members - 1)
    weights = (after - before) @ _sharing(correlations, 1 - after.var(axis=0, ddof=1)).T
    return frames + jnp.tensordot(weights, gains, 1)


def _degrees(members: int) -> int:
    """The degrees of freedom of a prior whose variance comes from the members (Bocquet 2011); 3 or more."""
    return max(members - 1, 3)


def _gradients(predict: Callable[[Array], Array], futures: Array, linear: bool) -> Array:
    """The direction of each report's gradient, `(report, future, channel, *space)`, of unit length.

    Where the operator is flat at the members' mean, as when it saturates, it is taken far to either side.
    """

    def at(offset: Array) -> Array:
        found = jax.jacrev(lambda x: predict(x[None])[0])(futures.mean(axis=0) + offset)
        found = jnp.where(jnp.isfinite(found), found, 0).reshape(len(found), -1)
        found = ratio(found, jnp.abs(found).max(axis=1, keepdims=True))
        return ratio(found, root(jnp.sum(found**2, axis=1, keepdims=True)))

    def filled(known: Array, offset: Array) -> tuple[Array, None]:
        return jnp.where(known.any(axis=1, keepdims=True), known, at(offset)), None

    offsets = jnp.array([0.0] if linear else [0.0, _CHANCE, -_CHANCE], jnp.float32)
    nothing = jnp.zeros((jax.eval_shape(predict, futures).shape[1], futures[0].size), jnp.float32)
    return jax.lax.scan(filled, nothing, offsets)[0].reshape(-1, *futures.shape[1:])


def _coordinates(
    predict: Callable[[Array], Array], futures: Array, gradients: Array, linear: bool
) -> tuple[Array, Callable[[Array], Array], Array | bool]:
    """The members' z, `(member, report)`; the link from z to the observed value; and which z are sums.

    If a report is a function of one weighted sum of cells, z is that sum. Else z is the prediction itself.
    """
    predicted = predict(futures)
    if linear:
        return predicted, lambda z: z, True
    gradients, centre = gradients.reshape(len(gradients), -1), futures.mean(axis=0)
    sums = anomalies(futures).reshape(len(futures), -1) @ gradients.T
    # Each of these changes one sum alone, so that one call of the operator serves all reports.
    duals = (
        positive_inverse(gradients @ gradients.T + 1e-5 * jnp.eye(len(gradients), dtype=jnp.float32))
        @ gradients
    )
    own = jnp.sum(duals * gradients, axis=1)

    def along(sums: Array) -> Array:
        return predict(centre + (ratio(sums, own) @ duals).reshape(-1, *centre.shape))

    unexplained = jnp.mean((along(sums) - predicted) ** 2, axis=0)
    suffices = (unexplained <= (1 - _EXPLAINED) * predicted.var(axis=0)) & (own > _EXPLAINED)
    return (
        jnp.where(suffices, sums, predicted),
        lambda z: jnp.where(suffices, along(suffices * z), z),
        suffices,
    )


def _moved(standard: Array, log_likelihood: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Quantile-map the standardised z from prior to posterior. Also returns which posteriors have mass."""
    degrees = _degrees(len(standard))

    def log_posterior(x: Array) -> Array:
        return log_likelihood(x.T).T - (degrees + 1) / 2 * jnp.log1p(x**2 / (degrees - 2))

    posterior, possible = histograms(log_posterior, standard.shape[1])
    knots = np.sinh(np.linspace(-2.2, 2.2, 129))
    levels = stats.t.cdf(knots, degrees, scale=math.sqrt(1 - 2 / degrees))
    shape = posterior.quantiles(jnp.interp(standard.T, knots.astype("f4"), levels.astype("f4"))).T
    mean, variance = posterior.moments()
    return mean + anomalies(shape) * root(ratio(variance, shape.var(axis=0, ddof=1))), possible


def _tapers(gradients: Array, taper: Smoother | None) -> tuple[Array, Array]:
    """The taper from each report to the cells, and between reports, located by their squared gradients."""
    footprints = jnp.sum(gradients**2, axis=(1, 2))
    if taper is None:
        return jnp.ones_like(footprints), jnp.float32(1)
    space = tuple(range(1, footprints.ndim))
    footprints += 1e-12  # One without any gradient lies everywhere.
    localisation = taper(footprints)
    products = jnp.tensordot(localisation, footprints, (space, space))
    norms = jnp.sqrt(jnp.diag(products))
    return localisation / localisation.max(axis=space, keepdims=True), products / norms[:, None] / norms


def _sharing(correlations: Array, gains: Array) -> Array:
    """(I + K (C − I))⁻¹, which keeps correlated reports of one round from being counted twice.

    C holds their `correlations`, and the diagonal K the share of the variance that each removes alone.
    For linear and Gaussian reports, the mean then moves as in the Kalman filter.
    """
    scale, identity = jnp.sqrt(jnp.clip(gains, 0.01, 0.99)), jnp.eye(len(gains), dtype=jnp.float32)
    symmetric = identity + (1 - identity) * scale[:, None] * correlations * scale
    return scale[:, None] * positive_inverse(symmetric) / scale
