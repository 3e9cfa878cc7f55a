"""Radar rain from gauges: forty of the radar's own cells, and ten real gauges that are withheld in turn.

python -m experiments.rain --data=openmrg_rad_8d.nc --gauges=openmrg_municp_gauge_8d.nc
"""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from absl import flags
from matplotlib import colors
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import jenjoi
from experiments.common import reporting
from jenjoi import metrics
from jenjoi.data.geography import unit_vectors
from jenjoi.methods import Transform

_TRAINING, _FRAMES = 1728, {"test": slice(1928, 2228), "validation": slice(1728, 1928)}
_GAUGES, _MEMBERS, _STD, _WET = 40, 10, 0.1, 0.1
_SHORTEST_WAVE = 4


def observed(truth: np.ndarray, layout: int) -> np.ndarray:
    """`truth` at the gauges of that layout, and NaN elsewhere."""
    seen = np.random.default_rng(layout).permutation(truth[0].size).reshape(truth.shape[1:]) < _GAUGES
    return np.where(seen, truth, np.nan)


def nearby_gauges(observations: np.ndarray, stratified: bool) -> np.ndarray:
    """Members that copy gauges, picked in proportion to 1 / distance³: at random, or as its quantiles."""
    cells, random = np.indices(observations.shape[1:]).reshape(2, -1).T, np.random.default_rng(0)
    frames = []
    for frame in observations.reshape(len(observations), -1):
        order = np.argsort(frame)[: np.sum(~np.isnan(frame))]
        if not len(order):
            frames.append(np.zeros((_MEMBERS, len(cells))))
            continue
        weights = np.cumsum((cdist(cells, cells[order]) + 1e-3) ** -3, axis=1)
        levels = (np.arange(_MEMBERS)[:, None] + 0.5) / _MEMBERS
        levels = levels if stratified else random.random((_MEMBERS, len(cells)))
        frames.append(frame[order][np.sum(weights < (levels * weights[:, -1])[..., None], axis=-1)])
    return np.stack(frames, axis=1).reshape(_MEMBERS, *observations.shape)


