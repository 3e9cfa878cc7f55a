"""Estimates that copy or average what was seen nearby."""

import numpy as np
import pandas as pd
from scipy import interpolate
from scipy.spatial.distance import cdist

from experiments.scoreboard.rivals.kriging import Stations
from experiments.scoreboard.trial import MEMBERS, Estimate


def nearby_gauges(seen: Stations, wanted: Stations, power: float) -> Estimate:
    """Members that are the quantiles of the gauges' values, weighted by 1 / distance^`power`."""
    closeness, levels = _closeness(seen, wanted, power), (np.arange(MEMBERS)[:, None, None] + 0.5) / MEMBERS
    members = np.zeros((MEMBERS, len(seen.values), len(closeness)))
    for index, frame in enumerate(seen.values):
        if len(order := np.argsort(frame)[: np.sum(~np.isnan(frame))]):
            shares = np.cumsum(closeness[:, order], axis=1)
            members[:, index] = frame[order][np.sum(shares < levels * shares[:, -1:], axis=-1)]
    return Estimate.of(members)


def inverse_distance(seen: Stations, wanted: Stations, power: float) -> Estimate:
    """The mean and the standard deviation of the stations' values under those weights."""
    closeness, values = _closeness(seen, wanted, power).T, np.nan_to_num(seen.values)
    total = np.maximum(~np.isnan(seen.values) @ closeness, 1e-300)
    mean = values @ closeness / total
    return Estimate(mean, np.sqrt(np.maximum(values**2 @ closeness / total - mean**2, 0)))


def interpolated(gappy: np.ndarray, stretch: float | None = None) -> Estimate:
    """Linear interpolation: in time, or for `(time, x)` in both, with a frame as long as `stretch` cells."""
    if stretch is None:
        columns = pd.DataFrame(gappy.reshape(len(gappy), -1)).interpolate(limit_direction="both")
        return Estimate(columns.fillna(np.nanmean(gappy)).to_numpy().reshape(gappy.shape))
    seen, places = ~np.isnan(gappy), np.moveaxis(np.indices(gappy.shape), 0, -1) * [stretch, 1]
    linear, nearest = (
        interpolate.griddata(places[seen], gappy[seen], places, m) for m in ("linear", "nearest")
    )
    return Estimate(np.where(np.isnan(linear), nearest, linear))


def _closeness(seen: Stations, wanted: Stations, power: float) -> np.ndarray:
    distances = cdist(wanted.places, seen.places)
    return (distances / distances.mean() + 1e-4) ** -power
