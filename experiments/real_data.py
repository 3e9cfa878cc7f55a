"""One of the scoreboard's four measured fields.

python -m experiments.real_data --case=slp --data=ncep_slp_natlantic.nc
"""

from absl import flags

from experiments.common import reporting
from experiments.scoreboard import cases, shortcuts

_CASES = {
    "slp": ("pressure", "ncep_slp_natlantic.nc"),
    "sst": ("temperature", "oisst_tasmania.nc"),
    "ngsim": ("highway", "NGSIM_full.npy"),
    "jet": ("jet", "piv_jet.nc"),
}


def main() -> None:
    options = flags.FLAGS
    name, file = _CASES[options.case]
    paths = {file: options.data, "NGSIM_90missing.npy": options.sparse}
    shortcuts.board(f"runs/{options.case}", paths, runs=options.draws).report(cases.named([name]))


if __name__ == "__main__":
    flags.DEFINE_enum("case", None, list(_CASES), "Which record the file holds.", required=True)
    flags.DEFINE_string("data", None, "The NetCDF file, or NGSIM_full.npy.", required=True)
    flags.DEFINE_string("sparse", None, "NGSIM_90missing.npy, if it is not beside the full file.")
    flags.DEFINE_float("minutes", 10, "The most time to train for.")
    flags.DEFINE_integer("draws", 5, "Runs, each with its own stations, noise and key.", lower_bound=1)
    flags.DEFINE_bool("validate", False, "Score the validation period.")
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/<case>.")
    reporting.launch(main)
