"""Learning from observations alone, by stochastic expectation-maximisation.

Each round smooths the record with the present model, and refits the model to single members of that.
Held-out observations choose the smoother's settings, the size of the error, and the stop.
"""

import dataclasses
import functools
import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jenjoi.methods import Transform
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.runtime.progress import progress_of
from jenjoi.training.archive.dataset import Dataset, build_dataset
from jenjoi.training.archive.record import surrogate_model
from jenjoi.training.calibration.recipes import affordable_inner_members
from jenjoi.training.calibration.search import GRID, Settings
from jenjoi.training.checkpoints import Stages
from jenjoi.training.fits.forecast_error import with_forecast_error
from jenjoi.training.from_observations.pieces import Gappy
from jenjoi.training.from_observations.reanalysis import SPIN_UP, reanalysis, tuned, with_settings
from jenjoi.training.network.loop import begin, optimise
from jenjoi.training.network.objective import initial_params
from jenjoi.training.plan import Plan

LAG = 4

_STEPS_PER_ROUND, _MOST_ROUNDS, _PATIENCE = 700, 36, 6
_LINEAR_ROUNDS, _TRIAL_ROUNDS = 5, 3
_CLEAR_GAIN, _TIE = 0.02, 0.003
_TUNING_ROUNDS = (5, 9, 15, 23)
_CALIBRATION_SHARE = 0.15
_GUESSES = (Settings(0.5, 3 / 32), Settings(0.85, 3 / 16, 0.05), Settings(1.0, 4.0))
_GRID = {name: GRID[name] for name in ("weight", "reach", "relaxation")}
# Members jump a little between frames wherever the smoother inflates, which a refit takes for model error.
_ERRORS = (0.03, 0.1, 0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0)

_log = logging.getLogger("jenjoi")


@dataclasses.dataclass
class _Search:
    """Where the rounds stand. `phase` is "linear", then "network", and "polish" if that gained nothing."""

    model: Model
    best: Model
    settings: tuple[float, ...]
    best_settings: tuple[float, ...]
    starts: list[np.ndarray]
    scores: list[float]
    errors: Any = None
    phase: str = "linear"
    since: int = 0  # The round at which the phase began.
    steps: int = 0
    seconds: float = 0.0
    weights: Any = None  # The network's latest. The model has their mean over `averaged` rounds.
    averaged: int = 0


