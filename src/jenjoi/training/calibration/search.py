"""The one search for the settings that score best on given runs, and those that `transform` has."""

import dataclasses
import functools
import itertools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi import metrics
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS, tuning
from jenjoi.model.model import Model
from jenjoi.runtime.progress import progress_of

Ladders = dict[str, tuple[float, ...]]  # The values to try for each setting.
Choice = TypeVar("Choice")  # `Settings`, or a method.


class Settings(NamedTuple):
    """`reach` is the bandwidth as a share of the longest horizontal axis, and `depth` that of the vertical.

    `trust` is that of `Model.trusting`, and `error` is a factor on the variance of the forecast's error.
    """

    weight: float
    reach: float
    relaxation: float = 0.0
    projection: float = 0.0
    tolerance: float = 1.0
    trust: float = 1.0
    again: float = 0.0
    doubt: float = 0.0
    error: float = 1.0
    depth: float = 1.0

    @classmethod
    def of(cls, model: Model) -> "Settings":
        """Those of `model`; where they depend on the size of the error, for a large one."""
        found, sizes = tuning(model, CALIBRATED_MEMBERS, jnp.float32(1)), np.array(model.grid.extent)
        upright, widths = np.arange(len(sizes)) == model.grid.vertical, np.asarray(found.bandwidth)
        return cls(
            weight=float(found.ensemble_weight),
            reach=float(widths[~upright].max() / sizes[~upright].max()),
            relaxation=float(found.relaxation),
            projection=float(model.projection or 0),
            tolerance=float(model.tolerance or 1),
            again=float(found.again),
            doubt=float(found.doubt),
            depth=float(np.prod((widths / sizes)[upright])),
        )

    def bandwidth(self, model: Model) -> np.ndarray:
        """In cells, along each axis."""
        upright, sizes = np.arange(len(model.space)) == model.grid.vertical, np.array(model.grid.extent)
        return np.where(upright, self.depth * sizes, max(1.0, self.reach * sizes[~upright].max()))

    def put_in(self, model: Model) -> Model:
        """`model` with all of them but `trust` and `error`, for errors of any size."""
        return model.replace(
            ensemble_weight=jnp.float32(self.weight),
            bandwidth=jnp.asarray(self.bandwidth(model), jnp.float32),
            relaxation=jnp.float32(self.relaxation),
            projection=jnp.float32(self.projection) if self.projection else None,
            tolerance=jnp.float32(self.tolerance),
            settings=model.settings
            | {
                "transform": {
                    name: jnp.full(2, getattr(self, name), jnp.float32) for name in ("again", "doubt")
                }
            },
        )


def by_error_size(model: Model, small: Settings, large: Settings, variances: Sequence[float]) -> Model:
    """`model`, whose attributes stay, with the settings for errors of the two `variances`."""
    # Twins that came out alike must not make the settings jump between them.
    middle, apart = math.sqrt(math.prod(variances)), math.sqrt(max(variances[1] / variances[0], 9))
    corrections = {
        "variances": [middle / apart, middle * apart],
        "log_widening": [np.log(s.bandwidth(model) / np.asarray(model.bandwidth)) for s in (small, large)],
        "weight_shift": [s.weight - model.ensemble_weight for s in (small, large)],
        "relaxation_shift": [s.relaxation - model.relaxation for s in (small, large)],
        "again": [small.again, large.again],
        "doubt": [small.doubt, large.doubt],
    }
    found = {name: jnp.asarray(np.array(pair), jnp.float32) for name, pair in corrections.items()}
    return model.replace(settings=model.settings | {"transform": found})


GRID: Ladders = {
    "relaxation": (0.7, 0.45, 0.3, 0.2, 0.15, 0.1, 0.05, 0.0),
    "weight": (0.0, 0.25, 0.5, 0.7, 0.85, 0.95, 0.98, 1.0),
    "reach": (1 / 128, 1 / 64, 1 / 32, 1 / 16, 3 / 32, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 1.0, 4.0),
    "again": (0.0, 1.0),
    "projection": (0.0, 1.5, 3.0, 5.0),
}
_DEPTHS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 4.0)
# From a taper that is far too wide, the way downhill drops the ensemble, and then no width matters.
STARTS = {
    "unpredictable": (Settings(0.25, 1 / 4, 0.1), Settings(0.5, 1 / 8, 0.1)),
    # A globe is many weather systems wide.
    "globe": (Settings(0.25, 1 / 16, 0.3), Settings(0.5, 1 / 8, 0.1)),
    "heavy tails": (Settings(0.5, 3 / 16, 0.3),),
    # The members span such a state, and its few innovations are often large by chance.
    "few numbers": (Settings(1.0, 4.0, tolerance=2.0, again=1.0, doubt=0.1),),
    "deterministic": (
        Settings(0.95, 1 / 4, 0.15, again=1.0),
        Settings(0.95, 1 / 32, 0.15),
        Settings(0.98, 4.0, 0.05, again=1.0),
    ),
}
# In a chaotic run a smaller gain may be luck, and the cliff beyond the best setting is steep.
SURE_GAIN = 0.01
# CRPS alone hardly notices a spread that is a fifth too small, which a long run would not survive.
_SPREAD_PENALTY, _SAFE_VARIANCE = 0.2, 1.05

