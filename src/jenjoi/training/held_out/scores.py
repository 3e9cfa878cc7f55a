"""An ensemble's scores against held-out values, and a paired test of whether one score is lower."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi import metrics

_BLOCKS = 8  # Of each group's frames. Errors are correlated in time, so only long blocks vary independently.
# Observation error adds a CRPS that no method can lower. It is only estimated, so not all is subtracted.
_NOISE_REMOVED, _LEAST_KEPT = 0.9, 0.05
# CRPS hardly notices a spread that is a fifth too small, which a long run would not survive.
_SPREAD_PENALTY, _SAFE_VARIANCE = 0.2, 0.95
# A normal forecast with s times the right spread has √(2 + 2s²) − s times the CRPS. With the variance off by
# this factor that is 2.5% more or worse, which a search notices, so the penalty grows no further.
_NOTICED_FACTOR = 2.0


class Scores(NamedTuple):
    """Sums over the targets of each frame and variable, `(group, time, channel)`.

    A group is the runs of one observing network, end to end. Most sums are in normalised units.

    Attributes:
        count: The number of targets, or their area.
        noise_crps: What the truth itself would score against noisy targets.
        variance: The ensemble variance plus the targets' error variance; NaN if it is not to be judged.
        squares, squares_in_units: The squared error of the members' mean.
        standard_squares: The squared error divided by `variance`, target by target.
    """

    count: np.ndarray  # type: ignore[assignment]
    crps: np.ndarray
    noise_crps: np.ndarray
    variance: np.ndarray
    squares: np.ndarray
    squares_in_units: np.ndarray
    standard_squares: np.ndarray

    @classmethod
    def of_runs(cls, sums: Sequence[Array | np.ndarray], groups: int) -> "Scores":
        """Join the runs' summed `terms`, each `(term, time, channel)`. Run i is in group i mod `groups`."""
        joined = [np.concatenate(sums[group::groups], axis=1) for group in range(groups)]
        return cls(*np.stack(joined, axis=1))

    @property
    def rmse(self) -> np.ndarray:
        """Each variable's RMSE, in the user's units."""
        counts = self.count.sum(axis=(0, 1))
        return np.sqrt(self.squares_in_units.sum(axis=(0, 1)) / np.where(counts > 0, counts, np.nan))

    @property
    def log_crps(self) -> np.ndarray:
        """Each block's log CRPS, `(group, block)`. In logarithms the hardest group does not decide alone."""
        excess = self.crps - _NOISE_REMOVED * self.noise_crps
        return _log_by_block(max(excess, _LEAST_KEPT * self.crps, key=np.sum), self.count)

    @property
    def log_rmse(self) -> np.ndarray:
        """Each block's log RMSE of the ensemble mean, `(group, block)`."""
        return _log_by_block(self.squares, self.count) / 2

    @property
    def loss(self) -> np.ndarray:
        """What tuning lowers: `log_crps`, and a penalty on a variance that does not match the error."""
        with np.errstate(all="ignore"):
            ratios = self.variance.sum(axis=(1, 2)) / self.squares.sum(axis=(1, 2))
            judged = ratios[~np.isnan(ratios)]
            mismatch = np.log(judged / _SAFE_VARIANCE).sum() / max(len(judged), 1)
        penalty = _SPREAD_PENALTY * np.minimum(np.abs(mismatch), math.log(_NOTICED_FACTOR)) ** 2
        return _infinite_if_failed(self.log_crps + penalty)


def terms(predicted: Array, target: Array, noise: Array | None, miss_in_units: Array) -> Array:
    """Each target's part in each sum of `Scores`, `(term, ...)`, for members `predicted`, `(member, ...)`.

    A target with a `noise` variance is scored against the normal distribution of the members plus that noise.
    """
    error = target - predicted.mean(axis=0)
    variance = predicted.var(axis=0)
    if noise is None:
        crps = metrics.crps(predicted, target, axis=())
        noise_crps = jnp.zeros_like(crps)
    else:
        variance += noise
        crps = metrics.gaussian_crps(error, jnp.sqrt(variance))
        noise_crps = jnp.sqrt(noise / math.pi)
    squares = [error**2, miss_in_units**2, error**2 / (variance + 1e-30)]
    return jnp.stack([jnp.ones_like(error), crps, noise_crps, variance, *squares])


def is_clearly_lower(ours: np.ndarray, theirs: np.ndarray, least: float = 0.0) -> bool:
    """Whether the mean of `ours`, `(group, block)`, is below that of `theirs` by a paired standard error.

    Both are logarithms, so `least` is the smallest relative gain that counts.
    """
    if not np.isfinite([ours, theirs]).all():
        return bool(ours.mean() < theirs.mean())
    gains = theirs - ours
    error = math.sqrt(gains.var(axis=1, ddof=1).mean() / gains.size) if gains.shape[1] > 1 else 0.0
    return bool(gains.mean() > max(error, least))


def _log_by_block(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each group's log(Σ sums / Σ counts), as the mean of one value per time block (the delta method)."""
    frames = sums.shape[1]
    edges = np.unique(np.arange(_BLOCKS) * frames // _BLOCKS)
    sums, counts = (np.add.reduceat(x.sum(axis=2, dtype=float), edges, axis=1) for x in (sums, counts))
    with np.errstate(all="ignore"):
        mean = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
        return _infinite_if_failed(np.log(mean) + (sums - mean * counts) / sums.mean(axis=1, keepdims=True))


def _infinite_if_failed(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values).all() else np.full_like(values, np.inf)
