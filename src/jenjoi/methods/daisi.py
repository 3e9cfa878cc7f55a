"""DAISI: data assimilation with inverse sampling using stochastic interpolants (Andrae et al. 2026)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence
from jenjoi.diffusion.moment_matching import MMPS
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.methods.diagnostics import Info, diagnose_forecast
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

_LAST_TIME = 0.998  # The velocity has no value at 1, and this is the lowest noise that the network knows.


@dataclasses.dataclass(frozen=True)
class DAISI(Method):
    """Carries each member's forecast part of the way back to noise, and forward again under guidance.

    On z = t x + (1 − t) noise, a denoiser D gives the velocity b = (D − z) / (1 − t) and the score
    s = (t D − z) / (1 − t)². Both legs follow dz = (b ± ε s) dt + √(2 ε |dt|) ξ, and the second takes D
    from moment matching. Members never interact. The prior is the model's, of whole windows, where the
    authors' is of single frames.

    Attributes:
        steps: Euler-Maruyama steps in each leg.
        turn: The time t to go back to. The nearer 0, the more of the forecast is forgotten.
        noise: The diffusion coefficient, as ε / (1 − t).
        iterations: Solver iterations of the moment-matching guidance; 0 turns the guidance off.
    """

    fewest_members: ClassVar[int] = 1
    tunable: ClassVar[tuple[str, ...]] = ("turn", "noise")

    steps: int = 100
    turn: float = 0.3
    noise: float = 0.03
    iterations: int = 2

    def __post_init__(self) -> None:
        self._require(1, "steps")
        self._require(0, "noise", "iterations")
        self._require(0.01, "turn", at_most=0.99)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        keys, evidence = jax.random.split(key, 3), Evidence(likelihood.misfits, likelihood.variance)
        forecast = sampled_window(model, past, keys[0])
        guided = MMPS(self.iterations).guide(model.denoise, evidence) if self.iterations else model.denoise
        times = jnp.linspace(_LAST_TIME, self.turn, self.steps + 1, dtype=jnp.float32)
        latent = self._leg(model.denoise, _LAST_TIME * forecast, times, keys[1])
        return (
            self._leg(guided, latent, times[::-1], keys[2]) / _LAST_TIME,
            memory,
            diagnose_forecast(likelihood, forecast),
        )

    def _leg(self, denoiser: Denoiser, start: Array, times: Array, key: Array) -> Array:
        def step(z: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
            t, dt, key = inputs
            clean = denoiser(z / t, (1 - t) / t)
            z += ((clean - z) * dt + self.noise * (t * clean - z) * jnp.abs(dt)) / (1 - t)
            kick = jnp.sqrt(2 * self.noise * (1 - t) * jnp.abs(dt))
            return z + kick * jax.random.normal(key, z.shape, z.dtype), None

        return jax.lax.scan(step, start, (times[:-1], jnp.diff(times), jax.random.split(key, self.steps)))[0]
