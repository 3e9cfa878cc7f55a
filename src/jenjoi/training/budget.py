"""The time and steps that a fit may spend, and its progress counters."""

import dataclasses
import math
from collections.abc import Callable

from tqdm import tqdm

from jenjoi.runtime.placement import Placement
from jenjoi.runtime.progress import progress_of

_STEPS_PER_CANDIDATE, _FEWEST_CANDIDATES = 100, 16
_STEPS_PER_WINDOW, _FEWEST_WINDOWS = 8, 32


@dataclasses.dataclass(frozen=True)
class Budget:
    """A deadline and a number of steps, which every stage of a fit heeds.

    Attributes:
        placement: The devices. In a job of several processes, all follow the first one's clock and scores.
        clock: The seconds since the fit began.
        deadline: The reading of `clock` at which the time is up.
        steps: The user's limit on optimiser steps. Searches and trial runs shrink in proportion to it.
        show: Whether stages report their progress.
    """

    placement: Placement = dataclasses.field(default_factory=Placement)
    clock: Callable[[], float] = lambda: 0.0
    deadline: float = math.inf
    steps: float = math.inf
    show: bool = False

    def left(self) -> float:
        """The seconds until the deadline."""
        return self.deadline - self.clock()

    def share(self, share: float) -> "Budget":
        """The budget of a stage that may use that `share` of the time that is left."""
        now = self.clock()
        return dataclasses.replace(self, deadline=now + share * (self.deadline - now))

    @property
    def candidates(self) -> float:
        """The most settings that a search may run a filter with, and the most rounds of smoothing."""
        return max(_FEWEST_CANDIDATES, self.steps / _STEPS_PER_CANDIDATE)

    @property
    def windows(self) -> float:
        """The most assimilation windows in one trial run of a filter."""
        return max(_FEWEST_WINDOWS, self.steps / _STEPS_PER_WINDOW)

    def stage(self, name: str, unit: str) -> tqdm:
        """A counter of a stage's work. It shows no percentage, which would pass for that of the whole fit."""
        return progress_of(desc=name, unit=f" {unit}", disable=not self.show)
