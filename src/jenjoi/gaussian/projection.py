"""An `Autoregression` without a record: a covariance of windows, projected on its leading EOFs."""

import math

import jax
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.moments import MEANS, RANK, Shrinkage, regressed
from jenjoi.gaussian.trend import Trend
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.eof import leading_modes

_SAMPLED_VALUES, _SAMPLES = 2**23, (16, 4 * RANK)


def projected_autoregression(climate: Covariance, sea: np.ndarray) -> Autoregression:
    """The regression of a window's last frame on the one or two before it, on the cells of `sea`.

    Draws give the EOFs and the variance that those leave out. The EOFs' lagged covariances are exact, since
    a large grid affords fewer draws than the regression has predictors.
    """
    count = int(np.clip(_SAMPLED_VALUES // math.prod(climate.shape), *_SAMPLES))
    draws = np.asarray(sea * climate.sample(jax.random.key(0), count)).reshape(count, climate.shape[0], -1)
    unseen, seen = np.split(draws, [count // 4])
    patterns = leading_modes(seen.reshape(-1, sea.size))[1][: min(RANK, int(sea.sum()))] * sea.ravel()
    rest = unseen[:, -1] - unseen[:, -1] @ patterns.T @ patterns
    left_out = np.mean(rest**2, axis=0) + 1e-6 * sea.ravel()

    means = ((1.0, min(len(patterns), MEANS[0][1])),) * (climate.shape[0] > 2)
    joint = _lagged_covariance(climate, [patterns, patterns, *(patterns[:length] for _, length in means)])
    trend = Trend((), *jax.device_put([np.zeros(shape, np.float32) for shape in [(1, sea.size), 1]]))
    return regressed(trend, patterns.T, left_out, joint, Shrinkage.ridge, means)


def _lagged_covariance(climate: Covariance, patterns: list[np.ndarray]) -> np.ndarray:
    """The joint covariance of the coefficients of each `patterns`[k], k frames before a window's last."""
    rows = []
    for lag, own in enumerate(patterns):
        windows = np.zeros((len(own), climate.shape[0], own.shape[1]), np.float32)
        windows[:, -1 - lag] = own
        images = np.asarray(climate.multiply(windows.reshape(-1, *climate.shape))).reshape(windows.shape)  # type: ignore[arg-type]
        rows.append([images[:, -1 - other] @ theirs.T for other, theirs in enumerate(patterns)])
    joint = np.block(rows).astype(float)
    return (joint + joint.T) / 2
