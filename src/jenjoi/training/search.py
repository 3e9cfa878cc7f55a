"""A search for the settings of `transform` that score best on given runs."""

import functools
import itertools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jenjoi import metrics
from jenjoi.methods.transform import CALIBRATED_MEMBERS
from jenjoi.model.model import Model


class Settings(NamedTuple):
    """`reach` is the bandwidth as a share of the longest axis; `trust` is that of `Model.trusting`."""

    weight: float
    reach: float
    relaxation: float = 0.0
    projection: float = 0.0
    tolerance: float = 1.0
    trust: float = 1.0

    def put_in(self, model: Model) -> Model:
        """`model` with all of them but `trust`."""
        return model.replace(
            ensemble_weight=jnp.float32(self.weight),
            bandwidth=jnp.full(len(model.space), max(1.0, self.reach * max(model.space)), jnp.float32),
            relaxation=jnp.float32(self.relaxation),
            projection=jnp.float32(self.projection) if self.projection else None,
            tolerance=jnp.float32(self.tolerance),
        )


GRID: dict[str, tuple[float, ...]] = {
    "projection": (0.0, 1.5, 3.0, 5.0),
    "weight": (0.0, 0.25, 0.5, 0.75, 0.9, 1.0),
    "reach": (1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0),
    "relaxation": (0.0, 0.1, 0.2, 0.4, 0.7),
}
# From a taper that is far too wide, the way downhill drops the ensemble, and then no width matters.
_STARTS = (Settings(0.5, 1 / 2), Settings(0.9, 1 / 8), Settings(0.9, 1 / 32))
_SPREAD_PENALTY = 0.5

_log = logging.getLogger("jenjoi")


def run_scores(ensemble: Array, truth: Array) -> Array:
    """The CRPS, the unbiased variance and the mean's squared error."""
    variance = metrics.spread(ensemble, truth) ** 2 * CALIBRATED_MEMBERS / (CALIBRATED_MEMBERS - 1)
    return jnp.stack([metrics.crps(ensemble, truth), variance, metrics.skill(ensemble, truth) ** 2])


def best_settings(
    measure: Callable[[Settings], Any],
    grid: dict[str, tuple[float, ...]],
    seconds_left: Callable[[], float] = lambda: math.inf,
    show: bool = False,
) -> Settings:
    """Walk downhill on `grid`. `measure` gives the `run_scores` of a few runs.

    No trial starts that would overrun `seconds_left` if it took as long as the last.
    """
    last_seconds = 0.0

    @functools.cache
    def score(settings: Settings) -> float:
        nonlocal last_seconds
        if (left := seconds_left()) <= last_seconds:
            return math.inf
        crps, variance, error = np.asarray(measure(settings)).T
        last_seconds = left - seconds_left() if left < math.inf else 0.0
        # Geometric means, so that the hardest run does not decide alone.
        crps, excess = np.exp(np.log(crps).mean()), np.log(variance / error).mean()
        _log.info("calibration: %s has CRPS %.5f and variance / error %.2f", settings, crps, np.exp(excess))
        bar.update()
        # CRPS alone hardly notices a spread that is a fifth too small.
        return float(np.nan_to_num(crps * (1 + _SPREAD_PENALTY * excess**2), nan=math.inf, posinf=math.inf))

    with tqdm(desc="calibrating", unit=" settings", disable=not show) as bar:
        start = min(_STARTS, key=score)
        best = _downhill(score, start, grid)
        if best.projection:
            # Its noise can win the first step as a poor kind of inflation, and then hide the relaxation.
            best = min(best, _downhill(score, start, grid | {"projection": (0.0,)}), key=score)
    return best


def _downhill(
    score: Callable[[Settings], float], best: Settings, grid: dict[str, tuple[float, ...]]
) -> Settings:
    previous = None
    while best != previous:
        previous = best
        for (name, values), direction in itertools.product(grid.items(), (1, -1)):
            onward = values[::direction]
            for value in onward[onward.index(getattr(best, name)) + 1 :]:
                if score(best) <= score(neighbour := best._replace(**{name: value})):
                    break
                best = neighbour
        if best == previous:
            # A wider taper drains more spread, so it may pay only together with more relaxation.
            wider = best._replace(
                reach=_next(grid["reach"], best.reach), relaxation=_next(grid["relaxation"], best.relaxation)
            )
            best = min(best, wider, key=score)
    return best


def _next(values: tuple[float, ...], value: float) -> float:
    return values[min(values.index(value) + 1, len(values) - 1)]
