"""What each part of the default filter is worth: the scoreboard's validation split with that part off.

python -m experiments.ablation --data=DIR --workdir=DIR [--case=a,b]

It shares the scoreboard's workdir and models. Each figure is the CRPS without the part, over that with it.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags

from experiments.common import reporting
from experiments.scoreboard import cases, scoring
from experiments.scoreboard.board import Board
from experiments.scoreboard.trial import Case, Files
from jenjoi import Model
from jenjoi.methods import Transform

_CASES = [
    "paper-ks",
    "paper-arz",
    "lorenz96",
    "lorenz96-sparse",
    "lorenz63",
    "ks-short",
    "globe",
    "openmrg",
    "dwd",
    "beijing",
    "loops",
]

# From a model to the one without a part, and options for `jenjoi.filter`; or None if it has no such part.
Switch = Callable[[Model], tuple[Model, dict[str, Any]] | None]


def _corrected(model: Model, **corrections: Any) -> tuple[Model, dict[str, Any]]:
    """`model` with other calibrated values. They are numbers, so its program need not be compiled again."""
    own = model.settings.get("transform", {})
    return model.replace(settings=model.settings | {"transform": own | corrections}), {}


def _zeroed(name: str) -> Switch:
    def switch(model: Model) -> Any:
        own = model.settings.get("transform", {}).get(name, 0.0)
        return _corrected(model, **{name: 0 * jnp.asarray(own)}) if np.any(np.asarray(own)) else None

    return switch


PARTS: dict[str, Switch] = {
    "Error estimates": lambda model: (model, {"method": Transform(adaptive=False)}),
    "Static share": lambda model: (model.replace(ensemble_weight=9 + model.ensemble_weight), {}),
    "Relaxation": lambda model: (model.replace(relaxation=model.relaxation - 9), {}),
    "Finite-size inflation": _zeroed("doubt"),
    "Second forecast": _zeroed("again"),
    "Tolerance": lambda m: (m.replace(tolerance=jnp.float32(1)), {}) if (m.tolerance or 1) > 1 else None,
    "Projection": lambda m: None if m.projection is None else (m.replace(projection=0 * m.projection), {}),
    "Inner members": lambda m: (m.replace(inner_members=0), {}) if m.inner_members else None,
    "Learned correction": lambda m: None if m.correction is None else (m.replace(correction=None), {}),
}


def ratios(board: Board, case: Case) -> dict[str, float | None]:
    trials = board.trials(case)
    model, _ = board.model(trials[0].training)

    def crps(model: Model, options: dict[str, Any]) -> float:
        sums = [scoring.block_sums(np.asarray(trial.ours(model, **options)), trial) for trial in trials]
        return scoring.summary(np.array(sums))["crps"]

    used = PARTS if model.method == "transform" else ["Learned correction"]
    whole = crps(model, {})
    without = {part: switch(model) if part in used else None for part, switch in PARTS.items()}
    return {part: each and crps(*each) / whole for part, each in without.items()}  # type: ignore[misc]


def main() -> None:
    options, workdir = flags.FLAGS, Path(flags.FLAGS.workdir)
    files, path = Files(options.data and Path(options.data), workdir / "data"), workdir / "ablation.json"
    board = Board(files, workdir, runs=options.runs, minutes=options.minutes)
    table = json.loads(path.read_text(encoding="utf-8"))["table"] if path.exists() else {}
    for case in cases.named(options.case):
        table[case.name] = ratios(board, case)
        reporting.write_json(path, {"hardware": reporting.hardware(), "table": table})
    print(pd.DataFrame(table, dtype=float).to_string(float_format="{:.2f}".format, na_rep=""))


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "The folder of outside records.")
    flags.DEFINE_string("workdir", "runs/scoreboard", "That of the scoreboard.")
    flags.DEFINE_list("case", _CASES, "The cases to run.")
    flags.DEFINE_integer("runs", 2, "Trials of each case.", lower_bound=1)
    flags.DEFINE_float("minutes", None, "As for the scoreboard.")
    reporting.launch(main)
