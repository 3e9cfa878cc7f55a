"""One run of an experiment, and the name by which a table knows it again."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict

from experiments.common import twins
from experiments.common.rows import Row
from jenjoi import Model
from jenjoi.methods import Method, NoisyConditional, Transform
from jenjoi.storage.format3 import fingerprint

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
_TRANSFORM_REVISION = 3  # Raised whenever its algorithm changes. The other methods never do.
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
    def identity(self) -> str:
        settings = {name: value for name, value in self.config.to_dict().items() if name in _OF_A_RUN}
        observing = {name: self.config[name] for name in self.config.observing}
        if self.config.std_factor != 1:
            settings["std_factor"] = self.config.std_factor
        model, method = self.row.model, self.row.method
        if isinstance(method, Transform):
            settings["revision"] = _TRANSFORM_REVISION
        else:
            model = model.replace(settings={}, extreme=None)
        if not _denoises_windows(method, model, self.config.start):
            model = model.without_joint_network().with_joint_error(0)
        weights = fingerprint(model if isinstance(method, NoisyConditional) else model.replace(marginal=None))
        return twins.digest([settings, observing, weights, _spelled(method), self.row.members, self.frames])

    def resized(self, frames: int, steps: int | None) -> "Job":
        """The same job, with that many frames and solver steps."""
        settings: dict[str, Any] = {"steps": steps} if self.row.slow else {}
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
    if not dataclasses.is_dataclass(setting):
        return repr(setting)
    kind = type(setting).__name__
    names = _LISTED.get(kind, "").split()
    changed = {f.name for f in dataclasses.fields(setting) if getattr(setting, f.name) != f.default}
    names += sorted(changed - set(names))
    return f"{kind}({', '.join(f'{name}={_spelled(getattr(setting, name))}' for name in names)})"
