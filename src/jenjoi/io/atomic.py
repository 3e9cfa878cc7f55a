"""Writing a file or folder so that a crash or a full disk never leaves half of one."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


def refuse_to_overwrite(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise if `path` holds something and `overwrite` is not set. An empty folder holds nothing."""
    empty = path.is_dir() and not any(path.iterdir())
    if os.path.lexists(path) and not empty and not overwrite:
        raise ValueError(f"{path} already exists; choose another path, or pass {option} to replace it")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move it to `path` only if the block succeeds."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    new, old = scratch / f"new{path.suffix}", scratch / "old"
    try:
        yield new
        if new.is_dir() and path.is_dir():
            path.rename(old)  # One folder cannot replace another in a single step.
        new.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(scratch, ignore_errors=True)