def scores(ensemble: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """How right the members are, and how much they look like rain. The last four are over the truth's."""
    whole = ~np.isnan(truth).any(axis=(1, 2))
    (waves, power), (_, true_power) = (metrics.power_spectrum(x) for x in (ensemble[:, whole], truth[whole]))
    ratios = (power / true_power)[waves >= _SHORTEST_WAVE]
    change = [
        np.nanmean(np.abs(np.diff(np.log1p(np.abs(x + 0 * truth) / _WET), axis=-3)))
        for x in (ensemble, truth)
    ]
    return {
        "CRPS": float(metrics.crps(ensemble, truth)),
        "Brier, 1 mm/h": float(metrics.brier(ensemble, truth, 1.0)),
        "FSS, 5 cells": float(metrics.fractions_skill(ensemble, truth, 1.0, 5)),
        "Variogram": float(metrics.variogram_score(ensemble, truth)),
        "Wet area": float(np.mean(ensemble[:, whole] > _WET) / np.mean(truth[whole] > _WET)),
        "Least power": float(ratios.min()),
        "Most power": float(ratios.max()),
        "Change per frame": float(change[0] / change[1]),
    }


def side_by_side(ensemble: np.ndarray, truth: np.ndarray, observations: np.ndarray) -> Figure:
    """The truth and two members, at three times ten minutes apart in each of two showers."""
    wettest = [int(np.nan_to_num(half).mean(axis=(1, 2))[:-4].argmax()) for half in np.array_split(truth, 2)]
    frames = [
        first + later for first in (wettest[0], wettest[1] + -(-len(truth) // 2)) for later in (0, 2, 4)
    ]
    figure = Figure((11, 7), layout="constrained")
    axes, scale = figure.subplots(3, len(frames)), colors.LogNorm(_WET, 30)
    for row, name, fields in zip(axes, ["Radar", "Member 1", "Member 2"], [truth, *ensemble], strict=False):
        for panel, frame in zip(row, frames, strict=True):
            image = panel.imshow(np.where(fields[frame] >= _WET, fields[frame], np.nan), "YlGnBu", scale)
            panel.plot(*np.nonzero(~np.isnan(observations[frame]))[::-1], ".", color="crimson", markersize=3)
            panel.set(xticks=[], yticks=[], title=f"frame {frame}" * (name == "Radar"))
        row[0].set_ylabel(name)
    figure.colorbar(image, ax=axes, label="mm/h", shrink=0.6)
    return figure


def withheld_gauges(model: jenjoi.Model, path: Path, period: slice) -> dict[str, dict[str, float]]:
    """Errors in hourly totals at each real gauge, from the other nine's."""
    minutes = xr.load_dataset(path)["rainfall_amount"]
    hourly = minutes.resample(time="1h", closed="right", label="right").sum().sel(time=period)
    table = hourly.to_dataframe(model.labels and model.labels.variables[0]).reset_index()
    table = table.rename(columns={"id": "station"}).drop(columns=["location", "type", "quantization"])
    members = []
    for station in hourly["id"].values:
        held = table["station"] == station
        result = jenjoi.filter(model, table[~held], _STD, interval="1h")
        members.append(result.at(table[held], interval="1h").values)
    ensemble, totals = np.stack(members, axis=1), hourly.transpose("id", "time").values
    places = unit_vectors(hourly["lat"].values, hourly["lon"].values)
    weights = (cdist(places, places) + np.diag(np.full(len(places), np.inf))) ** -2
    rows = {
        "transform": ensemble,
        "inverse distance": (weights @ totals / weights.sum(axis=1, keepdims=True))[None],
    }
    return {
        name: {
            "CRPS": float(metrics.crps(x, totals)),
            "MAE of the median": float(np.mean(np.abs(np.median(x, axis=0) - totals))),
            "RMSE of the mean": float(metrics.skill(x, totals)),
        }
        for name, x in rows.items()
    }


def main() -> None:
    options, workdir = flags.FLAGS, Path(flags.FLAGS.workdir)
    radar = xr.load_dataset(options.data)["R"]
    archive, period = radar[:_TRAINING], radar[_FRAMES["validation" if options.validate else "test"]]
    model = jenjoi.train(archive, minutes=options.minutes, checkpoint=workdir / "training", progress=True)
    linear = jenjoi.train(archive, steps=0, checkpoint=workdir / "linear")
    filters: dict[str, Any] = {
        "transform": (model, Transform()),
        "transform, no quantile network": (model, Transform(quantiles=False)),
        "transform, no networks": (linear, Transform()),
    }
    truth, runs = period.values, []
    for layout in range(options.layouts):
        observations = observed(truth, layout + 100 * options.validate)
        rows = {"always dry": np.zeros((1, *truth.shape))}
        rows |= {"nearby gauges" + ", stratified" * s: nearby_gauges(observations, s) for s in (False, True)}
        for name, (chosen, method) in filters.items():
            began = time.perf_counter()
            result = jenjoi.filter(chosen, observations, _STD, method=method, key=jax.random.key(layout))
            rows[name], seconds = np.asarray(result.ensemble), time.perf_counter() - began
            if name == "transform":
                pace = seconds / len(truth)
        runs.append({name: scores(ensemble, truth) for name, ensemble in rows.items()})
    side_by_side(rows["transform"], truth, observations).savefig(workdir / "members.png", dpi=80)
    report: dict[str, Any] = {"hardware": reporting.hardware(), "seconds per frame": pace, "runs": runs}
    print(pd.concat(pd.DataFrame(run).T for run in runs).groupby(level=0, sort=False).mean().to_string())
    if options.gauges:
        hours = slice(
            radar["time"].values[_TRAINING + 12], period["time"].values[-1] if options.validate else None
        )
        report["gauges"] = withheld_gauges(model, Path(options.gauges), hours)
        print(pd.DataFrame(report["gauges"]).T.to_string())
    reporting.write_json(workdir / "results.json", report)


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "OpenMRG's radar file.", required=True)
    flags.DEFINE_string("gauges", None, "Its municipal gauges.")
    flags.DEFINE_float("minutes", 8, "The most time to train for.")
    flags.DEFINE_integer("layouts", 3, "Sets of gauges.", lower_bound=1)
    flags.DEFINE_bool("validate", False, "Score the frames between the training and the test period.")
    flags.DEFINE_string("workdir", "runs/rain", "Where to write, and to resume from.")
    reporting.launch(main)
