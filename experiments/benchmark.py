"""Speed, compile time and memory of the two filters on KS, and how they grow with the problem.

    python -m experiments.benchmark

Every case runs in a process of its own, one after the other, so that each has its own peak memory.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments import reporting
from jenjoi.methods import EnJoi, Transform
from jenjoi.systems import ks, patterns

_MEMBERS, _NOISE = 10, 0.5
# Name: method, frames, cells, frames per chunk. EnJoi's cost per window is constant, so a short run shows it.
_CASES: dict[str, tuple[str, int, int, int | None]] = {
    "enjoi": ("enjoi", 30, 256, None),
    "transform": ("transform", 640, 256, None),
    "10 x frames": ("transform", 6400, 256, None),
    "10 x frames, streamed": ("transform", 6400, 256, 640),
    "10 x cells": ("transform", 640, 2560, None),
}


def measure(method: str, frames: int, cells: int, chunk: int | None, folder: Path) -> dict[str, float]:
    """One case, whose model and twin `prepare` has written to `folder`."""
    model, twin = jenjoi.load(folder / f"model-{cells}"), np.load(folder / f"twin-{cells}.npy", mmap_mode="r")
    initial, truth, observations = twin[0, :4], twin[0, 4 : 4 + frames], twin[1, 4 : 4 + frames]
    size = chunk or frames
    state = jax.jit(jenjoi.methods.resolve(method).init, static_argnums=2)(
        model, initial, _MEMBERS, jax.random.key(0)
    )
    began = time.perf_counter()
    program = (
        jax.jit(lambda m, y, s: jenjoi.filter(m, y, _NOISE, s, method=method))
        .lower(model, observations[:size], state)
        .compile()
    )
    compile_seconds, seconds, errors = time.perf_counter() - began, 0.0, []
    for first in range(0, frames, size):
        began = time.perf_counter()
        result = jax.block_until_ready(program(model, observations[first : first + size], state))
        seconds, state = seconds + time.perf_counter() - began, result.state
        errors.append(np.mean((np.asarray(result.mean) - truth[first : first + size]) ** 2, axis=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    memory = program.memory_analysis()
    assert memory is not None
    return {
        "seconds": seconds,
        "ms per window": 1e3 * seconds / (frames / model.future),
        "compile seconds": compile_seconds,
        "program MB": (
            memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
        )
        / 1e6,
        "process MB": peak / 1e6,
        "network GFLOP/s": _network_flops(model, method) * frames / model.future / seconds / 1e9,
        "skill, first half": float(np.sqrt(np.concatenate(errors)[: frames // 2].mean())),
        "skill, second half": float(np.sqrt(np.concatenate(errors)[frames // 2 :].mean())),
    }


def prepare(folder: Path) -> float:
    """Write each grid's model and twin, and return the machine's matrix-product peak in GFLOP/s."""
    bundled = jenjoi.load("ks")
    for cells in {case[2] for case in _CASES.values()}:
        frames = 4 + max(case[1] for case in _CASES.values() if case[2] == cells)
        keys, ratio = jax.random.split(jax.random.key(cells), 4), cells // ks.CELLS
        truth = ks.simulate(keys[0], frames, length=ratio * ks.LENGTH, cells=cells)
        np.save(
            folder / f"twin-{cells}.npy",
            [truth, patterns.observe(keys[1], truth, patterns.bernoulli(keys[2], truth.shape), _NOISE)],
        )
        model = bundled
        if ratio > 1:
            # The same network and settings on a longer ring, with a surrogate fitted there.
            record = ks.simulate(keys[3], 2000, length=ratio * ks.LENGTH, cells=cells)
            longer = jenjoi.train(
                [record],
                4,
                5,
                periodic=True,
                homogeneous=True,
                steps=0,
                network=bundled.network,
                calibrate=False,
            )
            model = longer.replace(
                params=bundled.params,
                bandwidth=bundled.bandwidth,
                ensemble_weight=bundled.ensemble_weight,
                relaxation=bundled.relaxation,
            )
        jenjoi.save(model, folder / f"model-{cells}", overwrite=True)

    matrix, product, times = jnp.ones((2048, 2048)), jax.jit(jnp.matmul), []
    for _ in range(6):
        began = time.perf_counter()
        product(matrix, matrix).block_until_ready()
        times.append(time.perf_counter() - began)
    return 2 * 2048**3 / min(times) / 1e9


def _network_flops(model: jenjoi.Model, method: str) -> float:
    """The network's matrix products in one window. The filter's own algebra is not counted."""
    assert isinstance(model.network, jenjoi.PatchNetwork)
    task, passes = (
        ("joint", 4 * EnJoi().steps + 2) if method == "enjoi" else ("future", 1 + Transform().levels)
    )
    used = [
        layer["kernel"].size
        for name, layer in model.params.items()
        if name.startswith(("mix", "project", f"{task}_in", f"{task}_out"))
    ]
    return 2.0 * sum(used) * _MEMBERS * model.space[0] / model.network.patch[0] * passes


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    folder = Path(flags.FLAGS.workdir)
    folder.mkdir(parents=True, exist_ok=True)
    peak = _apart(prepare, folder)
    rows = {}
    for name, case in _CASES.items():
        print(f"measuring {name}", flush=True)
        rows[name] = _apart(measure, *case, folder)
    ratio = rows["enjoi"]["ms per window"] / rows["transform"]["ms per window"]
    report = {"hardware": reporting.hardware(), "peak GFLOP/s": peak, "speed ratio": ratio, "cases": rows}
    reporting.write_json(folder / "results.json", report)
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))
    print(f"transform is {ratio:.0f} times as fast as enjoi; the matrix-product peak is {peak:.0f} GFLOP/s")


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/benchmark", "Where to write.")
    reporting.launch(main)
