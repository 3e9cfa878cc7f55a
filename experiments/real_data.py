"""Train on the start of a real record and filter a later period, beside three classical methods.

python -m experiments.real_data --case=slp --data=ncep_slp_natlantic.nc
"""

import dataclasses
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments import reporting
from experiments.baselines import BASELINES
from jenjoi.data.formats.gridded import open_gridded

_MEMBERS = 10


@dataclasses.dataclass(frozen=True)
class Case:
    """A record `(time, *space)`, the share of it to train on, and several ways of observing it."""

    record: np.ndarray
    training_share: float
    observations: list[np.ndarray]
    std: float


def read_case(name: str, path: Path, sparse: Path | None, draws: int, seed: int) -> Case:
    """The record in `path`, observed as the case of that name prescribes."""
    if name == "ngsim":
        # The sparse speeds differ from the full ones by 0.7 m/s over the training period.
        observations = open_gridded(sparse or path.with_name("NGSIM_90missing.npy")).T
        return Case(np.array(open_gridded(path).T), 0.7, [observations] * draws, 0.7)
    record, random = open_gridded(path, [name])[name].values, np.random.default_rng(seed)
    std, observed = {"slp": 100.0, "sst": 0.1}[name], []
    for _ in range(draws):
        if name == "slp":
            seen = random.permutation(record[0].size).reshape(record[0].shape) < 12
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

    began = time.monotonic()
    model = jenjoi.train([record], past=2, future=1, minutes=options.minutes, progress=True)
    minutes = (time.monotonic() - began) / 60
    runs = []
    for draw, observed in enumerate(case.observations):
        observations = np.where(np.isnan(record).all(axis=0), np.nan, observed[split:end])
        result = jenjoi.filter(
            model, observations, case.std, members=_MEMBERS, key=jax.random.key(draw), progress=True
        )
        runs.append(baseline_scores(record, truth, observations, case.std))
        runs[-1]["transform"] = reporting.scores(result.ensemble, truth)

    workdir = Path(options.workdir or f"runs/{options.case}")
    settings = {
        "bandwidth": model.bandwidth.tolist(),
        "ensemble_weight": float(model.ensemble_weight),
        "relaxation": float(model.relaxation),
    }
    report = {
        "frames": [split, end - split],
        "std": case.std,
        "training minutes": minutes,
        "calibration": settings,
    }
    reporting.write_json(workdir / "results.json", {**report, "hardware": reporting.hardware(), "runs": runs})
    jenjoi.save(model, workdir / "model", overwrite=True)
    jenjoi.plot.fields(result.ensemble, truth, observations).savefig(workdir / "analysis.png", dpi=110)
    print(
        pd.concat(pd.DataFrame(run).T for run in runs)
        .groupby(level=0, sort=False)
        .mean()
        .to_string(na_rep="")
    )
    print(f"wrote results.json, analysis.png and the model to {workdir}")


if __name__ == "__main__":
    flags.DEFINE_enum("case", None, ["slp", "sst", "ngsim"], "Which record the file holds.", required=True)
    flags.DEFINE_string("data", None, "The NetCDF file, or NGSIM_full.npy.", required=True)
    flags.DEFINE_string("sparse", None, "NGSIM_90missing.npy, if it is not beside the full file.")
    flags.DEFINE_float("minutes", 10, "The most time to train for.")
    flags.DEFINE_integer("draws", 3, "Runs, each with its own stations, noise and key.", lower_bound=1)
    flags.DEFINE_bool(
        "validate", False, "Leave the test period out, and score the end of the training period."
    )
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/<case>.")
    reporting.launch(main)
