"""Learning what the truth is like, given a Kalman analysis of a field that is far from Gaussian."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import stats

from jenjoi.methods import Transform
from jenjoi.methods.transform.tuning import DETERMINISTIC_VARIANCE
from jenjoi.model.model import Model
from jenjoi.networks.quantiles import LEVELS, NORMAL_QUANTILES, QuantileNetwork, surroundings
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
_SURE_GAIN = 0.03

_log = logging.getLogger("jenjoi")


class _Cells(NamedTuple):
    """Cells of analyses: their `features`, and by channel the rest. `low` and `high` are the bounds."""

    features: Array
    mean: Array
    spread: Array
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


def with_quantiles(
    model: Model,
    dataset: Dataset,
    windows: int,
    seconds_left: Callable[[], float],
    show: bool,
    placement: Placement,
) -> Model:
    """`model` with a quantile network, if that beats the Kalman step's own Gaussian on held-out frames.

    It learns from trial runs of about that many `windows` in all, each seen through another network.
    """
    random, bare = np.random.default_rng(0), model.replace(labels=None)
    stretches = [_stretches(model, dataset, starts) for starts in (dataset.training, dataset.validation)]
    if not all(len(frames) for frames, _ in stretches):
        return model
    runs: list[_Cells] = []
    count = min(max(windows // _WINDOWS, _FEWEST_RUNS), _MOST_RUNS)
    for run in progress_of(range(count), "trial runs for the quantiles", disable=not show):
        if run >= _FEWEST_RUNS and seconds_left() < _SECONDS_TO_FIT:
            break
        frames, liveliness = stretches[run % _HELD_OUT_EVERY == 0]
        density, noise = (math.exp(random.uniform(*np.log(ends))) for ends in _ranges(model))
        network = Network((density,) * 3, noise, fixed=run % 4 > 0, fewest=1)
        twin = twin_on(model, dataset, random.choice(frames, p=liveliness), network, run)
        runs.append(quickly_compiled(_analysed)(bare, twin))
    seen, unseen = (
        jax.tree.map(
            lambda *parts: np.concatenate(parts),
            *(cells for run, cells in enumerate(runs) if (run % _HELD_OUT_EVERY == 0) == held),
        )
        for held in (False, True)
    )
    params = _fitted(seen, min(_MOST_STEPS, 8 * windows))
    learned = QuantileNetwork(len(model.mean)).apply({"params": params}, unseen.features)
    share = float(placement.agreed(_loss(unseen, learned) / _loss(unseen, NORMAL_QUANTILES)))
    _log.info("after %d trial runs, the quantiles' loss is %.3f of the Gaussian's", len(runs), share)
    # Where the Gaussian ties, it still leaves a damp film on what should be dry.
    return model.replace(quantiles=params) if share < 1 - _SURE_GAIN * (not model.is_heavy_tailed) else model


def _ranges(model: Model) -> list[tuple[float, float]]:
    """Those of the share of the cells that is seen, and of the error."""
    return [(0.03, 1.0) if len(model.space) == 1 else (0.004, 0.12), (0.05, 2.5)]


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


def _analysed(model: Model, twin: Twin) -> _Cells:
    """Cells drawn from one run, the more often the larger their spread in the user's units."""
    method = Transform()
    state = method.adopt(model, twin.state)
    windows = jax.tree.map(lambda x: x.reshape(-1, model.future, *x.shape[1:]), twin.observations)

    def step(state: Any, window: Any) -> tuple[Any, tuple[Array, Array]]:
        state = method.step(model, state, window)[0]
        return state, (
            state.window[:, model.past :].mean(axis=0),
            state.window[:, model.past :].std(axis=0, ddof=1),
        )

    mean, spread = (x.reshape(twin.truth.shape) for x in jax.lax.scan(step, state, windows)[1])
    features = jax.lax.map(lambda pair: surroundings(pair[0], pair[1], model.sea, model.grid), (mean, spread))
    scaling, known = model.normalisation, ~jnp.isnan(twin.truth)
    stakes = jnp.sum(
        known * (scaling.to_values(mean + spread) - scaling.to_values(mean)) / scaling.unit, axis=1
    )
    stakes = jnp.sqrt(jnp.nan_to_num(stakes).ravel()) + 1e-3 * known.any(axis=1).ravel()
    chosen = jax.random.choice(jax.random.wrap_key_data(state.key), len(stakes), (_CELLS_PER_RUN,), p=stakes)
    # A bound that is open stays infinite, and one that is not lies where readings pile up.
    low, high = (scaling.to_fields(scaling.to_values(jnp.full_like(mean[0], end))) for end in (-1e6, 1e6))
    parts = (
        jnp.moveaxis(jnp.broadcast_to(x, mean.shape), 1, -1)
        for x in (mean, spread, jnp.asarray(twin.truth), low, high)
    )
    return _Cells(*(x.reshape(-1, x.shape[-1])[chosen] for x in (features, *parts)))


def _loss(cells: _Cells, levels: Any, training: bool = False) -> Array:
    """The pinball loss, whose mean over the levels is half the CRPS.

    In training, a truth on a bound counts as well beyond it. Quantiles would else hover round the bound,
    and half of the dry ones come out damp.
    """
    mean, spread, truth, low, high = (x[..., None] for x in cells[1:])
    quantiles, known, truth = mean + spread * levels, ~jnp.isnan(truth), jnp.nan_to_num(truth)
    if training:
        truth += 0.5 * spread * (1.0 * (truth >= high - 1e-4) - (truth <= low + 1e-4))
    error = known * (truth - (quantiles if training else jnp.clip(quantiles, low, high)))
    return jnp.mean(jnp.maximum(LEVELS * error, (LEVELS - 1) * error))


@partial(jax.jit, static_argnames="steps")
def _fitted(cells: _Cells, steps: int) -> Any:
    network, key = QuantileNetwork(cells.mean.shape[-1]), jax.random.key(0)
    optimiser = optax.adamw(
        optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20, steps), weight_decay=0.05
    )

    def step(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
        params, state = carry
        rows = jax.random.randint(key, (_BATCH,), 0, len(cells.mean))
        batch = jax.tree.map(lambda x: x[rows], cells)
        gradient = jax.grad(
            lambda p: _loss(batch, network.apply({"params": p}, batch.features), training=True)
        )(params)
        updates, state = optimiser.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    params = network.init(key, cells.features[:1])["params"]
    return jax.lax.scan(step, (params, optimiser.init(params)), jax.random.split(key, steps))[0][0]
