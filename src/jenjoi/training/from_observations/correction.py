"""The learned correction with no clean archive: its truths are observations, hidden anew in each run."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.observations import Gridded
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.fits.correction import Cells, corrected_if_better, drawn_cells
from jenjoi.training.from_observations.pieces import Gappy, Piece
from jenjoi.training.gaussian.observed import smoothed
from jenjoi.training.plan import Plan

_MOST_RUNS, _MOST_VALUES, _STEPS = 80, 2**21, 2000
_HELD_OUT_EVERY, _FEWEST_PIECES = 4, 6


def with_correction(model: Model, gappy: Gappy, plan: Plan, seconds_left: Callable[[], float]) -> Model:
    """`model` with a correction of its Gaussian analysis, if that wins on pieces that it has not seen."""
    pieces, random, runs = gappy.pieces, np.random.default_rng(0), (list[Cells](), list[Cells]())
    values = np.concatenate(
        [np.asarray(model.normalisation.to_fields(jnp.asarray(p.binned))).ravel() for p in pieces]
    )
    skewed = model.warp is not None or abs(stats.skew(values, nan_policy="omit")) > 1
    if (
        len(pieces) < _FEWEST_PIECES
        or not skewed
        or not isinstance(pieces[0].seen, Gridded)
        or model.gaussian is None
    ):
        return model
    for run in range(int(np.clip(_MOST_VALUES // pieces[0].binned.size, len(pieces), _MOST_RUNS))):
        if seconds_left() < 0:
            return model
        piece, other = pieces[run % len(pieces)], pieces[random.integers(len(pieces))]
        # The gaps of another time, which for sites are also other sites'.
        gaps = np.roll(np.isnan(other.seen.values), random.integers(other.frames), axis=0)
        gaps = gaps[:, random.permutation(gaps.shape[1])] if model.sites else gaps
        piece = piece._replace(
            seen=piece.seen.replace(values=jnp.where(gaps, np.nan, piece.seen.values)),
            held_out=piece.seen.replace(values=jnp.where(gaps, piece.seen.values, np.nan)),
        )
        if np.isnan(piece.held_out.values).all():
            continue
        found, bare = smoothed(gappy.frame, model.gaussian, piece), gappy.frame.replace(labels=None)
        cells = quickly_compiled(_cells)(bare, piece, found.mean, found.spread, jax.random.key(run))
        runs[run % len(pieces) % _HELD_OUT_EVERY == 1].append(cells)
    return corrected_if_better(model, *runs, _STEPS, plan.placement) if min(map(len, runs)) > 1 else model


def _cells(model: Model, piece: Piece, mean: jax.Array, spread: jax.Array, key: jax.Array) -> Cells:
    hidden = piece.held_out.likelihood(model)
    spread = spread * math.sqrt(CALIBRATED_MEMBERS / (CALIBRATED_MEMBERS - 1))  # As members show it.
    mean, spread = (x.reshape(hidden.mask.shape) for x in (mean, spread))
    return drawn_cells(
        model, mean, spread, piece.seen._by_cell(model), jnp.where(hidden.mask, hidden.target, np.nan), key
    )
