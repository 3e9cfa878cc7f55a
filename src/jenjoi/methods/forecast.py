"""The model's future given a past: its mean, its denoiser, and its draws."""

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence
from jenjoi.diffusion.moment_matching import moment_matching
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.model.model import BLIND, Model
from jenjoi.model.simulator import Simulator

# For a user's denoiser, which only knows whole windows, the past is imposed by guidance.
_HELD_PAST = 0.003
_GUIDED_LEVELS = (1.0, 0.02, 6)
_GUIDED_ITERATIONS = 4


def future_denoiser(model: Model, past: Array) -> Denoiser:
    """The denoiser of the future, for `past` fields `(member, past, channel, *space)`."""
    if model.has_network:
        denoiser = model.future_denoiser(past)
        return lambda noisy, sigma: model.sea * denoiser(noisy, sigma)

    marginal = model.surrogate.past
    assert marginal is not None
    held = Evidence(lambda window: past - window[:, : model.past], jnp.float32(_HELD_PAST**2))

    def precondition(residual: Array, sigma: Array) -> Array:
        return marginal.given_noise(sigma).apply(
            lambda eigenvalues: 1 / (eigenvalues + held.variance), residual
        )

    guided = moment_matching(model.denoise, held, precondition, _GUIDED_ITERATIONS)
    return lambda noisy, sigma: guided(jnp.concatenate([past, noisy], axis=1), sigma)[:, model.past :]


def expected_future(model: Model, past: Array) -> Array:
    """E[future | past]: one pass of the network, which is trained for it."""
    denoiser = future_denoiser(model, past)
    if model.has_network:
        return denoiser(jnp.zeros((len(past), *model.forecast_error.shape), past.dtype), jnp.float32(BLIND))
    # Noise-free denoising from the linear forecast: the mean for a Gaussian, and else near a mode.
    sigmas = jnp.geomspace(*_GUIDED_LEVELS, dtype=jnp.float32)
    return jax.lax.scan(
        lambda x, sigma: (denoiser(x, sigma), None), model.surrogate.regression(past), sigmas
    )[0]


def driven_future(model: Model, past: Array, controls: Array) -> Array:
    """The future under the model error that standard normal `controls`, shaped like it, stand for.

    A simulator takes its error at every frame. A learned model adds its measured one to its mean.
    """
    simulator = model.network
    if not isinstance(simulator, Simulator):
        return expected_future(model, past) + model.sea * model.forecast_error.apply(jnp.sqrt, controls)

    def rollout(model: Model, start: Array, controls: Array) -> Array:
        def frame(fields: Array, control: Array) -> tuple[Array, Array]:
            states = jax.vmap(simulator.step)(model.to_states(fields, land=0.0))
            fields = model.to_fields(states + model.params["noise"] * model.channels_last(control))
            return (fields.astype(jnp.float32),) * 2

        return jax.lax.scan(frame, start, controls.swapaxes(0, 1))[1].swapaxes(0, 1)

    return model.placement.split(rollout, model, past[:, -1], controls)


def sampled_window(model: Model, past: Array, key: Array) -> Array:
    """Each member's past, followed by a forecast with a random model error."""
    controls = jax.random.normal(key, (len(past), *model.forecast_error.shape), jnp.float32)
    return jnp.concatenate([past, driven_future(model, past, controls)], axis=1)
