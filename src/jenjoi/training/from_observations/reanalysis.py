"""Smoothing a gappy record with a model, and scoring that on the observations that were held out."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.cycle import driver
from jenjoi.cycle.quality import Quality
from jenjoi.methods import State, Transform
from jenjoi.metrics import gaussian_crps
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.calibration.search import Settings, best_settings
from jenjoi.training.from_observations.pieces import Piece

SPIN_UP = 4  # Frames at the start of a piece that count for nothing.
_MOST_VALUES_TO_TUNE = 160_000


class Reanalysis(NamedTuple):
    """A few members of each piece, and the held-out observations' verdict.

    Attributes:
        members: For each piece, fields `(member, time, channel, *space)`.
        starts: For each piece, all members' first windows, from which the next run begins.
        score: Their CRPS as Gaussians, less most of what their own error alone would give.
        errors: Their root mean square error in the user's units, `(channel,)`.
        innovation: The mean of `Info.innovation`, over the observations that were not held out, less
            what a finite ensemble adds to it.
    """

    members: list[np.ndarray]
    starts: list[np.ndarray]
    score: float
    errors: np.ndarray
    innovation: float


def reanalysis(
    model: Model,
    settings: Settings,
    method: Transform,
    pieces: Sequence[Piece],
    starts: Sequence[np.ndarray],
    kept: int = 1,
) -> Reanalysis:
    """Run `method` over the `pieces`, each from its start, and keep that many members."""
    model = with_settings(model, settings).replace(labels=None, history=None)
    run = functools.partial(quickly_compiled(_run, "kept"), model, method, kept)

    def one(index: int) -> tuple[np.ndarray, ...]:
        return jax.device_get(run(pieces[index].seen, pieces[index].held_out, starts[index], index))

    first = one(0)  # This one compiles. A run is a chain of small steps, so that two go side by side.
    with ThreadPoolExecutor(2) as pool:
        members, windows, sums, innovations = zip(first, *pool.map(one, range(1, len(pieces))), strict=True)
    counts, crps, floor, squares = np.sum(sums, axis=0)
    score = max(crps.sum() - 0.9 * floor.sum(), 0.05 * crps.sum()) / max(counts.sum(), 1)
    return Reanalysis(
        [x[:, : piece.frames] for x, piece in zip(members, pieces, strict=True)],
        list(windows),
        float(np.nan_to_num(score, nan=math.inf)),
        np.sqrt(squares / np.maximum(counts, 1)),
        float(np.divide(*np.sum(innovations, axis=0))) / (1 + 1 / len(starts[0])),
    )


def with_settings(model: Model, settings: Settings) -> Model:
    return settings.put_in(model).replace(forecast_error=model.forecast_error.scaled(settings.error))


def sample_of(pieces: Sequence[Piece], share: float = 1.0) -> slice:
    """Evenly spread pieces that are enough to compare settings on, or that `share` of them."""
    return slice(None, None, math.ceil(len(pieces) * pieces[0].binned.size / (share * _MOST_VALUES_TO_TUNE)))


def tuned(
    model: Model,
    method: Transform,
    pieces: Sequence[Piece],
    starts: Sequence[np.ndarray],
    grid: dict[str, tuple[float, ...]],
    guesses: Sequence[Settings],
    seconds_left: Callable[[], float],
    kept: int = 1,
) -> Settings:
    """The settings on `grid` that the held-out observations like best, found from the `guesses`."""
    some = sample_of(pieces)

    def measure(settings: Settings) -> list[tuple[float, float, float]]:
        # The score already judges the spread, as far as noisy observations can.
        return [(reanalysis(model, settings, method, pieces[some], starts[some], kept).score, 1.05, 1.0)]

    return best_settings(measure, grid, seconds_left, gain=0.004, starts=guesses)


def _run(
    model: Model,
    method: Transform,
    kept: int,
    seen: Observations,
    held_out: Observations,
    start: Array,
    seed: Array,
) -> tuple[Array, ...]:
    state = State(start, jax.random.key_data(jax.random.key(seed)), None)
    result = driver.run(model, method, state, seen, quality=Quality(screen=True))
    fields, likelihood = model.to_fields(result.ensemble), held_out.likelihood(model)
    predicted, noise = likelihood.predict(fields), likelihood.variance
    error, size = likelihood.target - predicted.mean(axis=0), jnp.sqrt(noise + predicted.var(axis=0, ddof=1))
    crps = gaussian_crps(error, size)
    miss = held_out.arranged(model, held_out.values) - likelihood.in_units(predicted).mean(axis=0)
    numbers = jnp.arange(len(model.mean)).reshape(-1, *[1] * len(model.space))
    channel = held_out.by_channel(model, lambda x: x + numbers, jnp.zeros_like(error))
    parts = jnp.stack([jnp.ones_like(crps), crps, jnp.sqrt(noise / math.pi), miss**2])
    parts = jnp.where(likelihood.mask, parts, 0)[:, SPIN_UP:].reshape(4, -1)
    sums = jnp.stack(
        [jnp.sum(parts, 1, where=channel[SPIN_UP:].ravel() == c) for c in range(len(numbers))], 1
    )
    counts = result.info.observed[SPIN_UP:]
    innovations = jnp.stack([jnp.sum(counts * result.info.innovation[SPIN_UP:]), counts.sum() + 1e-9])
    # The first frames stand in for those before them, which nobody has seen.
    return fields[:kept], jnp.broadcast_to(fields[:, :1], start.shape), sums, innovations
