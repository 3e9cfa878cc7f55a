"""The Kalman filter of a globe whose longitudes are alike, so that every shift of the archive counts."""

import numpy as np

from experiments.scoreboard.rivals import linear
from experiments.scoreboard.trial import Estimate


def shifted_kalman(given: linear.Sampled, columns: int, order: int, ridge: float) -> Estimate:
    """For cells that are rows of `columns` longitudes. The state holds every EOF that has any variance."""
    record = given.archive.values.reshape(len(given.archive.values), -1, columns)
    centre = np.broadcast_to(record.mean(axis=(0, 2), keepdims=True)[0], record.shape[1:])
    waves = np.fft.rfft(record - centre.astype(float))
    lags = np.subtract.outer(np.arange(columns), np.arange(columns)) % columns

    def lagged(lag: int) -> np.ndarray:
        later, earlier = waves[lag:].transpose(2, 1, 0), waves[: len(waves) - lag].transpose(2, 0, 1)
        by_lag = np.fft.irfft(later @ earlier.conj(), columns, axis=0) / (columns * len(record))
        return by_lag[lags].transpose(2, 0, 3, 1).reshape(centre.size, -1)

    variances, patterns = np.linalg.eigh(lagged(0))
    basis = patterns[:, variances > 1e-7 * variances.max()]
    moments, rank = [basis.T @ lagged(lag) @ basis for lag in range(order + 1)], basis.shape[1]
    climate = np.block(
        [[moments[j - i] if j >= i else moments[i - j].T for j in range(order)] for i in range(order)]
    )
    cross, noise = np.hstack(moments[1:]), np.zeros_like(climate)
    step = np.linalg.solve(climate + ridge * climate.diagonal().mean() * np.eye(len(climate)), cross.T).T
    noise[:rank, :rank] = moments[0] - step @ cross.T - cross @ step.T + step @ climate @ step.T
    dynamics = np.vstack([step, np.eye(len(climate))[:-rank]])
    readout = np.pad(basis, [(0, 0), (0, len(climate) - rank)])
    parts = (part.astype(np.float32) for part in (dynamics, noise, climate, readout))
    system = linear.StateSpace(*parts, np.zeros(len(basis)))  # type: ignore[call-arg]
    zonal = linear.Archive(np.tile(centre.ravel(), (2, 1)), np.arange(2))
    return linear.filtered(linear.Sampled(zonal, given.reports, given.frames, given.std), system)
