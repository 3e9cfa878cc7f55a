"""A local factor on the posterior variance, as in a Student-t process (Shah, Wilson and Ghahramani 2014).

A frame's reports move a cell's forecast, of variance P, by an increment δ, and leave the variance A. Under
the model, χ² = δ² / P has the mean n = 1 − A / P. Sums of both over the frames nearby give the factor

    (ν g + Σ χ²) / (ν + Σ n)

on the cell's variance, where g is the same ratio for the whole field, shrunk to 1 in a cell that no report
has informed of late. The memory of the sums and ν are those that have best predicted each frame's χ² before
it was seen. The factor is 1 until they beat the model's own variance by more than chance would.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.gaussian.base import Innovation, Posterior, pushed
from jenjoi.linalg.krylov import ratio

# The candidates: decay times in frames, and degrees of freedom ν. With the last ν, cells share one factor.
_DECAYS = np.exp(-1 / np.array([2, 8, 32, 128], np.float32))
_DEGREES = np.array([2, 8, 32, 1e6], np.float32)
# By Ville's inequality, a run under the model itself ever reaches this log-likelihood ratio one time in 100.
_EVIDENCE = math.log(100 * _DECAYS.size * _DEGREES.size)


class Volatility(NamedTuple):
    """A run's statistics of its analysis increments, from which the variance factor is estimated.

    Attributes:
        sums: χ² and n, summed with each decay up to each frame within the lag;
            `(frame, decay, 2, values + 1)`. The last value stands for the whole field.
        evidence: The log-likelihood ratio of each decay and ν to a factor of 1.
    """

    sums: Array
    evidence: Array

    @classmethod
    def unknown(cls, frames: int, values: int) -> "Volatility":
        sums = jnp.zeros((frames, len(_DECAYS), 2, values + 1), jnp.float32)
        return cls(sums, jnp.zeros((len(_DECAYS), len(_DEGREES)), jnp.float32))

    def updated(self, innovation: Innovation, analysis: Posterior) -> "Volatility":
        """Add one frame, given its forecast in `innovation` and its `analysis`."""
        innovation, analysis = jax.lax.stop_gradient((innovation, analysis))
        squares = ratio((analysis.mean - innovation.mean) ** 2, innovation.variance)
        shares = ratio(jnp.maximum(innovation.variance - analysis.variance, 0), innovation.variance)
        before = self.sums[-1] * _DECAYS[:, None, None]

        factors = _factor(before[:, None], _DEGREES[:, None])
        gains = jnp.sum(squares * (1 - 1 / factors) - shares * jnp.log(factors), axis=-1) / 2
        # One report moves many cells, and must count only once.
        gains *= jnp.minimum(ratio(innovation.places.astype(jnp.float32), shares.sum()), 1)

        latest = jnp.stack([jnp.append(squares, innovation.squares), jnp.append(shares, innovation.places)])
        return Volatility(pushed(self.sums, before + latest), self.evidence + gains)

    def applied(self, posterior: Posterior, back: Array | int) -> Posterior:
        """Rescale the `posterior` of the frame `back` frames ago by each cell's variance factor."""
        row, column = jnp.unravel_index(self.evidence.argmax(), self.evidence.shape)
        decay = jnp.asarray(_DECAYS)[row]
        ahead = jnp.arange(1 - len(self.sums), 1) + back
        # A frame's own terms are its sums less the decayed ones before, so this adds the later ones, decayed.
        weights = (ahead >= 0) * decay ** jnp.abs(ahead) * (1 - decay**2 * (ahead < back))
        sums = jnp.sum(weights[:, None, None] * self.sums[:, row], axis=0)
        factor = jnp.where(self.evidence.max() > _EVIDENCE, _factor(sums, jnp.asarray(_DEGREES)[column]), 1)
        return Posterior(posterior.mean, factor * posterior.variance, jnp.sqrt(factor) * posterior.anomalies)


def _factor(sums: Array, degrees: Array | np.ndarray) -> Array:
    """The variance factor, `(..., values)`, from the `sums` of χ² and n, `(..., 2, values + 1)`."""
    squares, shares = sums[..., 0, :], sums[..., 1, :]
    overall = (_DEGREES[0] + squares[..., -1:]) / (_DEGREES[0] + shares[..., -1:])
    # The whole field's errors say nothing of a cell that no report informs.
    overall += (1 - overall) * jnp.exp(-shares[..., :-1])
    return (degrees * overall + squares[..., :-1]) / (degrees + shares[..., :-1])
