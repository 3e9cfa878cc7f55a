"""The linear-Gaussian model of a gappy record: kriging or an autoregression, as held-out reports choose."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.base import Reports
from jenjoi.gaussian.kriging import NEIGHBOURS, Kriging
from jenjoi.gaussian.moments import RANK, TEXTURES, Shrinkage, textured
from jenjoi.gaussian.tiles import TILE, Tiles
from jenjoi.gaussian.trend import Trend
from jenjoi.methods import Kalman
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import bridged
from jenjoi.training.budget import Budget
from jenjoi.training.from_observations.filling import first_guesses, smoothed, with_filling
from jenjoi.training.from_observations.pieces import Gappy, Piece
from jenjoi.training.from_observations.rounds import Rounds, draws_kept, expectation_maximisation
from jenjoi.training.gaussian.archive import Runs, best_shrinkage
from jenjoi.training.gaussian.likelihood import Points, channel_means, fitted_kernel
from jenjoi.training.held_out.cases import Analysis, HeldOut
from jenjoi.training.held_out.scores import Scores
from jenjoi.training.tuning.tune import reported

_FEWEST_FRAMES, _MOST_FRAMES = 8, 32  # The range of the number of past frames that kriging uses.
# Tiles or values, times frames, in the trials of kriging, of the autoregression and of `fill`'s weights.
_SCORED_TILES, _SCORED_VALUES, _FILLED_VALUES = 750, 2**15, 2**19
_FILLED_PER_SCORED = 8
_FEWEST_REPORTS, _AMPLE_REPORTS = 48, 480  # Per cell and channel, on average, for an autoregression.
_MOST_ROUNDS, _CLEAR_GAIN = 8, 0.005

_log = logging.getLogger("jenjoi")


class Fit(NamedTuple):
    """A `model` with its linear part and held-out errors; and each piece's smoother `draws`, if EM ran."""

    model: Model
    draws: list[np.ndarray] | None


class _Kriged(NamedTuple):
    model: Model
    cases: HeldOut
    scores: Scores
    analyses: list[Analysis]


def fitted_linear(gappy: Gappy, cycles: list[float], budget: Budget) -> Fit:
    """The better of a space-time Matérn kernel and, for a long record, a vector autoregression."""
    with budget.stage("fitting the covariance", "models") as counter:
        model, trend = _with_kernel(gappy, cycles, budget)
        counter.update()
    gappy = gappy.under(model)
    values = int(model.sea.sum())
    is_long = gappy.covered and gappy.reports >= _FEWEST_REPORTS * values and budget.left() > 0
    # With a full EOF basis and more reports than coefficients, the autoregression can do all the kernel can.
    suffices = is_long and values <= RANK and gappy.reports >= values * max(4 * values, _AMPLE_REPORTS)
    kriged = None if suffices else _kriged(model, trend, gappy, cycles, budget)

    draws = None
    if suffices or (is_long and budget.left() > 0):
        model, scores, draws = _autoregressive(model, gappy, cycles, budget)
        if kriged is None or not _beats(kriged, scores, len(gappy.pieces)):
            model = model if kriged is None else _with_kernels_texture(model, kriged.model)
            assert model.linear.gaussian is not None
            cases = filling_cases(gappy, model.linear.gaussian.lag)
            return Fit(with_filling(reported(model, rmse=scores.rmse), gappy, cases, budget), draws)
    assert kriged is not None
    model = reported(kriged.model, rmse=kriged.scores.rmse)
    return Fit(with_filling(model, gappy, kriged.cases, budget, kriged.analyses), draws)


def _beats(kernel: _Kriged, autoregression: Scores, pieces: int) -> bool:
    """Whether the kernel has a lower CRPS than the autoregression, on the frames scored for both."""
    by_piece = autoregression.crps.sum(axis=-1).reshape(pieces, -1)
    ratio = kernel.scores.crps.sum() / by_piece[: len(kernel.cases.cases), : kernel.cases.frames].sum()
    _log.info("at held-out observations, the kernel has %.3f times the autoregression's CRPS", ratio)
    return bool(ratio < 1)


def _with_kernels_texture(model: Model, kriged: Model) -> Model:
    """`model` with its fine structure drawn from the kernel. Beyond the EOFs, its own draws are white."""
    autoregression, kriging = model.linear.gaussian, kriged.linear.gaussian
    assert isinstance(autoregression, Autoregression)
    draws = quickly_compiled(Kriging.prior, "runs", "frames")(kriging, jax.random.key(0), TEXTURES, 1)
    frames = np.asarray(draws[:, 0]) * np.ravel(model.sea)
    return model._with_linear(gaussian=textured(autoregression, frames, np.ones(model.sea.size, np.float32)))


