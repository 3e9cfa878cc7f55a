"""What a record's low-rank completion and its interpolation in time add to the smoother, on hidden reports."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from jenjoi import methods
from jenjoi.gaussian.completion import Guesses
from jenjoi.model.model import Model
from jenjoi.observations import Gridded
from jenjoi.training.budget import Budget
from jenjoi.training.from_observations.pieces import Gappy, Piece
from jenjoi.training.held_out.cases import Analysis, HeldOut
from jenjoi.training.tuning.tune import reported

RIVALS = ("low-rank completion", "interpolation in time")
# With less weight than this, the completion is not worth another run of the smoother.
_WORTH_A_RUN = 0.25
_NODES = 16
_FEWEST_HIDDEN = 20

_log = logging.getLogger("jenjoi")


class _Hidden(NamedTuple):
    """One variable's hidden reports, `(report,)`; and the `rivals`' estimates of them, `(2, report)`."""

    values: np.ndarray
    noise: np.ndarray
    rivals: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """Those of the smoother and of each rival, for which it stands in where they have no estimate."""
        return np.vstack([self.mean, np.where(np.isnan(self.rivals), self.mean, self.rivals)]) - self.values

    @property
    def weights(self) -> np.ndarray:
        """Those of the mixture with the least squared error, which is therefore behind none of its parts."""
        errors = self.errors / (np.linalg.norm(self.errors[0]) + 1e-30)
        # The solution is that mixture, scaled (Lawson and Hanson 1974, chapter 23).
        weights = optimize.nnls(np.vstack([errors.T, np.ones(len(errors))]), np.append(0 * errors[0], 1))[0]
        return weights / weights.sum()

    @property
    def squared_error(self) -> float:
        return float(np.mean((self.weights @ self.errors) ** 2))


def with_filling(
    model: Model, gappy: Gappy, cases: HeldOut, budget: Budget, analyses: Sequence[Analysis] | None = None
) -> Model:
    """`model` with the weights that `fill` uses, and with its error and its rivals' at the hidden reports.

    `cases` are the first of the `gappy` pieces. Their `analyses` are made here unless they are given.
    """
    if not isinstance(gappy.pieces[0].seen, Gridded):
        return model
    frames = len(cases.cases[0].observations)
    pieces, method = (
        [piece.cut(frames) for piece in gappy.pieces[: len(cases.cases)]],
        methods.resolve(None, model=model),
    )
    guesses = _guesses_of(model, gappy.pieces)[: len(pieces)]
    rivals = [
        own.rivals(slice(start, start + piece.frames))
        for piece, (own, start) in zip(pieces, guesses, strict=True)
    ]
    is_linear = isinstance(method, methods.Kalman) and model.postprocessing.correction is None

    def hidden(model: Model, cases: HeldOut, analyses: Sequence[Analysis] | None = None) -> list[_Hidden]:
        if not is_linear:
            return _at_hidden_reports(
                model, pieces, rivals, [(x.mean, x.spread**2) for x in cases.emitted(model, method)]
            )
        analyses = cases.analysed(model, method, 0)[1] if analyses is None else analyses
        return _at_hidden_reports(model, pieces, rivals, [_in_units(model, x) for x in analyses])

    found = hidden(model, cases, analyses)
    if min(len(x.values) for x in found) < _FEWEST_HIDDEN:
        return model
    centre = np.array([x.weights[1] for x in found])
    centre *= (centre > _WORTH_A_RUN) & is_linear & (budget.left() > 0)
    if centre.any():
        given = [
            departures(model, own.means(slice(start, start + piece.frames)), piece.first)
            for piece, (own, start) in zip(pieces, guesses, strict=True)
        ]
        again = hidden(centred(model, centre), _with_auxiliary(cases, given))
        gain = sum(
            np.log(old.squared_error / new.squared_error) for old, new in zip(found, again, strict=True)
        )
        _log.info("the completion as the smoother's mean gains %.4f", gain / 2)
        found, centre = (again, centre) if gain > 0 else (found, 0 * centre)

    squares = np.array([x.squared_error for x in found])
    # An error that nobody has stated cannot be told from the field's own fine detail, so it is filled in too.
    claimed = np.array([np.mean(x.variance + gappy.has_std * x.noise) for x in found])
    filling = {
        "centre": centre,
        "weights": np.transpose([x.weights[1:] for x in found]),
        "spread": np.sqrt(squares / (claimed + 1e-30)),
    }
    _log.info("filling with %s", filling)
    theirs = np.transpose([_rmse_of_rivals(x) for x in found])
    model = model._with_linear(filling={name: jnp.asarray(x, jnp.float32) for name, x in filling.items()})
    return reported(model, rmse=np.sqrt(squares), **dict(zip(RIVALS, theirs, strict=True)))


def centred(model: Model, weights: np.ndarray) -> Model:
    """`model`, whose trend now moves towards the completion by each variable's weight, given `departures`."""
    gaussian = model.linear.gaussian
    assert gaussian is not None
    slopes = jnp.asarray(np.repeat(np.diag(weights), model.sea[0].size, axis=1), jnp.float32)
    return model._with_linear(
        gaussian=gaussian.replace(trend=gaussian.trend.replace(slopes=slopes, usual=0 * slopes))
    )


