"""Whether a heavy-tailed variable is better forecast through its curve, a log or arcsinh transform.

A logarithm suits rain that comes at random, in amounts that vary manyfold. It spoils dynamics that are simple
in the variable itself, as when rain is carried by the wind and weighs on it.
"""

import logging
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.normalisation import Bounds
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.archive.record import Record, unfitted_model
from jenjoi.training.fits.nonlinearity import by_cell, neighbours
from jenjoi.training.held_out.scores import Scores, is_clearly_lower, terms

_MOST_WINDOWS, _MOST_ROWS, _RIDGE = 512, 2**16, 1e-6
_STRATA = stats.norm.ppf((np.arange(20) + 0.5) / 20).astype(np.float32)
# A rise in log RMSE does not count if it is below the sampling error of a ten-member mean.
_SAMPLING_ERROR = math.log1p(1 / CALIBRATED_MEMBERS) / 2

_log = logging.getLogger("jenjoi")


def winning_curves(record: Record, dataset: Dataset, past: int) -> Bounds:
    """The record's bounds, with the curves that lower a forecast's CRPS and do not clearly raise its RMSE.

    The forecast is a linear regression on each cell's neighbours, with a Gaussian error. It is made with the
    curves and without them, and scored in the user's units on the validation frames.
    """
    bounds = record.warp
    assert isinstance(bounds, Bounds)
    domain = record.domain(dataset.mean, dataset.scale, dataset.sea).replace(warp=bounds)
    frames = [dataset.sampled_frames(starts) for starts in (dataset.training, dataset.validation)]
    frames = [each[:: -(-len(each) // _MOST_WINDOWS), max(past - 2, 0) : past + 1] for each in frames]
    wet = np.random.default_rng(0).permutation(np.flatnonzero(dataset.sea.any(axis=0)))
    near = neighbours(unfitted_model(domain, None))[wet[: _MOST_ROWS // len(frames[0])]]
    values = [np.asarray(domain.normalisation.to_values(dataset.fields[each])) for each in frames]
    known = [_rows(dataset.known[each[:, -1:]], near[:, :1]) > 0 for each in frames]

    curved, straight = (_sums(each, values, known, near) for each in (bounds, bounds.with_curves(())))

    def wins(channel: int) -> bool:
        ours, theirs = (Scores.of_runs([sums[..., [channel]]], 1) for sums in (curved, straight))
        ratios = np.exp([np.mean(ours.log_crps - theirs.log_crps), np.mean(ours.log_rmse - theirs.log_rmse)])
        _log.info("with its curve, variable %d has %.2f times the CRPS and %.2f the RMSE", channel, *ratios)
        return bool(ratios[0] < 1) and not is_clearly_lower(theirs.log_rmse, ours.log_rmse, _SAMPLING_ERROR)

    return bounds.with_curves([channel for channel in bounds.curved if wins(channel)])


def _rows(windows: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The regression's rows, one for each cell and window, of the values in the cells `near` it."""
    found = by_cell(windows, near)
    return found.reshape(-1, found.shape[-1]).astype(float)


def _sums(bounds: Bounds, values: list[np.ndarray], known: list[np.ndarray], near: np.ndarray) -> np.ndarray:
    """The regression's `terms`, `(term, window, channel)`. `values` are training and held-out windows."""
    warped = [np.asarray(bounds.forward(jnp.asarray(x))) for x in values]
    seen, unseen = (_rows(x[:, :-1], near) for x in warped)
    centre, scale = seen.mean(axis=0), seen.std(axis=0) + 1e-30
    seen, unseen = (np.column_stack([(x - centre) / scale, np.ones(len(x))]) for x in (seen, unseen))
    targets = _rows(warped[0][:, -1:], near[:, :1])
    gram = seen.T @ seen + _RIDGE * len(seen) * np.eye(seen.shape[1])
    weights = linalg.solve(gram, seen.T @ targets, assume_a="pos")
    squares = known[0] * (targets - seen @ weights) ** 2
    spread = np.sqrt(squares.sum(axis=0) / (known[0].sum(axis=0) + 1e-9))

    members = (unseen @ weights + _STRATA[:, None, None] * spread).astype(np.float32)
    as_cells = members.reshape(*members.shape, *[1] * (bounds.lower.ndim - 1))
    members = np.asarray(jax.jit(Bounds.inverse)(bounds, as_cells)).reshape(members.shape)
    # In units of the climate, so that squares fit float32.
    unit = _rows(values[0][:, -1:], near[:, :1]).std(axis=0) + 1e-30
    errors = jnp.asarray((members - _rows(values[1][:, -1:], near[:, :1])) / unit, jnp.float32)
    found = known[1] * np.asarray(jax.jit(terms)(errors, 0 * errors[0], None, errors[0]))
    return found.reshape(len(found), len(near), -1, found.shape[-1]).sum(axis=1)
