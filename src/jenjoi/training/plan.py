"""What `train` was asked for."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Stages
from jenjoi.training.network.loop import begin, optimise, step_limit


@dataclasses.dataclass(frozen=True)
class Plan:
    """`train`'s arguments of the same names, and its `budget`."""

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
    method: str | None
    optimiser: Any
    callback: Any
    budget: Budget

    @property
    def contested(self) -> bool:
        """Whether held-out scores pick the method."""
        return self.calibrate and self.method is None

    @property
    def tunes_another(self) -> bool:
        """Whether the method is one of the published ones."""
        return self.method not in (None, "kalman", "transform")

    @property
    def network_steps(self) -> float:
        return step_limit(self.steps, self.minutes)

    @property
    def weights_key(self) -> Array:
        return jax.random.split(self.key)[0]

    def trained(
        self, model: Model, dataset: Dataset, stages: Stages, stage: str, steps: float, share: float
    ) -> Model:
        """`model` after that many `steps`, or that `share` of the time that is left."""
        if not steps:
            return model
        run, keep = stages.resumed(stage, begin(model, self.optimiser, self.method))
        return optimise(
            model,
            dataset,
            run,
            jax.random.split(self.key)[1],
            self.budget.share(share),
            steps=steps,
            batch=self.batch,
            learning_rate=self.learning_rate,
            on_validation=keep,
            callback=self.callback,
        )
