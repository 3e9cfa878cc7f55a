"""`jenjoi.calibrate`: any method's settings, tuned on the user's own observing network."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi import methods
from jenjoi.assimilation.api import filter, filter_many
from jenjoi.assimilation.health import DivergenceError
from jenjoi.data.source import broadcast_std
from jenjoi.methods import Method
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats
from jenjoi.runtime.placement import Devices, Placement, is_first_process
from jenjoi.training.calibration.methods import tuned
from jenjoi.training.calibration.search import (
    GRID,
    STARTS,
    Ladders,
    Settings,
    best_settings,
    run_scores,
    suited,
)

_FOLDS = 3


# From a model and a method to the `run_scores` of each of some runs.
Measure = Callable[[Model, str | Method], Sequence[Any]]


def calibrate(
    model: Model,
    truths: Any,
    observations: Any,
    std: Any,
    *,
    key: Array | None = None,
    devices: Devices = None,
    progress: bool = False,
    auxiliary: Any = None,
    method: str | None = None,
) -> Model:
    """Tune a `method` to your own observing network, in some dozens of runs of it.

    The settings that it has now are scored first, and stay unless others do better. In the model that this
    returns, the method's name means the new ones. An instance from `jenjoi.methods` keeps its own. Give
    frames that neither trained the model nor will test it.

    Args:
        truths: `(trajectory, time, *state)`. Each run starts from its first `past` frames. With None,
            `observations` is a table, and stations that are withheld in turn take the truth's place.
        observations: Of the same frames, with NaN where nothing was seen.
        std: A scalar, or anything that broadcasts to `observations`.
        auxiliary: For each trajectory, those of its frames, if the model takes any.
        key, devices: As for `filter_many`.
        progress: Whether to show a progress bar.
        method: The name of `transform`, or of a method that has `tunable` settings; by default the model's.
            A joint method also gets a model error, and a sampler the fewest steps that cost under a tenth.
    """
    if method is None:  # The Kalman filter has nothing to tune.
        method = "transform" if model.method == "kalman" else model.method
    if not isinstance(method, str):
        raise ValueError(
            f"method is {method!r}; expected a name, under which the model can keep its settings"
        )
    given = methods.resolve(method, model=model)
    given.check(model)
    if not given._is_transform and not given.tunable and not hasattr(given, "steps"):
        raise ValueError(f"{method} has no settings that calibrate can tune")
    options: dict[str, Any] = {"key": key, "devices": devices, "auxiliary": auxiliary}
    runs = (
        _at_withheld_stations(model, observations, std, **options)
        if truths is None
        else _against_truths(model, truths, observations, std, **options)
    )

    def measure(model: Model, method: str | Method) -> Any:
        try:
            return Placement.of(devices).agreed(runs(model, method))
        except DivergenceError:
            return [(math.inf, 1.0, 1.0)]

    with warnings.catch_warnings(action="ignore"):  # Some trials are meant to lose the truth.
        show = progress and is_first_process()
        if not given._is_transform:
            return tuned(model, method, measure, lambda: math.inf, show)
        grid, starts, applied = _of_transform(model)
        return applied(best_settings(lambda x: measure(applied(x), method), grid, show=show, starts=starts))


def _of_transform(model: Model) -> tuple[Ladders, Sequence[Any], Callable[[Any], Model]]:
    """What to try, where to start, and the model with some settings."""
    given = Settings.of(model)
    grid = suited(GRID | {"doubt": (0.0, 0.1, 0.3), "tolerance": (1.0, 2.0, 4.0)}, model)
    return (
        grid,
        [given, *STARTS["unpredictable"], *STARTS["deterministic"]],
        lambda settings: model if settings == given else settings.put_in(model),
    )


def _against_truths(
    model: Model, truths: Any, observations: Any, std: Any, auxiliary: Any, **options: Any
) -> Measure:
    truths, observations = as_floats(truths, "truths"), as_floats(observations, "observations")
    if truths.shape != observations.shape or truths.shape[2:] != model.state_shape:
        raise ValueError(
            f"truths have shape {truths.shape} and observations {observations.shape}; "
            f"expected (trajectory, time, *{model.state_shape}) for both"
        )
    if truths.shape[1] <= model.past:
        raise ValueError(f"truths have {truths.shape[1]} frames; expected more than the {model.past} initial")
    initial, truths = np.split(truths, [model.past], axis=1)
    later, std = (x[:, model.past :] for x in (observations, broadcast_std(std, observations.shape)))
    given = None if auxiliary is None else [each[model.past :] for each in auxiliary]
    # Normalised, so that channels in different units count alike.
    fields = model.to_fields(jnp.asarray(truths))

    def measure(model: Model, method: str | Method) -> list[Array]:
        results = filter_many(model, later, std, list(initial), method=method, auxiliary=given, **options)
        pairs = zip(results, fields, strict=True)
        return [run_scores(model.to_fields(r.ensemble), x, model.grid.areas) for r, x in pairs]

    return measure


def _at_withheld_stations(model: Model, table: Any, std: Any, **options: Any) -> Measure:
    from jenjoi.verification.folds import folded, is_trusted, withheld_members

    reports = folded(model, filter(model, table, std, **options), _FOLDS)
    trusted, error = is_trusted(reports), reports["std"].to_numpy()
    # In each variable's own variation, and with the stations' error among the members'.
    unit = reports.groupby("variable", observed=True)["value"].transform("std").to_numpy() + 1e-30
    noise = error * np.random.default_rng(0).standard_normal((CALIBRATED_MEMBERS, len(error)))

    values = jnp.asarray(reports["value"].to_numpy() / unit)[trusted]

    def measure(model: Model, method: str | Method) -> list[Array]:
        members = withheld_members(model, reports, method=method, **options) + noise - noise.mean(axis=0)
        return [run_scores(jnp.asarray(members / unit)[:, trusted], values)]

    return measure
