"""The Ensemble Joint Score Filter of Moreau and Lelarge: as published, or with another sampler."""

import dataclasses
from functools import partial
from typing import Any, ClassVar

import jax
from jax import Array

from jenjoi import diffusion
from jenjoi.diffusion import Denoiser, EnsembleCovariance, Evidence, Guess, Guidance, Sampler
from jenjoi.diffusion.guidance import require_guidance
from jenjoi.diffusion.samplers import PAPER_STEPS, settle_sampler
from jenjoi.grid.lengths import Bandwidth
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method
from jenjoi.methods.search import Search, over_leaves
from jenjoi.methods.warm_start import EnsembleStart
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood


@dataclasses.dataclass(frozen=True)
class EnJoi(Method):
    """The paper's Algorithms 1 and 2. Each member samples a window from the joint model, guided by

        J = ½ ‖past − its own past‖²_P + ½ ‖y − h(future)‖²_R,
        P = taper ∘ (ensemble covariance of the pasts) + `floor`² I.

    `EnJoi()` is the paper's filter. `EnJoi(sampler=diffusion.WarmStart())` is this project's `fast_enjoi`.
    A warm sampler starts each member from its own forecast, moved by an ensemble Kalman update.
    That update is localised by `taper`, and the `bandwidth` here is P's alone.

    Attributes:
        steps: Solver steps per window. Each takes two forward and two backward passes.
        strength: γ, the size of the scaled guidance; from a warm start, a factor on the line search's step.
        langevin_step: The Langevin corrector's step size τ; 0 leaves the corrector out.
        bandwidth: P's Gaspari-Cohn localisation radius, in cells or as "500 km"; one, or one per space axis.
        time_bandwidth: The radius in time, in frames. The paper has 10 for KS, 1 for Kolmogorov, 5 for ARZ.
        floor: σ_min, the smallest background error, relative to the model's scale.
        dense_rows: P is factorised if it has at most this many rows, and solved matrix-free otherwise.
            A warm sampler uses P too seldom for that to pay.
        iterations: Conjugate-gradient iterations of the matrix-free solve.
        sampler: In the place of `diffusion.PredictorCorrector(steps, langevin_step)`. If either of those is
            given too, it is handed to the sampler, and is then read there.
        guidance: In the place of `Scaled(strength)`, or with a warm sampler of `LineSearch(strength)`.
        taper: The localisation radius of a warm sampler's Kalman update, as a share of `model.bandwidth`.
            That one suits a covariance with a static part, which tolerates more.
    """

    tunable: ClassVar[tuple[str, ...]] = ("strength", "floor", "bandwidth")
    _switches: ClassVar[tuple[str, ...]] = ("langevin_step",)
    _ensemble_start: ClassVar[EnsembleStart] = EnsembleStart()

    steps: int = PAPER_STEPS
    strength: float = 1.0
    langevin_step: float = 0.25
    bandwidth: Bandwidth = 3.0
    time_bandwidth: float = 10.0
    floor: float = 0.01
    dense_rows: int = 2048
    iterations: int = 3
    sampler: Sampler | None = dataclasses.field(default=None, kw_only=True)
    guidance: Guidance | None = dataclasses.field(default=None, kw_only=True)
    taper: float = dataclasses.field(default=0.75, kw_only=True)

    def __post_init__(self) -> None:
        self._require(1, "steps", "iterations")
        self._require(0, "strength", "langevin_step")
        self._require(1e-6, "bandwidth", "time_bandwidth", "floor", "taper")
        settle_sampler(self)
        if self.guidance is not None:
            require_guidance(self.guidance)
            self._require_defaults("so is a guidance; set it there", "strength")
        if self._warm and self.dense_rows:
            self._require_defaults("a warm sampler never factorises P", "dense_rows")
        if not self._warm:
            self._require_defaults("only a warm sampler starts from a Kalman update", "taper")

    def _search(self, model: Model, name: str) -> Search:
        return over_leaves(model, name, self, self.tunable + ("taper",) * self._warm)

    def _is_static(self, name: str) -> bool:
        replaced = {"langevin_step": self.sampler, "strength": self.guidance}
        unused = replaced.get(name) is not None or (name == "taper" and not self._warm)
        return unused or super()._is_static(name)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        if self._warm:
            forecasting, sampling = jax.random.split(key)
            forecast = sampled_window(model, past, forecasting)
            refine = partial(self._sampled, model, sampling)
            window, info = self._ensemble_start.analyse(model, forecast, likelihood, refine, self.taper)
            return window, memory, info
        observed = Evidence(likelihood.misfits, likelihood.variance)
        shape = model.process.surrogate.window.shape
        window = self._sampled(model, key, past, observed, (len(past), *shape))
        return window, memory, diagnose(likelihood, window)

    def prior_denoiser(self, model: Model, past: Array) -> Denoiser:
        """The prior of windows, which is the joint model."""
        return model.denoise

    def past_covariance(self, model: Model, past: Array) -> EnsembleCovariance:
        """P without its floor, from the members' `past`, `(member, past, channel, *space)`."""
        return EnsembleCovariance.of(past, model.grid, self.bandwidth, self.time_bandwidth)

    @property
    def _warm(self) -> bool:
        return self.sampler is not None and self.sampler.warm

    def _factorises(self, past: Array) -> bool:
        return past[0].size <= self.dense_rows and not self._warm

    def _sampled(
        self, model: Model, key: Array, past: Array, observed: Evidence, start: tuple[int, ...] | Guess
    ) -> Array:
        held = diffusion.background(
            past,
            self.past_covariance(model, past),
            self.floor,
            iterations=self.iterations,
            factorise=self._factorises(past),
            mask=model.sea,
        )
        sampler = self.sampler or diffusion.PredictorCorrector(self.steps, self.langevin_step)
        guidance = self.guidance or (diffusion.LineSearch if self._warm else diffusion.Scaled)(self.strength)
        denoiser, evidence = self.prior_denoiser(model, past), held.and_also(observed)
        return diffusion.sample_posterior(sampler, guidance, denoiser, evidence, key, start)
