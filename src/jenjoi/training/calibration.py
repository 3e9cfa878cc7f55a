"""The settings of `transform` that users cannot guess, measured on held-out frames."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.assimilation.api import filter_many
from jenjoi.assimilation.pipeline import DivergenceError
from jenjoi.data.source import broadcast_std
from jenjoi.methods.driver import run, start
from jenjoi.methods.transform import CALIBRATED_MEMBERS, Transform
from jenjoi.model.model import Model
from jenjoi.model.surrogate import fit_covariance
from jenjoi.observations import Gridded
from jenjoi.runtime.arrays import as_floats
from jenjoi.runtime.placement import Devices, Placement, is_first_process
from jenjoi.training.dataset import Dataset
from jenjoi.training.search import GRID, Settings, best_settings, run_scores

# The twin experiment: the share of cells seen per frame, by number of space axes, and their error.
_DENSITY = {1: 0.1, 2: 0.02, 3: 0.01}
_FEWEST_SEEN = 4
_NOISE = 0.15
_SWEEP_WINDOWS = 16
_LONGEST_RUN = 128
_MOST_RUNS = 4
_MOST_VALUES = 1_500_000
_FILTER = Transform(levels=0, iterations=10)  # A third of the default's cost, with nearly its scores.

# A long run needs more than these short ones do. Too much costs a few percent; too little loses the truth.
_RELAXATIONS, _RELAXATION_MARGIN = (0.0, 0.05, 0.1, 0.2), 2
# A network fitted to little data can win one step ahead and still lose when it is iterated.
_TRUST = (1.0, 0.7, 0.4)


def calibrate(
    model: Model,
    truths: Any,
    observations: Any,
    std: Any,
    *,
    key: Array | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Model:
    """Tune `transform` to your own observing network, in about twenty runs of it.

    `train` tunes it on synthetic observations with independent errors. This does better where
    yours are very unlike those. Give frames that neither trained the model nor will test it.

    Args:
        truths: `(trajectory, time, *state)`. Each run starts from its first `past` frames.
        observations: Of the same frames, with NaN where nothing was seen.
        std: A scalar, or anything that broadcasts to `observations`.
        key, devices: As for `filter_many`.
        progress: Whether to show a progress bar.
    """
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
    fields = model.to_fields(
        jnp.asarray(truths)
    )  # Normalised, so that channels in different units count alike.

    def measure(settings: Settings) -> Any:
        try:
            results = filter_many(settings.put_in(model), later, std, list(initial), key=key, devices=devices)
        except DivergenceError:
            return [(math.inf, 1.0, 1.0)]
        pairs = zip(results, fields, strict=True)
        return Placement.of(devices).agreed([run_scores(model.to_fields(r.ensemble), x) for r, x in pairs])

    grid = GRID | {"tolerance": (1.0, 2.0, 4.0)}
    return best_settings(measure, grid, show=progress and is_first_process()).put_in(model)


def calibrated_on_twins(
    model: Model,
    dataset: Dataset,
    windows: int,
    seconds_left: Callable[[], float] = lambda: math.inf,
    show: bool = False,
    placement: Placement | None = None,
) -> Model:
    """`model` with its forecast error measured, and the settings that filter held-out frames best.

    Each setting is tried on about `windows` windows; with 0 none is tried. The search stops early
    to end within `seconds_left`.
    """

    @functools.cache
    def measured(trust: float) -> Model:
        return _with_forecast_error(model if trust == 1 else model.trusting(trust), dataset)

    if not windows:
        return measured(1.0)
    runs = _held_out_runs(model, dataset, windows)

    def measure(settings: Settings) -> list[Array]:
        candidate = settings.put_in(measured(settings.trust)).replace(labels=None)
        scores = [_twin_score(candidate, dataset.fields[r], dataset.known[r], i) for i, r in enumerate(runs)]
        return (placement or Placement()).agreed(scores)

    grid = GRID | {"relaxation": _RELAXATIONS, "trust": _TRUST if model.has_network else (1.0,)}
    best = best_settings(measure, grid, seconds_left, show)
    return best._replace(relaxation=_RELAXATION_MARGIN * best.relaxation).put_in(measured(best.trust))


def _with_forecast_error(model: Model, dataset: Dataset) -> Model:
    def errors(starts: np.ndarray) -> np.ndarray:
        past, future = np.split(dataset.sample(starts), [model.past], axis=1)
        batches = np.resize(past, (-(-len(past) // 32), 32, *past.shape[1:]))
        return future - np.concatenate([_forecast(model, batch) for batch in batches])[: len(past)]

    unseen = errors(dataset.validation)
    covariance = fit_covariance(errors(dataset.training), unseen, model.grid, model.homogeneous)
    # The network has seen the training windows, so only the others show how large its errors are.
    size = max(float(np.mean(unseen**2)), 1e-10) / covariance.variance
    return model.replace(forecast_error=covariance.scaled(size))


@jax.jit
def _forecast(model: Model, past: Array) -> Array:
    return model.dynamics.expected_future(past)


def _held_out_runs(model: Model, dataset: Dataset, windows: int) -> list[np.ndarray]:
    """The frame numbers of a few unbroken held-out stretches of one length, repeated if they are few."""
    breaks = np.flatnonzero(np.diff(dataset.validation) > 1) + 1
    stretches = [np.arange(s[0], s[-1] + dataset.window) for s in np.split(dataset.validation, breaks)]
    windows = min(windows, max(8, _MOST_VALUES // (dataset.fields[0].size * model.future)))
    each = min(_LONGEST_RUN, windows, (max(map(len, stretches)) - model.past) // model.future)
    length = model.past + each * model.future
    runs = [s[i : i + length] for s in stretches for i in range(0, len(s) - length + 1, length)]
    count = min(_MOST_RUNS, windows // each)
    return [runs[i * len(runs) // count] for i in range(count)]


def _coverage(model: Model, frames: int, seed: Array) -> Array:
    """Relative density of the observations: even in odd runs, and else a sweeping quarter of the first axis.

    Real networks have wide gaps, and only a gap tests distant covariances and repeated forecasts.
    """
    turns = (
        np.arange(frames)[:, None] / (_SWEEP_WINDOWS * model.future)
        + np.arange(model.space[0]) / model.space[0]
    )
    swath = (turns + 0.3 * seed) % 1 < 0.25
    return jnp.where(seed % 2, 1, 2 * swath).reshape(frames, 1, -1, *[1] * (len(model.space) - 1))


@jax.jit
def _twin_score(model: Model, truth: Array, known: Array, seed: Array) -> Array:
    """The scores of a run on synthetic observations of `truth`."""
    where, noise, key = jax.random.split(jax.random.key(seed), 3)
    density = max(_DENSITY[len(model.space)], _FEWEST_SEEN / truth[0].size)
    initial, truth = truth[: model.past], jnp.where(known, truth, jnp.nan)[model.past :]
    mask = jax.random.uniform(where, truth.shape, jnp.float32) < density * _coverage(model, len(truth), seed)
    values = model.to_states(
        jnp.where(mask, truth + _NOISE * jax.random.normal(noise, truth.shape, jnp.float32), jnp.nan)
    )
    observations = Gridded(values, jnp.broadcast_to(model.channels_last(_NOISE * model.scale), values.shape))
    state = start(model, _FILTER, model.to_states(initial), CALIBRATED_MEMBERS, key)
    return run_scores(model.to_fields(run(model, _FILTER, state, observations).ensemble), truth)
