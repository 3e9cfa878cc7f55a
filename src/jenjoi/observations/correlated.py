"""Observation errors that are correlated within a frame, decorrelated by a change of operator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.linalg.dense import whitening
from jenjoi.observations.kinds import Gridded, Indirect, Observations
from jenjoi.runtime.arrays import as_floats, is_traced


def decorrelated(values: Any, covariance: Any, operator: Callable[[Array], Array] | None) -> Observations:
    """Observations with independent errors, from `values`, `(time, ...)`, with the error `covariance` R.

    With R = L D Lᵀ over a frame's observed values, they are L⁻¹ y, with the operator L⁻¹ h and the variances
    D. That is exact, and as L has a unit diagonal, the likelihood is unchanged.
    """
    values, covariance = as_floats(values, "observations"), as_floats(covariance, "error_covariance")
    size = int(np.prod(values.shape[1:]))
    if covariance.shape != (size, size):
        raise ValueError(
            f"error_covariance has shape {covariance.shape}; "
            f"expected {(size, size)}, for one frame's values in C order"
        )
    if not is_traced(covariance) and not (
        np.allclose(covariance, covariance.T, atol=1e-5 * np.abs(covariance).max())
        and np.linalg.eigvalsh(covariance)[0] > 0
    ):
        raise ValueError("error_covariance must be finite, symmetric and positive definite")
    if not is_traced(covariance) and np.count_nonzero(covariance) == size:
        # Independent errors keep their places, which localisation, screening and kriging use.
        std = np.sqrt(np.diag(covariance)).reshape(values.shape[1:])
        return Gridded(values, std) if operator is None else Indirect(values, std, None, operator)

    def transformed(frame: Array, seen: Array) -> tuple[Array, Array]:
        flat = seen.ravel()
        inverse = whitening(jnp.where(flat & flat[:, None], covariance, jnp.eye(size, dtype=jnp.float32)))
        std = 1 / jnp.diag(inverse)
        found = std * jnp.matmul(inverse, jnp.where(flat, frame.ravel(), 0), precision="highest")
        return found.reshape(seen.shape), std.reshape(seen.shape)

    def observed(state: Array, seen: Array) -> Array:
        if (frame := state if operator is None else operator(state)).shape != seen.shape:
            raise ValueError(f"observations have frames of shape {seen.shape}; expected {frame.shape}")
        return transformed(frame, seen)[0]

    seen = ~jnp.isnan(values)
    found, std = jax.lax.map(lambda pair: transformed(*pair), (values, seen))
    return Indirect(jnp.where(seen, found, jnp.nan), std, seen, observed)
