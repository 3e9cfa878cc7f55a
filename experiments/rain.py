"""The scoreboard's rain over Gothenburg, with a picture of the members.

python -m experiments.rain --data=openmrg_rad_8d.nc --gauges=openmrg_municp_gauge_8d.nc
"""

import dataclasses

import numpy as np
from absl import flags
from matplotlib import colors
from matplotlib.figure import Figure

from experiments.common import reporting
from experiments.scoreboard import cases, shortcuts
from experiments.scoreboard.cases.rain import GAUGES, OPENMRG, WET


def side_by_side(ensemble: np.ndarray, truth: np.ndarray, gauges: np.ndarray) -> Figure:
    """The truth and two members, at three times ten minutes apart in each of two showers."""
    wettest = [int(np.nan_to_num(half).mean(axis=(1, 2))[:-4].argmax()) for half in np.array_split(truth, 2)]
    frames = [
        first + later for first in (wettest[0], wettest[1] + -(-len(truth) // 2)) for later in (0, 2, 4)
    ]
    figure = Figure((11, 7), layout="constrained")
    axes, scale = figure.subplots(3, len(frames)), colors.LogNorm(WET, 30)
    for row, name, fields in zip(axes, ["Radar", "Member 1", "Member 2"], [truth, *ensemble], strict=False):
        for panel, frame in zip(row, frames, strict=True):
            image = panel.imshow(np.where(fields[frame] >= WET, fields[frame], np.nan), "YlGnBu", scale)
            panel.plot(*gauges.T[::-1], ".", color="crimson", markersize=3)
            panel.set(xticks=[], yticks=[], title=f"frame {frame}" * (name == "Radar"))
        row[0].set_ylabel(name)
    figure.colorbar(image, ax=axes, label="mm/h", shrink=0.6)
    return figure


def main() -> None:
    options = flags.FLAGS
    paths = {OPENMRG.file: options.data, "openmrg_municp_gauge_8d.nc": options.gauges}
    board = shortcuts.board("runs/rain", paths, runs=options.layouts)
    board.report(cases.named([OPENMRG.name]))
    trial = OPENMRG.trial(board.files, board.split, 0)
    members = trial.ours(board.model(trial.training)[0])
    side_by_side(members, trial.truth, trial.given[0].places).savefig(board.workdir / "members.png", dpi=80)
    if options.gauges:
        dataclasses.replace(board, runs=1).report([GAUGES])


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "OpenMRG's radar file.", required=True)
    flags.DEFINE_string("gauges", None, "Its municipal gauges.")
    flags.DEFINE_float("minutes", 8, "The most time to train for.")
    flags.DEFINE_integer("layouts", 3, "Sets of gauges.", lower_bound=1)
    flags.DEFINE_bool("validate", False, "Score the frames between the training and the test period.")
    flags.DEFINE_string("workdir", "runs/rain", "Where to write, and to resume from.")
    reporting.launch(main)
