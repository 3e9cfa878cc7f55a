"""The default filter's speed beside another version's, on the same observations.

    mkdir released && git archive 586cd06 src | tar x -C released
    python -m experiments.speed --against=released/src

Each measurement has a process of its own, and each version trains its own Lorenz-96 model.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments import kolmogorov, ks
from experiments.common import reporting, twins
from experiments.configs import kolmogorov_table, ks_table
from experiments.scoreboard.cases import simulated

# It uses only what the first release had. Compilation is what the first call takes longer than the others.
_MEASURE = """
import json, os, sys, time, jax, jenjoi, numpy as np
jax.config.update("jax_enable_compilation_cache", False)
twin, name, repeats = np.load(sys.argv[1]), sys.argv[2], int(sys.argv[3])
if "record" in twin and not os.path.exists(name):
    jenjoi.save(jenjoi.train([twin["record"]], periodic=True), name)
    jax.clear_caches()
model, seconds, scores = jenjoi.load(name), [], []
for repeat in range(repeats + 1):
    index = max(repeat - 1, 0)
    initial, observations, truth = (twin[part][index] for part in ("initial", "observations", "truth"))
    began = time.perf_counter()
    ensemble = jenjoi.filter(model, observations, twin["std"], initial).ensemble.block_until_ready()
    seconds.append(time.perf_counter() - began)
    scores.append(float(jenjoi.metrics.crps(ensemble, truth)))
window = 1e3 * float(np.median(seconds[1:])) * model.future / len(truth)
compiling = seconds[0] - seconds[1]
print(json.dumps({"ms per window": window, "compile s": compiling, "crps": np.mean(scores[1:])}))
"""


def _prepared(name: str, repeats: int, folder: Path) -> Path:
    """A file with `repeats` twins of that system."""
    extra: dict[str, Any]
    if name == "lorenz96":
        runs = [simulated.BENCHMARKS[name].twin("test", index) for index in range(repeats)]
        problems = [(truth[:2], run.observations[2:1302], truth[2:1302]) for truth, run in runs]
        extra = {"std": np.float32(1), "record": simulated.record(name)}
    else:
        config, system = {"ks": (ks_table, ks), "kolmogorov": (kolmogorov_table, kolmogorov)}[name]
        settings = config.get_config()
        settings.data = flags.FLAGS.data or str(folder / "data")
        problems = [
            twins.twin(system.SYSTEM, settings, jenjoi.load(name).past, index)[:3] for index in range(repeats)
        ]
        extra = {"std": np.float32(settings.noise)}
    parts = dict(
        zip(
            ("initial", "observations", "truth"),
            map(np.stack, zip(*jax.device_get(problems), strict=True)),
            strict=True,
        )
    )
    np.savez(folder / f"{name}.npz", allow_pickle=False, **parts, **extra)
    return folder / f"{name}.npz"


def main() -> None:
    folder, rows = Path(flags.FLAGS.workdir), {}
    folder.mkdir(parents=True, exist_ok=True)
    versions = {"before": Path(flags.FLAGS.against), "now": Path(jenjoi.__file__).parents[1]}
    if not (versions["before"] / "jenjoi").is_dir():
        raise ValueError(
            f"--against {versions['before']} holds no jenjoi; expected the src folder of a checkout"
        )
    for name, repeats in {"ks": 4, "lorenz96": 3, "kolmogorov": 2}.items():
        twin = _prepared(name, repeats, folder)
        for version, source in versions.items():
            model = folder / f"{name}-{version}" if name == "lorenz96" else name
            command = [sys.executable, "-c", _MEASURE, str(twin), str(model), str(repeats)]
            printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
            rows[f"{name}, {version}"] = json.loads(printed)
    reporting.write_json(folder / "results.json", {"hardware": reporting.hardware(), "cases": rows})
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    flags.DEFINE_string("against", None, "The src folder of the other version.", required=True)
    flags.DEFINE_string("data", None, "Where simulations are cached; by default in the workdir.")
    flags.DEFINE_string("workdir", "runs/speed", "Where to write.")
    reporting.launch(main)
