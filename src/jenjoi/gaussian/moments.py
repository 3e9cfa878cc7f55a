"""Fit an `Autoregression` to a record's regularised lagged covariances (the Yule-Walker equations).

A sample covariance of many cells is mostly noise. So every lag is localised and shrunk alike:

    C = (1 − w + w ρ) ∘ ((1 − h) sample + h pooled),    ρ = exp(−d² / 2 reach²),

where `pooled` averages the sample over all pairs of cells at the same offset. C is still the covariance of
a process that is stationary in time, and the model is the regression of a frame on its past under C.
"""

import copy
import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg, signal

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.trend import Trend

# These bound the cost: a state of 512 numbers takes a few milliseconds a frame.
RANK, MEANS = 256, ((1.0, 160), (0.25, 48), (0.04, 48))
LANDMARKS = 1600  # Values whose covariances are formed. The others are regressed on them.
_MOST_STORED_NUMBERS, _MOST_POOLED_VALUES = 2**26, 2**19
TEXTURES = 64  # Samples of the residual. Its spurious correlations are then about an eighth.


class Layout(NamedTuple):
    """The geometry that a fit needs: the mask `sea`, `(channel, *space)`, and `places`, `(cell, axis)`.

    `periodic` is None without a grid. `day` is the number of frames in a day, or 0 if that is not whole.
    """

    sea: np.ndarray
    places: np.ndarray
    periodic: tuple[bool, ...] | None
    day: int = 0


@dataclasses.dataclass(frozen=True)
class Shrinkage:
    """How the lagged covariances and the regression are regularised; see the module's equation.

    Attributes:
        radius: The localisation radius, in units of the mean distance between cells.
        tapered, pooled: The weights w of the localisation and h of the spatially pooled covariance.
        ridge: The ridge penalty on the latest frame.
        older, slow: Factors on `ridge` for the frame before that, and for the slow running means.
        rank: The most EOFs to keep.
    """

    radius: float = 2.0
    tapered: float = 1.0
    pooled: float = 0.0
    ridge: float = 0.01
    older: float = 1.0
    slow: float = 1e4
    rank: int = RANK


