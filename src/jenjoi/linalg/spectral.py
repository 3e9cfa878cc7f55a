"""Operators that are the same everywhere in space: one small matrix per wavenumber."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from flax import struct
from jax import Array

from jenjoi.linalg.covariance import SMALLEST_VARIANCE, Covariance

_LONGEST_DENSE_AXIS = 256
_LARGEST_WRITTEN_OUT = 9


@partial(jax.jit, static_argnames="periodic")
def to_waves(x: Array, periodic: tuple[bool, ...]) -> Array:
    """`(batch, frame, channel, *space)` to `(batch, frame · channel, wavenumber)`, orthonormally.

    Fourier modes along periodic axes and cosines along bounded ones.
    """
    rings, walls = _axes(periodic)
    for axis in walls:
        x = _cosine_transform(x, axis, inverse=False)
    if rings:
        x = jnp.fft.rfftn(x, axes=rings, norm="ortho")
    return x.reshape(x.shape[0], x.shape[1] * x.shape[2], -1)


def from_waves(waves: Array, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Array:
    """The inverse of `to_waves`, for fields of `shape` = `(frame, channel, *space)`."""
    rings, walls = _axes(periodic)
    x = waves.reshape(len(waves), *_wave_shape(shape, periodic))
    if rings:
        x = jnp.fft.irfftn(x, [shape[axis - 1] for axis in rings], axes=rings, norm="ortho")
    for axis in walls:
        x = _cosine_transform(x, axis, inverse=True)
    return x


def mix(matrices: Array, waves: Array) -> Array:
    """Multiply `(batch, in, wavenumber)` by `(out, in, wavenumber)`."""
    if math.prod(matrices.shape[:2]) > _LARGEST_WRITTEN_OUT:
        return jnp.einsum("oik,bik->bok", matrices, waves, precision="highest")
    # Written out, XLA fuses this into one loop, which beats a batch of products only while they are tiny.
    return sum(
        (matrices[:, i] * waves[:, i, None] for i in range(waves.shape[1])), jnp.zeros((), waves.dtype)
    )


def second_moments(fields: np.ndarray, periodic: tuple[bool, ...]) -> np.ndarray:
    """E[w wᴴ] at each wavenumber, `(wavenumber, frame · channel, frame · channel)`, in float64."""
    waves = np.asarray(to_waves(jnp.asarray(fields), periodic)).transpose(2, 1, 0)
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
    periodic: tuple[bool, ...] = struct.field(pytree_node=False)

    @classmethod
    def fit(cls, fields: np.ndarray, periodic: tuple[bool, ...]) -> "SpectralCovariance":
        """Estimate from zero-mean samples `(sample, frame, channel, *space)`."""
        values, vectors = np.linalg.eigh(second_moments(fields, periodic))
        values = np.maximum(values, SMALLEST_VARIANCE).T.ravel()
        return cls(jnp.asarray(values, jnp.float32), fields.shape[1:], single_precision(vectors), periodic)

    def encode(self, x: Array) -> Array:
        adjoint = self.eigenvectors.conj().swapaxes(0, 1)
        return mix(adjoint, to_waves(x, self.periodic)).reshape(len(x), -1)

    def decode(self, coefficients: Array) -> Array:
        waves = coefficients.reshape(len(coefficients), *self.eigenvectors.shape[1:])
        return from_waves(mix(self.eigenvectors, waves), self.shape, self.periodic)

    def last_frames(self, frames: int) -> Callable[[Array], Array]:
        rows = self.eigenvectors[-frames * self.shape[1] :]
        block = mix(rows.conj(), rows * self.eigenvalues.reshape(rows.shape[1:]))
        shape = (frames, *self.shape[1:])
        return lambda x: from_waves(mix(block, to_waves(x, self.periodic)), shape, self.periodic)

    def average(self, values: Array) -> Array:
        values = values.reshape(*values.shape[:-1], *_wave_shape(self.shape, self.periodic))
        rings, _ = _axes(self.periodic)
        if rings:
            # A real transform keeps one of each conjugate pair.
            size = self.shape[rings[-1] - 1]
            copies = np.where(2 * np.arange(size // 2 + 1) % size == 0, 1, 2).astype(np.float32)
            values = values * copies.reshape(-1, *[1] * (len(self.shape) - rings[-1]))
        return values.sum(axis=range(-len(self.shape), 0)) / math.prod(self.shape)


def _cosine_transform(x: Array, axis: int, inverse: bool) -> Array:
    if x.shape[axis] > _LONGEST_DENSE_AXIS:
        return (jax.scipy.fft.idct if inverse else jax.scipy.fft.dct)(x, axis=axis, norm="ortho")
    # On a short axis a matrix is faster than the FFT route, and compiles in a fraction of the time.
    basis = scipy.fft.dct(np.eye(x.shape[axis]), norm="ortho").astype(np.float32)
    return jnp.moveaxis(jnp.tensordot(x, basis, (axis, int(inverse)), precision="highest"), -1, axis)


def _axes(periodic: tuple[bool, ...]) -> tuple[list[int], list[int]]:
    axes = list(enumerate(periodic, start=3))
    return [axis for axis, wraps in axes if wraps], [axis for axis, wraps in axes if not wraps]


def _wave_shape(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[int, ...]:
    rings, _ = _axes(periodic)
    return tuple(size // 2 + 1 if [axis] == rings[-1:] else size for axis, size in enumerate(shape, start=1))
