"""Checks on the paths that a command will write to."""

import os
from pathlib import Path

from jenjoi.data.formats.containers import is_zarr
from jenjoi.runtime.atomic import refuse_to_overwrite, require_writable
from jenjoi.runtime.extras import extra


def check_file(path: Path | None, overwrite: bool, *inputs: Path | None) -> None:
    if path is None:
        return
    require_writable(path)
    if os.path.lexists(path) and not path.is_file() and not path.is_dir():
        raise ValueError(f"{path} is a device, a pipe or a broken link; expected the name of a file to write")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; expected the name of a file to write")
    if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is also an input; choose another path")
    refuse_to_overwrite(path, overwrite, "--overwrite")


def check_zarr(path: Path, overwrite: bool, *others: Path | None) -> None:
    extra("zarr", "writing Zarr")
    require_writable(path)
    if os.path.lexists(path) and not (path.is_dir() and (is_zarr(path) or not any(path.iterdir()))):
        raise ValueError(f"{path} holds something other than a Zarr store; choose another path")
    if any(other is not None and other.resolve().is_relative_to(path.resolve()) for other in others):
        raise ValueError(f"{path} is also an input or another output, or holds one; choose another path")
    refuse_to_overwrite(path, overwrite, "--overwrite")


def check_apart(checkpoint: Path | None, *others: Path | None) -> None:
    for other in others:
        if checkpoint and other and checkpoint.resolve().is_relative_to(other.resolve()):
            raise ValueError(f"--checkpoint {checkpoint} lies in {other}; choose a folder of its own")


def check_distinct(*outputs: Path | None) -> None:
    given = [path.resolve() for path in outputs if path is not None]
    if len(set(given)) < len(given):
        raise ValueError("two outputs have the same path; choose another for one of them")
