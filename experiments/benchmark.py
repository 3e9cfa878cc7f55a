"""Speed, compile time and memory of three filters on KS, and how they grow with the problem.

    python -m experiments.benchmark

Every case runs in a process of its own, one after the other, so that each has its own peak memory.
"""

import dataclasses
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
from experiments.common import reporting
from experiments.common.cost import Sizes, xla_flops
from jenjoi.cycle import driver
from jenjoi.methods.transform.tuning import tuning
from jenjoi.observations.sensors import Sensors
from jenjoi.systems import ks, patterns
from jenjoi.training.archive.dataset import build_dataset
from jenjoi.training.fits.forecast_error import with_forecast_error

_MEMBERS, _NOISE = 10, 0.5
# Name: method, frames, cells, frames per chunk. EnJoi's cost per window is constant, so a short run shows it.
_CASES: dict[str, tuple[str, int, int, int | None]] = {
    "enjoi": ("enjoi", 20, 256, None),
    "fast_enjoi": ("fast_enjoi", 640, 256, None),
    "transform": ("transform", 640, 256, None),
    "10 x frames": ("transform", 6400, 256, None),
    "10 x frames, streamed": ("transform", 6400, 256, 640),
    "10 x cells": ("transform", 640, 2560, None),
}
_crps = jax.jit(jenjoi.metrics.crps)


def _sizes(model: jenjoi.Model, method: str) -> Sizes:
    """With the members and the forecasts that the method really runs."""
    members = max(_MEMBERS, model.inner_members * (method == "transform"))
    return dataclasses.replace(Sizes.of(model, members), forecasts=1 + int(tuning(model, members).again))


def measure(method: str, frames: int, cells: int, chunk: int | None, folder: Path) -> dict[str, float]:
    """One case, whose model and twin `prepare` has written to `folder`."""
    jax.config.update("jax_enable_compilation_cache", False)
    model, twin = jenjoi.load(folder / f"model-{cells}"), np.load(folder / f"twin-{cells}.npy", mmap_mode="r")
    truth, observations = twin[:, model.past : model.past + frames]
    state = driver.start(
        model, jenjoi.methods.resolve(method), twin[0, : model.past], _MEMBERS, jax.random.key(0)
    )
    size, began = chunk or frames, time.perf_counter()
    function = jax.jit(lambda model, seen, state: jenjoi.filter(model, seen, _NOISE, state, method=method))
    if method == "transform":  # So that every chunk starts from a state of one kind.
        state = state.replace(sensors=Sensors.fresh(model.mean.shape))
    program = function.lower(model, observations[:size], state).compile()
    compile_seconds, seconds, crps = time.perf_counter() - began, 0.0, []
    for first in range(0, frames, size):
        began = time.perf_counter()
        result = jax.block_until_ready(program(model, observations[first : first + size], state))
        seconds, state = seconds + time.perf_counter() - began, result.state
        # A frame at a time, so that scoring adds nothing to the peak.
        pairs = zip(np.asarray(result.ensemble).swapaxes(0, 1), truth[first : first + size], strict=True)
        crps += [float(_crps(*pair)) for pair in pairs]
        del result, pairs
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    memory, windows = program.memory_analysis(), frames / model.future
    assert memory is not None
    return {
        "frames": frames,
        "ms per window": 1e3 * seconds / windows,
        "compile s": compile_seconds,
        "working MB": memory.temp_size_in_bytes / 1e6,
        "output MB": memory.output_size_in_bytes / 1e6,
        "process MB": peak / 1e6,
        "GFLOP/s": _sizes(model, method).window_flops(method) * windows / seconds / 1e9,
        "CRPS, first half": float(np.mean(crps[: frames // 2])),
        "CRPS, second half": float(np.mean(crps[frames // 2 :])),
    }


def check_cost_model(folder: Path) -> dict[str, dict[str, float]]:
    """The formulas of `experiments.cost` beside XLA's own counts, for one window on each grid."""
    rows = {}
    for cells in sorted({case[2] for case in _CASES.values()}):
        model = jenjoi.load(folder / f"model-{cells}")
        sizes = _sizes(model, "transform")
        counted = xla_flops(model, sizes.members)
        window = jax.jit(lambda m, y: jenjoi.filter(m, y, _NOISE, y[: m.past], _MEMBERS).mean)
        memory = window.lower(model, jnp.zeros((model.future, cells))).compile().memory_analysis()
        assert memory is not None
        rows[str(cells)] = {
            "Pass, MFLOP": sizes.pass_flops("joint") / 1e6,
            "XLA's pass": counted["pass"] / 1e6,
            "Product, MFLOP": sizes.product_flops() / 1e6,
            "XLA's product": counted["product"] / 1e6,
            "Memory, MB": sizes.window_bytes() / 1e6,
            "XLA's memory": memory.temp_size_in_bytes / 1e6,
        }
    return rows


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
                settings=bundled.settings,
                inner_members=bundled.inner_members,
            )
            # The forecast's error is still that of the surrogate alone.
            climate = np.asarray(model.mean), np.asarray(model.scale), np.asarray(model.sea)
            dataset = build_dataset(
                [np.asarray(record)[:, None]], 9, (True,), 0.2, homogeneous=True, climate=climate
            )
            model = with_forecast_error(model, dataset)
        jenjoi.save(model, folder / f"model-{cells}", overwrite=True)

    matrix, product, times = jnp.ones((2048, 2048)), jax.jit(jnp.matmul), []
    for _ in range(6):
        began = time.perf_counter()
        product(matrix, matrix).block_until_ready()
        times.append(time.perf_counter() - began)
    return 2 * 2048**3 / min(times) / 1e9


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
    slowest = rows["enjoi"]["ms per window"]
    ratios = {name: slowest / rows[name]["ms per window"] for name in ("fast_enjoi", "transform")}
    report = {"hardware": reporting.hardware(), "peak GFLOP/s": peak, "speed ratios": ratios, "cases": rows}
    report["cost model"] = _apart(check_cost_model, folder)
    reporting.write_json(folder / "results.json", report)
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))
    for name, ratio in ratios.items():
        print(f"{name} is {ratio:.0f} times as fast as enjoi")
    print(f"the matrix-product peak is {peak:.0f} GFLOP/s")


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/benchmark", "Where to write.")
    reporting.launch(main)
