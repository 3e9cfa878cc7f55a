"""The optimal interpolation of gridpp (MET Norway), at the withheld stations of a verification."""

import itertools
from typing import Any

import gridpp
import numpy as np
import pandas as pd

from jenjoi.verification.folds import is_trusted
from jenjoi.verification.verify import Verification, gaussian_crps

_LENGTHS = (200e3, 300e3, 450e3, 700e3, 1000e3, 1500e3, 2200e3)
_VARIANCE_RATIOS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
_TUNING_DAYS = 300


def scores(archive: Any, earlier: pd.DataFrame, found: Verification) -> dict[str, float]:
    """Its scores on the same folds and reports. Everything is tuned on the `earlier` reports.

    Its background is each station's mean in those years, so it is told their offsets. Its variance is
    each station's mean squared error in them.
    """
    stations = found.stations.loc[archive.name]
    past = earlier.pivot(index="time", columns="station", values=archive.name)[stations.index]
    background, past = past.mean(), past.iloc[:: max(1, len(past) // _TUNING_DAYS)]
    trusted = found.reports[is_trusted(found.reports)].astype({"station": str})
    later = trusted.pivot(index="time", columns="station", values="value")[stations.index]

    def errors(values: pd.DataFrame, length: float, ratio: float) -> pd.DataFrame:
        anomalies = (values - background).to_numpy()
        return _withheld(anomalies, stations, length, ratio) - (values - background)

    best = min(
        itertools.product(_LENGTHS, _VARIANCE_RATIOS), key=lambda pair: np.nanmean(errors(past, *pair) ** 2)
    )
    error = errors(later, *best).to_numpy()
    variance = np.where(np.isnan(error), np.nan, (errors(past, *best) ** 2).mean())
    crps, square = np.nanmean(gaussian_crps(error, np.sqrt(variance))), np.nanmean(error**2)
    found_scores = {"crps": crps, "rmse": square**0.5, "bias": np.nanmean(error)}
    return {
        name: float(x)
        for name, x in (found_scores | {"spread/skill": (np.nanmean(variance) / square) ** 0.5}).items()
    }


def _withheld(anomalies: np.ndarray, stations: pd.DataFrame, length: float, ratio: float) -> np.ndarray:
    """Each station's anomaly, `(time, station)`, from those of the other folds."""
    structure, found = gridpp.BarnesStructure(length), np.zeros_like(anomalies)

    def points(chosen: np.ndarray) -> Any:
        return gridpp.Points(stations["lat"].to_numpy()[chosen], stations["lon"].to_numpy()[chosen])

    for fold in stations["fold"].unique():
        held = (stations["fold"] == fold).to_numpy()
        for frame, values in enumerate(anomalies):
            seen = ~held & ~np.isnan(values)
            ratios, zeros = np.full(seen.sum(), ratio), np.zeros(seen.sum())
            found[frame, held] = gridpp.optimal_interpolation(
                points(held), np.zeros(held.sum()), points(seen), values[seen], ratios, zeros, structure, 50
            )
    return found
