"""Forcing of a forecast: seasonal and diurnal cycles, and a response to auxiliary fields."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.regression import Regression
from jenjoi.model.labels import Labels

_LARGEST_LOG_SIZE = 0.7


class Cycles(struct.PyTreeNode):
    """A forecast's bias and the size of its error, as harmonics in time.

    Attributes:
        periods: The harmonics' periods, in frames.
        centre: The mean of `waves` over the archive, `(wave,)`.
        bias: The bias's coefficients, `(wave, future, channel, *space)`.
        log_size: The coefficients of the log of a factor on the error's standard deviation, `(wave,)`.
    """

    periods: tuple[float, ...] = struct.field(pytree_node=False)
    centre: Array
    bias: Array
    log_size: Array

    @staticmethod
    def waves(periods: tuple[float, ...], frame: Array | np.ndarray) -> Array:
        """The sine and cosine of each period at a `frame` number, `(..., wave)`."""
        phase = 2 * np.pi * (jnp.asarray(frame, jnp.float32)[..., None] / np.array(periods, np.float32) % 1)
        return jnp.concatenate([jnp.sin(phase), jnp.cos(phase)], axis=-1)

    def at(self, frame: Array) -> tuple[Array, Array]:
        """The bias, and the factor on the error's standard deviation, of a future that begins at `frame`."""
        waves = self.waves(self.periods, frame) - self.centre
        log_size = jnp.clip(jnp.sum(waves * self.log_size, axis=-1), -_LARGEST_LOG_SIZE, _LARGEST_LOG_SIZE)
        return jnp.tensordot(waves, self.bias, 1, precision="highest"), jnp.exp(log_size)


class Response(struct.PyTreeNode):
    """A linear correction of the forecast, from the past and from auxiliary fields of the future frames.

    Attributes:
        mean, scale: The auxiliary fields' normalisation, `(field, 1, ...)`.
        error: The model error Q of the corrected forecast.
        labels: The auxiliary fields' names and units, if they came as an xarray object.
    """

    regression: Regression
    mean: Array
    scale: Array
    error: Covariance
    labels: Labels | None = struct.field(pytree_node=False, default=None)

    @staticmethod
    def predictors(past: Array, given: Array) -> Array:
        """Pasts and normalised auxiliary frames of one batch, as frames of a single channel."""
        return jnp.concatenate([x.reshape(len(x), -1, 1, *x.shape[3:]) for x in (past, given)], axis=1)

    def __call__(self, past: Array, auxiliary: Array) -> Array:
        """The correction, for `auxiliary` in user units, `([batch,] future, field, *space)`, NaN as mean."""
        given = jnp.nan_to_num((auxiliary - self.mean) / self.scale)
        given = jnp.broadcast_to(given, (len(past), *given.shape[1 - past.ndim :]))
        return self.regression(self.predictors(past, given)).reshape(len(past), *self.error.shape)


class Forcing(struct.PyTreeNode):
    """What is added to the forecast of one window, or of each in a batch.

    Attributes:
        bias: The seasonal and diurnal bias, `([batch,] future, channel, *space)` or 0.
        auxiliary: The auxiliary fields of the future frames, if there is a `response` to them.
    """

    bias: Array | float
    response: Response | None
    auxiliary: Array | None

    def __call__(self, past: Array) -> Array | float:
        if self.response is None or self.auxiliary is None:
            return self.bias
        return self.bias + self.response(past, self.auxiliary)
