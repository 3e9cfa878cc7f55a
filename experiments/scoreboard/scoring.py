"""One way to score every side: by the ensemble CRPS of its members, and the RMSE of their mean."""

import numpy as np
from scipy.optimize import minimize_scalar

from experiments.scoreboard.trial import MEMBERS, Estimate, Trial

_BLOCKS = 10
_FEWEST_RUNS = 3  # With fewer, the error bar comes from blocks of time.
_MOST_VALUES_TO_TUNE = 100_000
_WEIGHT, CRPS, SQUARE, _VARIANCE = range(4)


def members_of(estimate: Estimate, factor: float = 1.0, lowest: float = -np.inf) -> np.ndarray:
    """A rival's members, with `factor` times its spread.

    Those of a Gaussian have its mean and variance exactly, in every cell, as jenjoi's best do. Independent
    draws would cost the rival several percent of CRPS.
    """
    anomalies = estimate.anomalies
    if anomalies is None:
        draws = np.random.default_rng(0).standard_normal((MEMBERS, *estimate.mean.shape), np.float32)
        anomalies = estimate.spread * (draws - draws.mean(axis=0)) / draws.std(axis=0)
    return np.maximum(estimate.mean + factor * anomalies, lowest)


def block_sums(members: np.ndarray, trial: Trial) -> np.ndarray:
    """Weighted sums of 1, the CRPS, the squared error and the variance, for each block of time."""
    known, weights = _scored(trial)
    # A hole counts as the worst possible answer, and not as a value left out.
    errors = np.nan_to_num(members[:, known] - trial.truth[known], nan=1e15, posinf=1e15, neginf=1e15)
    terms = [np.ones(len(weights)), _crps(errors), errors.mean(axis=0) ** 2, errors.var(axis=0)]
    return np.array([x.sum(axis=1) for x in np.array_split(weights * np.array(terms, float), _BLOCKS, 1)])


def coverage(trial: Trial, members: np.ndarray) -> float:
    """The share of the truth within 1.645 spreads of the mean, which should be 90%."""
    known, weights = _scored(trial)
    errors = members[:, known] - trial.truth[known]
    return float(np.average(np.abs(errors.mean(axis=0)) <= 1.645 * errors.std(axis=0), weights=weights))


def roughness(trial: Trial, members: np.ndarray) -> dict[str, float]:
    """The size of the members' second differences along the last axis of space, over the truth's."""
    axis = min(2, trial.truth.ndim - 1)
    theirs, ours = np.diff(trial.truth, 2, axis), np.diff(members, 2, 1 + axis)
    known = ~np.isnan(theirs)
    return {"roughness": float(np.sqrt(np.mean(ours[:, known] ** 2) / np.mean(theirs[known] ** 2)))}


def best_factor(estimate: Estimate, trial: Trial, lowest: float) -> tuple[float, float]:
    """The factor on a rival's spread that gives it the least CRPS, and that CRPS."""
    known, weights = _scored(trial)
    some = slice(None, None, 1 + len(weights) // _MOST_VALUES_TO_TUNE)
    anomalies = (members_of(estimate) - estimate.mean)[:, known][:, some]
    mean, truth = estimate.mean[known][some], trial.truth[known][some]
    if not np.isfinite(mean + anomalies).all():
        return 1.0, np.inf

    def crps(log_factor: float) -> float:
        errors = np.maximum(mean + np.exp(log_factor) * anomalies, lowest) - truth
        return float(np.average(_crps(errors), weights=weights[some]))

    matched = np.log(np.std(mean - truth) / (anomalies.std() + 1e-30) + 1e-30)
    best = minimize_scalar(crps, bounds=(matched - 2, matched + 1), options={"xatol": 0.01})
    return float(np.exp(best.x)), float(best.fun)


def summary(sums: np.ndarray) -> dict[str, float]:
    """The scores of `block_sums` stacked over runs."""
    means = sums.sum(axis=(0, 1)) / sums[..., _WEIGHT].sum()
    rmse = means[SQUARE] ** 0.5
    return {"crps": means[CRPS], "rmse": rmse, "spread/skill": means[_VARIANCE] ** 0.5 / rmse}


def ratio(ours: np.ndarray, theirs: np.ndarray, term: int) -> tuple[float, float]:
    """Our CRPS or RMSE over theirs, and its jackknife standard error over paired runs or blocks."""
    units = np.stack([ours[..., term], theirs[..., term]], axis=-1)
    units = units.sum(axis=1) if len(units) >= _FEWEST_RUNS else units.reshape(-1, 2)
    power, total = 0.5 if term == SQUARE else 1, units.sum(axis=0)
    left_out = np.divide(*(total - units).T) ** power
    return float(np.divide(*total) ** power), float(left_out.std() * (len(units) - 1) ** 0.5)


def _scored(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(trial.truth)
    known[: trial.spin_up] = False
    return known, np.broadcast_to(trial.weights, known.shape)[known]


def _crps(errors: np.ndarray) -> np.ndarray:
    members = len(errors)
    factors = (2 * np.arange(members) + 1 - members) / members**2
    return np.abs(errors).mean(axis=0) - factors @ np.sort(errors, axis=0)
