"""The learned correction of an analysis, which `jenjoi.methods.copula` applies."""

from typing import Any

from flax import struct
from jax import Array


class Postprocessing(struct.PyTreeNode):
    """For a field that is far from Gaussian, what gives each cell's distribution after the analysis.

    Attributes:
        correction: The weights of the network that does so, from the default method's analysis and the
            reports. None where it gains nothing. Its entry "gap" is, for each variable as a field, the
            distance above the lower bound within which the record has no values, and members have none.
        quantiles: Those of its forerunner, which saw the analysis alone, in a model of an earlier release.
        seen: Within one window, the reports by cell of the frames that it emits, with the `FRAMES` before
            them and the `lag` after them.
    """

    correction: Any = None
    quantiles: Any = None
    seen: Array | None = None
