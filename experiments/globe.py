"""The scoreboard's global atmosphere: its pressure from 100 cells, or its temperature from that pressure.

python -m experiments.globe --data=held_suarez.nc [--variables=ps,ta]
"""

from absl import flags

from experiments.common import reporting
from experiments.scoreboard import cases, shortcuts

_CASES = {"ps": "globe", "ps,ta": "globe-temperature"}


def main() -> None:
    options = flags.FLAGS
    if (name := _CASES.get(",".join(sorted(options.variables)))) is None:
        raise ValueError(f"--variables is {','.join(options.variables)}; expected {' or '.join(_CASES)}")
    workdir = f"runs/globe-{'-'.join(options.variables)}"
    shortcuts.board(workdir, {"held_suarez.nc": options.data}, runs=options.layouts).report(
        cases.named([name])
    )


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "The NetCDF file.", required=True)
    flags.DEFINE_list("variables", ["ps"], "Those that the model learns. Only ps is observed.")
    flags.DEFINE_float("minutes", 8, "The most time to train for.")
    flags.DEFINE_integer("layouts", 3, "Runs, each with its own stations, noise and key.", lower_bound=1)
    flags.DEFINE_bool("validate", False, "Score the validation period, with other stations.")
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/globe-<variables>.")
    reporting.launch(main)
