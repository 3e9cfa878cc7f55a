"""What a model knows of the filters that run on it."""

from typing import Any

from flax import struct
from jax import Array

from jenjoi.runtime.settings import Settings


class Calibration(struct.PyTreeNode):
    """The calibrated settings of `transform`, which it adjusts to the size of the ensemble.

    Attributes:
        bandwidth: The localisation bandwidth in cells, one per space axis. On a `surface`, a horizontal
            cell counts as the mean distance between rows.
        ensemble_weight: The ensemble's share of the covariance.
        relaxation: The share of the lost spread that is given back.
        projection: The noise level, in increments, from which the analysis is denoised; None where that
            does not help.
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
    """A built-in method as earlier releases tuned it: the `pairs` of a name and a value for its class."""

    pairs: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False)


class Methods(struct.PyTreeNode):
    """What the names of methods mean on this model; see `jenjoi.methods.resolve`.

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
