"""`jenjoi.fill`: a gappy record made whole, from itself alone."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.assimilation.api import stream
from jenjoi.assimilation.noise import fitted_std
from jenjoi.assimilation.problem import Derived, Problem, tidied
from jenjoi.cycle.result import Result
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.source import Source
from jenjoi.gaussian.completion import Guesses
from jenjoi.model.model import Model
from jenjoi.model.normalisation import Bounds
from jenjoi.runtime.arrays import as_floats, is_labelled, is_table
from jenjoi.training.arguments import FROM_THE_DATA
from jenjoi.training.from_observations.dynamics import smoother_lag
from jenjoi.training.from_observations.filling import centred, departures, is_centred
from jenjoi.training.held_out.hidden import binned
from jenjoi.training.network.loop import shows_progress
from jenjoi.training.train import train

_FIELDS = ("ensemble", "mean", "spread")


def fill(
    gappy: Any,
    std: Any = None,
    *,
    mask: Any = None,
    keep_observed: bool = False,
    every_step: bool = False,
    members: int | None = None,
    key: Array | None = None,
    **options: Any,
) -> Result:
    """Learn a model from a record's own values, and smooth the record with it.

    The result's `observed` is True where the record had a value, and its `model` is the one that was learned.
    That model's `settings["held_out"]` has each variable's RMSE at hidden reports, as "rmse", and beside it
    those of "interpolation in time" and of a "low-rank completion".

    Args:
        gappy: An xarray object, an array `(time, *state)` with NaN in the gaps, or a table of stations. One
            frame will do. It needs no time axis if it has labels, or the shape of `mask`.
        std: The error of the values that are there. By default it is fitted, and the spread in the gaps
            includes it.
        mask: True in the cells to fill, `(*space)`. By default those that any frame has a value in; or all,
            if that would leave nothing to fill.
        keep_observed: Whether the values that are there stay as they are, in every member.
        every_step: Whether to return the frames that the record lacks too. By default it has its own times.
        members, key: As for `filter`.
        options: For `train`, such as `minutes`, `periodic`, `auxiliary` and `progress`.
    """
    gappy, single = with_frames(gappy, mask)
    model = learned(gappy, std, mask, key=key, **options)
    passed: dict[str, Any] = {name: options[name] for name in ("devices", "dtype") if name in options}
    passed |= {"members": members, "key": key, "progress": shows_progress(options.get("progress"))}
    (result,) = filled(model, gappy, std, keep_observed, every_step, chunk=None, **passed)
    if not single:
        return result.replace(model=model)

    def frame(x: Any, axis: int) -> Any:
        return x.squeeze(model.domain.labels.time, drop=True) if model.domain.labels else x.squeeze(axis)

    fields = {name: frame(getattr(result, name), 0) for name in ("mean", "spread", "observed")}
    return result.replace(ensemble=frame(result.ensemble, 1), model=model, **fields)


def with_frames(gappy: Any, mask: Any) -> tuple[Any, bool]:
    """`gappy` with a time axis, and whether it had none."""
    if is_table(gappy):
        return gappy, False
    if not is_labelled(gappy):
        gappy = gappy if hasattr(gappy, "shape") else as_floats(gappy, "gappy")
        single = gappy.ndim == 1 or (mask is not None and np.shape(mask) == gappy.shape)
        return gappy[None] if single else gappy, single
    from jenjoi.data.conventions.decoding import with_time_axis
    from jenjoi.data.grids.labelling import time_dimension

    try:
        time_dimension(with_time_axis(gappy), "gappy")
    except ValueError:
        fields = [name for name, x in getattr(gappy, "data_vars", {}).items() if not x.ndim]
        return (gappy.set_coords(fields) if fields else gappy).expand_dims(time=[0]), True
    return gappy, False


def learned(gappy: Any, std: Any, mask: Any, **options: Any) -> Model:
    """The model that `train` learns from `gappy`, as observations."""
    data = gappy if is_table(gappy) else [gappy]
    return train(data, std=FROM_THE_DATA if std is None else std, mask=mask, **options)


def filled(
    model: Model, gappy: Any, std: Any, keep_observed: bool, every_step: bool = False, **options: Any
) -> Iterator[Result]:
    """Smooth `gappy` chunk by chunk, blend by the model's `filling`, and mark what was `observed`."""
    if std is None and not (is_labelled(gappy) or is_table(gappy)):
        std = np.squeeze(list(fitted_std(model).values()))
        std = std.reshape(-1, *[1] * len(model.space)) if model.domain.leading_channels else std
    filling = model.linear.filling
    source, guesses = _read(model, gappy)
    if is_centred(model):
        options["auxiliary"] = Derived(lambda x: departures(model, guesses.means(x), guesses.first + x.start))
        model = centred(model, np.asarray(filling["centre"]))

    frames = slice(0, 0)
    for result in stream(model, gappy, std, lag=smoother_lag(model), screen=True, **options):
        plain, values = result._sequel.arrays(), result._sequel.on_cells()
        frames = slice(frames.stop, frames.stop + len(values))
        seen = ~np.isnan(values)
        if filling:
            plain = _where(seen, plain, _blended(model, plain, guesses, frames))
        if keep_observed:
            plain = _where(seen, plain.replace(ensemble=values, mean=values, spread=0 * values), plain)
        result = _labelled(result, plain, seen)
        if "auxiliary" in options:  # The smoother's memory is relative to the completion, which ends here.
            result = result.replace(state=result.state.replace(memory=None))
        if every_step or source.present is None:
            yield result
        elif np.any((source.present[0] >= frames.start) & (source.present[0] < frames.stop)):
            yield _at_own_times(model, result, source, frames)


