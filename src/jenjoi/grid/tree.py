"""An order of points that keeps neighbours together."""

import math

import numpy as np


def tree_order(positions: np.ndarray) -> np.ndarray:
    """The k-d tree order of `positions`, `(point, axis)`, in which every aligned run of 2ᵏ is compact."""
    size = 2 ** math.ceil(math.log2(max(len(positions), 1)))
    order = np.arange(size)
    padded = np.pad(positions, [(0, size - len(positions)), (0, 0)], constant_values=np.nan)
    while size > 1:
        groups = padded[order].reshape(-1, size, positions.shape[1])
        widest = np.nan_to_num(np.fmax.reduce(groups, axis=1) - np.fmin.reduce(groups, axis=1)).argmax(axis=1)
        ranks = np.argsort(groups[np.arange(len(groups)), :, widest], axis=1, kind="stable")
        order, size = np.take_along_axis(order.reshape(-1, size), ranks, axis=1).ravel(), size // 2
    return order[: len(positions)]
