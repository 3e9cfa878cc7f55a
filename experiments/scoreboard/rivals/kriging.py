"""Kriging: of each frame's stations, with covariates; and of a gappy record, in space and time."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from experiments.scoreboard.trial import Estimate

_FRAMES_TO_FIT = 60
_TILE, _NEAREST, _THINNING = 8, 200, 12


class Stations(NamedTuple):
    """`values`, `(time, station)`, with a row of `places` and of `covariates` for each station."""

    values: np.ndarray
    places: np.ndarray
    covariates: np.ndarray


def universal(seen: Stations, wanted: Stations, smooth: bool, covariates: bool = True) -> Estimate:
    """Universal kriging of each frame, whose trend is linear in the `covariates`.

    The covariance is a Matérn of order 3/2 if `smooth`, else 1/2, plus a nugget. Its sill, range and nugget
    maximise the restricted likelihood of evenly spread frames.
    """
    here, there = (
        np.column_stack([np.ones(len(n.places)), n.covariates if covariates else n.covariates[:, :0]])
        for n in (seen, wanted)
    )
    within, between = cdist(seen.places, seen.places), cdist(seen.places, wanted.places)

    def covariance(logs: np.ndarray, distances: np.ndarray) -> np.ndarray:
        scaled = distances / np.exp(logs[1])
        return np.exp(logs[0] - scaled) * (1 + smooth * scaled)

    def solved(logs: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, ...]:
        known = ~np.isnan(frame)
        root = np.linalg.cholesky(
            covariance(logs, within[known][:, known]) + np.exp(logs[2]) * np.eye(known.sum())
        )
        trend, values = (linalg.solve_triangular(root, x[known], lower=True) for x in (here, frame))
        slopes = np.linalg.lstsq(trend, values)[0]
        return known, root, trend, slopes, values - trend @ slopes

    usable = np.sum(~np.isnan(seen.values), axis=1) > here.shape[1]
    frames = seen.values[usable][:: 1 + usable.sum() // _FRAMES_TO_FIT]

    def cost(logs: np.ndarray) -> float:
        return sum(
            rest @ rest + 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(trend.T @ trend)[1]
            for _, root, trend, _, rest in (solved(logs, frame) for frame in frames)
        ) / len(frames)

    sill = np.nanvar(frames, axis=1).mean()
    first = np.log([sill, np.median(within), sill / 10])
    logs = optimize.minimize(cost, first, bounds=list(zip(first - 6, first + 6, strict=True)), tol=1e-6).x
    means = np.full((len(seen.values), len(there)), np.nanmean(seen.values))
    variances = np.full_like(means, np.nanvar(seen.values))
    for index in np.flatnonzero(usable):
        known, root, trend, slopes, rest = solved(logs, seen.values[index])
        cross = linalg.solve_triangular(root, covariance(logs, between[known]), lower=True)
        unknown = there - cross.T @ trend
        means[index] = there @ slopes + cross.T @ rest
        variances[index] = np.exp(logs[0]) + np.exp(logs[2]) - np.sum(cross**2, axis=0)
        variances[index] += np.sum(unknown @ np.linalg.pinv(trend.T @ trend) * unknown, axis=1)
    return Estimate(means, np.sqrt(variances))


def in_space_and_time(
    gappy: np.ndarray, frames: np.ndarray, wanted: np.ndarray, length: float, memory: float, nugget: float
) -> Estimate:
    """Optimal interpolation of a record `(time, *space)`, at the cells that are `wanted`, tile by tile.

    Departures from each frame's mean have the correlation exp(−distance / `length` − lapse / `memory`). A
    tile takes its nearest values, and as many again from a sparser sample that reaches further.
    """
    axes = tuple(range(1, gappy.ndim))
    counts = np.sum(~np.isnan(gappy), axes, keepdims=True)
    centre = np.where(
        counts, np.nansum(gappy, axes, keepdims=True) / np.maximum(counts, 1), np.nanmean(gappy)
    )

    def places(chosen: np.ndarray) -> np.ndarray:
        index = np.argwhere(chosen)
        return np.column_stack([frames[index[:, 0]] / memory, index[:, 1:] / length])

    def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(a[:, :1], b[:, :1]) - cdist(a[:, 1:], b[:, 1:]))

    known, values = places(~np.isnan(gappy)), (gappy - centre)[~np.isnan(gappy)]
    sparser = np.random.default_rng(0).permutation(len(known))[::_THINNING]
    trees, asked = (KDTree(known), KDTree(known[sparser])), places(wanted)
    tiles = np.unique(np.argwhere(wanted) // [1, *[_TILE] * len(axes)], axis=0, return_inverse=True)[1]
    found = np.zeros((2, len(asked)))
    order = np.argsort(tiles, kind="stable")
    for tile in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
        near, far = (tree.query(asked[tile].mean(axis=0), min(_NEAREST, tree.n))[1] for tree in trees)
        used = np.union1d(near, sparser[far])
        cross = correlation(known[used], asked[tile])
        total = correlation(known[used], known[used]) + nugget * np.eye(len(used))
        weights = linalg.solve(total, cross, assume_a="pos")
        found[:, tile] = values[used] @ weights, 1 + nugget - np.sum(weights * cross, axis=0)
    mean, spread = centre + np.zeros(gappy.shape), np.ones(gappy.shape)
    mean[wanted], spread[wanted] = mean[wanted] + found[0], np.sqrt(found[1])
    return Estimate(mean, values.std() * spread)
