"""Classical baselines for the filter, built from the same model's linear surrogate.

Each takes the `seen` reports, and gives the normalised mean and variance at the `wanted` points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.eof import leading_modes
from jenjoi.model.model import Model

Gaussian = tuple[np.ndarray, np.ndarray]

_MOST_MODES = 200
_SAMPLES, _MOST_SAMPLED_VALUES = 3000, 2**26


class Points(NamedTuple):
    """Normalised `value`s with their error `variance`, each a weighted sum of `cells` in a `frame`."""

    frame: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    value: np.ndarray
    variance: np.ndarray

    def where(self, chosen: np.ndarray) -> "Points":
        return Points(*(part[chosen] for part in self))


class Rivals:
    """The surrogate on its leading EOFs: a vector autoregression, and the variance that those leave out."""

    def __init__(self, model: Model) -> None:
        count = max(
            64, min(_SAMPLES, _MOST_SAMPLED_VALUES // int(np.prod(model.process.surrogate.window.shape)))
        )

        def samples(covariance: Covariance, seed: int) -> np.ndarray:
            draws = model.sea * covariance.sample(jax.random.key(seed), count)
            return np.asarray(draws).reshape(count, covariance.shape[0], -1)

        windows = samples(model.process.surrogate.window, 0)
        self._basis = leading_modes(windows[:, -1])[1][:_MOST_MODES].T.astype(float)
        series, rank = windows @ self._basis, self._basis.shape[1]
        self._left_out = np.var(windows[:, -1] - series[:, -1] @ self._basis.T, axis=0)
        self._climate = np.atleast_2d(np.cov(series[:, : model.past].reshape(count, -1).T))
        # The transition matrix comes from applying the regression to each EOF in each past frame.
        pasts = np.kron(np.eye(model.past), self._basis.T).reshape(-1, model.past, *model.domain.shape)
        step = np.asarray(model.process.surrogate.regression(jnp.asarray(pasts, jnp.float32))[:, 0]).reshape(
            len(pasts), -1
        )
        self._dynamics = np.concatenate([np.eye(len(pasts))[rank:], (step @ self._basis).T])
        self._noise = np.zeros_like(self._climate)
        self._noise[-rank:, -rank:] = np.cov(
            (samples(model.process.surrogate.residual, 1)[:, 0] @ self._basis).T
        )

    def climatology(self, seen: Points, wanted: Points) -> Gaussian:
        """The model's mean and variance, whatever is observed."""
        return self._filtered(seen.where(np.zeros(0, int)), wanted, remembers=False)

    def optimal_interpolation(self, seen: Points, wanted: Points) -> Gaussian:
        """Optimal interpolation: each frame on its own, with the climatological covariance."""
        return self._filtered(seen, wanted, remembers=False)

    def kalman_filter(self, seen: Points, wanted: Points) -> Gaussian:
        """The exact Kalman filter of the autoregression."""
        return self._filtered(seen, wanted, remembers=True)

    def _filtered(self, seen: Points, wanted: Points, remembers: bool) -> Gaussian:
        rank, found = self._basis.shape[1], np.zeros((2, len(wanted.frame)))
        own = slice(None) if remembers else slice(-rank, None)
        state, covariance = first = np.zeros(len(self._climate))[own], self._climate[own, own]
        frames = np.arange(wanted.frame.max(initial=-1) + 2)
        edges = [np.searchsorted(points.frame, frames) for points in (seen, wanted)]
        for frame in frames[:-1]:
            state, covariance = (state, covariance) if remembers else first
            if remembers and frame:
                state = self._dynamics @ state
                covariance = self._dynamics @ covariance @ self._dynamics.T + self._noise
            given, asked = (slice(*each[frame : frame + 2]) for each in edges)
            operator, unresolved = self._operator(seen, given)
            errors = seen.variance[given] + unresolved + 1e-8
            innovation = seen.value[given] - operator @ state[-rank:]
            if len(errors) > rank:  # The same information in as many rows as there are modes.
                whitened = np.linalg.qr(np.column_stack([operator, innovation]) / np.sqrt(errors)[:, None]).R[
                    :rank
                ]
                operator, innovation, errors = whitened[:, :-1], whitened[:, -1], np.ones(rank)
            cross = operator @ covariance[-rank:]
            gain = np.linalg.solve(cross[:, -rank:] @ operator.T + np.diag(errors), cross).T
            state, covariance = state + gain @ innovation, covariance - gain @ cross
            covariance = (covariance + covariance.T) / 2
            operator, unresolved = self._operator(wanted, asked)
            found[0, asked] = operator @ state[-rank:]
            found[1, asked] = np.sum(operator @ covariance[-rank:, -rank:] * operator, axis=1) + unresolved
        return found[0], found[1]

    def _operator(self, points: Points, rows: slice) -> Gaussian:
        weights, cells = points.weights[rows], points.cells[rows]
        return np.einsum("pc,pcr->pr", weights, self._basis[cells]), np.sum(
            weights * self._left_out[cells], axis=1
        )
