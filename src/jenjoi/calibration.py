"""The settings of `transform` that users cannot guess, measured on held-out frames."""

import functools
import itertools
import logging
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jenjoi import metrics
from jenjoi.filtering import run, start
from jenjoi.methods.forecast import expected_future
from jenjoi.methods.transform import CALIBRATED_MEMBERS, Transform
from jenjoi.model.archive import Archive
from jenjoi.model.model import Model
from jenjoi.model.surrogate import fit_covariance
from jenjoi.observations import Gridded

# The twin experiment: the share of cells seen per frame, by number of space axes, and their error.
_DENSITY = {1: 0.1, 2: 0.02, 3: 0.01}
_FEWEST_SEEN = 4
_NOISE = 0.15
_SWEEP_WINDOWS = 16
_LONGEST_RUN = 128
_MOST_RUNS = 4
_MOST_VALUES = 1_500_000
_FILTER = Transform(levels=0, iterations=10)  # A third of the default's cost, with nearly its scores.

_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)
_BANDWIDTHS = (1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)  # Shares of the longest axis.
_RELAXATIONS = (0.0, 0.05, 0.1, 0.2)
# A long run needs more than these short ones do. Too much costs a few percent; too little loses the truth.
_RELAXATION_MARGIN = 2
# A network fitted to little data can win one step ahead and still lose when it is iterated.
_TRUST = (1.0, 0.7, 0.4)
_SPREAD_PENALTY = 0.5
_FIRST_GUESS = (2, 6, 0, 0)

_log = logging.getLogger("jenjoi")

Choice = tuple[int, ...]


def calibrated(
    model: Model,
    archive: Archive,
    windows: int,
    out_of_time: Callable[[], bool] = lambda: False,
    show: bool = False,
) -> Model:
    """`model` with its forecast error measured, and the settings that filter held-out frames best.

    Each setting is tried on about `windows` windows; with 0 none is tried. The search stops early
    once it is `out_of_time`.
    """

    @functools.cache
    def measured(trust: float) -> Model:
        return _with_forecast_error(model if trust == 1 else model.trusting(trust), archive)

    if not windows:
        return measured(1.0)
    runs = _held_out_runs(model, archive, windows)
    grid = (
        _WEIGHTS,
        _BANDWIDTHS,
        _RELAXATIONS,
        _TRUST if model.has_network else (1.0,),
    )

    def with_settings(choice: Choice) -> Model:
        weight, share, relaxation, trust = (values[i] for values, i in zip(grid, choice, strict=True))
        return measured(trust).replace(
            ensemble_weight=jnp.full((), weight, jnp.float32),
            bandwidth=jnp.full(len(model.space), max(1.0, share * max(model.space)), jnp.float32),
            relaxation=jnp.full((), relaxation, jnp.float32),
        )

    @functools.cache
    def score(choice: Choice) -> float:
        if out_of_time():
            return math.inf
        candidate = with_settings(choice).replace(labels=None)
        each = [
            _twin_score(candidate, archive.fields[r], archive.known[r], seed) for seed, r in enumerate(runs)
        ]
        crps, variance, error = np.mean(each, axis=0)
        # CRPS alone hardly notices a spread that is a fifth too small.
        total = crps * (1 + _SPREAD_PENALTY * np.log(variance / error) ** 2)
        _log.info("calibration: %s has CRPS %.5f and variance / error %.2f", choice, crps, variance / error)
        bar.update()
        return float(np.nan_to_num(total, nan=math.inf))

    with tqdm(desc="calibrating", unit=" settings", disable=not show) as bar:
        best = with_settings(_descend(score, _FIRST_GUESS, [len(values) for values in grid]))
    return best.replace(relaxation=_RELAXATION_MARGIN * best.relaxation)


def _descend(score: Callable[[Choice], float], best: Choice, sizes: list[int]) -> Choice:
    """Walk downhill along one axis of a grid at a time, until no neighbour is better."""
    previous = None
    while best != previous:
        previous = best
        for axis, direction in itertools.product(range(len(sizes)), (1, -1)):
            while 0 <= best[axis] + direction < sizes[axis]:
                neighbour = (*best[:axis], best[axis] + direction, *best[axis + 1 :])
                if score(best) <= score(neighbour):
                    break
                best = neighbour
    return best


def _with_forecast_error(model: Model, archive: Archive) -> Model:
    def errors(starts: np.ndarray) -> np.ndarray:
        past, future = np.split(archive.sample(starts), [model.past], axis=1)
        batches = np.resize(past, (-(-len(past) // 32), 32, *past.shape[1:]))
        return future - np.concatenate([_forecast(model, batch) for batch in batches])[: len(past)]

    unseen = errors(archive.validation)
    covariance = fit_covariance(errors(archive.training), unseen, model.periodic, model.homogeneous)
    # The network has seen the training windows, so only the others show how large its errors are.
    size = max(float(np.mean(unseen**2)), 1e-10) / covariance.variance
    return model.replace(forecast_error=covariance.scaled(size))


_forecast = jax.jit(expected_future)


def _held_out_runs(model: Model, archive: Archive, windows: int) -> list[np.ndarray]:
    """The frame numbers of a few unbroken held-out stretches of one length, repeated if they are few."""
    breaks = np.flatnonzero(np.diff(archive.validation) > 1) + 1
    stretches = [np.arange(s[0], s[-1] + archive.window) for s in np.split(archive.validation, breaks)]
    windows = min(windows, max(8, _MOST_VALUES // (archive.fields[0].size * model.future)))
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
    """The CRPS, the unbiased variance and the mean's squared error of a run on `truth`."""
    where, noise, key = jax.random.split(jax.random.key(seed), 3)
    density = max(_DENSITY[len(model.space)], _FEWEST_SEEN / truth[0].size)
    initial, truth = truth[: model.past], jnp.where(known, truth, jnp.nan)[model.past :]
    seen = jax.random.uniform(where, truth.shape, jnp.float32) < density * _coverage(model, len(truth), seed)
    values = model.to_states(
        jnp.where(seen, truth + _NOISE * jax.random.normal(noise, truth.shape, jnp.float32), jnp.nan)
    )
    observations = Gridded(values, jnp.broadcast_to(model.channels_last(_NOISE * model.scale), values.shape))
    state = start(model, _FILTER, model.to_states(initial), CALIBRATED_MEMBERS, key)
    ensemble = model.to_fields(run(model, _FILTER, state, observations).ensemble)
    variance = metrics.spread(ensemble, truth) ** 2 * CALIBRATED_MEMBERS / (CALIBRATED_MEMBERS - 1)
    return jnp.stack([metrics.crps(ensemble, truth), variance, metrics.skill(ensemble, truth) ** 2])