class Moments:
    """The lagged covariances of `runs` of anomalies, each `(time, values)`.

    Attributes:
        landmarks: The flat indices of a random subset of the values, among which covariances are formed.
        places: The landmarks' positions, `(landmark, axis)`.
    """

    def __init__(self, runs: list[np.ndarray], layout: Layout) -> None:
        self._layout, self._wet = layout, np.flatnonzero(layout.sea)
        chosen = np.random.default_rng(0).permutation(len(self._wet))[:LANDMARKS]
        self.landmarks = self._wet[np.sort(chosen)]
        self.places = layout.places[self.landmarks % len(layout.places)]
        variance = np.sum([np.sum(run**2, axis=0) for run in runs], axis=0) / sum(map(len, runs))
        # The floor keeps a constant cell from being blown up.
        self._unit = np.sqrt(variance + 0.01 * variance[self._wet].mean() + 1e-12, dtype=np.float32)
        self._runs = [run / self._unit for run in runs if len(run) > 1]
        self._first = min(2, max(map(len, self._runs)) - 1)  # Earlier frames have too little past.
        self._series = self._lagged(self.landmarks)
        self._sample = _products(self._series)
        self._mean_distance = np.sqrt(self._squared_distances(self.landmarks)).mean() + 1e-20

        # One basis serves every shrinkage, since it spans what each part of C needs.
        rank = min(RANK, len(self.landmarks), max(_MOST_STORED_NUMBERS // layout.sea.size, 16))
        broad = Shrinkage(0.7, 0.5, 0.2 * (layout.periodic is not None))
        self._basis = _leading_vectors(self._now(self.landmarks, broad, self._sample[0, 0]), rank)
        self._projected = functools.cache(self._projection)

    def weighted(self, weights: list[np.ndarray]) -> "Moments":
        """The moments with `weights` on each run's frames, in the same basis, to refit `step` and `noise`."""
        used = np.concatenate([x[self._first :] for x in weights if len(x) > 1])
        other, roots = copy.copy(self), np.sqrt(used / used.mean(), dtype=np.float32)[:, None]
        other._sample = _products([roots * x for x in self._series])
        other._projected = functools.cache(other._projection)
        return other

    def model(self, trend: Trend, shrinkage: Shrinkage, everywhere: bool = True) -> Autoregression:
        """The autoregression under `shrinkage`: of all values if `everywhere`, else of the `landmarks`."""
        w, h = shrinkage.tapered, shrinkage.pooled
        basis = self._basis[:, : shrinkage.rank]
        rank = basis.shape[1]
        means = tuple((rate, min(length, rank)) for rate, length in MEANS)
        shares = itertools.product([(np.inf, 1 - w), (shrinkage.radius, w)], [(False, 1 - h), (True, h)])
        joint: Any = sum(
            a * b * self._projected(radius, pooled, rank) for (radius, a), (pooled, b) in shares if a * b
        )
        factors = [1, shrinkage.older, shrinkage.slow, shrinkage.slow]
        ridges = shrinkage.ridge * np.repeat(factors, [rank, *(length for _, length in means)])

        own = joint[:rank, :rank].astype(np.float32)
        variance = (1 - h) * np.diag(self._sample[0, 0]) + h
        unit = self._unit[self.landmarks]
        if everywhere:
            basis, unit = self._extended(shrinkage, own), self._unit * self._layout.sea.ravel()
            # Use the same frames as `own` does, or the difference would pass for residual variance.
            squares = sum(np.sum(run[self._first :] ** 2, axis=0) for run in self._runs)
            variance = (1 - h) * squares / len(self._series[0]) + h
        left_out = np.maximum(variance - np.sum(basis @ own * basis, axis=1), 1e-6) * unit**2
        if everywhere and len(self._wet) == rank:
            left_out = 1e-6 * unit**2  # The basis is whole.
        return regressed(trend, basis * unit[:, None], left_out, joint, ridges, means)

    def with_texture(self, model: Autoregression) -> Autoregression:
        """`model` with its `texture`: samples of the residual, from evenly spaced frames of the record."""
        frames = np.concatenate(self._runs)
        frames = frames[np.linspace(0, len(frames) - 1, min(TEXTURES, len(frames)), dtype=int)]
        return textured(model, frames, self._unit)

    def _lagged(self, values: Any, stride: int = 1, only_now: bool = False) -> list[np.ndarray]:
        """The regression's target, then each block of its predictors; `(time, values)` each."""
        first, blocks = self._first, []
        for run in (run[:, values] for run in self._runs):
            states = [run] + [
                signal.lfilter([0, rate], [1, rate - 1], run - run[0], axis=0).astype(np.float32) + run[0]
                for rate, _ in MEANS * (not only_now)
            ]
            blocks.append([run[first:], *(state[first - 1 : -1] for state in states)])
        return [np.concatenate(parts)[::stride] for parts in zip(*blocks, strict=True)]

    def _squared_distances(self, values: np.ndarray) -> np.ndarray:
        here, there = (self._layout.places[x % len(self._layout.places)] for x in (values, self.landmarks))
        return np.maximum(np.sum(here**2, 1)[:, None] + np.sum(there**2, 1) - 2 * here @ there.T, 0)

    def _taper(self, values: np.ndarray, radius: float) -> np.ndarray:
        scale = np.float32(-0.5 / (radius * self._mean_distance) ** 2)
        return np.exp(np.maximum(scale * self._squared_distances(values), -30), dtype=np.float32)

    def _now(self, values: np.ndarray, shrinkage: Shrinkage, sample: np.ndarray) -> np.ndarray:
        """The lag-zero block of C, between `values` and the landmarks."""
        w, h = shrinkage.tapered, shrinkage.pooled
        mixed = (1 - h) * sample + h * self._by_offset[0, 0].ravel()[self._offsets(values)] if h else sample
        return (1 - w + w * self._taper(values, shrinkage.radius)) * mixed

    def _projection(self, radius: float, pooled: bool, rank: int) -> np.ndarray:
        """The joint covariance of z(t) and the state s(t − 1), under one of the four terms of C."""
        bases = [
            self._basis[:, : min(length, rank)] for length in (rank, rank, *(length for _, length in MEANS))
        ]
        taper, blocks = self._taper(self.landmarks, radius), {}
        offsets = self._offsets(self.landmarks) if pooled else None
        for (i, j), sample in self._sample.items():
            covariance = self._by_offset[i, j].ravel()[offsets] if pooled else sample
            blocks[i, j] = bases[i].T @ (taper * covariance @ bases[j])
        each = range(len(bases))
        return np.block([[blocks[i, j] if i <= j else blocks[j, i].T for j in each] for i in each]).astype(
            float
        )

    def _extended(self, shrinkage: Shrinkage, own: np.ndarray) -> np.ndarray:
        """The basis on all values: between the landmarks, the regression on z (Nyström's extension)."""
        basis = np.zeros((self._layout.sea.size, len(own)), np.float32)
        basis[self.landmarks] = self._basis[:, : len(own)]
        others = np.setdiff1d(self._wet, self.landmarks)
        reading = basis[self.landmarks] @ np.linalg.pinv(own, 1e-6, hermitian=True)
        for first in range(0, len(others), LANDMARKS):
            values = others[first : first + LANDMARKS]
            sample = self._lagged(values, only_now=True)[0].T @ self._series[0] / len(self._series[0])
            basis[values] = self._now(values, shrinkage, sample) @ reading
        return basis

    @property
    def _padded(self) -> tuple[int, ...]:
        """The FFT's size: doubled along each axis that is not periodic, so that offsets do not wrap."""
        sizes, periodic = self._layout.sea.shape[1:], self._layout.periodic or ()
        return tuple(size * (2 - wraps) for size, wraps in zip(sizes, periodic, strict=True))

    def _offsets(self, values: np.ndarray) -> np.ndarray:
        """Flat indices into an entry of `_by_offset`, for those `values` and the landmarks."""
        shape = self._layout.sea.shape
        here, there = (np.array(np.unravel_index(x, shape), np.int32) for x in (values, self.landmarks))
        index = here[0][:, None] * shape[0] + there[0]
        for a, b, size in zip(here[1:], there[1:], self._padded, strict=True):
            index = index * size + (a[:, None] - b) % size
        return index

    @functools.cached_property
    def _by_offset(self) -> dict[tuple[int, int], np.ndarray]:
        """The pooled covariances, `(channel, channel, *offset)`."""
        sea, axes = self._layout.sea, tuple(range(2, 1 + self._layout.sea.ndim))
        stride = -(-len(self._series[0]) // max(_MOST_POOLED_VALUES // sea.size, 4))
        waves = [
            fft.rfftn(sea * x.reshape(-1, *sea.shape), self._padded, axes)
            for x in self._lagged(slice(None), stride)
        ]
        counts = sea.reshape(len(sea), -1).sum(axis=1)
        scale = (len(waves[0]) * np.sqrt(np.outer(counts, counts))).reshape(
            len(sea), len(sea), *[1] * len(axes)
        )
        spectra = {
            (i, j): np.einsum("ta...,tb...->ab...", waves[i], waves[j].conj()) for i, j in self._sample
        }
        return {
            pair: (fft.irfftn(x, self._padded, axes) / scale).astype(np.float32)
            for pair, x in spectra.items()
        }


def regressed(
    trend: Trend,
    basis: np.ndarray,
    left_out: np.ndarray,
    joint: np.ndarray,
    ridges: np.ndarray | float,
    means: tuple[tuple[float, int], ...],
) -> Autoregression:
    """The ridge regression of z(t) on the state s(t − 1), from their `joint` covariance."""
    rank = basis.shape[1]
    of_state, cross = joint[rank:, rank:], joint[rank:, :rank]
    step = linalg.solve(of_state + ridges * np.eye(len(of_state)), cross, assume_a="sym").T
    noise = _cholesky_root(joint[:rank, :rank] - step @ cross)
    parts = (basis, left_out, step, noise, _cholesky_root(of_state))
    return Autoregression(trend, *jax.device_put([x.astype(np.float32) for x in parts]), means)  # type: ignore[call-arg,arg-type]


def textured(model: Autoregression, frames: np.ndarray, unit: np.ndarray) -> Autoregression:
    """`model` with a `texture` from the residuals of `frames`, `(sample, values)` in units of `unit`."""
    basis = np.asarray(model.basis) / unit[:, None]
    if basis.shape[1] >= np.count_nonzero(model.left_out):  # The basis is whole.
        return model
    rest = frames.T - basis @ linalg.lstsq(basis, frames.T, lapack_driver="gelsy")[0]
    texture = rest / (np.linalg.norm(rest, axis=1, keepdims=True) + 1e-20)
    return model.replace(texture=jnp.asarray(texture, jnp.float32))


def _products(series: list[np.ndarray]) -> dict[tuple[int, int], np.ndarray]:
    pairs = itertools.combinations_with_replacement(range(len(series)), 2)
    return {(i, j): series[i].T @ series[j] / len(series[i]) for i, j in pairs}


def _leading_vectors(covariance: np.ndarray, rank: int) -> np.ndarray:
    """The leading `rank` eigenvectors, by randomised subspace iteration (Halko et al. 2011)."""
    basis = np.random.default_rng(0).standard_normal((len(covariance), rank + 32), np.float32)
    for _ in range(2):
        basis = linalg.qr(covariance @ basis, mode="economic")[0]
    return np.ascontiguousarray(basis @ linalg.eigh(basis.T @ covariance @ basis)[1][:, ::-1][:, :rank])


def _cholesky_root(covariance: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = `covariance`, which may be singular."""
    floor = 1e-7 * np.abs(covariance).max() + 1e-20
    try:
        return linalg.cholesky(covariance + floor * np.eye(len(covariance)), lower=True)
    except linalg.LinAlgError:  # Rounding has left it a little indefinite.
        values, vectors = linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, floor))
