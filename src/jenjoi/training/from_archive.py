"""From a clean archive to a model: split it, fit the linear model and the network, tune, select, correct."""

import dataclasses
import logging
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jenjoi import methods
from jenjoi.data.grids.auxiliary import Auxiliary
from jenjoi.methods.transform.search import with_first_settings
from jenjoi.model.model import Model
from jenjoi.model.normalisation import Bounds
from jenjoi.model.surrogate import fit_covariance
from jenjoi.networks.flow import Flow, Symbols
from jenjoi.runtime.memory import frame_memory
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.archive.record import Record, surrogate_model
from jenjoi.training.checkpoints import Checkpoint
from jenjoi.training.fits import nonlinearity
from jenjoi.training.fits.correction import is_far_from_gaussian, with_correction
from jenjoi.training.fits.curves import winning_curves
from jenjoi.training.fits.flow import FlowFit, fit_steps, initial_fit
from jenjoi.training.fits.forecast_error import cycle_lengths, with_forecast_error, with_known_inputs
from jenjoi.training.gaussian.archive import Fits, archive_gaussians
from jenjoi.training.gaussian.likelihood import with_kernel
from jenjoi.training.held_out.cases import HeldOut
from jenjoi.training.held_out.twins import twins, varied_twins, without_a_head_start
from jenjoi.training.network.loop import THOROUGH, Patience
from jenjoi.training.network.objective import initial_params
from jenjoi.training.plan import Plan
from jenjoi.training.tuning.on_twins import tuned_on_twins
from jenjoi.training.tuning.tune import reported, select, selected

MUCH_MISSING = 0.2
# Shares of the time that is left.
_LINEAR_SHARE, _TRIAL_SHARE, _MARGINAL_SHARE, _TUNING_SHARE, _CORRECTION_SHARE = 0.25, 0.15, 1 / 8, 0.25, 0.3
_TRIAL_STEPS, _CORRECTION_STEPS = 300, 6000
_FIRST_ANSWER_STEPS = 5000
# A trial ends as soon as it overfits, and a first answer does not wait for the last percent of its RMSE.
_TRIAL_PATIENCE, _FIRST_ANSWER_PATIENCE = Patience(validations=1), Patience(least_gain=0.02)
_FLOW_STEPS_BETWEEN_SNAPSHOTS = 500

_log = logging.getLogger("jenjoi")


class Structure(NamedTuple):
    """The arguments of `train` that only an archive can have."""

    flow: FlowFit | None = None
    conditional: bool = False
    marginal: bool = False
    period: tuple[int, ...] | None = None
    initial: Model | None = None
    first_guess: Any = None


def from_archive(
    record: Record, plan: Plan, structure: Structure, given: Auxiliary, checkpoint: Checkpoint, **reading: Any
) -> Model:
    """The model of `record`. `reading` holds `train`'s `homogeneous`, `bounds` and `memory`."""
    outcome = f"finished{'-marginal' * structure.marginal}{'-calibrated' * bool(plan.calibrate)}"
    if (model := checkpoint.model(outcome)) is not None:
        return model
    # A run that resumes keeps its normalisation and surrogate, whatever this machine would make of the data.
    begun = checkpoint.model("begun") or structure.initial
    record, dataset = _split(record, plan, structure, given, begun, **reading)
    model = begun or checkpoint.kept("begun", _surrogate(record, dataset, plan, structure, checkpoint))
    fit = _Fit(dataset, plan, structure, checkpoint, is_far_from_gaussian(model, dataset))

    linear = fit.linear_models(model)
    if model.linear.parts is not None and structure.initial is None:
        # A kernel that is half fitted is silently wrong, so this step takes the time that it needs.
        model = with_kernel(model, dataset, dataclasses.replace(plan.budget, deadline=math.inf))
    model = fit.with_network(model._with_linear(gaussian=linear.of_training))
    if model.methods.default != "kalman":
        model = fit.selected(fit.tuned(model))
    model = fit.corrected(model)

    model = model._with_linear(gaussian=linear.of_all())
    if model.process.response is not None:
        model = model._with_process(response=model.process.response.replace(labels=given.labels))
    return checkpoint.kept(outcome, plan.budget.placement.agreed(model))


