"""Blending the smoother with two baselines, low-rank completion and time interpolation, on held-out data."""

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, spatial, special

from jenjoi import methods
from jenjoi.gaussian.completion import Guesses, interpolated
from jenjoi.model.model import Model
from jenjoi.training.budget import Budget
from jenjoi.training.from_observations.pieces import Gappy, Piece
from jenjoi.training.held_out.cases import Analysis, HeldOut
from jenjoi.training.held_out.scores import Scores
from jenjoi.training.tuning.tune import reported

RIVALS = ("low-rank completion", "interpolation in time")
# With less weight than this, the completion is not worth another run of the smoother.
_WORTH_A_RUN = 0.25
_NODES = 16
_FEWEST_HIDDEN = 20

_log = logging.getLogger("jenjoi")


class _Stretch(NamedTuple):
    """A `piece`, and the baseline `guesses` made from the whole run of pieces that it lies in."""

    piece: Piece
    guesses: Guesses

    @property
    def frames(self) -> slice:
        start = self.piece.first - self.guesses.first
        return slice(start, start + self.piece.frames)


class _Hidden(NamedTuple):
    """One variable's held-out reports and the smoother's moments there; `rivals` is `(2, report)`."""

    values: np.ndarray
    noise: np.ndarray
    rivals: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    frames: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The errors of the smoother and of each rival, `(3, report)`. The smoother fills a rival's NaN."""
        return np.vstack([self.mean, np.where(np.isnan(self.rivals), self.mean, self.rivals)]) - self.values

    @property
    def weights(self) -> np.ndarray:
        """The convex combination of the smoother and the rivals that has the least squared error."""
        if len(self.values) < _FEWEST_HIDDEN:
            return np.array([1.0, 0, 0])
        errors = self.errors / (np.linalg.norm(self.errors[0]) + 1e-30)
        # Non-negative least squares gives it up to a factor (Lawson and Hanson 1974, chapter 23).
        weights = optimize.nnls(np.vstack([errors.T, np.ones(len(errors))]), np.append(0 * errors[0], 1))[0]
        return weights / weights.sum()

    @property
    def squared_error(self) -> float:
        return float(np.sum((self.weights @ self.errors) ** 2) / max(len(self.values), 1)) + 1e-30

    def spread_factor(self, axes: int, stated: bool = False) -> float:
        """The factor on the spread: the blend's RMSE over the predicted one, shrunk towards 1.

        In that shrinkage, errors with lag-one correlation ρ count as (1 − ρ²) / (1 + ρ²) per space axis.
        A `stated` noise is not in the members, so the field's spread must make up all of an excess. A deficit
        may as well be the noise's, and is shared with it.
        """
        errors, claims = self.weights @ self.errors, self.variance + self.noise
        claimed = np.sum(claims) + 1e-30
        excess = np.log(self.squared_error * len(errors) / claimed + 1e-30)
        shared = (errors[1:] @ errors[:-1] / (errors @ errors + 1e-30)) ** 2
        independent = len(errors) * ((1 - shared) / (1 + shared)) ** axes
        # The logarithm of a mean of n squares has the variance 2 / n. If a few frames hold most of the error,
        # the sandwich estimate with frames as clusters is larger.
        by_frame = np.bincount(self.frames, errors**2 / (errors @ errors + 1e-30) - claims / claimed)
        chance = max(2 / (independent + 1e-30), by_frame @ by_frame)
        ratio = np.exp(excess * max(0, 1 - chance / (excess**2 + 1e-30)))
        of_the_field = 1 + (ratio - 1) * claimed / (np.sum(self.variance) + 1e-30)
        return float(np.sqrt(max(ratio, of_the_field) if stated else ratio))

    @property
    def rmse_of_rivals(self) -> np.ndarray:
        """Each rival's RMSE. Where it has no estimate, the reports' mean stands in."""
        count = max(len(self.values), 1)
        estimates = np.where(np.isnan(self.rivals), self.values.sum() / count, self.rivals)
        return np.sqrt(np.sum((estimates - self.values) ** 2, axis=1) / count)


