"""What a case of the scoreboard consists of."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jenjoi.data.formats.gridded import open_gridded

SPLITS = ("validation", "test")
MEMBERS = 10


@dataclasses.dataclass(frozen=True)
class Files:
    """The outside records: those in `folder`, and some that lie `elsewhere`, by their usual names.

    Simulations are kept in `scratch`.
    """

    folder: Path | None
    scratch: Path
    elsewhere: tuple[tuple[str, Path], ...] = ()

    def path(self, name: str) -> Path:
        path = dict(self.elsewhere).get(name) or (self.folder and self.folder / name)
        if path is None or not path.exists():
            raise FileNotFoundError(f"{name} is missing; give the folder that holds it as --data")
        return path

    def open(self, name: str) -> Any:
        """The file's Dataset or array, in memory."""
        return _loaded(self.path(name))


@functools.lru_cache(2)
def _loaded(path: Path) -> Any:
    data = open_gridded(path)
    return data.load() if hasattr(data, "load") else np.array(data)


class Training(NamedTuple):
    """`jenjoi.train(data(), **facts)`, or with no `data` the bundled model of that name.

    The `facts` describe the record, as that it wraps or how noisy it is, and are never settings.
    Trials that give the same `name` share the model.
    """

    name: str
    data: Callable[[], Any] | None = None
    facts: Mapping[str, Any] = {}


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run. Only the scores see `truth`, which is NaN where nothing is scored.

    Attributes:
        ours: From a model and options for `jenjoi.filter` to members, `(member, *truth.shape)`.
        given: What the case's rivals get.
        weights: Those of the truth's values, such as areas.
        spin_up: How many of the first frames are not scored.
    """

    training: Training
    ours: Callable[..., Any]
    given: Any
    truth: np.ndarray
    weights: Any = 1.0
    spin_up: int = 0


class Estimate(NamedTuple):
    """A rival's `mean`, with its standard deviation or its members' `anomalies` if it has any."""

    mean: np.ndarray
    spread: Any = 1.0
    anomalies: np.ndarray | None = None

    @classmethod
    def of(cls, members: Any) -> "Estimate":
        mean = np.mean(members := np.asarray(members), axis=0)
        return cls(mean, anomalies=members - mean)


@dataclasses.dataclass(frozen=True)
class Rival:
    """`run(trial.given, **setting)`, with the best of its `settings` on the first validation trial.

    Attributes:
        package: An outside one that it needs.
        on_model: Whether `run` also takes jenjoi's `model`.
    """

    name: str
    run: Callable[..., Estimate]
    settings: Sequence[Mapping[str, Any]] = ({},)
    package: str | None = None
    on_model: bool = False


@dataclasses.dataclass(frozen=True)
class Case:
    """`trial(files, split, index)` for `runs` indices, and the rivals that get the same.

    Attributes:
        about: What is estimated from what, in a few words.
        lowest: The least value that the field can take.
        details: Further scores, from a trial and members.
    """

    name: str
    about: str
    unit: str
    trial: Callable[[Files, str, int], Trial]
    rivals: Sequence[Rival]
    runs: int = 1
    lowest: float = -np.inf
    details: Callable[[Trial, np.ndarray], dict[str, float]] | None = None


def grid(**choices: Sequence[Any]) -> list[dict[str, Any]]:
    """Every combination of the `choices`."""
    settings: list[dict[str, Any]] = [{}]
    for name, values in choices.items():
        settings = [setting | {name: value} for setting in settings for value in values]
    return settings


def random_of(split: str, index: int) -> np.random.Generator:
    """No two trials of a case share their stations or their noise."""
    return np.random.default_rng([SPLITS.index(split), index])
