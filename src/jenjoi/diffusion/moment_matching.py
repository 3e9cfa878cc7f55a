"""Moment-matching guidance (Rozet, Andry, Lanusse and Louppe 2024)."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.evidence import Evidence
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.krylov import dot, ratio

_ROUNDING = 1e-6  # Of float32, relative to the first residual.


@dataclasses.dataclass(frozen=True)
class MMPS(Guidance):
    """Moment-matching posterior sampling, with this many `iterations` of its linear solve."""

    iterations: int = 2

    def __post_init__(self) -> None:
        self._require(1, "iterations")

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        def precondition(residual: Array, sigma: Array) -> Array:
            return evidence.weighted(residual, sigma**2 / (1 + sigma**2))

        return moment_matching(denoiser, evidence, precondition, self.iterations)


def moment_matching(
    denoiser: Denoiser,
    evidence: Evidence,
    precondition: Callable[[Array, Array], Array],
    iterations: int,
) -> Denoiser:
    """Condition `denoiser` on y = h(x₀) + noise, taking x₀ | x as Gaussian and H as the tangent of h.

    By Tweedie's formula its covariance is σ² J, with J the denoiser's Jacobian, so

        D ← D + σ² Jᵀ Hᵀ u,   where (R + σ² H Jᵀ Hᵀ) u = y − h(D).

    A learned J is neither symmetric nor definite, so u comes from minimal-residual iterations, one
    backward pass each. `precondition(residual, σ)` should approximate the solution of that system.
    """

    def guided(noisy: Array, sigma: Array) -> Array:
        clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
        residual, minus_h = jax.linearize(evidence.misfits, clean)
        minus_adjoint = jax.linear_transpose(minus_h, clean)
        rounding = _ROUNDING**2 * dot(residual, residual)
        earlier: list[tuple[Array, Array]] = []
        for _ in range(iterations):
            u = precondition(residual, sigma)
            move = -(sigma**2) * pull_back(minus_adjoint(u)[0])[0]
            image = evidence.times_covariance(u) - minus_h(move)
            for old_move, old_image in earlier:
                overlap = _along(image, old_image, rounding)
                move, image = move - _per_member(overlap, move) * old_move, image - overlap * old_image
            step = _along(residual, image, rounding)
            clean, residual = clean + _per_member(step, move) * move, residual - step * image
            earlier.append((move, image))
        return clean

    return guided


def _along(x: Array, direction: Array, rounding: Array) -> Array:
    """x's coefficient on `direction`. Once that is mere `rounding`, a derivative would only overflow."""
    overlap, size = dot(x, direction), dot(direction, direction)
    real, value = size > rounding, jax.lax.stop_gradient(ratio(overlap, size))
    # Zero, with the quotient's derivative in a form that never squares `size`.
    slope = (overlap - value * size) * jax.lax.stop_gradient(ratio(real, size))
    return value + (slope - jax.lax.stop_gradient(slope))


def _per_member(values: Array, like: Array) -> Array:
    return jnp.reshape(values, (-1,) + (1,) * (like.ndim - 1))
