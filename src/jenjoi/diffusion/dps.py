"""Diffusion posterior sampling (Chung, Kim, McCann, Klasky and Ye 2023)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence, Guidance
from jenjoi.diffusion.samplers import Denoiser


@dataclasses.dataclass(frozen=True)
class DPS(Guidance):
    """Takes the denoiser as exact, and tames the resulting gradient by the size of the misfit:

        D ← D − `strength` · σ² ∇ ½ ‖y − h(D)‖²_R / max(1, ‖y − h(D)‖_R)

    That is the gradient of the norm, not of its square. The best `strength` depends on the problem.
    """

    strength: float = 1.0

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        def guided(noisy: Array, sigma: Array) -> Array:
            clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
            costs, cost_gradient = jax.vjp(evidence.costs, clean)
            (gradient,) = cost_gradient(self.strength / jnp.maximum(jnp.sqrt(2 * costs), 1))
            return clean - sigma**2 * pull_back(gradient)[0]

        return guided