def departures(model: Model, values: np.ndarray, first: int) -> np.ndarray:
    """Those of `values`, `(time, channel, *space)`, from the trend from frame number `first` on, as fields."""
    assert model.linear.gaussian is not None
    centres = jax.vmap(model.linear.gaussian.trend.at)(first + jnp.arange(len(values)))[0]
    return np.nan_to_num(
        model.domain.normalisation.to_fields(jnp.asarray(values)) - centres.reshape(values.shape)
    )


def _with_auxiliary(cases: HeldOut, given: Sequence[np.ndarray]) -> HeldOut:
    frames = len(cases.cases[0].observations)
    padded = [np.pad(x, [(0, frames - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in given]
    pairs = zip(cases.cases, padded, strict=True)
    return dataclasses.replace(
        cases, cases=[case._replace(observations=case.observations.replace(auxiliary=x)) for case, x in pairs]
    )


def _guesses_of(model: Model, pieces: Sequence[Piece]) -> list[tuple[Guesses, int]]:
    """For each piece, those of the unbroken run that it lies in, and its first frame there."""
    runs: list[list[Piece]] = []
    for piece in pieces:
        joins = runs and 0 < piece.first - runs[-1][-1].first <= runs[-1][-1].frames
        runs = [*runs[:-1], [*runs[-1], piece]] if joins else [*runs, [piece]]
    found = []
    for run in runs:
        first = run[0].first
        values = np.zeros((run[-1].first + run[-1].frames - first, *model.domain.shape), np.float32)
        for piece in run:
            own = values[piece.first - first :][: piece.frames]
            # The last piece overlaps the one before, and what either hides must stay hidden.
            own[:] = np.where(np.isnan(own), np.nan, piece.binned[: piece.frames])
        guesses = Guesses(values.__getitem__, len(values), first, model.sea.size, model.domain.layout.day)
        found += [(guesses, piece.first - first) for piece in run]
    return found


def _in_units(model: Model, analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance in the user's units, by quadrature over the quantiles of each field."""
    nodes = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
    spread = analysis.spread * np.sqrt(1 - 1 / len(analysis.restart)) / nodes.std()
    values = np.array(
        [model.domain.normalisation.to_values(analysis.mean + node * spread) for node in nodes.tolist()]
    )
    return values.mean(axis=0), values.var(axis=0)


def _at_hidden_reports(
    model: Model,
    pieces: Sequence[Piece],
    rivals: Sequence[np.ndarray],
    moments: Sequence[tuple[np.ndarray, np.ndarray]],
) -> list[_Hidden]:
    """For each variable, the reports that were hidden in the shapes of the record's own gaps."""
    columns = []
    for piece, theirs, ours in zip(pieces, rivals, moments, strict=True):
        values, std, wanted = (
            np.asarray(piece.held_out.arranged(model, x))[: piece.frames]
            for x in (piece.held_out.values, piece.held_out.std, piece.like_gaps)
        )
        stacked = np.stack([values, std**2, *theirs, *(x[: piece.frames] for x in ours)]).swapaxes(1, 2)
        wanted = (wanted & ~np.isnan(values) & np.asarray(model.sea)).swapaxes(0, 1)
        columns.append([stacked[:, channel, own] for channel, own in enumerate(wanted)])
    joined = (np.hstack(each, dtype=float) for each in zip(*columns, strict=True))
    return [_Hidden(x[0], x[1], x[2:4], x[4], x[5]) for x in joined]


def _rmse_of_rivals(hidden: _Hidden) -> np.ndarray:
    """Where one has no estimate, it guesses the mean."""
    estimates = np.where(np.isnan(hidden.rivals), hidden.values.mean(), hidden.rivals)
    return np.sqrt(np.mean((estimates - hidden.values) ** 2, axis=1))
