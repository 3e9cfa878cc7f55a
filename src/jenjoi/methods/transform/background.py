"""The transform filter's hybrid background-error covariance: a localised ensemble part and a static one."""

import math

import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import EnsembleCovariance
from jenjoi.model.model import Model

# Sparse observations leave more of their error at large scales than dense ones would.
_BROADNESS = 3.0


def static_covariance(model: Model, variance: Array) -> Covariance:
    """The static covariance, scaled to unit variance, for a background error of this mean `variance`.

    It is the climate's posterior under the white observation noise that leaves `_BROADNESS` times that
    variance: the climate itself for a large error, and flat over the climate's modes for a small one.
    """
    climate = model.process.surrogate.window
    sigmas = jnp.geomspace(1e-4, 1e3, 22, dtype=jnp.float32)
    left = climate.given_noise(sigmas[:, None]).variance
    # Invert σ ↦ posterior variance, by piecewise linear interpolation in the logarithms.
    rungs = jnp.log(left)
    passed = jnp.clip((jnp.log(_BROADNESS * variance) - rungs[:-1]) / (jnp.diff(rungs) + 1e-9), 0, 1)
    static = climate.given_noise(1e-4 * 10 ** (passed.sum() / 3))
    return static.scaled(1 / static.variance)


class Background:
    """B = taper ∘ P + `amplitude` · `static` · `amplitude`, where P is the sample covariance of `anomalies`.

    The anomalies are `(member, frame, channel, *space)`, and their frames end with a whole window.
    """

    def __init__(
        self, model: Model, anomalies: Array, bandwidth: Array, static: Covariance, amplitude: Array
    ) -> None:
        self._model, self._static, self._amplitude = model, static, model.sea * amplitude
        self._factors = anomalies / math.sqrt(len(anomalies) - 1)
        self._ensemble = EnsembleCovariance(self._factors[:, -model.future :], model.grid, bandwidth)
        self._future_static = static.last_frames(model.future)

    def on_future(self, x: Array) -> Array:
        """The product with B's block for the future frames, which are all that is observed."""
        return self._ensemble.multiply(x) + self._amplitude * self._future_static(self._amplitude * x)

    def increments(self, x: Array) -> tuple[Array, Array]:
        """B times the future `x`: the ensemble's part on all frames, and the static part on the window."""
        window = jnp.pad(self._amplitude * x, [(self._model.past, 0)] + [(0, 0)] * (x.ndim - 1))
        return self._ensemble.cross(self._factors, x), self._amplitude * self._static.multiply(window[None])[
            0
        ]
