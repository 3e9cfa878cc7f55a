"""Operators that are the same everywhere in space: one small matrix per wavenumber."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.grid import Grid
from jenjoi.linalg.covariance import SMALLEST_VARIANCE, Covariance

_LARGEST_WRITTEN_OUT = 9


def mix(matrices: Array, waves: Array) -> Array:
    """Multiply `(batch, in, wavenumber)` by `(out, in, wavenumber)`."""
    if math.prod(matrices.shape[:2]) > _LARGEST_WRITTEN_OUT:
        return jnp.einsum("oik,bik->bok", matrices, waves, precision="highest")
    # Written out, XLA fuses this into one loop, which beats a batch of products only while they are tiny.
    return sum(
        (matrices[:, i] * waves[:, i, None] for i in range(waves.shape[1])), jnp.zeros((), waves.dtype)
    )


def second_moments(fields: np.ndarray, grid: Grid) -> np.ndarray:
    """E[w wᴴ] at each wavenumber, `(wavenumber, frame · channel, frame · channel)`, in float64."""
    waves = np.asarray(grid.to_waves(jnp.asarray(fields))).transpose(2, 1, 0)
    waves = waves.astype(np.result_type(waves, np.float64))
    return waves @ waves.conj().transpose(0, 2, 1) / len(fields)


def single_precision(matrices: np.ndarray) -> Array:
    """`(wavenumber, out, in)` from NumPy's algebra to the layout and precision that `mix` takes."""
    return jnp.asarray(
        matrices.transpose(1, 2, 0), jnp.complex64 if np.iscomplexobj(matrices) else jnp.float32
    )


class SpectralCovariance(Covariance):
    """A homogeneous covariance: waves are independent, and frames and channels mix within each."""

    eigenvectors: Array
    grid: Grid = struct.field(pytree_node=False)

    @classmethod
    def fit(cls, fields: np.ndarray, grid: Grid) -> "SpectralCovariance":
        """Estimate from zero-mean samples `(sample, frame, channel, *space)`."""
        values, vectors = np.linalg.eigh(second_moments(fields, grid))
        values = np.maximum(values, SMALLEST_VARIANCE).T.ravel()
        return cls(jnp.asarray(values, jnp.float32), fields.shape[1:], single_precision(vectors), grid)

    def encode(self, x: Array) -> Array:
        adjoint = self.eigenvectors.conj().swapaxes(0, 1)
        return mix(adjoint, self.grid.to_waves(x)).reshape(len(x), -1)

    def decode(self, coefficients: Array) -> Array:
        waves = coefficients.reshape(len(coefficients), *self.eigenvectors.shape[1:])
        return self.grid.from_waves(mix(self.eigenvectors, waves), self.shape[0])

    def last_frames(self, frames: int) -> Callable[[Array], Array]:
        rows = self.eigenvectors[-frames * self.shape[1] :]
        block = mix(rows.conj(), rows * self.eigenvalues.reshape(rows.shape[1:]))
        return lambda x: self.grid.from_waves(mix(block, self.grid.to_waves(x)), frames)

    def average(self, values: Array) -> Array:
        return self.grid.average_waves(values, len(self.eigenvectors))
