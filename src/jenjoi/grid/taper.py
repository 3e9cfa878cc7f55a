"""Gaspari-Cohn localisation, as a product with a taper matrix that is never formed for a large grid."""

import math
from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.fft import next_fast_len

from jenjoi.runtime import splitting

Smoother = Callable[[Array], Array]

_IMAGES = 8
_LONGEST_DENSE_AXIS = 128


def gaspari_cohn(ratio: ArrayLike) -> Array:
    """The Gaspari-Cohn correlation function of `ratio` = distance / bandwidth: 1 at 0, and 0 from 2 on.

    Gaspari and Cohn (1999), equation 4.10.
    """
    r = jnp.abs(jnp.asarray(ratio))
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * jnp.maximum(r, 1))
    return jnp.where(r <= 1, near, jnp.where(r < 2, far, 0))


def per_axis(bandwidth: ArrayLike | tuple[float, ...], axes: int) -> Array:
    """A `bandwidth` in cells, which may be one number, as an array with an entry for each axis."""
    return jnp.broadcast_to(jnp.asarray(bandwidth, jnp.float32), axes)


def axis_taper(lag: ArrayLike, size: int, bandwidth: ArrayLike, periodic: bool) -> Array:
    """The taper between cells `lag` apart on an axis of `size` cells.

    On a ring it is summed over all ways round. Taking the shortest way alone would lose positive
    definiteness once the support is longer than half the ring.
    """
    lag = jnp.asarray(lag, jnp.float32)
    if not periodic:
        return gaspari_cohn(lag / bandwidth)
    # At this cap the taper is already flat to five digits, and the images cover its support.
    bandwidth = jnp.minimum(bandwidth, size * (_IMAGES - 1) / 2)
    laps = size * np.arange(-_IMAGES, _IMAGES + 1, dtype=np.float32)
    return gaspari_cohn((lag[..., None] + laps) / bandwidth).sum(-1) / gaspari_cohn(laps / bandwidth).sum()


def taper_matrix(size: int, bandwidth: ArrayLike, periodic: bool) -> Array:
    """The `(size, size)` taper of one axis."""
    cells = np.arange(size)
    return axis_taper(cells, size, bandwidth, periodic)[np.abs(cells[:, None] - cells)]


def as_matrix(smoother: Smoother, shape: tuple[int, ...]) -> Array:
    """The dense cells × cells matrix of a `smoother` of fields of that `shape`."""
    cells = math.prod(shape)
    identity = jnp.eye(cells, dtype=jnp.float32).reshape(cells, *shape)
    return smoother(identity).reshape(cells, cells)


def interpolation(positions: np.ndarray, size: int, periodic: bool) -> np.ndarray:
    """The `(position, size)` matrix of linear interpolation from an axis of `size` cells to `positions`."""
    positions = positions if periodic else np.clip(positions, 0, size - 1)
    lags = np.abs(positions[:, None] - np.arange(size))
    return np.maximum(1 - (np.minimum(lags % size, -lags % size) if periodic else lags), 0).astype(np.float32)


class Taper:
    """The product of one taper per space axis. Calling it multiplies `(..., *space)` by that matrix."""

    def __init__(self, space: tuple[int, ...], bandwidth: ArrayLike, periodic: tuple[bool, ...]) -> None:
        bandwidths = per_axis(bandwidth, len(space))
        self._axes = []
        for axis, (size, wraps) in enumerate(zip(space, periodic, strict=True)):
            if len(space) > 1 and size <= _LONGEST_DENSE_AXIS:
                ring, factor = size, taper_matrix(size, bandwidths[axis], wraps)
            else:
                # A bounded axis is laid on a ring so long that its two ends do not meet.
                ring = size if wraps else next_fast_len(2 * size - 1, real=True)
                lag = np.minimum(np.arange(ring), ring - np.arange(ring))
                factor = jnp.fft.rfft(axis_taper(lag, size, bandwidths[axis], wraps)).real
            self._axes.append((axis - len(space), ring, factor))

    def __call__(self, x: Array) -> Array:
        axes, rings, factors = zip(*self._axes, strict=True)
        if len(axes) > 1 and splitting.split_axis() is None and all(factor.ndim == 1 for factor in factors):
            # One FFT over all axes avoids transposes. It halves only the last, so the others are mirrored.
            each = zip(rings[:-1], factors[:-1], strict=True)
            whole = [jnp.concatenate([half, half[1 : (ring + 1) // 2][::-1]]) for ring, half in each]
            spectrum = reduce(lambda a, b: a[..., None] * b, [*whole, factors[-1]])
            smooth = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(x, rings, axes), rings, axes)
            return smooth[(..., *map(slice, x.shape[-len(axes) :]))]
        for axis, ring, factor in self._axes:
            x = splitting.along(partial(_tapered, axis, ring), x, axis, len(self._axes), factor)
        return splitting.held(x, len(self._axes))


def _tapered(axis: int, ring: int, x: Array, factor: Array) -> Array:
    x = jnp.moveaxis(x, axis, -1)
    if factor.ndim == 2:
        return jnp.moveaxis(jnp.matmul(x, factor, precision="highest"), -1, axis)
    return jnp.moveaxis(jnp.fft.irfft(factor * jnp.fft.rfft(x, ring), ring)[..., : x.shape[-1]], -1, axis)
