"""The paper's baselines in which each member runs alone (Shysheya et al. 2024)."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence, Guidance
from jenjoi.diffusion.moment_matching import MMPS
from jenjoi.diffusion.samplers import Denoiser, predictor_corrector
from jenjoi.diffusion.schedule import cosine_schedule
from jenjoi.diffusion.sda import SDA
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

_VOLATILE_STD = 0.01
_LANGEVIN_STEP = 0.25
_GUIDANCE = SDA()


@dataclasses.dataclass(frozen=True)
class Guided(Method):
    """The settings of the paper's guided samplers.

    Attributes:
        guidance: `SDA()`, `Scaled()`, `DPS()` or `MMPS()`.
        volatile: Whether to take the observation error as 0.01 of the model's scale, whatever it is.
        steps: Solver steps per window.
        langevin_step: τ. By default 0.25, or no correction with `MMPS`, as in the paper.
    """

    fewest_members: ClassVar[int] = 1

    guidance: Guidance = _GUIDANCE
    volatile: bool = False
    steps: int = 128
    langevin_step: float | None = None

    def __post_init__(self) -> None:
        self._require(1, "steps")
        self._require(0, "langevin_step")
        if not isinstance(self.guidance, Guidance):
            raise ValueError(f"guidance is {self.guidance!r}; expected SDA(), Scaled(), DPS() or MMPS()")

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

    def sample(self, denoiser: Denoiser, evidence: Evidence, shape: tuple[int, ...], key: Array) -> Array:
        """Draw `shape` from `denoiser`, guided by `evidence`."""
        usual = 0.0 if isinstance(self.guidance, MMPS) else _LANGEVIN_STEP
        step = usual if self.langevin_step is None else self.langevin_step
        schedule = jnp.asarray(cosine_schedule(self.steps))
        return predictor_corrector(self.guidance.guide(denoiser, evidence), key, shape, schedule, step)


@dataclasses.dataclass(frozen=True)
class JointAR(Guided):
    """Samples a whole window, guided to the member's past as if that had been observed too.

    Attributes:
        past_std: The error given to that past, relative to the model's scale. The paper's "large P" is 0.5.
    """

    tunable: ClassVar[tuple[str, ...]] = ("past_std",)

    past_std: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(1e-6, "past_std")

    def propose(self, model: Model, past: Array, observed: Evidence, key: Array) -> Array:
        evidence = self.held(model, past).and_also(observed)
        return self.sample(model.denoise, evidence, (len(past), *model.surrogate.window.shape), key)

    def held(self, model: Model, past: Array) -> Evidence:
        """That the first frames are `past`."""
        variance = jnp.full(past.shape[1:], self.past_std**2, jnp.float32)
        return Evidence(lambda frames: model.sea * (past - frames[:, : model.past]), variance)


@dataclasses.dataclass(frozen=True)
class CondAR(Guided):
    """Samples the future from the network that is given the member's past, which it takes as exact."""

    needs: ClassVar[tuple[str, ...]] = ("future",)

    def propose(self, model: Model, past: Array, observed: Evidence, key: Array) -> Array:
        shape = (len(past), *model.forecast_error.shape)
        return jnp.concatenate(
            [past, self.sample(model.dynamics.future_denoiser(past), observed, shape, key)], axis=1
        )
