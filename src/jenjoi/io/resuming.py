"""The progress of a long run, kept in a folder so that the same call can pick it up."""

import json
import os
import shutil
from pathlib import Path
from typing import Any, TypeVar

import jax

from jenjoi.io import store

Tree = TypeVar("Tree")


class RunFolder:
    """Numbered snapshots of a pytree. `identity` says which run they belong to; another run's are refused."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._folder = Path(folder)
        self._identity = json.loads(json.dumps(identity))

    def latest(self, fresh: Tree) -> Tree:
        """The last snapshot, with the structure of `fresh`, or `fresh` if there is none."""
        if not (snapshots := self._snapshots()):
            return fresh
        description, arrays = store.read(snapshots[-1])
        changed = [
            name for name, value in self._identity.items() if description["identity"].get(name) != value
        ]
        if changed:
            raise ValueError(
                f"{self._folder} holds a run with different {', '.join(changed)}; "
                "repeat the original call, or choose another folder"
            )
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
