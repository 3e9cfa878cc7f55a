"""Fitting the correction: a quantile regression of a non-Gaussian truth on the analysis and the reports."""

import logging
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import stats

from jenjoi.methods import Method
from jenjoi.methods.transform.tuning import DETERMINISTIC_VARIANCE
from jenjoi.model.model import Model
from jenjoi.networks.correction import FRAMES, Correction, around, group_norm, neighbourhood
from jenjoi.networks.quantiles import LEVELS
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.cases import Analysis, Case, HeldOut
from jenjoi.training.held_out.twins import ON_A_BOUND, gap_above
from jenjoi.training.tuning.tune import reported

_CELLS_PER_RUN = 4096
_BATCH, _RATE = 512, 5e-3
_GROUP_LASSO = 3e-4  # Times the mean spread, to which the loss is proportional.
_SECONDS_TO_FIT = 20.0

_log = logging.getLogger("jenjoi")


class Cells(NamedTuple):
    """The correction's training rows, `(cell, channel)`: `features`, the `truth`, and its bounds."""

    features: Array | np.ndarray
    truth: Array | np.ndarray
    low: Array | np.ndarray
    high: Array | np.ndarray


def is_far_from_gaussian(model: Model, dataset: Dataset) -> bool:
    """Whether a partly unpredictable variable is skewed, heavy-tailed or has several modes."""
    if model.process.surrogate.residual.variance < DETERMINISTIC_VARIANCE:
        return False
    frames = dataset.sampled_frames(dataset.training)[:, 0]
    each = zip(dataset.fields[frames].swapaxes(0, 1), dataset.known[frames].swapaxes(0, 1), strict=True)
    samples = [values[known] for values, known in each if np.ptp(values) > 0]
    return model.domain.is_heavy_tailed or any(
        abs(stats.skew(x)) > 1 or not -1.2 < stats.kurtosis(x) < 4 for x in samples
    )


def with_correction(
    model: Model,
    method: Method,
    runs: Iterable[tuple[HeldOut, bool]],
    steps: int,
    budget: Budget,
    analysed_by: Model | None = None,
) -> Model:
    """`model` with a correction of `method`'s analysis, if that wins by two standard errors on unseen runs.

    Args:
        runs: Single cases, each with whether it is held out of the fit.
        steps: The most optimiser steps.
        analysed_by: The model that runs the cases, if not `model`.
    """
    analysed_by = analysed_by or model
    seen: list[Cells] = []
    unseen: list[Cells] = []
    with budget.stage("running cases for the correction", "cases") as counter:
        for cases, is_unseen in runs:
            if len(unseen) > 1 and budget.left() < _SECONDS_TO_FIT:
                break
            analysis = cases.analysed(analysed_by, method, 0)[1][0]
            cells = quickly_compiled(_cells, "lag")(
                analysed_by._for_jit(), cases.cases[0], analysis, cases.lag
            )
            (unseen if is_unseen else seen).append(cells)
            counter.update()
    if min(len(seen), len(unseen)) < 2:
        return model
    return _corrected_if_better(model, seen, unseen, int(min(steps, 16 * budget.windows)), budget.placement)


