"""Learning what a field that is far from Gaussian is like, given an analysis and its reports."""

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
from jenjoi.networks.correction import Correction, neighbourhood
from jenjoi.networks.quantiles import LEVELS
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.cases import Analysis, Case, HeldOut
from jenjoi.training.tuning.tune import reported

_CELLS_PER_RUN = 8192
_BATCH, _RATE = 512, 5e-3
_SECONDS_TO_FIT = 20.0

_log = logging.getLogger("jenjoi")


class Cells(NamedTuple):
    """Cells of analyses, `(cell, channel)`: their `features`, the `truth`, and the bounds."""

    features: Array
    truth: Array
    low: Array
    high: Array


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
        runs: Single cases, each with whether it is one of the unseen.
        steps: The most that the fit takes.
        analysed_by: The model that the cases were made for, if another.
    """
    analysed_by = analysed_by or model
    seen: list[Cells] = []
    unseen: list[Cells] = []
    with budget.stage("running cases for the correction", "cases") as counter:
        for cases, is_unseen in runs:
            if len(unseen) > 1 and budget.left() < _SECONDS_TO_FIT:
                break
            analysis = cases.analysed(analysed_by, method, 0)[1][0]
            cells = quickly_compiled(_cells)(analysed_by._for_jit(), cases.cases[0], analysis)
            (unseen if is_unseen else seen).append(cells)
            counter.update()
    if min(len(seen), len(unseen)) < 2:
        return model
    return _corrected_if_better(model, seen, unseen, int(min(steps, 16 * budget.windows)), budget.placement)


def _corrected_if_better(
    model: Model, seen: list[Cells], unseen: list[Cells], steps: int, placement: Placement
) -> Model:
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
    return reported(model, correction=ours.sum() / plain.sum())._with_postprocessing(
        correction=params, quantiles=None
    )


def _cells(model: Model, case: Case, analysis: Analysis) -> Cells:
    """Cells of one run, drawn more often where the spread is large in the user's units."""
    mean, spread = jnp.asarray(analysis.mean), jnp.asarray(analysis.spread)
    seen = case.observations._by_cell(model)
    targets = case.targets.likelihood(model)
    truth = jnp.where(targets.mask, targets.target, np.nan)
    key = jax.random.key(case.seed)
    features = jax.lax.map(
        lambda x: neighbourhood(x[0], x[1], x[2], model.domain.floor, model.sea, model.grid),
        (mean, spread, seen),
    )
    scaling, known = model.domain.normalisation, ~jnp.isnan(truth)
    stakes = jnp.sum(
        known * (scaling.to_values(mean + spread) - scaling.to_values(mean)) / scaling.unit, axis=1
    )
    stakes = jnp.sqrt(jnp.nan_to_num(stakes).ravel()) + 1e-3 * known.any(axis=1).ravel()
    chosen = jax.random.choice(key, len(stakes), (_CELLS_PER_RUN,), p=stakes)
    ceiling = scaling.to_fields(scaling.to_values(jnp.full_like(mean[0], 1e3)))
    parts = (
        jnp.moveaxis(jnp.broadcast_to(x, mean.shape), 1, -1) for x in (truth, model.domain.floor, ceiling)
    )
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
