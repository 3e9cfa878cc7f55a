"""Rivals from other packages, which are imported only when they run."""

import contextlib
import functools
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from experiments.scoreboard.trial import MEMBERS, Estimate


def dineof(gappy: np.ndarray, frames: np.ndarray, modes: int, strength: float) -> Estimate:
    """pydineof's reconstruction, with a filter in time of that `strength`.

    It gets the numbers of the `frames`, since it mangles dates and its filter then does nothing. It takes
    logarithms, so an offset makes those close to linear.
    """
    import pydineof

    values, offset = gappy.reshape(*gappy.shape[:2], -1), 20 * np.nanstd(gappy) - np.nanmin(gappy)
    data = xr.DataArray(values.astype(float) + offset, {"time": frames}, ["time", "y", "x"])
    with contextlib.redirect_stdout(io.StringIO()):
        found = pydineof.run_2D(data, data.notnull().any("time"), modes, modes + 6, alpha=strength, seed=0)
    mean = found.transpose("time", "y", "x").values.reshape(gappy.shape) - offset
    return Estimate(np.where(np.isnan(mean), np.nanmean(gappy), mean))


def gridpp_anomalies(
    anomalies: np.ndarray, seen: np.ndarray, wanted: np.ndarray, length: float, ratio: float
) -> np.ndarray:
    """gridpp's optimal interpolation of `(time, station)`, between places given as latitude and longitude."""
    import gridpp

    structure, points = gridpp.BarnesStructure(length), gridpp.Points(*wanted.T)
    found = np.zeros((len(anomalies), len(wanted)))
    for frame, values in enumerate(anomalies):
        known = ~np.isnan(values)
        ratios, zeros = np.full(known.sum(), ratio), np.zeros(known.sum())
        found[frame] = gridpp.optimal_interpolation(
            points, np.zeros(len(wanted)), gridpp.Points(*seen[known].T), values[known], ratios, zeros,
            structure, 50,
        )  # fmt: skip
    return found


def dapper_filter(
    system: str, start: np.ndarray, observations: np.ndarray, std: float, kind: str, **settings: Any
) -> Estimate:
    """A filter of DAPPER's, with its own code for the true equation, and `start` as its first members.

    The `observations` are of fixed cells, at evenly spaced frames.
    """
    import dapper
    import dapper.da_methods as methods
    import dapper.mods as modelling
    from dapper.tools.localization import nd_Id_localization

    cells, times = observations.shape[1], np.flatnonzero(~np.isnan(observations).all(axis=1))
    seen, every = np.flatnonzero(~np.isnan(observations[times[0]])), int(times[0]) + 1
    sensor = modelling.partial_Id_Obs(cells, seen) | {"noise": std**2}
    sensor["localizer"] = nd_Id_localization((cells,), (max(1, cells // 20),), seen)
    problem = modelling.HiddenMarkovModel(
        {"M": cells, "model": _true_step(system), "noise": 0},
        sensor,
        modelling.Chronology(dt=1, dko=every, K=len(observations), BurnIn=0),
        modelling.GaussRV(mu=start.mean(axis=0), C=float(start.var(axis=0, ddof=1).mean())),
    )
    dapper.set_seed(1)
    method = getattr(methods, kind)(rot=True, **({"N": MEMBERS} | settings))
    unknown = np.zeros((len(observations) + 1, cells))  # It asks for the truth, for scores of its own.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        method.assimilate(problem, unknown, observations[times][:, seen], store_u=True, fail_gently=True)
    mean, spread = np.array(method.stats.mu.u), np.array(method.stats.spread.u)
    mean[every::every], spread[every::every] = method.stats.mu.a, method.stats.spread.a
    return Estimate(mean[1:], spread[1:])


def _true_step(system: str) -> Callable[..., np.ndarray]:
    from dapper.mods import KS, Lorenz63, Lorenz96

    step, count, dt = {
        "lorenz96": (Lorenz96.step, 1, 0.05),
        "lorenz63": (Lorenz63.step, 25, 0.01),
        "ks128": (KS.Model(dt=0.5, DL=32, Nx=128).step, 2, 0.5),
    }[system]
    return lambda x, *_: functools.reduce(lambda state, _: step(state, 0.0, dt), range(count), x)
