"""From a clean archive to a model: its surrogate, its Gaussian part, its network and its calibration."""

import dataclasses
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jenjoi.data.grids.auxiliary import Auxiliary
from jenjoi.model.model import Model
from jenjoi.model.surrogate import fit_covariance
from jenjoi.networks.flow import Flow, Symbols
from jenjoi.runtime.arrays import digest
from jenjoi.runtime.memory import frame_memory
from jenjoi.runtime.progress import progress_of
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.archive.record import Record, surrogate_model
from jenjoi.training.calibration.methods import tuned_on_twins
from jenjoi.training.calibration.recipes import affordable_inner_members, calibrated_on_twins
from jenjoi.training.checkpoints import Stages
from jenjoi.training.fits.correction import is_far_from_gaussian, with_correction
from jenjoi.training.fits.flow import FlowFit, fit_steps, initial_fit
from jenjoi.training.fits.forecast_error import cycle_lengths, with_forecast_error, with_known_inputs
from jenjoi.training.gaussian import contest
from jenjoi.training.gaussian.archive import archive_gaussians
from jenjoi.training.gaussian.likelihood import with_parts
from jenjoi.training.network.loop import DEFAULT_STEPS, step_limit
from jenjoi.training.network.objective import initial_params
from jenjoi.training.plan import Plan

# Shares of the time.
_CALIBRATION_SHARE, _CORRECTION_SHARE, _MARGINAL_SHARE, _TRIAL_SHARE = 0.25, 0.3, 1 / 8, 0.15
MUCH_MISSING = 0.2
_FLOW_STEPS_BETWEEN_SNAPSHOTS = 500


class Structure(NamedTuple):
    """Those of `train`'s arguments that only an archive can have."""

    flow: FlowFit | None = None
    conditional: bool = False
    marginal: bool = False
    period: tuple[int, ...] | None = None
    initial: Model | None = None
    first_guess: Any = None


def from_archive(
    record: Record,
    plan: Plan,
    structure: Structure,
    given: Auxiliary,
    checkpoint: Any,
    *,
    homogeneous: bool | None,
    bounds: Any,
    memory: float | None,
) -> Model:
    """The stages of `train`, each of which a `checkpoint` keeps."""
    settings = plan.identity | {
        "flow": repr(structure.flow),
        "windows": [int(plan.past), int(plan.future), structure.conditional, structure.period],
        "auxiliary": checkpoint and digest(given[:2]),
        "grid": [record.periodic, homogeneous],
    }
    settings |= {} if bounds is None else {"bounds": repr(bounds)}
    settings |= {"initial": digest(structure.initial)} if checkpoint and structure.initial else {}
    stages = Stages(
        checkpoint,
        record,
        settings,
        plan.network,
        structure.first_guess and structure.first_guess.network.step,
    )
    outcome = f"finished{'-marginal' * structure.marginal}{'-calibrated' * bool(plan.calibrate)}"
    if (model := stages.model(outcome)) is not None:
        return model

    # A run that resumes keeps its normalisation and surrogate, whatever this machine would make of the data.
    begun = stages.model("begun") or structure.initial
    record = dataclasses.replace(record, warp=begun.warp) if begun else record.bounded(bounds)
    memory = memory or float(plan.placement.agreed(np.float32(min(frame_memory(plan.placement) / 1e9, 1e6))))
    homogeneous = begun.homogeneous if begun else True if structure.period else homogeneous
    climate = (np.asarray(begun.mean), np.asarray(begun.scale), np.asarray(begun.sea)) if begun else None
    dataset = record.dataset(plan.past, plan.future, plan.validation, homogeneous, memory, climate=climate)
    dataset = with_known_inputs(dataset, record, given)
    if (missing := 1 - dataset.known.sum() / (len(dataset.known) * dataset.sea.sum())) > MUCH_MISSING:
        warnings.warn(
            f"{missing:.0%} of the data is missing, and is interpolated in time. Give std, the error of the "
            "values that are there, to learn from them as observations",
            stacklevel=3,
        )
    if structure.period and not dataset.sea.all():
        raise ValueError("data has land; flow and period expect a value in every cell")

    model = begun or stages.kept("begun", _begun(record, dataset, plan, structure, stages))
    deadline = time.monotonic() + _CALIBRATION_SHARE * plan.left()
    arguments = (
        dataset,
        model.layout,
        cycle_lengths(record.labels),
        plan.calibrate and not structure.conditional,
    )
    with ThreadPoolExecutor(1) as pool:  # It is NumPy's work, and goes on while the network compiles.
        gaussians = pool.submit(archive_gaussians, *arguments, lambda: deadline - time.monotonic())
        model = _learned(model, dataset, plan, structure, stages, gaussians)
    if model.parts is not None and structure.initial is None:
        model = with_parts(model, dataset, lambda: max(plan.left(), 1))
    if model.response is not None:
        model = model.replace(response=model.response.replace(labels=given.labels))
    return stages.kept(outcome, plan.placement.agreed(model))


def _begun(record: Record, dataset: Dataset, plan: Plan, structure: Structure, stages: Stages) -> Model:
    guess: Any = structure.first_guess
    if structure.flow and structure.period:
        guess = _fitted_flow(structure.flow, dataset, structure.period, plan, stages)
    model = plan.placement.agreed(surrogate_model(record, dataset, plan.past, plan.network, guess))
    return model.replace(period=structure.period, tasks=("future",) if structure.conditional else model.tasks)


