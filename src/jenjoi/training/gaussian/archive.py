"""The vector autoregression of a clean archive, with its shrinkage and rank chosen on held-out frames."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.base import Gaussian
from jenjoi.gaussian.moments import RANK, Layout, Moments, Shrinkage
from jenjoi.gaussian.trend import Trend
from jenjoi.methods.search import Ladders, Space
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.gaussian.seasons import Seasons
from jenjoi.training.gaussian.trial import Errors, trial
from jenjoi.training.tuning.search import descend

LADDERS: Ladders = {
    "radius": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
    "tapered": (0.0, 0.1, 0.3, 0.6, 1.0),
    "pooled": (0.0, 0.1, 0.3, 0.6, 0.9),
    "ridge": (1e-4, 1e-3, 1e-2, 0.1, 0.4, 1.5),
    "older": (1.0, 10.0, 100.0, 1e4),
    "slow": (1.0, 30.0, 1e4),
}
# Twice the EOFs take eight times the arithmetic in every run, so a doubling must cut the RMSE by its price.
_RANKS, _FIRST_RANK, _PRICE_OF_DOUBLING = (16, 32, 64, 128, RANK), 64, 0.002
_CHANGE = 0.01
_MOST_FRAMES, _VALUES_FITTED, _MOST_HELD_OUT = 8192, 2**25, 600
_ENOUGH_VALUES, _MOST_FOLDS = 10_000, 6

_log = logging.getLogger("jenjoi")


class Runs(NamedTuple):
    """Runs end to end: `fields`, `(time, values)`, their frame `numbers`, and the `breaks` between runs."""

    fields: np.ndarray
    numbers: np.ndarray
    breaks: np.ndarray
    auxiliary: np.ndarray | None = None

    @classmethod
    def of(cls, dataset: Dataset, starts: np.ndarray, most: int) -> "Runs":
        """The frames that the windows at `starts` cover, or the latest `most` of them."""
        frames = dataset.stretches(starts)
        owners = np.repeat(np.arange(len(frames)), list(map(len, frames)))[-most:]
        index = np.concatenate(frames)[-most:]
        return cls(
            dataset.fields[index].reshape(len(index), -1),
            index if dataset.numbers is None else dataset.numbers[index],
            np.flatnonzero(np.diff(owners)) + 1,
            None if dataset.auxiliary is None else dataset.auxiliary[index],
        )

    @property
    def frames(self) -> list[np.ndarray]:
        """The `numbers`, run by run."""
        return np.split(self.numbers, self.breaks)

    def fitted(self, layout: Layout, cycles: list[float]) -> tuple[Trend, Moments]:
        trend, anomalies = Trend.fit(self.fields, self.numbers, cycles, self.auxiliary, layout.day)
        return trend, Moments(np.split(anomalies, self.breaks), layout)


class _Fold(NamedTuple):
    """A cross-validation fold: the training trend and moments, and held-out anomalies at the landmarks."""

    trend: Trend
    moments: Moments
    frames: list[np.ndarray]
    truths: list[np.ndarray]
    held_out_frames: np.ndarray

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        seen: np.ndarray,
        unseen: np.ndarray,
        most: int,
        layout: Layout,
        cycles: list[float],
    ) -> "_Fold":
        trend, moments = (runs := Runs.of(dataset, seen, most)).fitted(layout, cycles)
        held_out: Any = Runs.of(dataset, unseen, min(most, _MOST_HELD_OUT))
        centres, sizes = quickly_compiled(_at_each)(trend, held_out.numbers, held_out.auxiliary)
        truth = ((held_out.fields - np.asarray(centres)) / np.asarray(sizes)[:, None])[:, moments.landmarks]
        return cls(trend, moments, runs.frames, np.split(truth, held_out.breaks), held_out.numbers)

    def tried(self, shrinkage: Shrinkage, dense: bool) -> Errors:
        model = self.moments.model(self.trend, shrinkage, everywhere=False)
        return trial(model, self.truths, self.moments.places, dense)

    def seasonal(self, shrinkage: Shrinkage) -> tuple[Seasons, float]:
        """The dynamics of each season, and the RMSE with which they filter the held-out frames."""
        seasons = Seasons.of(self.trend, self.moments, self.frames, shrinkage)
        errors = [trial(fit, self.truths, self.moments.places) for fit in seasons.fits]
        return seasons, seasons.in_turn(errors, self.held_out_frames).rmse


def _at_each(trend: Trend, frames: Array, auxiliary: Array | None) -> tuple[Array, Array]:
    return jax.vmap(trend.at)(frames, auxiliary)


def _splits(dataset: Dataset, layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of training and held-out starts: the dataset's own, and more if that holds out few values."""
    yield dataset.training, dataset.validation
    size, starts = len(dataset.validation), np.union1d(dataset.training, dataset.validation)
    others = min(
        _ENOUGH_VALUES // (size * int(layout.sea.sum())), len(dataset.training) // size, _MOST_FOLDS - 1
    )
    for first in np.linspace(0, len(dataset.training) - size, others).astype(int):
        unseen = dataset.training[first : first + size]
        apart = (starts <= unseen.min() - dataset.window) | (starts >= unseen.max() + dataset.window)
        if apart.sum() >= size:
            yield starts[apart], unseen


