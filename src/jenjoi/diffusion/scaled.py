"""Scaled guidance (Moreau and Lelarge, EnJoi): the direction of a cost's gradient, at a fixed strength."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.evidence import Evidence
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.krylov import normalised


@dataclasses.dataclass(frozen=True)
class Scaled(Guidance):
    """The paper's guidance, down the evidence's cost J.

    With g the gradient of J(D(x)), and its root mean square taken over each member's window,

        score ← score − `strength` · g / rms(g).

    `strength` is the paper's γ. The score is that of the variance-preserving x_t, so the estimate moves by
    b² / a times as much.
    """

    strength: float = 1.0

    def __post_init__(self) -> None:
        self._require(0, "strength")

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        def guided(noisy: Array, sigma: Array) -> Array:
            clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
            (gradient,) = pull_back(evidence.gradient(clean))
            return clean - self.strength * sigma**2 / jnp.sqrt(1 + sigma**2) * normalised(gradient)

        return guided
