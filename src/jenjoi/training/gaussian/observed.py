"""The Gaussian model of a record of observations. Those that are held out choose among its forms."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.gaussian.base import Gaussian, Posterior, Reports
from jenjoi.gaussian.kriging import Kriging
from jenjoi.gaussian.moments import Shrinkage
from jenjoi.gaussian.tiles import Tiles
from jenjoi.metrics import gaussian_crps
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import bridged
from jenjoi.training.from_observations.pieces import Gappy, Piece
from jenjoi.training.gaussian.archive import Runs, searched
from jenjoi.training.gaussian.likelihood import Points, fitted_parts

_REMEMBERED_FRAMES = 8
_SCORED_TILES, _SCORED_VALUES = 1500, 2**16  # Times frames, of a kriged and of a free model's trial.
_FEWEST_FRAMES = 48  # For free dynamics.
_MOST_ROUNDS, _CLEAR_GAIN = 8, 0.005
_DRAWN_VALUES, _MEMBERS = 2**21, 4

_log = logging.getLogger("jenjoi")


class Smoothed(NamedTuple):
    """A piece's `mean` and `spread`, `(time, values)`, and its `draws`, `(member, time, values)`.

    `sums`, `(time, channel, 4)`, are over its held-out reports: their number, CRPS, squared error in the
    user's units, and squared error over the variance.
    """

    mean: np.ndarray
    spread: np.ndarray
    draws: np.ndarray
    sums: np.ndarray


class Fit(NamedTuple):
    """The `model` with its Gaussian part; the pieces' `sums` under that; and any `draws` of them."""

    model: Model
    sums: list[np.ndarray]
    draws: list[np.ndarray] | None


