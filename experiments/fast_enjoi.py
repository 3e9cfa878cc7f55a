"""What each choice in `fast_enjoi` is worth, and how it does on a system that it was not published for.

    python -m experiments.fast_enjoi

The ablation runs on validation trajectories. Lorenz-96 has a model from plain `train`, and starts cold.
"""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags
from jax import Array

import jenjoi
from experiments import arz, kolmogorov, ks
from experiments.common import reporting, twins
from experiments.configs import arz_table, kolmogorov_table, ks_table
from experiments.scoreboard.cases import simulated
from jenjoi import diffusion
from jenjoi.diffusion import WarmStart
from jenjoi.methods import EnJoi, Method
from jenjoi.methods.warm_start import EnsembleStart

# Each case's system, config, changes to that, and number of trajectories.
_CASES: dict[str, tuple[twins.System, Any, dict[str, Any], int]] = {
    "KS, noise 0.5": (ks.SYSTEM, ks_table, {"frames": 320}, 2),
    "ARZ, 5%": (arz.SYSTEM, arz_table, {"probes": 0.05}, 2),
    "Kolmogorov, 8 × 8": (kolmogorov.SYSTEM, kolmogorov_table, {"frames": 30}, 1),
}
_RUNS, _FRAMES, _SPIN_UP = 10, 1000, 100  # On Lorenz-96.


@dataclasses.dataclass(frozen=True)
class NoPasses(WarmStart):
    """Returns the guess."""

    def sample(self, denoiser: diffusion.Denoiser, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return jnp.zeros(shape, jnp.float32), jnp.zeros((0, *shape), jnp.float32)


def _started(**parts: Any) -> EnJoi:
    kind = type("Ablated", (EnJoi,), {"_ensemble_start": EnsembleStart(**parts)})
    return kind(sampler=WarmStart())


VARIANTS: dict[str, EnJoi] = {
    "As it is": EnJoi(sampler=WarmStart()),
    "No Kalman update of the guess": _started(updates=False),
    "No guided passes": EnJoi(sampler=NoPasses()),
    "Eight passes": EnJoi(sampler=WarmStart(8)),
    "One noise level, the last": EnJoi(sampler=WarmStart(first_level=0.5)),
    "Scaled guidance": EnJoi(sampler=WarmStart(), guidance=diffusion.Scaled()),
    "No inflation": _started(inflates=False),
    "No spread given back": _started(restores=False),
}


def _mean_scores(runs: list[dict[str, float]]) -> dict[str, float]:
    mean = pd.DataFrame(runs).mean()
    return {"CRPS": mean["crps"], "RMSE": mean["skill"], "Spread / skill": mean["spread"] / mean["skill"]}


def ablated(case: str, method: Method, data: Path) -> dict[str, float]:
    """The mean scores of `method` on that case's validation trajectories."""
    system, table, changes, count = _CASES[case]
    config, model, runs = table.get_config(), jenjoi.load(system.name), []
    config.update(changes | {"split": "validation", "data": str(data)})
    for index in range(count):
        twin = twins.twin(system, config, model.past, index)
        result = jenjoi.filter(model, twin.observations, config.noise, twin.initial, None, method, twin.key)
        runs.append(reporting.scores(result.ensemble / system.unit, twin.truth / system.unit))
    return _mean_scores(runs)


def on_lorenz96(model: jenjoi.Model, method: str) -> dict[str, float]:
    """The mean scores from a cold start, with all 40 variables seen at noise 1."""
    runs = []
    for index in range(_RUNS):
        truth, run = simulated.BENCHMARKS["lorenz96"].twin("test", index)
        result = jenjoi.filter(
            model, run.observations[:_FRAMES], run.std, method=method, key=jax.random.key(index)
        )
        runs.append(reporting.scores(np.asarray(result.ensemble)[:, _SPIN_UP:], truth[_SPIN_UP:_FRAMES]))
    return _mean_scores(runs)


def main() -> None:
    warnings.simplefilter("ignore")
    workdir = Path(flags.FLAGS.workdir)
    path, data = workdir / "fast_enjoi.json", Path(flags.FLAGS.data or workdir / "data")
    report = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"ablation": {}}
    report["hardware"] = reporting.hardware()
    for name, method in VARIANTS.items():
        if name not in report["ablation"]:
            report["ablation"][name] = {case: ablated(case, method, data) for case in _CASES}
            reporting.write_json(path, report)
    if not (folder := workdir / "lorenz96").exists():
        jenjoi.save(jenjoi.train([simulated.record("lorenz96")], periodic=True), folder)
    report["lorenz96"] = {
        name: on_lorenz96(jenjoi.load(folder), name) for name in ("fast_enjoi", "transform")
    }
    reporting.write_json(path, report)
    print(pd.DataFrame(report["ablation"]).T.map(lambda scores: scores["CRPS"]).to_string())
    print(pd.DataFrame(report["lorenz96"]).T.to_string())


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/fast-enjoi", "Where to train and to write; it resumes.")
    flags.DEFINE_string("data", None, "Where simulations are cached; by default in the workdir.")
    reporting.launch(main)
