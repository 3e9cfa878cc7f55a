"""A user's simulator, in the place of a network."""

import dataclasses
from collections.abc import Callable

from jax import Array


@dataclasses.dataclass(frozen=True)
class Simulator:
    """`step` takes one frame, `(*state)` in the user's units, to the next."""

    step: Callable[[Array], Array]
