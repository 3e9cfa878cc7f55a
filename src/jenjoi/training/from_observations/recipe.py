"""From observations to a model: the Gaussian one, and then a learned one if that promises to do better."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.gaussian.kriging import Kriging
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import digest
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.progress import progress_of
from jenjoi.training.calibration.recipes import affordable_inner_members
from jenjoi.training.checkpoints import Stages
from jenjoi.training.fits.forecast_error import cycle_lengths, with_forecast_error
from jenjoi.training.from_observations.correction import with_correction
from jenjoi.training.from_observations.pieces import Gappy
from jenjoi.training.from_observations.reanalysis import SPIN_UP
from jenjoi.training.from_observations.rounds import dataset_of, learned_from, linear_model
from jenjoi.training.gaussian import contest
from jenjoi.training.gaussian.observed import Fit, errors_of, observed_gaussian
from jenjoi.training.plan import Plan

_DRAWN_VALUES, _MOST_RUNS = 2**21, 256
_GAUSSIAN_SHARE, _TRIAL_SHARE = 0.6, 0.2  # Of the time that is left.


def from_observations(gappy: Gappy, plan: Plan, checkpoint: Any) -> Model:
    """The model that explains the held-out observations best. Its `settings["held_out"]` has their error."""
    if plan.method not in (None, "kalman") and gappy.pieces[0].frames < (
        fewest := 4 * (plan.past + plan.future)
    ):
        raise ValueError(
            f"{plan.method} needs {fewest} frames in a row or more to learn from; kalman needs one"
        )
    about = plan.identity | {"windows": [plan.past, plan.future, plan.calibrate]}
    about |= {"std or bounds": checkpoint and digest([gappy.pieces[0].seen, gappy.climate])}
    stages = Stages(checkpoint, gappy.record, about, plan.network)
    return stages.model("finished") or stages.kept("finished", _learned(gappy, plan, stages))


def _learned(gappy: Gappy, plan: Plan, stages: Stages) -> Model:
    if (saved := stages.model("gaussian")) is None:
        spared = (1 - _GAUSSIAN_SHARE) * min(plan.left(), 1e9)
        with progress_of(desc="the Gaussian model", unit=" stages", disable=not plan.show) as bar:

            def tell(stage: str) -> None:
                bar.set_postfix_str(stage)
                bar.update()

            fit = observed_gaussian(
                gappy, cycle_lengths(gappy.record.labels), lambda: plan.left() - spared, tell
            )
        saved = stages.kept("gaussian", tuple(fit))
    fit = Fit(*saved)
    gappy = gappy.under(fit.model)
    draws = _of_the_prior(fit.model, gappy, plan) if fit.draws is None else fit.draws
    members = [x.reshape(*x.shape[:2], *fit.model.mean.shape) for x in draws]
    members = (
        members
        if fit.draws is None
        else [x[:, : p.frames] for x, p in zip(members, gappy.pieces, strict=True)]
    )
    dataset = dataset_of(gappy, plan, members, 0)
    linear = linear_model(gappy, plan, dataset, plan.network)

    def dressed(model: Model, errors: np.ndarray) -> Model:
        seen = max(
            float(np.nanmax(np.abs(model.normalisation.to_fields(jnp.asarray(p.binned))), initial=0))
            for p in gappy.pieces
        )
        return model.replace(
            gaussian=fit.model.gaussian,
            stations=gappy.stations,
            extreme=jnp.fmax(jnp.asarray(model.extreme), seen),
            settings=model.settings
            | fit.model.settings
            | {"held_out": {"rmse": jnp.asarray(errors, jnp.float32)}},
        )

    gaussian = dressed(
        linear.replace(inner_members=affordable_inner_members(linear)), errors_of(fit.sums, len(linear.mean))
    )
    wanted = plan.method not in (None, "kalman")
    if not wanted and plan.method is None and fit.draws is not None and plan.steps != 0 and plan.left() > 0:
        steps = min(contest.TRIAL_STEPS, plan.steps or math.inf)
        trial = with_forecast_error(
            plan.trained(linear, dataset, stages, "trial", steps, _TRIAL_SHARE), dataset
        )
        wanted = contest.pays_its_way(contest.error_left(trial, dataset, plan.placement))
    if not wanted:
        gaussian = gaussian.replace(method="kalman")
        corrects = plan.calibrate and plan.steps != 0 and fit.draws is not None
        return with_correction(gaussian, gappy, plan, plan.left) if corrects else gaussian

    learned, errors = learned_from(gappy, plan, stages, linear)
    unit = np.asarray(learned.normalisation.unit).reshape(len(errors), -1).mean(axis=1)
    theirs = errors_of(fit.sums, len(errors), SPIN_UP)
    found = {name: float(np.nanmean(x / unit)) for name, x in [("kalman", theirs), ("transform", errors)]}
    reports = float(sum(x[SPIN_UP:, :, 0].sum() for x in fit.sums))
    method = plan.method or contest.winner(found, reports)
    return contest.decided(dressed(learned, theirs if method == "kalman" else errors), found, method)


def _of_the_prior(model: Model, gappy: Gappy, plan: Plan) -> list[np.ndarray]:
    """Runs `(1, time, values)` of a kriged model, for the surrogate that screening and other methods need."""
    kriging, frames = model.gaussian, plan.past + plan.future + 1
    assert isinstance(kriging, Kriging)
    runs = int(np.clip(_DRAWN_VALUES // (frames * model.mean.size), 2, _MOST_RUNS))
    firsts = np.linspace(
        gappy.pieces[0].first, gappy.pieces[-1].first + gappy.pieces[-1].frames, runs
    ).round()
    centres = jax.vmap(jax.vmap(kriging.trend.at))(jnp.asarray(firsts[:, None] + np.arange(frames)))[0]
    draws = centres + quickly_compiled(Kriging.prior, "runs", "frames")(kriging, plan.key, runs, frames)
    return list(np.asarray(draws)[:, None])
