"""What `train` was asked for."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jenjoi.model.model import Model
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.checkpoints import Stages
from jenjoi.training.network.loop import begin, optimise


@dataclasses.dataclass(frozen=True)
class Plan:
    """`train`'s arguments of the same names, and the seconds that have `elapsed` since it began."""

    past: int
    future: int
    network: Any
    steps: int | None
    minutes: float | None
    batch: int
    learning_rate: float
    validation: float
    calibrate: bool
    key: Array
    placement: Placement
    method: str | None
    optimiser: Any
    callback: Any
    show: bool
    elapsed: Callable[[], float]

    @property
    def seconds(self) -> float:
        return 60 * (self.minutes or math.inf)

    def left(self) -> float:
        return self.seconds - self.elapsed()

    @property
    def tunes_another(self) -> bool:
        """Whether the method is one of the published ones, which have calibrations of their own."""
        return self.method not in (None, "kalman", "transform")

    @property
    def weights_key(self) -> Array:
        return jax.random.split(self.key)[0]

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this run."""
        found = {
            name: getattr(self, name) for name in ("steps", "minutes", "batch", "learning_rate", "validation")
        }
        found |= {
            "key": jax.random.key_data(jax.random.split(self.key)[1]).tolist(),
            "dtype": self.placement.dtype,
        }
        found |= {"method": self.method} if self.method else {}
        return found | {"network": repr(self.network)} | ({"optimiser": "own"} if self.optimiser else {})

    def trained(
        self, model: Model, dataset: Dataset, stages: Stages, stage: str, steps: float, share: float
    ) -> Model:
        """`model` after that many `steps`, or that `share` of the time that is left."""
        run, keep = stages.resumed(stage, begin(model, self.optimiser, self.method))
        return optimise(
            model.replace(placement=self.placement),
            dataset,
            run,
            jax.random.split(self.key)[1],
            steps=steps,
            seconds=self.left() * share,
            batch=self.batch,
            learning_rate=self.learning_rate,
            show=self.show,
            on_validation=keep,
            callback=self.callback,
        ).replace(placement=Placement())
