"""Samplers. A denoiser maps (x₀ + σ ε, σ) to an estimate of x₀, and a guided denoiser is one too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.ensemble import centred

Denoiser = Callable[[Array, Array], Array]
Draw = Callable[[Array, Array, Array], Array]


def predictor_corrector(
    denoiser: Denoiser, key: Array, shape: tuple[int, ...], schedule: Array, langevin_step: float
) -> Array:
    """Sample `shape` = `(member, ...)` from pure noise, down the rows (a, b) of `schedule`.

    Each first-order DPM-Solver++ step (Lu et al. 2022) is followed by a Langevin correction along
    the score s, x ← x + δ s + √(2δ) ε with δ = `langevin_step` / mean(s²) for each member
    (Rozet and Louppe 2023). A last denoising ends the chain.
    """

    def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (a, b), (next_a, next_b), key = inputs
        clean = denoiser(x / a, b / a)
        x = next_a * clean + next_b / b * (x - a * clean)
        if langevin_step:
            score = (next_a * denoiser(x / next_a, next_b / next_a) - x) / next_b**2
            delta = langevin_step / jnp.mean(score**2, axis=range(1, x.ndim), keepdims=True)
            x = x + delta * score + jnp.sqrt(2 * delta) * jax.random.normal(key, shape, x.dtype)
        return x, None

    keys = jax.random.split(key, len(schedule))
    x, _ = jax.lax.scan(
        step, jax.random.normal(keys[0], shape, jnp.float32), (schedule[:-1], schedule[1:], keys[1:])
    )
    a, b = schedule[-1]
    return denoiser(x / a, b / a)


def ancestral(draw: Draw, key: Array, start: Array, sigmas: Array) -> Array:
    """Add noise of size `sigmas[0]` to `start`, `(member, ...)`, and remove it down the `sigmas`.

    `draw(key, x, σ)` samples x₀ given x, approximately, and each step goes to the next level along
    the Brownian bridge between the two. Since x₀ is drawn and not replaced by its mean, as DDIM
    does, a Gaussian is sampled exactly with any number of levels.
    """

    def step(
        carry: tuple[Array, Array], inputs: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (clean, noisy), (sigma, kept, key) = carry, inputs
        bridge, posterior = jax.random.split(key)
        noise = centred(jax.random.normal(bridge, start.shape, start.dtype))
        noisy = clean + kept * (noisy - clean) + sigma * jnp.sqrt(1 - kept) * noise
        return (draw(posterior, noisy, sigma), noisy), None

    sigmas = sigmas.astype(start.dtype)
    kept = jnp.concatenate([jnp.zeros(1, start.dtype), (sigmas[1:] / sigmas[:-1]) ** 2])
    (clean, _), _ = jax.lax.scan(step, (start, start), (sigmas, kept, jax.random.split(key, len(sigmas))))
    return clean
