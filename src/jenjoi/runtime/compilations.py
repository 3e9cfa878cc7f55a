"""JAX's cache of compiled programs on disk. Entry points turn it on; the library leaves it to its caller."""

import os
from pathlib import Path

import jax


def cache_compilations() -> None:
    """Keep programs in the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jenjoi"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # Compute nodes often have a read-only home, and a cache is only a saving.
        jax.config.update("jax_compilation_cache_dir", str(folder))
