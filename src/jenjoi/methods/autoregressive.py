"""The paper's autoregressive baselines, whose members do not interact (Shysheya et al. 2024)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi import diffusion
from jenjoi.diffusion import MMPS, SDA, Denoiser, Evidence, Guess, Guidance, Sampler
from jenjoi.diffusion.guidance import require_guidance
from jenjoi.diffusion.samplers import PAPER_STEPS, settle_sampler
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method
from jenjoi.methods.warm_start import own_forecast
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood
from jenjoi.runtime.settings import is_fixed_at

_VOLATILE_STD = 0.01
_LANGEVIN_STEP = 0.25
_GUIDANCE = SDA()


@dataclasses.dataclass(frozen=True)
class Guided(Method):
    """The settings of the paper's guided samplers.

    Attributes:
        guidance: `SDA()`, `Scaled()`, `DPS()`, `MMPS()` or any other from `jenjoi.diffusion`.
        volatile: Whether to take the observation error as 0.01 of the model's scale, whatever it is.
        steps: Solver steps per window.
        langevin_step: The corrector's step size τ. By default 0.25, or none with `MMPS`, as in the paper.
        sampler: In the place of `diffusion.PredictorCorrector(steps, langevin_step)`. A warm one starts each
            member from its own forecast.
    """

    fewest_members: ClassVar[int] = 1
    _switches: ClassVar[tuple[str, ...]] = ("langevin_step",)

    guidance: Guidance = _GUIDANCE
    volatile: bool = False
    steps: int = PAPER_STEPS
    langevin_step: float | None = None
    sampler: Sampler | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._require(1, "steps")
        self._require(0, "langevin_step")
        require_guidance(self.guidance)
        settle_sampler(self)

    def _is_static(self, name: str) -> bool:
        return (name == "langevin_step" and self.sampler is not None) or super()._is_static(name)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        window = self.propose(model, past, self.observed(likelihood), key)
        return window, memory, diagnose(likelihood, window)

    def propose(self, model: Model, past: Array, observed: Evidence, key: Array) -> Array:
        """One window for each member, given its own past and what was `observed`."""
        raise NotImplementedError

    def observed(self, likelihood: Likelihood) -> Evidence:
        """The observations, with the variance that this method gives them."""
        variance = (
            jnp.full_like(likelihood.variance, _VOLATILE_STD**2) if self.volatile else likelihood.variance
        )
        return Evidence(likelihood.misfits, variance)

    def sample(
        self, denoiser: Denoiser, evidence: Evidence, shape: tuple[int, ...] | Guess, key: Array
    ) -> Array:
        """Draw `shape` from `denoiser`, guided by `evidence`. A warm sampler takes a guess in its place."""
        usual = 0.0 if isinstance(self.guidance, MMPS) else _LANGEVIN_STEP
        step = usual if self.langevin_step is None else self.langevin_step
        sampler = self.sampler or diffusion.PredictorCorrector(self.steps, step)
        return diffusion.sample_posterior(sampler, self.guidance, denoiser, evidence, key, shape)

    def _start(
        self, model: Model, past: Array, observed: Evidence | None, frames: int, key: Array
    ) -> tuple[int, ...] | Guess:
        """A cold sampler's shape or a warm one's `Guess`, for the last `frames` of each member's window."""
        if self.sampler is None or not self.sampler.warm:
            return (len(past), frames, *past.shape[2:])
        forecast = sampled_window(model, past, jax.random.fold_in(key, -1 % 2**31))
        return own_forecast(model, forecast[:, -frames:], observed)


@dataclasses.dataclass(frozen=True)
class JointAR(Guided):
    """Samples a whole window, guided to the member's past as if that had been observed too.

    Attributes:
        past_std: That past's error, relative to the model's scale. The paper's "large P" is 0.5.
    """

    tunable: ClassVar[tuple[str, ...]] = ("past_std",)

    past_std: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(1e-6, "past_std")

    def propose(self, model: Model, past: Array, observed: Evidence, key: Array) -> Array:
        evidence = self.held(model, past).and_also(observed)
        start = self._start(model, past, observed, model.past + model.future, key)
        return self.sample(model.denoise, evidence, start, key)

    def held(self, model: Model, past: Array) -> Evidence:
        """The pseudo-observation that a window's first frames equal `past`, with the error `past_std`."""
        variance = jnp.full(past.shape[1:], self.past_std**2, jnp.float32)
        return Evidence(lambda frames: model.sea * (past - frames[:, : model.past]), variance)


@dataclasses.dataclass(frozen=True)
class CondAR(Guided):
    """Samples the future from the network that is given the member's past, which it takes as exact.

    Attributes:
        model_error: A model error around the learned future, as a share of the climate's covariance; see
            `Model.with_joint_error`. The paper has none. Without it, a forecast that is far
            sharper than the observations does not heed them.
    """

    needs: ClassVar[tuple[str, ...]] = ("future",)
    tunable: ClassVar[tuple[str, ...]] = ("model_error",)
    _switches: ClassVar[tuple[str, ...]] = ("langevin_step", "model_error")

    model_error: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0, "model_error", at_most=1)

    def propose(self, model: Model, past: Array, observed: Evidence, key: Array) -> Array:
        learned = model.dynamics.future_denoiser(past)

        # The climate's covariance is that of whole windows, so the past's error is drawn too, and dropped.
        def straying(noisy: Array, sigma: Array) -> Array:
            clean = jnp.concatenate([past, learned(noisy[:, model.past :], sigma)], axis=1)
            error = model.process.surrogate.window.scaled(self.model_error)
            return clean + error.apply(lambda variances: variances / (variances + sigma**2), noisy - clean)

        exact = is_fixed_at(self.model_error, 0)
        denoiser, frames = (learned, model.future) if exact else (straying, model.past + model.future)
        drawn = self.sample(denoiser, observed, self._start(model, past, observed, frames, key), key)
        return jnp.concatenate([past, drawn[:, -model.future :]], axis=1)
