"""A covariance that assumes nothing about space: leading EOFs and a white remainder."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.linalg.covariance import SMALLEST_VARIANCE, Covariance, Spectrum

_MOST_MODES = 512
_MOST_STORED_NUMBERS = 2**25


def leading_modes(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading EOFs of `samples`, `(sample, size)`: variances `(mode,)` and patterns `(mode, size)`."""
    count, size = samples.shape
    rank = max(1, min(count, size, _MOST_MODES, _MOST_STORED_NUMBERS // size))
    # A randomised range finder with one power iteration (Halko et al. 2011).
    sketch = np.random.default_rng(0).standard_normal((count, min(count, size, rank + 32)), np.float32)
    basis = np.linalg.qr(samples.T @ sketch).Q
    basis = np.linalg.qr(samples.T @ np.linalg.qr(samples @ basis).Q).Q
    _, singular, rotation = np.linalg.svd(samples @ basis, full_matrices=False)
    return singular[:rank] ** 2 / count, rotation[:rank] @ basis.T


class EOFCovariance(Covariance):
    """C = Uᵀ diag(λ) U + λ₀ (I − UᵀU).

    The coefficients are the `rank` projections on the EOFs U, followed by the residual field.
    """

    patterns: Array

    @classmethod
    def fit(cls, fields: np.ndarray, held_out: np.ndarray) -> "EOFCovariance":
        """Estimate from zero-mean samples `(sample, frame, channel, *space)`.

        A sample overrates its leading patterns and underrates the rest, so the variances are
        rescaled, a band of modes at a time, to what `held_out` shows. λ₀ comes from there too.
        """
        variances, patterns = leading_modes(fields.reshape(len(fields), -1))
        unseen = held_out.reshape(len(held_out), -1)
        projections = unseen @ patterns.T
        rank, size = patterns.shape
        variances = np.maximum(variances, SMALLEST_VARIANCE)
        ratios = np.mean(projections**2, axis=0) / variances
        trust = len(held_out) / (len(held_out) + 100)
        for band in np.array_split(np.arange(rank), math.ceil(rank / 16)):
            variances[band] *= max(ratios[band].mean(), 1 - trust)
        remainder = np.sum((unseen - projections @ patterns) ** 2) / (len(unseen) * max(size - rank, 1))
        eigenvalues = np.maximum(np.concatenate([variances, np.full(size, remainder)]), SMALLEST_VARIANCE)
        return cls(
            jnp.asarray(eigenvalues, jnp.float32), fields.shape[1:], jnp.asarray(patterns, jnp.float32)
        )

    def encode(self, x: Array) -> Array:
        x = x.reshape(len(x), -1)
        projections = jnp.matmul(x, self.patterns.T, precision="highest")
        return jnp.concatenate([projections, x - self._compose(projections)], axis=1)

    def decode(self, coefficients: Array) -> Array:
        projections, rest = jnp.split(coefficients, [len(self.patterns)], axis=1)
        return (self._compose(projections) + rest).reshape(-1, *self.shape)

    def apply(self, function: Spectrum, x: Array) -> Array:
        return _low_rank(self.patterns, function(self.eigenvalues[: len(self.patterns) + 1]), x)

    def last_frames(self, frames: int) -> Callable[[Array], Array]:
        patterns = self.patterns[:, -frames * math.prod(self.shape[1:]) :]
        return lambda x: _low_rank(patterns, self.eigenvalues[: len(patterns) + 1], x)

    def average(self, values: Array) -> Array:
        rank, size = self.patterns.shape
        return (values[..., :rank].sum(axis=-1) + (size - rank) * values[..., -1]) / size

    def _compose(self, projections: Array) -> Array:
        return jnp.matmul(projections, self.patterns, precision="highest")


def _low_rank(patterns: Array, gains: Array, x: Array) -> Array:
    """Uᵀ diag(g − g₀) U x + g₀ x, with the remainder's gain g₀ last in `gains`."""
    leading, rest = gains[..., :-1], gains[..., -1:]
    flat = x.reshape(len(x), -1)
    projections = (leading - rest) * jnp.matmul(flat, patterns.T, precision="highest")
    return (jnp.matmul(projections, patterns, precision="highest") + rest * flat).reshape(x.shape)
