"""The state of a run: what the method carries, what the cycle's stages carry, and the bookkeeping."""

import copy
import dataclasses
from typing import Any, Self

import jax
from flax import struct
from jax import Array

from jenjoi.methods import released
from jenjoi.observations import Observations
from jenjoi.observations.sensors import Sensors
from jenjoi.runtime.slabs import Slab

# The pytree's children, in the order that gives the released order of leaves.
_CHILDREN = ("window", "key", "memory", "unfinished", "frame", "bookkeeping", "earlier", "stages")


class Stages(struct.PyTreeNode):
    """What the stages around a method's step carry from window to window.

    Attributes:
        seen: For a model with a correction, the gridded reports of the `earlier` frames and a few before.
        sensors: The stations' offsets, and what screening remembers.
    """

    seen: Array | None = None
    sensors: Sensors | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Journal:
    """A replay log for late reports: an earlier `state` or None, its `clock`, and the `reports` since."""

    state: "State | None"
    clock: float
    reports: str


class Bookkeeping(struct.PyTreeNode):
    """What it takes to check, resume and save a run. It is taken off before a compiled program starts.

    Attributes:
        last_window: After reports from a table, what `unfinished` would hold, for a window that is whole.
            The next table may have more reports for its last frame, as when files are cut at midnight.
        clock: For labelled runs, the time of the next frame, in the units of the model's time step.
        latest: The time of the latest report from a table.
        origin: A name for the grid and the normalisation that the state's fields have, if known.
        std: The name and the observation error of each variable for which that was estimated.
        journal: After a run with `late`, the state and the reports from which to redo the last frames.
        sources: After a cycle on the command line, the name of each file that it read, with its stations.
        slab: If the state's fields are only one process's share of the grid, the cells that they cover.
    """

    last_window: tuple["State", Observations] | None = None
    clock: float | None = struct.field(pytree_node=False, default=None)
    latest: float | None = struct.field(pytree_node=False, default=None)
    origin: str | None = struct.field(pytree_node=False, default=None)
    std: tuple[tuple[str, float], ...] | None = struct.field(pytree_node=False, default=None)
    journal: Journal | None = struct.field(pytree_node=False, default=None, repr=False)
    sources: tuple[Any, ...] | None = struct.field(pytree_node=False, default=None, repr=False)
    slab: Slab | None = struct.field(pytree_node=False, default=None)


class State(released.Attributes):
    """Everything that the next window needs. Pass it as `initial=` to go on. An immutable pytree.

    The attributes of `stages` and `bookkeeping` can also be read from the state itself, and given to its
    constructor and to `replace`, as in `state.replace(clock=state.clock + 1)`.

    Attributes:
        window: The members' latest window as fields, `(member, past + future, channel, *space)`.
            Its last `past` frames start the next one.
        key: The data of a JAX random key.
        memory: Whatever else the method carries from window to window; see `Method.initial_memory`.
        frame: The number of the next frame, as `Likelihood.frames` counts them.
        earlier: With a lag, the members' last `lag` frames, which later observations still revise.
        unfinished: If the run ended inside a window, the state before it and its observations
            so far. The next run does that window again, whole, and so repeats an unbroken run.
        stages: What quality control, the intervals and the correction carry.
        bookkeeping: The time, and the rest of what is read only outside compiled programs.
    """

    window: Array
    key: Array
    memory: Any
    frame: Array | int
    earlier: Array | None
    unfinished: tuple["State", Observations] | None
    stages: Stages = Stages()
    bookkeeping: Bookkeeping = Bookkeeping()

    def replace(self, **updates: Any) -> Self:
        """The state with other parts, or with other values of their attributes."""
        changed = copy.copy(self)
        for name, value in updates.items():
            if name not in _CHILDREN and name not in self.__dataclass_fields__:
                raise TypeError(f"a state has no attribute {name!r} to replace")
            object.__setattr__(changed, name, value)
        return changed

    def _with_stages(self, **changes: Any) -> Self:
        return self.replace(stages=self.stages.replace(**changes))

    def _with_bookkeeping(self, **changes: Any) -> Self:
        return self.replace(bookkeeping=self.bookkeeping.replace(**changes))

    def _for_jit(self) -> Self:
        """The state without its bookkeeping, so that every day of a cycle shares one program."""
        return self.replace(bookkeeping=Bookkeeping())


def _flattened(state: State) -> tuple[list[tuple[Any, Any]], None]:
    return [(jax.tree_util.GetAttrKey(name), getattr(state, name)) for name in _CHILDREN], None


def _rebuilt(_: None, children: Any) -> State:
    state = object.__new__(State)  # The constructor takes the released attributes.
    vars(state).update(zip(_CHILDREN, children, strict=True))
    return state


jax.tree_util.register_pytree_with_keys(State, _flattened, _rebuilt)
released.register_with_flax(State)
