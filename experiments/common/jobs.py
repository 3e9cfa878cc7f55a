"""One run of an experiment, and the name by which a table knows it again."""

import dataclasses
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.common import twins
from experiments.common.rows import Row
from jenjoi import Model
from jenjoi.methods import Method, NoisyConditional, Transform
from jenjoi.storage.format4 import fingerprint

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
_IN_IDS_OF_TRANSFORM = {"revision": 3}  # Never to be raised: a change of algorithm shows in the row's probe.
_TRUE_EQUATION = "letkf-true"
_SAMPLER = "guidance volatile steps langevin_step"
_ENJOI = "steps strength langevin_step bandwidth time_bandwidth floor dense_rows iterations"
# The settings that ids have always listed, in their order. Later ones count only where they are changed.
_LISTED = {
    "Transform": "levels bandwidth ensemble_weight relaxation projection adaptive iterations",
    "EnJoi": _ENJOI,
    "NoisyConditional": _ENJOI,
    "JointAR": f"{_SAMPLER} past_std",
    "CondAR": _SAMPLER,
    "JointPF": f"{_SAMPLER} past_std effective_share",
    "CondPF": f"{_SAMPLER} effective_share",
    "LETKF": "bandwidth inflation rotate",
    "FourDVar": "outer inner background_share",
    "En4DVar": "outer inner bandwidth inflation",
    "SDA": "gamma",
    "Scaled": "strength",
    "DPS": "strength",
    "MMPS": "iterations",
}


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
    def std(self) -> float:
        """The observation error that the filter is given."""
        return float(self.config.noise * self.config.std_factor)

    @property
    def identity(self) -> str:
        """A name for the run's settings, data and model, which is the same on every machine."""
        if self.row.name == _TRUE_EQUATION:  # Its model is fitted anew, to a chaotic run.
            return self._named([self.config.true_equation.to_dict(), self.row.model.future])
        return self._named(self._weights)

    def answers_to(self, identity: str) -> bool:
        """Whether a run with that id is this job. Earlier releases named `letkf-true` by its weights too."""
        return identity == self.identity or identity == self._named(self._weights)

    def _named(self, model: Any) -> str:
        settings = {name: value for name, value in self.config.to_dict().items() if name in _OF_A_RUN}
        observing = {name: self.config[name] for name in self.config.observing}
        if self.config.std_factor != 1:
            settings["std_factor"] = self.config.std_factor
        if self.config.truths:
            settings["truths"] = twins.file_digest(self.config.truths)
        if isinstance(method := self.row.method, Transform):
            settings |= _IN_IDS_OF_TRANSFORM
        return twins.digest([settings, observing, model, _spelled(method), self.row.members, self.frames])

    @property
    def _weights(self) -> str:
        """A name for the parts of the model that the row uses."""
        model, method = self.row.model, self.row.method
        if not isinstance(method, Transform):
            model = model.replace(settings={}, extreme=None)
        if not _denoises_windows(method, model, self.config.start):
            model = model.without_joint_network().with_joint_error(0)
        return fingerprint(model if isinstance(method, NoisyConditional) else model.replace(marginal=None))

    def resized(self, frames: int, steps: int | None) -> "Job":
        """The same job, with that many frames and solver steps."""
        settings: dict[str, Any] = {"steps": steps} if self.row.slow and steps != self.row.steps else {}
        row = dataclasses.replace(self.row, method=dataclasses.replace(self.row.method, **settings))
        return dataclasses.replace(self, row=row, frames=frames)


def _denoises_windows(method: Method, model: Model, start: str) -> bool:
    if start == "cold":
        return True
    if isinstance(method, Transform):
        return bool(model.projection if method.projection is None else method.projection)
    return "joint" in method.needs


def _spelled(setting: Any) -> str:
    """A method, a guidance or a number as text that does not depend on how its class is laid out."""
    if hasattr(setting, "__qualname__"):  # A function's repr holds its address, which no process shares.
        return str(setting.__qualname__)
    if not dataclasses.is_dataclass(setting):
        return repr(setting)
    kind = type(setting).__name__
    names = _LISTED.get(kind, "").split()
    changed = {f.name for f in dataclasses.fields(setting) if np.any(getattr(setting, f.name) != f.default)}
    names += sorted(changed - set(names))
    return f"{kind}({', '.join(f'{name}={_spelled(getattr(setting, name))}' for name in names)})"
