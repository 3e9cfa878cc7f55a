"""A global atmosphere from 100 barometers, beside optimal interpolation and a linear Kalman filter.

python -m experiments.globe --data=held_suarez.nc
python -m experiments.globe --data=held_suarez.nc --variables=ps,ta
"""

import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from absl import flags
from scipy.spatial.transform import Rotation

import jenjoi
from experiments import baselines
from experiments.common import reporting
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.data.geography import unit_vectors

_TRAINING_FRAMES, _FRAMES, _SPIN_UP = 3300, 300, 10
_STATIONS, _NOISE, _MEMBERS = 100, 50.0, 10
_POLAR_ROWS = [0, 1, -2, -1]
_STEPS_TO_SETTLE = 15


def layout(record: xr.Dataset, seed: int) -> np.ndarray:
    """The cells nearest to a Fibonacci lattice that is turned at random, as a mask."""
    count = np.arange(_STATIONS)
    lattice = unit_vectors(np.degrees(np.arcsin((2 * count + 1) / _STATIONS - 1)), 137.50776 * count)
    cells = unit_vectors(*np.meshgrid(record.lat, record.lon, indexing="ij"))
    closeness = cells @ Rotation.random(random_state=seed).apply(lattice).T
    return np.isin(np.arange(closeness[..., 0].size), closeness.reshape(-1, _STATIONS).argmax(0)).reshape(
        cells.shape[:2]
    )


class ShiftedKalmanFilter:
    """The steady Kalman filter of an autoregression, fitted to `record` under every shift in longitude.

    `record` is `(time, row, column)`. The state holds all the EOFs that have any variance.
    """

    def __init__(self, record: np.ndarray, order: int, ridge: float) -> None:
        self.centre = record.mean(axis=(0, 2), keepdims=True)[0]
        waves, width = np.fft.rfft(record - self.centre), record.shape[2]
        lags = np.subtract.outer(np.arange(width), np.arange(width)) % width

        def lagged(lag: int) -> np.ndarray:
            later, earlier = waves[lag:].transpose(2, 1, 0), waves[: len(waves) - lag].transpose(2, 0, 1)
            by_lag = np.fft.irfft(later @ earlier.conj(), width, axis=0) / (width * len(record))
            return by_lag[lags].transpose(2, 0, 3, 1).reshape(record[0].size, -1)

        variances, patterns = np.linalg.eigh(lagged(0))
        self.basis = patterns[:, variances > 1e-7 * variances.max()]
        moments = [self.basis.T @ lagged(lag) @ self.basis for lag in range(order + 1)]
        self.climate = np.block(
            [[moments[j - i] if j >= i else moments[i - j].T for j in range(order)] for i in range(order)]
        )
        cross = np.hstack(moments[1:])
        penalty = ridge * self.climate.diagonal().mean() * np.eye(len(self.climate))
        self.dynamics = np.linalg.solve(self.climate + penalty, cross.T).T
        explained = self.dynamics @ cross.T
        self.error = moments[0] - explained - explained.T + self.dynamics @ self.climate @ self.dynamics.T

    def __call__(self, observations: np.ndarray, std: float) -> baselines.Gaussian:
        """For `(time, row, column)`, seen at the same cells in every frame."""
        seen, rank, covariance = ~np.isnan(observations[0]), len(self.error), self.climate
        operator = self.basis[seen.ravel()]
        for _ in range(_STEPS_TO_SETTLE):
            cross = self.dynamics @ covariance
            kept = covariance[:-rank, :-rank]
            covariance = np.block(
                [[cross @ self.dynamics.T + self.error, cross[:, :-rank]], [cross[:, :-rank].T, kept]]
            )
            cross = operator @ covariance[:rank]
            gain = np.linalg.solve(cross[:, :rank] @ operator.T + std**2 * np.eye(len(operator)), cross).T
            covariance = covariance - gain @ cross
            covariance = (covariance + covariance.T) / 2
        state, means = np.zeros(len(covariance)), []
        for frame in observations:
            state = np.concatenate([self.dynamics @ state, state[:-rank]])
            state = state + gain @ ((frame - self.centre)[seen] - operator @ state[:rank])
            means.append(state[:rank])
        spread = np.sqrt(np.sum(self.basis @ covariance[:rank, :rank] * self.basis, axis=1))
        return self.centre + (means @ self.basis.T).reshape(observations.shape), spread.reshape(seen.shape)


