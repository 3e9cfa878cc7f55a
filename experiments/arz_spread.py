"""Why `enjoi`'s ensemble is too narrow on ARZ traffic: one change at a time, on validation trajectories.

python -m experiments.arz_spread
"""

import dataclasses
import json
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import jenjoi
from experiments import arz
from experiments.common import reporting, twins
from experiments.configs.arz import get_config
from jenjoi.methods import EnJoi, Method

_TRAJECTORIES, _FRAMES = 2, 90
_PRINTED_STD = 0.5  # The paper's 0.05, for v / 10.
_PRINTED_FLOOR = 0.1  # Its algorithm adds σ_min = 0.01 to P unsquared.
_JOINT_ERRORS = (0.01, 0.1)


def scored(
    model: jenjoi.Model, problems: list[twins.Twin], method: Method | str, std: float
) -> dict[str, float]:
    runs = []
    for initial, observations, truth, key in problems:
        result = jenjoi.filter(model, observations, std, initial, method=method, key=key)
        runs.append(reporting.scores(result.ensemble / arz.SYSTEM.unit, truth / arz.SYSTEM.unit))
    crps, skill, spread = (
        float(np.mean([run[name] for run in runs])) for name in ("crps", "skill", "spread")
    )
    return {"CRPS": crps, "RMSE": skill, "Spread": spread, "Spread / skill": spread / skill}


def surrogate_alone(model: jenjoi.Model) -> jenjoi.Model:
    """A linear-Gaussian system with the traffic's covariances, whose denoiser is exact."""
    heads = {name: jax.tree.map(np.zeros_like, model.params[name]) for name in ("joint_out", "future_out")}
    return model.replace(
        params={**model.params, **heads}, forecast_error=model.surrogate.residual, projection=None
    )


def drawn_from(model: jenjoi.Model, problem: twins.Twin, std: float) -> twins.Twin:
    """`problem` with a truth from `model`, seen at the same places with independent errors."""
    of_truth, of_noise, key = jax.random.split(problem.key, 3)
    truth = jenjoi.forecast(model, _FRAMES, problem.initial, members=100, key=of_truth).ensemble[0]
    seen = truth + std * jax.random.normal(of_noise, truth.shape)
    return twins.Twin(problem.initial, np.where(np.isnan(problem.observations), np.nan, seen), truth, key)


def main() -> None:
    config, model = get_config(), jenjoi.load("arz")
    config.split, config.frames, config.workdir = "validation", _FRAMES, flags.FLAGS.workdir
    traffic = [twins.twin(arz.SYSTEM, config, model.past, index) for index in range(_TRAJECTORIES)]
    exact = [p._replace(observations=np.where(np.isnan(p.observations), np.nan, p.truth)) for p in traffic]
    linear = surrogate_alone(model)
    gaussian = [drawn_from(linear, problem, config.noise) for problem in traffic]
    published = EnJoi(**config.enjoi)
    floored = dataclasses.replace(published, floor=_PRINTED_FLOOR)

    run = partial(scored, model=model, problems=traffic, method=published, std=config.noise)
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "probes report the true speed": {"problems": exact},
        "strength 0.25": {"method": dataclasses.replace(published, strength=0.25)},
        "std 10 m/s": {"std": 10.0},
        "the printed std, 0.5 m/s": {"std": _PRINTED_STD},
        "the printed floor, 0.1": {"method": floored},
        "both as printed": {"method": floored, "std": _PRINTED_STD},
        **{f"a model error of {share}": {"model": model.with_joint_error(share)} for share in _JOINT_ERRORS},
        "an exact model": {"model": linear, "problems": gaussian},
    }
    path = Path(config.workdir) / "results.json"
    table = json.loads(path.read_text(encoding="utf-8"))["table"] if path.exists() else {}

    for change, options in changes.items():
        table[change] = table.get(change) or run(**options)
        reporting.say(f"{change}: {table[change]}")
        reporting.write_json(path, {"hardware": reporting.hardware(), "table": table})


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/arz-spread", "Where to write, and to resume from.")
    reporting.launch(main)
