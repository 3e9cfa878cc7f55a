"""Diffusion posterior sampling (Chung, Kim, McCann, Klasky and Ye 2023)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.evidence import Evidence
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.samplers import Denoiser


@dataclasses.dataclass(frozen=True)
class DPS(Guidance):
    """Takes the denoiser as exact, and tames the resulting gradient by the size of the misfit:

        D ← D − `strength` · σ² ∇ ½ ‖y − h(D)‖²_R / max(1, ‖y − h(D)‖_R)

    That is the gradient of the norm, not of its square. The best `strength` depends on the problem.
    """

    strength: float = 1.0

    def __post_init__(self) -> None:
        self._require(0, "strength")

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        def guided(noisy: Array, sigma: Array) -> Array:
            clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
            norms = jnp.sqrt(jnp.maximum(2 * evidence.costs(clean), 1)).reshape(-1, *[1] * (clean.ndim - 1))
            gradient = self.strength / norms * evidence.gradient(clean)
            return clean - sigma**2 * pull_back(gradient)[0]

        return guided
