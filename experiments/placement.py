"""Placed sensors against random ones and those of pysensors, all read by the same Kalman filter.

python -m experiments.placement --data=DIR --workdir=runs/scoreboard
"""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from absl import flags

import jenjoi
from experiments.common import reporting
from experiments.scoreboard import cases
from experiments.scoreboard.board import Board
from experiments.scoreboard.cases import fields
from experiments.scoreboard.trial import Files

_COUNT, _RANDOM_NETWORKS, _FRAMES = 12, 5, 365
_FIELDS = {"pressure": fields.PRESSURE, "temperature": fields.TEMPERATURE}


def compared(board: Board, name: str) -> dict[str, float]:
    """The RMSE on the test period, from each kind of network."""
    field, (case,) = _FIELDS[name], cases.named([name])
    model = board.model(case.trial(board.files, "test", 0).training)[0]
    (archive,), (truth,) = (
        fields.period(field.read(board.files), split).values() for split in ("train", "test")
    )
    truth, sea = truth[:_FRAMES], np.flatnonzero(archive[0].notnull())
    noisy = truth + field.std * np.random.default_rng(0).standard_normal(truth.shape)

    def error(cells: Any) -> float:
        seen = np.isin(np.arange(truth[0].size), cells).reshape(truth.shape[1:])
        return float(jenjoi.metrics.skill(jenjoi.filter(model, noisy.where(seen), field.std).ensemble, truth))

    sites = jenjoi.place_sensors(model, _COUNT, field.std)
    numbers = truth[0].copy(data=np.arange(truth[0].size).reshape(truth.shape[1:]))
    found = {"`place_sensors`": error(numbers.sel({dim: xr.DataArray(sites[dim]) for dim in numbers.dims}))}
    networks = (np.random.default_rng(seed).permutation(sea)[:_COUNT] for seed in range(_RANDOM_NETWORKS))
    random = list(map(error, networks))
    found |= {"Random, mean": float(np.mean(random)), "Random, best": min(random)}
    if importlib.util.find_spec("pysensors"):
        import pysensors

        rows = archive.values.reshape(len(archive), -1)[:, sea]
        selector = pysensors.SSPOR(pysensors.basis.SVD(_COUNT, random_state=0), n_sensors=_COUNT)
        found["pysensors"] = error(sea[selector.fit(rows - rows.mean(axis=0), seed=0).get_selected_sensors()])
    return found


def main() -> None:
    workdir = Path(flags.FLAGS.workdir)
    board = Board(Files(Path(flags.FLAGS.data), workdir / "data"), workdir, "test")
    rows = {name: compared(board, name) for name in _FIELDS}
    reporting.write_json(workdir / "placement.json", {"hardware": reporting.hardware(), "table": rows})
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "The folder of outside records.", required=True)
    flags.DEFINE_string("workdir", "runs/scoreboard", "Where the scoreboard keeps its models.")
    reporting.launch(main)
