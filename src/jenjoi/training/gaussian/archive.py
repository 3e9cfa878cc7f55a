"""The Gaussian model of a clean archive."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.moments import Layout, Moments, Shrinkage
from jenjoi.gaussian.trend import Trend
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.search import Ladders, least

LADDERS: Ladders = {
    "reach": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
    "tapered": (0.0, 0.1, 0.3, 0.6, 1.0),
    "pooled": (0.0, 0.1, 0.3, 0.6, 0.9),
    "ridge": (1e-4, 1e-3, 1e-2, 0.1, 0.4, 1.5),
    "older": (1.0, 10.0, 100.0, 1e4),
    "slow": (1.0, 30.0, 1e4),
}
_MOST_FRAMES, _MOST_VALUES, _MOST_HELD_OUT = 8192, 2**25, 600
_ENOUGH_VALUES, _MOST_FOLDS = 10_000, 6
# Made-up networks have this many times the root of the number of values, and this error.
_STATIONS, _MOST_STATIONS, _NOISE = (0.5, 0.5, 1, 2, 4), 256, 0.15
_GAINS = 8  # After so many frames the gain is taken to have settled.


class Runs(NamedTuple):
    """`fields`, `(time, values)`, with their frames' `numbers`, and where a new unbroken run begins."""

    fields: np.ndarray
    numbers: np.ndarray
    breaks: np.ndarray
    auxiliary: np.ndarray | None = None

    @classmethod
    def of(cls, dataset: Dataset, starts: np.ndarray, most: int) -> "Runs":
        """The frames of the windows at `starts`; of too many, the latest."""
        stretches = np.split(starts, np.flatnonzero(np.diff(starts) > 1) + 1)
        frames = [np.arange(each[0], each[-1] + dataset.window) for each in stretches]
        owners = np.repeat(np.arange(len(frames)), list(map(len, frames)))[-most:]
        index = np.concatenate(frames)[-most:]
        return cls(
            dataset.fields[index].reshape(len(index), -1),
            index if dataset.numbers is None else dataset.numbers[index],
            np.flatnonzero(np.diff(owners)) + 1,
            None if dataset.auxiliary is None else dataset.auxiliary[index],
        )

    def fitted(self, layout: Layout, cycles: list[float]) -> tuple[Trend, Moments]:
        trend, anomalies = Trend.fit(self.fields, self.numbers, cycles, self.auxiliary)
        return trend, Moments(np.split(anomalies, self.breaks), layout)


class _Fold(NamedTuple):
    """What some frames teach, and the anomalies of others at the landmarks, run by run."""

    trend: Trend
    moments: Moments
    truths: list[np.ndarray]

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
        trend, moments = Runs.of(dataset, seen, most).fitted(layout, cycles)
        held_out: Any = Runs.of(dataset, unseen, min(most, _MOST_HELD_OUT))
        centres, sizes = jax.vmap(trend.at)(held_out.numbers, held_out.auxiliary)
        truth = ((held_out.fields - np.asarray(centres)) / np.asarray(sizes)[:, None])[:, moments.landmarks]
        return cls(trend, moments, np.split(truth, held_out.breaks))


