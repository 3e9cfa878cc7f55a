"""Forecasts and denoisers: of a trained network, of the user's own denoiser, or of the user's simulator.

All arrays are fields. Pasts are `(member, past, channel, *space)`, and futures likewise.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.evidence import Evidence
from jenjoi.diffusion.moment_matching import moment_matching
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.model.simulator import Simulator as Simulator
from jenjoi.networks import own
from jenjoi.networks.base import Network

if TYPE_CHECKING:
    from jenjoi.model.model import Model

# At this noise level a noisy future says nothing, and its denoiser is the forecast.
BLIND = 1e3
# The other noise levels at which the future's denoiser is trained, in units of the first guess's error.
FUTURE_LEVELS = (0.01, 10.0)
# The range of noise levels at which the joint denoiser is trained.
JOINT_LEVELS = (0.002, 40.0)
# The key in a model's `params` under which the weights of its `joint_network` lie.
JOINT_NETWORK = "joint_network"

# For a user's denoiser, which only knows whole windows, the past is imposed by guidance.
_HELD_PAST = 0.003
_GUIDED_LEVELS = (1.0, 0.02, 6)
_GUIDED_ITERATIONS = 4


def require_joint_head(model: "Model") -> None:
    if not model.process.has_network or model.process.tasks != ("joint", "future"):
        raise ValueError("this model has no joint head; expected one from jenjoi.train, and not conditional")


@dataclasses.dataclass(frozen=True)
class Dynamics(abc.ABC):
    """What a filter may ask of a model. Each kind forecasts; `Process.tasks` says which also denoise."""

    model: "Model"

    @staticmethod
    def of(model: "Model") -> "Dynamics":
        """The `Dynamics` subclass that suits the model's process."""
        if model.process.forcing is not None:
            return Forced(model)
        if isinstance(model.process.network, Network):
            return Learned(model)
        return Simulated(model) if isinstance(model.process.network, Simulator) else GivenDenoiser(model)

    @abc.abstractmethod
    def expected_future(self, past: Array) -> Array:
        """E[future | past]."""

    def driven_future(self, past: Array, controls: Array) -> Array:
        """The forecast plus the model error Q^(1/2) `controls`, for standard normal `controls`."""
        error = self.model.process.forecast_error.apply(jnp.sqrt, controls)
        return self.expected_future(past) + self.model.sea * error

    def denoise(self, noisy: Array, sigma: Array | float) -> Array:
        """E[window | window + σ ε = `noisy`]."""
        raise ValueError("a simulator has no denoiser; expected a model from jenjoi.train or from_denoiser")

    def future_denoiser(self, past: Array) -> Denoiser:
        """(noisy, σ) to E[future | `past`, future + σ ε = noisy]. Here, by guiding `denoise` to that past."""
        model, climate = self.model, self.model.process.surrogate.past
        assert climate is not None
        held = Evidence(lambda window: past - window[:, : model.past], jnp.float32(_HELD_PAST**2))

        def precondition(residual: Array, sigma: Array) -> Array:
            return climate.given_noise(sigma).apply(
                lambda variances: 1 / (variances + held.variance), residual
            )

        exact = model._with_process(joint_error=None).denoise
        guided = moment_matching(exact, held, precondition, _GUIDED_ITERATIONS)
        return lambda noisy, sigma: guided(jnp.concatenate([past, noisy], axis=1), sigma)[:, model.past :]

    def past_denoiser(self) -> Denoiser | None:
        """The denoiser of the past frames alone, or None. By default that of their Gaussian climatology."""
        climate = self.model.process.surrogate.past
        if climate is None:
            return None
        return lambda noisy, sigma: climate.apply(lambda variances: variances / (variances + sigma**2), noisy)

    def _on_devices(self, noisy: Array, sigma: Array | float, given: Any = None) -> Array:
        def denoised(model: "Model", noisy: Array, sigma: Array, given: Any) -> Array:
            clean = type(self)(model)._denoised(noisy, sigma, given)
            if given is not None or model.process.joint_error is None:
                return clean
            error = model.process.surrogate.window.scaled(model.process.joint_error)
            return clean + error.apply(lambda variances: variances / (variances + sigma**2), noisy - clean)

        sigma, split = jnp.asarray(sigma, jnp.float32).reshape(-1, 1), self.model.placement.split
        if len(sigma) > 1:
            return split(denoised, self.model, noisy, sigma, given)
        return split(lambda same, x, g: denoised(same[0], x, same[1], g), (self.model, sigma), noisy, given)

    def _denoised(self, noisy: Array, sigma: Array, given: Any) -> Array:
        raise NotImplementedError


