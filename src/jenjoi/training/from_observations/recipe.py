"""From observations to a model: fit the linear model, learn the dynamics, tune, select, correct."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.gaussian.kriging import Kriging
from jenjoi.methods import resolve
from jenjoi.methods.transform.search import search_over, with_inner_members
from jenjoi.model.model import Model
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Checkpoint
from jenjoi.training.fits import nonlinearity
from jenjoi.training.fits.correction import with_correction
from jenjoi.training.fits.forecast_error import cycle_lengths
from jenjoi.training.from_observations.dynamics import (
    SMOOTHERS_SETTINGS,
    affordable,
    dataset_of,
    learned_dynamics,
    smoother_lag,
    untrained_model,
)
from jenjoi.training.from_observations.filling import is_centred, with_filling
from jenjoi.training.from_observations.linear import Fit, filling_cases, fitted_linear
from jenjoi.training.from_observations.pieces import Gappy
from jenjoi.training.held_out.cases import HeldOut
from jenjoi.training.held_out.scores import Scores
from jenjoi.training.plan import Plan
from jenjoi.training.tuning.tune import reported, selected, tune, tuned_if_confirmed

_DRAWN_VALUES, _MOST_RUNS = 2**21, 256
_LINEAR_SHARE, _DYNAMICS_SHARE, _CORRECTION_SHARE = 0.6, 0.85, 0.2  # Of the time that is left.
_CORRECTION_STEPS = 2000
_SAMPLED_FRAMES = 48  # Of each piece, for tuning a published method.


def from_observations(gappy: Gappy, plan: Plan, checkpoint: Checkpoint) -> Model:
    """The model that explains the held-out observations best. Its `settings["held_out"]` has their error."""
    fewest = _fewest_frames(plan)
    if plan.method not in (None, "kalman") and gappy.pieces[0].frames < fewest:
        raise ValueError(
            f"{plan.method} needs {fewest} frames in a row or more to learn from; kalman needs one"
        )
    return checkpoint.model("finished") or checkpoint.kept("finished", _fitted(gappy, plan, checkpoint))


def _fitted(gappy: Gappy, plan: Plan, checkpoint: Checkpoint) -> Model:
    fit = _linear_fit(gappy, plan, checkpoint)
    gappy = gappy.under(fit.model)
    dataset = _drawn(fit, gappy, plan)
    model = untrained_model(gappy, plan, dataset, plan.network)

    if _needs_dynamics(model, dataset, fit, plan):
        budget = plan.budget.share(1 - _CORRECTION_SHARE * _corrects(model, gappy, plan))
        dynamics_budget = budget.share(_DYNAMICS_SHARE if plan.calibrate else 1)
        model, scores, cases = learned_dynamics(model, gappy, plan, checkpoint, dynamics_budget)
        model = _tuned(_with_linear_part(model, gappy, fit), cases, plan, budget)
        model = smoother = _selected(model, scores, cases, plan, budget)
    else:
        model = _with_linear_part(model, gappy, fit)._with_default("kalman")
        smoother, cases = fit.model, None

    model = _corrected(model, smoother, gappy, fit, plan)
    return _with_refitted_filling(model, gappy, cases, plan)


def _linear_fit(gappy: Gappy, plan: Plan, checkpoint: Checkpoint) -> Fit:
    if saved := checkpoint.model("linear"):
        return Fit(*saved)
    fit = fitted_linear(gappy, cycle_lengths(gappy.record.labels), plan.budget.share(_LINEAR_SHARE))
    checkpoint.kept("linear", tuple(fit))
    return fit


def _split(model: Model, cases: HeldOut, budget: Budget) -> tuple[HeldOut, HeldOut]:
    """Every other piece to tune a filter on, and some of the rest to judge it on. A lone piece does both."""
    filtered = dataclasses.replace(cases, lag=0)
    judging = filtered[1::2] if len(cases.cases) > 1 else filtered
    return filtered[::2], affordable(model, judging, budget)


def _tuned(model: Model, cases: HeldOut, plan: Plan, budget: Budget) -> Model:
    """`model` with `transform` tuned, and then the method that the user asked for, if that is another."""
    if not plan.calibrate:
        return model
    tuning, judging = _split(model, cases, budget)
    some = affordable(model, tuning, budget)
    share = budget.share(0.5 if plan.tunes_another else 0.8)
    settings = search_over(model, *SMOOTHERS_SETTINGS, "error")
    if plan.method == "transform":  # No method is selected, so the other pieces can confirm the tuning.
        return tuned_if_confirmed(model, "transform", some, judging, share, settings)
    model = tune(model, "transform", some, share, settings)
    if not plan.tunes_another:
        return model
    frames = _SAMPLED_FRAMES - _SAMPLED_FRAMES % model.future
    tuning, judging = (half[:2].shortened(frames) for half in (tuning, judging))
    return tuned_if_confirmed(model, str(plan.method), tuning, judging, budget)


def _selected(model: Model, scores: Scores, cases: HeldOut, plan: Plan, budget: Budget) -> Model:
    """`model` with the user's method, or the better of `kalman` and `transform`. `scores` are from EM."""
    learned = model._with_linear(filling={})._with_report(held_out={})
    learned = reported(learned, rmse=scores.rmse)._with_default(plan.method or "transform")
    if plan.method is not None:
        return learned
    _, judging = _split(model, cases, budget)
    return selected([model._with_default("kalman"), learned], judging, budget)


