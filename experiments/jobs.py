"""One run of an experiment, and the name by which a table knows it again."""

import dataclasses

from ml_collections import ConfigDict

from experiments import twins
from experiments.rows import Row
from jenjoi.arrays import digest
from jenjoi.methods import NoisyConditional

# The settings that decide a run's data and its scores, beside those of its row.
_OF_A_RUN = (
    "seed",
    "split",
    "frames",
    "skip",
    "physics",
    "observing",
    "noise",
    "start",
    "dtype",
    "curve_frames",
)


@dataclasses.dataclass(frozen=True)
class Job:
    """One row on one trajectory of one case, of which it filters the first `frames`."""

    case: str
    config: ConfigDict
    row: Row
    index: int
    frames: int

    @classmethod
    def of(cls, case: str, config: ConfigDict, row: Row, index: int) -> "Job":
        """The job with as many frames as `config` allows that row."""
        return cls(
            case, config, row, index, min(config.frames, config.slow_frames) if row.slow else config.frames
        )

    @property
    def cell(self) -> tuple[str, str, int]:
        return self.case, self.row.name, self.index

    @property
    def identity(self) -> str:
        settings = {name: value for name, value in self.config.to_dict().items() if name in _OF_A_RUN}
        observing = {name: self.config[name] for name in self.config.observing}
        model, method = self.row.model, self.row.method
        weights = digest(model if isinstance(method, NoisyConditional) else model.replace(marginal=None))
        return twins.digest([settings, observing, weights, repr(method), self.row.members, self.frames])

    def resized(self, frames: int, steps: int | None) -> "Job":
        """The same job, with that many frames and solver steps."""
        settings = {"steps": steps} if self.row.slow else {}
        row = dataclasses.replace(self.row, method=dataclasses.replace(self.row.method, **settings))
        return dataclasses.replace(self, row=row, frames=frames)
