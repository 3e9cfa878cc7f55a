"""Which method a model gets: both scores on held-out frames, and whether a network is worth the wait."""

import logging
import math
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.linalg.regression import residuals
from jenjoi.methods import resolve
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.twins import LOOSE, twin_scores, twins

TRIAL_STEPS = 300
_WINDOWS, _MOST_VALUES = (8, 128), 60_000
_NAMES = ("kalman", "transform")

_log = logging.getLogger("jenjoi")


def _windows(model: Model) -> int:
    return int(np.clip(_MOST_VALUES // (model.mean.size * model.future), *_WINDOWS))


def independent_values(model: Model, dataset: Dataset) -> float:
    """How many the `scores` rest on. Neighbouring cells err together, so a frame counts for its patterns."""
    assert isinstance(model.gaussian, Autoregression)
    frames = min(_windows(model) * model.future, len(dataset.validation) + model.future - 1)
    return frames * model.gaussian.degrees_of_freedom


def score(model: Model, method: str, dataset: Dataset) -> np.ndarray:
    """A method's CRPS and RMSE on held-out frames that made-up stations observe."""
    kernel, bare = resolve(method), model.replace(marginal=None, history=None, correction=None)
    crps, _, squares = np.log(
        [twin_scores(bare, kernel, run) for run in twins(model, dataset, LOOSE, _windows(model))]
    ).mean(axis=0)
    return np.nan_to_num(np.exp([crps, squares / 2]), nan=math.inf, posinf=math.inf).astype(np.float32)


def scores(model: Model, dataset: Dataset, placement: Placement) -> dict[str, float]:
    """Each method's error, by the score that favours the Gaussian floor. `transform` must beat it in both."""
    with ThreadPoolExecutor(2) as pool:  # Most of the time is the compiler's.
        found = np.asarray(
            placement.agreed(np.array(list(pool.map(lambda name: score(model, name, dataset), _NAMES))))
        )
    _log.info("CRPS and RMSE on held-out frames: kalman %s, transform %s", *found)
    return dict(zip(_NAMES, found[:, np.argmax(np.nan_to_num(found[1] / found[0]))].tolist(), strict=True))


def error_left(model: Model, dataset: Dataset, placement: Placement) -> float:
    """The share of the best linear forecast's squared error that the network leaves on held-out frames."""
    linear = float(
        np.mean(residuals(model.surrogate.regression, dataset.sample(dataset.validation), model.past) ** 2)
    )
    if isinstance(gaussian := model.gaussian, Autoregression):
        own = np.mean(
            np.sum((np.asarray(gaussian.basis) @ np.asarray(gaussian.noise)) ** 2, axis=1) + gaussian.left_out
        )
        linear = min(linear, model.future * float(own))
    left = float(
        placement.agreed(np.float32(min(float(model.forecast_error.variance) / (linear + 1e-20), 1)))
    )
    _log.info("the network leaves %.3f of the linear forecast's squared error", left)
    return left


def pays_its_way(left: float) -> bool:
    """Whether that gain is worth an ensemble, whose mean has 1 + 1 / members times the squared error."""
    return left * (1 + 1 / CALIBRATED_MEMBERS) < 1


def is_promising(found: dict[str, float], values: float, left: float) -> bool:
    """Whether `transform` would win, if more training and its calibration gained as much again."""
    return winner(found | {"transform": math.sqrt(left) * found["transform"]}, values) == "transform"


def winner(found: dict[str, float], values: float) -> str:
    """`transform` if its error is below the floor's by more than chance, on so many independent `values`."""
    return "transform" if found["transform"] * (1 + max(values, 1) ** -0.5) < found["kalman"] else "kalman"


def decided(model: Model, found: dict[str, float], method: str) -> Model:
    """`model` with those scores and that `method`."""
    if not found:
        return model.replace(method=method)
    held_out = model.settings.get("held_out", {}) | {name: jnp.float32(x) for name, x in found.items()}
    return model.replace(method=method, settings=model.settings | {"held_out": held_out})


def verdict(model: Model) -> str:
    """A sentence on which method won, and by how much."""
    found = {name: float(x) for name, x in model.settings.get("held_out", {}).items() if name in _NAMES}
    if len(found) < 2 or model.method not in found:
        return f"the model's method is {model.method}"
    ours, (other, theirs) = found.pop(model.method), found.popitem()
    margin = f"{abs(1 - ours / theirs):.1%} {'below' if ours <= theirs else 'above'}"
    sentence = f"the model's method is {model.method}: its error on held-out data is {margin} that of {other}"
    return sentence + ", which is within chance" * (model.method == "kalman" and ours > theirs)
