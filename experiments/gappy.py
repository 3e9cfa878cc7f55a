"""Learning from observations alone.

python -m experiments.gappy --case=half
python -m experiments.gappy --case=clouds --data=oisst_tasmania.nc --pydineof
python -m experiments.gappy --case=ngsim --data=NGSIM_full.npy --pydineof

`half` and `noisy` are Lorenz-96, learned from half its variables with noise 1, or all with noise 0.5.
"""

import contextlib
import io
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from absl import flags
from scipy import interpolate, ndimage

import jenjoi
from experiments import chaos, linear_gaussian
from experiments.common import reporting
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.training.expectation import LAG

_FRAMES, _MEMBERS = 10_000, 30
_COVER, _SEA_NOISE, _SPEED_NOISE = 0.6, 0.1, 0.7
_SEA_FRAMES = 1461  # Four years. The time that DINEOF takes grows with the square of that.
_DINEOF = [(4, 0.3), (12, 0.3), (40, 0.01)]  # Its most modes, and the strength of its filter in time.


def half_seen(truth: np.ndarray, seed: int) -> np.ndarray:
    """A random half of the variables in each frame, with noise 1."""
    random = np.random.default_rng(seed)
    seen = random.random(truth.shape).argsort(axis=1) < truth.shape[1] // 2
    return np.where(seen, truth + random.standard_normal(truth.shape), np.nan)


def lorenz96(case: str, workdir: Path) -> dict[str, dict[str, float]]:
    """Models from the observations, from those taken for an archive, and from the clean frames."""
    clean, options = chaos.record("lorenz96", 0)[:_FRAMES], flags.FLAGS
    noisy = clean + 0.5 * np.random.default_rng(0).standard_normal(clean.shape)
    data, std = (half_seen(clean, 0), 1.0) if case == "half" else (noisy, 0.5)
    recipes: dict[str, Any] = {"observations, with std": (data, {"std": std, "minutes": options.minutes})}
    recipes |= {"observations, without std": (data, {})} | (
        {"clean frames": (clean, {})} if case == "noisy" else {}
    )
    rows = {}
    for name, (record, settings) in recipes.items():
        began = time.perf_counter()
        model = jenjoi.train([record], periodic=True, checkpoint=workdir / name, progress=True, **settings)
        minutes, runs = (time.perf_counter() - began) / 60, []
        for index in range(3):
            truth, _ = chaos.twin("lorenz96", "validation" if options.validate else "test", index)
            result = jenjoi.filter(model, half_seen(truth, 1 + index), 1.0, members=_MEMBERS)
            scores = reporting.scores(result.ensemble[:, chaos.SPIN_UP :], truth[chaos.SPIN_UP :])
            runs.append([chaos.rmse("lorenz96", result.mean, truth), scores["spread"] / scores["skill"]])
        rows[name] = dict(
            zip(["RMSE", "Spread / skill", "Minutes"], [*np.mean(runs, 0), minutes], strict=True)
        )
    return rows


def standard_errors(observations: np.ndarray, std: float) -> np.ndarray:
    """The least that any estimate of `linear_parameters` can have, from the exact likelihood's curvature."""
    cells = linear_gaussian.CELLS
    lags = np.subtract.outer(np.arange(cells), np.arange(cells)) % cells

    def surprise(numbers: Any) -> Any:
        dynamics, forcing = numbers[lags], numbers[cells + np.minimum(lags, cells - lags)]

        def step(prior: Any, frame: Any) -> Any:
            (mean, covariance), seen = prior, ~jnp.isnan(frame)
            cross, innovation = seen[:, None] * covariance, jnp.where(seen, frame - mean, 0)
            total = cross * seen + jnp.diag(jnp.where(seen, std**2, 1))
            gain = jnp.linalg.solve(total, cross).T
            cost = innovation @ jnp.linalg.solve(total, innovation) + jnp.linalg.slogdet(total)[1]
            covariance = dynamics @ (covariance - gain @ cross) @ dynamics.T + forcing
            return (dynamics @ (mean + gain @ innovation), covariance), cost / 2

        return jax.lax.scan(step, (jnp.zeros(cells), jnp.eye(cells)), observations)[1].sum()

    truth = np.append(linear_gaussian.DYNAMICS[:, 0], linear_gaussian.FORCING[: cells // 2 + 1, 0])
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(surprise)))(truth)
    return np.sqrt(np.diag(np.linalg.inv(curvature)))[: cells + 1]


def linear_parameters(model: jenjoi.Model) -> np.ndarray:
    """What one cell of the ring passes on to each, itself first; and the variance of the error."""
    nudged = jnp.eye(linear_gaussian.CELLS, dtype=np.float32)[:1, None, None]
    passed = np.ravel(model.dynamics.expected_future(nudged))
    return np.append(passed, model.forecast_error.variance * model.scale.mean() ** 2)


def linear(case: str, workdir: Path) -> dict[str, dict[str, float]]:
    """A linear-Gaussian ring, of which 60% is seen with noise 0.4."""
    random = np.random.default_rng(1 - flags.FLAGS.validate)
    truth = linear_gaussian.simulate(random, 2400)
    gappy = np.where(
        random.random(truth.shape) < 0.6, truth + 0.4 * random.standard_normal(truth.shape), np.nan
    )
    model = jenjoi.train(
        [gappy], 1, 1, std=0.4, periodic=True, minutes=flags.FLAGS.minutes, checkpoint=workdir / "training"
    )
    error = standard_errors(gappy, 0.4)
    true = np.append(linear_gaussian.DYNAMICS[:, 0], linear_gaussian.FORCING[0, 0])
    bridged = jenjoi.train([gappy], 1, 1, periodic=True, steps=0, calibrate=False)
    rows = {
        "with std": linear_parameters(model),
        "without std": linear_parameters(bridged),
    }
    return {
        name: {
            "Dynamics, worst error in standard errors": float(np.max(np.abs(found - true)[:-1] / error[:-1])),
            "Error variance": float(found[-1]),
            "Its error in standard errors": float((found - true)[-1] / error[-1]),
        }
        for name, found in rows.items()
    }