def _corrected_if_better(
    model: Model, seen: list[Cells], unseen: list[Cells], steps: int, placement: Placement
) -> Model:
    cells = jax.tree.map(lambda *parts: np.concatenate(parts), *seen)
    gap = gap_above(cells.low, cells.truth)
    cells = _beyond_the_bounds(cells, gap)

    def losses(params: Any) -> np.ndarray:
        return np.array([quickly_compiled(_loss)(params, run) for run in unseen])

    # A long fit overfits a small record, so the held-out runs choose among three lengths.
    fits = [quickly_compiled(_fitted, "most")(cells, max(steps // part, 1), steps) for part in (16, 4, 1)]
    params, ours = min(((fit, losses(fit)) for fit in fits), key=lambda pair: pair[1].sum())
    plain = losses(jax.tree.map(jnp.zeros_like, params))
    gain, error = np.mean(plain - ours), np.std(plain - ours, ddof=1) / math.sqrt(len(unseen))
    ratio = ours.sum() / plain.sum()
    message = "after %d runs, the correction's loss is %.3f ± %.3f of the analysis's"
    _log.info(message, len(seen), ratio, error / plain.mean())
    if not placement.agreed(np.float32(gain > 2 * error)):
        return model
    model = model._with_postprocessing(correction=params | {"gap": jnp.asarray(gap)}, quantiles=None)
    return reported(model, correction=ratio)


def _cells(model: Model, case: Case, analysis: Analysis, lag: int) -> Cells:
    """A sample of one run's cells, weighted towards a large spread in the user's units."""
    mean, spread = jnp.asarray(analysis.mean), jnp.asarray(analysis.spread)
    seen = jnp.pad(case.observations._by_cell(model), [(FRAMES, lag)] + [(0, 0)] * mean.ndim)
    targets = case.targets.likelihood(model)
    truth = jnp.where(targets.mask, targets.target, np.nan)

    def of_frame(frame: Array) -> Array:
        reports = around(seen, len(mean), frame)
        return neighbourhood(mean[frame], spread[frame], reports, model.domain.floor, model.sea, model.grid)

    features = jax.lax.map(of_frame, jnp.arange(len(mean)))
    scaling, known = model.domain.normalisation, ~jnp.isnan(truth)
    in_units = known * (scaling.to_values(mean + spread) - scaling.to_values(mean)) / scaling.unit
    weights = jnp.sqrt(jnp.nan_to_num(in_units.sum(axis=1))) + 1e-3 * known.any(axis=1)
    # Systematic resampling, which repeats no cell before it must.
    count = min(_CELLS_PER_RUN, 2 * weights.size)
    edges = jnp.cumsum(weights.ravel())
    chosen = jnp.searchsorted(edges, (np.arange(count, dtype=np.float32) + 0.5) / count * edges[-1])
    ceiling = scaling.to_fields(scaling.to_values(jnp.full_like(mean[0], 1e3)))
    features = jnp.moveaxis(features, 1, -2)

    def rows(field: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(field, mean.shape), 1, -1).reshape(-1, len(model.sea))[chosen]

    sampled = features.reshape(-1, *features.shape[-2:])[chosen]
    return Cells(sampled, rows(truth), rows(model.domain.floor), rows(ceiling))


def _beyond_the_bounds(cells: Cells, gap: np.ndarray) -> Cells:
    """`cells` with each truth on a bound moved well beyond it, and with no clipping, for the fit.

    Quantiles would else hover round the bound, and half of the dry ones come out damp.
    """
    step = 0.25 * cells.features[..., 1]
    raised = step * (cells.truth >= cells.high - ON_A_BOUND)
    lowered = np.maximum(step, gap) * (cells.truth <= cells.low + ON_A_BOUND)
    far = np.full_like(step, np.inf)
    return cells._replace(truth=cells.truth + raised - lowered, low=-far, high=far)


def _loss(params: Any, cells: Cells) -> Array:
    """The pinball loss, whose mean over the levels is half the CRPS."""
    truth, low, high = (x[..., None] for x in cells[1:])
    quantiles = jnp.clip(jnp.asarray(Correction().apply({"params": params}, cells.features)), low, high)
    error = ~jnp.isnan(truth) * (jnp.nan_to_num(truth) - quantiles)
    return jnp.mean(jnp.maximum(LEVELS * error, (LEVELS - 1) * error))


def _fitted(cells: Cells, steps: Array, most: int) -> Any:
    key = jax.random.key(0)
    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, most // 20, most)
    keys = jax.random.split(key, most)
    optimiser = optax.adamw(lambda count: schedule(count * (most / steps)), weight_decay=0.05)
    penalty = _GROUP_LASSO * cells.features[..., 1].mean()

    def objective(params: Any, rows: Array) -> Array:
        return _loss(params, jax.tree.map(lambda x: x[rows], cells)) + penalty * group_norm(params)

    def step(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        rows = jax.random.randint(keys[number], (_BATCH,), 0, len(cells.truth))
        gradient = jax.grad(objective)(params, rows)
        updates, state = optimiser.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    params = Correction().init(key, cells.features[:1])["params"]
    return jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))[0]
