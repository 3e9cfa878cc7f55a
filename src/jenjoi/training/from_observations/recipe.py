"""From observations to a model: fit the linear model, learn the dynamics, tune, select, correct."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.gaussian.kriging import Kriging
from jenjoi.methods import Kalman, resolve
from jenjoi.model.model import Model
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.checkpoints import Stages
from jenjoi.training.fits import nonlinearity
from jenjoi.training.fits.correction import with_correction
from jenjoi.training.fits.forecast_error import cycle_lengths
from jenjoi.training.from_observations.dynamics import (
    LAG,
    affordable,
    dataset_of,
    learned_dynamics,
    linear_model,
    smoother_settings,
)
from jenjoi.training.from_observations.filling import with_filling
from jenjoi.training.from_observations.linear import Fit, filling_cases, fitted_linear
from jenjoi.training.from_observations.pieces import Gappy
from jenjoi.training.held_out.cases import HeldOut
from jenjoi.training.plan import Plan
from jenjoi.training.tuning.transform import with_inner_members
from jenjoi.training.tuning.tune import reported, selected, tune, tuned_if_confirmed

_DRAWN_VALUES, _MOST_RUNS = 2**21, 256
_LINEAR_SHARE, _DYNAMICS_SHARE, _CORRECTION_SHARE = 0.6, 0.85, 0.2  # Of the time that is left.
_CORRECTION_STEPS = 2000
_SAMPLED_FRAMES = 48  # Of each piece, for tuning a published method.


def from_observations(gappy: Gappy, plan: Plan, stages: Stages) -> Model:
    """The model that explains the held-out observations best. Its `settings["held_out"]` has their error."""
    if plan.method not in (None, "kalman") and gappy.pieces[0].frames < (fewest := _fewest_frames(plan)):
        raise ValueError(
            f"{plan.method} needs {fewest} frames in a row or more to learn from; kalman needs one"
        )
    return stages.model("finished") or stages.kept("finished", _fitted(gappy, plan, stages))


def _fitted(gappy: Gappy, plan: Plan, stages: Stages) -> Model:
    budget, cycles = plan.budget, cycle_lengths(gappy.record.labels)
    saved = stages.model("linear")
    fit = Fit(
        *(saved or stages.kept("linear", tuple(fitted_linear(gappy, cycles, budget.share(_LINEAR_SHARE)))))
    )
    gappy = gappy.under(fit.model)
    dataset = _drawn(fit, gappy, plan)
    model = linear_model(gappy, plan, dataset, plan.network)

    if plan.method not in (None, "kalman") or (
        plan.method is None and _may_be_nonlinear(model, dataset, fit, plan)
    ):
        share = 1 - _CORRECTION_SHARE * _corrects(model, gappy, plan)
        shorter = dataclasses.replace(plan, budget=budget.share(share))
        model, cases = _with_dynamics(model, gappy, fit, shorter, stages)
        smoother = model
    else:
        model = with_inner_members(_with_linear_part(model, gappy, fit))._with_default("kalman")
        smoother, cases = fit.model, None

    method, gaussian = resolve(model.methods.default), model.linear.gaussian
    is_linear = isinstance(method, Kalman)
    lag = gaussian.lag if gaussian is not None and is_linear else LAG
    if (fit.draws is not None or not is_linear) and _corrects(model, gappy, plan):
        hidden = gappy.hidden_anew(lag)
        model = with_correction(model, method, hidden, _CORRECTION_STEPS, budget, analysed_by=smoother)
    if model.postprocessing.correction is None and (is_linear or plan.tunes_another or budget.left() <= 0):
        return model
    # `fill`'s weights were fitted for the uncorrected Kalman smoother, so they are refitted.
    first = filling_cases(gappy, lag)
    return with_filling(
        model, gappy, first if is_linear or cases is None else cases[: len(first.cases)], budget
    )


def _corrects(model: Model, gappy: Gappy, plan: Plan) -> bool:
    # A correction is learned for the plain smoother, and would not suit one centred on the completion.
    uncentred = not np.any(model.linear.filling.get("centre", 0))
    return bool(
        plan.calibrate
        and plan.budget.steps
        and not plan.tunes_another
        and uncentred
        and gappy.is_skewed(model)
    )


def _fewest_frames(plan: Plan) -> int:
    """How many frames in a row it takes to learn dynamics."""
    return 4 * (plan.past + plan.future)


def _may_be_nonlinear(model: Model, dataset: Dataset, fit: Fit, plan: Plan) -> bool:
    """Whether a local polynomial clearly beats the linear surrogate on the Kalman smoother's draws."""
    if (
        fit.draws is None
        or fit.draws[0].shape[1] < _fewest_frames(plan)
        or not plan.budget.steps
        or plan.budget.left() <= 0
    ):
        return False
    share = nonlinearity.polynomial_error(model, dataset) / nonlinearity.first_guess_error(model, dataset)
    return nonlinearity.pays_for_an_ensemble(share)


