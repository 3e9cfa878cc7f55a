"""Standard benchmarks of data assimilation, filtered with a learned model and default settings.

python -m experiments.chaos --case=lorenz96,lorenz96-sparse,anda,lorenz63,ks --dapper

With --dapper, that package's own filters run on the same truths and observations, with the true equation.
"""

import dataclasses
import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import jenjoi
from experiments.common import reporting
from experiments.common.twins import SPLITS
from jenjoi.systems import ks, lorenz63, lorenz96

SPIN_UP = 300
FIRST_VARIANCE = 0.1
# Each system's simulator, and the frames to train on.
_SYSTEMS: dict[str, tuple[Callable[..., Any], int]] = {
    "lorenz96": (lorenz96.simulate, 20_000),
    "lorenz63": (lorenz63.simulate, 10_000),
    "ks": (functools.partial(ks.simulate, cells=128, length=32 * np.pi, frame_time=1.0), 10_000),
}


@dataclasses.dataclass(frozen=True)
class Case:
    """Every `stride`-th variable of a system is seen in one frame of `every`, with error `std`."""

    system: str
    std: float = 1.0
    stride: int = 1
    every: int = 1
    frames: int = 3300
    members: int = 10
    smoother: tuple[int, int] | None = None  # Its members and its lag.
    pooled: bool = False  # Whether the RMSE is taken over all frames at once.


CASES = {
    "lorenz96": Case("lorenz96", smoother=(30, 20)),
    "lorenz96-sparse": Case("lorenz96", stride=4, every=3),
    "anda": Case("lorenz96", 2**0.5, 2, 4, 2300, 30, (30, 20), pooled=True),
    "lorenz63": Case("lorenz63", 2**0.5, frames=6300, smoother=(10, 4)),
    "ks": Case("ks", frames=2300),
}


def twin(name: str, split: str, index: int) -> tuple[np.ndarray, np.ndarray]:
    """A truth and its observations."""
    case, random = CASES[name], np.random.default_rng([SPLITS.index(split), index])
    truth = _simulated(case.system, split, index, case.frames)
    cells = np.arange(0, truth.shape[1], case.stride)
    if name == "anda":  # Its authors draw the observed half at random.
        cells = np.sort(random.permutation(truth.shape[1])[: len(cells)])
    seen = np.zeros(truth.shape, bool)
    seen[case.every - 1 :: case.every, cells] = True
    return truth, np.where(seen, truth + case.std * random.standard_normal(truth.shape), np.nan)


def rmse(name: str, mean: Any, truth: np.ndarray) -> float:
    """After the spin-up: the time mean of each frame's, or that of all frames."""
    squares = np.mean((np.asarray(mean) - truth)[SPIN_UP:] ** 2, axis=1)
    return float(np.sqrt(squares.mean()) if CASES[name].pooled else np.sqrt(squares).mean())


def record(system: str, seed: int) -> np.ndarray:
    """The frames to train on."""
    return _simulated(system, "train", seed, _SYSTEMS[system][1])


def trained(system: str, seed: int, workdir: Path) -> jenjoi.Model:
    """A model with default settings. A finished one is read back from its checkpoint."""
    folder = workdir / f"{system}-{seed}"
    return jenjoi.train(
        [record(system, seed)], periodic=system != "lorenz63", key=jax.random.key(seed), checkpoint=folder
    )


def _simulated(system: str, split: str, index: int, frames: int) -> np.ndarray:
    key = functools.reduce(jax.random.fold_in, [SPLITS.index(split), index], jax.random.key(0))
    return np.asarray(_SYSTEMS[system][0](key, frames))


def _filtered(name: str, model: jenjoi.Model, split: str, index: int, **options: Any) -> dict[str, float]:
    """One run's scores. The members start as DAPPER's do, scattered round the truth."""
    truth, observations = twin(name, split, index)
    scatter = np.random.default_rng(index).standard_normal((options.get("members", 10), 1, truth.shape[1]))
    initial = truth[: model.past] + FIRST_VARIANCE**0.5 * scatter
    truth, observations = truth[model.past :], observations[model.past :]
    began = time.perf_counter()
    result = jenjoi.filter(
        model, observations, CASES[name].std, initial, key=jax.random.key(index), **options
    )
    seconds = time.perf_counter() - began
    scores = reporting.scores(result.ensemble[:, SPIN_UP:], truth[SPIN_UP:])
    return {"rmse": rmse(name, result.mean, truth), **scores, "ms per frame": 1e3 * seconds / len(truth)}


def _rows(name: str, model: jenjoi.Model) -> dict[str, Callable[[str, int], dict[str, float]]]:
    case, run = CASES[name], functools.partial(_filtered, name, model)
    rows = {
        method: functools.partial(run, method=method, members=case.members)
        for method in ("transform", "letkf")
    }
    if name == "lorenz96-sparse":
        rows["transform, no inner members"] = functools.partial(
            run, method=jenjoi.methods.Transform(inner_members=0)
        )
    if case.smoother:
        members, lag = case.smoother
        rows[f"transform, {members} members, lag {lag}"] = functools.partial(run, members=members, lag=lag)
    return dict(rows)


def main() -> None:
    options, workdir = flags.FLAGS, Path(flags.FLAGS.workdir)
    path, split = workdir / "results.json", "validation" if options.validate else "test"
    done = json.loads(path.read_text(encoding="utf-8"))["runs"] if path.exists() else []
    for name in options.case:
        if name not in CASES:
            raise ValueError(f"unknown case {name!r}; expected some of {list(CASES)}")
        for seed in map(int, options.seeds):
            rows = _rows(name, trained(CASES[name].system, seed, workdir))
            rows = rows if seed == 0 else {"transform": rows["transform"]}
            if options.dapper and seed == 0:
                from experiments import dapper_filters

                rows |= dapper_filters.rows(name)
            for row, run in rows.items():
                for index in range(options.trajectories):
                    names = {"case": name, "seed": seed, "method": row, "split": split, "trajectory": index}
                    if not any(names.items() <= earlier.items() for earlier in done):
                        done.append(names | run(split, index))
                        reporting.say(
                            ", ".join(
                                f"{k} {v:.4g}" if isinstance(v, float) else str(v)
                                for k, v in done[-1].items()
                            )
                        )
                        reporting.write_json(path, {"hardware": reporting.hardware(), "runs": done})


if __name__ == "__main__":
    flags.DEFINE_list("case", list(CASES), "The benchmarks to run.")
    flags.DEFINE_list("seeds", ["0"], "Train a model with each seed. All but 0 run transform alone.")
    flags.DEFINE_integer("trajectories", 3, "Truths for each case.", lower_bound=1)
    flags.DEFINE_bool("dapper", False, "Also run DAPPER's filters, which need pip install dapper.")
    flags.DEFINE_bool("validate", False, "Use validation truths in place of the test ones.")
    flags.DEFINE_string("workdir", "runs/chaos", "Where to write, and to resume from.")
    reporting.launch(main)
