"""A denoiser of windows that lets the fitted flow carry each frame's information to the others.

The surrogate is linear, so it cannot match a small eddy with itself in the next frame. The carrier sweeps
through the surrogate's estimates s as a Kalman filter would, once forward and once backward:

    p = flow(m of the frame before),   m = s + α (p − s) + β s

It then adds γ (p − s) from each sweep, and δ s. The gains are learned functions of the frame, the wavenumber
and the noise level. The sweeps run on half the cells along each axis, where nearly all of the energy is.
"""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.waves import average
from jenjoi.networks.base import level_features
from jenjoi.networks.flow import Flow, Symbols

CARRIER = "joint_carrier"  # Its entry in a model's parameters.
_WIDTH = 32
_AMENDMENT = 0.1
_PRECISE = 0.1  # Below this noise level, the flow's own error starts to outweigh what it brings.


class Carrier(nn.Module):
    """For periodic windows of `shape` = `(frame, channel, *space)`."""

    shape: tuple[int, ...]

    @nn.compact
    def __call__(self, flow: Flow, waves: Array, sigma: Array) -> Array:
        """The better estimate from the surrogate's, both as waves `(batch, frame · channel, wavenumber)`."""
        frames, channels, *space = self.shape
        coarse = (channels, *(max(2, size // 4 * 2) for size in space))
        indices, lengths, resolved = _long_waves(coarse[1:], tuple(space))
        # Waves are orthonormal, so the same field has smaller ones on fewer cells.
        unit = resolved * math.sqrt(math.prod(coarse[1:]) / math.prod(space))
        own = (unit * waves[..., indices]).reshape(len(waves), frames, channels, -1).swapaxes(0, 1)

        level = sigma.reshape(-1, 1, 1)
        loose, doubt = (level**2 / (level**2 + scale**2) for scale in (1.0, _PRECISE))
        kept, *gains = self._gains(lengths, sigma)
        change = loose * kept * own
        for direction, (alpha, beta, gamma) in [(1, gains[:3]), (-1, gains[3:])]:
            mover = self._amended(_coarsened(flow, indices, unit, direction), coarse)
            misses = _swept(mover, coarse, own[::direction], nn.sigmoid(alpha), loose * beta)
            change += doubt * nn.sigmoid(gamma) * misses[::direction]

        # Guidance throws a very noisy sample far from the data. The flow's gradient is chaotic there.
        energy = jax.lax.stop_gradient(jnp.abs(waves).reshape(len(waves), -1) ** 2)
        energy = average(energy, self.shape, (True,) * len(space)).reshape(-1, 1, 1)
        change *= jnp.clip(3 - energy, 0, 1) * jnp.clip(2 - level / 3, 0, 1) * resolved / unit.max()
        return waves.at[..., indices].add(change.swapaxes(0, 1).reshape(len(waves), frames * channels, -1))

    def _gains(self, lengths: np.ndarray, sigma: Array) -> Array:
        """δ, and α, β and γ of each sweep: `(7, frame, batch, 1, wavenumber)`."""
        h = nn.Dense(_WIDTH)(np.stack([np.log1p(16 * lengths) - 2, 2 * lengths - 1], axis=-1))
        h = nn.silu(nn.Dense(_WIDTH)(nn.silu(h + nn.Dense(_WIDTH)(level_features(sigma))[:, None])))
        gains = nn.Dense(7 * self.shape[0], kernel_init=nn.initializers.zeros)(h)
        return jnp.moveaxis(gains, -1, 0).reshape(7, self.shape[0], len(sigma), 1, -1)

    def _amended(self, flow: Flow, shape: tuple[int, ...]) -> Flow:
        """`flow` with a learned change of its rates, which makes up for the waves that it has lost."""
        change = Symbols(shape, (1,) * (len(shape) - 1), flow.substeps)(1)
        return flow.replace(rates=flow.rates + _AMENDMENT * change.rates)


def _long_waves(coarse: tuple[int, ...], space: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each wave of a `coarse` grid: its index among those of `space`, its wavenumber over the
    largest along an axis, and whether it is resolved, as the shortest along an axis is not."""
    axes = [*(np.fft.fftfreq(n) for n in coarse[:-1]), np.fft.rfftfreq(coarse[-1])]
    k = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(space), -1)
    numbers = np.rint(k.T * coarse).astype(int).T
    indices = np.ravel_multi_index(tuple(numbers), (*space[:-1], space[-1] // 2 + 1), mode="wrap")
    return indices, 2 * np.linalg.norm(k, axis=0).astype(np.float32), (abs(k) < 0.5).all(0).astype(np.float32)


def _coarsened(flow: Flow, indices: np.ndarray, unit: np.ndarray, direction: int) -> Flow:
    """The flow of those waves alone. Backward it still damps them, as their growth would have no bound."""
    linear, quadratic = jnp.split((unit > 0) * flow.rates[..., indices], [len(flow.rates)], axis=1)
    linear = linear if direction > 0 else linear.conj().swapaxes(0, 1)
    return flow.replace(
        entry=(unit > 0) * flow.entry[..., indices],
        rates=jnp.concatenate([linear, direction * quadratic], axis=1),
        forcing=direction * unit * flow.forcing[..., indices],
        substeps=-(-flow.substeps // 2),
    )


def _swept(flow: Flow, shape: tuple[int, ...], own: Array, alpha: Array, beta: Array) -> Array:
    """p − s for each of the frames `own`, `(frame, batch, channel, wavenumber)`; zero for the first."""

    def step(before: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        estimate, alpha, beta = frame
        miss = flow.advanced(before, shape) - estimate
        return estimate + alpha * miss + beta * estimate, miss

    misses = jax.lax.scan(step, own[0], (own[1:], alpha[1:], beta[1:]))[1]
    return jnp.concatenate([jnp.zeros_like(own[:1]), misses])