def _with_dynamics(first: Model, gappy: Gappy, fit: Fit, plan: Plan, stages: Stages) -> tuple[Model, HeldOut]:
    """The model with learned dynamics, tuned on every other piece and selected on the rest; and its cases."""
    budget = plan.budget
    model, scores, cases = learned_dynamics(
        first, gappy, plan, stages, budget.share(_DYNAMICS_SHARE if plan.calibrate else 1)
    )
    model = with_inner_members(_with_linear_part(model, gappy, fit))
    filtered = dataclasses.replace(cases, lag=0)
    tuning, judging = filtered[::2], affordable(model, filtered[len(cases.cases) > 1 :: 2])
    if plan.calibrate:
        share, some = budget.share(0.5 if plan.tunes_another else 0.8), affordable(model, tuning)
        if plan.method == "transform":  # No method is selected, so the other pieces can confirm the tuning.
            model = tuned_if_confirmed(
                model, "transform", some, judging, share, smoother_settings(model, "error")
            )
        else:
            model = tune(model, "transform", some, share, smoother_settings(model, "error"))
    if plan.calibrate and plan.tunes_another:
        frames = _SAMPLED_FRAMES - _SAMPLED_FRAMES % model.future
        tuning, judging = tuning[:2].shortened(frames), judging[:2].shortened(frames)
        model = tuned_if_confirmed(model, str(plan.method), tuning, judging, budget)
    learned = (
        model._with_linear(filling={})._with_report(held_out={})._with_default(plan.method or "transform")
    )
    learned = reported(learned, rmse=scores.rmse)
    if plan.method is not None:
        return learned, cases
    return selected([model._with_default("kalman"), learned], judging, budget), cases


def _with_linear_part(model: Model, gappy: Gappy, fit: Fit) -> Model:
    """`model` with the linear `fit`'s Gaussian model and report, and the data's stations and extreme."""
    fields = (model.domain.normalisation.to_fields(jnp.asarray(piece.binned)) for piece in gappy.pieces)
    extreme = max(float(np.nanmax(np.abs(x), initial=0)) for x in fields)
    model = model._with_linear(gaussian=fit.model.linear.gaussian, filling=fit.model.linear.filling)
    model = model._with_domain(
        stations=gappy.stations, extreme=jnp.fmax(jnp.asarray(model.domain.extreme), extreme)
    )
    model = model._with_report(observations=fit.model.report.observations)
    return reported(model, **fit.model.report.held_out)


def _drawn(fit: Fit, gappy: Gappy, plan: Plan) -> Dataset:
    """A dataset of the smoother's draws, or else of the kernel's prior, on which to fit the surrogate."""
    if fit.draws is not None:
        pairs = zip(fit.draws, gappy.pieces, strict=True)
        return dataset_of(gappy, plan, [run[: piece.frames] for draws, piece in pairs for run in draws])
    kriging, frames = fit.model.linear.gaussian, plan.past + plan.future + 1
    assert isinstance(kriging, Kriging)
    runs = int(np.clip(_DRAWN_VALUES // (frames * fit.model.sea.size), 2, _MOST_RUNS))
    firsts = np.linspace(
        gappy.pieces[0].first, gappy.pieces[-1].first + gappy.pieces[-1].frames, runs
    ).round()
    centres = jax.vmap(jax.vmap(kriging.trend.at))(jnp.asarray(firsts[:, None] + np.arange(frames)))[0]
    draws = centres + quickly_compiled(Kriging.prior, "runs", "frames")(kriging, plan.key, runs, frames)
    return dataset_of(gappy, plan, list(np.asarray(draws).reshape(runs, frames, *fit.model.domain.shape)))