def observed(truth: np.ndarray, seen: np.ndarray, seed: int) -> np.ndarray:
    return np.where(seen, truth + _NOISE * np.random.default_rng(seed).standard_normal(truth.shape), np.nan)


def tuned_kalman_filter(record: np.ndarray, seen: np.ndarray, areas: np.ndarray) -> ShiftedKalmanFilter:
    """With the order and the ridge that filter the end of `record` best."""
    earlier, truth = record[:-_FRAMES], record[-_FRAMES:]

    def error(settings: tuple[int, float]) -> float:
        mean, _ = ShiftedKalmanFilter(earlier, *settings)(observed(truth, seen, 0), _NOISE)
        return float(np.mean(areas * (mean - truth) ** 2))

    return ShiftedKalmanFilter(record, *min(itertools.product((2, 3, 4), (1e-5, 1e-3)), key=error))


def members(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Draws from a Gaussian, centred on its mean as the filter's members are."""
    noise = np.random.default_rng(0).standard_normal((_MEMBERS, *mean.shape), np.float32)
    return mean + spread * (noise - noise.mean(axis=0))


def scored(ensemble: Any, truth: np.ndarray, areas: np.ndarray) -> dict[str, float]:
    ensemble, truth = np.asarray(ensemble)[:, _SPIN_UP:], truth[_SPIN_UP:]
    whole = reporting.scores(ensemble, truth, areas)
    polar = reporting.scores(*(x[..., _POLAR_ROWS, :] for x in (ensemble, truth, areas)))
    return {
        "CRPS": whole["crps"],
        "CRPS on the polar rows": polar["crps"],
        "RMSE of the mean": whole["skill"],
        "Spread / skill": whole["spread"] / whole["skill"],
    }


def main() -> None:
    options = flags.FLAGS
    data = open_gridded(Path(options.data))[options.variables].load()
    workdir = Path(options.workdir or f"runs/globe-{'-'.join(options.variables)}")
    record, first = data.isel(time=slice(_TRAINING_FRAMES)), _TRAINING_FRAMES - _FRAMES * options.validate
    model = jenjoi.train(record, minutes=options.minutes, checkpoint=workdir / "training", progress=True)
    truth, areas, runs = data.isel(time=slice(first, first + _FRAMES)), model.grid.areas, []
    earlier, pressure = data.ps.values[:first], truth.ps.values
    alone = options.variables == ["ps"]
    kalman = tuned_kalman_filter(earlier, layout(data, 100), areas) if alone else None
    for seed in range(options.layouts):
        seen = observed(pressure, layout(data, seed + 10 * options.validate), seed)
        result = jenjoi.filter(model, truth[["ps"]].copy(data={"ps": seen}), _NOISE, key=jax.random.key(seed))
        rows = {f"transform, {name}": (result.ensemble[name], name) for name in options.variables}
        if kalman is not None:
            archive, reports = (x.reshape(len(x), -1) for x in (earlier, seen))
            flat = baselines.optimal_interpolation(archive, reports, _NOISE)
            rows["Kalman filter with shifts, ps"] = members(*kalman(seen, _NOISE)), "ps"
            rows["optimal interpolation, ps"] = members(*(x.reshape(seen.shape) for x in flat)), "ps"
        for name in [name for name in options.variables if name != "ps"]:
            climate = baselines.climatology(data[name].values[:first], pressure, _NOISE)
            rows[f"climatology, {name}"] = members(*climate), name
        runs.append({row: scored(x, truth[name].values, areas) for row, (x, name) in rows.items()})

    means = pd.concat(pd.DataFrame(run).T for run in runs).groupby(level=0, sort=False).mean()
    report = {"hardware": reporting.hardware(), "table": means.to_dict("index"), "runs": runs}
    reporting.write_json(workdir / "results.json", report)
    jenjoi.save(model, workdir / "model", overwrite=True)
    print(means.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "The NetCDF file.", required=True)
    flags.DEFINE_list("variables", ["ps"], "Those that the model learns. Only ps is observed.")
    flags.DEFINE_float("minutes", 8, "The most time to train for.")
    flags.DEFINE_integer("layouts", 3, "Runs, each with its own stations, noise and key.", lower_bound=1)
    flags.DEFINE_bool("validate", False, "Score the end of the training period, with other stations.")
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/globe-<variables>.")
    reporting.launch(main)
