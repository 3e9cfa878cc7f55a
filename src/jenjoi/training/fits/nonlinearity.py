"""Cheap tests of whether a nonlinear forecast may beat the linear-Gaussian model, with no network."""

import logging
import math

import numpy as np
from scipy import linalg

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.linalg.regression import residuals
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset

_MOST_WINDOWS, _MOST_ROWS, _OWN_FITS = 2048, 2**14, 8
_RADIUS = 2  # Cells each way along each axis.
_COMPONENTS, _RIDGE = 16, 1e-3

_log = logging.getLogger("jenjoi")


def polynomial_error(model: Model, dataset: Dataset) -> float:
    """The held-out mean squared error of the first guess plus a polynomial in each cell's neighbours.

    That is a rough measure of what a network would reach. One polynomial is fitted for all cells, and one for
    each of a few cells, in case places differ. The lower error counts.
    """
    frames = [dataset.sampled_frames(starts) for starts in (dataset.training, dataset.validation)]
    windows = [dataset.fields[each[:: -(-len(each) // _MOST_WINDOWS)]] for each in frames]
    misses = [residuals(model.process.surrogate.regression, x, model.past) for x in windows]

    wet = np.random.default_rng(0).permutation(np.flatnonzero(dataset.sea.any(axis=0)))
    cells = wet[: max(_MOST_ROWS // len(windows[0]), _OWN_FITS)]
    near = neighbours(model)[cells]
    inputs = [by_cell(x[:, : model.past][:, -2:], near) for x in windows]
    targets = [by_cell(x, cells[:, None]) for x in misses]

    shared = _squares(*(x.reshape(-1, x.shape[-1]) for x in (*inputs, *targets)))
    own = sum(_squares(*(x[cell] for x in (*inputs, *targets))) for cell in range(len(cells[:_OWN_FITS])))
    left = min(after / (before + 1e-30) for before, after in (shared, np.asarray(own)))
    _log.info("a local polynomial leaves %.3f of the first guess's squared error", left)
    return left * first_guess_error(model, dataset)


def first_guess_error(model: Model, dataset: Dataset) -> float:
    """The held-out mean squared error of the surrogate's forecast."""
    misses = residuals(model.process.surrogate.regression, dataset.sample(dataset.validation), model.past)
    return float(np.mean(misses**2)) + 1e-20


def linear_error(model: Model) -> float:
    """The mean squared error that the linear-Gaussian model expects of its own forecast of a window."""
    linear = model.linear.gaussian
    if not isinstance(linear, Autoregression):  # A kernel makes no forecast of its own.
        return math.inf
    variances = np.sum((np.asarray(linear.basis) @ np.asarray(linear.noise)) ** 2, axis=1)
    return model.future * float(np.mean(variances + np.asarray(linear.left_out))) + 1e-20


def pays_for_an_ensemble(share: float) -> bool:
    """Whether a forecast with that `share` of another's squared error wins despite sampling error.

    The mean of N members has 1 + 1 / N times the squared error of the exact one.
    """
    return share * (1 + 1 / CALIBRATED_MEMBERS) < 1


def chance_lead(model: Model, frames: int) -> float:
    """The relative sampling error of a score, 1 / √(`frames` × the spatial degrees of freedom)."""
    linear = model.linear.gaussian
    patterns = linear.degrees_of_freedom if isinstance(linear, Autoregression) else 1
    return max(frames * patterns, 1) ** -0.5


def neighbours(model: Model) -> np.ndarray:
    """Each cell and those around it, as flat indices `(cell, neighbour)`."""
    cells = np.arange(model.domain.mean[0].size).reshape(model.space)
    if model.domain.sites is not None:
        return np.column_stack([cells, model.domain.sites.neighbours(4 * _RADIUS)])
    shifts = [(shift, axis) for axis in range(cells.ndim) for shift in range(-_RADIUS, _RADIUS + 1) if shift]
    return np.column_stack([cells.ravel(), *(np.roll(cells, *each).ravel() for each in shifts)])


def by_cell(windows: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The values of all frames and channels in each cell's neighbourhood `near`, `(cell, window, value)`."""
    values = windows.reshape(len(windows), np.prod(windows.shape[1:3]), -1)[:, :, near]
    return values.transpose(2, 0, 1, 3).reshape(len(near), len(windows), -1)


def _squares(
    seen: np.ndarray, unseen: np.ndarray, targets: np.ndarray, unseen_targets: np.ndarray
) -> np.ndarray:
    """The sum of squares of the `unseen_targets`, before and after a cubic ridge regression."""
    centre = seen.mean(axis=0)
    # On a smooth field the differences between neighbours are tiny, and yet they drive the advection.
    variances, axes = linalg.eigh(np.cov(seen.T, bias=True).reshape(len(centre), -1))
    whitening = (axes / np.sqrt(np.abs(variances) + 1e-6 * variances[-1] + 1e-20))[:, -_COMPONENTS:]

    def features(inputs: np.ndarray) -> np.ndarray:
        linear = np.column_stack([np.ones(len(inputs)), (inputs - centre) @ whitening])
        first, second = np.triu_indices(linear.shape[1])
        return np.column_stack([linear[:, first] * linear[:, second], inputs[:, : 4 * _COMPONENTS] ** 3])

    design = features(seen)
    gram = design.T @ design
    weights = linalg.solve(
        gram + _RIDGE * np.diag(np.diag(gram) + 1e-6 * np.diag(gram).mean()),
        design.T @ targets,
        assume_a="pos",
    )
    guesses = features(unseen) @ weights
    # The predictions are rescaled to fit the held-out targets, so that overfitting does not hide a real gain.
    explained = max(np.vdot(guesses, unseen_targets), 0) ** 2 / (np.vdot(guesses, guesses) + 1e-30)
    total = np.sum(unseen_targets**2, dtype=float)
    return np.array([total, total - explained])
