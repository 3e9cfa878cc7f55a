"""The saved state of a daily cycle, and the one before it."""

from pathlib import Path
from typing import Any

import jenjoi
from jenjoi.data.formats.containers import is_zarr
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.methods import State
from jenjoi.runtime.atomic import local_path, recover
from jenjoi.runtime.slabs import Slab
from jenjoi.storage import store
from jenjoi.storage.checkpoints import check_destination, opened


def previous(folder: Path) -> Path:
    """Where the state before that in `folder` is kept."""
    return folder.resolve().with_name(folder.resolve().name + ".previous")


def read_initial(path: Path, slab: Slab | None = None) -> Any:
    """A saved state, of which the `slab` will do; or the frames in a gridded file."""
    recover(path := local_path(path))
    if not path.exists():
        raise ValueError(f"--initial {path} does not exist")
    return opened(path, slab=slab) if path.is_dir() and not is_zarr(path) else open_gridded(path)


def check_state(folder: Path, overwrite: bool, *others: Path) -> None:
    """Raise if the state, or the one before it, cannot be saved."""
    check_destination(folder, overwrite, "--overwrite")
    if (folder / store.DESCRIPTION).exists():
        check_destination(previous(folder), True)
    if {folder.resolve(), previous(folder)} & {path.resolve() for path in others}:
        raise ValueError(f"--save-state {folder} is also the model or the output; choose another path")


def save_state(state: State, folder: Path, initial: Any, overwrite: bool) -> None:
    """Save `state`. If that replaces another, the state that this run began from is kept beside it."""
    if (folder / store.DESCRIPTION).exists():
        before = initial if isinstance(initial, State) else opened(folder, slab=state._slab)
        jenjoi.save(before, previous(folder), overwrite=True)
    jenjoi.save(state, folder, overwrite=overwrite)
