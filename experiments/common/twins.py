"""The simulated data of an experiment: training records, and truths with their observations."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from jenjoi.runtime.atomic import replacing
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


class Twin(NamedTuple):
    """One filtering problem. Only the scores see `truth`."""

    initial: Any
    observations: Any
    truth: Any
    key: Array


def twin(system: System, config: ConfigDict, past: int, index: int) -> Twin:
    """Trajectory number `index` of `config.split`, counting those that are scored."""

    def candidate(number: int) -> tuple[np.ndarray, Array]:
        keys = jax.random.split(_key(config, config.split, number), 4)
        return _cached(system.name, system.simulate, keys[0], past + config.frames, config), keys

    scored = (pair for pair in map(candidate, itertools.count()) if system.scored(pair[0]))
    run, (_, observing, other, key) = next(itertools.islice(scored, index, None))
    frames = system.state(run)
    starts: dict[str, Callable[[], Any]] = {
        "exact": lambda: frames[:past],
        "blurred": lambda: box_blur(frames[:past]),
        "wrong": lambda: system.state(_cached(system.name, system.simulate, other, past, config)),
        "cold": lambda: None,
    }
    return Twin(starts[config.start](), system.observe(observing, run, config)[past:], frames[past:], key)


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
