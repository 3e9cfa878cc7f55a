"""Converting, checking and hashing the arrays, numbers and keys that users pass in."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether the caller's `jit` or `vmap` hides any of the values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_labelled(x: Any) -> bool:
    """Whether `x` is an xarray object, without importing xarray."""
    return hasattr(x, "dims") and hasattr(x, "coords")


def is_table(x: Any) -> bool:
    """Whether `x` is a DataFrame or a dictionary of columns, without importing pandas."""
    return isinstance(x, dict) or hasattr(x, "iloc")


def as_floats(x: Any, name: str) -> Any:
    """`x` as float32, with NaN where it is masked: a NumPy array, unless it is being traced."""
    if is_traced(x):
        return jax.numpy.asarray(x, np.float32)
    try:
        if isinstance(x, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in x):
            x = np.ma.stack(x)
        if x is None or np.iscomplexobj(x):
            raise TypeError("it is complex" if x is not None else "it is None")
        with np.errstate(over="ignore"):
            return np.ma.filled(np.ma.asarray(x, np.float32), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of real numbers: {error}") from None


def digest(tree: Any) -> str:
    """A short hash of the values in `tree`."""
    hashed = hashlib.sha256()
    for leaf in _in_fixed_order(tree):
        hashed.update(np.asarray(leaf).tobytes())
    return hashed.hexdigest()[:16]


def _in_fixed_order(tree: Any) -> Iterator[Any]:
    """The leaves of `tree`. A node may list its own in `_digested`, so that regrouping keeps the hash."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_digested")):
        yield from _in_fixed_order(leaf._digested()) if hasattr(leaf, "_digested") else [leaf]


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A short hash of the program that `function` lowers to, with the constants that it closes over."""
    program = jax.jit(lambda *given: function(*given)).trace(*arguments).lower(lowering_platforms=("cpu",))
    return hashlib.sha256(program.as_text().encode()).hexdigest()[:16]


def require_positive(value: float, name: str) -> None:
    if not 0 < value < np.inf:
        raise ValueError(f"{name} is {value}; expected a positive number")


def require_count(value: Any, name: str, at_least: int = 1) -> None:
    """Refuse anything but a whole number from `at_least` up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < at_least:
        raise ValueError(f"{name} is {value!r}; expected a whole number, at least {at_least}")


def as_key(key: Any) -> jax.Array:
    """A typed JAX key from a key of either style, or from a seed. None is seed 0."""
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    if not hasattr(key, "dtype"):
        raise ValueError(f"key is {key!r}; expected a JAX key such as jax.random.key(0)")
    typed = key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    if typed.shape:
        raise ValueError(f"key has shape {typed.shape}; expected a single key")
    return typed
