"""How the members' anomalies are recombined: a square-root update at each node of a coarse grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.grid.blocks import Blocks
from jenjoi.linalg.dense import eigh
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio

_SCALE_ITERATIONS = 3
_LARGEST_SCALE = 9.0


class LocalTransform(NamedTuple):
    """The ensemble transform at each node, with its inflation and its reduction of variance.

    Attributes:
        root: The matrix from forecast anomalies to analysis anomalies, `(*nodes, member, member)`.
        scale: The adaptive multiplicative inflation of the ensemble's variance, at least 1.
        lost: The share of the variance that the update removes.
    """

    root: Array
    scale: Array
    lost: Array


def local_transform(
    blocks: Blocks, futures: Array, weights: Array, share: Array, strength: Array
) -> LocalTransform:
    """The ensemble transform of Hunt, Kostelich and Szunyogh (2007), with adaptive inflation `scale`.

    With Y = H A for the anomalies A of the `futures`, and C the covariance of all other errors,

        root = √((N − 1) ((N − 1) / scale · I + `share` · Yᵀ (ρ ∘ C⁻¹) Y)⁻¹).

    `weights` are Hᵀ C⁻¹ (y − H xᵢ). The scale has an inverse-gamma prior with 1 / `strength` degrees of
    freedom, and is set by the evidence, much as in the finite-size filter of Bocquet (2011).
    """
    members = len(futures)
    columns = jnp.concatenate([-anomalies(weights), futures, weights.mean(axis=0, keepdims=True)])
    products = blocks.products(futures, columns) / (members - 1)
    information, spread, innovation = jnp.split(products, [members, 2 * members], axis=-1)
    values, vectors = blocks.at_each_node(eigh, share * information)
    values = jnp.maximum(values, 0)
    with jax.default_matmul_precision("highest"):
        projected = vectors.mT @ jnp.concatenate([spread @ vectors, innovation], axis=-1)
        variances = jnp.diagonal(projected, axis1=-2, axis2=-1)
        squares = share * (members - 1) * projected[..., -1] ** 2

        def rescaled(_: int, scale: Array) -> Array:
            left = scale / (1 + scale * values)
            found, expected = (jnp.sum(x, axis=-1, keepdims=True) for x in (squares * left**2, values * left))
            return jnp.clip((1 + strength * found) / (1 + strength * expected), 1, _LARGEST_SCALE)

        scale = jax.lax.fori_loop(0, _SCALE_ITERATIONS, rescaled, jnp.ones_like(values[..., :1]))
        kept = 1 / (1 + scale * values)
        root = vectors * jnp.sqrt(scale * kept)[..., None, :] @ vectors.mT
    return LocalTransform(
        root, scale[..., 0], 1 - ratio(jnp.sum(kept * variances, -1) + 1e-20, variances.sum(-1) + 1e-20)
    )


def reflected(root: Array, draw: Array) -> Array:
    """`root`, followed by a random reflection that keeps the mean.

    Where errors are large, the spread would otherwise gather in a few outliers.
    """
    normal = anomalies(draw)
    return root - 2 * normal[:, None] * jnp.sum(normal[:, None] * root, axis=-2, keepdims=True) / jnp.sum(
        normal**2 + 1e-30
    )