class Fits(NamedTuple):
    """The fit to the training frames, for scoring; and a function that refits to all frames, for keeping."""

    of_training: Gaussian
    of_all: Callable[[], Gaussian]


def best_shrinkage(
    log_error: Callable[[Shrinkage], float],
    layout: Layout,
    budget: Budget,
    search: bool = True,
    rank: int = RANK,
) -> Shrinkage:
    """The shrinkage with the least `log_error`, from starts for a long, a middling and a short record."""
    on_a_grid = layout.periodic is not None
    ladders = {name: values for name, values in LADDERS.items() if search and (on_a_grid or name != "pooled")}
    starts = [
        Shrinkage(),
        Shrinkage(tapered=0.0, ridge=1e-3),
        Shrinkage(0.5, 0.6, 0.3 * on_a_grid, older=100.0),
    ]
    space = Space([dataclasses.replace(start, rank=rank) for start in starts], ladders, least_gain=0.001)
    with budget.stage("fitting the linear model", "settings") as counter:

        def loss(shrinkage: Shrinkage) -> float:
            counter.update()
            return log_error(shrinkage)

        return descend(loss, space, budget, 2 * budget.candidates)


def archive_gaussians(
    dataset: Dataset, layout: Layout, cycles: list[float], search: bool, budget: Budget
) -> Fits:
    """The autoregression that filters held-out frames best. Without `search`, few shrinkages are tried."""
    most = max(min(_MOST_FRAMES, _VALUES_FITTED // layout.sea.size), 4 * dataset.window)
    folds = [_Fold.of(dataset, *split, most, layout, cycles) for split in _splits(dataset, layout)]
    first = folds[0]

    @functools.cache
    def errors(shrinkage: Shrinkage, dense: bool) -> list[Errors]:
        return [fold.tried(shrinkage, dense) for fold in folds]

    def log_error(shrinkage: Shrinkage, dense: bool = False) -> float:
        return math.log(math.hypot(*(each.rmse for each in errors(shrinkage, dense))))

    def priced(shrinkage: Shrinkage) -> float:
        return log_error(shrinkage, dense=True) + _PRICE_OF_DOUBLING * math.log2(shrinkage.rank)

    # The search is cheap with few EOFs, so it is redone at the best rank only if that rank gains much.
    rough = best_shrinkage(log_error, layout, budget.share(0.3), search, _FIRST_RANK)
    best = descend(priced, Space([rough], {"rank": _RANKS}, least_gain=0.0), budget)
    if (
        budget.placement.agreed(np.float32(log_error(rough) - log_error(best))) > _CHANGE
        and budget.left() > 0
    ):
        anew = best_shrinkage(log_error, layout, budget, search, best.rank)
        best = descend(log_error, Space([best, anew], {}, least_gain=0.0), budget)
    # In-sample variances are too small for new frames, so they are scaled to the held-out errors.
    factor = float(np.mean([each.factor for each in errors(best, False)]))
    seasons = None
    if search and first.trend.periods and budget.left() > 0:
        seasons, error = first.seasonal(best)
        gain = float(budget.placement.agreed(np.float32(1 - error / errors(best, False)[0].rmse)))
        _log.info("seasonal dynamics gain %.4f", gain)
        seasons = seasons if gain > 0 else None

    def finished(trend: Trend, moments: Moments, seasons: Seasons | None) -> Autoregression:
        model = moments.with_texture(moments.model(trend, best))
        return (seasons.put_in(model) if seasons else model).scaled(factor)

    def of_all() -> Autoregression:
        runs = Runs.of(dataset, np.union1d(dataset.training, dataset.validation), most)
        trend, moments = runs.fitted(layout, cycles)
        seasonal = seasons is not None and trend.periods[:1] == (seasons.period,)
        return finished(trend, moments, Seasons.of(trend, moments, runs.frames, best) if seasonal else None)

    return Fits(finished(first.trend, first.moments, seasons), of_all)
