"""The flat attributes that `State` was released with, for users and for saved states.

Everything else in the package reads the parts, `state.stages` and `state.bookkeeping`.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

from flax import serialization, struct
from jax import Array

from jenjoi.observations import Observations
from jenjoi.observations.sensors import Sensors
from jenjoi.runtime.slabs import Slab

if TYPE_CHECKING:
    from jenjoi.methods.state import Journal, State

_STATIC = {"pytree_node": False}  # How Flax marks a field that is no leaf.
# The part that holds each attribute. The others are held by the state itself.
HELD_BY = {
    **dict.fromkeys(["seen", "sensors"], "stages"),
    **dict.fromkeys(["last_window", "clock", "latest", "origin"], "bookkeeping"),
    **dict.fromkeys(["std", "journal", "sources", "_slab"], "bookkeeping"),
}


@dataclasses.dataclass(frozen=True)
class Attributes:
    """The arguments of `State(...)`, which `dataclasses.fields` and `dataclasses.replace` see too."""

    window: Array
    key: Array
    memory: Any
    unfinished: tuple["State", Observations] | None = None
    clock: float | None = dataclasses.field(default=None, metadata=_STATIC)
    _: dataclasses.KW_ONLY
    frame: Array | int = 0
    last_window: tuple["State", Observations] | None = None
    earlier: Array | None = None
    seen: Array | None = None
    sensors: Sensors | None = None
    std: tuple[tuple[str, float], ...] | None = dataclasses.field(default=None, metadata=_STATIC)
    latest: float | None = dataclasses.field(default=None, metadata=_STATIC)
    origin: str | None = dataclasses.field(default=None, metadata=_STATIC)
    journal: "Journal | None" = dataclasses.field(default=None, metadata=_STATIC, repr=False)
    sources: tuple[Any, ...] | None = dataclasses.field(default=None, metadata=_STATIC, repr=False)
    _slab: Slab | None = dataclasses.field(default=None, metadata=_STATIC, repr=False)

    def __init_subclass__(cls: Any) -> None:
        """Make a user's subclass of `State` a dataclass and a pytree, as `flax.struct.PyTreeNode` would."""
        if Attributes not in cls.__bases__:
            replace = cls.replace
            struct.dataclass(cls)
            cls.replace = replace  # That of Flax does not know the parts.

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        for name, value in pickled.items():  # An earlier release's pickle has the flat names.
            object.__setattr__(self, name, value)


def _forwarded(part: str, name: str) -> property:
    """A property for the attribute `name` of a `part`. The class is frozen, so users cannot assign to it."""

    def read(state: Attributes) -> Any:
        return getattr(getattr(state, part), name)

    def write(state: Attributes, value: Any) -> None:
        vars(state)[part] = getattr(state, part).replace(**{name: value})

    return property(read, write)


for _name, _part in HELD_BY.items():
    setattr(Attributes, _name, _forwarded(_part, _name.lstrip("_")))


def register_with_flax(kind: Any) -> None:
    """Let `flax.serialization` see a state's arrays under their flat names."""
    names = [field.name for field in dataclasses.fields(kind) if field.metadata != _STATIC]

    def arrays(state: "State") -> dict[str, Any]:
        return {name: getattr(state, name) for name in names}

    serialization.register_serialization_state(
        kind,
        lambda state: serialization.to_state_dict(arrays(state)),
        lambda state, saved: state.replace(**serialization.from_state_dict(arrays(state), saved)),
    )
