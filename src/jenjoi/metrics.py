"""Scores of an ensemble `(member, time, *state)` against a truth `(time, *state)`, in their own units.

CRPS, skill and spread follow the paper's appendix. Entries where the truth or the ensemble is NaN,
such as land, are left out. `axis` names the axes of the truth to average over: all by default.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["crps", "rank_histogram", "skill", "spread"]

Axes = int | tuple[int, ...] | None


def crps(ensemble: Any, truth: Any, axis: Axes = None) -> Array:
    """The continuous ranked probability score, mean(Σᵢ |xᵢ − y| / N − Σᵢⱼ |xᵢ − xⱼ| / 2N²)."""
    errors = _errors(ensemble, truth)
    members = len(errors)
    # In sorted order the double sum is a single weighted one.
    weights = (2 * jnp.arange(members) + 1 - members) / members**2
    pairs = jnp.tensordot(weights.astype(errors.dtype), jnp.sort(errors, axis=0), 1, precision="highest")
    return _average(jnp.abs(errors).mean(axis=0) - pairs, errors, axis)


def skill(ensemble: Any, truth: Any, axis: Axes = None) -> Array:
    """The root mean square error of the ensemble's mean."""
    errors = _errors(ensemble, truth)
    return jnp.sqrt(_average(errors.mean(axis=0) ** 2, errors, axis))


def spread(ensemble: Any, truth: Any = None, axis: Axes = None) -> Array:
    """The root of the mean ensemble variance, with divisor N.

    A calibrated ensemble has spread / skill = √((N − 1) / (N + 1)), which is 0.90 for ten members.
    A `truth` only restricts the mean to where it is known.
    """
    errors = _as_array(ensemble) if truth is None else _errors(ensemble, truth)
    return jnp.sqrt(_average(errors.var(axis=0), errors, axis))


def rank_histogram(ensemble: Any, truth: Any) -> Array:
    """How often 0, 1, ..., N members lie below the truth: `(N + 1,)` counts, flat if calibrated.

    A truth that equals some members is shared equally among the ranks that it could take.
    """
    errors = _errors(ensemble, truth)
    errors = errors.reshape(len(errors), -1)
    lowest, highest = jnp.sum(errors < 0, axis=0), jnp.sum(errors <= 0, axis=0)
    share = ~jnp.isnan(errors).any(axis=0) / (highest - lowest + 1)
    ranks = jnp.arange(len(errors) + 1)
    return jax.lax.map(lambda rank: jnp.sum(share * ((lowest <= rank) & (rank <= highest))), ranks)


def _average(values: Array, errors: Array, axis: Axes) -> Array:
    # Where only some members are NaN the filter has failed, and the score must show it.
    return jnp.mean(values, axis=axis, where=~jnp.isnan(errors).all(axis=0))


def _as_array(x: Any) -> Array:
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(float), np.nan)
    x = jnp.asarray(x.values if hasattr(x, "dims") else x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)


def _errors(ensemble: Any, truth: Any) -> Array:
    if hasattr(ensemble, "dims") and hasattr(truth, "dims"):
        from jenjoi.data.grids import matched_truth

        ensemble, truth = matched_truth(ensemble, truth)
    ensemble, truth = _as_array(ensemble), _as_array(truth)
    if ensemble.shape[1:] != truth.shape or not ensemble.ndim:
        raise ValueError(
            f"ensemble has shape {ensemble.shape} and truth {truth.shape}; "
            "expected (members, *shape) and (*shape)"
        )
    return ensemble - truth