def _read(model: Model, gappy: Any) -> tuple[Source, Guesses]:
    """The record as the smoother will read it, and the baseline estimates of its gaps."""
    with warnings.catch_warnings(action="ignore"):  # The smoother's run gives the same warnings.
        problem = Problem.of(model, None, None, None, None)
        source = problem.source(tidied(model, gappy, None), 1.0)
        first = problem.starting(source).frame or 0
    if is_labelled(gappy) and source.listing is not None:  # As a table, it has lost its empty frames.
        source = dataclasses.replace(source, present=None)

    def read(frames: slice) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            values = binned(model.domain, source.read(frames))
        # The run screens its reports, but one absurd value would spoil a completion.
        sizes = np.abs(model.domain.normalisation.to_fields(jnp.asarray(values)))
        limit = np.inf if model.domain.extreme is None else 2 * model.domain.extreme
        return np.where(np.asarray(model.sea) & ~(sizes > limit), values, np.nan)

    return source, Guesses(read, source.frames, first, model.sea.size, model.domain.layout.day)


def _blended(model: Model, smoothed: Result, guesses: Guesses, frames: slice) -> Result:
    """`smoothed`, blended with the baselines and with its spread rescaled, as fitted on held-out data."""
    domain, ones = model.domain, [1] * len(model.space)
    weights, factor, noise = (
        np.asarray(model.linear.filling[name]) for name in ("weights", "spread", "noise")
    )
    before, spread = (np.asarray(domain.channels_first(x)) for x in (smoothed.mean, smoothed.spread))
    mean = before
    wanted = factor.reshape(-1, *ones) * np.hypot(spread, noise.reshape(-1, *ones))
    if weights.any():
        leads = np.nan_to_num(guesses.rivals(frames) - before)
        mean = before + np.sum(weights.reshape(2, 1, -1, *ones) * leads, axis=0)
    mean = np.asarray(domain.warp.allowed(jnp.asarray(mean))) if domain.warp else mean
    if smoothed.ensemble is None:
        return smoothed.replace(
            mean=domain.channels_last(jnp.asarray(mean)), spread=domain.channels_last(wanted * (spread > 0))
        )

    members = np.asarray(domain.channels_first(smoothed.ensemble))
    moved = mean + (members - before) * (wanted / np.where(spread > 0, spread, np.inf))
    if isinstance(domain.warp, Bounds):
        moved = _within(domain.warp, moved, members)
    moved = np.asarray(domain.channels_last(moved))
    return smoothed.replace(ensemble=moved, mean=moved.mean(axis=0), spread=moved.std(axis=0))


def _within(bounds: Bounds, moved: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The `moved` members put inside the `bounds`, keeping their mean. Any that were on a bound stay."""
    lower, upper = np.asarray(bounds.lower), np.asarray(bounds.upper)
    inside = np.where((members <= lower) | (members >= upper), members, np.clip(moved, lower, upper))
    mean, now = moved.mean(axis=0), inside.mean(axis=0)
    # Distances from the nearer bound are scaled, which leaves those members on it.
    anchor = np.where(np.abs(mean - lower) < np.abs(mean - upper), lower, upper)
    with np.errstate(all="ignore"):
        scaled = anchor + (inside - anchor) * (mean - anchor) / (now - anchor)
    return np.clip(np.where(np.isfinite(scaled), scaled, inside), lower, upper)


def _where(condition: np.ndarray, ours: Result, theirs: Result) -> Result:
    names = [name for name in _FIELDS if getattr(theirs, name) is not None]
    return theirs.replace(
        **{name: jnp.where(condition, getattr(ours, name), getattr(theirs, name)) for name in names}
    )


def _labelled(result: Result, plain: Result, seen: np.ndarray) -> Result:
    """`result` with the arrays of `plain`, labelled, and with `seen` as its `observed`."""
    context = dataclasses.replace(result._sequel, plain=plain)  # type: ignore[type-var]
    observed = context.labelled(seen)
    if is_labelled(observed):
        for field in observed.data_vars.values() if hasattr(observed, "data_vars") else [observed]:
            if field.dtype == bool:
                field.attrs = {"long_name": "whether the value was observed"}
    fields = {name: context.labelled(x) for name in _FIELDS if (x := getattr(plain, name)) is not None}
    return result.replace(observed=observed, _sequel=context, **fields)


def _at_own_times(model: Model, result: Result, source: Source, frames: slice) -> Result:
    """The `result` of those `frames`, without the ones that the `source` lacks."""
    assert source.present is not None
    numbers, stamps = source.present
    time = labels_of(model).time
    within = (numbers >= frames.start) & (numbers < frames.stop)

    def own(field: Any) -> Any:
        field = field.isel({time: numbers[within] - frames.start})
        if stamps is None:
            return field
        return field.assign_coords({time: (time, stamps[within], field[time].attrs)})

    names = [name for name in (*_FIELDS, "observed") if getattr(result, name) is not None]
    return result.replace(**{name: own(getattr(result, name)) for name in names})
