"""The progress of a long run, kept in a folder so that the same call can pick it up."""

import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

from jenjoi.arrays import digest
from jenjoi.filtering import Result
from jenjoi.io import store
from jenjoi.io.atomic import sweep
from jenjoi.io.checkpoints import build, describe
from jenjoi.methods.kernel import Info
from jenjoi.observations import Observations
from jenjoi.placement import is_first_process

Tree = TypeVar("Tree")


class RunFolder:
    """Numbered snapshots of a pytree. `identity` says which run they belong to; another run's are refused."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._folder = Path(folder)
        self._identity = identity

    def latest(self, fresh: Tree) -> Tree:
        """The last snapshot, with the structure of `fresh`, or `fresh` if there is none."""
        _sweep(self._folder, "snapshot")
        if not (snapshots := self._snapshots()):
            return fresh
        description, arrays = store.read(snapshots[-1])
        require_same(self._folder, description.get("identity", {}), self._identity)
        leaves, structure = jax.tree.flatten(fresh)
        restored = (arrays[str(i)] for i in range(len(leaves)))
        return jax.tree.unflatten(
            structure,
            (
                new.item() if isinstance(old, int | float) else jax.numpy.asarray(new)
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

    def _snapshots(self) -> list[Path]:
        return sorted(self._folder.glob("snapshot-" + "[0-9]" * 8))


class ChunkFolder:
    """The finished chunks of a filter run. Each knows its run and its observations; others are refused."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._folder, self._identity = Path(folder), identity
        _sweep(self._folder, "chunk")
        # Listed once, before the first process can add to it, so that all processes compute the same chunks.
        self._finished = set(self._folder.glob("chunk-*"))

    def recall(self, number: int, observations: Observations, compute: Callable[[], Result]) -> Result:
        """The result of chunk `number`: read if it is there, and else computed and written."""
        path = self._folder / f"chunk-{number:08d}"
        identity = {**self._identity, "observations": digest(observations)}
        if path in self._finished:
            description, arrays = store.read(path)
            require_same(self._folder, description.get("identity", {}), identity)
            ensemble, mean, spread, state, info = build(description["item"], arrays)
            return Result(ensemble, mean, spread, state, Info(*info))
        result, arrays = compute(), {}
        if is_first_process():
            item = describe(
                (result.ensemble, result.mean, result.spread, result.state, tuple(result.info)), arrays
            )
            store.write(path, {"kind": "chunk", "identity": identity, "item": item}, arrays)
        return result


def require_same(place: Path, found: dict[str, Any], expected: dict[str, Any]) -> None:
    """Refuse to go on with a run that had other settings."""
    if changed := [
        name for name, value in json.loads(json.dumps(expected)).items() if found.get(name) != value
    ]:
        raise ValueError(
            f"{place} holds a run with different {', '.join(changed)}; "
            "repeat the original call, or choose another folder"
        )


def _sweep(folder: Path, kind: str) -> None:
    if is_first_process():
        sweep(folder, f"{kind}-{'[0-9]' * 8}")
