"""The linear-Gaussian part of a model."""

from flax import struct

from jenjoi.gaussian.base import Gaussian
from jenjoi.gaussian.parts import Parts


class Linear(struct.PyTreeNode):
    """The baseline that needs no network.

    Attributes:
        gaussian: The Gaussian state-space model that `kalman` filters, with its trend.
        parts: The covariance between any two places, if the model may be asked about one between its cells.
    """

    gaussian: Gaussian | None = None
    parts: Parts | None = None
