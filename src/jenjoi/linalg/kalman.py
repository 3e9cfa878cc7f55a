"""Kalman updates of an ensemble, from products with the covariance and the observation operator alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.krylov import Linear, conjugate_residuals, matrix_function

_CHEAP_VALUES, _FINISHED = 256, 1e-8
ROUGHLY = 1e-3  # A solver tolerance that suffices for single members; their mean needs a tighter one.
# This share of the forecast's variance counts as white, which bounds the solves' condition number.
WHITE_SHARE = 1e-3


class LinearObservations(NamedTuple):
    """y = H x + N(0, diag(`variance`)). `forward` is H and `adjoint` is Hᵀ, both on a batch."""

    forward: Linear
    adjoint: Linear
    variance: Array


def kalman_weights(
    misfits: Array, covariance: Linear, operator: LinearObservations, tolerance: float, iterations: int
) -> Array:
    """Hᵀ (H B Hᵀ + R)⁻¹ misfit, for each of the `misfits`. B times it is the Kalman increment.

    In float32, rounding moves a truncated solve by about its `tolerance`, so small ones run to convergence.
    """
    weight, size = 1 / jnp.sqrt(operator.variance), jax.eval_shape(operator.adjoint, misfits[:1]).size
    tolerance, iterations = (tolerance, iterations) if size > _CHEAP_VALUES else (_FINISHED, 2 * iterations)
    matrix = _whitened(covariance, operator)
    return operator.adjoint(weight * conjugate_residuals(matrix, weight * misfits, tolerance, iterations))


def kalman_increment(
    misfits: Array, covariance: Linear, operator: LinearObservations, iterations: int
) -> Array:
    """B Hᵀ (H B Hᵀ + R)⁻¹ misfit, for each of the `misfits`, in a fixed number of Lanczos iterations."""
    weight = 1 / jnp.sqrt(operator.variance)
    solution = matrix_function(jnp.reciprocal, _whitened(covariance, operator), weight * misfits, iterations)
    return covariance(operator.adjoint(weight * solution))


def _whitened(covariance: Linear, operator: LinearObservations) -> Linear:
    """I + G B Gᵀ, with G = R^(−1/2) H."""
    weight = 1 / jnp.sqrt(operator.variance)
    return lambda u: u + weight * operator.forward(covariance(operator.adjoint(weight * u)))
