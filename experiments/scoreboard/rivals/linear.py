"""Linear-Gaussian estimates from a long archive: optimal interpolation, and exact Kalman filters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from experiments.scoreboard.trial import Estimate, Rival, grid

_SETTLED = 1e-4  # A relative change of the covariance below which a fixed network's gain is reused.
_UNSTABLE = 100  # Times the climate's variance.
_FOLDS = 4
_RADIUS = 3.0  # In cells, of the local regression.


@dataclasses.dataclass(frozen=True, eq=False)
class Archive:
    """Past `values`, `(time, cell)`, at whole-numbered `frames`. NaN is bridged in time.

    Attributes:
        periods: The lengths in frames of the cycles that it may have, such as the year.
        distances: Between the cells, `(cell, cell)` and in cells, if they have places.
    """

    values: np.ndarray
    frames: np.ndarray
    periods: tuple[float, ...] = ()
    distances: np.ndarray | None = None

    def waves(self, frames: np.ndarray, seasons: bool) -> np.ndarray:
        """A constant, and two harmonics of each cycle that the archive spans twice."""
        lengths = [p / k for p in self.periods for k in (1, 2) if seasons and np.ptp(self.frames) >= 2 * p]
        phases = 2 * np.pi * frames[:, None] / np.array([length for length in lengths if length > 2])
        return np.column_stack([np.ones(len(frames)), np.sin(phases), np.cos(phases)])


@dataclasses.dataclass(frozen=True)
class Sampled:
    """`reports`, `(time, sensor)`, of `operator` · cells with error `std`. `wanted` · cells is asked for.

    Both matrices are the identity by default.
    """

    archive: Archive
    reports: np.ndarray
    frames: np.ndarray
    std: float
    operator: Any = None
    wanted: Any = None


class StateSpace(NamedTuple):
    """z ← `dynamics` z + N(0, `noise`), from N(0, `climate`); cells = `basis` z + N(0, diag(`left_out`))."""

    dynamics: np.ndarray | None
    noise: np.ndarray
    climate: np.ndarray
    basis: Any
    left_out: np.ndarray


def climatology(given: Sampled, seasons: bool = False) -> Estimate:
    """The archive's mean and standard deviation, whatever is observed."""
    return optimal_interpolation(dataclasses.replace(given, reports=np.nan * given.reports), seasons)


def optimal_interpolation(given: Sampled, seasons: bool = False, noise: float = 1.0) -> Estimate:
    """Each frame on its own, with the archive's covariance. `noise` is a factor on the reports' error."""
    basis, series = _eofs(given.archive, seasons)
    climate = np.diag(series.var(axis=0))
    return filtered(given, StateSpace(None, climate, climate, basis, np.zeros(len(basis))), seasons, noise)


