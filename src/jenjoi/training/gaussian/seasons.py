"""Dynamics that change with the season: storms, say, travel faster in winter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.moments import Moments, Shrinkage
from jenjoi.gaussian.trend import Trend
from jenjoi.training.gaussian.trial import Errors

_PHASES = 2 * np.pi * np.arange(3) / 3  # Three fix a mean, a sine and a cosine.


class Seasons(NamedTuple):
    """Autoregressions fitted at three phases c of a `period`. A frame at phase φ weighs 1 + cos(φ − c)."""

    period: float
    fits: list[Autoregression]

    @classmethod
    def of(cls, trend: Trend, moments: Moments, frames: list[np.ndarray], shrinkage: Shrinkage) -> "Seasons":
        """The seasons of the trend's first period. `frames` numbers the runs behind the `moments`."""
        weights = zip(*(_weights(trend.periods[0], run) for run in frames), strict=True)
        fits = [moments.weighted(list(each)).model(trend, shrinkage, everywhere=False) for each in weights]
        return cls(trend.periods[0], fits)

    def in_turn(self, errors: list[Errors], frames: np.ndarray) -> Errors:
        """For each of the `frames`, the `errors` of the fit whose phase is nearest."""
        return Errors(*np.choose(_weights(self.period, frames).argmax(axis=0), np.array(errors)))

    def put_in(self, model: Autoregression) -> Autoregression:
        """`model` with a transition and a model error that vary sinusoidally through those of the `fits`."""
        both = np.array([np.hstack([fit.step, _symmetric(np.asarray(fit.noise))]) for fit in self.fits])
        step, noise = jnp.split(both.mean(axis=0), [len(model.climate)], axis=1)
        swing = np.tensordot([np.sin(_PHASES), np.cos(_PHASES)], both, 1) * 2 / len(_PHASES)
        return model.replace(step=step, noise=noise, swing=jnp.asarray(swing, jnp.float32))


def _weights(period: float, frames: np.ndarray) -> np.ndarray:
    return 1 + np.cos(2 * np.pi * (frames / period % 1) - _PHASES[:, None])


def _symmetric(root: np.ndarray) -> np.ndarray:
    """The symmetric square root of the same covariance. It is unique, so it can be interpolated."""
    vectors, sizes, _ = np.linalg.svd(root)
    return vectors * sizes @ vectors.T
