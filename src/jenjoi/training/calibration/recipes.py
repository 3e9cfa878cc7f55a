"""What `train` tunes `transform` on: twins of held-out frames, which suit the kind of field."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jenjoi.methods import Transform
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS, DETERMINISTIC_VARIANCE
from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.search import (
    GRID,
    STARTS,
    SURE_GAIN,
    Settings,
    best_settings,
    by_error_size,
    suited,
)
from jenjoi.training.calibration.twins import LOOSE, TIGHT, Network, twin_scores, twins
from jenjoi.training.fits.forecast_error import with_forecast_error

_MOST_VALUES = 150_000  # In one run.
_FEWEST_WINDOWS, _MOST_WINDOWS = 12, 1500
# A network fitted to little data can win one step ahead and still lose when it is iterated.
_TRUST = (0.1, 0.4, 0.7, 1.0)
# Errors that are large, or that come from a partly unpredictable field, lie in more directions than ten
# members span. On grids small enough to afford it, the filter then runs more.
_INNER_MEMBERS = 40
_MOST_CELLS_FOR_THEM = 8192
_LARGE_VARIANCE = 0.05
_LUCK = 0.15


def affordable_inner_members(model: Model) -> int:
    """How many members `transform` should run where ten are too few; 0 on a large grid."""
    return _INNER_MEMBERS * (model.mean.size <= _MOST_CELLS_FOR_THEM)


def calibrated_on_twins(
    model: Model,
    dataset: Dataset,
    windows: int,
    seconds_left: Callable[[], float] = lambda: math.inf,
    show: bool = False,
    placement: Placement | None = None,
) -> Model:
    """`model` with its forecast error measured, and the settings that filter held-out frames best.

    Each setting is tried on two runs of at most `windows` windows; with 0 none is tried. The search stops
    early to end within `seconds_left`.
    """

    @functools.cache
    def measured(trust: float) -> Model:
        return with_forecast_error(model if trust == 1 else model.trusting(trust), dataset)

    if not windows:
        return measured(1.0)
    agreed = (placement or Placement()).agreed
    windows = min(
        windows,
        max(_FEWEST_WINDOWS, _MOST_VALUES // (dataset.fields[0].size * model.future)),
        _MOST_WINDOWS,
    )

    def searched(
        networks: tuple[Network, ...],
        grid: Any,
        starts: Any,
        share: float,
        inner: int = 0,
        gain: float = SURE_GAIN,
    ) -> tuple[Settings, float]:
        """The best settings for those networks, found in that share of the time, and the variance left.

        That is the variance of the run that comes closest to the other kind of network.
        """
        runs, method = (
            twins(model, dataset, networks, windows // (2 if inner else 1)),
            Transform(inner_members=inner),
        )
        variances: dict[Settings, float] = {}
        spared = (1 - share) * min(seconds_left(), 1e9)

        def measure(settings: Settings) -> Any:
            # A run is a chain of small steps, which one core does as fast as two. The first one compiles.
            with ThreadPoolExecutor(2 if variances else 1) as pool:
                score = functools.partial(twin_scores, settings.put_in(measured(settings.trust)), method)
                scores = np.asarray(agreed(list(pool.map(lambda run: np.asarray(score(run)), runs))))
            variances[settings] = float(scores[:, 1].max() if networks is TIGHT else scores[:, 1].min())
            return scores

        best = best_settings(
            measure, suited(grid, model), lambda: seconds_left() - spared, show, gain=gain, starts=starts
        )
        return best, variances.get(best, math.nan)

    unpredictable = STARTS["unpredictable" if model.grid.ring is None else "globe"]
    if model.is_heavy_tailed and agreed(measured(1.0).forecast_error.variance) > DETERMINISTIC_VARIANCE:
        # The quantiles that follow mend the spread and the members' looks.
        grid = {name: GRID[name] for name in ("weight", "reach")}
        return searched(LOOSE, grid, STARTS["heavy tails"], 1)[0].put_in(measured(1.0))
    if agreed(measured(1.0).forecast_error.variance) > DETERMINISTIC_VARIANCE:
        best, _ = searched(
            LOOSE,
            ({"trust": _TRUST} if model.has_network else {}) | GRID,
            unpredictable,
            1,
            gain=SURE_GAIN / 4,
        )
        return best.put_in(measured(best.trust)).replace(inner_members=affordable_inner_members(model))

    if model.mean.size < CALIBRATED_MEMBERS:
        best, _ = searched(TIGHT, GRID | {"projection": (0.0,)}, STARTS["few numbers"], 1, gain=_LUCK / 3)
        return best.put_in(measured(1.0))

    small, little = searched(TIGHT, GRID | {"projection": (0.0,)}, STARTS["deterministic"], 0.5)
    wary = small._replace(
        reach=GRID["reach"][max(GRID["reach"].index(small.reach) - 2, 0)],
        weight=0.85,
        relaxation=0.1,
        again=1.0,
        doubt=0.3,
    )
    _, much = searched(LOOSE, {}, [small], 1)
    inner = affordable_inner_members(model) * (much > _LARGE_VARIANCE)
    # Runs that now and then lose the truth score a tenth better or worse by luck alone.
    starts, gain = ([wary], _LUCK) if much > _LARGE_VARIANCE else ([wary, small], SURE_GAIN)
    # A field that an exact past predicts may still be unpredictable from a rough one.
    large, much = searched(LOOSE, GRID | {"doubt": (0.3, 0.0)}, [*starts, *unpredictable], 1, inner, gain)
    model = small._replace(projection=large.projection).put_in(measured(1.0))
    if not little * much > 0:  # Time ran out.
        return model
    return by_error_size(model, small, large, (little, much)).replace(inner_members=inner)
