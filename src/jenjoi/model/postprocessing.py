"""The learned correction of an analysis, which `jenjoi.methods.copula` applies."""

from typing import Any

from flax import struct
from jax import Array


class Postprocessing(struct.PyTreeNode):
    """Learned quantiles of each cell given the analysis, for a field that is far from Gaussian.

    Attributes:
        correction: The weights of the network that predicts them from the default method's analysis and the
            reports; None where it gains nothing. Its entry "gap" is, for each variable as a field, the
            distance above the lower bound within which the record has no values, and members have none.
        quantiles: In an older saved model, the weights of a network that reads the analysis alone.
        seen: Within one window, the gridded reports of the frames that it emits, with the `FRAMES` before
            them and the `lag` after them.
    """

    correction: Any = None
    quantiles: Any = None
    seen: Array | None = None
