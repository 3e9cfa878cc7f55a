"""Train on the start of a real record and filter a later period, beside three classical methods.

python -m experiments.real_data --case=slp --data=ncep_slp_natlantic.nc
"""

import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from absl import flags

import jenjoi
from experiments.baselines import BASELINES
from experiments.common import reporting
from jenjoi.data.formats.gridded import open_gridded

_MEMBERS = 10
_ROWS: dict[str, dict[str, Any]] = {
    "transform": {},
    "transform, no inner members": {"method": jenjoi.methods.Transform(inner_members=0)},
    "transform, lag 5": {"lag": 5},
}


@dataclasses.dataclass(frozen=True)
class Case:
    """A record `(time, *state)`, the share of it to train on, and several ways of observing it."""

    record: xr.DataArray
    training_share: float
    observations: list[np.ndarray]
    std: float


def read_case(name: str, path: Path, sparse: Path | None, draws: int, seed: int) -> Case:
    """The record in `path`, observed as the case of that name prescribes."""
    if name == "ngsim":
        # The sparse speeds differ from the full ones by 0.7 m/s over the training period.
        observations = open_gridded(sparse or path.with_name("NGSIM_90missing.npy")).T
        return Case(
            xr.DataArray(np.array(open_gridded(path).T), dims=["time", "x"]), 0.7, [observations] * draws, 0.7
        )
    data, random = open_gridded(path).load(), np.random.default_rng(seed)
    record = data.to_dataarray("channel").transpose(..., "channel") if name == "jet" else data[name]
    (std, stations), observed = {"slp": (100.0, 12), "sst": (0.1, 0), "jet": (0.05, 30)}[name], []
    for _ in range(draws):
        if stations:
            seen = random.permutation(math.prod(record.shape[1:3])) < stations
            seen = seen.reshape(*record.shape[1:3], *[1] * (record.ndim - 3))
        else:
            seen = random.random(record.shape) < 0.02
        observed.append(np.where(seen, record + std * random.standard_normal(record.shape), np.nan))
    return Case(record, 0.8, observed, std)


def baseline_scores(
    record: np.ndarray, truth: np.ndarray, observations: np.ndarray, std: float
) -> dict[str, dict[str, float]]:
    """Each baseline, scored through ten members drawn from its Gaussian."""
    sea = ~np.isnan(record).all(axis=0)
    bridged = pd.DataFrame(record[:, sea].astype(float)).interpolate(limit_direction="both").to_numpy()
    noise = np.random.default_rng(0).standard_normal((_MEMBERS, *truth[:, sea].shape))
    # The filter's members are centred on its estimate, which alone is worth some CRPS. This evens that out.
    centred = noise - noise.mean(axis=0)
    rows = {}
    for name, baseline in BASELINES.items():
        mean, spread = baseline(bridged, observations[:, sea], std)
        even = reporting.scores(mean + spread * centred, truth[:, sea])
        rows[name] = reporting.scores(mean + spread * noise, truth[:, sea])
        rows[name] |= {"centred crps": even["crps"], "centred skill": even["skill"]}
    return rows


def main() -> None:
    options = flags.FLAGS
    case = read_case(
        options.case,
        Path(options.data),
        options.sparse and Path(options.sparse),
        options.draws,
        int(options.validate),
    )
    end = len(case.record)
    split = round(case.training_share * end)
    if options.validate:
        end, split = split, round(case.training_share * split)
    record, truth = case.record[:split], case.record[split:end]

    workdir, channels = Path(options.workdir or f"runs/{options.case}"), "channel" in record.dims
    model = jenjoi.train(
        record, minutes=options.minutes, channels=channels, checkpoint=workdir / "training", progress=True
    )
    runs = []
    for draw, observed in enumerate(case.observations):
        observations = truth.copy(data=np.where(np.isnan(record).all(axis=0), np.nan, observed[split:end]))
        runs.append(baseline_scores(record.values, truth.values, observations.values, case.std))
        # The other rows are there to explain the first, and one draw does that.
        for row, changes in list(_ROWS.items())[: 1 if draw else None]:
            result = jenjoi.filter(
                model, observations, case.std, members=_MEMBERS, key=jax.random.key(draw), **changes
            )
            runs[-1][row] = reporting.scores(result.ensemble, truth, weights=1)  # As the baselines are.
            reporting.say(f"draw {draw + 1}: {row} has CRPS {runs[-1][row]['crps']:.4g}")

    settings = {
        "bandwidth": model.bandwidth.tolist(),
        "ensemble_weight": float(model.ensemble_weight),
        "relaxation": float(model.relaxation),
    }
    report = {
        "frames": [split, end - split],
        "std": case.std,
        "training minutes": options.minutes,
        "calibration": settings,
    }
    reporting.write_json(workdir / "results.json", {**report, "hardware": reporting.hardware(), "runs": runs})
    jenjoi.save(model, workdir / "model", overwrite=True)
    drawn = (x.isel(channel=0, drop=True) if channels else x for x in (result.ensemble, truth, observations))
    jenjoi.plot.fields(*drawn).savefig(workdir / "analysis.png", dpi=110)
    print(
        pd.concat(pd.DataFrame(run).T for run in runs)
        .groupby(level=0, sort=False)
        .mean()
        .to_string(na_rep="")
    )
    print(f"wrote results.json, analysis.png and the model to {workdir}")


if __name__ == "__main__":
    flags.DEFINE_enum(
        "case", None, ["slp", "sst", "ngsim", "jet"], "Which record the file holds.", required=True
    )
    flags.DEFINE_string("data", None, "The NetCDF file, or NGSIM_full.npy.", required=True)
    flags.DEFINE_string("sparse", None, "NGSIM_90missing.npy, if it is not beside the full file.")
    flags.DEFINE_float("minutes", 10, "The most time to train for.")
    flags.DEFINE_integer("draws", 5, "Runs, each with its own stations, noise and key.", lower_bound=1)
    flags.DEFINE_bool(
        "validate", False, "Leave the test period out, and score the end of the training period."
    )
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/<case>.")
    reporting.launch(main)
