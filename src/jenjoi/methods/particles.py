"""The fully adapted auxiliary particle filter (Savary, Rozet and Louppe), on either kind of model."""

import dataclasses
from typing import Any, ClassVar

import jax
from jax import Array

from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.moment_matching import MMPS
from jenjoi.diffusion.scaled import Scaled
from jenjoi.methods.autoregressive import CondAR, Guided, JointAR
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.resampling import effective_size, parents, tempered
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

_JOINT_GUIDANCE, _CONDITIONAL_GUIDANCE = Scaled(), MMPS()


@dataclasses.dataclass(frozen=True)
class FullyAdapted(Guided):
    """Resamples the pasts by the likelihood of their forecasts, then proposes from the survivors.

    Attributes:
        effective_share: The range of effective sample size / members that tempering the likelihood aims at.
    """

    fewest_members: ClassVar[int] = 2

    effective_share: tuple[float, float] = (0.5, 0.9)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0, "effective_share", at_most=1)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        foresight, choice, proposal = jax.random.split(key, 3)
        forecast, observed = self.foresee(model, past, foresight), self.observed(likelihood)
        log_weights = tempered(-observed.costs(forecast), self.effective_share)
        window = self.propose(model, past[parents(choice, log_weights)], observed, proposal)
        return (
            window,
            memory,
            diagnose(likelihood, forecast)._replace(effective_size=effective_size(log_weights)),
        )

    def foresee(self, model: Model, past: Array, key: Array) -> Array:
        """The forecast whose likelihood is each member's weight."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class JointPF(FullyAdapted, JointAR):
    """Proposes as `JointAR` does, and weighs each member by a forecast sampled in the same way."""

    guidance: Guidance = _JOINT_GUIDANCE

    def foresee(self, model: Model, past: Array, key: Array) -> Array:
        start = self._start(model, past, None, model.past + model.future, key)
        return self.sample(model.denoise, self.held(model, past), start, key)


@dataclasses.dataclass(frozen=True)
class CondPF(FullyAdapted, CondAR):
    """Proposes as `CondAR` does, and weighs each member by its expected future."""

    guidance: Guidance = _CONDITIONAL_GUIDANCE

    def foresee(self, model: Model, past: Array, key: Array) -> Array:
        return model.dynamics.expected_future(past)
