"""The cells of a split grid that one process holds."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True)
class Slab:
    """Cells `first` up to `last` along one `axis` of the `space`, of which each device holds `width`.

    An array counts as a field if it has leading axes and ends in the space, or in the space and `channels`.
    """

    space: tuple[int, ...]
    channels: tuple[int, ...]
    axis: int
    first: int
    last: int
    width: int

    @property
    def cells(self) -> slice:
        return slice(self.first, self.last)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.space[: self.axis], self.last - self.first, *self.space[self.axis + 1 :])

    def axis_of_whole(self, x: Any) -> int | None:
        """Which axis of `x` is split, if it is a whole field."""
        return self._axis(np.shape(x), self.space)

    def axis_of_own(self, x: Any) -> int | None:
        """Which axis of `x` is split, if it is this slab of a field."""
        return self._axis(np.shape(x), self.shape)

    def of(self, tree: Tree) -> Tree:
        """This slab of each whole field in `tree`."""

        def cut(x: Any) -> Any:
            axis = self.axis_of_whole(x)
            return x if axis is None else x[(*[slice(None)] * axis, self.cells)]

        return jax.tree.map(cut, tree)

    def outline(self, x: Any) -> np.ndarray:
        """A NaN placeholder, which takes no memory, with the shape of the whole field whose slab is `x`."""
        shape = [self.space[self.axis] if i == self.axis_of_own(x) else n for i, n in enumerate(x.shape)]
        return np.broadcast_to(np.float32(np.nan), shape)

    def _axis(self, shape: tuple[int, ...], space: tuple[int, ...]) -> int | None:
        for ending in (space + self.channels, space):
            if len(shape) > len(ending) and shape[-len(ending) :] == ending:
                return len(shape) - len(ending) + self.axis
        return None
