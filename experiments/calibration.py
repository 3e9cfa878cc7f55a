"""The settings of a table's row `METHOD-calibrated`, found on validation trajectories by `jenjoi.calibrate`.

python -m experiments.calibration --system=arz --frames=96
"""

import importlib
import logging

import numpy as np
from absl import flags

import jenjoi
from experiments.common import reporting, twins


def main() -> None:
    options = flags.FLAGS
    system = importlib.import_module(f"experiments.{options.system}").SYSTEM
    config = importlib.import_module(f"experiments.configs.{options.system}_table").get_config()
    name, cases = options.method, dict(config.cases)
    if (case := options.case or next(iter(cases))) not in cases:
        raise ValueError(f"unknown case {case!r}; expected one of {list(cases)}")
    config.update(split="validation", frames=options.frames, data=options.data, **dict(cases[case]))
    model = jenjoi.load(options.system).replace(
        tuned=((name, (*config.get(name, {}).items(), ("steps", options.steps))),)
    )
    runs = [twins.twin(system, config, model.past, index) for index in range(options.runs)]
    truths = np.stack([np.concatenate([run.initial, run.truth]) for run in runs])
    observations = np.stack([np.concatenate([np.nan * run.initial, run.observations]) for run in runs])
    logging.getLogger("jenjoi").setLevel(logging.INFO)
    model = jenjoi.calibrate(model, truths, observations, config.noise, method=name)
    of_the_model = {"joint_error": float(model.joint_error or 0)} if name == "enjoi" else {}
    print(dict(dict(model.tuned)[name]) | of_the_model)


if __name__ == "__main__":
    flags.DEFINE_enum("system", None, ["ks", "arz", "kolmogorov"], "Whose table it is.", required=True)
    flags.DEFINE_enum("method", "enjoi", ["enjoi", "cond_ar", "cond_pf"], "The method to calibrate.")
    flags.DEFINE_string("case", "", "One of the table's cases; by default the first.")
    flags.DEFINE_integer("frames", 48, "Of each trajectory.")
    flags.DEFINE_integer("runs", 2, "Trajectories.")
    flags.DEFINE_integer("steps", 32, "Solver steps to search with.")
    flags.DEFINE_string("data", "runs/data", "Where simulations are cached.")
    reporting.launch(main)
