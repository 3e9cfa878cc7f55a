"""The losses and scores that training measured."""

from flax import struct
from jax import Array


class Report(struct.PyTreeNode):
    """The losses and the held-out scores of a model. No compiled program reads them.

    Attributes:
        history: The `training` and the `validation` loss at each `step` at which they were measured.
        held_out: Scores on data that the fit has not seen, by name.
        observations: For a model that was learned from reports, each variable's estimated error, as "std".
    """

    history: dict[str, Array] | None = None
    held_out: dict[str, Array] = struct.field(default_factory=dict)
    observations: dict[str, Array] = struct.field(default_factory=dict)