def filling_cases(gappy: Gappy, lag: int) -> HeldOut:
    """The cases of the first pieces, enough to fit the blending weights of `fill` on."""
    return gappy.cases(lag)[: math.ceil(_FILLED_VALUES / gappy.pieces[0].binned.size)]


def _with_kernel(gappy: Gappy, cycles: list[float], budget: Budget) -> tuple[Model, Trend]:
    """The model with a maximum-likelihood kernel, and observation error if none was given; and the trend."""
    model = gappy.unfitted._with_default("kalman")
    guess = model.linear.parts
    assert guess is not None
    points = Points.of(guess, _reports(model, gappy.pieces), [piece.first for piece in gappy.pieces])
    trend, kernel, noise = fitted_kernel(guess, points, cycles, gappy.has_std, budget.share(0.4))
    model = model._with_linear(parts=kernel)
    if not gappy.has_std:
        units = channel_means(model.domain.normalisation.unit, model.sea)
        model = model._with_report(observations={"std": jnp.asarray(np.sqrt(noise) * units, jnp.float32)})
    return model, trend


def _kriged(model: Model, trend: Trend, gappy: Gappy, cycles: list[float], budget: Budget) -> _Kriged:
    """`model` set to krige around the trend plus each cell's own mean, with its held-out trial."""
    kernel, pieces = model.linear.parts, gappy.pieces
    assert kernel is not None
    length, first = len(pieces[0].seen), kernel.of(0)
    tiles = Tiles.of(np.asarray(first.isotropic(first.places)), np.asarray(model.sea).any(axis=0).ravel())
    kriging = Kriging(trend, kernel, tiles, min(_kriging_lag(gappy), length - 1))  # type: ignore[call-arg]
    frames = max(_SCORED_TILES // (len(tiles.near) * len(model.domain.mean)), 1 + _FEWEST_FRAMES // 2)
    # A long record can afford a trial on four pieces, each of which hides another quarter of the grid.
    count = max(math.ceil(frames / length), min(len(pieces) * length // (_FILLED_PER_SCORED * frames), 4))
    some = [piece.cut(frames) for piece in pieces[:count]]
    cases = dataclasses.replace(gappy, pieces=some).cases(kriging.lag)
    scores, analyses = smoothed(model._with_linear(gaussian=kriging), cases)
    if scores.count.shape[1] > 2 * _FEWEST_FRAMES:
        level = np.ravel(model.sea) * _level(trend, some, analyses)
        level *= _lasting_share(model, trend, pieces, level)
        # Between fixed stations the level is a guess, whose error the first kernel describes.
        if gappy.covered and budget.left() > 0:
            rest = [x._replace(values=x.values - x.predicted(level)) for x in _reports(model, pieces)]
            points = Points.of(kernel, rest, [piece.first for piece in pieces])
            guess = gappy.record.guessed_kernel(len(model.sea)).replace(in_cells=kernel.in_cells)
            trend, kernel, _ = fitted_kernel(guess, points, cycles, True, budget.share(0.4))
        kriging = kriging.replace(trend=trend.replace(waves=trend.waves.at[0].add(level)), parts=kernel)
        if gappy.covered and budget.left() > 0:
            scores, analyses = smoothed(model._with_linear(gaussian=kriging), cases)
    return _Kriged(model._with_linear(gaussian=kriging), cases, scores, analyses)


def _kriging_lag(gappy: Gappy) -> int:
    """The frames to each side that kriging uses: enough for a tile's own reports to be `NEIGHBOURS` / 2."""
    share = gappy.reports / (sum(piece.frames for piece in gappy.pieces) * int(gappy.unfitted.sea.sum()))
    most = _MOST_FRAMES if gappy.covered else _FEWEST_FRAMES  # Fixed stations only repeat themselves.
    return int(np.clip(NEIGHBOURS / (4 * TILE * share), _FEWEST_FRAMES, most))


def _level(trend: Trend, pieces: list[Piece], analyses: list[Analysis]) -> np.ndarray:
    """Each value's time-mean departure from the `trend`, which kriging's short memory would forget."""
    numbers = np.concatenate([piece.first + np.arange(len(piece.seen)) for piece in pieces])
    seen = np.concatenate([~np.isnan(piece.binned) for piece in pieces]).reshape(len(numbers), -1).any(axis=1)
    means = np.concatenate([analysis.mean for analysis in analyses]).reshape(len(numbers), -1)
    return np.mean((means - np.asarray(jax.vmap(trend.at)(jnp.asarray(numbers))[0]))[seen], axis=0)


def _lasting_share(model: Model, trend: Trend, pieces: list[Piece], level: np.ndarray) -> float:
    """The regression slope of all anomalies on `level`. That came from few frames, so part is weather."""
    shared = own = 0.0
    for piece in pieces:
        centres = jax.vmap(trend.at)(piece.first + jnp.arange(len(piece.binned)))[0]
        fields = piece.fields(model).reshape(centres.shape)
        products = np.asarray(fields - centres) * level
        shared += np.nansum(products, dtype=float)
        own += np.sum(~np.isnan(products) * level**2, dtype=float)
    return float(np.clip(shared / (own + 1e-30), 0, 1))


def _autoregressive(
    model: Model, gappy: Gappy, cycles: list[float], budget: Budget
) -> tuple[Model, Scores, list[np.ndarray]]:
    """The vector autoregression fitted by stochastic EM, its held-out scores, and the last draws."""
    guesses = []
    for values in first_guesses(model, gappy):
        fields = np.array(model.domain.normalisation.to_fields(jnp.asarray(values)))
        guesses.append(bridged(fields)[None] * np.asarray(model.sea))
    first = _fitter(model, gappy, cycles, guesses)(Shrinkage())
    assert first.linear.gaussian is not None
    cases = gappy.cases(first.linear.gaussian.lag)

    def refit(
        rounds: Rounds, analyses: list[Analysis], budget: Budget
    ) -> tuple[Model | None, dict[str, Any]]:
        previous, last = [math.inf, *rounds.losses][-2:]
        if len(rounds.losses) == _MOST_ROUNDS or not last <= (1 - _CLEAR_GAIN) * previous:
            return None, {}
        fitted = _fitter(model, gappy, cycles, [analysis.members for analysis in analyses])

        def loss(shrinkage: Shrinkage) -> float:
            some = cases.thinned(model, _SCORED_VALUES)
            scores, _ = some.analysed(fitted(shrinkage), Kalman(), draws_kept(model, cases))
            return scores.log_crps.mean()

        shrinkage = rounds.memory.get("shrinkage")
        if shrinkage is None:  # Chosen on draws, as the interpolated first guess would favour persistence.
            shrinkage = best_shrinkage(loss, model.domain.layout, budget.share(0.5))
        return fitted(shrinkage), {"shrinkage": shrinkage}

    rounds, analyses = expectation_maximisation(Rounds(first, {}), cases, refit, budget)
    best, scores = rounds.best, Scores(*rounds.best_scores)
    assert best is not None and best.linear.gaussian is not None
    # A fit to its own draws is overconfident, so its variances are scaled to the held-out errors.
    factor = float(np.nan_to_num(scores.standard_squares.sum() / scores.count.sum(), nan=1, posinf=1))
    best = best._with_linear(gaussian=best.linear.gaussian.scaled(factor))
    return best, scores, [analysis.members for analysis in analyses]


def _fitter(
    model: Model, gappy: Gappy, cycles: list[float], draws: list[np.ndarray]
) -> Callable[[Shrinkage], Model]:
    """A function from a shrinkage to `model` with the autoregression of each piece's `draws`."""
    runs = [(x[: p.frames], p.first) for members, p in zip(draws, gappy.pieces, strict=True) for x in members]
    fields = np.concatenate([x.reshape(len(x), -1) for x, _ in runs])
    numbers = np.concatenate([first + np.arange(len(x)) for x, first in runs])
    breaks = np.cumsum([len(x) for x, _ in runs])[:-1]
    trend, moments = Runs(fields, numbers, breaks).fitted(model.domain.layout, cycles)
    return lambda shrinkage: model._with_linear(gaussian=moments.model(trend, shrinkage))


def _reports(model: Model, pieces: list[Piece]) -> list[Reports]:
    return [quickly_compiled(_linear)(model._for_jit(), piece.seen) for piece in pieces]


def _linear(model: Model, observations: Observations) -> Reports:
    return observations._linear(model, observations.likelihood(model))[0]