class Learned(Dynamics):
    """The Gaussian surrogate, corrected by a network. A forecast is one pass."""

    def expected_future(self, past: Array) -> Array:
        nothing = jnp.zeros((len(past), *self.model.process.forecast_error.shape), past.dtype)
        return self.future_denoiser(past)(nothing, jnp.float32(BLIND))

    def denoise(self, noisy: Array, sigma: Array | float) -> Array:
        return self._on_devices(noisy, sigma)

    def future_denoiser(self, past: Array) -> Denoiser:
        model = self.model
        guess = model.placement.split(
            lambda guess, past: guess(past), model.process.surrogate.regression, past
        )
        return lambda noisy, sigma: (
            model.sea * (guess + self._on_devices(noisy - guess, sigma, (past, guess)))
        )

    def past_denoiser(self) -> Denoiser | None:
        marginal = self.model.process.marginal
        return None if marginal is None else marginal.replace(placement=self.model.placement).denoise

    def _denoised(self, noisy: Array, sigma: Array, given: tuple[Array, Array] | None) -> Array:
        model = self.model
        network, params = model.process.network, model.process.params
        if given is None and model.process.joint_network is not None:
            network, params = model.process.joint_network, params[JOINT_NETWORK]
        assert isinstance(network, Network)
        covariance, level = model.process.surrogate.window, sigma[:, 0]
        if given is not None:
            covariance = model.process.surrogate.residual
            level = jnp.where(level > 1.001 * FUTURE_LEVELS[1] * jnp.sqrt(covariance.variance), BLIND, level)
        total = covariance.eigenvalues + sigma**2
        gains = [covariance.eigenvalues / total, jnp.sqrt(covariance.eigenvalues) / total]
        shrunk, whitened = covariance.apply_each(gains, noisy)
        if given is not None and "future_out" not in params:  # See `Process.without_idle_head`.
            return shrunk
        inputs = [shrunk, whitened] if given is None else [given[0], given[1] + shrunk, whitened]
        inputs = [x.reshape(len(x), -1, *model.space) for x in inputs]
        place = model.domain.place_features()
        inputs.append(jnp.broadcast_to(place, (len(noisy), *place.shape)))
        outputs, task = noisy.shape[1] * noisy.shape[2], "joint" if given is None else "future"
        raw = own.applied(
            network, params, jnp.concatenate(inputs, axis=1), level, outputs, task, model.placement.dtype
        )
        correction = covariance.apply(
            lambda eigenvalues: sigma * jnp.sqrt(eigenvalues / (eigenvalues + sigma**2)),
            jnp.asarray(raw).reshape(noisy.shape),
        )
        return shrunk + correction


class GivenDenoiser(Dynamics):
    """The user's own denoiser of whole windows."""

    def expected_future(self, past: Array) -> Array:
        # Noise-free denoising from the linear forecast: the mean for a Gaussian, and else near a mode.
        denoiser, sigmas = self.future_denoiser(past), jnp.geomspace(*_GUIDED_LEVELS, dtype=jnp.float32)
        guess = self.model.process.surrogate.regression(past)
        return jax.lax.scan(lambda x, sigma: (denoiser(x, sigma), None), guess, sigmas)[0]

    def denoise(self, noisy: Array, sigma: Array | float) -> Array:
        return self._on_devices(noisy, sigma)

    def _denoised(self, noisy: Array, sigma: Array, given: None) -> Array:
        model = self.model
        domain = model.domain
        # The user's function speaks the user's units, and its model has a single scale.
        sigmas = jnp.broadcast_to(sigma[:, 0] * domain.scale.ravel()[0], len(noisy))
        states = domain.channels_last(domain.mean + domain.scale * noisy)  # Noise is not held to any bounds.
        denoiser: Any = model.process.network
        return model.to_fields(jax.vmap(denoiser, (None, 0, 0))(model.process.params, states, sigmas))