def learned_from(gappy: Gappy, plan: Plan, stages: Stages, first: Model) -> tuple[Model, np.ndarray]:
    """From a `first` model on, the one that explains the held-out observations best, and their RMSE."""
    values, method = len(gappy.pieces) * gappy.pieces[0].binned.size, Transform(lag=LAG, inner_members=0)
    kept, elapsed, show = int(np.clip(2**21 // values, 1, 4)), plan.elapsed, plan.show
    if saved := stages.model("round"):
        search = _Search(**saved)
    else:
        starts = [np.asarray(first.sea * first.surrogate.window.sample(plan.weights_key, _members(values)))]
        search = _Search(first, first, tuple(_GUESSES[0]), tuple(_GUESSES[0]), starts * len(gappy.pieces), [])
    earlier, longest = search.seconds, 0.0

    def left(share: float = 1 - _CALIBRATION_SHARE * plan.calibrate) -> float:
        return share * plan.seconds - earlier - elapsed()

    def beyond(spared: float) -> float:
        return left() - spared

    with progress_of(
        desc="smoothing and refitting", unit=" rounds", initial=len(search.scores), disable=not show
    ) as bar:
        while search.phase != "done":
            settings, began = Settings(*search.settings), elapsed()
            if len(search.scores) in _TUNING_ROUNDS:
                spared, guesses = (
                    0.85 * min(left(), 1e9),
                    [settings, *_GUESSES[: 3 * (len(search.scores) == _TUNING_ROUNDS[0])]],
                )
                errors = {"error": tuple(error for error in _ERRORS if error <= 1)}
                grid = _GRID if search.phase == "polish" else errors | _GRID
                settings = tuned(
                    search.model,
                    method,
                    gappy.pieces,
                    search.starts,
                    grid,
                    guesses,
                    functools.partial(beyond, spared),
                    kept,
                )
                began = elapsed()
            found = reanalysis(search.model, settings, method, gappy.pieces, search.starts, kept)
            score = found.score
            _log.info("round %d, %s: %s scores %.5f", len(search.scores), search.phase, settings, score)
            # A later round that ties has had more time to forget the first guess.
            if score < (1 + _TIE) * min(search.scores, default=math.inf):
                search.best, search.best_settings, search.errors = search.model, tuple(settings), found.errors
            if search.phase == "polish":
                # A refit moves the error's size slowly. The innovations show at once how far it is off.
                settings = settings._replace(
                    error=settings.error * float(np.clip(found.innovation, 0.85, 1.2)) ** 2
                )
            search.scores, search.settings = [*search.scores, score], tuple(settings)
            phase = _next_phase(search, _most_steps(plan)) if left() > longest else "done"
            if phase != search.phase:
                search.phase, search.since = phase, len(search.scores)
            if phase != "done":
                search.starts = found.starts
                search.model = _refitted(search, dataset_of(gappy, plan, found.members), gappy, plan, left)
            search.seconds, longest = earlier + elapsed(), elapsed() - began
            stages.kept("round", vars(search))
            bar.set_postfix_str(f"held-out error {', '.join(f'{error:.4g}' for error in search.errors)}")
            bar.update()
    if search.errors is None:
        raise ValueError("no model could follow the observations; check std and the data's units")
    return _calibrated(search, gappy, plan, lambda: left(1.0)), search.errors


def _most_steps(plan: Plan) -> float:
    return math.inf if plan.steps is None else plan.steps


def _members(values: int) -> int:
    """Those of the smoother, for a record of that many values."""
    return 40 if values <= 200_000 else 16


def _next_phase(search: _Search, steps: float) -> str:
    scores, rounds = search.scores, len(search.scores) - search.since
    stalled = rounds >= _PATIENCE and min(scores[-_PATIENCE:]) > (1 - _TIE) * min(scores[:-_PATIENCE] or [0])
    if not math.isfinite(scores[-1]) or stalled or len(scores) >= _MOST_ROUNDS:
        return "done"
    if search.phase == "linear":
        slowing = rounds > 2 and scores[-1] > (1 - _CLEAR_GAIN) * scores[-2]
        return ("network" if steps else "polish") if slowing or rounds >= _LINEAR_ROUNDS else "linear"
    if search.phase == "network":
        if rounds == _TRIAL_ROUNDS and min(scores[-rounds:]) > (1 - _CLEAR_GAIN) * min(scores[:-rounds]):
            return "polish"
        return "done" if search.steps >= steps else "network"
    return search.phase


def _refitted(
    search: _Search, dataset: Dataset, gappy: Gappy, plan: Plan, left: Callable[[], float]
) -> Model:
    """The surrogate anew; or, since the network corrects one surrogate, the network from where it was."""
    model, rounds = search.model, len(search.scores) - search.since
    if search.phase != "network" or not rounds:
        model = linear_model(gappy, plan, dataset, model.network)
    if search.phase != "network":
        return model
    steps = int(
        min(
            _STEPS_PER_ROUND * (2 if not rounds else 1),
            max(_most_steps(plan) / 4, 1),
            _most_steps(plan) - search.steps,
        )
    )
    search.steps += steps
    run = begin(model.replace(params=search.weights or model.params), plan.optimiser, plan.method)
    latest = deque([run], maxlen=1)
    trained = optimise(
        model.replace(placement=plan.placement),
        dataset,
        run,
        jax.random.fold_in(plan.weights_key, rounds),
        steps=steps,
        seconds=left() / 3,
        batch=plan.batch,
        learning_rate=plan.learning_rate / math.sqrt(1 + rounds),
        show=False,
        on_validation=latest.append,
        callback=plan.callback,
    )
    # The members came from the old weights, which would therefore win any validation on them.
    search.weights = latest[0].learner.average
    # Once the gains are small, rounds differ mostly by their draws, and averaging removes that noise.
    gaining = not rounds or search.scores[-1] < (1 - _CLEAR_GAIN) * min(search.scores[:-1])
    search.averaged = 1 if gaining else search.averaged + 1
    mean = optax.incremental_update(search.weights, model.params, 2 / (1 + search.averaged))
    return with_forecast_error(trained.replace(params=mean, placement=Placement()), dataset)


def linear_model(gappy: Gappy, plan: Plan, dataset: Dataset, network: Any) -> Model:
    model = surrogate_model(gappy.record, dataset, plan.past, network)
    return model.replace(params=initial_params(model, plan.weights_key), parts=gappy.frame.parts)


def dataset_of(gappy: Gappy, plan: Plan, members: Any, skipped: int = SPIN_UP) -> Dataset:
    """From fields `(member, time, channel, *space)` for each piece, which may have gaps."""
    mean, scale, _ = gappy.climate
    trajectories = [mean + scale * member[skipped:] for piece in members for member in piece]
    window, periodic = plan.past + plan.future, gappy.record.periodic
    return build_dataset(
        trajectories, window, periodic, plan.validation, gappy.homogeneous, False, gappy.climate
    )


def _calibrated(search: _Search, gappy: Gappy, plan: Plan, seconds_left: Callable[[], float]) -> Model:
    """The best model, with the settings of a filter that returns the usual number of members."""
    model, settings = search.best, Settings(*search.best_settings)
    model = model.replace(inner_members=affordable_inner_members(model))
    if settings.error not in _ERRORS:
        model, settings = with_settings(model, settings), settings._replace(error=1.0)
    if plan.calibrate:
        starts, grid = [x[:CALIBRATED_MEMBERS] for x in search.starts], {"error": _ERRORS} | _GRID
        settings = tuned(model, Transform(), gappy.pieces, starts, grid, [settings], seconds_left)
    return with_settings(model, settings)
