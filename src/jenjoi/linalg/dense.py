"""Factorisations of small dense matrices.

On CPU, jaxlib shares a batch of them out to XLA's thread pool, and blocks one of the pool's threads
while it waits. Once there are as many such calls as threads, as with one device per core, none ever
ends. So on CPU these functions take their matrices one at a time, under `vmap` too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues `(..., n)` and eigenvectors `(..., n, n)` of symmetric `matrices`."""
    one = _unbatched_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    return jnp.vectorize(one, signature="(n,n)->(n),(n,n)")(matrices)


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite `matrix`, by its Cholesky factor."""

    def inverse(matrix: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), identity)

    return _unbatched_on_cpu(inverse)(matrix)


def random_orthogonal(key: Array, size: int) -> Array:
    """A uniformly random orthogonal matrix."""
    return _unbatched_on_cpu(lambda key: jax.random.orthogonal(key, size, dtype=jnp.float32))(key)


def _unbatched_on_cpu(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    return lambda x: jax.lax.platform_dependent(x, cpu=sequential_vmap(function), default=function)
