"""The scoreboard's standard benchmarks, with models from several seeds if wanted.

python -m experiments.chaos --case=lorenz96,lorenz96-sparse,anda,lorenz63,ks --dapper
"""

import dataclasses

from absl import flags

from experiments.common import reporting
from experiments.scoreboard import cases, shortcuts


def main() -> None:
    options = flags.FLAGS
    board = shortcuts.board("runs/chaos", {}, runs=options.trajectories, peers=options.dapper)
    for seed in map(int, options.seeds):
        workdir = board.workdir / f"seed-{seed}" if seed else board.workdir
        dataclasses.replace(board, seed=seed, workdir=workdir).report(cases.named(options.case))


if __name__ == "__main__":
    flags.DEFINE_list("case", ["lorenz96", "lorenz96-sparse", "anda", "lorenz63", "ks"], "Those to run.")
    flags.DEFINE_list("seeds", ["0"], "Train a model with each seed. All but 0 write to a subfolder.")
    flags.DEFINE_integer("trajectories", 3, "Truths for each case.", lower_bound=1)
    flags.DEFINE_bool("dapper", False, "Also run DAPPER's filters, which need pip install dapper.")
    flags.DEFINE_bool("validate", False, "Use validation truths in place of the test ones.")
    flags.DEFINE_string("workdir", "runs/chaos", "Where to write, and to resume from.")
    reporting.launch(main)
