"""The guidance of score-based data assimilation (Rozet and Louppe 2023)."""

import dataclasses

import jax
from jax import Array

from jenjoi.diffusion.evidence import Evidence
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.samplers import Denoiser


@dataclasses.dataclass(frozen=True)
class SDA(Guidance):
    """Takes the denoiser's error as white, with variance `gamma` · σ²:

    D ← D − σ² ∇ ½ ‖y − h(D)‖²_(R + Γσ²)
    """

    gamma: float = 0.1

    def __post_init__(self) -> None:
        self._require(1e-12, "gamma")

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        def guided(noisy: Array, sigma: Array) -> Array:
            clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
            gradient = evidence.gradient(clean, self.gamma * sigma**2)
            return clean - sigma**2 * pull_back(gradient)[0]

        return guided
