"""A guided pass of `jenjoi.UNet` at the authors' sizes, beside the same network in PyTorch, on the CPU.

pip install torch && taskset -c 0 python -m experiments.unet_speed
"""

import importlib
import math
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags
from jax import Array

import jenjoi
from experiments.common import reporting
from jenjoi.networks.base import level_features

# The fields, as (member, input, *space), and the number of outputs.
_CASES = {"ks": ((10, 18, 256), 9), "kolmogorov": ((4, 20, 64, 64), 10)}
_TASK = "joint"


def in_torch(network: jenjoi.UNet, params: Any, features_last: bool) -> Callable[[Any, Any], Any]:
    """(fields, level features) to the output, with the features first or last in memory."""
    torch = importlib.import_module("torch")
    functional, axes = torch.nn.functional, len(network.periodic)
    layers = {}
    for name, layer in params.items():
        kernel, bias = (torch.tensor(layer[part]) for part in ("kernel", "bias"))
        kernel = kernel.movedim(-1, 0).contiguous().movedim(-1, 1)
        layers[name] = (kernel if features_last else kernel.contiguous()), bias

    def dense(h: Any, name: str) -> Any:
        return functional.linear(h, *layers[name])

    def convolve(h: Any, name: str, stride: int = 1) -> Any:
        if features_last:
            h = h.movedim(1, -1)
            for axis in range(1, axes + 1):
                h = torch.cat([h.narrow(axis, -1, 1), h, h.narrow(axis, 0, 1)], axis)
            h = h.movedim(-1, 1)
        else:
            h = functional.pad(h, (1, 1) * axes, mode="circular")
        return getattr(functional, f"conv{axes}d")(h, *layers[name], stride)

    def norm(h: Any) -> Any:
        return functional.layer_norm(h.movedim(1, -1), h.shape[1:2], eps=1e-6).movedim(-1, 1)

    def forward(fields: Any, level: Any) -> Any:
        level = functional.silu(dense(level, f"{_TASK}_level"))

        def residual(h: Any, name: str) -> Any:
            for label in (f"{name}_{block}" for block in range(network.blocks)):
                inner = norm(h + dense(level, f"{label}_level").reshape(len(level), -1, *[1] * axes))
                h = h + convolve(functional.silu(convolve(inner, f"{label}_first")), f"{label}_second")
            return h

        left_behind = [residual(convolve(fields, f"{_TASK}_in"), "down_0")]
        for depth in range(1, len(network.widths)):
            left_behind.append(residual(convolve(left_behind[-1], f"halve_{depth}", 2), f"down_{depth}"))
        h = left_behind.pop()
        for depth, finer in reversed(list(enumerate(left_behind, start=1))):
            h = functional.interpolate(norm(residual(h, f"up_{depth}")), scale_factor=2)
            h = finer + convolve(h, f"double_{depth}")
        return dense(residual(h, "up_0").movedim(1, -1), f"{_TASK}_out").movedim(-1, 1)

    def guided(fields: Any, sigma: Any) -> Any:
        fields = torch.tensor(fields, requires_grad=True)
        output = forward(fields, torch.tensor(np.asarray(level_features(sigma))))
        return output.detach().numpy(), torch.autograd.grad(output, fields, output)[0].numpy()

    return guided


def in_jax(network: jenjoi.UNet, outputs: int, params: Any, fields: Array, sigma: Array, passes: int) -> Any:
    """The output, and the gradient of half its square. Samplers call it in a loop, so this does too."""

    def guided(_: int, last: tuple[Array, Array]) -> tuple[Any, Array]:
        output, pull_back = jax.vjp(lambda x: network.apply(params, x, sigma, outputs, _TASK), last[1])
        return output, pull_back(output)[0]

    return jax.lax.fori_loop(0, passes, guided, (fields[:, :outputs], fields))


def measured(system: str, repeats: int) -> dict[str, float]:
    (shape, outputs), random = _CASES[system], np.random.default_rng(0)
    config = importlib.import_module(f"experiments.configs.{system}_unet").get_config()
    network = jenjoi.UNet(**config.training.network)
    fields, sigma = random.standard_normal(shape, np.float32), np.ones(1, np.float32)
    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), fields, sigma, outputs, _TASK))
    params = jax.tree.map(
        lambda x: random.standard_normal(x.shape, np.float32) / math.sqrt(math.prod(x.shape[:-1])), shapes
    )

    arguments, began = (jax.device_put(params), fields, sigma, 1), time.process_time()
    program = jax.jit(partial(in_jax, network, outputs)).lower(*arguments).compile()
    compiling = time.process_time() - began
    passes = [lambda: jax.block_until_ready(program(*arguments))]
    passes += [partial(in_torch(network, params["params"], last), fields, sigma) for last in (False, True)]

    seconds, found = np.zeros((repeats, len(passes))), {}
    for repeat, which in np.ndindex(seconds.shape):  # In turns, so that a busy machine slows all alike.
        began = time.process_time()
        found[which] = passes[which]()
        seconds[repeat, which] = time.process_time() - began
    reporting.say(f"{system}: CPU seconds of ours, and of PyTorch's two layouts\n{seconds.round(2)}")
    ours, theirs = seconds[:, 0].min(), seconds[:, 1:].min()
    differences = (np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in zip(found[0], found[1], strict=True))
    return {
        "Million weights": sum(x.size for x in jax.tree.leaves(params)) / 1e6,
        "Members": len(fields),
        "Ours, s": ours,
        "PyTorch, s": theirs,
        "Ratio": ours / theirs,
        "Compiling, s": compiling,
        "Difference, ppm": 1e6 * float(max(differences)),
    }


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    torch = importlib.import_module("torch")
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    report: dict[str, Any] = {"hardware": reporting.hardware() | {"torch": torch.__version__}, "table": {}}
    for system in flags.FLAGS.systems:
        report["table"][f"`{system}_unet.py`"] = row = measured(system, flags.FLAGS.repeats)
        reporting.say(str(row))
        reporting.write_json(Path(flags.FLAGS.workdir) / "unet_speed.json", report)


if __name__ == "__main__":
    flags.DEFINE_multi_enum("systems", list(_CASES), list(_CASES), "Whose networks to time.")
    flags.DEFINE_integer("repeats", 4, "Passes of each, of which the quickest counts.", lower_bound=1)
    flags.DEFINE_string("workdir", "runs", "Where to write unet_speed.json.")
    reporting.launch(main)
