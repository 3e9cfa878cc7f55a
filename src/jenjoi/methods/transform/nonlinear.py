"""The transform filter's update where the observations, or the dynamics, are too far from linear."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio, root
from jenjoi.methods.serial import Hybrid, serial_update
from jenjoi.methods.transform.hybrid import Prior
from jenjoi.methods.transform.tuning import Tuning
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

# The finite-difference step, as a share of each member's distance from the centre. Its size hardly matters.
_STEP = 0.1


def serially_updated(
    model: Model, prior: Prior, errors: Array, likelihood: Likelihood, settings: Tuning
) -> tuple[Array, Array]:
    """The earlier frames and the windows after the serial two-step update, with the hybrid covariance.

    `errors` are the members' draws of the model error, `(member, future, channel, *space)`.
    """
    lag, ahead, share = prior.earlier.shape[1], slice(model.past, None), settings.ensemble_weight
    amplitude = model.sea * root((1 - share) * prior.variance + prior.added)

    def after_zeros(x: Array, frames: int) -> Array:
        return jnp.pad(x, [(0, 0), (frames, 0)] + [(0, 0)] * model.sea.ndim)

    def known(x: Array) -> Array:
        static = amplitude * prior.static.multiply(after_zeros(amplitude * x, model.past))
        return after_zeros(static.at[:, ahead].add(prior.model_error(x)), lag)

    forecast, taper = prior.widened.at[:, ahead].add(errors), model.grid.localisation(settings.bandwidth)
    frames = jnp.concatenate([prior.earlier, forecast], axis=1)
    hybrid = Hybrid(share * prior.variance, known, root(frames.var(axis=0, ddof=1)))
    frames = serial_update(frames, likelihood, taper, hybrid)
    earlier, windows = jnp.split(frames, [lag], axis=1)
    lost = jax.nn.relu(1 - ratio(windows.var(axis=0) + 1e-20, forecast.var(axis=0) + 1e-20))
    return earlier, windows + settings.relaxation * lost * anomalies(windows)


def iterated(
    model: Model, prior: Prior, update: Callable[[Prior], tuple[Array, Array]], times: int | Array
) -> tuple[Array, Array]:
    """The earlier frames and the windows that `update` makes of `prior`, redone that many `times`.

    An array of `times` is 0 or 1.
    """

    def again(last: tuple[Array, Array]) -> tuple[Array, Array]:
        change = _relinearised(model, prior, last[1])
        return update(prior._replace(expected=prior.expected + change, widened=prior.widened + change))

    first = update(prior)
    if isinstance(times, jax.Array):
        return jax.lax.cond(times > 0, again, lambda same: same, first)
    return jax.lax.fori_loop(0, times, lambda _, last: again(last), first) if times else first


def _relinearised(model: Model, prior: Prior, updated: Array) -> Array:
    """The change of `prior`'s windows under the dynamics' tangent at the mean of the `updated` pasts.

    Updating the changed prior is a Gauss-Newton step, as in the iterative filter of Sakov et al. (2012).
    """
    ahead, centre = slice(model.past, None), updated[:, : model.past].mean(axis=0, keepdims=True)
    nearby = centre + _STEP * (prior.expected[:, : model.past] - centre)
    middle, futures = jnp.split(model.dynamics.expected_future(jnp.concatenate([centre, nearby])), [1])
    # Where inflation was added, the error is not one that the dynamics carry, so the future stays.
    change = jnp.where(prior.added > 0, 0, middle + (futures - middle) / _STEP - prior.expected[:, ahead])
    return jnp.zeros_like(updated).at[:, ahead].set(change)