def _learned(
    model: Model, dataset: Dataset, plan: Plan, structure: Structure, stages: Stages, gaussians: "Future[Any]"
) -> Model:
    """`model` with its network, its settings, its Gaussian part and its method."""
    steps = 0 if plan.method == "kalman" and plan.steps is None else step_limit(plan.steps, plan.minutes)
    corrects = plan.calibrate and plan.steps != 0 and not structure.conditional and not plan.tunes_another
    skewed, contested = (
        corrects and is_far_from_gaussian(model, dataset),
        plan.calibrate and plan.method is None,
    )
    # A short trial run should not wait long for its calibration.
    windows = DEFAULT_STEPS if plan.steps is None else max(32, plan.steps // 4)

    def fresh(model: Model) -> Model:
        return model.replace(params=initial_params(model, plan.weights_key))

    def scored(model: Model) -> tuple[Model, dict[str, float]]:
        model = model.replace(gaussian=plan.placement.agreed(gaussians.result().of_training()))
        return model, contest.scores(model, dataset, plan.placement)

    def settled(model: Model, found: dict[str, float]) -> Model:
        gaussian, earlier = gaussians.result().of_all(), structure.initial and structure.initial.gaussian
        if earlier and found:  # A few new frames may teach less than the old model knows.
            old, new = (
                contest.score(model.replace(gaussian=x), "kalman", dataset)[0]
                for x in (earlier, model.gaussian)
            )
            if plan.placement.agreed(np.float32(old < new)):
                gaussian, found = earlier, found | {"kalman": found["kalman"] * float(old / new)}
        winner = contest.winner(found, contest.independent_values(model, dataset)) if found else "transform"
        model = contest.decided(model.replace(correction=None), found, plan.method or winner)
        if skewed:
            unseen = model.replace(gaussian=gaussians.result().of_training())
            model = with_correction(unseen, dataset, windows, plan.left, plan.show, plan.placement)
        return model.replace(gaussian=gaussian)

    def judged(model: Model) -> tuple[Model | None, float]:
        """The finished model, if the network cannot reach the Gaussian one; and the error that it leaves."""
        model, found = scored(with_forecast_error(model, dataset))
        left = contest.error_left(model, dataset, plan.placement)
        if contest.is_promising(found, contest.independent_values(model, dataset), left):
            return None, left
        return settled(model.replace(inner_members=affordable_inner_members(model)), found), left

    # Whoever names the steps or the architecture wants a network, whichever method wins.
    on_trial = contested and plan.steps is None and plan.network is None and not any(structure)
    if on_trial:
        trial = plan.trained(fresh(model), dataset, stages, "trial", contest.TRIAL_STEPS, _TRIAL_SHARE)
        if (verdict := judged(trial))[0] is not None:
            return verdict[0]
    if structure.marginal:
        of_past = fresh(_marginal(model, dataset))
        of_past = plan.trained(
            of_past, dataset, stages, "marginal", np.ceil(_MARGINAL_SHARE * steps), _MARGINAL_SHARE
        )
    share = 1 - _CALIBRATION_SHARE * plan.calibrate * (1 + plan.tunes_another) - _CORRECTION_SHARE * skewed
    if on_trial and not contest.pays_its_way(verdict[1]):
        model = trial
    else:
        model = plan.trained(
            model if structure.initial else fresh(model), dataset, stages, "", steps, max(share, 0.1)
        )
    model = model.replace(marginal=of_past) if structure.marginal else model
    if contested and not on_trial and (done := judged(model)[0]):
        return done

    spared = (skewed * _CORRECTION_SHARE + plan.tunes_another * _CALIBRATION_SHARE * 1.5) * min(
        plan.seconds, 1e9
    )
    # `fast_enjoi` starts from a Kalman update, whose localisation this search fits too.
    tuned = windows * (plan.calibrate and plan.method in (None, "transform", "fast_enjoi"))
    marginal, model = model.marginal, model.replace(marginal=None)
    model = calibrated_on_twins(
        model, dataset, tuned, lambda: plan.left() - spared, plan.show, plan.placement
    )
    model = model.replace(marginal=marginal)
    if plan.calibrate and plan.tunes_another:
        model = tuned_on_twins(
            model, dataset, str(plan.method), windows, plan.left, plan.show, plan.placement
        )
    return settled(*scored(model)) if plan.calibrate and plan.method is None else settled(model, {})


def _fitted_flow(
    settings: FlowFit, dataset: Dataset, period: tuple[int, ...], plan: Plan, stages: Stages
) -> Flow:
    symbols, placement = Symbols(dataset.sea.shape, period, settings.substeps), plan.placement
    (done, fit), keep = stages.resumed("flow", (0, initial_fit(symbols, plan.weights_key)))
    fits = fit_steps(symbols, fit, dataset, plan.weights_key, done, settings.steps, placement)
    for step, fit in enumerate(
        progress_of(fits, "fitting the flow", settings.steps, initial=done, disable=not plan.show), done + 1
    ):
        if step % _FLOW_STEPS_BETWEEN_SNAPSHOTS == 0 or step == settings.steps:
            keep((step, placement.from_mesh(fit)))
    return jax.jit(symbols.apply, static_argnums=1)(placement.from_mesh(fit[0]), plan.future)


def _marginal(model: Model, dataset: Dataset) -> Model:
    """An untrained joint model whose whole window is `model`'s past."""
    pasts = [dataset.sample(starts)[:, : model.past] for starts in (dataset.training, dataset.validation)]
    climate = fit_covariance(pasts[0], pasts[1], model.grid, model.homogeneous)
    surrogate = model.surrogate.replace(window=climate, regression=None, residual=None)
    return model.replace(
        past=0, future=model.past, surrogate=surrogate, forecast_error=None, tasks=("joint",), labels=None
    )
