"""Two optional moves of the transform filter, which make its members look more like the data."""

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import ancestral
from jenjoi.linalg.ensemble import centred
from jenjoi.linalg.kalman import kalman_weights
from jenjoi.methods.forecast import renoised
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

# Where resampling starts and ends, in units of the model's forecast error.
_RESAMPLING_LEVELS = (1.0, 0.3)
_PROJECTION_LEVELS = (1.0, 0.3, 0.1)
_SMALLEST_PROJECTION = 0.02  # Its last level is then the lowest that the network is trained on.


def projected(model: Model, windows: Array, level: Array, key: Array) -> Array:
    """Project `windows` on the learned prior: add noise of `level` and denoise, unless `level` is tiny."""
    sigmas = jnp.maximum(level, _SMALLEST_PROJECTION) * jnp.array(_PROJECTION_LEVELS, jnp.float32)
    return jax.lax.cond(
        level > _SMALLEST_PROJECTION, lambda x: renoised(model, x, sigmas, key), lambda x: x, windows
    )


def resampled(
    model: Model,
    windows: Array,
    likelihood: Likelihood,
    white: Array,
    levels: int,
    iterations: int,
    key: Array,
) -> Array:
    """A Markov move that keeps p(future | past, y): add noise to the future, and denoise it guided by y."""
    past, future = jnp.split(windows, [model.past], axis=1)
    denoiser = model.dynamics.future_denoiser(past)

    def draw(key: Array, noisy: Array, sigma: Array) -> Array:
        # A Kalman update on perturbed observations makes a draw given `noisy` one given y too.
        state_key, noise_key = jax.random.split(key)
        unresolved = model.process.forecast_error.given_noise(sigma)
        prior = denoiser(noisy, sigma) + model.sea * centred(unresolved.sample(state_key, len(noisy)))
        misfits, operator = likelihood.around(prior)
        operator = operator._replace(variance=operator.variance + white)
        misfits += jnp.sqrt(operator.variance) * centred(likelihood.noise(noise_key, len(noisy)))
        covariance = unresolved.last_frames(model.future)
        weights = kalman_weights(misfits, lambda x: model.sea * covariance(x), operator, 1e-4, iterations)
        return prior + model.sea * covariance(weights)

    sigmas = jnp.sqrt(model.process.forecast_error.variance) * jnp.geomspace(*_RESAMPLING_LEVELS, levels)
    return jnp.concatenate([past, ancestral(draw, key, future, sigmas)], axis=1)
