"""Digests of all of a run's inputs, by which a checkpoint tells whether it may be resumed."""

import contextlib
import dataclasses
import hashlib
import inspect
import math
import numbers
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jenjoi.model.model import Model
from jenjoi.model.simulator import Simulator
from jenjoi.runtime.arrays import code_digest, is_labelled
from jenjoi.runtime.placement import Placement

_VALUES_AT_ONCE = 2**22
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(jax.__file__).parents[1]),
    str(Path(__file__).parents[1]),
)


def identity_of(**inputs: Any) -> dict[str, str]:
    """A digest of each of a run's `inputs`, under its name, which is the same in every process.

    An input may be anything. Arrays, tables and xarray objects count by their values and labels, and lazy
    ones are read a part at a time. Models, methods and other objects count by all that they hold, and a
    `Placement` by its precision alone. A model's simulator or denoiser counts by what it computes. Any other
    function or class counts by its code and by the values that it refers to, such as an optimiser's rate.

    Pass every argument but those that cannot change the result, so that a new one is included by default.
    A path counts by its name, so give what was read from it.

    `RunFolder` and `ChunkFolder` take the result, and name the entries that differ when they refuse.
    """
    reader = _Reader()
    for name, value in inputs.items():
        reader.note(name, value)
    return {name: _hashed(*digests) for name, digests in reader.entries.items()}


class _Reader:
    """Hashes values recursively. Code among them gets an entry of its own, so that an error can name it."""

    def __init__(self) -> None:
        self.entries: dict[str, list[str]] = {}
        self._seen: dict[int, tuple[Any, str]] = {}  # Keeps each value alive, so that its id is not reused.

    def note(self, name: str, value: Any) -> None:
        digest = self.digest(value)
        self.entries.setdefault(name, []).append(digest)

    def digest(self, value: Any, owner: Model | None = None) -> str:
        if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
            value = value.item()
        if value is None or isinstance(value, str | bytes | numbers.Number):
            return _hashed(repr(int(value) if isinstance(value, float) and value.is_integer() else value))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            owner = value if isinstance(value, Model) else owner
            parts = [self.digest(part, owner) for part in self._parts(value, owner)]
            self._seen[id(value)] = value, _hashed(*parts)
        return self._seen[id(value)][1]

    def _parts(self, value: Any, owner: Model | None) -> Iterator[Any]:
        """The simpler values that `value` is made of. `owner` is the model that holds it, if any."""
        if owner is not None and (program := _program(value, owner)):
            self.note("simulator or denoiser", program)
        elif isinstance(value, type):
            yield from _class_parts(value)
        elif isinstance(value, types.FunctionType):
            yield from _function_parts(value)
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, Placement):
            yield value.dtype
        elif dataclasses.is_dataclass(value):
            yield type(value)
            for name, held in _attributes(value).items():
                if inspect.isroutine(held) and held is not (owner and owner.process.network):
                    self.note(name, held)
                else:
                    yield name, held
        elif isinstance(value, list | tuple):
            yield from value
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.digest, value))
        elif is_labelled(value):
            held = value.variables if hasattr(value, "data_vars") else value.coords.variables
            arrays = dict(held) | ({} if hasattr(value, "data_vars") else {(value.name,): value.variable})
            yield value.attrs, {name: (x.dims, x.attrs, x) for name, x in arrays.items()}
        elif hasattr(value, "iloc"):
            yield value.attrs, value.index.to_numpy(), getattr(value, "columns", None), value.to_numpy()
        elif isinstance(value, Mapping):
            yield from sorted(value.items(), key=lambda item: self.digest(item[0]))
        elif hasattr(value, "tocoo"):
            yield value.shape, (entries := value.tocsr().tocoo()).row, entries.col, entries.data
        elif hasattr(value, "shape") and hasattr(value, "__array__"):
            yield from _array_parts(value)
        else:
            yield type(value), getattr(value, "__wrapped__", None) or _pickled_parts(value)


