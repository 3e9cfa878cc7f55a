"""The progress of a long run, kept in a folder so that the same call can pick it up."""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jenjoi.cycle.quality import Record
from jenjoi.cycle.result import Result
from jenjoi.methods.diagnostics import entries, info_from
from jenjoi.observations import Indirect, Observations
from jenjoi.runtime.arrays import code_digest
from jenjoi.runtime.atomic import local_path, require_writable, sweep
from jenjoi.runtime.placement import is_first_process
from jenjoi.runtime.slabs import Slab
from jenjoi.storage import store
from jenjoi.storage.checkpoints import restored
from jenjoi.storage.format4 import describe
from jenjoi.storage.identity import identity_of

_FIRST_FORMAT = 4  # The first format whose run identities come from `identity_of`.

Tree = TypeVar("Tree")


class RunFolder:
    """Numbered snapshots of a pytree. `identity` says which run they belong to; another run's are refused."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._folder = local_path(folder)
        require_writable(self._folder / "snapshot")
        self._identity = identity

    def latest(self, fresh: Tree) -> Tree:
        """The last snapshot, with the structure of `fresh`, or `fresh` if there is none."""
        if is_first_process():
            _sweep(self._folder, "snapshot")
        if not (snapshots := self._snapshots()):
            return fresh
        _, arrays = _read_same_run(snapshots[-1], self._identity)
        leaves, structure = jax.tree.flatten(fresh)
        for i, leaf in enumerate(leaves):
            # A snapshot from an earlier release may lack the last leaves, which keep their fresh values.
            saved = arrays.get(str(i), leaf)
            leaves[i] = np.asarray(saved).item() if isinstance(leaf, int | float) else jnp.asarray(saved)
        return jax.tree.unflatten(structure, leaves)

    def keep(self, tree: Any) -> None:
        """Add a snapshot, and only then drop the earlier ones."""
        if not is_first_process():
            return
        earlier = self._snapshots()
        number = int(earlier[-1].name.removeprefix("snapshot-")) + 1 if earlier else 0
        arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(tree))}
        about = {"kind": "run", "identity": self._identity}
        store.write(self._folder / f"snapshot-{number:08d}", about, arrays)
        for snapshot in earlier:
            shutil.rmtree(snapshot)

    def item(self, name: str, code: Any = None) -> Any:
        """The model that `keep_item` wrote under `name`, or None."""
        if is_first_process():
            sweep(self._folder, name)
        if not (self._folder / name).exists():
            return None
        return restored(*_read_same_run(self._folder / name, self._identity), code)

    def keep_item(self, name: str, model: Any) -> None:
        if is_first_process():
            arrays: dict[str, Any] = {}
            about = {"kind": "model", "identity": self._identity, "item": describe(model, arrays)}
            store.write(self._folder / name, about, arrays)

    def _snapshots(self) -> list[Path]:
        return sorted(self._folder.glob("snapshot-" + "[0-9]" * 8))


class ChunkFolder:
    """The finished chunks of a filter run. A chunk from another run or other observations is refused.

    A process that keeps only its `slab` has a subfolder of its own.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Any],
        state_shape: tuple[int, ...],
        slab: Slab | None = None,
    ) -> None:
        self._folder, self._identity, self._state_shape = local_path(folder), identity, state_shape
        self._part, self._writes = slab is not None, slab is not None or is_first_process()
        if slab is not None:
            self._folder /= f"axis-{slab.axis}-cells-{slab.first}-{slab.last}"
        require_writable(self._folder / "chunk")
        if self._writes:
            _sweep(self._folder, "chunk")
        # Listed once, before any process can add to it, so that all of them compute the same chunks.
        self._finished = sorted(self._folder.glob("chunk-*"))
        if slab is not None:
            del self._finished[int(multihost_utils.process_allgather(len(self._finished)).min()) :]

    def recall(
        self, number: int, records: Sequence[Observations], compute: Callable[[], list[Result]]
    ) -> list[Result]:
        """The result of chunk `number`: read if it is there, and else computed and written."""
        path = self._folder / f"chunk-{number:08d}"
        identity = self._identity | self._identity_of(*records)
        if path in self._finished:
            description, arrays = _read_same_run(path, identity)
            ensemble, mean, spread, state, info, revised, record = restored(description, arrays)
            info = info_from(dict(zip(description["diagnostics"], info, strict=True)))
            result = Result(ensemble, mean, spread, state, info, revised=revised)
            return [result.checked(record and Record(*record))]
        (result,), arrays = compute(), {}
        if self._writes:
            info, record = entries(result.info), result._record and tuple(result._record)
            fields = result.ensemble, result.mean, result.spread
            item = describe((*fields, result.state, tuple(info.values()), result.revised, record), arrays)
            about = {"kind": "chunk", "identity": identity, "diagnostics": list(info)}
            store.write(path, about | {"item": item}, arrays, part=self._part)
        return [result]

    def _identity_of(self, record: Observations) -> dict[str, str]:
        """Digests of a chunk's observations. An operator or log density is hashed by its traced program."""
        programs = {}
        if isinstance(record, Indirect):
            programs["operator"] = code_digest(record.operator, *record._example(self._state_shape))
        if record.log_density is not None:
            programs["log_density"] = code_digest(record.log_density, *[record.values[:1]] * 2)
        return identity_of(observations=record.replace(**dict.fromkeys(programs)), **programs)


def _read_same_run(path: Path, expected: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The description and the arrays at `path`, in a run's folder. A run with other inputs is refused."""
    description, arrays = store.read(path)
    if description["format"] < _FIRST_FORMAT:
        raise ValueError(
            f"{path.parent} holds a run of an earlier release, which did not record all of its inputs; "
            "finish it with that release, or choose another folder"
        )
    found, expected = description.get("identity", {}), json.loads(json.dumps(expected))
    if changed := [name for name in expected | found if found.get(name) != expected.get(name)]:
        raise ValueError(
            f"{path.parent} holds a run with different {', '.join(changed)}; "
            "repeat the original call, or choose another folder"
        )
    return description, arrays


def _sweep(folder: Path, kind: str) -> None:
    sweep(folder, f"{kind}-{'[0-9]' * 8}")