_log = logging.getLogger("jenjoi")


def suited(grid: Ladders, model: Model) -> Ladders:
    """`grid` with the vertical bandwidth, if there is one; and with no projection, if the model cannot."""
    grid = {name: values for name, values in grid.items() if name != "projection" or "joint" in model.tasks}
    return grid | {"depth": _DEPTHS} if "reach" in grid and model.grid.vertical is not None else grid


def run_scores(ensemble: Array, truth: Array | np.ndarray, areas: np.ndarray | None = None) -> Array:
    """The CRPS, the unbiased variance and the mean's squared error."""
    crps, spread, skill = (
        f(ensemble, truth, weights=areas) for f in (metrics.crps, metrics.spread, metrics.skill)
    )
    variance = spread**2 * CALIBRATED_MEMBERS / (CALIBRATED_MEMBERS - 1)
    return jnp.stack([crps, variance, skill**2])


def best_settings(
    measure: Callable[[Choice], Any],
    grid: Ladders,
    seconds_left: Callable[[], float] = lambda: math.inf,
    show: bool = False,
    *,
    gain: float = SURE_GAIN,
    starts: Sequence[Any] = (*STARTS["unpredictable"], *STARTS["deterministic"]),
) -> Choice:
    """Walk downhill on `grid`, from the best of the `starts`. `measure` gives the `run_scores` of a few runs.

    Each step must lower the score by the share `gain`. No trial starts that would overrun `seconds_left`
    if it took as long as the quickest so far.
    """
    durations: list[float] = []

    @functools.cache
    def score(settings: Choice) -> float:
        if (left := seconds_left()) <= (min(durations) if len(durations) > 1 else 0):
            return math.inf
        crps, variance, error = np.asarray(measure(settings)).T
        durations.append(left - seconds_left() if left < math.inf else 0.0)
        # Geometric means, so that the hardest run does not decide alone.
        crps, excess = np.exp(np.log(crps).mean()), np.log(variance / error).mean()
        _log.info("calibration: %s has CRPS %.5f and variance / error %.2f", settings, crps, np.exp(excess))
        bar.update()
        penalty = _SPREAD_PENALTY * (excess - math.log(_SAFE_VARIANCE)) ** 2
        return float(np.nan_to_num(crps * (1 + penalty), nan=math.inf, posinf=math.inf))

    with progress_of(desc="calibrating", unit=" settings", disable=not show) as bar:
        # A projection's noise is a poor kind of inflation, which would hide the others. So it comes last.
        plain = _downhill(
            score, gain, min(starts, key=score), {k: v for k, v in grid.items() if k != "projection"}
        )
        best = _downhill(score, gain, plain, {k: v for k, v in grid.items() if k == "projection"})
        best = best if best == plain else _downhill(score, gain, best, grid)
        return min([*starts, best], key=score)


def least(
    score: Callable[[Choice], float],
    grid: Ladders,
    starts: Sequence[Choice],
    seconds_left: Callable[[], float],
) -> Choice:
    """The same walk for a `score` that has no noise in it, so that any small gain counts."""

    @functools.cache
    def timed(settings: Choice) -> float:
        found = score(settings) if seconds_left() > 0 else math.inf
        _log.info("%s scores %.5f", settings, found)
        return float(np.nan_to_num(found, nan=math.inf, posinf=math.inf))

    return _downhill(timed, SURE_GAIN / 10, min(starts, key=timed), grid)


def _downhill(score: Callable[[Choice], float], gain: float, best: Any, grid: Ladders) -> Any:
    previous = None
    while best != previous:
        previous = best
        for name, direction in itertools.product(grid, (1, -1)):
            # The second forecast costs time, so it goes unless it gains something.
            needed = max(gain - SURE_GAIN, 0) if (name, direction) == ("again", -1) else gain
            while score(neighbour := _stepped(best, grid, name, direction)) < (1 - needed) * score(best):
                best = neighbour
        if best == previous and {"reach", "relaxation"} <= set(grid):
            # A wider taper drains more spread, so it may pay only together with more relaxation.
            wider = _stepped(_stepped(best, grid, "reach", 1), grid, "relaxation", -1)
            best = wider if score(wider) < (1 - gain) * score(best) else best
    return best


def _stepped(settings: Any, grid: Ladders, name: str, direction: int) -> Any:
    """`settings` with the next value of `name` along its ladder or back, if there is one."""
    ladder, now = grid[name][::direction], getattr(settings, name)
    rising = 1 if ladder[-1] > ladder[0] else -1
    value = next((x for x in ladder if rising * (x - now) > 1e-4 * abs(now)), now)
    change = (
        settings._replace
        if isinstance(settings, Settings)
        else functools.partial(dataclasses.replace, settings)
    )
    return change(**{name: value})