def clouds(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Patches about eight cells wide that last a few frames, drift two cells in each, and hide 60%."""
    noise = np.random.default_rng(seed).standard_normal((shape[0], 2 * shape[1], 2 * shape[2]))
    smooth = ndimage.gaussian_filter(noise, (1.5, 3, 3), mode="wrap")
    moving = np.stack([np.roll(x, 2 * frame, 1)[: shape[1], : shape[2]] for frame, x in enumerate(smooth)])
    return moving < np.quantile(moving, _COVER)


def interpolated(gappy: np.ndarray, stretch: float | None) -> np.ndarray:
    """Linear interpolation: in time, or for `(time, x)` in both, with a frame as long as `stretch` cells."""
    if stretch is None:
        columns = pd.DataFrame(gappy.reshape(len(gappy), -1)).interpolate(limit_direction="both")
        return columns.to_numpy().reshape(gappy.shape)
    seen, places = ~np.isnan(gappy), np.moveaxis(np.indices(gappy.shape), 0, -1) * [stretch, 1]
    linear, nearest = (
        interpolate.griddata(places[seen], gappy[seen], places, m) for m in ("linear", "nearest")
    )
    return np.where(np.isnan(linear), nearest, linear)


def dineof(gappy: np.ndarray, modes: int, strength: float) -> np.ndarray:
    """pydineof's reconstruction. It takes logarithms, so an offset makes those close to linear."""
    import pydineof

    values, offset = gappy.reshape(*gappy.shape[:2], -1), 20 * np.nanstd(gappy) - np.nanmin(gappy)
    data = xr.DataArray(
        values + offset, {"time": pd.date_range("2000", periods=len(values))}, ["time", "y", "x"]
    )
    with contextlib.redirect_stdout(io.StringIO()):
        found = pydineof.run_2D(data, data.notnull().any("time"), modes, modes + 10, alpha=strength, seed=0)
    return found.transpose("time", "y", "x").values.reshape(gappy.shape) - offset


def filled(case: str, workdir: Path) -> dict[str, dict[str, float]]:
    """Errors on the hidden cells. Each rival takes the setting that does best on those very cells."""
    options = flags.FLAGS
    if case == "clouds":
        truth, std = open_gridded(Path(options.data))["sst"][-_SEA_FRAMES:].values, _SEA_NOISE
        gappy = truth + std * np.random.default_rng(0).standard_normal(truth.shape)
        gappy = np.where(clouds(truth.shape, int(options.validate)), np.nan, gappy)
    else:
        truth, std = np.array(open_gridded(Path(options.data)).T), _SPEED_NOISE
        gappy = np.array(open_gridded(Path(options.data).with_name("NGSIM_90missing.npy")).T)
    hidden = np.where(np.isnan(gappy), truth, np.nan)

    def ours() -> Any:
        model = jenjoi.train(
            [gappy], std=std, minutes=options.minutes, checkpoint=workdir / "training", progress=True
        )
        return jenjoi.filter(model, gappy, std, lag=LAG).ensemble

    def timed(method: Any, *settings: Any) -> dict[str, float]:
        began = time.perf_counter()
        members = np.asarray(method(*settings)).reshape(-1, *truth.shape)
        seconds, scores = time.perf_counter() - began, reporting.scores(members, hidden)
        return {
            "RMSE": scores["skill"],
            "CRPS": scores["crps"],
            "Spread": scores["spread"],
            "Seconds": seconds,
        }

    stretches = [None] if case == "clouds" else [2, 4, 8, 16, 32]
    trials = {
        "jenjoi": [timed(ours)],
        "linear interpolation": [timed(interpolated, gappy, s) for s in stretches],
    }
    trials |= {"pydineof": [timed(dineof, gappy, *each) for each in _DINEOF]} if options.pydineof else {}
    return {name: min(rows, key=lambda row: row["RMSE"]) for name, rows in trials.items()}


def main() -> None:
    case = flags.FLAGS.case
    workdir = Path(flags.FLAGS.workdir or f"runs/gappy-{case}")
    if case in ("clouds", "ngsim") and not flags.FLAGS.data:
        raise ValueError(f"--data is missing; the case {case} reads a file")
    rows = {"half": lorenz96, "noisy": lorenz96, "linear": linear}.get(case, filled)(case, workdir)
    reporting.write_json(workdir / "results.json", {"hardware": reporting.hardware(), "table": rows})
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    flags.DEFINE_enum(
        "case", None, ["half", "noisy", "linear", "clouds", "ngsim"], "What to learn.", required=True
    )
    flags.DEFINE_string("data", None, "The NetCDF file; or NGSIM_full.npy, with the sparse file beside it.")
    flags.DEFINE_float("minutes", 12, "The most time to train for.")
    flags.DEFINE_bool("pydineof", False, "Also run DINEOF, which needs pip install pydineof.")
    flags.DEFINE_bool("validate", False, "Use validation truths, or other clouds.")
    flags.DEFINE_string("workdir", None, "Where to write; by default runs/gappy-<case>.")
    reporting.launch(main)
