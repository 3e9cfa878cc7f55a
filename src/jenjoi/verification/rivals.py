"""Classical baselines for the filter, built from the same model's linear surrogate.

Each takes the `seen` reports, and gives the normalised mean and variance at the `wanted` points.
"""

from typing import NamedTuple

import numpy as np

from jenjoi.gaussian.projection import projected_autoregression
from jenjoi.gaussian.riccati import Riccati
from jenjoi.model.model import Model

Gaussian = tuple[np.ndarray, np.ndarray]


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
        linear = projected_autoregression(model.process.surrogate.window, np.asarray(model.sea))
        self._riccati = Riccati(linear, np.float64)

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
        riccati, rank = self._riccati, self._riccati.rank
        size = len(riccati.climate) if remembers else rank
        found = np.zeros((2, len(wanted.frame)))
        frames = np.arange(wanted.frame.max(initial=-1) + 2)
        edges = [np.searchsorted(points.frame, frames) for points in (seen, wanted)]
        state, covariance = climate = np.zeros(size), riccati.climate[:size, :size]
        for frame in frames[:-1]:
            if remembers and frame:
                state, covariance = riccati.model.forecast(state), riccati.predicted(covariance)
            else:
                state, covariance = climate
            given, asked = (slice(*each[frame : frame + 2]) for each in edges)
            operator, unresolved = self._operator(seen, given)
            errors = seen.variance[given] + unresolved + 1e-8
            innovation = seen.value[given] - operator @ state[:rank]
            if len(errors) > rank:  # The same information in as many rows as there are modes.
                whitened = np.column_stack([operator, innovation]) / np.sqrt(errors)[:, None]
                fewer = np.linalg.qr(whitened).R[:rank]
                operator, innovation, errors = fewer[:, :-1], fewer[:, -1], np.ones(rank)
            gain, covariance = riccati.updated(covariance, operator, errors)
            state = state + gain @ innovation
            operator, unresolved = self._operator(wanted, asked)
            found[0, asked] = operator @ state[:rank]
            found[1, asked] = np.sum(operator @ covariance[:rank, :rank] * operator, axis=1) + unresolved
        return found[0], found[1]

    def _operator(self, points: Points, rows: slice) -> Gaussian:
        """The `rows`' operator on the EOFs' coefficients, and the variance that the EOFs leave out there."""
        model, weights, cells = self._riccati.model, points.weights[rows], points.cells[rows]
        operator = np.einsum("pc,pcr->pr", weights, model.basis[cells])
        return operator, np.sum(weights * model.left_out[cells], axis=1)
