"""Large grids: speed beside another version, growth up to a quarter-degree globe, and space split four ways.

    mkdir released && git archive 586cd06 src | tar x -C released
    python -m experiments.large_grids --against=released/src

The field is red noise that drifts east and fades, and 2% of its cells are seen. Each measurement has a
process of its own.
"""

import dataclasses
import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from absl import flags
from scipy import fft

import jenjoi
from experiments.common import reporting
from experiments.common.cost import Sizes
from jenjoi.assimilation.engines import placement_for
from jenjoi.cycle import driver
from jenjoi.cycle.quality import Quality
from jenjoi.methods import Transform
from jenjoi.observations import Gridded, Observations
from jenjoi.runtime.placement import Placement

NOISE = 0.3
_SEEN, _MEMORY, _SCALE, _DRIFT = 0.02, 0.95, 10.0, 1.5
_GLOBES = [(181, 360), (361, 720), (721, 1440)]

# It uses only what the first release had. The first call of the filter compiles, and the second is timed.
_MEASURE = """
import json, os, resource, sys, time, jenjoi, numpy as np, xarray as xr
folder, name, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
began = time.perf_counter()
if not os.path.exists(name):
    jenjoi.save(jenjoi.train(xr.load_dataarray(folder + "/record.nc"), **options), name)
training, model, twin = time.perf_counter() - began, jenjoi.load(name), np.load(folder + "/twin.npz")
for _ in range(2):
    began = time.perf_counter()
    ensemble = jenjoi.filter(model, twin["seen"], twin["std"], twin["initial"]).ensemble.block_until_ready()
    seconds = time.perf_counter() - began
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
crps = float(jenjoi.metrics.crps(ensemble, twin["truth"]))
pace = seconds / len(twin["truth"])
print(json.dumps({"s per frame": pace, "CRPS": crps, "Training, s": training, "Peak GB": peak / 1e9}))
"""


def drifting(shape: tuple[int, int], frames: int, seed: int = 0) -> np.ndarray:
    """`(frames, *shape)` of unit variance, which wraps along both axes."""
    random = np.random.default_rng(seed)
    north, east = 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])
    amplitude, onward = 1 / (1 + _SCALE**2 * (north**2 + east**2)), _MEMORY * np.exp(-1j * _DRIFT * east)
    fields, waves = np.empty((frames, *shape), np.float32), 0
    for frame in range(frames):
        fresh = amplitude * fft.rfft2(random.standard_normal(shape, np.float32))
        waves = onward * waves + fresh * (math.sqrt(1 - _MEMORY**2) if frame else 1)
        fields[frame] = fft.irfft2(waves, shape)
    return fields / fields.std()


def on_a_globe(fields: np.ndarray) -> xr.DataArray:
    frames, rows, columns = fields.shape
    coords = {
        "time": pd.date_range("2000", periods=frames),
        "lat": np.linspace(-90, 90, rows),
        "lon": 360 / columns * np.arange(columns),
    }
    return xr.DataArray(fields, coords, name="u")


def observed(truth: np.ndarray, seed: int = 0) -> np.ndarray:
    random = np.random.default_rng(seed)
    noisy = truth + NOISE * random.standard_normal(truth.shape, np.float32)
    return np.where(random.random(truth.shape) < _SEEN, noisy, np.nan)


def traced(model: jenjoi.Model, observations: Observations, devices: int, members: int = 10) -> Any:
    """The program that `jenjoi.filter` runs on that many devices."""
    method, placement = Transform(), placement_for(model, Transform(), Placement.of(devices))
    state = jax.eval_shape(lambda: method.init(model, None, members, jax.random.key(0)))
    given = (
        model.replace(labels=None, placement=placement),
        jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state),
        observations,
    )
    model, state, observations = placement.to_mesh(given)
    return driver.run.trace(model, method, state, observations, quality=Quality(screen=True))


def gathered(compiled: Any) -> list[int]:
    """The number of values in each array that a `compiled` program gathers on every device."""
    gathers = re.findall(r" = (.*?) all-gather\(", compiled.as_text())
    return [math.prod(json.loads(shape)) for line in gathers for shape in re.findall(r"\[[\d,]*\]", line)]


def counted(compiled: Any) -> dict[str, float]:
    """XLA's own counts for each device of a `compiled` program."""
    memory, sizes = compiled.memory_analysis(), gathered(compiled)
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return {"MB on each device": total / 1e6, "Values in the largest gather": max(sizes, default=0)}


def _prepared(folder: Path, shape: tuple[int, int], training: int, frames: int, globe: bool) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    record, initial, truth = np.split(drifting(shape, training + 2 + frames), [training, training + 2])
    labelled = on_a_globe(record) if globe else xr.DataArray(record, dims=["time", "y", "x"], name="u")
    labelled.to_netcdf(folder / "record.nc")
    np.savez(folder / "twin.npz", initial=initial, truth=truth, seen=observed(truth), std=np.float32(NOISE))
    return folder


def _measured(folder: Path, source: Path, name: str, **options: Any) -> dict[str, float]:
    command = [sys.executable, "-c", _MEASURE, str(folder), str(folder / name), json.dumps(options)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)}))


def main() -> None:
    options, ours = flags.FLAGS, Path(jenjoi.__file__).parents[1]
    jax.config.update("jax_num_cpu_devices", 4)
    workdir = Path(options.workdir)
    path = workdir / "results.json"
    report = (json.loads(path.read_text()) if path.exists() else {}) | {"hardware": reporting.hardware()}
    square = _prepared(workdir / "square", (256, 256), 200, 16, globe=False)
    for part in options.parts:
        if part == "versions":
            if not options.against or not (Path(options.against) / "jenjoi").is_dir():
                raise ValueError("--against holds no jenjoi; expected the src folder of a checkout")
            rows = {
                name: _measured(square, source, name, periodic=True, minutes=options.minutes)
                for name, source in {"before": Path(options.against), "now": ours}.items()
            }
            rows = {name: {key: row[key] for key in ("s per frame", "CRPS")} for name, row in rows.items()}
        elif part == "growth":
            folders = {f"{x} × {y}": _prepared(workdir / str(x), (y, x), 24, 3, True) for y, x in _GLOBES}
            rows = {k: _measured(v, ours, "model", steps=30, calibrate=False) for k, v in folders.items()}
        else:
            model = jenjoi.train([drifting((256, 256), 60)], periodic=True, steps=0, calibrate=False)
            seen = np.load(square / "twin.npz")["seen"][:2]
            rows = {
                str(n): counted(traced(model, Gridded(seen, NOISE + 0 * seen), n).lower().compile())
                | {"The formula's MB": dataclasses.replace(Sizes.of(model), devices=n).window_bytes() / 1e6}
                for n in (1, 2, 4)
            }
        report[part] = rows
        reporting.write_json(path, report)
        print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format), flush=True)


if __name__ == "__main__":
    _PARTS = ["versions", "growth", "devices"]
    flags.DEFINE_multi_enum("parts", _PARTS, _PARTS, "What to measure.")
    flags.DEFINE_string("against", None, "The src folder of the other version.")
    flags.DEFINE_float("minutes", 2, "The time that each version may train for.")
    flags.DEFINE_string(
        "workdir", "runs/large-grids", "Where to write. Models that are there are used again."
    )
    reporting.launch(main)
