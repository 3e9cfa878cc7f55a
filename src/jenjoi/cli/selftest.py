"""`jenjoi selftest`: this machine's accelerator against the truth, its CPU and the compiler's cost model."""

import time
from argparse import Namespace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jenjoi
from jenjoi import metrics
from jenjoi.methods import EnJoi, Kalman, Method, Transform
from jenjoi.systems import ks, patterns

_STD = 0.5
# Rounding differs between devices, and chaos spreads it. That must stay small beside the members' spread.
_TOLERANCE = 0.25


class _Check(NamedTuple):
    """A method, its highest CRPS as a share of the climate's, and the most frames that it runs."""

    method: Method
    highest_crps: float
    most_frames: int | None = None


# A sound run has about a third of these shares. With few solver steps `enjoi` is no better than the climate,
# so it is kept quick by a short run instead.
_CHECKS = {
    "transform": _Check(Transform(), 0.1),
    "kalman": _Check(Kalman(), 0.6),
    "enjoi": _Check(EnJoi(), 0.02, most_frames=10),
}


def run(args: Namespace) -> None:
    if args.frames < 1:
        raise ValueError(f"--frames is {args.frames}; expected 1 or more")
    device = jax.local_devices()[0]
    cpu = jax.local_devices(backend="cpu")[0]
    model = Kalman().prepared(jenjoi.load("ks"))
    keys = jax.random.split(jax.random.key(0), 3)
    initial, truth = np.split(np.asarray(ks.simulate(keys[0], model.past + args.frames)), [model.past])
    seen = np.asarray(patterns.observe(keys[1], truth, patterns.bernoulli(keys[2], truth.shape, 0.1), _STD))
    print(f"{device.device_kind} against the CPU, on {args.frames} frames of Kuramoto-Sivashinsky")
    climate_crps = float(metrics.gaussian_crps(truth, truth.std()).mean())
    failures = []
    for name, (method, highest_crps, most_frames) in _CHECKS.items():
        frames = min(args.frames, most_frames or args.frames)
        problem = (model, seen[:frames], initial)
        members, seconds, compiled = _timed(method, device, *problem)
        expected, cpu_seconds, _ = (
            (members, seconds, None) if device == cpu else _timed(method, cpu, *problem)
        )
        apart = float(metrics.skill(members, expected.mean(axis=0)) / metrics.spread(expected))
        crps, flops = float(metrics.crps(members, truth[:frames])), _network_flops(model, method, frames)
        if not crps < (limit := highest_crps * climate_crps):
            failures.append(f"{name} has a CRPS of {crps:.3g}, and should be under {limit:.3g}")
        if not apart < _TOLERANCE:
            failures.append(f"{name} differs from the CPU by over {_TOLERANCE} spreads")
        memory, peak = compiled.memory_analysis(), (device.memory_stats() or {}).get("peak_bytes_in_use")
        planned = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        print(
            f"{name}: CRPS {crps:.4f} on {frames} frames, where the climate has {climate_crps:.2f}, "
            f"and {apart:.3f} spreads from the CPU's mean\n"
            f"  {frames / seconds:,.1f} frames/s, {cpu_seconds / seconds:.1f} times the CPU's\n"
            f"  the network alone would take {flops / 1e9:,.2f} GFLOP, "
            f"at {flops / seconds / 1e9:,.1f} GFLOP/s\n"
            f"  {planned / 1e6:,.1f} MB planned"
            + (f", and {peak / 1e6:,.1f} MB at the peak so far" if peak else "")
        )
    if failures:
        raise ValueError(f"{'; '.join(failures)}; please report that")
    alone = "there is no accelerator, so nothing was compared with the CPU"
    print(f"all follow the truth; {alone if device == cpu else 'all agree with the CPU'}")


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
    window = jax.ShapeDtypeStruct((10, *model.process.surrogate.window.shape), np.float32)
    one = jax.jit(partial(jenjoi.Model.denoise, sigma=1.0)).lower(model, window).compile().cost_analysis()
    return passes * -(-frames // model.future) * float(one.get("flops", np.nan))  # type: ignore[union-attr]
