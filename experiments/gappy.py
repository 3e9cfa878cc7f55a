"""Learning from observations alone: a linear ring whose answer is known, and four cases of the scoreboard.

python -m experiments.gappy --case=linear
python -m experiments.gappy --case=clouds --data=oisst_tasmania.nc --pydineof
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments import linear_gaussian
from experiments.common import reporting
from experiments.scoreboard import cases, shortcuts

_CASES = {"half": "lorenz96-half", "noisy": "lorenz96-noisy", "clouds": "clouds", "ngsim": "highway-gaps"}
_FILES = {"clouds": "oisst_tasmania.nc", "ngsim": "NGSIM_full.npy"}


def standard_errors(observations: np.ndarray, std: float) -> np.ndarray:
    """The least that any estimate of `linear_parameters` can have, from the exact likelihood's curvature."""
    cells = linear_gaussian.CELLS
    lags = np.subtract.outer(np.arange(cells), np.arange(cells)) % cells

    def negative_log_likelihood(numbers: Any) -> Any:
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
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(negative_log_likelihood)))(truth)
    return np.sqrt(np.diag(np.linalg.inv(curvature)))[: cells + 1]


def linear_parameters(model: jenjoi.Model) -> np.ndarray:
    """What one cell of the ring passes on to each, itself first; and the variance of the error."""
    nudged = jnp.eye(linear_gaussian.CELLS, dtype=np.float32)[:1, None, None]
    passed = np.ravel(model.dynamics.expected_future(nudged))
    return np.append(passed, model.forecast_error.variance * model.scale.mean() ** 2)


def linear(workdir: Path) -> dict[str, dict[str, float]]:
    """A linear-Gaussian ring, of which 60% is seen with noise 0.4."""
    random = np.random.default_rng(1 - flags.FLAGS.validate)
    truth = linear_gaussian.simulate(random, 2400)
    gappy = np.where(
        random.random(truth.shape) < 0.6, truth + 0.4 * random.standard_normal(truth.shape), np.nan
    )
    model = jenjoi.train(
        [gappy],
        1,
        1,
        std=0.4,
        periodic=True,
        method="transform",
        minutes=flags.FLAGS.minutes,
        checkpoint=workdir / "training",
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


def main() -> None:
    options, case = flags.FLAGS, flags.FLAGS.case
    if case in _FILES and not options.data:
        raise ValueError(f"--data is missing; the case {case} reads a file")
    board = shortcuts.board(
        f"runs/gappy-{case}", {_FILES.get(case, ""): options.data}, peers=options.pydineof
    )
    if case in _CASES:
        return board.report(cases.named([_CASES[case]]))
    rows = linear(board.workdir)
    reporting.write_json(board.workdir / "results.json", {"hardware": reporting.hardware(), "table": rows})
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
