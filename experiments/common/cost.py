"""What one window costs, by cells, members and devices. `docs/cost.md` explains the terms."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jenjoi
from jenjoi.diffusion import WarmStart
from jenjoi.grid import Grid
from jenjoi.methods import EnJoi
from jenjoi.methods.transform.background import Background

_WINDOW_COPIES = 12  # Of the ensemble's window, alive at once in `transform`.
_USUAL_ITERATIONS = 8


@dataclasses.dataclass(frozen=True)
class Sizes:
    """A problem and its `PatchNetwork`. `patch` is the number of cells in one patch."""

    space: tuple[int, ...]
    channels: int
    past: int
    future: int
    patch: int
    width: int
    blocks: int
    members: int = 10
    devices: int = 1
    forecasts: int = 2  # In a window of `transform`.

    @classmethod
    def of(cls, model: jenjoi.Model, members: int = 10) -> "Sizes":
        network = model.network
        assert isinstance(network, jenjoi.PatchNetwork)
        shape = (model.space, len(model.mean), model.past, model.future)
        return cls(*shape, math.prod(network.patch), network.width, len(network.dilations), members)

    @property
    def cells(self) -> int:
        return math.prod(self.space)

    def pass_flops(self, task: str) -> float:
        """One member's pass: the network's matrix products."""
        window = self.past + self.future
        frames_in_and_out = 3 * window if task == "joint" else window + 2 * self.future
        inner = self.blocks * (4 * len(self.space) + 3) * self.width**2
        return 2.0 * self.cells * (inner / self.patch + self.width * self.channels * frames_in_and_out)

    def product_flops(self) -> float:
        """One product with the background covariance: the tapered ensemble's, and a spectral one."""
        fields, fft_pair = self.future * self.channels, 8 * math.log2(self.cells)
        return self.cells * (self.members * (4 * fields + fft_pair) + fields * (fft_pair + 4 * fields))

    def window_flops(self, method: str) -> float:
        """On each device."""
        if method == "enjoi":
            return (4 * EnJoi().steps + 2) * -(-self.members // self.devices) * self.pass_flops("joint")
        if method == "fast_enjoi":  # Its Kalman update and its solves with P are left out.
            passes = 2 * WarmStart().steps * self.pass_flops("joint") + self.pass_flops("future")
            return -(-self.members // self.devices) * passes
        local = (
            2
            * self.cells
            * self.channels
            * self.members**2
            * (2 ** len(self.space) * (self.past + self.future) + 2 * self.future)
        )
        members, share = self._shares
        algebra = _USUAL_ITERATIONS * self.product_flops() + local
        return self.forecasts * members * self.pass_flops("future") + share * algebra

    def window_bytes(self) -> float:
        """The working memory of `transform` on each device."""
        ensemble = _WINDOW_COPIES * self.members * (self.past + self.future) * self.channels * self.cells
        activations = (2 * len(self.space) + 4) * self.width * self.cells / self.patch
        members, share = self._shares
        return 4.0 * (share * ensemble + members * activations)

    @property
    def _shares(self) -> tuple[float, float]:
        """In `transform`, a device's work in the network, counted in members, and its share of the rest."""
        if len(self.space) > 1 and Grid(self.space, (False,) * len(self.space)).is_large:
            return self.members / self.devices, 1 / self.devices
        return -(-self.members // self.devices), 1.0


def xla_flops(model: jenjoi.Model, members: int) -> dict[str, float]:
    """XLA's count for one member's joint pass and for one product. It counts a loop's body only once."""
    windows = jnp.ones((members, *model.surrogate.window.shape))
    background = Background(model, windows, model.bandwidth, model.surrogate.window, jnp.ones(()))
    programs: dict[str, Any] = {
        "pass": jax.jit(jenjoi.Model.denoise).lower(model, windows, 1.0),
        "product": jax.jit(background.on_future).lower(windows[:, model.past :]),
    }
    return {name: program.cost_analysis()["flops"] / members for name, program in programs.items()}


def sequential_steps(function: Callable[..., Any], *arguments: Any) -> int:
    """The passes through loop bodies that `function` makes one after another, off the CPU.

    A solve that stops when it has converged counts as one. Each is bounded by its own setting.
    """

    def count(program: Any) -> int:
        total = 0
        for equation in getattr(program, "jaxpr", program).eqns:
            name, given = equation.primitive.name, equation.params
            inner = [
                count(x)
                for x in jax.tree.leaves(list(given.values()))
                if hasattr(getattr(x, "jaxpr", x), "eqns")
            ]
            if name == "scan":
                total += given["length"] * max(inner[0], 1)
            elif name == "cond" and given.get("branches_platforms"):
                total += inner[given["branches_platforms"].index(None)]
            else:
                total += max([*inner, name == "while"])
        return total

    return count(jax.make_jaxpr(function)(*arguments))
