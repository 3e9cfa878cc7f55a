"""`jenjoi selftest`: this machine's accelerator against its CPU, and against the compiler's cost model."""

import time
from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np

import jenjoi
from jenjoi import metrics
from jenjoi.methods import EnJoi, Kalman, Method, Transform
from jenjoi.systems import ks, patterns

_STD = 0.5
# Rounding differs between devices, and chaos spreads it. That must stay small beside the members' spread.
_TOLERANCE = 0.25
_METHODS: dict[str, Method] = {"transform": Transform(), "kalman": Kalman(), "enjoi": EnJoi(steps=16)}


def run(args: Namespace) -> None:
    if args.frames < 1:
        raise ValueError(f"--frames is {args.frames}; expected 1 or more")
    device, cpu, model = (
        jax.local_devices()[0],
        jax.local_devices(backend="cpu")[0],
        Kalman().prepared(jenjoi.load("ks")),
    )
    keys = jax.random.split(jax.random.key(0), 3)
    initial, truth = np.split(np.asarray(ks.simulate(keys[0], model.past + args.frames)), [model.past])
    seen = np.asarray(patterns.observe(keys[1], truth, patterns.bernoulli(keys[2], truth.shape, 0.1), _STD))
    print(f"{device.device_kind} against the CPU, on {args.frames} frames of Kuramoto-Sivashinsky")
    failed = []
    for name, method in _METHODS.items():
        members, seconds, compiled = _timed(method, device, model, seen, initial)
        expected, cpu_seconds, _ = (
            (members, seconds, None) if device == cpu else _timed(method, cpu, model, seen, initial)
        )
        apart = float(metrics.skill(members, expected.mean(axis=0)) / metrics.spread(expected))
        failed += [name] * (not apart < _TOLERANCE)
        memory, peak = compiled.memory_analysis(), (device.memory_stats() or {}).get("peak_bytes_in_use")
        planned = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        print(
            f"{name}: CRPS {float(metrics.crps(members, truth)):.4f}, "
            f"and {apart:.3f} spreads from the CPU's mean\n"
            f"  {args.frames / seconds:,.1f} frames/s, {cpu_seconds / seconds:.1f} times the CPU's\n"
            f"  the network alone would take {_network_flops(model, method, args.frames) / 1e9:,.2f} GFLOP, "
            f"at {_network_flops(model, method, args.frames) / seconds / 1e9:,.1f} GFLOP/s\n"
            f"  {planned / 1e6:,.1f} MB planned"
            + (f", and {peak / 1e6:,.1f} MB at the peak so far" if peak else "")
        )
    if failed:
        raise ValueError(
            f"{' and '.join(failed)} differ from the CPU by over {_TOLERANCE} spreads; please report that"
        )
    print("there is no accelerator, so nothing was compared" if device == cpu else "all agree with the CPU")


def _timed(method: Method, device: Any, *arguments: Any) -> tuple[np.ndarray, float, Any]:
    def members(model: jenjoi.Model, seen: Any, initial: Any) -> Any:
        return jenjoi.filter(model, seen, _STD, initial, method=method).ensemble

    placed = jax.device_put(arguments, device)
    compiled = jax.jit(members).lower(*placed).compile()
    jax.block_until_ready(compiled(*placed))
    began = time.perf_counter()
    return np.asarray(compiled(*placed)), time.perf_counter() - began, compiled


def _network_flops(model: jenjoi.Model, method: Method, frames: int) -> float:
    """The cost model: passes for each window, times the compiler's count for one pass of ten members."""
    passes = 6 * method.steps if isinstance(method, EnJoi) else 2 if isinstance(method, Transform) else 1
    window = jax.ShapeDtypeStruct((10, *model.surrogate.window.shape), np.float32)
    one = jax.jit(partial(jenjoi.Model.denoise, sigma=1.0)).lower(model, window).compile().cost_analysis()
    return passes * -(-frames // model.future) * float(one.get("flops", np.nan))  # type: ignore[union-attr]
