"""The model's future given a past: its mean, and its denoiser."""

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.moment_matching import moment_matching
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.kalman import LinearObservations
from jenjoi.model.model import BLIND, Model
from jenjoi.model.network import PatchNetwork

# For a user's denoiser, which only knows whole windows, the past is imposed by guidance.
_HELD_PAST = 0.003
_GUIDED_LEVELS = (1.0, 0.02, 6)
_GUIDED_ITERATIONS = 4


def future_denoiser(model: Model, past: Array) -> Denoiser:
    """The denoiser of the future, for `past` fields `(member, past, channel, *space)`."""
    if isinstance(model.network, PatchNetwork):
        return lambda noisy, sigma: model.sea * model.denoise_future(past, noisy, sigma)

    marginal = model.surrogate.past
    assert marginal is not None
    padding = [(0, 0), (0, model.future)] + [(0, 0)] * (past.ndim - 2)
    held = LinearObservations(
        lambda x: x[:, : model.past], lambda u: jnp.pad(u, padding), jnp.float32(_HELD_PAST**2)
    )

    def precondition(residual: Array, sigma: Array) -> Array:
        return marginal.given_noise(sigma).apply(
            lambda eigenvalues: 1 / (eigenvalues + held.variance), residual
        )

    guided = moment_matching(model.denoise, past, held, precondition, _GUIDED_ITERATIONS)
    return lambda noisy, sigma: guided(jnp.concatenate([past, noisy], axis=1), sigma)[:, model.past :]


def expected_future(model: Model, past: Array) -> Array:
    """E[future | past]: one pass of the network, which is trained for it."""
    denoiser = future_denoiser(model, past)
    if isinstance(model.network, PatchNetwork):
        return denoiser(jnp.zeros((len(past), *model.forecast_error.shape), past.dtype), jnp.float32(BLIND))
    # Noise-free denoising from the linear forecast: the mean for a Gaussian, and else near a mode.
    sigmas = jnp.geomspace(*_GUIDED_LEVELS, dtype=jnp.float32)
    return jax.lax.scan(
        lambda x, sigma: (denoiser(x, sigma), None), model.surrogate.regression(past), sigmas
    )[0]
