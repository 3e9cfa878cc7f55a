"""A state that several processes save together: a folder for each one's slab."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jenjoi.methods.state import State
from jenjoi.runtime.cluster import replacing_together
from jenjoi.runtime.placement import is_first_process
from jenjoi.runtime.slabs import Slab
from jenjoi.storage import store
from jenjoi.storage.format4 import describe

KIND = "state in parts"


def write(folder: Path, state: State, slab: Slab) -> None:
    """Write this process's `slab` of the `state` under `folder`. Every process must call this."""
    arrays: dict[str, Any] = {}
    item = describe(state, arrays)
    axes = {name: slab.axis_of_own(array) for name, array in arrays.items()}
    with replacing_together(folder) as new:
        about = {"kind": "part", "item": item, "axes": axes, "last": slab.last}
        store.write(new / "arrays" / str(slab.first), about, arrays, part=True)
        if is_first_process():
            (new / store.DESCRIPTION).write_text(json.dumps(_layout(slab)) + "\n", encoding="utf-8")


def read(folder: Path, slab: Slab | None) -> tuple[dict[str, Any], dict[str, np.ndarray], Slab | None]:
    """The description, the arrays and the slab read: `slab` if the saved layout matches, else all, joined."""
    whole, own = store.description_of(folder), folder / "arrays" / str(slab and slab.first)
    if slab is not None and whole == _layout(slab):
        return *store.read(own), slab
    parts, first = [], 0
    while first < whole["cells"]:
        description, arrays = store.read(folder / "arrays" / str(first))
        parts.append(arrays)
        first = max(description["last"], first + 1)
    joined = {
        name: parts[0][name] if axis is None else np.concatenate([part[name] for part in parts], axis)
        for name, axis in description["axes"].items()
    }
    return description, joined, None


def _layout(slab: Slab) -> dict[str, Any]:
    """The description of the split. It is the same in every process, so that all of them decide alike."""
    split = {"axis": slab.axis, "cells": slab.space[slab.axis], "width": slab.width}
    return {"format": store.FORMAT, "kind": KIND, "processes": jax.process_count()} | split
