"""Published benchmarks with nonlinear or sparse observations, each under its authors' protocol and score.

python -m experiments.nonlinear [--part=arctan,two_modes,sparse,learned] [--workdir=runs/scoreboard]

What is tuned sees other runs than those that are scored. The learned Lorenz-96 model is the scoreboard's.
"""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags

import jenjoi
from experiments.common import reporting
from experiments.scoreboard.board import Board
from experiments.scoreboard.cases import simulated
from experiments.scoreboard.trial import Files, random_of
from jenjoi.systems import lorenz96

Table = dict[str, dict[str, float]]

_GENERATIVE = ("enjoi", "fast_enjoi", "cond_pf", "ensf", "latent_ensf", "daisi", "flowdas", "forcingdas")
_ARCTAN_STD = 0.05
_LAMBDA = 0.1**0.5  # The two-mode benchmark's noise.


def _scored(
    model: jenjoi.Model, truth: np.ndarray, frames: slice, *given: Any, **options: Any
) -> dict[str, float]:
    """The time means of each frame's RMSE and spread, over those `frames`. A divergence gives NaN."""
    began = time.perf_counter()
    try:
        result = jenjoi.filter(model, *given, **options)
        errors, spreads = np.asarray(result.mean) - truth, np.asarray(result.spread)
    except jenjoi.DivergenceError:
        errors = spreads = np.nan * truth
    error, spread = (np.sqrt(np.mean(x[frames] ** 2, axis=1)).mean() for x in (errors, spreads))
    return {"RMSE": float(error), "Spread": float(spread), "Seconds": time.perf_counter() - began}


def _lorenz96(frame_time: float, steps: int, cells: int) -> tuple[jenjoi.Model, Callable[..., np.ndarray]]:
    """The true equation as a model, in that many Runge-Kutta `steps` a frame; and its runs, by split."""

    def step(x: jax.Array) -> jax.Array:
        return lorenz96.solve(x, steps + 1, frame_time=frame_time / steps)[-1]

    def run(split: str, index: int, frames: int) -> np.ndarray:
        key = jax.random.key(random_of(split, index).integers(2**31))
        start = lorenz96.simulate(key, 1, cells=cells)[0]
        return np.asarray(jax.lax.scan(lambda x, _: (step(x),) * 2, start, length=frames)[1])

    return jenjoi.from_simulator(step, [run("validation", 99, 400)], periodic=True), run


def _every_second_arctan(x: jax.Array) -> jax.Array:
    return jnp.arctan(x[::2])


