"""Gap fillers that are each made for one kind of record."""

import numpy as np
from scipy import signal

from experiments.scoreboard.rivals import kriging
from experiments.scoreboard.trial import Estimate

_ROUNDS, _FIRST_PENALTY, _GROWTH = 100, 1e-5, 1.05
# In m/s: the speeds of waves in free flow and in jams, the speed between both regimes, and its width.
_FREE, _CONGESTED, _CRITICAL, _WIDTH = 80 / 3.6, -15 / 3.6, 60 / 3.6, 20 / 3.6


def lrtc_tnn(tensor: np.ndarray, truncation: float) -> Estimate:
    """Tensor completion by the truncated nuclear norm (Chen, Yang and Sun 2020), solved by ADMM.

    That share of the largest singular values of each unfolding goes unpenalised.
    """
    seen, axes = ~np.isnan(tensor), tensor.ndim
    whole, penalty = np.nan_to_num(tensor).astype(float), _FIRST_PENALTY
    copies, duals = np.zeros((2, axes, *tensor.shape))
    for _ in range(_ROUNDS):
        penalty *= _GROWTH
        for axis in range(axes):
            moved = np.moveaxis(whole - duals[axis] / penalty, axis, 0)
            unfolded = moved.reshape(len(moved), -1)
            squares, vectors = np.linalg.eigh(unfolded @ unfolded.T)
            sizes, threshold = np.sqrt(np.maximum(squares, 1e-12)), 1 / (axes * penalty)
            spared = np.arange(len(sizes))[::-1] < np.ceil(truncation * len(sizes))
            gains = (sizes > threshold) * np.where(spared, 1, 1 - threshold / sizes)
            copies[axis] = np.moveaxis((vectors * gains @ vectors.T @ unfolded).reshape(moved.shape), 0, axis)
        whole = np.where(seen, tensor, np.mean(copies + duals / penalty, axis=0))
        duals += penalty * (copies - whole)
    mean = copies.mean(axis=0)
    return Estimate(mean, np.sqrt(np.abs(mean) + 1))  # As of counts.


def adaptive_smoothing(
    speeds: np.ndarray,
    step: float,
    spacing: float,
    length: float,
    duration: float,
    congested: float = _CONGESTED,
) -> Estimate:
    """Treiber and Helbing's (2002) filter of `speeds`, `(time, x)`, `step` s and `spacing` m apart.

    It smooths over that `length` and `duration` along the waves of free flow, and along those of jams, and
    takes the second where either is slow.
    """
    seen = ~np.isnan(speeds)
    lapses, distances = np.meshgrid(
        *(unit * np.arange(1 - n, n) for unit, n in zip((step, spacing), speeds.shape, strict=True)),
        indexing="ij",
    )

    def along(wave: float) -> np.ndarray:
        # The floor keeps rounding from deciding far from every probe.
        kernel = np.exp(-np.abs(distances) / length - np.abs(lapses - distances / wave) / duration) + 1e-10
        total, weight = (
            signal.fftconvolve(x.astype(float), kernel, "same") for x in (np.nan_to_num(speeds), seen)
        )
        return total / weight

    free, jammed = along(_FREE), along(congested)
    share = (1 + np.tanh((_CRITICAL - np.minimum(free, jammed)) / _WIDTH)) / 2
    return Estimate(share * jammed + (1 - share) * free)


def means_and_kriging(images: np.ndarray, wanted: np.ndarray, length: float, nugget: float) -> Estimate:
    """Each pixel's mean plus each image's, and what those leave kriged within each image."""
    seen, means = ~np.isnan(images), np.full(images.shape, np.nanmean(images))
    for axes in ((1, 2), 0) * 20:
        means += np.nansum(images - means, axes, keepdims=True) / np.maximum(seen.sum(axes, keepdims=True), 1)
    rest = kriging.in_space_and_time(images - means, np.arange(len(images)), wanted, length, 1e-3, nugget)
    return Estimate(means + rest.mean, rest.spread)
