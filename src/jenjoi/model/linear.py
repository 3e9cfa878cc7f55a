"""The linear-Gaussian part of a model."""

from flax import struct
from jax import Array

from jenjoi.gaussian.base import Gaussian
from jenjoi.gaussian.matern import Matern


class Linear(struct.PyTreeNode):
    """The linear-Gaussian baseline, which needs no network.

    Attributes:
        gaussian: The Gaussian state-space model that `kalman` filters, with its trend.
        parts: The space-time Matérn kernel, for places between the cells; or None.
        filling: For a model that was learned from a gappy record, what `fill` adds to its smoother, by
            variable: the weight of the low-rank completion in the trend, as "centre"; the "weights" of that
            completion and of interpolation in time in the result; and for the gaps, the reports' "noise"
            if none was stated, and a factor on the "spread".
    """

    gaussian: Gaussian | None = None
    parts: Matern | None = None
    filling: dict[str, Array] = struct.field(default_factory=dict)
