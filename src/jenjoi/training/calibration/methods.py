"""The settings of the published methods, and the model error that the joint ones need."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jenjoi import methods
from jenjoi.methods import Method
from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.search import best_settings
from jenjoi.training.calibration.twins import TIGHT, twin_scores, twins

_DOUBLINGS = range(-5, 6)
_JOINT_ERRORS = (0.0, 1e-3, 4e-3, 0.016, 0.06, 0.25)
_FEWEST_STEPS, _COST_OF_FEWER_STEPS = 8, 0.1
_MOST_VALUES, _WINDOWS = 6_000, (8, 100)

_log = logging.getLogger("jenjoi")

# From a model and a method to the `run_scores` of each of some runs.
Measure = Callable[[Model, Method], Sequence[Any]]


def tuned(model: Model, name: str, measure: Measure, seconds_left: Callable[[], float], show: bool) -> Model:
    """`model` with the best settings that `name` can mean. Each is halved or doubled while that helps.

    A sampler then gets the fewest solver steps that cost under a tenth in CRPS.
    """
    given: Any = methods.resolve(name, model=model)
    if "bandwidth" in given.tunable and given.bandwidth is None:
        given = dataclasses.replace(given, bandwidth=float(model.bandwidth.max()))
    ladders = {key: _JOINT_ERRORS if key == "model_error" else _ladder(given, key) for key in given.tunable}
    joint = "joint" in given.needs
    ladders |= {"joint_error": _JOINT_ERRORS} if joint else {}
    start = {setting: getattr(given, setting) for setting in given.tunable} | {
        "joint_error": float(model.joint_error or 0)
    }
    Choice = dataclasses.make_dataclass("Settings", [*start, "steps"], frozen=True)
    scores: dict[Any, float] = {}

    def applied(choice: Any) -> Model:
        settings = {key: value for key, value in vars(choice).items() if key != "joint_error" and value}
        settings = dict(dict(model.tuned).get(name, ())) | settings
        found = model.replace(tuned=tuple((dict(model.tuned) | {name: tuple(settings.items())}).items()))
        return found.with_joint_error(choice.joint_error) if joint else found

    def measured(choice: Any) -> Any:
        trial = applied(choice)
        found = np.asarray(measure(trial.replace(tuned=()), methods.resolve(name, model=trial)))
        scores[choice] = float(np.nan_to_num(np.exp(np.log(found[:, 0]).mean()), nan=math.inf))
        return found

    steps = None if getattr(given, "sampler", None) else getattr(given, "steps", None)
    first, spared = Choice(**start, steps=steps), 0.15 * min(seconds_left(), 1e9)
    best = best_settings(measured, ladders, lambda: seconds_left() - spared, show, gain=0.02, starts=[first])
    limit = (1 + _COST_OF_FEWER_STEPS) * scores.get(best, 0)
    while best.steps and best.steps // 2 >= _FEWEST_STEPS and seconds_left() > 0:
        measured(fewer := dataclasses.replace(best, steps=best.steps // 2))
        if not scores[fewer] <= limit:
            break
        best = fewer
    _log.info("%s is calibrated to %s", name, best)
    return model if best == first else applied(best)


def tuned_on_twins(
    model: Model,
    dataset: Dataset,
    name: str,
    windows: int,
    seconds_left: Callable[[], float],
    show: bool,
    placement: Placement,
) -> Model:
    """The same on held-out frames, seen through made-up networks."""
    windows = min(windows, int(np.clip(_MOST_VALUES // (model.mean.size * model.future), *_WINDOWS)))
    runs = twins(model, dataset, TIGHT[:1], windows)

    def measure(model: Model, method: Method) -> Any:
        return placement.agreed(
            [np.asarray(twin_scores(model.replace(history=None), method, run)) for run in runs]
        )

    return tuned(model, name, measure, seconds_left, show)


def _ladder(method: Any, setting: str) -> tuple[float, ...]:
    """An inflation's excess over 1 is what is halved or doubled."""
    base, found = float(setting == "inflation"), []
    for value in (base + (getattr(method, setting) - base) * 2.0**times for times in _DOUBLINGS):
        try:
            dataclasses.replace(method, **{setting: value})
        except ValueError:
            continue
        found.append(value)
    return tuple(found)
