"""The progress of a long run, kept in a folder so that the same call can pick it up."""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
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
from jenjoi.storage.checkpoints import saved_item
from jenjoi.storage.format4 import build, describe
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
        description, arrays = store.read(snapshots[-1])
        _require_same(self._folder, description, self._identity)
        leaves, structure = jax.tree.flatten(fresh)
        # A snapshot from an earlier release may lack the last leaves, which keep their fresh values.
        restored = (arrays.get(str(i), leaf) for i, leaf in enumerate(leaves))
        return jax.tree.unflatten(
            structure,
            (
                np.asarray(new).item() if isinstance(old, int | float) else jax.numpy.asarray(new)
                for old, new in zip(leaves, restored, strict=True)
            ),
        )

    def keep(self, tree: Any) -> None:
        """Add a snapshot, and only then drop the earlier ones."""
        if not is_first_process():
            return
        earlier = self._snapshots()
        number = int(earlier[-1].name.removeprefix("snapshot-")) + 1 if earlier else 0
        arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(tree))}
        store.write(
            self._folder / f"snapshot-{number:08d}", {"kind": "run", "identity": self._identity}, arrays
        )
        for snapshot in earlier:
            shutil.rmtree(snapshot)

    def item(self, name: str, code: Any = None) -> Any:
        """The model that `keep_item` wrote under `name`, or None."""
        if is_first_process():
            sweep(self._folder, name)
        if not (self._folder / name).exists():
            return None
        description, arrays = store.read(self._folder / name)
        _require_same(self._folder, description, self._identity)
        return build(saved_item(description, arrays), arrays, code)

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
            description, arrays = store.read(path)
            _require_same(self._folder, description, identity)
            ensemble, mean, spread, state, info, revised, record = build(
                saved_item(description, arrays), arrays
            )
            info = info_from(dict(zip(description["diagnostics"], info, strict=True)))
            result = Result(ensemble, mean, spread, state, info, revised=revised)
            return [result.checked(record and Record(*record))]
        (result,), arrays = compute(), {}
        if self._writes:
            parts = (
                result.ensemble,
                result.mean,
                result.spread,
                result.state,
                tuple(entries(result.info).values()),
                result.revised,
            )
            item = describe((*parts, result._record and tuple(result._record)), arrays)
            about = {"kind": "chunk", "identity": identity, "diagnostics": list(entries(result.info))}
            store.write(path, about | {"item": item}, arrays, part=self._part)
        return [result]

    def _identity_of(self, record: Observations) -> dict[str, str]:
        """Digests of a chunk's observations. An operator or log density is hashed by its traced program."""
        programs = {}
        if isinstance(record, Indirect):
            extra = () if record.arguments is None else (jax.tree.map(lambda x: x[0], record.arguments),)
            frame = jax.ShapeDtypeStruct(self._state_shape, "float32")
            programs["operator"] = code_digest(record.operator, frame, *extra)
        if record.log_density is not None:
            programs["log_density"] = code_digest(record.log_density, *[record.values[:1]] * 2)
        return identity_of(observations=record.replace(**dict.fromkeys(programs)), **programs)


def _require_same(place: Path, description: dict[str, Any], expected: dict[str, Any]) -> None:
    """Refuse to go on with a run that had other inputs."""
    if description["format"] < _FIRST_FORMAT:
        raise ValueError(
            f"{place} holds a run of an earlier release, which did not record all of its inputs; "
            "finish it with that release, or choose another folder"
        )
    found, expected = description.get("identity", {}), json.loads(json.dumps(expected))
    if changed := [name for name in expected | found if found.get(name) != expected.get(name)]:
        raise ValueError(
            f"{place} holds a run with different {', '.join(changed)}; "
            "repeat the original call, or choose another folder"
        )


def _sweep(folder: Path, kind: str) -> None:
    sweep(folder, f"{kind}-{'[0-9]' * 8}")
