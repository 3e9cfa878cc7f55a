"""The paper's architecture. At the paper's size, it needs a GPU to train."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.networks.base import Network, level_features
from jenjoi.networks.convolution import convolve


class UNet(Network):
    """The "SDA" U-Net of Rozet and Louppe (2023): residual blocks that are told the noise level.

    A block is h + conv(silu(conv(norm(h + level)))). Each level down halves the grid, and each
    level up adds the features that were left behind.

    Attributes:
        periodic: Which space axes wrap.
        widths: Features at each level, from the finest.
        blocks: Residual blocks per level, on the way down and again on the way up.
    """

    periodic: tuple[bool, ...]
    widths: tuple[int, ...] = (96, 192, 384)
    blocks: int = 2

    @nn.compact
    def __call__(self, fields: Array, sigma: Array, outputs: int, task: str, dtype: str = "float32") -> Array:
        level = level_features(sigma).reshape(len(sigma), *[1] * len(self.periodic), -1)
        level = nn.silu(nn.Dense(64, name=f"{task}_level")(level))
        norm = nn.LayerNorm(use_bias=False, use_scale=False)

        def residual(h: Array, name: str) -> Array:
            for block in range(self.blocks):
                width, label = h.shape[-1], f"{name}_{block}"
                inner = norm(h + nn.Dense(width, name=f"{label}_level")(level))
                inner = nn.silu(self._convolve(inner, width, f"{label}_first", dtype))
                h = h + self._convolve(inner, width, f"{label}_second", dtype)
            return h

        h = self._convolve(jnp.moveaxis(fields, 1, -1), self.widths[0], f"{task}_in", "float32")
        left_behind = [residual(h, "down_0")]
        for depth, width in enumerate(self.widths[1:], start=1):
            h = self._convolve(left_behind[-1], width, f"halve_{depth}", dtype, stride=2)
            left_behind.append(residual(h, f"down_{depth}"))
        h = left_behind.pop()
        for depth, finer in reversed(list(enumerate(left_behind, start=1))):
            h = norm(residual(h, f"up_{depth}"))
            for axis in range(1, h.ndim - 1):
                h = jnp.repeat(h, 2, axis, total_repeat_length=finer.shape[axis])
            h = finer + self._convolve(h, finer.shape[-1], f"double_{depth}", dtype)
        last = nn.Dense(outputs, precision="highest", kernel_init=nn.initializers.zeros, name=f"{task}_out")
        return jnp.moveaxis(last(residual(h, "up_0")), -1, 1)

    def _convolve(self, h: Array, width: int, name: str, dtype: str, stride: int = 1) -> Array:
        axes, precision = len(self.periodic), "highest" if name.endswith("_in") else None

        def by_products(h: Array, kernel: Array, *_: object, **__: object) -> Array:
            return convolve(h, kernel, self.periodic, stride, precision)

        # With three axes, the shifted copies would take 27 times the memory.
        own = by_products if jax.default_backend() == "cpu" and axes < 3 else None
        for axis, wraps in enumerate(() if own else self.periodic, start=1):
            padding = [(int(i == axis),) * 2 for i in range(h.ndim)]
            h = jnp.pad(h, padding, mode="wrap" if wraps else "constant")
        layer = nn.Conv(
            width,
            (3,) * axes,
            stride,
            "VALID",
            dtype=dtype,
            precision=precision,
            conv_general_dilated=own,
            name=name,
        )
        return layer(h).astype(jnp.float32)
