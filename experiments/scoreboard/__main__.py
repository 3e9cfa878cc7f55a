"""Score `train` and `filter` at their defaults, beside the strongest simple rival of each case.

python -m experiments.scoreboard --data=DIR --workdir=DIR [--case=pressure,barometers] [--split=test]

Work on the validation split. Models and rivals are cached in the workdir: delete models/NAME to train anew.
"""

from pathlib import Path

from absl import flags

from experiments.common import reporting
from experiments.scoreboard import cases
from experiments.scoreboard.board import Board
from experiments.scoreboard.trial import SPLITS, Files


def main() -> None:
    options, workdir = flags.FLAGS, Path(flags.FLAGS.workdir)
    if options.data and not Path(options.data).is_dir():
        raise ValueError(f"--data {options.data} is no folder; expected the one that holds the records")
    files = Files(options.data and Path(options.data), workdir / "data")
    Board(files, workdir, options.split, options.runs, options.minutes).report(cases.named(options.case))


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "The folder of outside records. The simulated cases need none.")
    flags.DEFINE_string("workdir", "runs/scoreboard", "Where to write, and to resume from.")
    flags.DEFINE_list("case", [case.name for case in cases.BOARD], "The cases to run.")
    flags.DEFINE_enum("split", "validation", SPLITS, "Which frames, stations and noise are scored.")
    flags.DEFINE_integer("runs", None, "Trials of each case, in the place of its own number.", lower_bound=1)
    flags.DEFINE_float("minutes", None, "One budget for every training, in the place of the default.")
    reporting.launch(main)
