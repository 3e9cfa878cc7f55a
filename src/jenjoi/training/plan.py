"""The training options that all stages of a fit share."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Checkpoint
from jenjoi.training.network.loop import THOROUGH, Patience, begin, optimise, step_limit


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
        """Whether held-out scores choose between `kalman` and `transform`."""
        return self.calibrate and self.method is None

    @property
    def tunes_another(self) -> bool:
        """Whether the user asked for a method other than `kalman` and `transform`."""
        return self.method not in (None, "kalman", "transform")

    @property
    def network_steps(self) -> float:
        return step_limit(self.steps, self.minutes)

    @property
    def weights_key(self) -> Array:
        return jax.random.split(self.key)[0]

    def trained(
        self,
        model: Model,
        dataset: Dataset,
        checkpoint: Checkpoint,
        stage: str,
        steps: float,
        share: float,
        patience: Patience = THOROUGH,
    ) -> Model:
        """`model` with its network trained for `steps`, or for a `share` of the time left if that is less."""
        if not steps:
            return model
        run, keep = checkpoint.resumed(stage, begin(model, self.optimiser, self.method))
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
            patience=patience,
        )
