"""The interface of a fitted covariance, which works in its eigenbasis."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

Spectrum = Callable[[Array], Array]

# Below this variance, relative to the data's, float32 windows hold only rounding error.
SMALLEST_VARIANCE = 1e-10


class Covariance(struct.PyTreeNode):
    """A covariance C = V diag(λ) Vᵀ of fields `(batch, frame, channel, *space)`, never formed.

    Coefficients and eigenvalues are flat: `(batch, modes)` and `(modes,)`.
    """

    eigenvalues: Array
    shape: tuple[int, ...] = struct.field(pytree_node=False)

    def encode(self, x: Array) -> Array:
        """Vᵀ x."""
        raise NotImplementedError

    def decode(self, coefficients: Array) -> Array:
        """V c."""
        raise NotImplementedError

    def average(self, values: Array) -> Array:
        """tr(V diag(values) Vᵀ) / size, along the last axis: for λ, the mean variance of a cell."""
        raise NotImplementedError

    def last_frames(self, frames: int) -> Callable[[Array], Array]:
        """The product with the block of C that covers the last `frames` frames, cheaper than C's own."""
        raise NotImplementedError

    def coloured(self, noise: Array) -> Array:
        """Draws from N(0, C), made of standard normal `noise`."""
        return self.apply(jnp.sqrt, noise)

    def apply(self, function: Spectrum, x: Array) -> Array:
        """V f(λ) Vᵀ x. The identity multiplies by C, the reciprocal solves, and the root colours noise."""
        return self.decode(function(self.eigenvalues) * self.encode(x))

    def apply_each(self, gains: Sequence[Array], x: Array) -> list[Array]:
        """V diag(g) Vᵀ x for each g, at the price of one encoding."""
        coefficients = self.encode(x)
        return jnp.split(self.decode(jnp.concatenate([g * coefficients for g in gains])), len(gains))

    def multiply(self, x: Array) -> Array:
        """C x."""
        return self.apply(lambda eigenvalues: eigenvalues, x)

    def sample(self, key: Array, count: int) -> Array:
        """Independent draws from N(0, C), `(count, frame, channel, *space)`."""
        return self.coloured(jax.random.normal(key, (count, *self.shape), jnp.float32))

    def scaled(self, factor: Array | float) -> "Covariance":
        """factor · C."""
        return self.replace(eigenvalues=factor * self.eigenvalues)

    def given_noise(self, sigma: Array | float) -> "Covariance":
        """The posterior covariance after observing every cell with error `sigma`: λσ² / (λ + σ²)."""
        return self.replace(eigenvalues=self.eigenvalues / (1 + self.eigenvalues / sigma**2))

    @property
    @jax.jit
    def variance(self) -> Array:
        """The mean variance of a cell."""
        return self.average(self.eigenvalues)
