"""The data of an experiment, simulated or from files: training records, and truths with observations."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from jenjoi.data.formats.trajectories import read_trajectories
from jenjoi.runtime.arrays import as_floats
from jenjoi.runtime.atomic import local_path, replacing
from jenjoi.systems.patterns import box_blur

# Each split draws its trajectories from its own stream of keys.
SPLITS = ("train", "validation", "test")
STARTS = ("exact", "blurred", "wrong", "cold")


@dataclasses.dataclass(frozen=True)
class System:
    """What tells one experiment from another. The first two take `config.physics` as keywords.

    Attributes:
        simulate: `(key, frames)` to a run, which may hold more than the state.
        record: `(key, frames)` to training trajectories, `(trajectory, time, *state)`.
        observe: `(key, run, config)` to observations, `(time, *state)`.
        state: The part of a run that the filter estimates.
        scored: Whether a run counts; the others are passed over.
        unit: Scores are given in multiples of this.
        view: The field to draw, from states `(..., *state)`; by default the state itself.
        step: From a config to the true equation, as a function from one frame to the next.
        holds: If a run holds more than the state, the names of the fields along its last axis.
    """

    name: str
    simulate: Callable[..., Array]
    record: Callable[..., Array]
    observe: Callable[[Array, Any, ConfigDict], Array]
    state: Callable[[Any], Any] = lambda run: run
    scored: Callable[[Any], bool] = lambda run: True
    unit: float = 1.0
    view: Callable[[Any], Any] | None = None
    step: Callable[[ConfigDict], Callable[[Array], Array]] | None = None
    holds: tuple[str, ...] = ()


class Twin(NamedTuple):
    """One filtering problem. Only the scores see `truth`."""

    initial: Any
    observations: Any
    truth: Any
    key: Array


def twin(system: System, config: ConfigDict, past: int, index: int) -> Twin:
    """Trajectory number `index` of `config.truths` or of `config.split`, counting the scored ones."""
    number, run = _scored_run(system, config, past, index)
    _, observing, other, key = _keys(config, number)
    frames = system.state(run)
    starts: dict[str, Callable[[], Any]] = {
        "exact": lambda: frames[:past],
        "blurred": lambda: box_blur(frames[:past]),
        "wrong": lambda: system.state(_cached(system.name, system.simulate, other, past, config)),
        "cold": lambda: None,
    }
    return Twin(starts[config.start](), system.observe(observing, run, config)[past:], frames[past:], key)


def state_shape(system: System, config: ConfigDict, past: int) -> tuple[int, ...]:
    """The shape of the truths' frames. A file must hold all the truths that `config` asks for."""
    _, run = _scored_run(system, config, past, config.trajectories - 1 if config.truths else 0)
    return tuple(system.state(run).shape[1:])


def training_file(system: System, config: ConfigDict) -> list[Any]:
    """All trajectories of `config.training.file`, which must be like the truths, and must not be those."""
    path, past, future = config.training.file, config.training.past, config.training.future
    runs = read_trajectories(local_path(path))
    if config.truths and file_digest(config.truths) == file_digest(path):
        raise ValueError(
            f"training.file and truths both hold {path}; expected truths that are not trained on"
        )
    if _holds_all(system, runs[0].shape):
        runs = [system.state(run[:]) for run in runs]
    frames, *found = runs[0].shape
    if tuple(found) != (expected := state_shape(system, config, past)):
        raise ValueError(f"{path} has frames of shape {tuple(found)}; expected the truths', {expected}")
    if frames < past + future:
        raise ValueError(
            f"{path} has trajectories of {frames} frames; expected a window's {past + future} or more"
        )
    return runs


def training_data(system: System, config: ConfigDict, count: int, frames: int) -> list[np.ndarray]:
    """The trajectories of `count` training runs. Each local device simulates its share."""
    devices = jax.local_devices()

    def one(index: int) -> np.ndarray:
        with jax.default_device(devices[index % len(devices)]):
            return _cached(
                f"{system.name}-record", system.record, _key(config, "train", index), frames, config
            )

    with ThreadPoolExecutor(len(devices)) as pool:
        runs = tqdm(pool.map(one, range(count)), "simulating", count, disable=jax.process_index() > 0)
        return [trajectory for run in runs for trajectory in run]


def digest(content: Any) -> str:
    """A short name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def file_digest(name: str) -> str:
    """A short name for a file's content, wherever it lies."""
    path = local_path(name).resolve()
    status = path.stat()
    return _file_digest(path, status.st_size, status.st_mtime_ns)


@functools.cache
def _file_digest(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def _scored_run(system: System, config: ConfigDict, past: int, index: int) -> tuple[int, np.ndarray]:
    """Run number `index` of those that are scored, after its number among all."""
    runs = (_given_runs if config.truths else _simulated_runs)(system, config, past)
    scored = 0
    for number, run in enumerate(runs):
        scored += bool(system.scored(run))
        if scored > index:
            return number, run
    passed_over = f", and {number + 1 - scored} that {system.name} leaves out" * (number + 1 > scored)
    raise ValueError(
        f"{config.truths} has {scored} trajectories to score{passed_over}; "
        f"expected {index + 1}, so lower --config.trajectories"
    )


def _simulated_runs(system: System, config: ConfigDict, past: int) -> Iterator[np.ndarray]:
    for number in itertools.count():
        yield _cached(system.name, system.simulate, _keys(config, number)[0], past + config.frames, config)


def _given_runs(system: System, config: ConfigDict, past: int) -> Iterator[np.ndarray]:
    path, needed = config.truths, past + config.frames
    runs = read_trajectories(local_path(path))
    frames, *frame = runs[0].shape
    if system.holds and not _holds_all(system, runs[0].shape):
        raise ValueError(
            f"{path} has frames of shape {tuple(frame)}; expected the channels {' and '.join(system.holds)}"
        )
    if frames < needed:
        remedy = f", so pass --config.frames={frames - past}" * (frames > past)
        raise ValueError(
            f"{path} has trajectories of {frames} frames; "
            f"expected {past} to start from and {config.frames} to filter{remedy}"
        )
    for number, stored in enumerate(runs):
        if not np.isfinite(run := as_floats(stored[:needed], path)).all():
            raise ValueError(
                f"trajectory {number} of {path} has NaN or infinite values; expected a whole truth"
            )
        yield run


def _holds_all(system: System, shape: tuple[int, ...]) -> bool:
    """Whether a trajectory of that shape has all the fields of a run, and not the state alone."""
    return len(shape) > 2 and shape[-1] == len(system.holds)


def _keys(config: ConfigDict, number: int) -> Array:
    """A run's keys: for its simulation, its observations, a wrong start and the filter."""
    return jax.random.split(_key(config, config.split, number), 4)


def _key(config: ConfigDict, split: str, index: int) -> Array:
    return functools.reduce(jax.random.fold_in, [SPLITS.index(split), index], jax.random.key(config.seed))


def _cached(
    name: str, simulate: Callable[..., Array], key: Array, frames: int, config: ConfigDict
) -> np.ndarray:
    physics = config.physics.to_dict()
    folder = Path(config.data or Path(config.workdir) / "data")
    path = folder / f"{name}-{digest([jax.random.key_data(key).tolist(), frames, physics])}.npy"
    if not path.exists():
        values = np.asarray(simulate(key, frames, **physics))
        with replacing(path) as new:
            np.save(new, values)
    # A thousand open maps would pass the usual limit on file handles.
    return np.load(path, mmap_mode="r" if path.stat().st_size > 2**22 else None)
