"""The Kalman gains of an `Autoregression`, in NumPy, for runs that are too short to repay compiling."""

import jax
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression


class Riccati:
    """The recursion of the state's covariance P, which does not depend on the observed values.

    Attributes:
        model: The autoregression, with NumPy arrays of `dtype`. Its trend and its seasons are not used.
        rank: The length of z, the part of the state that is observed.
        climate: The climatological P, from which a cold start begins.
    """

    def __init__(self, model: Autoregression, dtype: type = np.float32) -> None:
        self.model: Autoregression = jax.tree.map(lambda x: np.asarray(x, dtype), model)
        self.rank = len(model.step)
        self.climate = np.asarray(self.model.climate @ self.model.climate.T)
        self._model_error = self.model.noise @ self.model.noise.T

    def predicted(self, covariance: np.ndarray) -> np.ndarray:
        """F P Fᵀ + Q."""
        covariance = self.model.forecast(self.model.forecast(covariance).T)
        covariance[: self.rank, : self.rank] += self._model_error
        return covariance

    def updated(
        self, covariance: np.ndarray, operator: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gain, `(state, report)`, and the next P, for reports of `operator` z + N(0, `variance`)."""
        cross = operator @ covariance[: self.rank]
        gain = cross.T @ np.linalg.inv(cross[:, : self.rank] @ operator.T + np.diag(variance))
        covariance = covariance - gain @ cross
        return gain, (covariance + covariance.T) / 2
