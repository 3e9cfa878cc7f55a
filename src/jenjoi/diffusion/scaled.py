"""Scaled guidance (Moreau and Lelarge, EnJoi): the direction of a cost's gradient, at a fixed strength."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence, Guidance
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.krylov import dot, ratio


@dataclasses.dataclass(frozen=True)
class Scaled(Guidance):
    """Guidance down the gradient of ½ ‖y − h(D)‖²_R, normalised to the size `strength`, the paper's γ."""

    strength: float = 1.0

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        return scaled_guidance(denoiser, jax.grad(lambda x: evidence.costs(x).sum()), self.strength)


def scaled_guidance(denoiser: Denoiser, cost_gradient: Callable[[Array], Array], strength: float) -> Denoiser:
    """Guide `denoiser` down a cost J of the clean window, given as ∇J.

    With g the gradient of J(D(x)) and its root mean square taken over each member's window,

        score ← score − `strength` · g / rms(g).

    The score is that of the variance-preserving x_t, so the estimate moves by b² / a times as much.
    """

    def guided(noisy: Array, sigma: Array) -> Array:
        clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
        (gradient,) = pull_back(cost_gradient(clean))
        direction = ratio(gradient, jnp.sqrt(dot(gradient, gradient) / gradient[0].size))
        return clean - strength * sigma**2 / jnp.sqrt(1 + sigma**2) * direction

    return guided
