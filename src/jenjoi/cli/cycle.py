"""The saved state of a daily cycle, and the one before it."""

from pathlib import Path
from typing import Any

import jenjoi
from jenjoi.data.formats.containers import is_zarr
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.methods import State
from jenjoi.runtime.arrays import is_table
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
        before = initial if isinstance(initial, State) else opened(folder, slab=state.bookkeeping.slab)
        jenjoi.save(before, previous(folder), overwrite=True)
    jenjoi.save(state, folder, overwrite=overwrite)


def described(paths: list[Path], sources: list[Any]) -> tuple[Any, ...]:
    """The name of each file, and those of its stations; None for a grid."""

    def stations(source: Any) -> tuple[str, ...] | None:
        if not is_table(source):
            return None
        return tuple(source["station"].dropna().unique()) if "station" in source else ()

    return tuple((path.name, stations(source)) for path, source in zip(paths, sources, strict=True))


def require_repeat(folder: Path, sources: tuple[Any, ...], slab: Slab | None) -> None:
    """Refuse to run a cycle's last day again from `sources` that lack some of what it had."""
    names, stations = {name for name, _ in sources}, {x for _, own in sources for x in own or ()}
    for name, own in opened(folder, slab=slab).bookkeeping.sources or ():
        if name not in names and not (own and set(own) <= stations):
            raise ValueError(
                f"{folder} is past these observations, and running its day again would lose those of {name}. "
                "Give that file too, or its correction under that name; or cycle with --late"
            )
