"""Observations with any log-density, as the Gaussian ones that have the same effect on the forecast.

For each value, the forecast is taken as N(m, s²). Quadrature gives the mean and the variance of its product
with the density, and the Gaussian observation that leads to those takes the value's place. This is one sweep
of expectation propagation (Minka 2001). `bootstrap` weighs its members by the density itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import State
from jenjoi.model.model import Model
from jenjoi.observations import Observations

_NODES = np.linspace(-6, 6, 97, dtype=np.float32)
_LEAST_PRECISION = 0.01  # Relative to the forecast's. A value that would widen it can only shift it.


def matched(model: Model, state: State, given: Observations) -> tuple[Observations, Array]:
    """One window's Gaussian observations, and what their log-likelihood lacks of the true one."""
    density, likelihood = given.log_density, given.likelihood(model)
    assert density is not None
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), 1)
    forecast = sampled_window(model.during(state.frame, given.auxiliary), state.window[:, -model.past :], key)
    predicted = likelihood.in_units(likelihood.predict(forecast))
    values = jnp.where(likelihood.mask, given.arranged(model, given.values), 1)
    mean, spread = (
        predicted.mean(axis=0),
        jnp.sqrt(predicted.var(axis=0, ddof=1) + (1e-3 * likelihood.unit) ** 2),
    )

    def logs(predicted: Array) -> Array:
        # A rate below zero, say, is impossible.
        found = jax.vmap(
            lambda x: given.arranged(model, density(given.restored(model, values), given.restored(model, x)))
        )(predicted)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    nodes, centre, width = _NODES.reshape(-1, *[1] * mean.ndim), mean, spread
    for _ in range(2):  # The second pass resolves a density that is far sharper than the forecast.
        points, step = centre + width * nodes, width * (_NODES[1] - _NODES[0])
        joint = jnp.maximum(logs(points) + norm.logpdf(points, mean, spread), -1e30)
        weights, evidence = jax.nn.softmax(joint, axis=0), jax.nn.logsumexp(joint, axis=0) + jnp.log(step)
        centre = jnp.sum(weights * points, axis=0)
        variance = jnp.sum(weights * (points - centre) ** 2, axis=0) + (step / 8) ** 2
        width = jnp.sqrt(variance) + step

    noise = spread**2 / jnp.maximum(spread**2 / variance - 1, _LEAST_PRECISION)
    target, usable = mean + (centre - mean) * (1 + noise / spread**2), likelihood.mask & (evidence > -1e29)
    lacking = jnp.sum(evidence - norm.logpdf(target, mean, jnp.sqrt(spread**2 + noise)), where=usable)
    gaussian = given.replace(
        values=given.restored(model, jnp.where(usable, target, jnp.nan)),
        std=given.restored(model, jnp.sqrt(noise)),
        log_density=None,
    )
    return gaussian, lacking