def eof_kalman(
    given: Sampled, rank: int, order: int, ridge: float, seasons: bool = False, noise: float = 1.0
) -> Estimate:
    """The Kalman filter of a vector autoregression on the archive's leading EOFs."""
    basis, series = _eofs(given.archive, seasons)
    rank = min(rank, series.shape[1], len(series) // 2)
    left_out = basis[:, rank:] ** 2 @ series[:, rank:].var(axis=0)
    last = _following(given.archive.frames, order)
    lagged, later = np.hstack([series[last - lag, :rank] for lag in range(1, order + 1)]), series[last, :rank]
    climate = lagged.T @ lagged / len(lagged)
    penalty = ridge * np.trace(climate) / order * np.eye(len(climate))
    step = np.linalg.solve(climate + penalty, lagged.T @ later / len(lagged)).T
    error = np.zeros_like(climate)
    error[:rank, :rank] = np.cov((later - lagged @ step.T).T) / (1 - min(0.5, len(climate) / len(lagged)))
    dynamics = np.vstack([step, np.eye(len(climate))[:-rank]])
    readout = np.pad(basis[:, :rank], [(0, 0), (0, len(climate) - rank)])
    return filtered(given, StateSpace(dynamics, error, climate, readout, left_out), seasons, noise)


def cell_kalman(given: Sampled, ridge: float, seasons: bool = True, noise: float = 1.0) -> Estimate:
    """The Kalman filter on all cells, each regressed on its neighbours in the frame before.

    The ridge grows with distance, and the model error is the covariance of cross-validated residuals.
    """
    return filtered(given, _local_regression(given.archive, ridge, seasons), seasons, noise)


def filtered(given: Sampled, system: StateSpace, seasons: bool = False, noise: float = 1.0) -> Estimate:
    """The exact filter. It starts from the climate, and again after any frames that are left out."""
    identity = sparse.identity(len(system.left_out), format="csr")
    operator, wanted = (
        identity if x is None else sparse.csr_array(x) for x in (given.operator, given.wanted)
    )
    centre = given.archive.waves(given.frames, seasons) @ _anomalies(given.archive, seasons)[0]
    rows, readout = operator @ system.basis, wanted @ system.basis
    rows = rows.toarray() if sparse.issparse(rows) else rows
    errors, unresolved = (noise * given.std) ** 2 + operator @ system.left_out, wanted @ system.left_out
    state, prior, before = np.zeros(len(system.climate)), system.climate, None
    means, variances = [], []
    breaks = np.diff(given.frames, prepend=-np.inf) > 1
    for reports, anew in zip(given.reports - centre @ operator.T, breaks, strict=True):
        seen = ~np.isnan(reports)
        if anew or system.dynamics is None:
            state, prior, before = 0 * state, system.climate, before if prior is system.climate else None
        if prior.trace() > _UNSTABLE * system.climate.trace():
            return Estimate(np.full((len(given.reports), wanted.shape[0]), np.nan))
        if before is None or (seen != before).any():
            cross = (rows[seen] @ prior).astype(float)
            total = cross @ rows[seen].T + np.diag(errors[seen])
            gain = linalg.solve(total, cross, assume_a="sym").T if seen.any() else cross.T
            posterior = (prior - gain @ cross).astype(prior.dtype)
            variance = np.asarray(_diagonal(readout, posterior)) + unresolved
            before = seen
            if system.dynamics is not None:
                following = system.dynamics @ posterior @ system.dynamics.T + system.noise
                settled = np.abs(following - prior).max() < _SETTLED * following.max()
                prior, before = (following + following.T) / 2, seen if settled else None
        state = state + gain @ (reports[seen] - rows[seen] @ state)
        means.append(readout @ state)
        variances.append(variance)
        state = state if system.dynamics is None else system.dynamics @ state
    return Estimate(centre @ wanted.T + np.array(means), np.sqrt(np.maximum(variances, 0)))


def _diagonal(readout: Any, covariance: np.ndarray) -> np.ndarray:
    if sparse.issparse(readout):
        return np.ravel(readout.multiply(readout @ covariance).sum(axis=1))
    return np.sum(readout @ covariance * readout, axis=1)


def _following(frames: np.ndarray, order: int) -> np.ndarray:
    """The indices of the frames that have `order` unbroken ones before them."""
    return order + np.flatnonzero(frames[order:] - frames[:-order] == order)


@functools.lru_cache(2)
def _anomalies(archive: Archive, seasons: bool) -> tuple[np.ndarray, np.ndarray]:
    values = pd.DataFrame(archive.values.astype(float)).interpolate(limit_direction="both").to_numpy()
    waves = archive.waves(archive.frames, seasons)
    coefficients = np.linalg.lstsq(waves, values, rcond=1e-3)[0]
    return coefficients, values - waves @ coefficients


@functools.lru_cache(2)
def _eofs(archive: Archive, seasons: bool) -> tuple[np.ndarray, np.ndarray]:
    """`(cell, mode)`, and the archive in them."""
    anomalies = _anomalies(archive, seasons)[1]
    basis = np.linalg.svd(anomalies, full_matrices=False).Vh.T
    return basis, anomalies @ basis


@functools.lru_cache(2)
def _local_regression(archive: Archive, ridge: float, seasons: bool) -> StateSpace:
    anomalies, last = _anomalies(archive, seasons)[1], _following(archive.frames, 1)
    earlier, later, cells = anomalies[last - 1], anomalies[last], anomalies.shape[1]
    distances = 1 - np.eye(cells) if archive.distances is None else archive.distances

    def fitted(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
        step = np.zeros((cells, cells))
        for cell, near in enumerate(map(np.flatnonzero, distances <= _RADIUS)):
            own = gram[np.ix_(near, near)]
            penalty = ridge * (own.diagonal().mean() + 1e-12) * (0.1 + distances[cell, near] ** 2)
            step[cell, near] = np.linalg.solve(own + np.diag(penalty), cross[near, cell])
        return step

    gram, cross, residuals = earlier.T @ earlier, earlier.T @ later, []
    for x, y in zip(np.array_split(earlier, _FOLDS), np.array_split(later, _FOLDS), strict=True):
        residuals.append(y - x @ fitted(gram - x.T @ x, cross - x.T @ y).T)
    parts = fitted(gram, cross), np.cov(np.concatenate(residuals).T), gram / len(earlier)
    step, error, climate = (part.astype(np.float32) for part in parts)
    return StateSpace(step, error, climate, sparse.identity(cells, format="csr"), np.zeros(cells))


def rivals(*, noise: tuple[float, ...] = (1.0,), all_cells: bool = True) -> list[Rival]:
    """The linear rivals of a case. `noise` holds the factors to try, where the reports' error is a guess."""
    found = [
        Rival(
            "optimal interpolation", optimal_interpolation, grid(seasons=(False, True), noise=(0.5, 1, 2, 4))
        ),
        Rival(
            "EOF Kalman filter",
            eof_kalman,
            grid(rank=(20, 50, 100, 200), order=(1, 2), ridge=(1e-5, 1e-3, 1e-2), noise=noise),
        ),
        Rival("all-cell Kalman filter", cell_kalman, grid(ridge=(1e-3, 1e-2, 1e-1, 1.0), noise=noise)),
    ]
    return found[: 2 + all_cells]
