"""The linear-Gaussian part of a model."""

from flax import struct
from jax import Array

from jenjoi.gaussian.base import Gaussian
from jenjoi.gaussian.parts import Parts


class Linear(struct.PyTreeNode):
    """The baseline that needs no network.

    Attributes:
        gaussian: The Gaussian state-space model that `kalman` filters, with its trend.
        parts: The covariance between any two places, if the model may be asked about one between its cells.
        filling: For a model that was learned from a gappy record, what `fill` adds to its smoother, by
            variable: the weight of the low-rank completion in the trend, as "centre"; the "weights" of that
            completion and of interpolation in time in the result; and for the gaps, the reports' "noise"
            if none was stated, and a factor on the "spread".
    """

    gaussian: Gaussian | None = None
    parts: Parts | None = None
    filling: dict[str, Array] = struct.field(default_factory=dict)
