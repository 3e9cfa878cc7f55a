"""Kalman updates of an ensemble, from products with the covariance and the observation operator alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import Linear, conjugate_gradients, matrix_function


class LinearObservations(NamedTuple):
    """y = H x + N(0, diag(`variance`)). `forward` is H and `adjoint` is Hᵀ, both on a batch."""

    forward: Linear
    adjoint: Linear
    variance: Array


def transform_weights(
    misfits: Array, covariance: Linear, operator: LinearObservations, iterations: int
) -> Array:
    """The vᵢ for which xᵢ + B vᵢ is the ensemble transform in gain form; `misfits` are y − H xᵢ.

    With G = R^(−1/2) H, S = I + G B Gᵀ and anomalies aᵢ (Bishop, Whitaker and Lei 2017):

        vᵢ = Gᵀ S⁻¹ R^(−1/2) (y − H mean) − Gᵀ (S + √S)⁻¹ G aᵢ

    If the anomalies have covariance B, the new ones have exactly the Kalman filter's.
    """

    def damping(eigenvalues: Array) -> Array:
        return 1 / (eigenvalues + jnp.sqrt(eigenvalues).at[0].set(0))

    targets = jnp.concatenate([misfits.mean(axis=0, keepdims=True), anomalies(misfits)])
    weights = _solve(damping, targets, covariance, operator, iterations)
    return weights[0] + anomalies(weights[1:])


def kalman_increment(
    misfits: Array, covariance: Linear, operator: LinearObservations, iterations: int
) -> Array:
    """B Hᵀ (H B Hᵀ + R)⁻¹ misfit, for each of the `misfits`."""
    return covariance(_solve(jnp.reciprocal, misfits, covariance, operator, iterations))


def white_increment(misfits: Array, variance: Array, operator: LinearObservations) -> Array:
    """The same for B = `variance` · I, which stays well conditioned as R goes to zero."""
    errors = jnp.maximum(operator.variance / variance, 1e-4)
    solution = conjugate_gradients(
        lambda u: operator.forward(operator.adjoint(u)) + errors * u, misfits, lambda r: r / (1 + errors), 6
    )
    return operator.adjoint(solution)


def _solve(
    function: Linear, targets: Array, covariance: Linear, operator: LinearObservations, iterations: int
) -> Array:
    """Gᵀ f(S) R^(−1/2) target."""
    weight = 1 / jnp.sqrt(operator.variance)

    def innovation_covariance(u: Array) -> Array:
        return u + weight * operator.forward(covariance(operator.adjoint(weight * u)))

    return operator.adjoint(
        weight * matrix_function(function, innovation_covariance, weight * targets, iterations)
    )
