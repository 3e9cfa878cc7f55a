"""Samplers. A denoiser maps (x₀ + σ ε, σ) to an estimate of x₀, and a guided denoiser is one too."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.diffusion.schedule import cosine_schedule
from jenjoi.linalg.ensemble import centred
from jenjoi.runtime.arrays import require_count
from jenjoi.runtime.settings import Settings, Unstated, is_fixed_at

Denoiser = Callable[[Array, Array], Array]
Draw = Callable[[Array, Array, Array], Array]

PAPER_STEPS, _WARM_STEPS = Unstated(128), Unstated(4)


@dataclasses.dataclass(frozen=True)
class Sampler(Settings):
    """A way to draw from a denoiser. Subclasses hold their settings, and define `sample`.

    Attributes:
        warm: Whether a filter should give it a `Guess`. It then sees 0 as that guess, and 1 as its error.
    """

    warm: ClassVar[bool] = False

    def sample(self, denoiser: Denoiser, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Draws of that `shape`, `(member, ...)`, and the states on the way, `(step, member, ...)`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Sampler):
    """The paper's sampler, from pure noise down the levels x = a x₀ + b ε.

    Each step is `predict` and then `correct`, which a subclass may replace. A last denoising ends the chain.

    Attributes:
        steps: Each calls the denoiser twice.
        langevin_step: τ; 0 leaves the correction out.
        schedule: From `steps` to the rows (a, b), `(steps + 1, 2)`, noisiest first.
    """

    _switches: ClassVar[tuple[str, ...]] = ("langevin_step",)

    steps: int = PAPER_STEPS
    langevin_step: float = 0.25
    schedule: Callable[[int], ArrayLike] = dataclasses.field(default=cosine_schedule, repr=False)

    def __post_init__(self) -> None:
        require_count(self.steps, f"{type(self).__name__}: steps")
        self._require(0, "langevin_step")

    def predict(self, x: Array, clean: Array, level: Array, next_level: Array) -> Array:
        """A first-order DPM-Solver++ step (Lu et al. 2022): x ← a′ x₀ + (b′ / b) (x − a x₀)."""
        (a, b), (next_a, next_b) = level, next_level
        return next_a * clean + next_b / b * (x - a * clean)

    def correct(self, x: Array, score: Array, noise: Array) -> Array:
        """A Langevin step (Rozet and Louppe 2023): x ← x + δ s + √(2δ) ε, with δ = τ / mean(s²)."""
        delta = self.langevin_step / jnp.mean(score**2, axis=range(1, x.ndim), keepdims=True)
        return x + delta * score + jnp.sqrt(2 * delta) * noise

    def sample(self, denoiser: Denoiser, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            level, next_level, key = inputs
            a, b = level
            x = self.predict(x, denoiser(x / a, b / a), level, next_level)
            if not is_fixed_at(self.langevin_step, 0):
                a, b = next_level
                score = (a * denoiser(x / a, b / a) - x) / b**2
                x = self.correct(x, score, jax.random.normal(key, shape, x.dtype))
            return x, x

        levels = jnp.asarray(self.schedule(self.steps), jnp.float32)
        keys = jax.random.split(key, len(levels))
        noise = jax.random.normal(keys[0], shape, jnp.float32)
        x, path = jax.lax.scan(step, noise, (levels[:-1], levels[1:], keys[1:]))
        a, b = levels[-1]
        return denoiser(x / a, b / a), jnp.concatenate([noise[None], path])


@dataclasses.dataclass(frozen=True)
class WarmStart(Sampler):
    """This project's sampler, from a guess that is already close: x ← D(x + σ ε, σ), with fresh noise.

    The paper's spends most of its steps at levels far above a filter's error. This one starts at that error.

    Attributes:
        steps: Each calls the denoiser once.
        first_level, last_level: σ, in units of the guess's error. It falls geometrically between them.
    """

    warm: ClassVar[bool] = True

    steps: int = _WARM_STEPS
    first_level: float = 1.0
    last_level: float = 0.5

    def __post_init__(self) -> None:
        require_count(self.steps, f"{type(self).__name__}: steps")
        self._require(1e-6, "first_level", "last_level")

    def sample(self, denoiser: Denoiser, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            sigma, key = inputs
            x = denoiser(x + sigma * centred(jax.random.normal(key, shape, x.dtype)), sigma)
            return x, x

        sigmas = jnp.geomspace(self.first_level, self.last_level, self.steps, dtype=jnp.float32)
        return jax.lax.scan(step, jnp.zeros(shape, jnp.float32), (sigmas, jax.random.split(key, self.steps)))


def settle_sampler(method: Any) -> None:
    """Hand a `method`'s `steps` and `langevin_step` to the sampler that it was given, or refuse them."""
    if method.sampler is None:
        return
    if not isinstance(method.sampler, Sampler):
        raise ValueError(
            f"sampler is {method.sampler!r}; expected PredictorCorrector(), WarmStart() or your own"
        )
    for name in ("steps", "langevin_step"):
        if not method._is_default(name) and method.sampler._is_default(name):
            sampler = dataclasses.replace(method.sampler, **{name: getattr(method, name)})
            object.__setattr__(method, "sampler", sampler)
            object.__setattr__(method, name, method.__dataclass_fields__[name].default)
    method._require_defaults("the sampler has its own, or none", "steps", "langevin_step")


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