class Simulated(Dynamics):
    """The user's simulator, with white model error added at every frame."""

    def expected_future(self, past: Array) -> Array:
        controls = jnp.zeros((len(past), *self.model.process.forecast_error.shape), past.dtype)
        # A simulator that draws its own noise has no mean forecast, so each member gets a draw.
        return self._rolled_out(past, controls, past)

    def driven_future(self, past: Array, controls: Array) -> Array:
        return self._rolled_out(past, controls, controls)

    def _rolled_out(self, past: Array, controls: Array, seeds: Array) -> Array:
        simulator = self.model.process.network
        assert isinstance(simulator, Simulator)
        first, given = self.model.process.moment or (jnp.int32(0), None)
        keys = None
        if "key" in simulator.takes:
            bits = jax.lax.bitcast_convert_type(
                jax.lax.stop_gradient(seeds).reshape(len(seeds), -1), jnp.uint32
            )
            keys = bits.sum(axis=1, dtype=jnp.uint32) + jnp.arange(len(past), dtype=jnp.uint32)
        # Frames are numbered from the first that is observed, and the time is that of the state going in.
        numbers = jnp.ravel(first)[0] + jnp.arange(controls.shape[1]) - 1

        def rollout(model: "Model", past: Array, controls: Array, keys: Array | None) -> Array:
            def frame(history: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
                control, number, auxiliary = inputs

                def one(states: Array, seed: Array | None) -> Array:
                    key = None if seed is None else jax.random.fold_in(jax.random.key(seed), number)
                    params = model.process.params.get("parameters")
                    return simulator(states, params=params, key=key, time=number, auxiliary=auxiliary)

                states = jax.vmap(one)(model.to_states(history, land=0.0), keys)
                fields = model.to_fields(
                    states + model.process.params["noise"] * model.domain.channels_last(control)
                ).astype(jnp.float32)
                return jnp.concatenate([history[:, 1:], fields[:, None]], axis=1), fields

            return jax.lax.scan(frame, past, (controls.swapaxes(0, 1), numbers, given))[1].swapaxes(0, 1)

        return self.model.placement.split(rollout, self.model, past[:, -simulator.frames :], controls, keys)


class Forced(Dynamics):
    """Any other `Dynamics`, plus the seasonal bias and the response to auxiliary fields."""

    def expected_future(self, past: Array) -> Array:
        return self._unforced.expected_future(past) + self._shift(past)

    def driven_future(self, past: Array, controls: Array) -> Array:
        return self._unforced.driven_future(past, controls) + self._shift(past)

    def denoise(self, noisy: Array, sigma: Array | float) -> Array:
        # The shift depends on the past, of which the surrogate's estimate is exact once the noise is low.
        past, noise = self.model.past, jnp.asarray(sigma, jnp.float32).reshape(-1, 1) ** 2
        guess = self.model.process.surrogate.window.apply(
            lambda variances: variances / (variances + noise), noisy
        )
        shift = jnp.zeros_like(noisy).at[:, past:].add(self._shift(guess[:, :past]))
        return shift + self._unforced.denoise(noisy - shift, sigma)

    def future_denoiser(self, past: Array) -> Denoiser:
        shift, denoiser = self._shift(past), self._unforced.future_denoiser(past)
        return lambda noisy, sigma: shift + denoiser(noisy - shift, sigma)

    def past_denoiser(self) -> Denoiser | None:
        return self._unforced.past_denoiser()

    @property
    def _unforced(self) -> Dynamics:
        return self.model._with_process(forcing=None).dynamics

    def _shift(self, past: Array) -> Array:
        assert self.model.process.forcing is not None
        return self.model.sea * self.model.process.forcing(past)
