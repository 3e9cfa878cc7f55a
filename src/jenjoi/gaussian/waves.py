"""Prior draws from the kernel `Matern` at any places, by random Fourier features with AR(1) coefficients.

Under advection the waves come in pairs of a cosine and a sine, whose coefficients rotate into one another.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.gaussian.matern import CONSTANT, COVARIATE, OWN, ROUGH, SMOOTH, Matern

_WAVES, _SHORT_WAVES = 768, 127
COUNT = _WAVES + _SHORT_WAVES + 1
# Wavenumbers in radians per cell. The short waves decorrelate within a cell, and so stand for the nugget.
_HIGHEST, _SHORT = 12.0, 40.0
_LONGEST = 30  # In sizes of the domain.
_PLACES_AT_ONCE = 1024


def _wavenumbers(kernel: Matern) -> Array:
    """Wavenumbers that are evenly spaced in the logarithm, so that every scale has as many."""
    extent = jnp.linalg.norm(jnp.ptp(kernel.places[:, : kernel.axes], axis=0) * kernel.stretch) + 1
    steps = _paired(kernel, np.linspace(0, 1, _WAVES, dtype=np.float32))
    return _HIGHEST * (_LONGEST * extent * _HIGHEST) ** -steps


def _paired(kernel: Matern, values: np.ndarray) -> np.ndarray:
    """`values`, `(..., wave)`, with each sine given its cosine's value if the kernel advects."""
    waves = np.arange(values.shape[-1])
    return values if kernel.velocity is None else values[..., waves - waves % 2 * (waves < _WAVES)]


def _vectors_and_phases(kernel: Matern) -> tuple[Array, np.ndarray]:
    """The wave vectors and phases of one channel, `(axis, wave)` and `(wave,)`."""
    random = np.random.default_rng(0)
    directions = _paired(kernel, random.standard_normal((kernel.axes, COUNT), np.float32))
    directions[:, :_WAVES] /= np.linalg.norm(directions[:, :_WAVES], axis=0)
    lengths = jnp.concatenate([_wavenumbers(kernel), jnp.full(_SHORT_WAVES, _SHORT), jnp.zeros(1)])
    phases = _paired(kernel, np.append(random.uniform(0, 2 * np.pi, COUNT - 1), np.pi / 4))
    if kernel.velocity is not None:
        phases[1:_WAVES:2] -= np.pi / 2
    return (kernel.metric @ directions * lengths).astype(jnp.float32), phases.astype(np.float32)


def following(kernel: Matern, standard: Array, noise: Array) -> Array:
    """One AR(1) step of a channel's standardised coefficients, `(part, 1 + covariate, wave, any)`."""
    if kernel.velocity is not None:
        angles = (kernel.velocity @ _vectors_and_phases(kernel)[0][:, :_WAVES:2])[..., None]
        cosines, sines = standard[:, 0, :_WAVES:2], standard[:, 0, 1:_WAVES:2]
        turned = [
            cosines * jnp.cos(angles) - sines * jnp.sin(angles),
            cosines * jnp.sin(angles) + sines * jnp.cos(angles),
        ]
        standard = standard.at[:, 0, :_WAVES].set(jnp.stack(turned, axis=2).reshape(len(angles), _WAVES, -1))
    kept = jnp.exp(-1 / kernel.memory)[:, None, None, None]
    return kept * standard + jnp.sqrt(1 - kept**2) * noise


def amplitudes(kernel: Matern) -> Array:
    """The standard deviation of each wave of one channel, `(part, 1 + covariate, wave)`."""

    def spectrum(length: Array, smoothness: float) -> Array:
        scaled = length[:, None] * _wavenumbers(kernel)
        logs = kernel.axes * jnp.log(scaled) - (smoothness + kernel.axes / 2) * jnp.log1p(scaled**2)
        return jnp.pad(jax.nn.softmax(logs), [(0, 0), (0, _SHORT_WAVES + 1)])

    sizes = kernel.variances.T[..., None]
    plain = sizes[SMOOTH] * spectrum(kernel.range, 1.5) + sizes[ROUGH] * spectrum(kernel.range, 0.5)
    plain = plain.at[:, _WAVES:-1].set(sizes[OWN] / _SHORT_WAVES).at[:, -1:].set(sizes[CONSTANT])
    slopes = [sizes[COVARIATE] * spectrum(kernel.reach, 0.5)] * (kernel.places.shape[1] - kernel.axes)
    return jnp.sqrt(jnp.stack([plain, *slopes], axis=1) + 1e-30)


def on_cells(kernel: Matern, coefficients: Array) -> Array:
    """One channel's draws at every cell, `(cell, any)`; with the nugget only if `kernel.in_cells`."""
    kept = coefficients if kernel.in_cells else coefficients.at[:, _WAVES:-1].set(0)
    return evaluated(kernel, kept, kernel.places)


def evaluated(kernel: Matern, coefficients: Array, places: Array) -> Array:
    """One channel's draws, `(place, any)`, from `coefficients`, `(1 + covariate, wave, any)`."""
    vectors, phases = _vectors_and_phases(kernel)

    def some(places: Array) -> Array:
        waves = math.sqrt(2) * jnp.cos(places[:, : kernel.axes] @ vectors + phases)
        factors = jnp.pad(places[:, kernel.axes :], [(0, 0), (1, 0)], constant_values=1)
        return jnp.sum(factors.T[..., None] * (waves @ coefficients), axis=0)

    size = min(_PLACES_AT_ONCE, len(places))
    groups = jnp.pad(places, [(0, -len(places) % size), (0, 0)]).reshape(-1, size, places.shape[1])
    return jax.lax.map(some, groups).reshape(-1, coefficients.shape[-1])[: len(places)]
