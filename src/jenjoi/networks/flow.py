"""A learned quadratic differential equation, as the first guess of the future on a periodic domain.

    ∂x/∂t = L x + M (x ⊗ x) + f

L and M are one small matrix per wavenumber, x ⊗ x holds the cellwise products of the channels, and
f is a fixed field. Advection has this form. Integrating it carries structures across many cells in
a frame, which a small network cannot learn to do. Nothing about the system is given: all of L, M
and f are fitted to pairs of frames.
"""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.grid.waves import from_waves, to_waves
from jenjoi.linalg.spectral import mix

_LARGEST_FACTOR = 6.0  # In standard deviations. With the products bounded, no state blows up.


class Flow(struct.PyTreeNode):
    """`rates` is (L, M) and `forcing` is f, in waves. `entry` filters each frame, as a projection does."""

    entry: Array
    rates: Array
    forcing: Array
    future: int = struct.field(pytree_node=False)
    substeps: int = struct.field(pytree_node=False)

    @jax.jit
    def __call__(self, past: Array) -> Array:
        """`(batch, past, channel, *space)` to `(batch, future, channel, *space)`, from the last frame."""
        shape, rings, dt = (1, *past.shape[2:]), (True,) * (past.ndim - 3), 1 / self.substeps
        pairs = list(itertools.combinations_with_replacement(range(shape[1]), 2))

        def rate(waves: Array) -> Array:
            x = jnp.clip(from_waves(waves, shape, rings), -_LARGEST_FACTOR, _LARGEST_FACTOR)
            products = to_waves(jnp.stack([x[:, :, i] * x[:, :, j] for i, j in pairs], axis=2), rings)
            return mix(self.rates, jnp.concatenate([waves, products], axis=1)) + self.forcing

        def substep(waves: Array, _: None) -> tuple[Array, None]:
            first = rate(waves)
            second = rate(waves + dt / 2 * first)
            third = rate(waves + dt / 2 * second)
            return waves + dt / 6 * (first + 2 * (second + third) + rate(waves + dt * third)), None

        def frame(waves: Array, _: None) -> tuple[Array, Array]:
            waves = jax.lax.scan(substep, mix(self.entry, waves), length=self.substeps)[0]
            return waves, from_waves(waves, shape, rings)[:, 0]

        return jax.lax.scan(frame, to_waves(past[:, -1:], rings), length=self.future)[1].swapaxes(0, 1)


class Symbols(nn.Module):
    """The matrices as smooth functions of the wavenumber, so that long waves teach the short ones."""

    shape: tuple[int, ...]
    period: tuple[int, ...]
    substeps: int

    @nn.compact
    def __call__(self, future: int) -> Flow:
        channels, *space = self.shape
        axes = [*map(np.fft.fftfreq, space[:-1]), np.fft.rfftfreq(space[-1])]
        k = 2 * np.stack(np.meshgrid(*axes, indexing="ij"), -1, dtype=np.float32).reshape(-1, len(space))
        size = np.linalg.norm(k, axis=-1, keepdims=True)
        features = np.concatenate([2 * k, k / np.maximum(size, 1e-9)], axis=-1)
        h = jnp.stack([np.concatenate([sign * features, 2 * size], axis=-1) for sign in (1, -1)])
        for _ in range(3):
            h = nn.silu(nn.Dense(48, precision="highest")(h))

        def matrices(inputs: int) -> Array:
            # Even real parts and odd imaginary ones take real fields to real fields.
            even, odd = jnp.split(
                nn.Dense(2 * channels * inputs, precision="highest", kernel_init=nn.initializers.zeros)(h),
                2,
                -1,
            )
            return jax.lax.complex(even[0] + even[1], odd[0] - odd[1]).T.reshape(channels, inputs, -1) / 4

        products = channels * (channels + 1) // 2
        # Transport is a derivative, and so grows with the wavenumber.
        rates = self.substeps / 2 * size[:, 0] * matrices(channels + products)
        rates += matrices(channels + products) / 10
        tile = self.param("forcing", nn.initializers.zeros, (channels, *self.period), jnp.float32)
        forcing = jnp.tile(tile, [1, *(n // p for n, p in zip(space, self.period, strict=True))])
        entry = jnp.eye(channels, dtype=jnp.float32)[..., None] + matrices(channels)
        return Flow(
            entry, rates, to_waves(forcing[None, None], (True,) * len(space))[0], future, self.substeps
        )
