"""A folder of named arrays and a JSON description. The only module that knows orbax."""

import contextlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jenjoi.runtime.arrays import digest
from jenjoi.runtime.atomic import replacing
from jenjoi.runtime.extras import extra

FORMAT = 4
DESCRIPTION = "jenjoi.json"
_ZARR = "arrays.zarr"


def write(folder: Path, description: dict[str, Any], arrays: dict[str, Any], *, part: bool = False) -> None:
    """Write `folder` whole or not at all.

    A process's `part` is Zarr, since Orbax lets only the first write.
    """
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    index = {name: [a.dtype.name, a.shape, digest(a)] for name, a in arrays.items()}
    with replacing(folder) as new:
        new.mkdir()
        (_write_zarr if part else _write_orbax)(new, arrays, folder)
        text = json.dumps({"format": FORMAT, **description, "arrays": index})
        (new / DESCRIPTION).write_text(text + "\n", encoding="utf-8")
        try:
            read(new)
        except ValueError as error:
            raise OSError(f"cannot write {folder}: what was written does not read back") from error


def description_of(folder: Path) -> dict[str, Any]:
    """The JSON description in `folder`, without the arrays. A newer format is refused."""
    try:
        description = json.loads((folder / DESCRIPTION).read_text(encoding="utf-8"))
        version = int(description["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder} is not a jenjoi checkpoint, or is truncated: cannot read {DESCRIPTION}"
        ) from error
    if version > FORMAT:
        raise ValueError(f"{folder} has format {version}, newer than this release's {FORMAT}; upgrade jenjoi")
    return description


def read(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The description and the arrays, checked against their digests. Nothing in the folder is run."""
    description = description_of(folder)
    zarr = extra("zarr", "a state that was saved in parts") if (folder / _ZARR).exists() else None
    try:
        index = description["arrays"]
        arrays = {name: np.zeros(shape, dtype) for name, (dtype, shape, _) in index.items()}
        filled = {name: array for name, array in arrays.items() if array.size}
        if zarr is not None:
            arrays |= {name: zarr.open_array(folder / _ZARR / name, mode="r")[...] for name in filled}
        else:
            with _plainly_named(folder.resolve() / "arrays") as place, _checkpointer() as checkpointer:
                arrays |= checkpointer.restore(place, filled)
        arrays = {name: np.asarray(array) for name, array in arrays.items()}
    except Exception as error:  # Orbax and tensorstore raise many kinds.
        raise ValueError(f"{folder} is truncated or damaged: its arrays cannot be read") from error
    for name, array in arrays.items():
        if digest(array) != index[name][2]:
            raise ValueError(f"{folder} is truncated or damaged: array {name} does not match its digest")
    return description, arrays


def _write_orbax(new: Path, arrays: dict[str, np.ndarray], folder: Path) -> None:
    try:
        with _plainly_named(new / "arrays") as place, _checkpointer() as checkpointer:
            # Orbax refuses empty arrays; the index is enough to rebuild them.
            checkpointer.save(place, {name: a for name, a in arrays.items() if a.size})
    except ValueError as error:  # How tensorstore reports a full disk.
        raise OSError(f"cannot write {folder}: {str(error).partition(' [')[0]}") from error
    for marker in new.glob("arrays/commit_success.txt"):
        marker.write_bytes(b"")  # Orbax records the writer's own path there, and models get shared.


def _write_zarr(new: Path, arrays: dict[str, np.ndarray], folder: Path) -> None:
    group = extra("zarr", f"writing {folder}").create_group(new / _ZARR)
    for name, array in arrays.items():
        if array.size:
            group.create_array(name, shape=array.shape, dtype=array.dtype)[...] = array


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """`folder`, or a stand-in for it if Orbax would take its path for a pattern or a URL."""
    if re.fullmatch(r"[\w ./+=,@-]*", folder.as_posix().removeprefix(folder.drive)):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        if existed := folder.exists():
            shutil.copytree(folder, Path(scratch) / folder.name)
        yield Path(scratch) / folder.name
        if not existed:
            shutil.move(Path(scratch) / folder.name, folder)


class _PatientHandler(ocp.type_handlers.NumpyHandler):
    """Reads one array at a time, and keeps failed writes for `_checkpointer` to raise once all have ended.

    Orbax raises at the first failure while the other arrays go on in the background. They would
    recreate a folder that has been cleaned up, and each would print a traceback.
    """

    def __init__(self) -> None:
        super().__init__()
        self.failures: list[Exception] = []

    async def _open_and_write(self, *args: Any, **kwargs: Any) -> None:
        try:
            await super()._open_and_write(*args, **kwargs)
        except Exception as error:
            self.failures.append(error)

    async def deserialize(self, infos: Sequence[Any], args: Sequence[Any] | None = None) -> list[np.ndarray]:
        arrays: list[np.ndarray] = []
        for info in infos:
            arrays += await super().deserialize([info])
        return arrays


@contextlib.contextmanager
def _checkpointer() -> Iterator[ocp.Checkpointer]:
    # Every process holds whole arrays, so one reads or writes without waiting for the others.
    this = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(this, {this}, barrier_sync_key_prefix=f"process-{this}")
    arrays = _PatientHandler()
    unused = ocp.type_handlers.get_type_handler(jax.Array)  # Orbax warns if there is none.
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, arrays), (jax.Array, unused))
    trees = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone, type_handler_registry=registry)
    try:
        with ocp.Checkpointer(trees, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        if arrays.failures:  # The cause of whatever else went wrong after it.
            raise arrays.failures[0]
