"""Checks on what the user hands to a filter. They run before anything is compiled.

Shapes are always checked. Values are checked unless the caller's `jit` or `vmap` hides them.
"""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jenjoi.arrays import as_floats, is_traced, require_count
from jenjoi.methods.kernel import Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Indirect, Interpolated, Observations

_DEFAULT_MEMBERS = 10
_COPIES_OF_OUTPUT = 3  # The scan's output, its reordering, and the deviations behind the spread.


@dataclasses.dataclass(frozen=True)
class Source:
    """A record of observations that is read a slice at a time.

    Attributes:
        frames: Its length.
        read: Returns the checked observations of a slice of frames.
        label: Turns states `(..., time, *state)` of a slice into what the user should get.
        clock: The time of the frame with a given number, if times are known.
        dropped: Reports that could not be used.
    """

    frames: int
    read: Callable[[slice], Observations]
    label: Callable[[Any, slice], Any] = lambda states, frames: states
    clock: Callable[[int], float | None] = lambda frame: None
    dropped: int = 0


def array_source(model: Model, observations: Any, std: Any, operator: Callable[..., Any] | None) -> Source:
    """Observations without labels: an array, or one of the classes of `jenjoi.observations`."""
    if isinstance(observations, Observations):
        if std is not None or operator is not None:
            raise ValueError(
                f"{type(observations).__name__} observations carry their own std; pass no std or operator"
            )
        given, values, std = observations, observations.values, observations.std
    else:
        values = observations
        given = Gridded(values, std) if operator is None else Indirect(values, std, None, operator)
    if not hasattr(values, "shape"):
        values = as_floats(values, "observations")
    _check_shape(model, given, tuple(values.shape))
    errors = broadcast_std(std, tuple(values.shape))

    def read(frames: slice) -> Observations:
        part = given.replace(values=values, std=errors)[frames]
        return checked(model, part.replace(values=as_floats(part.values, "observations")), std is not None)

    return Source(values.shape[0], read)


def broadcast_std(std: Any, shape: tuple[int, ...]) -> Any:
    """`std` at the observations' `shape`; NaN if none was given."""
    errors = as_floats(np.nan if std is None else std, "std")
    if std is not None and not is_traced(errors) and (np.any(errors < 0) or np.isnan(errors).all()):
        found = "NaN" if np.isnan(errors).all() else np.nanmin(errors)
        raise ValueError(f"std holds {found}; expected standard deviations of zero or more")
    try:
        return errors.__array_namespace__().broadcast_to(errors, shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"std has shape {errors.shape}; expected a scalar or a shape that broadcasts to {shape}"
        ) from None


def checked(model: Model, observations: Observations, has_std: bool = True) -> Observations:
    """`observations`, once their values have passed."""
    values, std = observations.values, observations.std
    if is_traced(values):
        if not has_std:
            raise ValueError("std is missing; expected the standard deviation of the observation error")
        return observations
    if count := np.isinf(values).sum():
        raise ValueError(
            f"observations hold {count} infinite values; expected finite ones, with NaN where unseen"
        )
    if not is_traced(std) and (count := np.sum(np.isnan(std) & ~np.isnan(values))):
        found = f"is NaN at {count} observations" if has_std else "is missing"
        raise ValueError(f"std {found}; expected the standard deviation of the observation error")
    if not is_traced((model, observations)):
        _warn_if_strange(model, observations)
    return observations


def on_land(model: Model, observations: Observations) -> int:
    """How many gridded observations fall where the model has no state."""
    if not isinstance(observations, Gridded) or is_traced((model, observations.values)):
        return 0
    return int(np.sum(~np.isnan(observations.values) & ~_like_a_state(model, model.sea)))


