"""Sampling with a noise level for each frame, after ForcingDAS."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.kalman import kalman_weights
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

_LEVELS = (10.0, 0.02)  # In units of the forecast's error.
_ITERATIONS = 8


@dataclasses.dataclass(frozen=True)
class ForcingDAS(Method):
    """Denoises a window's future along a schedule in which each frame trails the one before it.

    With no `stagger` all frames fall together, and each sees the whole window's observations. With 1, a frame
    is clean before the next one starts, which filters. In between is a fixed lag. A frame's observations
    guide it as far as its own level lets it move, and count only once it has started.

    It follows its authors' README, and differs from it in three ways. Their denoiser is trained with a level
    for each frame; ours has one, so cleaner frames are noised up to the highest and then combined with
    themselves. Their schedule runs over a trajectory, and this one over a window. And guidance is a Kalman
    step with the surrogate's covariance, not a gradient through the network.

    Attributes:
        steps: Network passes per window.
        stagger: How far each frame trails, as a share of one frame's descent.
        inflation: A factor on the variance that is drawn at each step.
    """

    needs: ClassVar[tuple[str, ...]] = ("future",)
    tunable: ClassVar[tuple[str, ...]] = ("inflation",)

    steps: int = 32
    stagger: float = 0.25
    inflation: float = 1.1

    def __post_init__(self) -> None:
        self._require(2, "steps")
        self._require(0, "stagger", at_most=1)
        self._require(1e-6, "inflation")

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        error = model.process.forecast_error.scaled(self.inflation)
        denoiser = model.dynamics.future_denoiser(past)
        clock = jnp.linspace(0, 1 + self.stagger * (model.future - 1), self.steps, dtype=jnp.float32)
        ages = clock[:, None] - self.stagger * jnp.arange(model.future)
        levels = jnp.sqrt(error.variance) * _LEVELS[0] * (_LEVELS[1] / _LEVELS[0]) ** jnp.clip(ages, 0, 1)

        def step(clean: Array, given: tuple[Array, Array, Array]) -> tuple[Array, None]:
            keys, highest = jax.random.split(given[0], 4), given[1].max()
            sigma = given[1].reshape(-1, *[1] * model.sea.ndim)
            noisy = clean + sigma * jax.random.normal(keys[0], clean.shape, jnp.float32)
            extra = jnp.sqrt(jnp.maximum(highest**2 - sigma**2, 0)) * jax.random.normal(
                keys[1], clean.shape, jnp.float32
            )
            unresolved = error.given_noise(highest)
            # Combine the denoiser at the highest level with each frame's own, less noisy value.
            kept = 1 / (1 + unresolved.variance * (sigma**-2 - highest**-2))
            draw = kept * denoiser(noisy + extra, highest) + (1 - kept) * noisy
            draw += jnp.sqrt(kept) * unresolved.sample(keys[2], len(past))

            def covariance(x: Array) -> Array:
                return model.sea * jnp.sqrt(kept) * unresolved.multiply(jnp.sqrt(kept) * x)

            misfits, operator = likelihood.around(draw)
            started = (given[2] >= 0).reshape(-1, *[1] * (likelihood.mask.ndim - 1))
            operator = operator._replace(
                variance=jnp.where(started, operator.variance + 1e-3 * error.variance, 1e6)
            )
            misfits += jnp.sqrt(operator.variance) * likelihood.noise(keys[3], len(past))
            return model.sea * draw + covariance(
                kalman_weights(misfits, covariance, operator, 1e-4, _ITERATIONS)
            ), None

        given = (jax.random.split(key, self.steps), levels, ages)
        future = jax.lax.scan(step, model.dynamics.expected_future(past), given)[0]
        return jnp.concatenate([past, future], axis=1), memory, diagnose(likelihood, future)
