"""FlowDAS (Chen et al. 2025), and the weights of SURGE (Wei et al. 2026) for it."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.kernel import Method
from jenjoi.methods.resampling import effective_size, parents
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood


@dataclasses.dataclass(frozen=True)
class FlowDAS(Method):
    """Each member flows from its last frame x to the next, x′, along X = (1 − s) x + s² x′ + √s (1 − s) ξ:

        X ← X + b Δs + (1 − s) √Δs ξ − ζ ∇ Σⱼ wⱼ ‖y − h(x̂ⱼ)‖,

    where the x̂ⱼ are guesses at x′, and the wⱼ favour those that fit. The authors train a network for the
    drift b. Here it follows from the model's denoiser of the future, by a change of variable.

    Attributes:
        steps: Euler-Maruyama steps from s = 0 to 1.
        strength: ζ times the steps, for normalised fields; 0 turns the guidance off.
        guesses: The number of Monte Carlo samples x̂ⱼ.
        surge: Whether to weigh and resample the members so as to undo the guidance's bias. The ensemble then
            tends to the true posterior as it grows. For that, the guidance fades as (1 − s)².
    """

    fewest_members: ClassVar[int] = 1
    needs: ClassVar[tuple[str, ...]] = ("future",)
    tunable: ClassVar[tuple[str, ...]] = ("strength",)

    steps: int = 100
    strength: float = 8.0
    guesses: int = 21
    surge: bool = False

    def __post_init__(self) -> None:
        self._require(2, "steps")
        self._require(1, "guesses")
        self._require(0, "strength")

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        members = len(past)
        ds = 1 / self.steps
        costs = Evidence(likelihood.misfits, likelihood.variance).costs

        def misfit(x: Array, past: Array, s: Array, noise: Array) -> tuple[Array, Array]:
            first = past[:, -1:]
            noisy = (x - (1 - s) * first) / s**2
            clean = model.dynamics.future_denoiser(past)(noisy, (1 - s) / s**1.5)
            drift = 2 * s * clean - first - s**2 * (noisy - clean) / (1 - s)
            guesses = x + (drift + 2 * x - first) * (1 - s) / 2 + (2 / 3 - s**0.5 + s**1.5 / 3) * noise
            squares = jnp.reshape(jax.vmap(likelihood.misfits)(guesses) ** 2, (self.guesses, members, -1))
            norms = jnp.sqrt(squares.sum(axis=-1) + 1e-12)
            weights = jax.nn.softmax(-norms / (2 * jnp.min(likelihood.variance)), axis=0)
            return jnp.sum(jax.lax.stop_gradient(weights) * norms), drift

        def step(carry: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
            (x, past, log_weights), (done, key) = carry, inputs
            s, (drawing, choosing) = (done + 0.5) * ds, jax.random.split(key)
            noise = jax.random.normal(drawing, (1 + self.guesses, *x.shape), x.dtype)
            gradient, drift = jax.grad(misfit, has_aux=True)(x, past, (done + 0.01) * ds, noise[1:])
            push = -self.strength * gradient * ((1 - s) ** 2 if self.surge else 1)
            moved = x + (drift + push) * ds + (1 - s) * ds**0.5 * noise[0]
            if not self.surge:
                return (moved, past, log_weights), jnp.float32(members)
            tilt = push / (1 - s) * ds**0.5
            log_weights -= jnp.sum((tilt * noise[0] + tilt**2 / 2).reshape(members, -1), axis=1)
            log_weights += ds * (done * costs(x) - (done + 1) * costs(moved))
            size = effective_size(log_weights)
            resample = (size < members / 2) | (done == self.steps - 1)
            chosen = jnp.where(resample, parents(choosing, log_weights), jnp.arange(members))
            return (moved[chosen], past[chosen], jnp.where(resample, 0, log_weights)), size

        start: tuple[Array, ...] = (
            jnp.repeat(past[:, -1:], model.future, axis=1),
            past,
            jnp.zeros(members, jnp.float32),
        )
        inputs = (jnp.arange(self.steps, dtype=jnp.float32), jax.random.split(key, self.steps))
        (future, past, _), sizes = jax.lax.scan(step, start, inputs)
        window = jnp.concatenate([past, future], axis=1)
        return window, memory, diagnose(likelihood, window)._replace(effective_size=sizes.min())
