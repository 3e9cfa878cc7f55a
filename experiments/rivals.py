"""The generative filters that the paper cites, beside `enjoi`, on one model.

python -m experiments.rivals

Each takes the best of four settings on a validation run. All start close to the truth.
"""

import dataclasses
import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import jenjoi
from experiments.common import reporting
from experiments.scoreboard.board import Board
from experiments.scoreboard.cases.simulated import BENCHMARKS, training_of
from experiments.scoreboard.trial import Files
from jenjoi.methods import DAISI, EnJoi, EnSF, FlowDAS, Method

_CASES = ("lorenz96", "lorenz96-sparse", "ks")
_FRAMES, _TUNING_FRAMES, _SPIN_UP, _RUNS = 180, 90, 30, 2
_STEPS = 32


def _each(method: Any, name: str, *values: float) -> list[Method]:
    return [dataclasses.replace(method, **{name: value}) for value in values]


_CANDIDATES: dict[str, list[Method]] = {
    "enjoi": _each(EnJoi(_STEPS), "strength", 0.5, 1.0, 2.0, 4.0),
    "ensf": _each(EnSF(), "blur", 0.025, 0.1, 0.3, 1.0),
    "daisi": _each(DAISI(_STEPS), "turn", 0.3, 0.5, 0.7, 0.85),
    "flowdas": _each(FlowDAS(_STEPS), "strength", 1.0, 3.0, 8.0, 24.0),
    "flowdas, SURGE": _each(FlowDAS(_STEPS, surge=True), "strength", 1.0, 3.0, 8.0, 24.0),
}


def scored(name: str, model: jenjoi.Model, method: Method, split: str, index: int) -> dict[str, float]:
    """One run, in stretches of one length, so that it needs one compilation. The last stretch is timed."""
    truth, run = BENCHMARKS[name].twin(split, index)
    frames = slice(_FRAMES if split == "test" else _TUNING_FRAMES)
    parts, began, seconds = [], time.perf_counter(), math.nan
    try:
        for result in jenjoi.stream(
            model, run.observations[frames], run.std, run.initial, method=method,
            key=jax.random.key(index), chunk=_TUNING_FRAMES,
        ):  # fmt: skip
            parts.append(np.asarray(result.ensemble))
            seconds, began = time.perf_counter() - began, time.perf_counter()
    except jenjoi.DivergenceError:
        return dict.fromkeys(["CRPS", "RMSE", "Spread / skill", "Seconds for 100 frames"], math.inf)
    scores = reporting.scores(np.concatenate(parts, axis=1)[:, _SPIN_UP:], truth[frames][_SPIN_UP:])
    return {
        "CRPS": scores["crps"],
        "RMSE": scores["skill"],
        "Spread / skill": scores["spread"] / scores["skill"],
        "Seconds for 100 frames": 100 * seconds / _TUNING_FRAMES,
    }


def main() -> None:
    warnings.simplefilter("ignore")  # Some settings are meant to lose the truth.
    path, models = Path(flags.FLAGS.workdir) / "results.json", Path(flags.FLAGS.models)
    report = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"settings": {}}
    for name in _CASES:
        model = Board(Files(None, models), models).model(training_of(BENCHMARKS[name].system))[0]
        for row, candidates in _CANDIDATES.items():
            if row in report.setdefault(name, {}):
                continue
            errors = [scored(name, model, method, "validation", 0)["CRPS"] for method in candidates]
            best = candidates[int(np.argmin(errors))]
            runs = [scored(name, model, best, "test", index) for index in range(_RUNS)]
            report[name][row] = {score: float(np.mean([run[score] for run in runs])) for score in runs[0]}
            report["settings"][f"{name}, {row}"] = {"best": repr(best), "validation CRPS": errors}
            reporting.write_json(path, report | {"hardware": reporting.hardware()})
            reporting.say(f"{name}, {best}: {report[name][row]}")


if __name__ == "__main__":
    flags.DEFINE_string("models", "runs/chaos", "The workdir of a scoreboard, whose models it shares.")
    flags.DEFINE_string("workdir", "runs/rivals", "Where to write, and to resume from.")
    reporting.launch(main)
