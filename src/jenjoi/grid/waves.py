"""The spectral basis of a rectilinear grid: Fourier modes along periodic axes, cosines along bounded ones."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from jenjoi.runtime import splitting

_LONGEST_DENSE_AXIS = 256


@partial(jax.jit, static_argnames="periodic")
def to_waves(x: Array, periodic: tuple[bool, ...]) -> Array:
    """Orthonormal spectra, `(batch, frame · channel, wavenumber)`, of `(batch, frame, channel, *space)`."""
    rings, walls = _axes(periodic)
    axes = len(periodic)
    for axis in walls:
        x = splitting.along(partial(_cosine_transform, axis=axis, inverse=False), x, axis, axes)
    for real, group in _groups(rings):
        transform = partial(jnp.fft.rfftn if real else jnp.fft.fftn, axes=group, norm="ortho")
        x = splitting.along(transform, x, group[0], axes)
    return splitting.cut(splitting.cut(x, 3).reshape(x.shape[0], x.shape[1] * x.shape[2], -1), 2)


def from_waves(waves: Array, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Array:
    """The inverse of `to_waves`, for fields of `shape` = `(frame, channel, *space)`."""
    rings, walls = _axes(periodic)
    x, axes = splitting.cut(waves, 2).reshape(len(waves), *wave_shape(shape, periodic)), len(periodic)
    x = splitting.cut(x, 3)
    for real, group in _groups(rings)[::-1]:
        sizes = [shape[axis - 1] for axis in group]
        transform = partial(jnp.fft.irfftn if real else jnp.fft.ifftn, s=sizes, axes=group, norm="ortho")
        x = splitting.along(transform, x, group[0], axes)
    for axis in walls:
        x = splitting.along(partial(_cosine_transform, axis=axis, inverse=True), x, axis, axes)
    return splitting.held(x, axes)


def average(values: Array, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Array:
    """The mean of `values` over the full spectrum of fields of `shape`, given on the real FFT's half."""
    values = values.reshape(*values.shape[:-1], *wave_shape(shape, periodic))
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


def _groups(rings: list[int]) -> list[tuple[bool, list[int]]]:
    """The axes of each Fourier transform in turn, and whether it is the real one."""
    if splitting.split_axis() is None:
        return [(True, rings)] if rings else []
    return [(axis == rings[-1], [axis]) for axis in rings[::-1]]


def _axes(periodic: tuple[bool, ...]) -> tuple[list[int], list[int]]:
    """The periodic and the bounded axes of `(batch, frame, channel, *space)`."""
    axes = list(enumerate(periodic, start=3))
    return [axis for axis, wraps in axes if wraps], [axis for axis, wraps in axes if not wraps]


def wave_shape(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[int, ...]:
    """The spectrum's shape, for fields `(frame, channel, *space)`. The last periodic axis is halved."""
    rings, _ = _axes(periodic)
    return tuple(size // 2 + 1 if [axis] == rings[-1:] else size for axis, size in enumerate(shape, start=1))
