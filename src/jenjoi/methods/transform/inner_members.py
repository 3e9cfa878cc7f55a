"""Running a larger ensemble inside the filter than the one that it returns."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio


def mixtures(members: Array, count: int) -> Array:
    """`count` anomalies, mixed at random from those of the fewer `members`, with the same covariance."""
    draws = np.random.default_rng(0).standard_normal((count, len(members)))
    mixing = np.linalg.qr(draws - draws.mean(axis=0)).Q * ((count - 1) / (len(members) - 1)) ** 0.5
    return jnp.tensordot(mixing.astype(np.float32), anomalies(members), 1, precision="highest")


def representatives(members: Array, count: int) -> Array:
    """The first `count` of the `members`, shifted and scaled in each cell to the mean and variance of all.

    Their spread, with divisor N as results give it, is then the best estimate of the error.
    """
    chosen = anomalies(members[:count])
    scale = jnp.sqrt(ratio(members.var(axis=0, ddof=1), chosen.var(axis=0)))
    return members.mean(axis=0) + scale * chosen