def _hashed(*texts: str) -> str:
    return hashlib.sha256(" ".join(texts).encode()).hexdigest()[:16]


def _attributes(instance: Any) -> dict[str, Any]:
    """A dataclass's fields, and whatever else was set on it and is no cache."""
    names = [field.name for field in dataclasses.fields(instance)]
    others = set(getattr(instance, "__dict__", ())) - set(dir(type(instance))) - set(names)
    names += sorted(name for name in others if not name.startswith("_"))
    return {name: getattr(instance, name, None) for name in names}


def _program(code: Any, model: Model) -> str | None:
    """If `code` is the simulator, first guess or denoiser of `model`, a digest of what it computes."""
    is_denoiser = code is model.process.network and not model.process.has_network
    if not (is_denoiser or isinstance(code, Simulator)) or "auxiliary" in getattr(code, "takes", ()):
        return None

    def forecast(model: Model, past: Any, frame: Any) -> Any:
        return model.during(frame).dynamics.expected_future(past)

    past = np.random.default_rng(0).uniform(-1, 1, (1, model.past, *model.domain.shape)).astype(np.float32)
    if getattr(code, "traceable", True):
        return code_digest(forecast, model, past, np.int32(2))
    # Code outside JAX is hashed by its output. Half precision hides how another machine rounds.
    return _hashed(*map(str, _array_parts(np.asarray(forecast(model, past, np.int32(2)), np.float16))))


def _array_parts(array: Any) -> Iterator[Any]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = array.detach().cpu() if hasattr(array, "detach") else array  # A PyTorch weight.
    yield (shape := tuple(array.shape))
    rows = max(_VALUES_AT_ONCE // max(math.prod(shape[1:]), 1), 1)
    whole = not shape or shape[0] <= rows
    for part in [array] if whole else (array[first : first + rows] for first in range(0, shape[0], rows)):
        values = np.asarray(part)
        if np.ma.is_masked(part):
            values = np.where(part.mask, np.nan, values)
        if values.dtype.kind == "f":  # Machines differ in the sign of NaN.
            values = np.where(np.isnan(values), np.nan, values)
        content = repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes()
        yield values.dtype.name, hashlib.sha256(content).hexdigest()


def _is_library(item: Any) -> bool:
    """Whether a class or module is installed code, which is hashed by its name alone."""
    module = inspect.getmodule(item)
    name, path = getattr(module, "__name__", "__main__"), getattr(module, "__file__", None)
    return name != "__main__" and (path is None or path.startswith(_LIBRARIES))


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    specials = ("__call__",) if dataclasses.is_dataclass(kind) else ("__call__", "__init__")
    for base in (base for base in kind.__mro__ if not _is_library(base)):
        for name, member in sorted(vars(base).items()):
            member = inspect.unwrap((member.fget if isinstance(member, property) else None) or member)
            counts = isinstance(member, types.FunctionType | numbers.Number | str | tuple | np.ndarray)
            if counts and (name in specials or not name.startswith("__")):
                yield name, member


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield function.__defaults__, function.__kwdefaults__
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It has not been given a value yet.
            yield cell.cell_contents
    if function.__code__.co_filename.startswith(_LIBRARIES):
        yield function.__module__, function.__code__.co_qualname
        return
    codes, names = [function.__code__], set[str]()
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        constants = [constant for constant in code.co_consts if not isinstance(constant, types.CodeType)]
        names.update(code.co_names)
        yield code.co_code, code.co_names, constants
    for name in sorted(names & function.__globals__.keys()):
        yield (value := function.__globals__[name])
        if isinstance(value, types.ModuleType) and not _is_library(value):
            yield {name: vars(value)[name] for name in names & vars(value).keys()}


def _pickled_parts(value: Any) -> Any:
    """What pickle would keep of `value`. Of a lock, a file or a compiled routine, at most a name is known."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # Each class refuses with an error of its own choice.
        return getattr(value, "__name__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