def _splits(dataset: Dataset, layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The dataset's own; and where that holds out too few values to choose by, other stretches in turn."""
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
    """Functions that give the model of the training frames, to be scored; and that of all, to be kept."""

    of_training: Callable[[], Autoregression]
    of_all: Callable[[], Autoregression]


def searched(
    score: Callable[[Shrinkage], float],
    layout: Layout,
    seconds_left: Callable[[], float],
    thoroughly: bool = True,
) -> Shrinkage:
    """The shrinkage with the least `score`: near those for a long, a middling or a short record."""
    on_a_grid = layout.periodic is not None
    ladders = {
        name: values for name, values in LADDERS.items() if thoroughly and (on_a_grid or name != "pooled")
    }
    starts = [
        Shrinkage(),
        Shrinkage(tapered=0.0, ridge=1e-3),
        Shrinkage(0.5, 0.6, 0.3 * on_a_grid, older=100.0),
    ]
    return least(score, ladders, starts, seconds_left)


def archive_gaussians(
    dataset: Dataset, layout: Layout, cycles: list[float], search: bool, seconds_left: Callable[[], float]
) -> Fits:
    """The model whose shrinkage filters the held-out frames best. Without a `search`, few are tried."""
    most = max(min(_MOST_FRAMES, _MOST_VALUES // layout.sea.size), 4 * dataset.window)
    folds = [_Fold.of(dataset, *split, most, layout, cycles) for split in _splits(dataset, layout)]
    trend, moments, _ = folds[0]

    def errors(shrinkage: Shrinkage) -> tuple[float, float]:
        trials = [_trial(x.moments.model(x.trend, shrinkage, everywhere=False), x.truths) for x in folds]
        rmse, factor = np.transpose(trials)
        return float(np.sqrt(np.mean(rmse**2))), float(factor.mean())

    best = searched(lambda x: errors(x)[0], layout, seconds_left, search)
    # A fit is surer of its own frames than it should be of new ones.
    factor = errors(best)[1]

    def of_all() -> Autoregression:
        starts = np.union1d(dataset.training, dataset.validation)
        trend, moments = Runs.of(dataset, starts, most).fitted(layout, cycles)
        return moments.model(trend, best).scaled(factor)

    return Fits(functools.cache(lambda: moments.model(trend, best).scaled(factor)), of_all)


def _trial(model: Autoregression, runs: list[np.ndarray]) -> tuple[float, float]:
    """The RMSE, and the squared error over the variance, of filters from fixed stations.

    Their gains do not depend on the data, so a few steps of the covariance serve all the frames.
    """
    basis, left_out, step, noise, climate = (
        np.asarray(x) for x in (model.basis, model.left_out, model.step, model.noise, model.climate)
    )
    (rank, size), random, truth = step.shape, np.random.default_rng(0), np.concatenate(runs)
    dynamics, gram, noise = np.zeros((size - rank, size), np.float32), basis.T @ basis, noise @ noise.T
    dynamics[:] = model.replace(step=step[:, :0] @ step[:0]).forecast(np.eye(size, dtype=np.float32))[rank:]
    found: list[Any] = []
    for density in _STATIONS:
        count = int(
            np.clip(density * math.sqrt(len(basis)), 1, min(max(0.75 * len(basis), 1), _MOST_STATIONS))
        )
        seen, covariance, gains = random.permutation(len(basis))[:count], climate @ climate.T, []
        variance, traces = np.float32(_NOISE**2 * np.mean(truth**2)), []
        for frame in range(_GAINS):
            if frame:
                half = np.concatenate([step @ covariance, dynamics @ covariance]).T
                covariance = np.concatenate([step @ half, dynamics @ half])
                covariance[:rank, :rank] += noise
            cross = basis[seen] @ covariance[:rank]
            total = cross[:, :rank] @ basis[seen].T + np.diag(variance + left_out[seen])
            gains.append(cross.T @ np.linalg.inv(total))
            covariance = covariance - gains[-1] @ cross
            covariance = (covariance + covariance.T) / 2
            traces.append((np.vdot(gram, covariance[:rank, :rank]) + left_out.sum()) / len(basis))
        states, ages, rows, whole = [], [], basis[seen], np.concatenate([step, dynamics])
        for run in runs:
            state = np.zeros(size, np.float32)
            reports = run[:, seen] + np.sqrt(variance) * random.standard_normal((len(run), count), np.float32)
            for frame, values in enumerate(reports):
                ages.append(min(frame, _GAINS - 1))
                state = whole @ state
                state += gains[ages[-1]] @ (values - rows @ state[:rank])
                states.append(state[:rank])
        error = np.mean((np.array(states) @ basis.T - truth) ** 2) + 1e-20
        found.append([error, error / np.mean(np.array(traces)[ages])])
    error, factor = np.exp(np.mean(np.log(found), axis=0))
    return float(np.sqrt(error)), float(np.nan_to_num(factor, nan=1, posinf=1))
