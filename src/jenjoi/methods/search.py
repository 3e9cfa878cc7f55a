"""What a method offers to tuning: the values to try for its settings, and how each point enters a model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jenjoi.model.model import Model

Ladders = Mapping[str, Sequence[float]]  # The values to try for each setting, in order.

_DOUBLINGS = tuple(2.0**times for times in range(-6, 7))
_SHARES = (0.0, 1e-3, 4e-3, 0.016, 0.06, 0.25)


@dataclasses.dataclass(frozen=True)
class Space:
    """A search space for coordinate descent. Its points are frozen dataclasses of settings.

    Attributes:
        starts: The points to try first. The first of them stays unless another is clearly better.
        last: Ladders that wait until the others have settled, since a move on them could mask a better one.
        diagonal: A move of several settings at once, which is tried when no single move helps.
        least_gain: The relative gain that a move must bring, besides a standard error.
    """

    starts: Sequence[Any]
    ladders: Ladders
    last: Ladders = dataclasses.field(default_factory=dict)
    diagonal: Mapping[str, int] = dataclasses.field(default_factory=dict)
    least_gain: float = 0.005


class Search(NamedTuple):
    """A method's search `space`, and `applied`, which gives the model with the settings of a point."""

    space: Space
    applied: Callable[[Any], Model]


def over_leaves(model: Model, name: str, method: Any, settings: tuple[str, ...]) -> Search:
    """The search over those of a method's `settings` that are numbers, its solver steps and joint error."""
    radii = _radii(model, method) if "bandwidth" in settings else None
    if radii is not None:  # The longest radius is searched, and the others keep their proportions.
        method = dataclasses.replace(method, bandwidth=float(radii.max()))
    given = {setting: np.asarray(getattr(method, setting)) for setting in settings}
    numbers = {setting: x.item() for setting, x in given.items() if not x.ndim and x.dtype.kind in "fi"}
    ladders = {setting: _ladder(method, setting) for setting in numbers}
    if hasattr(method, "steps") and getattr(method, "sampler", None) is None:
        numbers["steps"] = method.steps
    if is_joint := "joint" in method.needs:
        ladders["joint_error"] = _SHARES
        start = point(**numbers, joint_error=float(model.process.joint_error or 0))
    else:
        start = point(**numbers)

    def applied(found: Any) -> Model:
        changed = {x: getattr(found, x) for x in numbers if getattr(found, x) != numbers[x]}
        if radii is not None and radii.ndim:
            factor = found.bandwidth / numbers["bandwidth"] if "bandwidth" in changed else 1.0
            changed["bandwidth"] = tuple((factor * radii).tolist())
        tuned = model._with_method(name, dataclasses.replace(method, **changed))
        return tuned.with_joint_error(found.joint_error) if is_joint else tuned

    return Search(Space([start], ladders, least_gain=0.02), applied)


def point(**values: float) -> Any:
    """A point of a `Space`, with those settings."""
    return dataclasses.make_dataclass("Settings", list(values), frozen=True)(**values)


def _radii(model: Model, method: Any) -> np.ndarray:
    """`method`'s localisation radius in cells: a scalar, or one per space axis."""
    if method.bandwidth is None:
        return np.asarray(model.methods.calibration.bandwidth, float).max()
    return np.asarray(model.grid.in_cells(method.bandwidth), float)


def _ladder(method: Any, setting: str) -> tuple[float, ...]:
    """Halvings and doublings of a setting that `method` accepts; for inflation, of its excess over 1."""
    base = float(setting == "inflation")
    excess = float(getattr(method, setting)) - base
    values = [base + excess * factor for factor in _DOUBLINGS]
    if setting == "model_error" or not excess:  # Doubling cannot leave zero.
        values = [base + share for share in _SHARES]
    accepted = []
    for value in values:
        try:
            dataclasses.replace(method, **{setting: value})
        except ValueError:
            continue
        accepted.append(value)
    return tuple(accepted)
