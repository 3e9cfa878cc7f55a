"""`enjoi` on a system that it was not published for: Lorenz-96, with all 40 variables seen at noise 1.

python -m experiments.own_system
"""

import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments.common import reporting
from experiments.scoreboard.cases import simulated
from jenjoi import methods

_FRAMES, _SPIN_UP = 400, 50


def main() -> None:
    warnings.simplefilter("ignore")
    workdir, began = Path(flags.FLAGS.workdir), time.perf_counter()
    model = jenjoi.train(
        [simulated.record("lorenz96")], periodic=True, method="enjoi", checkpoint=workdir / "own-system"
    )
    seconds, (truth, run) = time.perf_counter() - began, simulated.BENCHMARKS["lorenz96"].twin("test", 0)
    calibrated = methods.resolve("enjoi", model=model)
    assert isinstance(calibrated, methods.EnJoi)
    cases: dict[str, tuple[jenjoi.Model, str | methods.Method, np.ndarray | None]] = {
        f"`enjoi`, calibrated to {calibrated.steps} steps": (model, calibrated, run.initial),
        "`EnJoi()`, as published": (model.with_joint_error(0), methods.EnJoi(), run.initial),
        "`forcingdas`": (model, "forcingdas", run.initial),
        "`latent_ensf`": (model, "latent_ensf", run.initial),
        "`ensf`, from a cold start": (model, "ensf", None),
        "`letkf`": (model, methods.LETKF(7.0), run.initial),
    }
    rows = {}
    for name, (own, method, initial) in cases.items():
        began = time.perf_counter()
        members = jenjoi.filter(
            own, run.observations[:_FRAMES], 1.0, initial, None, method, jax.random.key(0)
        ).ensemble
        found = reporting.scores(np.asarray(members)[:, _SPIN_UP:], truth[_SPIN_UP:_FRAMES])
        rows[name] = {
            "RMSE": found["skill"],
            "Spread": found["spread"],
            "Seconds": time.perf_counter() - began,
        }
    about = {
        "training seconds": seconds,
        "settings": dict(dict(model.tuned).get("enjoi", ())),
        "joint error": float(model.joint_error or 0),
    }
    reporting.write_json(
        workdir / "own_system.json", {"hardware": reporting.hardware(), "table": rows} | about
    )
    print(about, pd.DataFrame(rows).T.to_string(), sep="\n")


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs", "Where to train, and to write own_system.json.")
    reporting.launch(main)
