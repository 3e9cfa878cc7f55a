"""Draws from the model: forecasts, and windows of its climate."""

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import ancestral
from jenjoi.linalg.ensemble import centred
from jenjoi.model.model import Model

_CLIMATE_LEVELS = 16


def sampled_window(model: Model, past: Array, key: Array) -> Array:
    """Each member's `past` fields, followed by a forecast with a random model error.

    `(member, past, channel, *space)` to `(member, past + future, channel, *space)`.
    """
    controls = jax.random.normal(key, (len(past), *model.process.forecast_error.shape), jnp.float32)
    return jnp.concatenate([past, model.dynamics.driven_future(past, controls)], axis=1)


def renoised(model: Model, windows: Array, sigmas: Array, key: Array) -> Array:
    """A Markov move that keeps the model's climate: add noise of `sigmas[0]`, and denoise down the rest."""

    def draw(key: Array, noisy: Array, sigma: Array) -> Array:
        unresolved = model.process.surrogate.window.given_noise(sigma).sample(key, len(windows))
        return model.sea * (model.denoise(noisy, sigma) + centred(unresolved))

    return ancestral(draw, key, windows, sigmas)


def climate_windows(model: Model, key: Array, members: int) -> Array:
    """Draws from the climate, `(member, past + future, channel, *space)`, for a cold start."""
    start, chain = jax.random.split(key)
    gaussian = model.sea * centred(model.process.surrogate.window.sample(start, members))
    if "joint" not in model.process.tasks:
        return gaussian
    return renoised(model, gaussian, jnp.geomspace(4.0, 0.01, _CLIMATE_LEVELS), chain)
