"""Operators that are the same everywhere in space: one small matrix per wavenumber."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from scipy import ndimage

from jenjoi.grid import Grid
from jenjoi.linalg.covariance import SMALLEST_VARIANCE, Covariance, Spectrum
from jenjoi.runtime import splitting

_LARGEST_WRITTEN_OUT = 9
_MOST_VALUES_AT_ONCE = 2**23
_FEWEST_SAMPLES = 128


def mix(matrices: Array, waves: Array) -> Array:
    """Multiply `(batch, in, wavenumber)` by `(out, in, wavenumber)`."""
    if math.prod(matrices.shape[:2]) > _LARGEST_WRITTEN_OUT:
        return jnp.einsum("oik,bik->bok", matrices, waves, precision="highest")
    # Written out, XLA fuses this into one loop, which beats a batch of products only while they are tiny.
    return sum(
        (matrices[:, i] * waves[:, i, None] for i in range(waves.shape[1])), jnp.zeros((), waves.dtype)
    )


def in_batches(fields: np.ndarray) -> list[np.ndarray]:
    """Consecutive parts of the samples, each small enough to transform at once."""
    size = max(1, _MOST_VALUES_AT_ONCE // fields[0].size)
    return [fields[first : first + size] for first in range(0, len(fields), size)]


def second_moments(fields: np.ndarray, grid: Grid) -> np.ndarray:
    """E[w wᴴ] at each wavenumber, `(wavenumber, frame · channel, frame · channel)`, in float64.

    A large grid has few samples and a smooth spectrum, so there it is averaged over nearby wavenumbers.
    """

    def summed(batch: np.ndarray) -> np.ndarray:
        waves = np.asarray(grid.to_waves(jnp.asarray(batch))).transpose(2, 1, 0)
        waves = waves.astype(np.result_type(waves, np.float64))
        return waves @ waves.conj().transpose(0, 2, 1)

    moments = reduce(np.add, map(summed, in_batches(fields))) / len(fields)
    if not grid.is_large or len(fields) >= _FEWEST_SAMPLES:
        return moments
    width = 2 * math.ceil(((_FEWEST_SAMPLES / len(fields)) ** (1 / len(grid.shape)) - 1) / 2) + 1
    pooled = moments.reshape(*grid.wave_shape, -1)
    for axis, size in enumerate(grid.wave_shape):
        signed = grid.periodic[axis] and size == grid.shape[axis]
        pooled = ndimage.convolve1d(
            pooled, np.full(width, 1 / width), axis, mode="wrap" if signed else "nearest"
        )
    return pooled.reshape(moments.shape)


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
        return self._encoded(x).reshape(len(x), -1)

    def decode(self, coefficients: Array) -> Array:
        waves = coefficients.reshape(len(coefficients), *self.eigenvectors.shape[1:])
        return self.grid.from_waves(mix(self.eigenvectors, waves), self.shape[0])

    def apply(self, function: Spectrum, x: Array) -> Array:
        return self.apply_each([function(self.eigenvalues)], x)[0]

    def apply_each(self, gains: Sequence[Array], x: Array) -> list[Array]:
        # The coefficients keep an axis of wavenumbers, which can be split among devices.
        waves = self._encoded(x)
        scaled = jnp.concatenate([self._by_wave(g) * waves for g in gains])
        return jnp.split(self.grid.from_waves(mix(self.eigenvectors, scaled), self.shape[0]), len(gains))

    def last_frames(self, frames: int) -> Callable[[Array], Array]:
        rows = self.eigenvectors[-frames * len(self.eigenvectors) // self.shape[0] :]
        block = mix(rows.conj(), rows * self._by_wave(self.eigenvalues))
        return lambda x: self.grid.from_waves(mix(block, self.grid.to_waves(x)), frames)

    def average(self, values: Array) -> Array:
        return self.grid.average_waves(values, len(self.eigenvectors))

    def _by_wave(self, values: Array) -> Array:
        """`(..., modes)` as `(batch, field, wavenumber)`. Every device holds the whole spectrum."""
        return splitting.whole(values.reshape(-1, *self.eigenvectors.shape[1:]))

    def _encoded(self, x: Array) -> Array:
        return mix(self.eigenvectors.conj().swapaxes(0, 1), self.grid.to_waves(x))
