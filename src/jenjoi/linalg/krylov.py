"""Matrix-free solvers. Each takes a batch of right-hand sides."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.dense import eigh

Linear = Callable[[Array], Array]


def dot(x: Array, y: Array) -> Array:
    """One inner product per batch entry, shaped to broadcast against `x`."""
    return jnp.sum(x * y, axis=range(1, x.ndim), keepdims=True)


def ratio(numerator: Array, denominator: Array) -> Array:
    """numerator / denominator, and zero where the denominator is."""
    empty = jnp.abs(denominator) < 1e-30
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def root(x: Array) -> Array:
    """√x for an x that may be zero, where its derivative is then zero too."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def normalised(x: Array) -> Array:
    """Each batch entry divided by its root mean square; an entry of zeros stays zero."""
    return ratio(x, root(dot(x, x) / x[0].size))


def conjugate_gradients(matrix: Linear, b: Array, precondition: Linear, iterations: int) -> Array:
    """Approximate A⁻¹ b for a positive definite A."""

    def iterate(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size = carry
        image = matrix(direction)
        step = ratio(size, dot(direction, image))
        residual = residual - step * image
        descent = precondition(residual)
        new_size = dot(residual, descent)
        return x + step * direction, residual, descent + ratio(new_size, size) * direction, new_size

    descent = precondition(b)
    return jax.lax.fori_loop(0, iterations, iterate, (jnp.zeros_like(b), b, descent, dot(b, descent)))[0]


def conjugate_residuals(matrix: Linear, b: Array, tolerance: float, iterations: int) -> Array:
    """Approximate A⁻¹ b for a symmetric A ⪰ I, until the residual's square is `tolerance` times b's.

    The iterates are those of MINRES, which, unlike conjugate gradients, does not overshoot if cut short.
    Derivatives come from a solve of their own.
    """
    solve = partial(_residuals_minimised, tolerance=tolerance, iterations=iterations)
    return jax.lax.custom_linear_solve(matrix, b, solve, symmetric=True)


def _residuals_minimised(matrix: Linear, b: Array, tolerance: float, iterations: int) -> Array:
    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        done, x, residual, direction, image, size = carry
        product = matrix(residual)
        new_size = dot(residual, product)
        kept = ratio(new_size, size)
        direction, image = residual + kept * direction, product + kept * image
        step = ratio(new_size, dot(image, image))
        return done + 1, x + step * direction, residual - step * image, direction, image, new_size

    def squared(x: Array) -> Array:
        return jnp.tensordot(x, x, x.ndim)  # Flattening x would gather a field that is split in space.

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < iterations) & (squared(carry[2]) > goal)

    goal, zero = tolerance * squared(b), jnp.zeros_like(b)
    start: tuple[Array, ...] = (
        jnp.int32(0),
        zero,
        b,
        zero,
        zero,
        jnp.zeros((len(b), *[1] * (b.ndim - 1)), b.dtype),
    )
    return jax.lax.while_loop(unfinished, iterate, start)[1]


def matrix_function(function: Linear, matrix: Linear, b: Array, iterations: int) -> Array:
    """Approximate f(A) b for a symmetric A ⪰ I, by the Lanczos process.

    `function` receives eigenvalues `(batch, iterations)`, so it may differ between entries.
    They are harmonic Ritz values: with f = 1/x the result is that of MINRES, which, unlike
    conjugate gradients, does not overshoot when it is stopped early.
    """
    flat = b.reshape(len(b), -1)
    norm = jnp.sqrt(dot(flat, flat))

    def extend(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        basis, vector = carry
        basis = basis.at[:, k].set(vector)
        image = matrix(vector.reshape(b.shape)).reshape(flat.shape)
        diagonal = dot(vector, image)
        for _ in range(2):  # In float32 one pass leaves the basis far from orthogonal.
            overlap = jnp.einsum("bkn,bn->bk", basis, image, precision="highest")
            image = image - jnp.einsum("bkn,bk->bn", basis, overlap, precision="highest")
        length = jnp.sqrt(dot(image, image))
        length = jnp.where(length > 1e-5 * diagonal, length, 0)  # The Krylov space is exhausted.
        return (basis, ratio(image, length)), (diagonal[:, 0], length[:, 0])

    empty = jnp.zeros((len(b), iterations, flat.shape[1]), b.dtype)
    (basis, _), (diagonal, lengths) = jax.lax.scan(extend, (empty, ratio(flat, norm)), jnp.arange(iterations))

    def coordinates(diagonal: Array, lengths: Array) -> tuple[Array, Array, Array]:
        beside = jnp.diag(lengths[:-1], 1)
        ritz, vectors = eigh(jnp.diag(jnp.maximum(diagonal, 1)) + beside + beside.T)
        root = jnp.sqrt(jnp.maximum(ritz, 1))
        tail = lengths[-1] * vectors[-1] / root
        harmonic, rotation = eigh(jnp.diag(root**2) + jnp.outer(tail, tail))
        start = jnp.matmul(vectors[0] * root, rotation, precision="highest")
        return harmonic, start, jnp.matmul(vectors / root, rotation, precision="highest")

    harmonic, start, back = jax.vmap(coordinates, 1)(diagonal, lengths)
    weights = jnp.einsum("bkj,bj->bk", back, function(jnp.maximum(harmonic, 1)) * start, precision="highest")
    return (norm * jnp.einsum("bkn,bk->bn", basis, weights, precision="highest")).reshape(b.shape)
