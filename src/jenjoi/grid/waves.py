"""The spectral basis of a rectilinear grid: Fourier modes along periodic axes, cosines along bounded ones."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

_LONGEST_DENSE_AXIS = 256


@partial(jax.jit, static_argnames="periodic")
def to_waves(x: Array, periodic: tuple[bool, ...]) -> Array:
    """`(batch, frame, channel, *space)` to `(batch, frame · channel, wavenumber)`, orthonormally."""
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


def average(values: Array, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Array:
    """The mean over all the modes of fields of `shape`, of `values` given for the waves that are kept."""
    values = values.reshape(*values.shape[:-1], *_wave_shape(shape, periodic))
    rings, _ = _axes(periodic)
    if rings:
        # A real transform keeps one of each conjugate pair.
        size = shape[rings[-1] - 1]
        copies = np.where(2 * np.arange(size // 2 + 1) % size == 0, 1, 2).astype(np.float32)
        values = values * copies.reshape(-1, *[1] * (len(shape) - rings[-1]))
    return values.sum(axis=range(-len(shape), 0)) / math.prod(shape)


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
