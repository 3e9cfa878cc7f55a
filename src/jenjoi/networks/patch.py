"""The network that corrects the Gaussian surrogate, for one to three space axes."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from jenjoi.grid import Grid
from jenjoi.networks.base import Network, level_features


class PatchNetwork(Network):
    """Gated residual blocks on a grid of patches, modulated by the noise level.

    Attributes:
        patch: Cells per patch along each space axis. The grid need not be a multiple of it.
        periodic: Which space axes wrap.
        width: Features per patch.
        dilations: One block each, which mixes a patch with its neighbours that far along every axis.
    """

    patch: tuple[int, ...]
    periodic: tuple[bool, ...]
    width: int = 96
    dilations: tuple[int, ...] = (1, 1, 2, 1, 1)

    @nn.compact
    def __call__(self, fields: Array, sigma: Array, outputs: int, task: str, dtype: str = "float32") -> Array:
        level = level_features(sigma).reshape(len(sigma), *[1] * len(self.patch), -1)
        level = nn.silu(nn.Dense(32, name=f"{task}_level")(level))
        h = nn.Dense(self.width, precision="highest", name=f"{task}_in")(self._to_patches(fields))
        for block, dilation in enumerate(self.dilations):
            modulation = nn.Dense(2 * self.width, kernel_init=nn.initializers.zeros, name=f"modulate_{block}")
            gain, shift = jnp.split(modulation(level), 2, axis=-1)
            # Near the identity for small features, and bounded for states far from the data.
            bounded = h / jnp.sqrt(1 + jnp.mean(h**2, axis=-1, keepdims=True))
            stencil = self._with_neighbours((bounded * (1 + gain) + shift).astype(dtype), dilation)
            value, gate = jnp.split(
                nn.Dense(2 * self.width, dtype=dtype, name=f"mix_{block}")(stencil), 2, axis=-1
            )
            h = h + nn.Dense(self.width, dtype=dtype, name=f"project_{block}")(value * nn.silu(gate))
        last = nn.Dense(
            outputs * math.prod(self.patch),
            precision="highest",
            kernel_init=nn.initializers.zeros,
            name=f"{task}_out",
        )
        return self._from_patches(last(h), fields.shape[2:])

    def _with_neighbours(self, h: Array, distance: int) -> Array:
        # Shifted copies and one matrix product: on CPU, gradients of lax.conv in a scan are far slower.
        copies = [h]
        for axis, wraps in enumerate(self.periodic, start=1):
            for shift in (distance, -distance):
                copy = jnp.roll(h, shift, axis)
                if not wraps:
                    source = jnp.arange(h.shape[axis]).reshape(-1, *[1] * (h.ndim - axis - 1)) - shift
                    copy = jnp.where((source >= 0) & (source < h.shape[axis]), copy, 0)
                copies.append(copy)
        return jnp.concatenate(copies, axis=-1)

    def _to_patches(self, x: Array) -> Array:
        for axis, (patch, wraps) in enumerate(zip(self.patch, self.periodic, strict=True), start=2):
            padding = [(0, -x.shape[axis] % patch if i == axis else 0) for i in range(x.ndim)]
            x = jnp.pad(x, padding, mode="wrap" if wraps else "edge")
        counts = [size // patch for size, patch in zip(x.shape[2:], self.patch, strict=True)]
        x = x.reshape(*x.shape[:2], *(n for pair in zip(counts, self.patch, strict=True) for n in pair))
        x = x.transpose(0, *range(2, x.ndim, 2), 1, *range(3, x.ndim, 2))
        return x.reshape(len(x), *counts, -1)

    def _from_patches(self, h: Array, space: tuple[int, ...]) -> Array:
        axes, counts = len(space), h.shape[1:-1]
        h = h.reshape(len(h), *counts, -1, *self.patch)
        h = h.transpose(0, axes + 1, *(i for axis in range(1, axes + 1) for i in (axis, axis + axes + 1)))
        h = h.reshape(*h.shape[:2], *(count * patch for count, patch in zip(counts, self.patch, strict=True)))
        return h[(..., *(slice(size) for size in space))]


def default_network(shape: tuple[int, ...], periodic: tuple[bool, ...], frames: int) -> PatchNetwork:
    """A network for windows of `shape` = `(frame, channel, *space)`, sized to an archive of `frames`."""
    space = shape[2:]
    # A large grid is smoother from cell to cell, and needs the reach more than the detail.
    coarse = len(space) == 2 and Grid(space, periodic).is_large
    longest = 8 if coarse else {1: 8, 2: 4, 3: 2}[len(space)]

    def patch(size: int, wraps: bool) -> int:
        limit = max(1, min(longest, size // 6))
        # A ring that is a whole number of patches has no seam.
        seamless = [p for p in range(limit, limit // 2, -1) if size % p == 0]
        return seamless[0] if wraps and seamless else limit

    patches = tuple(map(patch, space, periodic))
    if coarse:
        return PatchNetwork(patches, periodic, 96 if shape[1] == 1 else 192, (1, 1, 1))
    values = frames * math.prod(shape[1:])
    if values < 300_000:
        return PatchNetwork(patches, periodic, 32, (1, 2, 1))
    if values < 10_000_000:
        return PatchNetwork(patches, periodic, 64, (1, 2, 1))
    return PatchNetwork(patches, periodic)
