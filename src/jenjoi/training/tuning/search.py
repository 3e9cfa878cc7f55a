"""The search behind all tuning: coordinate descent along a ladder of values for each setting."""

import dataclasses
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from jenjoi.methods.search import Ladders, Space
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.scores import is_clearly_lower

Point = TypeVar("Point")  # A frozen dataclass of settings.

_log = logging.getLogger("jenjoi")


def descend(loss: Callable[[Point], Any], space: Space, budget: Budget, most: float = math.inf) -> Point:
    """The best point that coordinate descent finds in `space`, with at `most` so many calls of `loss`.

    `loss` gives a log score: a scalar, or one per time block, `(group, block)`. No point is tried that would
    overrun the `budget` if it took as long as the quickest so far.

    Points are scored in turn. Each move depends on the last, and on a CPU a batch under `vmap` is no faster.
    """
    losses: dict[Point, np.ndarray] = {}
    seconds: list[float] = []

    def improves(point: Point, best: Point) -> bool:
        if point not in losses:
            began = budget.clock()
            # The first point also compiles, so its time says nothing of the others'.
            if len(losses) >= most or budget.deadline - began <= min(seconds[1:], default=0):
                return False
            found = np.nan_to_num(np.atleast_2d(loss(point)), nan=np.inf, posinf=np.inf)
            losses[point] = np.asarray(budget.placement.agreed(found.astype(np.float32)), float)
            seconds.append(budget.clock() - began)
            _log.info("%s scores %.5f", point, np.exp(losses[point].mean()))
        return is_clearly_lower(losses[point], losses[best], space.least_gain)

    def walk(best: Point, ladders: Ladders) -> Point:
        moves: list[Mapping[str, int]] = [{name: direction} for name in ladders for direction in (1, -1)]
        moves += [space.diagonal] * (bool(space.diagonal) and set(space.diagonal) <= set(ladders))
        previous = None
        while best != previous:
            previous = best
            for move in moves:
                while improves(neighbour := _moved(best, ladders, move), best):
                    best = neighbour
        return best

    best = space.starts[0]
    for start in space.starts:
        best = start if improves(start, best) else best
    settled = walk(best, space.ladders)
    best = walk(settled, space.last)
    return best if best == settled else walk(best, {**space.ladders, **space.last})


def _moved(point: Any, ladders: Ladders, move: Mapping[str, int]) -> Any:
    """`point` with each setting in `move` one rung up (1) or down (−1) its ladder, if there is one."""
    values = {}
    for name, direction in move.items():
        ladder = ladders[name][::direction]
        now = getattr(point, name)
        rising = 1 if ladder[-1] > ladder[0] else -1
        values[name] = next((x for x in ladder if rising * (x - now) > 1e-4 * abs(now)), now)
    return dataclasses.replace(point, **values)
