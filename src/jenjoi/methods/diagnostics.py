"""A method's diagnostics for each window: innovation statistics, inflation and the log-likelihood."""

import collections
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.dense import eigh
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio
from jenjoi.observations import Likelihood

_Fields = collections.namedtuple("_Fields", "observed innovation inflation effective_size failed")
# These are attributes and no part of the tuple, so that a program may go on unpacking its five fields.
_BESIDE = ("log_likelihood", "std_factor", "misfit")


def _flattened(info: Any) -> tuple[list[Any], tuple[str, ...]]:
    return list(entries(info).values()), tuple(entries(info))


def _unflattened(names: tuple[str, ...], values: Any) -> Any:
    return info_from(dict(zip(names, values, strict=True)))


class _Diagnostics:
    log_likelihood: Any = None
    std_factor: Any = None
    misfit: Any = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flattened, _unflattened)

    def __reduce__(self) -> Any:
        return info_from, (entries(self),)

    def _replace(self, /, **changes: Any) -> Self:
        return info_from(entries(self) | changes)

    def plus(self, **diagnostics: Array) -> Any:
        """A named tuple of these and a method's own `diagnostics`, which `result.info` then has too."""
        return self._replace(**diagnostics)


class Info(_Diagnostics, _Fields):
    """Diagnostics of a window; `jenjoi.filter` stacks them, one entry per window.

    Attributes:
        observed: The number of observations used.
        innovation: The mean of (y − h(mean))² / (error variance + ensemble variance), 0 with
            nothing observed. It is taken on the forecast, before inflation, and is near 1 in a
            calibrated filter. A method that makes no forecast, as `enjoi`, takes it on the analysis.
        inflation: The factor by which the forecast's variance was raised.
        effective_size: The effective number of members; for a particle filter, before it resamples.
        failed: Whether a member is no longer finite.
        log_likelihood: log p(the window's observations | the earlier ones), in the user's units.
        std_factor: The observations' error as the method estimates it, over the one given; or None.
        misfit: The mean of (y − h(member))² / error variance after the analysis. It is 1 for members that
            are drawn from the posterior. `kalman` gives None.
    """


def entries(info: Any) -> dict[str, Any]:
    """All diagnostics of `info` by name, including those that are not fields of its tuple."""
    return info._asdict() | {name: getattr(info, name, None) for name in _BESIDE}


def info_from(diagnostics: dict[str, Any]) -> Any:
    """The inverse of `entries`. The type depends on the names alone."""
    fields = {name: value for name, value in diagnostics.items() if name not in _BESIDE}
    info = _info_type(tuple(fields))(**fields)
    vars(info).update({name: diagnostics.get(name) for name in _BESIDE})
    return info


@functools.cache
def _info_type(names: tuple[str, ...]) -> Any:
    if names == Info._fields:
        return Info
    return type("Info", (_Diagnostics, collections.namedtuple("Info", names)), {})


def diagnose(likelihood: Likelihood, windows: Array, inflation: Array | float = 1.0) -> Info:
    """The diagnostics of equally weighted `windows`, `(member, frame, channel, *space)`."""
    members, misfits = len(windows), likelihood.misfits(windows)
    spread = jnp.sum(anomalies(misfits) ** 2, axis=0) / max(members - 1, 1)
    observed = likelihood.mask.sum()
    innovation = ratio(jnp.sum(misfits.mean(axis=0) ** 2 / (likelihood.variance + spread)), observed)
    return Info(observed, innovation, jnp.float32(inflation), jnp.float32(members), jnp.bool_(False))


def diagnose_forecast(likelihood: Likelihood, forecast: Array, inflation: Array | float = 1.0) -> Info:
    """`diagnose` for a forecast ensemble, with the observations' log-likelihood under it."""
    return diagnose(likelihood, forecast, inflation).plus(log_likelihood=log_likelihood(likelihood, forecast))


def log_likelihood(likelihood: Likelihood, forecast: Array) -> Array:
    """log N(y; mean of h(x), (1 − α) P + α diag(P) + R), with P the covariance of h(x) over the `forecast`.

    Few members give poor correlations, so those are shrunk by the α of Schäfer and Strimmer (2005): their
    sampling variance over their mean square. It vanishes as the ensemble grows, which makes this the Kalman
    filter's likelihood on a linear system.
    """
    misfits, degrees = likelihood.misfits(forecast), max(len(forecast) - 1, 1)
    innovation, factors = misfits.mean(axis=0), anomalies(misfits) / math.sqrt(degrees)
    own = jnp.sum(factors**2, axis=0)
    standard, count = factors * jax.lax.rsqrt(own + 1e-20), jnp.sum(own > 1e-20, dtype=jnp.float32)
    chance = count * (count - 1) / degrees
    shrinkage = (chance + 1e-3) / (jnp.maximum(jnp.sum(_gram(standard) ** 2) - count, chance) + 1e-3)

    diagonal = likelihood.variance + shrinkage * own
    factors, innovation = factors * jax.lax.rsqrt(diagonal), innovation * jax.lax.rsqrt(diagonal)
    values, vectors = eigh(_gram(factors))
    values = (1 - shrinkage) * jnp.maximum(values, 0)
    with jax.default_matmul_precision("highest"):
        if len(factors) <= innovation.size:
            along = jnp.tensordot(factors, innovation, innovation.ndim) @ vectors
            explained = (1 - shrinkage) * along**2 / (1 + values)
        else:
            explained = (innovation.ravel() @ vectors) ** 2 * values / (1 + values)
    squares = jnp.sum(innovation**2) - explained.sum()
    return log_normaliser(likelihood, diagonal) - (squares + jnp.log1p(values).sum()) / 2


def log_normaliser(likelihood: Likelihood, variance: Array) -> Array:
    """The log normalising constant of independent Gaussians with that `variance`, in the user's units."""
    return -jnp.sum(jnp.log(2 * math.pi * variance) / 2 + jnp.log(likelihood.unit), where=likelihood.mask)


def _gram(factors: Array) -> Array:
    """F Fᵀ or Fᵀ F, whichever is smaller."""
    if len(factors) > factors[0].size:
        factors = factors.reshape(len(factors), -1).T
    axes = tuple(range(1, factors.ndim))
    return jnp.tensordot(factors, factors, (axes, axes), precision="highest")
