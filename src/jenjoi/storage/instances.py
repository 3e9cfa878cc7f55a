"""Methods, samplers and guidances in a saved model: the name of a class, and its settings as data."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jenjoi import diffusion, methods
from jenjoi.runtime.settings import LEAF_NAMES, Settings

# The only classes that a file can name. Any other has to be handed to `load`.
_BUILT_IN = {
    name: kind
    for module in (methods, diffusion)
    for name in module.__all__
    if isinstance(kind := getattr(module, name), type) and issubclass(kind, Settings)
}


def is_built_in(kind: type) -> bool:
    return _BUILT_IN.get(kind.__name__) is kind


def arguments(instance: Settings) -> dict[str, Any]:
    """The settings to save for `instance`: a dataclass's non-default arguments, or else its attributes."""
    if _takes_its_fields(type(instance)):
        return instance._given()
    return {name: value for name, value in vars(instance).items() if name != LEAF_NAMES}


def rebuilt(name: str, built_in: bool, data: dict[str, Any], code: Sequence[str], given: Any) -> Settings:
    """Rebuild a saved instance of the class `name`. Settings listed in `code` come from one in `given`."""
    candidates = [(x if isinstance(x, type) else type(x), x) for x in _with_nested(given)]
    matches = [x for kind, x in candidates if kind.__name__ == name and is_built_in(kind) == built_in]
    example = next((x for x in matches if not isinstance(x, type)), None)
    if not built_in and not matches:
        wanted = f"{name}(...)" if code else name
        raise ValueError(f"this model was tuned with your own class; pass it as load(path, method={wanted})")
    kind = _BUILT_IN[name] if built_in else matches[0] if example is None else type(example)
    if example is None and (code or not _takes_its_fields(kind)):
        raise ValueError(
            f"this model was tuned with a {name} that its saved settings cannot rebuild; "
            f"pass one as load(path, method={name}(...)), as calibrate got it"
        )
    if _takes_its_fields(kind):
        return kind(**data, **{setting: getattr(example, setting) for setting in code})
    instance: Any = copy.copy(example)
    vars(instance).update(data)
    return instance


def _takes_its_fields(kind: type) -> bool:
    """Whether the constructor is a dataclass's, and not written by hand."""
    owner = next(base for base in kind.__mro__ if "__init__" in vars(base))
    return owner is object or "__dataclass_fields__" in vars(owner)


def _with_nested(given: Any) -> Iterator[Any]:
    for item in jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, Settings)):
        if isinstance(item, Settings) or (isinstance(item, type) and issubclass(item, Settings)):
            yield item
        if isinstance(item, Settings):
            yield from _with_nested(list(arguments(item).values()))
