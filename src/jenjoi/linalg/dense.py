"""Factorisations of small dense matrices.

On CPU, jaxlib shares a batch of them out to XLA's thread pool, and blocks one of the pool's threads
while it waits. Once there are as many such calls as threads, as with one device per core, none ever
ends. So on CPU these functions take their matrices one at a time, under `vmap` too. Reverse mode cannot
pass through that loop, so each has a derivative of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

_SIDE_BY_SIDE = 1024
_EQUAL = 1e-5  # Relative to the largest. In float32, closer eigenvalues cannot be told apart.


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues `(..., n)` and eigenvectors `(..., n, n)` of symmetric `matrices`."""
    one = _unbatched_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    return jnp.vectorize(one, signature="(n,n)->(n),(n,n)")(matrices)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Equal eigenvalues do not mix their vectors. That is exact for the null space of a Gram matrix."""
    (values, vectors), (change,) = eigh(*primals), tangents
    gaps = values[..., None, :] - values[..., None]
    apart = jnp.abs(gaps) > _EQUAL * jnp.abs(values).max(axis=-1)[..., None, None]
    with jax.default_matmul_precision("highest"):
        turned = vectors.mT @ (change + change.mT) @ vectors / 2
        rotation = vectors @ (turned * (apart / jnp.where(apart, gaps, 1)))
    return (values, vectors), (jnp.diagonal(turned, axis1=-2, axis2=-1), rotation)


@jax.custom_jvp
def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite `matrix`, by its Cholesky factor."""

    def inverse(matrix: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), identity)

    return _unbatched_on_cpu(inverse)(matrix)


@positive_inverse.defjvp
def _positive_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = positive_inverse(*primals)
    with jax.default_matmul_precision("highest"):
        return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def whitening(matrix: Array) -> Array:
    """L⁻¹, for the lower Cholesky factor L of a positive definite `matrix`."""

    def inverse(matrix: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    return _unbatched_on_cpu(inverse)(matrix)


@whitening.defjvp
def _whitening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = whitening(*primals)
    with jax.default_matmul_precision("highest"):
        turned = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
        return inverse, -(jnp.tril(turned, -1) + jnp.diag(jnp.diag(turned)) / 2) @ inverse


@jax.custom_jvp
def whitened(matrix: Array, blocks: list[Array]) -> tuple[list[Array], Array]:
    """L⁻¹ times each of the `blocks`, and L's diagonal. For few columns that is quicker than `whitening`."""

    def solved(given: tuple[Array, list[Array]]) -> tuple[list[Array], Array]:
        # Symmetrising would be fused with the matrix's own formula, which would then run twice.
        factor = jax.lax.linalg.cholesky(given[0], symmetrize_input=False)
        return [jax.scipy.linalg.solve_triangular(factor, x, lower=True) for x in given[1]], jnp.diag(factor)

    return _unbatched_on_cpu(solved)((matrix, blocks))


@whitened.defjvp
def _whitened_jvp(primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]) -> Any:
    def by_inverse(matrix: Array, blocks: list[Array]) -> tuple[list[Array], Array]:
        inverse = whitening(matrix)
        return [jnp.matmul(inverse, x, precision="highest") for x in blocks], 1 / jnp.diag(inverse)

    return jax.jvp(by_inverse, primals, tangents)


def mapped(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`jax.lax.map`: one at a time on CPU, and elsewhere side by side, in batches that bound the memory."""
    return jax.lax.platform_dependent(
        inputs,
        cpu=lambda x: jax.lax.map(function, x),
        default=lambda x: jax.lax.map(function, x, batch_size=_SIDE_BY_SIDE),
    )


def random_orthogonal(key: Array, size: int) -> Array:
    """A uniformly random orthogonal matrix."""
    return _unbatched_on_cpu(lambda key: jax.random.orthogonal(key, size, dtype=jnp.float32))(key)


def _unbatched_on_cpu(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: jax.lax.platform_dependent(x, cpu=sequential_vmap(function), default=function)