def with_filling(
    model: Model, gappy: Gappy, cases: HeldOut, budget: Budget, analyses: Sequence[Analysis] | None = None
) -> Model:
    """`model` with `fill`'s blending weights, and the held-out RMSE of the blend and of each rival.

    `cases` are the first of the `gappy` pieces. Their `analyses` are made here unless they are given.
    """
    if not gappy.is_gridded:
        return model
    stretches = _stretches(model, gappy.pieces)[: len(cases.cases)]
    stretches = [x._replace(piece=x.piece.cut(cases.frames)) for x in stretches]
    method = methods.resolve(None, model=model)
    is_linear = method._runs_gaussian and model.postprocessing.correction is None
    if is_linear:
        moments = [_in_units(model, x) for x in analyses or smoothed(model, cases)[1]]
    else:
        moments = [(x.mean, x.spread**2) for x in cases.emitted(model, method)]
    found = _at_hidden_reports(model, stretches, moments)
    known = np.array([len(x.values) >= _FEWEST_HIDDEN for x in found])
    if not known.any():
        return model

    centre = np.array([x.weights[1] for x in found])
    centre *= (centre > _WORTH_A_RUN) & is_linear & (budget.left() > 0)
    if centre.any():
        given = [departures(model, x.guesses.means(x.frames), x.piece.first) for x in stretches]
        moments = [_in_units(model, x) for x in smoothed(model, cases, centre, given)[1]]
        again = _at_hidden_reports(model, stretches, moments)
        ratios = [a.squared_error / b.squared_error for a, b in zip(found, again, strict=True)]
        gain = np.sum(np.log(ratios), where=known) / 2
        _log.info("the completion as the smoother's mean gains %.4f", gain)
        found, centre = (again, centre) if gain > 0 else (found, 0 * centre)

    # A fitted observation error cannot be told from the field's fine detail, so the gaps' spread includes it.
    unstated = known * np.asarray(model.report.observations.get("std", 0))
    filling = {
        "centre": centre,
        "weights": np.transpose([x.weights[1:] for x in found]),
        "spread": np.where(known, [x.spread_factor(len(model.space), gappy.has_std) for x in found], 1),
        "noise": unstated,
    }
    _log.info("filling with %s", filling)
    rmse = np.where(known, np.sqrt([x.squared_error for x in found]), model.report.held_out["rmse"])
    theirs = np.where(known, np.transpose([x.rmse_of_rivals for x in found]), np.nan)
    model = model._with_linear(filling={name: jnp.asarray(x, jnp.float32) for name, x in filling.items()})
    return reported(model, rmse=rmse, **dict(zip(RIVALS, theirs, strict=True)))


def first_guesses(model: Model, gappy: Gappy) -> list[np.ndarray]:
    """Each piece's values, with the completion in the gaps if that beats interpolation on hidden reports."""
    if not gappy.is_gridded:
        return [piece.binned for piece in gappy.pieces]
    stretches = _stretches(model, gappy.pieces)
    found = _at_hidden_reports(model, stretches[:1], [(stretches[0].piece.binned,) * 2])
    better = np.reshape([np.less(*x.rmse_of_rivals) for x in found], (-1, *[1] * len(model.space)))
    guesses = [x.piece.binned.copy() for x in stretches]
    if better.any():
        for values, stretch in zip(guesses, stretches, strict=True):
            own = values[: stretch.piece.frames]
            np.copyto(own, stretch.guesses.rivals(stretch.frames)[0], where=np.isnan(own) & better)
    return guesses


def smoothed(
    model: Model, cases: HeldOut, centre: np.ndarray | None = None, given: Sequence[np.ndarray] = ()
) -> tuple[Scores, list[Analysis]]:
    """Run `kalman` on `cases`, `centred` on any `given` departures. Zeros stand in, to compile only once."""
    fields = np.zeros((len(cases.cases), cases.frames, *model.domain.shape), np.float32)
    for padded, own in zip(fields, given, strict=False):
        padded[: len(own)] = own
    pairs = zip(cases.cases, fields, strict=True)
    each = [case._replace(observations=case.observations.replace(auxiliary=x)) for case, x in pairs]
    model = centred(model, np.zeros(len(model.sea)) if centre is None else centre)
    return dataclasses.replace(cases, cases=each).analysed(model, methods.Kalman(), 0)


