"""The Kalman filter's error for an autoregression on held-out frames, under typical observing networks."""

import math
from typing import NamedTuple

import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.riccati import Riccati

# An observing network repeats after `_CYCLE` frames. The Kalman gains count as steady from the second cycle.
_CYCLE, _MOST_REPORTS = 4, 256


class _ObservingNetwork(NamedTuple):
    """`density` · √n reports of n values, with relative error `noise`, in a patch of a `share` of them."""

    density: float
    noise: float
    moves: bool = False
    share: float = 1.0

    def drawn(self, places: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        """The indices of the values that are observed in each frame of a cycle."""
        covered = math.ceil(self.share * len(places))
        count = int(
            np.clip(self.density * math.sqrt(len(places)), 1, min(max(0.75 * covered, 1), _MOST_REPORTS))
        )

        def once() -> np.ndarray:
            nearest = np.argsort(np.sum((places - random.choice(places)) ** 2, axis=1), kind="stable")
            return random.permutation(nearest[:covered])[:count]

        return [once() for _ in range(_CYCLE)] if self.moves else [once()] * _CYCLE


# Few stations, precise ones, many poor ones, drifters, and a swath or a gap in the clouds.
_NETWORKS = (
    _ObservingNetwork(0.5, 0.15),
    _ObservingNetwork(1, 0.05),
    _ObservingNetwork(4, 0.3),
    _ObservingNetwork(0.5, 0.15, moves=True),
    _ObservingNetwork(2, 0.15, moves=True, share=1 / 8),
)
# Only a dense and precise network shows what the trailing EOFs are worth.
_DENSE = _ObservingNetwork(8, 0.05)


class Errors(NamedTuple):
    """The filter's mean squared errors and its mean analysis variances, `(network, time)`."""

    squares: np.ndarray
    variances: np.ndarray

    @property
    def rmse(self) -> float:
        # Geometric means, so that the poorest network does not decide alone.
        return float(np.exp(np.log(self.squares.mean(axis=1)).mean() / 2))

    @property
    def factor(self) -> float:
        """The factor on the model's variances that would match them to the squared errors."""
        found = np.exp(np.log(self.squares.mean(axis=1) / self.variances.mean(axis=1)).mean())
        return float(np.nan_to_num(found, nan=1, posinf=1))


def trial(model: Autoregression, runs: list[np.ndarray], places: np.ndarray, dense: bool = False) -> Errors:
    """The errors of `model`'s filter on `runs` of anomalies, `(time, values)`, which lie at `places`.

    A filter's gains do not depend on the data, so a few steps of the covariance serve all the frames.
    """
    riccati, random, truth = Riccati(model), np.random.default_rng(0), np.concatenate(runs)
    basis, left_out, rank = np.asarray(model.basis), np.asarray(model.left_out), riccati.rank
    gram, found = basis.T @ basis, []
    ages = [np.minimum(t, _CYCLE + t % _CYCLE) for t in map(np.arange, map(len, runs))]
    for network in _NETWORKS + (_DENSE,) * dense:
        cycle, variance = 2 * network.drawn(places, random), np.float32(network.noise**2 * np.mean(truth**2))
        covariance, gains, traces, rows = riccati.climate, [], [], [basis[seen] for seen in cycle]
        for frame, seen in enumerate(cycle):
            forecast = riccati.predicted(covariance) if frame else covariance
            gain, covariance = riccati.updated(forecast, rows[frame], variance + left_out[seen])
            gains.append(gain)
            traces.append((np.vdot(gram, covariance[:rank, :rank]) + left_out.sum()) / len(basis))
        states = []
        for run, own in zip(runs, ages, strict=True):
            state = np.zeros(len(covariance), np.float32)
            errors = np.sqrt(variance) * random.standard_normal((len(run), len(cycle[0])), np.float32)
            for values, error, age in zip(run, errors, own, strict=True):
                state = riccati.model.forecast(state)
                state += gains[age] @ (values[cycle[age]] + error - rows[age] @ state[:rank])
                states.append(state[:rank])
        squares = np.mean((np.array(states) @ basis.T - truth) ** 2, axis=1) + 1e-20
        found.append([squares, np.array(traces)[np.concatenate(ages)]])
    return Errors(*np.swapaxes(found, 0, 1))