def checked_initial(model: Model, initial: Any, members: int | None, method: Method) -> tuple[Any, int]:
    """`initial` as None, a state or an array, and the number of members."""
    frame, held = model.state_shape, None
    if isinstance(initial, State):
        expected = (model.past + model.future, *model.mean.shape)
        if initial.window.shape[1:] != expected:
            raise ValueError(
                f"initial is the state of a model with windows {initial.window.shape[1:]}; "
                f"expected {expected}"
            )
        held = len(initial.window)
    elif initial is not None:
        if hasattr(initial, "state"):
            raise ValueError("initial is a whole result; pass result.state")
        initial = as_floats(initial, "initial")
        leading = initial.shape[: initial.ndim - len(frame)]
        if initial.shape[len(leading) :] != frame or len(leading) not in (1, 2) or leading[-1] != model.past:
            raise ValueError(
                f"initial has shape {initial.shape}; expected the {model.past} past frames, "
                f"{(model.past, *frame)} or "
                f"(members, {', '.join(map(str, (model.past, *frame)))})"
                + _hint(initial.shape, frame, model.past)
            )
        held = leading[0] if len(leading) == 2 else None
        if not is_traced((initial, model)) and (
            count := np.sum(~np.isfinite(initial) & _like_a_state(model, model.sea))
        ):
            raise ValueError(
                f"initial holds {count} NaN or infinite values off the land mask; expected whole frames"
            )

    members = members if members is not None else _DEFAULT_MEMBERS if held is None else held
    require_count(members, "members")
    if held is not None and members != held:
        raise ValueError(f"members is {members}, but initial holds {held}; expected the same number")
    if members < method.fewest_members:
        raise ValueError(
            f"members is {members}; {type(method).__name__} is an ensemble method "
            f"and needs at least {method.fewest_members}"
        )
    return initial, int(members)


def require_memory(model: Model, frames: int, members: int) -> None:
    """Refuse a run whose output cannot fit."""
    size, memory = 4 * members * frames * math.prod(model.state_shape), machine_memory()
    if _COPIES_OF_OUTPUT * size > memory:
        raise ValueError(
            f"the output of {members} members and {frames} frames takes {size / 1e9:,.1f} GB, and "
            f"{_COPIES_OF_OUTPUT} times that while it is made, but memory holds {memory / 1e9:,.1f} GB; "
            "stream it in shorter chunks, with jenjoi.stream(..., chunk=) or --chunk"
        )


def machine_memory() -> float:
    """The bytes that this process may use."""
    limit = Path("/sys/fs/cgroup/memory.max")  # A batch job's share of its node.
    share = (
        int(text) if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit() else math.inf
    )
    return min(
        share,
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf,
    )


def _check_shape(model: Model, observations: Observations, shape: tuple[int, ...]) -> None:
    frame, hint = model.state_shape, ""
    if isinstance(observations, Indirect):
        frame, hint = observations.output_shape(model), ", as the operator returns for a frame"
    elif not isinstance(observations, Gridded):
        frame = shape[1:]
    if not shape or shape[1:] != frame:
        expected = ", ".join(map(str, ("time", *frame)))
        raise ValueError(f"observations have shape {shape}; expected ({expected}){hint}{_hint(shape, frame)}")
    if not shape[0]:
        raise ValueError("observations have no frames; expected at least one")


def _hint(shape: tuple[int, ...], frame: tuple[int, ...], frames: int | None = None) -> str:
    if shape == frame:
        return ". A single frame needs a time axis of length 1" if frames in (None, 1) else ""
    for axis, length in enumerate(shape):
        if sorted(shape[:axis] + shape[axis + 1 :]) == sorted(frame) and frames in (None, length):
            return ". Its transpose would fit"
    return ""


def _like_a_state(model: Model, field: Any) -> np.ndarray:
    return np.moveaxis(np.asarray(field), 0, -1).reshape(model.state_shape)


def _warn_if_strange(model: Model, observations: Observations) -> None:
    if isinstance(observations, Gridded):
        mean, scale = _like_a_state(model, model.mean), _like_a_state(model, model.scale)
        scale = np.where(_like_a_state(model, model.sea), scale, np.nan)
    elif isinstance(observations, Interpolated):
        mean, scale = (
            np.sum(np.ravel(x)[observations.cells] * np.asarray(observations.weights), -1)
            for x in (model.mean, model.scale)
        )
    else:
        return
    values = np.asarray(observations.values)
    with np.errstate(all="ignore"):
        distance = (np.abs(values - mean) - 5 * np.asarray(observations.std)) / scale
    far = distance > 10
    if far.sum() > 0.02 * np.sum(~np.isnan(distance)) or np.any(distance > 50):
        worst = np.unravel_index(np.nanargmax(distance), distance.shape)
        usual, size = (np.broadcast_to(x, values.shape)[worst] for x in (mean, scale))
        warnings.warn(
            f"{far.sum()} observations are far outside the model's climate, such as {values[worst]:.6g} "
            f"where it has {usual:.6g} ± {size:.3g}. Are they in the units of the training data?",
            stacklevel=2,
        )