def centred(model: Model, weights: np.ndarray) -> Model:
    """`model` with its trend moved towards the completion by `weights`, given `departures` as auxiliary."""
    gaussian = model.linear.gaussian
    assert gaussian is not None
    slopes = jnp.asarray(np.repeat(np.diag(weights), model.sea[0].size, axis=1), jnp.float32)
    return model._with_linear(
        gaussian=gaussian.replace(trend=gaussian.trend.replace(slopes=slopes, usual=0 * slopes))
    )


def is_centred(model: Model) -> bool:
    """Whether `fill` runs the smoother `centred` on the completion."""
    return bool(np.any(model.linear.filling.get("centre", 0)))


def departures(model: Model, values: np.ndarray, first: int) -> np.ndarray:
    """The normalised anomalies of `values`, `(time, channel, *space)`, which begin at frame `first`."""
    assert model.linear.gaussian is not None
    centres = jax.vmap(model.linear.gaussian.trend.at)(first + jnp.arange(len(values)))[0]
    fields = model.domain.normalisation.to_fields(jnp.asarray(values)) - centres.reshape(values.shape)
    # The smoother sees only what the departures leave, so an empty frame or cell takes its neighbours'.
    found = interpolated(np.asarray(fields)).reshape(len(values), len(model.sea), -1)
    places = model.grid.places()
    for series, sea in zip(found.swapaxes(0, 1), np.reshape(model.sea, found.shape[1:]), strict=True):
        known = ~np.isnan(series[0])
        if known.any() and (wanted := sea & ~known).any():
            series[:, wanted] = series[:, known][:, spatial.KDTree(places[known]).query(places[wanted])[1]]
    return np.nan_to_num(found).reshape(values.shape)


def _stretches(model: Model, pieces: Sequence[Piece]) -> list[_Stretch]:
    """Each piece, with baseline guesses from its run: the pieces that follow on within a day's gap."""
    day = model.domain.layout.day
    runs = [[pieces[0]]]
    for before, piece in itertools.pairwise(pieces):
        if 0 < piece.first - before.first <= before.frames + day:
            runs[-1].append(piece)
        else:
            runs.append([piece])
    found = []
    for run in runs:
        first = run[0].first
        values = np.full((run[-1].first + run[-1].frames - first, *model.domain.shape), np.inf, np.float32)
        for piece in run:
            own = values[piece.first - first :][: piece.frames]
            # The last piece overlaps the one before, and what either hides must stay hidden.
            np.copyto(own, piece.binned[: piece.frames], where=~np.isnan(own))
        values[np.isinf(values)] = np.nan
        guesses = Guesses(values.__getitem__, len(values), first, model.sea.size, day)
        found += [_Stretch(piece, guesses) for piece in run]
    return found


def _in_units(model: Model, analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The analysis mean and variance in the user's units, by quadrature through the change of variable."""
    nodes = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
    spread = analysis.spread * np.sqrt(1 - 1 / len(analysis.restart)) / nodes.std()
    values = np.array(
        [model.domain.normalisation.to_values(analysis.mean + node * spread) for node in nodes.tolist()]
    )
    return values.mean(axis=0), values.var(axis=0)


def _at_hidden_reports(
    model: Model, stretches: Sequence[_Stretch], moments: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[_Hidden]:
    """For each variable, the reports that were hidden in the shapes of the record's own gaps."""
    columns, earlier = [], 0
    for stretch, ours in zip(stretches, moments, strict=True):
        piece, theirs = stretch.piece, stretch.guesses.rivals(stretch.frames)
        values, std, wanted = (
            np.asarray(piece.held_out.arranged(model, jnp.asarray(x)))[: piece.frames]
            for x in (piece.held_out.values, piece.held_out.std, piece.like_gaps)
        )
        frames = earlier + np.indices(values.shape)[0]
        earlier += piece.frames
        mean, variance = (x[: piece.frames] for x in ours)
        stacked = np.stack([values, std**2, *theirs, mean, variance, frames]).swapaxes(1, 2)
        wanted = (wanted & ~np.isnan(values) & np.asarray(model.sea)).swapaxes(0, 1)
        columns.append([stacked[:, channel, own] for channel, own in enumerate(wanted)])
    joined = (np.hstack(each, dtype=float) for each in zip(*columns, strict=True))
    return [_Hidden(x[0], x[1], x[2:4], x[4], x[5], x[6].astype(int)) for x in joined]
