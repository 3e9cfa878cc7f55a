"""`enjoi` on Kolmogorov flow at 4 × 4, with the authors' solve with P and with their start, one at a time.

The runs have the truths, the observations and the keys of the published row, and are set beside it.

python -m experiments.authors_protocol --frames=18 --trajectories=1
"""

import dataclasses
import itertools
import json
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags
from jax import Array

import jenjoi
from experiments import kolmogorov
from experiments.common import reporting, twins
from experiments.configs.kolmogorov_table import get_config
from experiments.tables import RESULTS
from jenjoi import diffusion, metrics
from jenjoi.grid import Grid
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import conjugate_gradients
from jenjoi.methods import EnJoi
from jenjoi.runtime.compilations import quickly_compiled

_FIRST_STD = 0.01  # The error with which the authors observe their first window.
_CHANGES = ["solve", "start"]


class PooledCovariance(diffusion.EnsembleCovariance):
    """Solves by plain conjugate gradients, with all members as one system."""

    def solve(self, x: Array, white: Array | float, iterations: int) -> Array:
        return conjugate_gradients(
            lambda v: self.multiply(v[0])[None] + white * v, x[None], lambda residual: residual, iterations
        )[0]


@dataclasses.dataclass(frozen=True)
class AuthorsSolve(EnJoi):
    """That solve, of a P that divides by N − 1 and whose taper does not wrap."""

    dense_rows: int = 0

    def past_covariance(self, model: jenjoi.Model, past: Array) -> PooledCovariance:
        grid = Grid(model.space, (False,) * len(model.space))
        factors = anomalies(past) / math.sqrt(len(past) - 1)
        return PooledCovariance(factors, grid, grid.in_cells(self.bandwidth), self.time_bandwidth)


def first_window(model: jenjoi.Model, truth: Array, key: Array, members: int, steps: int) -> Array:
    """The authors' start: draws from the joint model, guided to a whole window of the `truth`."""
    fields = model.to_fields(truth)
    seen = diffusion.Evidence(lambda windows: fields - windows, jnp.float32(_FIRST_STD**2))
    sampler, shape = diffusion.PredictorCorrector(steps), (members, *fields.shape)
    windows = diffusion.sample_posterior(sampler, diffusion.SDA(), model.denoise, seen, key, shape)
    return model.to_states(windows)


def run(model: jenjoi.Model, config: Any, index: int, change: str, frames: int) -> dict[str, Any]:
    """The CRPS in each block of those `frames` after our start, like a table's curve."""
    initial, observations, truth, key = twins.twin(kolmogorov.SYSTEM, config, model.past, index)
    method = (AuthorsSolve if change == "solve" else EnJoi)(config.steps, **config.enjoi)
    given = np.broadcast_to(initial, (config.members, *initial.shape))
    if change == "start":
        window, drawing = np.concatenate([initial, truth[: model.future]]), jax.random.fold_in(key, 1)
        draw = quickly_compiled(first_window, "members", "steps")
        given = np.asarray(draw(model, window, drawing, config.members, config.steps))
    seen = np.asarray(observations[given.shape[1] - model.past : frames])
    result = jenjoi.filter(model, seen, config.noise, given[:, -model.past :], method=method, key=key)
    ensemble, truth = np.concatenate([given[:, model.past :], result.ensemble], axis=1), truth[:frames]
    by_frame, block = np.asarray(metrics.crps(ensemble, truth, axis=(1, 2, 3))), config.curve_frames
    curve = [float(by_frame[first : first + block].mean()) for first in range(0, frames, block)]
    return {"change": change, "trajectory": index, "curve": curve, "by frame": by_frame.tolist()}


def beside_the_published(runs: list[dict[str, Any]], block: int, frames: int) -> dict[str, dict[str, float]]:
    curves = {(run["trajectory"], f"their {run['change']}"): run["curve"] for run in runs}
    for ours in _runs_in(RESULTS / "kolmogorov_table.json"):
        index = ours["trajectory"]
        if (ours["method"], ours["case"]) == ("enjoi", "4x4") and any(index == i for i, _ in curves):
            curves[index, "as in our table"] = ours["curve"]
    blocks = [f"Frames {first + 1} to {min(first + block, frames)}" for first in range(0, frames, block)]
    return {
        f"{index + 1}, {change}": dict(zip(blocks, curve, strict=False))
        for (index, change), curve in sorted(curves.items())
    }


def _runs_in(path: Path) -> list[dict[str, Any]]:
    return json.loads(path.read_text(encoding="utf-8"))["runs"] if path.exists() else []


def main() -> None:
    options, config, model = flags.FLAGS, get_config(), jenjoi.load("kolmogorov")
    block, frames = config.curve_frames, options.frames
    if frames not in (*range(block, config.frames, block), config.frames):
        raise ValueError(f"frames is {frames}; expected {config.frames}, or a smaller multiple of {block}")
    config.update(points=4, data=options.data)
    path = Path(options.workdir) / f"{frames}-frames.json"
    for index, change in itertools.product(range(options.trajectories), options.changes):
        if not any((done["trajectory"], done["change"]) == (index, change) for done in _runs_in(path)):
            reporting.say(f"their {change}, trajectory {index + 1}")
            found = run(model, config, index, change, frames)
            runs = [*_runs_in(path), found]
            table = beside_the_published(runs, block, frames)
            reporting.write_json(path, {"hardware": reporting.hardware(), "table": table, "runs": runs})
    print(pd.DataFrame(beside_the_published(_runs_in(path), block, frames)).T.to_string())
    print(f"the runs are in {path}")


if __name__ == "__main__":
    flags.DEFINE_integer("frames", 62, "Of each of the table's trajectories.")
    flags.DEFINE_integer("trajectories", 10, "Each has a run for every change.", lower_bound=1)
    flags.DEFINE_multi_enum("changes", _CHANGES, _CHANGES, "Which to run.")
    flags.DEFINE_string("workdir", "runs/authors-protocol", "Where to write, and to resume from.")
    flags.DEFINE_string("data", "runs/data", "Where simulations are cached.")
    reporting.launch(main)
