"""Shorter XLA compile times: a persistent cache, and cheaper compiler options on CPU."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

# A filter is hundreds of small loops, which gain nothing from the optimiser's expensive passes.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def cache_compilations() -> None:
    """Cache compiled programs in the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another.

    Entry points call this. The library leaves it to its caller.
    """
    _replace_damaged_entries()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jenjoi"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # Compute nodes often have a read-only home, and a cache is only a saving.
        jax.config.update("jax_compilation_cache_dir", str(folder))


@functools.cache
def _replace_damaged_entries() -> None:
    """Make JAX delete cache entries that it cannot read. It never overwrites one that a kill truncated."""
    from jax._src import compilation_cache

    if (read := getattr(compilation_cache, "get_executable_and_time", None)) is None:
        return

    def read_or_remove(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except Exception:  # Each decompressor raises its own type. JAX warns if the removal fails too.
            Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
            return None, None

    compilation_cache.get_executable_and_time = read_or_remove  # type: ignore[assignment]


def quickly_compiled(
    function: Callable[..., Any], *static: str, donated: str | None = None
) -> Callable[..., Any]:
    """`jax.jit(function)`, which on CPU compiles in about half the time, except inside another `jit`."""
    outermost = not isinstance(jax.lax.neg(np.float32(0)), jax.core.Tracer)
    optimises = not jax.config.values["jax_disable_most_optimizations"]
    quick = outermost and jax.default_backend() == "cpu" and optimises
    return _jitted(function, static, donated, quick)


@functools.cache
def _jitted(
    function: Callable[..., Any], static: tuple[str, ...], donated: str | None, quick: bool
) -> Callable[..., Any]:
    options = _known_options() if quick else None
    return jax.jit(function, static_argnames=static, donate_argnames=donated, compiler_options=options)


@functools.cache
def _known_options() -> dict[str, Any]:
    """The `_QUICK` options that this version of XLA accepts. They are internal, and may be removed."""
    lowered, known = jax.jit(jax.lax.neg).lower(np.float32(0)), {}
    for name, value in _QUICK.items():
        with contextlib.suppress(RuntimeError):
            lowered.compile({name: value})
            known[name] = value
    return known
