"""The scoreboard's two station networks, and what bad reports, offsets and a large table do to a run.

python -m experiments.stations --case=slp --data=ncep_slp_natlantic.nc --stations=slp_stations.csv --gridpp
python -m experiments.stations --case=iberia --data=iberia_grid.nc --stations=iberia_stations.csv --gridpp
python -m experiments.stations --case=scaling --data=ncep_slp_natlantic.nc
"""

import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments.common import reporting
from experiments.scoreboard import cases, shortcuts
from jenjoi.data.tables.placed import table_source

_CASES = {
    "slp": ("barometers", "ncep_slp_natlantic.nc", "slp_stations.csv"),
    "iberia": ("thermometers", "iberia_grid.nc", "iberia_stations.csv"),
}
_WITHHELD_BAROMETERS = ["DE_BILT", "DUSSELDORF", "MAASTRICHT"]
_BAD_SHARE = 0.01


def bad_reports(model: jenjoi.Model, table: pd.DataFrame, std: float) -> dict[str, dict[str, float]]:
    """The CRPS at three barometers, from six others of whose reports some are spoiled."""
    withheld = table["station"].isin(_WITHHELD_BAROMETERS)
    seen, held, random = table[~withheld], table[withheld].dropna(), np.random.default_rng(0)
    bad = random.permutation(len(seen)) < _BAD_SHARE * len(seen)
    in_hpa = seen["slp"].mask(bad, seen["slp"] / 100)
    off = seen["slp"] + 1000 * bad * random.choice([-1, 1], len(seen))
    rows = {}
    for name, values, screen in [
        ("clean", seen["slp"], True),
        ("1% in hPa", in_hpa, True),
        ("1% in hPa, unscreened", in_hpa, False),
        ("1% off by 10 hPa", off, True),
        ("1% off by 10 hPa, unscreened", off, False),
    ]:
        result = jenjoi.filter(model, seen.assign(slp=values), std, screen=screen)
        crps = float(jenjoi.metrics.crps(result.at(held).values, held["slp"].to_numpy()))
        rows[name] = {"CRPS, Pa": crps, "Rejected": result.rejected}
    return rows


def offsets(model: jenjoi.Model, table: pd.DataFrame, std: float, truth: Any) -> dict[str, dict[str, float]]:
    """The CRPS against the gridded `truth`, with and without offsets."""
    rows = {}
    for name, learned in [("without offsets", False), ("with offsets", True)]:
        result = jenjoi.filter(model, table, std, offsets=learned)
        rows[name] = {
            "CRPS, K": float(jenjoi.metrics.crps(result.ensemble, truth, weights=1)),
            "Rejected": result.rejected,
        }
    return rows


def scaling(archive: Any, folder: Path) -> dict[str, dict[str, float]]:
    """The time and the memory that it takes to read and place a table of ten thousand stations."""
    model, random, rows = jenjoi.train(archive[:200], steps=0, calibrate=False), np.random.default_rng(0), {}
    places = pd.DataFrame(
        {dim: random.uniform(archive[dim].min(), archive[dim].max(), 10_000) for dim in ("lat", "lon")}
    )
    for days in (10, 30, 100):
        table = pd.DataFrame({"time": pd.date_range("2009", periods=days)}).merge(
            places.reset_index(names="station"), "cross"
        )
        table.assign(slp=random.normal(101_300, 800, len(table))).round(3).to_csv(
            folder / "reports.csv", index=False
        )

        def read() -> None:
            source = table_source(
                model, jenjoi.read_table(folder / "reports.csv", model), 100, None, None, None
            )
            source.read(slice(0, source.frames))

        began = time.perf_counter()
        read()
        seconds = time.perf_counter() - began
        tracemalloc.start()
        read()
        rows[f"{len(table):,}"] = {"seconds": seconds, "peak MB": tracemalloc.get_traced_memory()[1] / 1e6}
        tracemalloc.stop()
    return rows


def main() -> None:
    options = flags.FLAGS
    name, *files = _CASES.get(options.case, _CASES["slp"])
    paths = dict(zip(files, (options.data, options.stations), strict=True))
    board = shortcuts.board(f"runs/stations-{options.case}", paths, peers=options.gridpp)
    board.workdir.mkdir(parents=True, exist_ok=True)
    (archive,) = board.files.open(files[0]).values()
    warnings.simplefilter("ignore")  # Every run here is meant to meet bad reports.
    if options.case == "scaling":
        rows = scaling(archive, board.workdir)
    else:
        board.report(chosen := cases.named([name]))
        model, _ = board.model(board.trials(chosen[0])[0].training)
        table = jenjoi.read_table(board.files.path(files[1]), model)
        if options.case == "slp":
            rows = bad_reports(model, table[table["time"] >= "2008"], 100.0)
        else:
            rows = offsets(
                model, table[table["time"] >= "1998-06"], 1.0, archive.sel(time=slice("2001-06", None))
            )
    reporting.write_json(board.workdir / "checks.json", {"hardware": reporting.hardware(), "table": rows})
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    flags.DEFINE_enum("case", None, [*_CASES, "scaling"], "Which record the files hold.", required=True)
    flags.DEFINE_string("data", None, "The gridded archive.", required=True)
    flags.DEFINE_string("stations", None, "The table of reports.")
    flags.DEFINE_float("minutes", 5, "The most time to train for.")
    flags.DEFINE_bool(
        "gridpp", False, "Also run gridpp's optimal interpolation, which needs pip install gridpp."
    )
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/stations-<case>.")
    reporting.launch(main)