def errors_of(sums: list[np.ndarray], channels: int, skipped: int = 0) -> np.ndarray:
    """Each channel's RMSE at the held-out reports."""
    counts, _, squares, _ = sum((x[skipped:].sum(axis=0) for x in sums), np.zeros((channels, 4))).T
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def observed_gaussian(
    gappy: Gappy, cycles: list[float], seconds_left: Callable[[], float], tell: Callable[[str], Any]
) -> Fit:
    """The better of the few parametric parts, and for a long record of free dynamics."""
    model, pieces, spare = gappy.frame, gappy.pieces, 0.6 * min(seconds_left(), 1e9)
    assert model.parts is not None
    tell("fitting the covariance")
    points = Points.of(model.parts, [_reports(model, p.seen) for p in pieces], [p.first for p in pieces])
    trend, parts, noise = fitted_parts(
        model.parts, points, cycles, gappy.has_std, lambda: seconds_left() - spare
    )
    model = model.replace(parts=parts)
    if not gappy.has_std:
        units = [
            np.asarray(unit)[sea].mean()
            for unit, sea in zip(model.normalisation.unit, model.sea, strict=True)
        ]
        std = jnp.asarray(np.sqrt(noise) * units, jnp.float32)
        model = model.replace(settings={"observations": {"std": std}})
    gappy = gappy.under(model)
    pieces = gappy.pieces

    tiles = Tiles.of(
        np.asarray(parts.places[:, : parts.axes] * parts.stretch[0]), np.asarray(model.sea).any(0).ravel()
    )
    kriging = Kriging(trend, parts, tiles, min(_REMEMBERED_FRAMES, len(pieces[0].seen) - 1))  # type: ignore[call-arg]
    tell("checking it on held-out observations")
    frames = max(_SCORED_TILES // (len(tiles.near) * len(model.mean)), 1 + _REMEMBERED_FRAMES // 2)
    some = [piece.cut(frames) for piece in pieces[: math.ceil(frames / len(pieces[0].seen))]]
    kriged = [smoothed(model, kriging, piece) for piece in some if seconds_left() > 0]
    if sum(len(x.mean) for x in kriged) > 2 * _REMEMBERED_FRAMES:
        # The lasting pattern, which a run would forget with its last few frames.
        lasting = [x.mean - _centres(kriging, p) for x, p in zip(kriged, some, strict=False)]
        waves = trend.waves.at[0].add(np.concatenate(lasting).mean(axis=0))
        kriging = kriging.replace(trend=trend.replace(waves=waves))
    fit = Fit(model.replace(gaussian=kriging), [x.sums for x in kriged], None)
    if not gappy.covered or sum(piece.frames for piece in pieces) < _FEWEST_FRAMES or seconds_left() <= 0:
        return fit
    free = _free(model, gappy, cycles, seconds_left, tell)
    theirs, ours = (_crps([x[:frames] for x in each.sums[: len(kriged)]]) for each in (fit, free))
    _log.info("at held-out observations, kriging has CRPS %.4f, and free dynamics %.4f", theirs, ours)
    return free._replace(model=fit.model, sums=fit.sums) if theirs < ours else free


def _centres(gaussian: Gaussian, piece: Piece) -> np.ndarray:
    return np.asarray(jax.vmap(gaussian.trend.at)(piece.first + jnp.arange(len(piece.seen)))[0])


def _free(
    model: Model,
    gappy: Gappy,
    cycles: list[float],
    seconds_left: Callable[[], float],
    tell: Callable[[str], Any],
) -> Fit:
    """By stochastic expectation-maximisation: smooth the record, and fit to draws of it as to an archive."""
    pieces, layout = gappy.pieces, model.layout
    some = pieces[:: math.ceil(len(pieces) * pieces[0].binned.size / _SCORED_VALUES)]
    kept = int(np.clip(_DRAWN_VALUES // (len(pieces) * pieces[0].binned.size), 1, 4))
    fields = (np.array(model.normalisation.to_fields(jnp.asarray(piece.binned))) for piece in pieces)
    draws = [(bridged(x) * layout.sea).reshape(1, len(x), -1) for x in fields]

    def moments_of(draws: list[np.ndarray]) -> Callable[[Shrinkage], Any]:
        runs = [
            (x[: p.frames], p.first) for members, p in zip(draws, pieces, strict=True) for x in members[:kept]
        ]
        numbers = np.concatenate([first + np.arange(len(x)) for x, first in runs])
        breaks = np.cumsum([len(x) for x, _ in runs])[:-1]
        trend, moments = Runs(np.concatenate([x for x, _ in runs]), numbers, breaks).fitted(layout, cycles)
        return functools.partial(moments.model, trend)

    def score(fitted: Callable[[Shrinkage], Any], shrinkage: Shrinkage) -> float:
        gaussian = fitted(shrinkage)
        return _crps([smoothed(model, gaussian, piece).sums for piece in some])

    shrinkage, scores, best = Shrinkage(), [math.inf], None
    for round_ in range(_MOST_ROUNDS):
        tell(f"smoothing and refitting, round {round_ + 1}")
        before, fitted = min(seconds_left(), 1e9), moments_of(draws)
        if round_ == 1:  # Gaps that are bridged in time would favour persistence.
            shrinkage = searched(
                functools.partial(score, fitted),
                layout,
                lambda: seconds_left() - before / 2,  # noqa: B023
            )
        before, gaussian = seconds_left(), fitted(shrinkage)
        found = [smoothed(model, gaussian, piece, round_) for piece in pieces]
        draws, sums = [x.draws for x in found], [x.sums for x in found]
        _log.info("round %d: %s has CRPS %.4f", round_, shrinkage, _crps(sums))
        best = (gaussian, sums, draws) if best is None or _crps(sums) < min(scores) else best
        scores.append(_crps(sums))
        if scores[-1] > (1 - _CLEAR_GAIN) * scores[-2] or seconds_left() < before - seconds_left():
            break
    assert best is not None
    count, _, _, squares = sum(x.sum(axis=(0, 1)) for x in best[1])  # type: ignore[misc]
    gaussian = best[0].scaled(float(squares / count)) if count and np.isfinite(squares) else best[0]
    return Fit(model.replace(gaussian=gaussian), best[1], best[2])


def _crps(sums: list[np.ndarray]) -> float:
    count, total = (sum(float(x[..., i].sum()) for x in sums) for i in (0, 1))
    return total / count if count and math.isfinite(total) else math.inf


def _reports(model: Model, observations: Observations) -> Reports:
    return quickly_compiled(_linear)(model.replace(labels=None), observations)


def _linear(model: Model, observations: Observations) -> Reports:
    return observations._linear(model, observations.likelihood(model))[0]


def smoothed(model: Model, gaussian: Gaussian, piece: Piece, seed: int = 0) -> Smoothed:
    lag = min(gaussian.lag, len(piece.seen) - 1)
    bare = model.replace(labels=None, settings={})
    return Smoothed(
        *jax.device_get(
            quickly_compiled(_run, "lag")(bare, gaussian, piece.seen, piece.held_out, piece.first, seed, lag)
        )
    )


def _run(
    model: Model,
    gaussian: Gaussian,
    seen: Observations,
    held_out: Observations,
    first: Array,
    seed: Array,
    lag: int,
) -> tuple[Array, ...]:
    key = jax.random.fold_in(jax.random.key(seed), first)

    def frame(memory: Any, given: tuple[Array, Reports]) -> tuple[Any, Posterior]:
        update, read = jax.random.split(jax.random.fold_in(key, given[0]))
        memory = gaussian.advanced(memory, given[1], first + given[0], update)[0]
        return memory, gaussian.posterior(memory, lag, read)

    frames = (jnp.arange(len(seen) + lag), _linear(model, seen.padded(lag)))
    found = jax.lax.scan(frame, gaussian.unknown(_MEMBERS, 1 + lag, key), frames)[1]
    found = jax.tree.map(lambda x: x[lag:], found)

    likelihood, reports = held_out.likelihood(model), _linear(model, held_out)
    at = jax.vmap(Reports.predicted)
    size = jnp.sqrt(at(reports._replace(weights=jnp.abs(reports.weights)), found.variance) + reports.variance)
    if reports.places is not None:  # Neighbouring cells' errors partly cancel, which the members show.
        members = jax.vmap(at, (None, 1))(reports, jax.vmap(lambda x: x.members)(found))
        size = jnp.sqrt(members.var(axis=0) + reports.variance)
    error = reports.values - at(reports, found.mean)
    values = held_out.arranged(model, held_out.values)
    miss = values - likelihood.in_units((reports.values - error).reshape(values.shape))
    terms = [
        jnp.ones_like(error),
        gaussian_crps(error, size),
        miss.reshape(error.shape) ** 2,
        (error / size) ** 2,
    ]
    own = jax.nn.one_hot(reports.cells[..., 0] // model.mean[0].size, len(model.mean))
    sums = jnp.einsum("trc,ktr->tck", own, jnp.where(reports.mask, jnp.stack(terms), 0), precision="highest")
    return (
        found.mean,
        jnp.sqrt(found.variance),
        model.sea.ravel() * (found.mean + found.anomalies.swapaxes(0, 1)),
        sums,
    )
