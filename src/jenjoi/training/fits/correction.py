"""Learning what a field that is far from Gaussian is like, given an analysis and its reports."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import stats

from jenjoi.methods import resolve
from jenjoi.methods.transform.tuning import DETERMINISTIC_VARIANCE
from jenjoi.model.model import Model
from jenjoi.networks.correction import Correction, neighbourhood
from jenjoi.networks.quantiles import LEVELS
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.placement import Placement
from jenjoi.runtime.progress import progress_of
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.twins import Network, Twin, twin_on

_WINDOWS, _MOST_RUNS, _FEWEST_RUNS = 32, 200, 6
_HELD_OUT_EVERY = 5
_CELLS_PER_RUN = 8192
_BATCH, _MOST_STEPS, _RATE = 512, 6000, 5e-3
_SECONDS_TO_FIT = 20.0
_STRONGER = 3.0  # A heavy-tailed variable is scaled by up to this factor, either way.

_log = logging.getLogger("jenjoi")


class Cells(NamedTuple):
    """Cells of analyses, `(cell, channel)`: their `features`, the `truth`, and the bounds."""

    features: Array
    truth: Array
    low: Array
    high: Array


def is_far_from_gaussian(model: Model, dataset: Dataset) -> bool:
    """Whether a partly unpredictable variable is skewed, heavy-tailed or has several modes."""
    if model.surrogate.residual.variance < DETERMINISTIC_VARIANCE:
        return False
    frames = dataset.sampled_frames(dataset.training)[:, 0]
    each = zip(dataset.fields[frames].swapaxes(0, 1), dataset.known[frames].swapaxes(0, 1), strict=True)
    samples = [values[known] for values, known in each if np.ptp(values) > 0]
    return model.is_heavy_tailed or any(
        abs(stats.skew(x)) > 1 or not -1.2 < stats.kurtosis(x) < 4 for x in samples
    )


def with_correction(
    model: Model,
    dataset: Dataset,
    windows: int,
    seconds_left: Callable[[], float],
    show: bool,
    placement: Placement,
) -> Model:
    """`model` with a correction, from trial runs of about that many `windows`, each with other stations."""
    random, bare = np.random.default_rng(0), model.replace(labels=None, history=None, marginal=None)
    stretches = [_stretches(model, dataset, starts) for starts in (dataset.training, dataset.validation)]
    if not all(len(frames) for frames, _ in stretches):
        return model
    runs: tuple[list[Cells], list[Cells]] = ([], [])
    count = min(
        max(windows // _WINDOWS, _FEWEST_RUNS), _MOST_RUNS, max(len(dataset.fields) // 4, _FEWEST_RUNS)
    )
    for run in progress_of(range(count), "trial runs for the correction", disable=not show):
        if run >= _FEWEST_RUNS and seconds_left() < _SECONDS_TO_FIT:
            break
        frames, liveliness = stretches[held := run % _HELD_OUT_EVERY == 0]
        density, noise = (math.exp(random.uniform(*np.log(ends))) for ends in _ranges(model))
        network, chosen = (
            Network((density,) * 3, noise, fixed=run % 4 > 0, fewest=1),
            random.choice(frames, p=liveliness),
        )
        stretch = _rescaled(model, dataset, chosen, _STRONGER ** random.uniform(-1, 1))
        runs[held].append(quickly_compiled(_analysed)(bare, twin_on(model, stretch, chosen, network, run)))
    return corrected_if_better(model, *runs, min(_MOST_STEPS, 8 * windows), placement)


def corrected_if_better(
    model: Model, seen: list[Cells], unseen: list[Cells], steps: int, placement: Placement
) -> Model:
    """`model` with a correction from the `seen` runs, if it wins by two standard errors on the others."""
    cells = jax.tree.map(lambda *parts: np.concatenate(parts), *seen)

    def losses(params: Any) -> np.ndarray:
        return np.array([quickly_compiled(_loss)(params, run) for run in unseen])

    # A long fit learns a small record by heart.
    fits = [quickly_compiled(_fitted, "most")(cells, max(steps // part, 1), steps) for part in (16, 4, 1)]
    params, ours = min(((fit, losses(fit)) for fit in fits), key=lambda pair: pair[1].sum())
    plain = losses(jax.tree.map(jnp.zeros_like, params))
    gain, error = np.mean(plain - ours), np.std(plain - ours, ddof=1) / math.sqrt(len(unseen))
    _log.info(
        "after %d runs, the correction's loss is %.3f ± %.3f of the analysis's",
        len(seen),
        ours.sum() / plain.sum(),
        error / plain.mean(),
    )
    if not placement.agreed(np.float32(gain > 2 * error)):
        return model
    held_out = model.settings.get("held_out", {}) | {"correction": jnp.float32(ours.sum() / plain.sum())}
    return model.replace(correction=params, quantiles=None, settings=model.settings | {"held_out": held_out})


def _rescaled(model: Model, dataset: Dataset, frames: np.ndarray, factor: float) -> Dataset:
    """`dataset` with those `frames` stronger or weaker, if its variables have a floor and a heavy tail."""
    if not model.is_heavy_tailed:
        return dataset
    scaling, fields = model.normalisation, dataset.fields.copy()
    lowest, values = scaling.to_values(model.floor), scaling.to_values(jnp.asarray(fields[frames]))
    bounded = model.floor > -1e2
    fields[frames] = model.sea * jnp.where(
        bounded, scaling.to_fields(lowest + factor * (values - lowest)), fields[frames]
    )
    return dataclasses.replace(dataset, fields=fields)


def _ranges(model: Model) -> list[tuple[float, float]]:
    """Those of the share of the cells that is seen, and of the error."""
    return [(0.03, 1.0) if len(model.space) == 1 else (0.004, 0.12), (0.03, 1.5)]


def _stretches(model: Model, dataset: Dataset, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unbroken runs of frames, and how often to pick each. Little is learned from a dry day."""
    longest = max(map(len, np.split(dataset.validation, np.flatnonzero(np.diff(dataset.validation) > 1) + 1)))
    later = model.future * (min(_WINDOWS, -(-longest // model.future)) - 1)
    firsts = starts[np.isin(starts + later, starts)]
    firsts = firsts[np.searchsorted(starts, firsts + later) - np.searchsorted(starts, firsts) == later]
    frames = firsts[:, None] + np.arange(later + dataset.window)
    change = np.array(
        [np.mean(np.abs(b - a)) for a, b in zip(dataset.fields, dataset.fields[1:], strict=False)]
    )
    liveliness = change[frames[:, :-1]].mean(axis=1, dtype=float) + 1e-9
    return frames, liveliness / liveliness.sum()


def _analysed(model: Model, twin: Twin) -> Cells:
    method = resolve(model.method)
    windows = jax.tree.map(lambda x: x.reshape(-1, model.future, *x.shape[1:]), twin.observations)

    def step(state: Any, window: Any) -> tuple[Any, tuple[Array, Array]]:
        state = method.step(model, state, window)[0]
        latest = state.window[:, model.past :]
        return state, (latest.mean(axis=0), latest.std(axis=0, ddof=1))

    state, moments = jax.lax.scan(step, method.adopt(model, twin.state), windows)
    mean, spread = (x.reshape(twin.truth.shape) for x in moments)
    key = jax.random.wrap_key_data(state.key)
    return drawn_cells(model, mean, spread, twin.observations._by_cell(model), jnp.asarray(twin.truth), key)


def drawn_cells(model: Model, mean: Array, spread: Array, seen: Array, truth: Array, key: Array) -> Cells:
    """Cells of one run, `(time, channel, *space)`: more often where the spread is large in user units."""
    features = jax.lax.map(
        lambda x: neighbourhood(x[0], x[1], x[2], model.floor, model.sea, model.grid), (mean, spread, seen)
    )
    scaling, known = model.normalisation, ~jnp.isnan(truth)
    stakes = jnp.sum(
        known * (scaling.to_values(mean + spread) - scaling.to_values(mean)) / scaling.unit, axis=1
    )
    stakes = jnp.sqrt(jnp.nan_to_num(stakes).ravel()) + 1e-3 * known.any(axis=1).ravel()
    chosen = jax.random.choice(key, len(stakes), (_CELLS_PER_RUN,), p=stakes)
    ceiling = scaling.to_fields(scaling.to_values(jnp.full_like(mean[0], 1e3)))
    parts = (jnp.moveaxis(jnp.broadcast_to(x, mean.shape), 1, -1) for x in (truth, model.floor, ceiling))
    features = jnp.moveaxis(features, 1, -2)
    return Cells(
        features.reshape(-1, *features.shape[-2:])[chosen],
        *(x.reshape(-1, x.shape[-1])[chosen] for x in parts),
    )


def _loss(params: Any, cells: Cells, training: bool = False) -> Array:
    """The pinball loss, whose mean over the levels is half the CRPS.

    In training, a truth on a bound counts as well beyond it. Quantiles would else hover round the bound,
    and half of the dry ones come out damp.
    """
    truth, low, high = (x[..., None] for x in cells[1:])
    quantiles, known, truth = (
        Correction().apply({"params": params}, cells.features),
        ~jnp.isnan(truth),
        jnp.nan_to_num(truth),
    )
    if training:
        truth += 0.25 * cells.features[..., 1:2] * (1.0 * (truth >= high - 1e-4) - (truth <= low + 1e-4))
    error = known * (
        truth - (jnp.asarray(quantiles) if training else jnp.clip(jnp.asarray(quantiles), low, high))
    )
    return jnp.mean(jnp.maximum(LEVELS * error, (LEVELS - 1) * error))


def _fitted(cells: Cells, steps: Array, most: int) -> Any:
    key = jax.random.key(0)
    schedule, keys = (
        optax.warmup_cosine_decay_schedule(0, _RATE, most // 20, most),
        jax.random.split(key, most),
    )
    optimiser = optax.adamw(lambda count: schedule(count * (most / steps)), weight_decay=0.05)

    def step(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        rows = jax.random.randint(keys[number], (_BATCH,), 0, len(cells.truth))
        gradient = jax.grad(_loss)(params, jax.tree.map(lambda x: x[rows], cells), True)
        updates, state = optimiser.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    params = Correction().init(key, cells.features[:1])["params"]
    return jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))[0]
