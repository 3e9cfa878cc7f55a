"""The covariance of a forecast window, as the transform filter estimates it."""

import math

import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import EnsembleCovariance, anomalies
from jenjoi.model.model import Model

# Sparse observations leave more of their error at large scales than dense ones would.
_BROADNESS = 3.0


def static_covariance(model: Model, variance: Array) -> Covariance:
    """What an error of this `variance` looks like, as a covariance of unit variance.

    It is the climate's, after as much noisy data as leaves about that variance: the climate itself for
    a large error, and flat over the climate's modes for a small one.
    """
    climate = model.surrogate.window
    sigmas = jnp.geomspace(1e-4, 1e3, 22, dtype=jnp.float32)
    left = climate.given_noise(sigmas[:, None]).variance
    static = climate.given_noise(
        jnp.exp(jnp.interp(jnp.log(_BROADNESS * variance), jnp.log(left), jnp.log(sigmas)))
    )
    return static.scaled(1 / static.variance)


class Background:
    """B = w · taper ∘ P + ((1 − w) v + `added`) · `static` + Q.

    P is the covariance of the members' `expected` windows, v its mean variance, w the `weight`, and
    Q the model's forecast error. Q enters as a matrix, not through samples, so it adds no sampling noise.
    """

    def __init__(
        self, model: Model, expected: Array, bandwidth: Array, weight: Array, static: Covariance, added: Array
    ) -> None:
        factors = anomalies(expected) / math.sqrt(len(expected) - 1)
        variance = jnp.sum(factors**2) / (factors.shape[1] * model.sea.sum())
        factors = jnp.sqrt(weight) * factors
        self._model, self._static = model, static
        self._amplitude = model.sea * jnp.sqrt((1 - weight) * variance + added)
        self._ensemble = EnsembleCovariance(factors, model.grid, bandwidth)
        self._future_ensemble = EnsembleCovariance(factors[:, model.past :], model.grid, bandwidth)
        self._future_static = static.last_frames(model.future)
        self._forecast_error = model.forecast_error.last_frames(model.future)

    def on_future(self, x: Array) -> Array:
        """The product with B's block for the future frames, which are all that is observed."""
        static = self._amplitude * self._future_static(self._amplitude * x)
        return self._future_ensemble.multiply(x) + static + self._model.sea * self._forecast_error(x)

    def to_window(self, x: Array) -> Array:
        """B times `x`, future frames `(batch, future, channel, *space)`, for the whole window."""
        past = self._model.past
        window = jnp.pad(x, [(0, 0), (past, 0)] + [(0, 0)] * (x.ndim - 2))
        product = self._ensemble.multiply(window) + self._amplitude * self._static.multiply(
            self._amplitude * window
        )
        return product.at[:, past:].add(self._model.sea * self._forecast_error(x))
