"""Which method a model gets: the scores of both on held-out frames, and whether a network is worth the wait."""

import logging
import math
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np

from jenjoi.linalg.regression import residuals
from jenjoi.methods import resolve
from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.twins import LOOSE, twin_scores, twins

TRIAL_STEPS = 300
_WINDOWS, _MOST_VALUES = (8, 128), 60_000
_NAMES = ("kalman", "transform")

_log = logging.getLogger("jenjoi")


def score(model: Model, method: str, dataset: Dataset, placement: Placement | None = None) -> float:
    """A method's CRPS on held-out frames that made-up stations observe."""
    windows = int(np.clip(_MOST_VALUES // (model.mean.size * model.future), *_WINDOWS))
    kernel, bare = resolve(method), model.replace(marginal=None, history=None, correction=None)
    logs = np.log([float(twin_scores(bare, kernel, run)[0]) for run in twins(model, dataset, LOOSE, windows)])
    found = np.float32(np.nan_to_num(np.exp(logs.mean()), nan=math.inf, posinf=math.inf))
    return float((placement or Placement()).agreed(found))


def scores(model: Model, dataset: Dataset, placement: Placement) -> dict[str, float]:
    with ThreadPoolExecutor(2) as pool:  # Most of the time is the compiler's.
        found = np.array(list(pool.map(lambda name: score(model, name, dataset), _NAMES)), np.float32)
    return dict(zip(_NAMES, np.asarray(placement.agreed(found)).tolist(), strict=True))


def error_left(model: Model, dataset: Dataset) -> float:
    """The share of its first guess's squared error that the network leaves on held-out frames."""
    windows = dataset.sample(dataset.validation)
    first_guess = np.mean(residuals(model.surrogate.regression, windows, model.past) ** 2)
    left = min(float(model.forecast_error.variance) / (float(first_guess) + 1e-20), 1)
    _log.info("the network leaves %.3f of its first guess's squared error", left)
    return left


def is_promising(model: Model, dataset: Dataset, found: dict[str, float], placement: Placement) -> bool:
    """Whether `transform` would win, if more training and its calibration gained twice as much again."""
    _log.info("CRPS on held-out frames: %s", found)
    return (
        float(placement.agreed(np.float32(error_left(model, dataset)))) * found["transform"] < found["kalman"]
    )


def decided(model: Model, found: dict[str, float], method: str | None = None) -> Model:
    """`model` with those scores, and with `method` or else the winner."""
    if not found:
        return model.replace(method=method or "transform")
    held_out = model.settings.get("held_out", {}) | {name: jnp.float32(x) for name, x in found.items()}
    winner = method or min(found, key=found.__getitem__)
    return model.replace(method=winner, settings=model.settings | {"held_out": held_out})


def verdict(model: Model) -> str:
    """A sentence on which method won, and by how much."""
    found = {name: float(x) for name, x in model.settings.get("held_out", {}).items() if name in _NAMES}
    if len(found) < 2 or model.method not in found:
        return f"the model's method is {model.method}"
    ours, (other, theirs) = found.pop(model.method), found.popitem()
    margin = f"{abs(1 - ours / theirs):.1%} {'below' if ours <= theirs else 'above'}"
    return f"the model's method is {model.method}: its error on held-out data is {margin} that of {other}"