@dataclasses.dataclass(frozen=True)
class _Fit:
    """The steps of `from_archive`. A step sets the method to `kalman` once `transform` cannot win."""

    dataset: Dataset
    plan: Plan
    structure: Structure
    checkpoint: Checkpoint
    skewed: bool

    def linear_models(self, model: Model) -> Fits:
        """Fit the linear-Gaussian model. If calibrating, an initial model's stays unless clearly beaten."""
        plan, domain = self.plan, model.domain
        search = plan.calibrate and not self.structure.conditional
        budget = plan.budget.share(_LINEAR_SHARE)
        fits = archive_gaussians(self.dataset, domain.layout, cycle_lengths(domain.labels), search, budget)
        earlier = self.structure.initial and self.structure.initial.linear.gaussian
        if not earlier or not (plan.calibrate or plan.method == "kalman"):
            return fits
        plain = model._with_default("kalman")._with_postprocessing(correction=None)
        candidates = [plain._with_linear(gaussian=x) for x in (earlier, fits.of_training)]
        best, _ = select(candidates, self._unseen_cases(model), plan.budget)
        return Fits(earlier, lambda: earlier) if best is candidates[0] else fits

    def with_network(self, model: Model) -> Model:
        """`model` with a trained network and its model error. By default, cheap trials may rule it out."""
        plan = self.plan
        model = model._with_default(plan.method or "transform")._with_postprocessing(correction=None)
        if self.structure.initial is None:
            model = model._with_process(params=initial_params(model, plan.weights_key))
        if plan.contested and plan.steps is None and plan.network is None and not any(self.structure):
            share = nonlinearity.polynomial_error(model, self.dataset) / nonlinearity.linear_error(model)
            if not self._may_win(share):
                return self._linear_after_all(self._trained(model, "", 0, 1), share)
            trial = self._screened(self._trained(model, "trial", _TRIAL_STEPS, _TRIAL_SHARE, _TRIAL_PATIENCE))
            if trial.methods.default == "kalman" or not nonlinearity.pays_for_an_ensemble(
                self._error_left(trial)
            ):
                return trial
            if plan.minutes is None:
                return self._trained(model, "first-answer", _FIRST_ANSWER_STEPS, 1, _FIRST_ANSWER_PATIENCE)
            return self._trained(model, "", plan.network_steps, self._network_share)

        steps = 0 if plan.method == "kalman" and plan.steps is None else plan.network_steps
        marginal = self._marginal(model, steps) if self.structure.marginal else model.process.marginal
        model = self._trained(model._with_process(marginal=None), "", steps, self._network_share)
        model = self._screened(model) if plan.contested else model
        return model._with_process(marginal=marginal)

    def tuned(self, model: Model) -> Model:
        if not self.plan.calibrate:
            return model
        budget = self.plan.budget.share(0.9 * (1 - _CORRECTION_SHARE * self._corrects))
        name = self.plan.method or "transform"
        return tuned_on_twins(model, self.dataset, budget, name, afresh=self.structure.initial is None)

    def selected(self, model: Model) -> Model:
        """`model` with the better of `kalman` and `transform`, on observing networks unseen in tuning."""
        return self._contest(model) if self.plan.contested else model

    def corrected(self, model: Model) -> Model:
        if not self._corrects:
            return model
        cases = varied_twins(model, self.dataset, self.plan.budget)
        method = methods.resolve(None, model=model)
        return with_correction(model, method, cases, _CORRECTION_STEPS, self.plan.budget)

    @property
    def _corrects(self) -> bool:
        plan = self.plan
        return (
            self.skewed
            and plan.calibrate
            and plan.steps != 0
            and not (self.structure.conditional or plan.tunes_another)
        )

    @property
    def _network_share(self) -> float:
        tuning = _TUNING_SHARE * self.plan.calibrate * (1 + self.plan.tunes_another)
        return 1 - tuning - _CORRECTION_SHARE * self._corrects

    def _may_win(self, share: float) -> bool:
        """Whether `transform` may win with that `share` of the linear model's squared forecast error.

        On a non-Gaussian field, an ensemble gains from flow-dependent covariances, whatever its forecast.
        """
        _log.info("a nonlinear forecast has %.3f of the linear model's squared error", share)
        return self.skewed or nonlinearity.pays_for_an_ensemble(self._agreed(share))

    def _trained(
        self, model: Model, stage: str, steps: float, share: float, patience: Patience = THOROUGH
    ) -> Model:
        afresh = self.structure.initial is None
        model = self.plan.trained(model, self.dataset, self.checkpoint, stage, steps, share, patience)
        model = with_forecast_error(model, self.dataset, first_guess_alone=afresh and not steps)
        return with_first_settings(model) if self.plan.calibrate and afresh else model

    def _screened(self, model: Model) -> Model:
        """`model`, switched to `kalman` unless `transform` may win once it is tuned.

        Tuning is assumed to cut the error by the factor by which the network cut the forecast's RMSE.
        """
        share = float(model.process.forecast_error.variance) / nonlinearity.linear_error(model)
        if not self._may_win(share):
            return self._linear_after_all(model, share)
        best = self._contest(model, math.sqrt(self._error_left(model)))
        return best if best.methods.default == "kalman" else model

    def _contest(self, model: Model, allowance: float = 1.0) -> Model:
        candidates = [model._with_default("kalman"), model]
        cases = without_a_head_start(model, self._unseen_cases(model))
        # A few frames are one weather situation, which may favour either method on any stations.
        scored = cases.frames * len(cases.cases) // cases.networks
        frames = min(scored, len(self.dataset.validation) + model.future - 1)
        chance = self._agreed(nonlinearity.chance_lead(model, frames))
        return selected(candidates, cases, self.plan.budget, allowance, chance)

    def _linear_after_all(self, model: Model, share: float) -> Model:
        return reported(model, **{"nonlinear forecast": share})._with_default("kalman")

    def _error_left(self, model: Model) -> float:
        """The share of the best linear forecast's squared error that the network leaves."""
        linear = min(nonlinearity.first_guess_error(model, self.dataset), nonlinearity.linear_error(model))
        share = min(float(model.process.forecast_error.variance) / linear, 1)
        return self._agreed(share)

    def _agreed(self, value: float) -> float:
        return float(self.plan.budget.placement.agreed(np.float32(value)))

    def _unseen_cases(self, model: Model) -> HeldOut:
        return twins(model, methods.Transform(), self.dataset, self.plan.budget, draw=2)

    def _marginal(self, model: Model, steps: float) -> Model:
        """A diffusion model of `model`'s past frames alone, for `noisy_conditional`."""
        dataset = self.dataset
        pasts = [dataset.sample(starts)[:, : model.past] for starts in (dataset.training, dataset.validation)]
        climate = fit_covariance(pasts[0], pasts[1], model.grid, model.domain.homogeneous)
        surrogate = model.process.surrogate.replace(window=climate, regression=None, residual=None)
        model = model._with_process(
            past=0, future=model.past, surrogate=surrogate, forecast_error=None, tasks=("joint",)
        )
        model = model._with_domain(labels=None)._with_linear(gaussian=None)._with_process(marginal=None)
        model = model._with_process(params=initial_params(model, self.plan.weights_key))
        steps = np.ceil(_MARGINAL_SHARE * steps)
        return self.plan.trained(model, dataset, self.checkpoint, "marginal", steps, _MARGINAL_SHARE)


