"""Twins of simulated systems: the paper's three, and the standard benchmarks of data assimilation."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jenjoi
from experiments.common import twins
from experiments.scoreboard.rivals import peers
from experiments.scoreboard.trial import MEMBERS, Case, Estimate, Files, Rival, Training, Trial, grid
from jenjoi.systems import ks, lorenz63, lorenz96

SPIN_UP = 300
FIRST_VARIANCE = 0.1
_PAST = 2  # That of `train`.
_VALIDATION_FRAMES = 1200  # After the spin-up.
# Each system's simulator, and the frames to train on.
_SYSTEMS: dict[str, tuple[Callable[..., Any], int]] = {
    "lorenz96": (lorenz96.simulate, 20_000),
    "lorenz63": (lorenz63.simulate, 10_000),
    "ks128": (functools.partial(ks.simulate, cells=128, length=32 * np.pi, frame_time=1.0), 10_000),
}
_OBSERVED_FRAMES = 10_000  # To learn from, where there is no clean record.


@dataclasses.dataclass(frozen=True)
class Run:
    """The arguments of `jenjoi.filter`. `unit` is that of the scores."""

    observations: np.ndarray
    std: float
    initial: np.ndarray | None
    members: int = MEMBERS
    lag: int = 0
    unit: float = 1.0

    def filtered(self, model: jenjoi.Model, **options: Any) -> np.ndarray:
        options = {
            "std": self.std,
            "initial": self.initial,
            "members": self.members,
            "lag": self.lag,
        } | options
        return np.asarray(jenjoi.filter(model, self.observations, **options).ensemble) / self.unit


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """Every `stride`-th variable of a system, or as many `scattered` ones, in one frame of `every`."""

    system: str
    std: float = 1.0
    stride: int = 1
    every: int = 1
    frames: int = 3300
    members: int = MEMBERS
    lag: int = 0
    scattered: bool = False

    def twin(self, split: str, index: int) -> tuple[np.ndarray, Run]:
        """A truth, and its run. The members start as DAPPER's do, scattered round the truth."""
        random = np.random.default_rng([twins.SPLITS.index(split), index])
        frames = self.frames if split == "test" else SPIN_UP + _VALIDATION_FRAMES
        start, truth = np.split(simulated(self.system, split, index, _PAST + frames), [_PAST])
        cells = np.arange(0, truth.shape[1], self.stride)
        cells = np.sort(random.permutation(truth.shape[1])[: len(cells)]) if self.scattered else cells
        seen = np.zeros(truth.shape, bool)
        seen[self.every - 1 :: self.every, cells] = True
        observations = np.where(seen, truth + self.std * random.standard_normal(truth.shape), np.nan)
        initial = start + FIRST_VARIANCE**0.5 * random.standard_normal((self.members, 1, truth.shape[1]))
        return truth, Run(observations, self.std, initial, self.members, self.lag)

    def trial(self, files: Files, split: str, index: int) -> Trial:
        truth, run = self.twin(split, index)
        return Trial(training_of(self.system), run.filtered, run, truth, spin_up=SPIN_UP)


BENCHMARKS = {
    "lorenz96": Benchmark("lorenz96"),
    "lorenz96-smoothed": Benchmark("lorenz96", members=30, lag=20),
    "lorenz96-sparse": Benchmark("lorenz96", stride=4, every=3),
    "anda": Benchmark("lorenz96", 2**0.5, 2, 4, 2300, 30, scattered=True),
    "lorenz63": Benchmark("lorenz63", 2**0.5, frames=6300),
    "ks": Benchmark("ks128", frames=2300),
}


def simulated(system: str, split: str, index: int, frames: int) -> np.ndarray:
    key = functools.reduce(jax.random.fold_in, [twins.SPLITS.index(split), index], jax.random.key(0))
    return np.asarray(_SYSTEMS[system][0](key, frames))


def record(system: str) -> np.ndarray:
    """The frames to train on."""
    return simulated(system, "train", 0, _SYSTEMS[system][1])


def training_of(system: str) -> Training:
    return Training(system, lambda: [record(system)], {"periodic": system != "lorenz63"})


def letkf(run: Run, model: jenjoi.Model, bandwidth: float, inflation: float, members: int = 0) -> Estimate:
    """The classical filter on the same learned model. It may run more `members`, as `transform` may."""
    members, initial = max(members, run.members), run.initial
    if initial is not None and initial.ndim > 1 + len(model.state_shape):
        mixing = np.random.default_rng(0).standard_normal((members, len(initial))) / len(initial) ** 0.5
        initial = initial.mean(axis=0) + np.tensordot(mixing, initial - initial.mean(axis=0), 1)
    method = jenjoi.methods.LETKF(bandwidth, inflation)
    try:
        found = run.filtered(model, method=method, members=members, initial=initial)
    except jenjoi.DivergenceError:
        return Estimate(np.nan * run.observations)
    return Estimate.of(found) if members == run.members else Estimate(found.mean(axis=0), found.std(axis=0))


def _letkf(**choices: Any) -> Rival:
    return Rival("letkf", letkf, grid(**choices), on_model=True)


def _dapper(system: str, kind: str, **choices: Any) -> Rival:
    def run(given: Run, **settings: Any) -> Estimate:
        assert given.initial is not None
        return peers.dapper_filter(
            system, given.initial[:, -1], given.observations, given.std, kind, **settings
        )

    return Rival(f"DAPPER's {kind}", run, grid(**choices), "dapper")


def _mean_rmse(trial: Trial, members: np.ndarray) -> dict[str, float]:
    """As the literature gives it."""
    squares = (members.mean(axis=0) - trial.truth)[trial.spin_up :] ** 2
    return {"time-mean rmse": float(np.sqrt(squares.mean(axis=1)).mean())}


