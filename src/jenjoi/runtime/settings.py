"""Frozen dataclasses of settings as pytrees, so that a new value compiles nothing and JAX can trace it."""

import contextlib
import copy
import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from jenjoi.runtime.arrays import is_traced

Kind = TypeVar("Kind", bound="Settings")
Found = TypeVar("Found")

# JAX may put anything in a leaf's place, so an instance that it has rebuilt remembers which were leaves.
LEAF_NAMES = "_leaf_names"
_WHOLE = "_is_whole"  # Marks an instance that has no leaves, and so is compiled in as it is.
_UNTRACEABLE: set[Any] = set()


class Unstated(int):
    """A default that can be told from the same number given by the user."""


class Settings:
    """The base of methods, samplers and guidances. Each subclass is registered as a pytree automatically.

    Floats, arrays, containers of those and nested settings are leaves. Whole numbers, flags, text, None
    and functions are static: they may change the program's shape.

    Attributes:
        _switches: The floats for which 0 or infinity leaves a part of the program out, and so is static.
    """

    _switches: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # Registered on first use, so that the class's decorators have already run.
        _register(cls)  # type: ignore[arg-type]
        return super().__new__(cls)

    def _require(self, at_least: float, *names: str, at_most: float = math.inf) -> None:
        """Refuse any of `names` outside [`at_least`, `at_most`]. Traced values and "500 km" pass."""
        for name in names:
            value = getattr(self, name)
            if isinstance(value, list | np.ndarray) and np.ndim(value):
                object.__setattr__(self, name, tuple(value))  # So that it hashes.
            numbers = [x for x in jax.tree.leaves(value) if not (isinstance(x, str) and name == "bandwidth")]
            if not is_traced(numbers) and not all(np.all((at_least <= x) & (x <= at_most)) for x in numbers):
                limits = f"at least {at_least}" if at_most == math.inf else f"{at_least} to {at_most}"
                raise ValueError(f"{type(self).__name__}: {name} is {value}; expected {limits}")

    def _is_default(self, name: str) -> bool:
        field = getattr(self, "__dataclass_fields__", {}).get(name)
        if field is None or isinstance(field.default, Unstated) != isinstance(getattr(self, name), Unstated):
            return False
        return is_fixed_at(getattr(self, name), field.default)

    def _given(self) -> dict[str, Any]:
        """The arguments that would build these settings again, less those that are at their default."""
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        names = [field.name for field in fields if field.init]
        return {name: getattr(self, name) for name in names if not self._is_default(name)}

    def _is_static(self, name: str) -> bool:
        """Whether the setting `name` is one of the `_switches` and is at 0 or infinity."""
        return name in self._switches and any(is_fixed_at(getattr(self, name), x) for x in (0, math.inf))

    def _require_defaults(self, reason: str, *names: str) -> None:
        """Refuse settings that would have no effect."""
        for name in names:
            if not self._is_default(name):
                raise ValueError(f"{type(self).__name__}: {name} is given, but {reason}")


def is_fixed_at(value: Any, constant: Any) -> bool:
    """Whether `value` is known to equal `constant` when the program is compiled."""
    return not is_traced(value) and bool(np.all(value == constant))


def traced_if_possible(run: Callable[[Kind], Found], settings: Kind) -> Found:
    """`run(settings)`, retried with static settings if a user's class cannot be traced, as with an `if`."""
    if (structure := jax.tree.structure(settings)) not in _UNTRACEABLE or is_traced(settings):
        try:
            return run(jax.tree.map(_in_single_precision, settings))
        except (TypeError, ValueError, IndexError):
            if not _is_users(settings) or is_traced(settings):
                raise
    whole = copy.copy(settings)
    vars(whole)[_WHOLE] = True
    found = run(whole)
    _UNTRACEABLE.add(structure)
    return found


def _in_single_precision(leaf: Any) -> Any:
    """Fields are float32 under `jax_enable_x64` too, and a setting must not widen them."""
    return leaf.astype(np.float32) if getattr(leaf, "dtype", None) == np.float64 else leaf


def _is_users(settings: Settings) -> bool:
    """Whether the class of `settings`, or of any that it holds, is defined outside this package."""
    nested = [value for value in _values(settings).values() if isinstance(value, Settings)]
    return not type(settings).__module__.startswith("jenjoi.") or any(map(_is_users, nested))


@functools.cache
def _register(kind: type) -> None:
    with contextlib.suppress(ValueError):  # Its author has registered it in a way of their own.
        jax.tree_util.register_pytree_with_keys(kind, _flattened, _rebuilt)


def _values(settings: Settings) -> dict[str, Any]:
    slots = {name: getattr(settings, name) for name in getattr(settings, "__slots__", ()) if name[:2] != "__"}
    return {name: value for name, value in (vars(settings) | slots).items() if name != LEAF_NAMES}


def _flattened(settings: Settings) -> tuple[list[tuple[Any, Any]], Any]:
    if _WHOLE in vars(settings):
        return [], settings
    values, names = _values(settings), vars(settings).get(LEAF_NAMES)
    if names is None:
        fields = getattr(settings, "__dataclass_fields__", {})
        floats = [name for name in values if name in fields and _takes_floats(fields[name].type)]
        values |= {name: jax.tree.map(_as_float, values[name]) for name in floats}
        names = tuple(
            name for name, value in values.items() if _is_numeric(value) and not settings._is_static(name)
        )
    leaves = [(jax.tree_util.GetAttrKey(name), values.pop(name)) for name in names]
    return leaves, (type(settings), names, tuple(values.items()))


def _rebuilt(structure: Any, leaves: Any) -> Any:
    if isinstance(structure, Settings):
        return structure
    kind, names, fixed = structure
    settings = object.__new__(kind)
    for name, value in [*fixed, *zip(names, leaves, strict=True), (LEAF_NAMES, names)]:
        object.__setattr__(settings, name, value)
    return settings


def _takes_floats(annotation: Any) -> bool:
    words = set(re.findall(r"\w+", str(annotation)))
    return "float" in words and "int" not in words


def _as_float(value: Any) -> Any:
    """An integer or NumPy scalar as a float, so that `strength=1` shares the program of `strength=0.5`."""
    return float(value) if isinstance(value, int | np.number) and not isinstance(value, bool) else value


def _is_numeric(value: Any) -> bool:
    parts = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Settings))
    return bool(parts) and all(isinstance(x, float | np.ndarray | jax.Array | Settings) for x in parts)