def _corrected(model: Model, smoother: Model, gappy: Gappy, fit: Fit, plan: Plan) -> Model:
    """`model` with a learned correction of the analyses that `smoother` makes, where one applies."""
    method = resolve(model.methods.default)
    kriges = method._runs_gaussian and fit.draws is None
    if kriges or not _corrects(model, gappy, plan):
        return model
    hidden = gappy.hidden_anew(smoother_lag(model))
    return with_correction(model, method, hidden, _CORRECTION_STEPS, plan.budget, analysed_by=smoother)


def _with_refitted_filling(model: Model, gappy: Gappy, cases: HeldOut | None, plan: Plan) -> Model:
    """`model` with `fill`'s weights refitted, unless it has the plain Kalman smoother that they suit."""
    is_linear = resolve(model.methods.default)._runs_gaussian
    if model.postprocessing.correction is None and (
        is_linear or plan.tunes_another or plan.budget.left() <= 0
    ):
        return model
    cold = filling_cases(gappy, smoother_lag(model))
    chosen = cold if is_linear or cases is None else cases[: len(cold.cases)]
    return with_filling(model, gappy, chosen, plan.budget)


def _corrects(model: Model, gappy: Gappy, plan: Plan) -> bool:
    if not plan.calibrate or not plan.budget.steps or plan.tunes_another:
        return False
    # A correction is learned for the plain smoother, and would not suit one centred on the completion.
    return not is_centred(model) and gappy.is_skewed(model)


def _fewest_frames(plan: Plan) -> int:
    """How many frames in a row it takes to learn dynamics."""
    return 4 * (plan.past + plan.future)


def _needs_dynamics(model: Model, dataset: Dataset, fit: Fit, plan: Plan) -> bool:
    """Whether the user's method does, or else a local polynomial clearly beats the linear surrogate."""
    if plan.method is not None:
        return plan.method != "kalman"
    if fit.draws is None or fit.draws[0].shape[1] < _fewest_frames(plan):
        return False
    if not plan.budget.steps or plan.budget.left() <= 0:
        return False
    share = nonlinearity.polynomial_error(model, dataset) / nonlinearity.first_guess_error(model, dataset)
    return nonlinearity.pays_for_an_ensemble(share)


def _with_linear_part(model: Model, gappy: Gappy, fit: Fit) -> Model:
    """`model` with the linear `fit`'s Gaussian model and report, and the data's stations and extreme."""
    extreme = max(float(np.nanmax(np.abs(piece.fields(model)), initial=0)) for piece in gappy.pieces)
    model = model._with_linear(gaussian=fit.model.linear.gaussian, filling=fit.model.linear.filling)
    model = model._with_domain(
        stations=gappy.stations, extreme=jnp.fmax(jnp.asarray(model.domain.extreme), extreme)
    )
    model = model._with_report(observations=fit.model.report.observations)
    return with_inner_members(reported(model, **fit.model.report.held_out))


def _drawn(fit: Fit, gappy: Gappy, plan: Plan) -> Dataset:
    """A dataset of the smoother's draws, or else of the kernel's prior, on which to fit the surrogate."""
    if fit.draws is not None:
        pairs = zip(fit.draws, gappy.pieces, strict=True)
        return dataset_of(gappy, plan, [run[: piece.frames] for draws, piece in pairs for run in draws])
    kriging = fit.model.linear.gaussian
    assert isinstance(kriging, Kriging)
    frames = plan.past + plan.future + 1
    runs = int(np.clip(_DRAWN_VALUES // (frames * fit.model.sea.size), 2, _MOST_RUNS))
    last = gappy.pieces[-1]
    firsts = np.linspace(gappy.pieces[0].first, last.first + last.frames, runs).round()
    centres = jax.vmap(jax.vmap(kriging.trend.at))(jnp.asarray(firsts[:, None] + np.arange(frames)))[0]
    draws = centres + quickly_compiled(Kriging.prior, "runs", "frames")(kriging, plan.key, runs, frames)
    return dataset_of(gappy, plan, list(np.asarray(draws).reshape(runs, frames, *fit.model.domain.shape)))
