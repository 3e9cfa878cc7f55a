"""The paper's three tables as one job, which resumes: python -m experiments.all_tables --config.minutes=7"""

from pathlib import Path

from ml_collections import ConfigDict, config_dict, config_flags

from experiments import arz, kolmogorov, ks
from experiments.common import reporting, runner
from experiments.configs import arz_table, kolmogorov_table, ks_table

TABLES = ((ks.SYSTEM, ks_table), (arz.SYSTEM, arz_table), (kolmogorov.SYSTEM, kolmogorov_table))
# The fields of experiments/configs/common.py that can be set for all tables at once.
_SHARED = {
    str: "data devices dtype method changed split",
    int: "batch seed trajectories frames members steps slow_trajectories slow_frames",
    float: "minutes",
}


def get_config() -> ConfigDict:
    """The overrides, all unset. Each table has a folder of its own in `workdir`."""
    unset = {name: config_dict.placeholder(kind) for kind, names in _SHARED.items() for name in names.split()}
    return ConfigDict({"workdir": "runs", **unset})


def run(shared: ConfigDict) -> None:
    overrides = {name: value for name, value in shared.items() if value is not None}
    experiments = []
    for system, table in TABLES:
        config = table.get_config()
        config.update(overrides, workdir=str(Path(shared.workdir) / Path(config.workdir).name))
        experiments.append((system, config))
    runner.run_all(experiments)


if __name__ == "__main__":
    flag = config_flags.DEFINE_config_dict("config", get_config(), "Settings for all three tables.")
    reporting.launch(lambda: run(flag.value))