def _arctan_density(y: jax.Array, x: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(y, jnp.arctan(x), _ARCTAN_STD)


def arctan(_: Path) -> Table:
    """Zhang and others' Lorenz-96 of 1,000 variables, from a cold start, in three runs. Nothing is tuned."""
    model, run = _lorenz96(0.2, 10, 1000)
    by_operator = {"members": 20, "std": _ARCTAN_STD, "operator": _every_second_arctan}

    def table(index: int) -> pd.DataFrame:
        truth = run("test", index, 150)
        seen = np.arctan(truth) + _ARCTAN_STD * random_of("test", index).standard_normal(truth.shape)
        seen[:, 1::2] = np.nan
        rows = {
            "transform, `operator`": _scored(model, truth, np.s_[50:], seen[:, ::2], **by_operator),
            "transform, `log_density`": _scored(
                model, truth, np.s_[50:], seen, members=20, log_density=_arctan_density
            ),
        }
        for name in ("letkf", "ensf"):
            rows[name] = _scored(model, truth, np.s_[50:], seen[:, ::2], method=name, **by_operator)
        return pd.DataFrame(rows)

    return ((table(0) + table(1) + table(2)) / 3).to_dict()


def _learned_model(workdir: Path) -> jenjoi.Model:
    return Board(Files(None, workdir / "data"), workdir).model(simulated.training_of("lorenz96"))[0]


def learned(workdir: Path) -> Table:
    """The same observations of 40 variables, on a model that was learned, which every method can run on."""
    model = _learned_model(workdir).replace(inner_members=0)
    truth = simulated.simulated("lorenz96", "test", 0, 400)
    seen = np.full((400, 20), np.nan)
    seen[3::4] = np.arctan(truth[3::4, ::2]) + _ARCTAN_STD * random_of("test", 0).standard_normal((100, 20))
    options = {"members": 20, "operator": _every_second_arctan}
    return {
        name: _scored(model, truth, np.s_[203::4], seen, _ARCTAN_STD, method=name, **options)
        for name in ("transform", "letkf", *_GENERATIVE)
    }


def _two_mode_run(random: np.random.Generator, frames: int) -> tuple[np.ndarray, np.ndarray]:
    states = [random.standard_normal(2)]
    for _ in range(frames):
        states.append(0.9 * states[-1] + 2 * _LAMBDA * random.standard_normal(2))
    truth = np.array(states[1:])
    return truth, truth**2 + _LAMBDA * random.standard_normal(truth.shape)


def discrepancy(members: np.ndarray, seen: np.ndarray) -> float:
    """The time mean of the MMD between `members` and the exact posterior, under a Gaussian kernel of width 1.

    The two variables are independent, so the exact filter runs on a grid for each.
    """
    x = np.linspace(-10, 10, 801)[:, None]
    transition, kernel = np.exp(-((x - 0.9 * x.T) ** 2) / (8 * _LAMBDA**2)), np.exp(-((x - x.T) ** 2) / 2)
    exact, found = np.exp(-(x**2) / 2) * np.ones(2), []
    for frame, y in zip(members.swapaxes(0, 1), seen, strict=True):
        exact = transition @ exact * np.exp(-((y - x**2) ** 2) / (2 * _LAMBDA**2))
        exact /= exact.sum(axis=0)
        ours = np.exp(-np.sum((frame[:, None] - frame) ** 2, axis=-1) / 2).mean()
        theirs = np.sum(exact * (kernel @ exact), axis=0).prod()
        between = np.sum(np.exp(-((frame[:, None] - x) ** 2) / 2) * exact, axis=1).prod(axis=1).mean()
        found.append(np.sqrt(ours + theirs - 2 * between))
    return float(np.mean(found))


def two_modes(_: Path) -> Table:
    """Al-Jarrah, Hosseini and Taghvaei's y = x², with 1,000 members, in three runs."""
    record = _two_mode_run(random_of("validation", 99), 20_000)[0]
    model = jenjoi.train([record], 1, 1, steps=0, calibrate=False)
    truth, seen = _two_mode_run(random_of("validation", 0), 400)
    names = ["transform", "letkf", "fast_enjoi", "cond_pf", "bootstrap"]
    chosen = jenjoi.calibrate(
        model,
        [truth],
        [seen],
        _LAMBDA,
        method=["bootstrap", "cond_pf", "letkf", "transform"],
        operator=jnp.square,
    )

    def row(model: jenjoi.Model, name: str) -> dict[str, float]:
        found, began = [], time.perf_counter()
        for random in (random_of("test", index) for index in range(3)):
            seen, start = _two_mode_run(random, 49)[1], random.standard_normal((1000, 1, 2))
            result = jenjoi.filter(model, seen, _LAMBDA, start, method=name, operator=jnp.square)
            found.append(discrepancy(np.asarray(result.ensemble), seen))
        return {"MMD": float(np.mean(found)), "Seconds": time.perf_counter() - began}

    rows = {name: row(model, name) for name in names}
    return rows | {f"`calibrate`'s choice, `{chosen.method}`": row(chosen, chosen.method)}


def sparse(workdir: Path) -> Table:
    """Bach and others' Lorenz-96: every fourth variable, every 0.15, with noise 1, in three runs."""
    model, run = _lorenz96(0.15, 5, 40)

    def twin(split: str, index: int) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
        truth, random = run(split, index, 1501), random_of(split, index)
        return truth, np.where(np.arange(40) % 4, np.nan, truth + random.standard_normal(truth.shape)), random

    truth, seen, _ = twin("validation", 0)
    rows: Table = {}
    for name in ("transform", "letkf"):
        tuned = jenjoi.calibrate(model, [truth], [seen], 1.0, method=name)
        for members in (10, 40, 100) if name == "transform" else (10,):
            errors = []
            for truths, seens, random in (twin("test", index) for index in range(3)):
                start = truths[0] + random.standard_normal((members, 1, 40))
                errors.append(
                    _scored(tuned, truths[1:], np.s_[:], seens[1:], 1.0, start, method=name)["RMSE"]
                )
            rows[f"{name}, {members} members"] = {"RMSE": float(np.mean(errors))}

    # The scoreboard's case has three frames to one of theirs.
    errors = []
    for truth, given in (simulated.BENCHMARKS["lorenz96-sparse"].twin("test", index) for index in range(3)):
        mean = given.filtered(_learned_model(workdir)).mean(axis=0)
        errors.append(np.sqrt(np.mean((mean - truth)[2::3] ** 2, axis=1)).mean())
    return rows | {"transform, learned model, 40 inner members": {"RMSE": float(np.mean(errors))}}


_PARTS = {part.__name__: part for part in (arctan, two_modes, sparse, learned)}


def main() -> None:
    warnings.simplefilter("ignore")
    workdir = Path(flags.FLAGS.workdir)
    path = workdir / "nonlinear.json"
    report = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for name in flags.FLAGS.part:
        report |= {"hardware": reporting.hardware(), name: _PARTS[name](workdir)}
        reporting.write_json(path, report)
        reporting.say(pd.DataFrame(report[name]).T.to_string())


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/scoreboard", "Where to write nonlinear.json, and to keep the model.")
    flags.DEFINE_list("part", list(_PARTS), "The benchmarks to run.")
    reporting.launch(main)
