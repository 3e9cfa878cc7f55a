"""Non-Gaussian observations, replaced by Gaussian pseudo-observations that give the same posterior moments.

For each value, the forecast is taken as N(m, s²). Quadrature gives the mean and the variance of its product
with the density, and the Gaussian observation that leads to those takes the value's place. This is one sweep
of expectation propagation (Minka 2001). A density that is Gaussian in the prediction is its own match,
whatever the forecast.

The match serves the methods that know only Gaussian errors, and every method's innovation statistics.
`transform` and `letkf` update their members by the density itself, and `bootstrap` weighs them by it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpy.typing import ArrayLike

from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.state import State
from jenjoi.model.model import Model
from jenjoi.observations import Observations

_NODES = np.linspace(-6, 6, 97, dtype=np.float32)
_FAR_NODES = np.sinh(1.5 * _NODES)  # Out to 4,000 deviations.
_PASSES = 4  # Each resolves a density that is eight times as sharp.
_LEAST_PRECISION = 0.01  # Relative to the forecast's, since a Gaussian cannot widen the forecast.


def matched(model: Model, state: State, given: Observations) -> tuple[Observations, Array]:
    """One window's Gaussian pseudo-observations, and the true log-likelihood minus theirs."""
    density, likelihood = given.log_density, given.likelihood(model)
    assert density is not None
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), 1)
    forecast = sampled_window(model.during(state.frame, given.auxiliary), state.window[:, -model.past :], key)
    predicted = likelihood.in_units(likelihood.predict(forecast))
    values = jnp.where(likelihood.mask, given.arranged(model, given.values), 1)
    mean = predicted.mean(axis=0)
    spread = jnp.sqrt(predicted.var(axis=0, ddof=1) + (1e-3 * likelihood.unit) ** 2)

    def logs(predicted: Array) -> Array:
        # A rate below zero, say, is impossible.
        found = jax.vmap(
            lambda x: given.arranged(model, density(given.restored(model, values), given.restored(model, x)))
        )(predicted)
        return jnp.where(jnp.isnan(found), -jnp.inf, found).astype(jnp.float32)

    exact, *own = _as_gaussian(logs, mean, jnp.broadcast_to(likelihood.unit, mean.shape))
    each = zip(own, _by_quadrature(logs, mean, spread, values), strict=True)
    target, noise, lacking = (jnp.where(exact, *pair) for pair in each)
    usable = likelihood.mask & (lacking > -1e29)
    gaussian = given.replace(
        values=given.restored(model, jnp.where(usable, target, jnp.nan)),
        std=given.restored(model, jnp.sqrt(noise)),
        log_density=None,
    )
    # `intervals` alters a time mean from frame to frame, which only its Gaussian match can follow.
    if getattr(given, "spans", None) is None:
        gaussian = gaussian.replace(_matched=(given, exact | ~likelihood.mask))
    return gaussian, jnp.sum(lacking, where=usable)


def _by_quadrature(
    logs: Callable[[Array], Array], mean: Array, spread: Array, values: Array
) -> tuple[Array, Array, Array]:
    """The moment-matched pseudo-observation, its variance, and the true log-evidence minus its own."""

    def joint(points: Array) -> Array:
        return jnp.maximum(logs(points) + norm.logpdf(points, mean, spread), -1e30)

    def refined(window: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        points, step = window[0] + window[1] * _along(_NODES, mean), window[1] * (_NODES[1] - _NODES[0])
        weights = jax.nn.softmax(found := joint(points), axis=0)
        centre = window[0] + jnp.sum(weights * (points - window[0]), axis=0)
        variance = jnp.sum(weights * (points - centre) ** 2, axis=0) + (step / 8) ** 2
        return (centre, jnp.sqrt(variance) + step), (
            variance,
            jax.nn.logsumexp(found, axis=0) + jnp.log(step),
        )

    # After a jump the product lies far from the forecast, and often at the value itself.
    points = jnp.concatenate([mean + spread * _along(_FAR_NODES, mean), values[None]])
    mode = jnp.take_along_axis(points, joint(points).argmax(axis=0)[None], axis=0)[0]
    (centre, _), found = jax.lax.scan(refined, (mode, spread + jnp.abs(mode - mean) / 4), length=_PASSES)
    variance, evidence = (x[-1] for x in found)
    noise = spread**2 / jnp.maximum(spread**2 / variance - 1, _LEAST_PRECISION)
    target = mean + (centre - mean) * (1 + noise / spread**2)
    return target, noise, evidence - norm.logpdf(target, mean, jnp.sqrt(spread**2 + noise))


def _as_gaussian(
    logs: Callable[[Array], Array], mean: Array, unit: Array
) -> tuple[Array, Array, Array, Array]:
    """A mask of where `logs` is a parabola, and so exactly Gaussian; then what `_by_quadrature` returns."""
    low, middle, high = jnp.maximum(logs(mean + unit * _along([-1, 0, 1], mean)), -1e30)
    bends = (2 * middle - low - high > 1e-10) & (jnp.minimum(low, high) > -1e29)
    bend = jnp.where(bends, 2 * middle - low - high, 1)
    target, noise = mean + unit * jnp.where(bends, high - low, 0) / (2 * bend), unit**2 / bend
    nodes = _along([0, -1, 1, -3, 3, -6, 6], mean)
    points = jnp.concatenate([target + jnp.sqrt(noise) * nodes, mean + unit * nodes])
    found, fall = jnp.maximum(logs(points), -1e30), (points - target) ** 2 / (2 * noise)
    fits = jnp.all(jnp.abs(found[0] - found - fall) < 0.02 + 2e-3 * fall, axis=0)
    return bends & fits, target, noise, found[0] + jnp.log(2 * np.pi * noise) / 2


def _along(nodes: ArrayLike, like: Array) -> np.ndarray:
    """`nodes` along a new first axis."""
    return np.asarray(nodes, np.float32).reshape(-1, *[1] * like.ndim)