def _benchmark(name: str, about: str, *rivals: Rival) -> Case:
    return Case(name, about, "", BENCHMARKS[name].trial, rivals, 3, details=_mean_rmse)


def _of_the_paper(system: str, **overrides: Any) -> Callable[[Files, str, int], Trial]:
    def trial(files: Files, split: str, index: int) -> Trial:
        config = importlib.import_module(f"experiments.configs.{system}_table").get_config()
        config.update(split=split, data=str(files.scratch), **overrides)
        equations = importlib.import_module(f"experiments.{system}").SYSTEM
        twin = twins.twin(equations, config, config.training.past, index)
        run = Run(np.asarray(twin.observations), config.noise, np.asarray(twin.initial), unit=equations.unit)
        return Trial(Training(system), run.filtered, run, np.array(twin.truth) / equations.unit)

    return trial


def _half_seen(truth: np.ndarray, seed: Any) -> np.ndarray:
    """A random half of the variables in each frame, with noise 1."""
    random = np.random.default_rng(seed)
    seen = random.random(truth.shape).argsort(axis=1) < truth.shape[1] // 2
    return np.where(seen, truth + random.standard_normal(truth.shape), np.nan)


def _noisy(truth: np.ndarray, seed: Any) -> np.ndarray:
    return truth + 0.5 * np.random.default_rng(seed).standard_normal(truth.shape)


def _learned_from(name: str, observe: Callable[..., np.ndarray], std: float, about: str) -> Case:
    """Lorenz-96 with no clean record. The rival is given one."""

    def trial(files: Files, split: str, index: int) -> Trial:
        truth, _ = BENCHMARKS["lorenz96"].twin(split, index)
        run = Run(_half_seen(truth, [twins.SPLITS.index(split), index]), 1.0, None, 30)
        facts = {"periodic": True, "std": std}
        training = Training(name, lambda: [observe(record("lorenz96")[:_OBSERVED_FRAMES], 0)], facts)
        return Trial(training, run.filtered, run, truth, spin_up=SPIN_UP)

    def true_equation(run: Run, **settings: Any) -> Estimate:
        return letkf(run, _lorenz96_simulator(), **settings)

    rival = Rival("letkf, true equation", true_equation, grid(bandwidth=(5, 10), inflation=(1.02, 1.05)))
    return Case(name, about, "", trial, [rival], 3, details=_mean_rmse)


@functools.cache
def _lorenz96_simulator() -> jenjoi.Model:
    return jenjoi.from_simulator(
        lambda x: lorenz96.solve(x, 2)[-1], [record("lorenz96")[:2000]], periodic=True
    )


CASES = [
    Case(
        "paper-ks",
        "Kuramoto-Sivashinsky, a tenth of the cells with noise 0.5",
        "",
        _of_the_paper("ks"),
        [_letkf(bandwidth=(30, 60, 120), inflation=(1.01, 1.03))],
        40,  # Whole runs differ by far more than their blocks of time suggest.
    ),
    Case(
        "paper-arz",
        "ARZ traffic, 2.5% probe vehicles",
        "10 m/s",
        _of_the_paper("arz"),
        [_letkf(bandwidth=(1.5, 3), inflation=(0.95, 1.0, 1.05))],
        3,
    ),
    Case(
        "paper-kolmogorov",
        "Kolmogorov flow, 8 × 8 sensors",
        "",
        _of_the_paper("kolmogorov"),
        [_letkf(bandwidth=(9, 12), inflation=(1.15, 1.25))],
        3,
    ),
    _benchmark(
        "lorenz96",
        "Lorenz-96, all 40 variables with noise 1",
        _letkf(bandwidth=(7, 11, 16), inflation=(1.01, 1.02, 1.04)),
        _dapper("lorenz96", "LETKF", infl=(1.02, 1.03), loc_rad=(5, 8)),
    ),
    _benchmark(
        "lorenz96-smoothed",
        "The same with 30 members and a lag of 20",
        _letkf(bandwidth=(16, 40), inflation=(1.005, 1.015)),
    ),
    _benchmark(
        "lorenz96-sparse",
        "Every fourth variable in every third frame",
        _letkf(bandwidth=(5, 9), inflation=(1.02, 1.06), members=[40]),
        _dapper("lorenz96", "LETKF", infl=(1.02, 1.06), loc_rad=(3, 5), N=[40]),
    ),
    _benchmark(
        "anda",
        "20 fixed variables in every fourth frame, with variance 2; 30 members",
        _letkf(bandwidth=(7, 11), inflation=(1.04, 1.1), members=[40]),
        _dapper("lorenz96", "LETKF", infl=(1.04, 1.1), loc_rad=(4, 6), N=[40]),
    ),
    _benchmark(
        "lorenz63",
        "Lorenz-63, every 0.25 with variance 2",
        _letkf(bandwidth=[np.inf], inflation=(1.02, 1.08, 1.15)),
        _dapper("lorenz63", "iEnKS", upd_a=["Sqrt"], infl=(1.02, 1.06)),
    ),
    _benchmark(
        "ks",
        "Kuramoto-Sivashinsky of length 32π, all 128 cells with noise 1",
        _letkf(bandwidth=(25, 40), inflation=(1.02, 1.04, 1.07)),
        _dapper("ks128", "LETKF", infl=(1.04, 1.06), loc_rad=(15, 20)),
    ),
    _learned_from(
        "lorenz96-half", _half_seen, 1.0, "Lorenz-96, learned and filtered from half its variables"
    ),
]
ON_REQUEST = [_learned_from("lorenz96-noisy", _noisy, 0.5, "Lorenz-96, learned from whole frames with noise")]
