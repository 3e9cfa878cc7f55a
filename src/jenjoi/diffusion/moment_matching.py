"""Moment-matching guidance (Rozet, Andry, Lanusse and Louppe 2024)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.kalman import LinearObservations
from jenjoi.linalg.krylov import dot, ratio


def moment_matching(
    denoiser: Denoiser,
    target: Array,
    seen: LinearObservations,
    precondition: Callable[[Array, Array], Array],
    iterations: int,
) -> Denoiser:
    """Condition `denoiser` on H x₀ + noise = `target`, taking x₀ | x as Gaussian.

    By Tweedie's formula its covariance is σ² J, with J the denoiser's Jacobian, so

        D ← D + σ² Jᵀ Hᵀ u,   where (R + σ² H Jᵀ Hᵀ) u = target − H D.

    A learned J is neither symmetric nor definite, so u comes from minimal-residual iterations, one
    backward pass each. `precondition(residual, σ)` should approximate the solution of that system.
    """

    def guided(noisy: Array, sigma: Array) -> Array:
        clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
        residual = target - seen.forward(clean)
        earlier: list[tuple[Array, Array]] = []
        for _ in range(iterations):
            u = precondition(residual, sigma)
            move = sigma**2 * pull_back(seen.adjoint(u))[0]
            image = seen.variance * u + seen.forward(move)
            for old_move, old_image in earlier:
                overlap = ratio(dot(image, old_image), dot(old_image, old_image))
                move, image = move - _per_member(overlap, move) * old_move, image - overlap * old_image
            step = ratio(dot(residual, image), dot(image, image))
            clean, residual = clean + _per_member(step, move) * move, residual - step * image
            earlier.append((move, image))
        return clean

    return guided


def _per_member(values: Array, like: Array) -> Array:
    return jnp.reshape(values, (-1,) + (1,) * (like.ndim - 1))
