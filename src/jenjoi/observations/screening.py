"""Quality control of reports: a background check against the forecast, and a buddy check among neighbours.

A report's error is taken to be Gaussian, or with a small probability gross. Its weight is the posterior
probability of the first. A wrong forecast makes many innovations large, and a bad sensor only its own, so
each is scaled by the others' mean *log ratio*, log(innovation² / variance + floor).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.grid import Grid
from jenjoi.linalg.dense import mapped, positive_inverse
from jenjoi.linalg.krylov import ratio

# Reports that are compared with one another. A table's come sorted so that they lie close together.
GROUP = 64

# The standardised errors at which a gross error is as likely as not, in the background and buddy checks.
FORECAST_LIMIT, _NEIGHBOUR_LIMIT = 5.0, 3.5
_FLOOR, _USUAL_LOG_RATIO = 0.05, -0.77  # The mean of log(z² + floor), for a standard normal z.
_MEMORY = 0.7
_NEIGHBOURS = 4
_REPORTS_REMEMBERED, _SMALLEST_SCALE = 300, 0.4
_MOST_REJECTED = GROUP // 4


class Verdict(NamedTuple):
    """The outcome of a check: for each report that was `judged`, its `weight`, 0 to 1.

    Attributes:
        residual, variance: Its innovation (in a buddy check, leave-one-out error) and the expected variance.
        recent: Two running means: of log(innovation² / its variance), and of residual² / variance.
    """

    judged: Array
    weight: Array
    residual: Array
    variance: Array
    recent: Array


def by_forecast(
    innovation: Array, variance: Array, mask: Array, recent: Array, leniency: Array, grid: Grid | None
) -> Verdict:
    """The background check, for cells of the `grid`, or without one for values that have no place."""
    squares = innovation**2 / variance
    log_ratio, count = mask * jnp.log(squares + _FLOOR), mask.sum()
    others = _mean_of_others(log_ratio, mask, recent[0])
    if grid is not None:
        radius = (_NEIGHBOURS * mask[0].size / jnp.maximum(count, 1)) ** (1 / len(grid.shape)) / 1.4
        both = jnp.stack([log_ratio, mask.astype(jnp.float32)])
        near = grid.localisation(jnp.maximum(radius, 1.5))(both.sum(axis=(1, 2), keepdims=True)) - both
        others = jnp.maximum(others, (near[0] + 0.2 * others) / (near[1] + 0.2))
    weight = _weight(squares / _scale(others) / leniency, FORECAST_LIMIT)
    return Verdict(mask, weight, innovation, variance, _recent(log_ratio, mask, recent))


def by_neighbours(
    innovation: Array,
    spread: Array,
    noise: Array,
    samples: Array,
    mask: Array,
    before: Array,
    recent: Array,
    leniency: Array,
) -> Verdict:
    """The buddy check: each point's innovation against its kriging from the others in its frame and group.

    Their covariance is S = `spread` · correlation · `spread` + `noise`, with the `samples`' correlation.
    `before` is each station's last standardised residual.
    """
    shape, size = innovation.shape, min(GROUP, innovation.shape[-1])
    log_ratio = mask * jnp.log(innovation**2 / (spread**2 + noise) + _FLOOR)
    scale = _scale(_mean_of_others(log_ratio, mask, recent[0])) * jnp.maximum(recent[1], _SMALLEST_SCALE)

    def grouped(x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0), (0, -shape[1] % size)] + [(0, 0)] * (x.ndim - 2))
        return padded.reshape(-1, size, *x.shape[2:])

    samples = jnp.moveaxis(samples, 0, -1)
    factors = (mask * ratio(spread, jnp.linalg.norm(samples, axis=-1)))[..., None] * samples
    # A nugget of 2% of the forecast's variance also covers the sampling noise of the correlations.
    parts = (mask * innovation, 0.99 * factors, mask * (noise + 0.02 * spread**2), before, scale, leniency)
    found = mapped(lambda group: _one_group(*group), tuple(map(grouped, parts)))
    weight, residual, variance = (x.reshape(shape[0], -1)[:, : shape[1]] for x in found)
    kept = mask & (weight > 0)
    squares = jnp.minimum(ratio(residual**2, variance), 9 * recent[1])
    usual = recent[1] + jnp.sum(squares - recent[1], where=kept) / (_REPORTS_REMEMBERED + kept.sum())
    return Verdict(mask, weight, residual, variance, _recent(log_ratio, mask, recent).at[1].set(usual))


def _one_group(
    innovation: Array, factors: Array, noise: Array, before: Array, scale: Array, leniency: Array
) -> tuple[Array, Array, Array]:
    """Each report's weight, leave-one-out error and its variance, after rejecting the worst in turn."""
    shared = jnp.matmul(factors, factors.T, precision="highest")
    covariance = shared + jnp.diag(jnp.where(noise > 0, noise, 1))
    inverse = positive_inverse(covariance)
    # Be lenient where nearby stations already had large residuals: a real feature builds up, a glitch not.
    closeness = ratio(shared**2, jnp.outer(jnp.diag(shared), jnp.diag(shared)))
    troubled = ratio(
        jnp.sum(closeness * jnp.minimum(before**2, _NEIGHBOUR_LIMIT**2), axis=1), closeness.sum(axis=1)
    )
    scale = leniency * jnp.maximum(scale, troubled)

    def squares(inverse: Array) -> Array:
        """The squared standardised leave-one-out errors, allowing for a 15% error in the prediction."""
        gradient, precision = jnp.matmul(inverse, innovation, precision="highest"), jnp.diag(inverse)
        error = ratio(gradient, precision)
        foretold = jnp.maximum(jnp.sign(innovation) * (innovation - error), 0)
        return ratio(precision * error**2, scale + precision * (0.15 * foretold) ** 2)

    def without_the_worst(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inverse, kept, found = carry
        # A bad report makes its neighbours look bad too, but it is the one further from the forecast.
        from_forecast = ratio(innovation**2, jnp.sum(factors**2, axis=1) + noise)
        worst = jnp.argmax((found > _NEIGHBOUR_LIMIT**2) * (found + from_forecast))
        kept = kept.at[worst].set(False)
        downdated = inverse - jnp.outer(inverse[worst], inverse[worst]) / inverse[worst, worst]
        inverse = kept * kept[:, None] * downdated
        return inverse, kept, squares(inverse)

    inverse, kept, found = jax.lax.while_loop(
        lambda carry: (carry[2].max() > _NEIGHBOUR_LIMIT**2) & (jnp.sum(~carry[1]) < _MOST_REJECTED),
        without_the_worst,
        (inverse, jnp.ones(len(noise), bool), squares(inverse)),
    )
    with jax.default_matmul_precision("highest"):
        own, weights = jnp.diag(inverse), covariance @ inverse
        residual = jnp.where(kept, ratio(inverse @ innovation, own), innovation - weights @ innovation)
    variance = jnp.where(
        kept, ratio(jnp.ones_like(own), own), jnp.diag(covariance) - jnp.sum(weights * covariance, 1)
    )
    return kept * _weight(found, _NEIGHBOUR_LIMIT), residual, jnp.maximum(variance, noise)


def _weight(squares: Array, limit: float) -> Array:
    """The probability of no gross error, rounded to 1 above 0.9 and to 0 below 0.5."""
    probability = jax.nn.sigmoid((limit**2 - squares) / 2)
    return jnp.where(probability > 0.9, 1, jnp.where(probability >= 0.5, probability, 0))


def _mean_of_others(log_ratio: Array, mask: Array, recent: Array) -> Array:
    """The mean log ratio of this window's other reports, or that of the last few windows if it is larger."""
    return jnp.maximum((log_ratio.sum() - log_ratio + recent) / (mask.sum() - mask + 1), recent)


def _scale(log_ratio: Array) -> Array:
    """The factor on the expected variance that a mean `log_ratio` shows. Logarithms tame outliers."""
    excess = log_ratio - _USUAL_LOG_RATIO
    return jnp.exp(jnp.maximum(1.25 * (excess - 0.4), 0))


def _recent(log_ratio: Array, mask: Array, recent: Array) -> Array:
    return recent.at[0].add(mask.any() * (1 - _MEMORY) * (ratio(log_ratio.sum(), mask.sum()) - recent[0]))
