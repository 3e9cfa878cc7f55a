"""Classical Gaussian estimates, to set beside the filter on real data.

Each takes a training record `(time, cells)` without gaps and observations `(time, cells)` with
NaN where unseen, and returns the posterior mean and standard deviation of every cell.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jenjoi.verification import verify

Gaussian = tuple[np.ndarray, np.ndarray]
Baseline = Callable[[np.ndarray, np.ndarray, float], Gaussian]

_TUNING_FRAMES = 150


def climatology(record: np.ndarray, observations: np.ndarray, std: float) -> Gaussian:
    """The record's mean and standard deviation, whatever is observed."""
    return np.broadcast_to(record.mean(0), observations.shape), np.broadcast_to(
        record.std(0), observations.shape
    )


def optimal_interpolation(record: np.ndarray, observations: np.ndarray, std: float) -> Gaussian:
    """Each frame on its own, with the record's covariance."""
    centre, covariance = record.mean(axis=0), np.cov(record.T)
    means, variances = [], []
    for frame in observations:
        seen = ~np.isnan(frame)
        gain = np.linalg.solve(covariance[seen][:, seen] + std**2 * np.eye(seen.sum()), covariance[seen])
        means.append(centre + (frame - centre)[seen] @ gain)
        variances.append(covariance.diagonal() - np.sum(gain * covariance[seen], axis=0))
    return np.array(means), np.sqrt(variances)


def kalman_filter(record: np.ndarray, observations: np.ndarray, std: float) -> Gaussian:
    """The exact Kalman filter of a vector autoregression on the record's leading EOFs.

    Its rank, order and ridge are those that filter the end of the record best, fitted on the
    frames before it and seen through the observations' own pattern.
    """
    frames = min(_TUNING_FRAMES, len(record) // 6, len(observations))
    earlier, truth = record[:-frames], record[-frames:]
    twin = truth + std * np.random.default_rng(0).standard_normal(truth.shape) + 0 * observations[:frames]
    ranks = {min(rank, record.shape[1], len(earlier) // 2) for rank in (20, 50, 100, 200)}
    basis = _eofs(earlier)

    def error(settings: tuple[int, int, float]) -> float:
        return gaussian_crps(*_filter_autoregression(earlier, basis, twin, std, *settings), truth)

    best = min(itertools.product(sorted(ranks), (1, 2), (1e-5, 1e-4, 1e-3, 1e-2)), key=error)
    return _filter_autoregression(record, _eofs(record), observations, std, *best)


def gaussian_crps(mean: np.ndarray, std: np.ndarray, truth: np.ndarray) -> float:
    """The closed form of the CRPS of a normal distribution, averaged."""
    return float(np.mean(verify.gaussian_crps(truth - mean, std)))


def _eofs(record: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(np.cov(record.T)).eigenvectors[:, ::-1]


def _filter_autoregression(
    record: np.ndarray,
    basis: np.ndarray,
    observations: np.ndarray,
    std: float,
    rank: int,
    order: int,
    ridge: float,
) -> Gaussian:
    centre, basis = record.mean(axis=0), basis[:, :rank]
    series = (record - centre) @ basis
    truncation = np.var(record - centre - series @ basis.T, axis=0)
    lagged = np.concatenate([series[order - lag : len(series) - lag] for lag in range(1, order + 1)], axis=1)
    covariance = lagged.T @ lagged / len(lagged)
    penalty = ridge * np.trace(covariance) / order * np.eye(order * rank)
    dynamics = np.linalg.solve(covariance + penalty, lagged.T @ series[order:] / len(lagged)).T
    noise = np.cov((series[order:] - lagged @ dynamics.T).T) / (1 - min(0.5, order * rank / len(lagged)))

    state, means, variances = np.zeros(order * rank), [], []
    for frame in observations:
        state = np.concatenate([dynamics @ state, state[:-rank]])
        cross = dynamics @ covariance
        covariance = np.block(
            [[cross @ dynamics.T + noise, cross[:, :-rank]], [cross[:, :-rank].T, covariance[:-rank, :-rank]]]
        )
        seen = ~np.isnan(frame)
        cross = basis[seen] @ covariance[:rank]
        gain = np.linalg.solve(cross[:, :rank] @ basis[seen].T + np.diag(std**2 + truncation[seen]), cross).T
        state = state + gain @ ((frame - centre)[seen] - basis[seen] @ state[:rank])
        covariance = covariance - gain @ cross
        covariance = (covariance + covariance.T) / 2
        means.append(centre + basis @ state[:rank])
        variances.append(np.sum(basis @ covariance[:rank, :rank] * basis, axis=1) + truncation)
    return np.array(means), np.sqrt(variances)


BASELINES: dict[str, Baseline] = {
    "climatology": climatology,
    "optimal interpolation": optimal_interpolation,
    "Kalman filter": kalman_filter,
}
