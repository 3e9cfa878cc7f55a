"""What a training run keeps in its checkpoint folder, so that it can resume on any machine."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jenjoi.runtime.atomic import local_path
from jenjoi.storage.identity import identity_of
from jenjoi.training.archive.record import Record


class Checkpoint:
    """The models and optimiser states of one run. With no `folder`, nothing is kept.

    The `record` and the other `inputs` identify the run. `code` is the user's networks, simulator and
    methods, which `load` needs.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, record: Record, inputs: dict[str, Any], code: Any
    ) -> None:
        self._folder = None if folder is None else local_path(folder)
        self._code = code
        self._identity: dict[str, str] = {}
        if folder is not None:
            data = [identity_of(block=block) for block in record.blocks()]
            self._identity = identity_of(**inputs) | identity_of(data=data, labels=repr(record.labels))

    def resumed(self, stage: str, fresh: Any) -> tuple[Any, Callable[[Any], None]]:
        """The latest saved state of `stage`, or else `fresh`; and a function that saves later ones."""
        if self._folder is None:
            return fresh, lambda state: None
        runs = self._opened(self._folder / stage)
        return runs.latest(fresh), runs.keep

    def model(self, name: str) -> Any:
        """The model, or the tree of models and arrays, that was `kept` under `name`, if any."""
        return None if self._folder is None else self._opened(self._folder).item(name, self._code)

    def kept(self, name: str, model: Any) -> Any:
        """Save `model` under `name`, and return it."""
        if self._folder is not None:
            self._opened(self._folder).keep_item(name, model)
        return model

    def _opened(self, folder: Path) -> Any:
        from jenjoi.storage.resuming import RunFolder

        return RunFolder(folder, self._identity)
