"""The tuned filters that a model carries, and the calibration of its ensemble filter."""

from typing import Any

from flax import struct
from jax import Array

from jenjoi.runtime.settings import Settings


class Calibration(struct.PyTreeNode):
    """The calibrated settings of `transform`, which it adjusts to the size of the ensemble.

    Attributes:
        bandwidth: The localisation radius in cells, one per space axis. On a `surface`, a horizontal
            cell counts as the mean distance between rows.
        ensemble_weight: The ensemble's weight in the hybrid covariance, 0 to 1. The rest is static.
        relaxation: The relaxation to prior spread: the anomalies grow by this times the variance share lost.
        projection: The noise level from which the analysis is denoised, in units of the RMS increment; None
            where that does not help.
        tolerance: The factor by which innovations may exceed their expected size before they draw
            inflation, as they do when observation errors are correlated.
        inner_members: The number of members to run, if more than are returned.
        corrections: Further settings by name, and changes to the above that other methods must not see.
    """

    bandwidth: Array
    ensemble_weight: Array
    relaxation: Array
    projection: Array | None = None
    tolerance: Array | None = None
    inner_members: int = struct.field(pytree_node=False, default=0)
    corrections: dict[str, Array] = struct.field(default_factory=dict)


class Keywords(struct.PyTreeNode):
    """A tuned built-in method as older files saved it: `pairs` of keyword and value for its class."""

    pairs: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False)


class Methods(struct.PyTreeNode):
    """The model's tuned methods and its default one; see `jenjoi.methods.resolve`.

    Attributes:
        calibration: The settings of `transform`.
        default: The name of the method that `jenjoi.filter` runs unless it is told another.
        tuned: From `jenjoi.calibrate`, the instance that each name means.
        settings: A dict of arrays for each method of the user's that wants one, under its own name.
    """

    calibration: Calibration
    default: str = struct.field(pytree_node=False, default="transform")
    tuned: dict[str, Settings | Keywords] = struct.field(default_factory=dict)
    settings: dict[str, dict[str, Array]] = struct.field(default_factory=dict)
