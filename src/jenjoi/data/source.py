"""`Source`, a record of observations, and the checks on them that run before anything is compiled.

Shapes are always checked. Values are checked unless the caller's `jit` or `vmap` hides them.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Indirect, Interpolated, Observations
from jenjoi.runtime.arrays import as_floats, is_traced
from jenjoi.runtime.slabs import Slab


@dataclasses.dataclass(frozen=True)
class Source:
    """A record of observations that is read a slice at a time.

    Attributes:
        frames: Its length.
        read: Returns the checked observations of a slice of frames.
        label: Turns states `(..., time, *state)` of a slice into what the user should get.
        clock: The time of the frame with a given number, if times are known.
        dropped: The number of reports that could not be used.
        latest: The time of the latest report before the frame with a given number, for a table.
        reopens: Whether its first frame is the last one of the initial state, done again with more reports.
        names: For a table, the sensors' names, in the order of `Interpolated.stations`.
        listing: For a table, the reports of a slice of frames, with the frame and the slot of each.
        merged: If there are superobservations: for those in a slice of frames, the frame, the slot,
            and the log-likelihood that averaging leaves out.
        labelled: Whether it came as a table or an xarray object.
        present: If the input skips some frames: the numbers of those that it has, and their times or None.
    """

    frames: int
    read: Callable[[slice], Observations]
    label: Callable[[Any, slice], Any] = lambda states, frames: states
    clock: Callable[[int], float | None] = lambda frame: None
    dropped: int = 0
    latest: Callable[[int], float | None] = lambda frame: None
    reopens: bool = False
    names: tuple[str, ...] | None = None
    listing: Callable[[slice], Any] | None = None
    merged: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None
    labelled: bool = False
    present: tuple[np.ndarray, np.ndarray | None] | None = None


def array_source(
    model: Model, observations: Any, std: Any, operator: Callable[..., Any] | None, slab: Slab | None = None
) -> Source:
    """A `Source` for unlabelled observations: an array, or one of the classes of `jenjoi.observations`."""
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
    if slab is not None and isinstance(given, Gridded):
        model, (values, errors) = cropped(model, slab), slab.of((values, errors))

    def read(frames: slice) -> Observations:
        part = given.replace(values=values, std=errors)[frames]
        return checked(model, part.replace(values=as_floats(part.values, "observations")), std is not None)

    return Source(values.shape[0], read)


def cropped(model: Model, slab: Slab | None) -> Model:
    """`model` with its normalisation and land mask cropped to `slab`, for checking that part of the data."""
    if slab is None:
        return model
    mean, scale, sea = slab.of((model.domain.mean, model.domain.scale, model.sea))
    return model._with_domain(mean=mean, scale=scale, sea=sea, state_shape=slab.shape + slab.channels)


def broadcast_std(std: Any, shape: tuple[int, ...]) -> Any:
    """`std` broadcast to the observations' `shape`; NaN if none was given."""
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
    """`observations`, checked for infinite values, missing errors and values far from the climate."""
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
    """The number of gridded observations on land, where the model has no state."""
    if not isinstance(observations, Gridded) or is_traced((model, observations.values)):
        return 0
    return int(np.sum(~np.isnan(observations.values) & ~like_a_state(model, model.sea)))


def _check_shape(model: Model, observations: Observations, shape: tuple[int, ...]) -> None:
    frame, hint = model.domain.state_shape, ""
    if isinstance(observations, Indirect):
        frame, hint = observations.output_shape(model), ", as the operator returns for a frame"
    elif not isinstance(observations, Gridded):
        frame = shape[1:]
    if not shape or shape[1:] != frame:
        expected = ", ".join(map(str, ("time", *frame)))
        raise ValueError(
            f"observations have shape {shape}; expected ({expected}){hint}{shape_hint(shape, frame)}"
        )
    if not shape[0]:
        raise ValueError("observations have no frames; expected at least one")


def shape_hint(shape: tuple[int, ...], frame: tuple[int, ...], frames: int | None = None) -> str:
    """A hint for an error message, if a transpose or a time axis would make `shape` hold `frame`s."""
    if shape == frame:
        return ". A single frame needs a time axis of length 1" if frames in (None, 1) else ""
    for axis, length in enumerate(shape):
        if sorted(shape[:axis] + shape[axis + 1 :]) == sorted(frame) and frames in (None, length):
            return ". Its transpose would fit"
    return ""


def like_a_state(model: Model, field: Any) -> np.ndarray:
    """`(channel, *space)` as a NumPy array `(*state)`."""
    field = np.roll(np.asarray(field), model.domain.shifts or 0, tuple(range(1, np.ndim(field))))
    return np.moveaxis(field, 0, 0 if model.domain.leading_channels else -1).reshape(model.domain.state_shape)


def usual_range(model: Model, channel: int) -> tuple[float, float]:
    """The values between which nearly all of a variable's climate lies."""
    sea = np.asarray(model.sea)[channel]
    low, high = (np.asarray(end)[channel] for end in _climate_limits(model))
    return float(low[sea].min()), float(high[sea].max())


def _climate_limits(model: Model) -> list[Any]:
    """Each cell's values at ±3 standard deviations or, with heavy tails, at the archive's extreme."""
    limit = (model.domain.extreme or 3) if model.domain.is_heavy_tailed else 3
    return [model.domain.normalisation.to_values(jnp.float32(x)) for x in (-limit, limit)]


def _warn_if_strange(model: Model, observations: Observations) -> None:
    centre, unit = model.domain.normalisation.centre, model.domain.normalisation.unit
    if model.domain.is_heavy_tailed:  # The archive's largest values are then many units away.
        unit = jnp.maximum(*(jnp.abs(end - centre) for end in _climate_limits(model))) / 3
    if isinstance(observations, Gridded):
        mean, scale = like_a_state(model, centre), like_a_state(model, unit)
        scale = np.where(like_a_state(model, model.sea), scale, np.nan)
    elif isinstance(observations, Interpolated):
        mean, scale = (
            np.sum(np.ravel(x)[observations.cells] * np.asarray(observations.weights), -1)
            for x in (centre, unit)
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