def _split(
    record: Record,
    plan: Plan,
    structure: Structure,
    given: Auxiliary,
    begun: Model | None,
    homogeneous: bool | None,
    bounds: Any,
    memory: float | None,
) -> tuple[Record, Dataset]:
    """`record` with its bounds, and its normalised, split dataset. A `begun` model fixes the scaling."""
    placement, climate = plan.budget.placement, None
    if begun is None:
        record = record.bounded(bounds)
        homogeneous = True if structure.period else homogeneous
    else:
        record = dataclasses.replace(record, warp=begun.domain.warp)
        homogeneous = begun.domain.homogeneous
        climate = np.asarray(begun.domain.mean), np.asarray(begun.domain.scale), np.asarray(begun.sea)
    memory = memory or float(placement.agreed(np.float32(min(frame_memory(placement) / 1e9, 1e6))))
    reading = (plan.past, plan.future, plan.validation, homogeneous, memory)
    dataset = record.dataset(*reading, climate=climate)
    if begun is None and isinstance(record.warp, Bounds) and record.warp.curved:
        kept = winning_curves(record, dataset, plan.past)
        if kept.curved != record.warp.curved:
            record = dataclasses.replace(record, warp=kept if kept.curved or kept.has_limits else None)
            dataset = record.dataset(*reading)
    dataset = with_known_inputs(dataset, record, given)
    if (missing := 1 - dataset.known.sum() / (len(dataset.known) * dataset.sea.sum())) > MUCH_MISSING:
        warnings.warn(
            f"{missing:.0%} of the data is missing, and is interpolated in time. Give std, the error of the "
            "values that are there, to learn from them as observations",
            stacklevel=4,
        )
    if structure.period and not dataset.sea.all():
        raise ValueError("data has land; flow and period expect a value in every cell")
    return record, dataset


def _surrogate(
    record: Record, dataset: Dataset, plan: Plan, structure: Structure, checkpoint: Checkpoint
) -> Model:
    guess: Any = structure.first_guess
    if structure.flow and structure.period:
        guess = _fitted_flow(structure.flow, dataset, structure.period, plan, checkpoint)
        if plan.budget.left() <= 0:
            warnings.warn("fitting the flow took all the minutes, so no network is trained", stacklevel=4)
    model = plan.budget.placement.agreed(surrogate_model(record, dataset, plan.past, plan.network, guess))
    return model._with_domain(period=structure.period)._with_process(
        tasks=("future",) if structure.conditional else model.process.tasks
    )


def _fitted_flow(
    settings: FlowFit, dataset: Dataset, period: tuple[int, ...], plan: Plan, checkpoint: Checkpoint
) -> Flow:
    symbols, placement = Symbols(dataset.sea.shape, period, settings.substeps), plan.budget.placement
    (done, fit), keep = checkpoint.resumed("flow", (0, initial_fit(symbols, plan.weights_key)))
    fits = fit_steps(symbols, fit, dataset, plan.weights_key, done, settings.steps, placement)
    with plan.budget.stage("fitting the flow", f"of {settings.steps} steps") as counter:
        for step, fit in enumerate(fits, done + 1):
            counter.update(step - counter.n)
            if step % _FLOW_STEPS_BETWEEN_SNAPSHOTS == 0 or step == settings.steps:
                keep((step, placement.from_mesh(fit)))
    return jax.jit(symbols.apply, static_argnums=1)(placement.from_mesh(fit[0]), plan.future)
