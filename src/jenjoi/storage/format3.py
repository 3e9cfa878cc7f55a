"""Format 3, which commit dc785c8 wrote, and its migration to format 4. Nothing here may change.

Its models all had their channels last, and its simulators were all written in JAX. Their
corrections saw one frame, and had no jump and no gap.
"""

from typing import Any

import numpy as np

_IMPLIED = {"model": {"leading_channels": False}, "simulator": {"traceable": True}}


def upgraded(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Migrate a description from format 3 to format 4, adding any new arrays to `arrays`."""
    if isinstance(node, list):
        return [upgraded(part, arrays) for part in node]
    if not isinstance(node, dict):
        return node
    kind, content = next(iter(node.items()))
    if not isinstance(content, dict):
        return {kind: upgraded(content, arrays)}
    entries = {name: upgraded(part, arrays) for name, part in content.items()}
    if kind == "model" and entries.get("correction"):
        entries["correction"] = _widened(entries["correction"]["dict"], arrays)
    return {kind: entries | _IMPLIED.get(kind, {})}


def _widened(layers: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
    """A correction's `layers` with zero weights for those that format 4 adds, so its output is the same."""
    last = layers["Dense_3"]["dict"]["kernel"]["array"]
    width, channels = len(arrays[last]), arrays[last].shape[1] // 128

    def zeros(*shape: int) -> Any:
        arrays[name := f"zeros {shape}"] = np.zeros(shape, np.float32)
        return {"array": name}

    def head(count: int) -> Any:
        return {"dict": {"bias": zeros(channels * count), "kernel": zeros(width, channels * count)}}

    in_time = {"dict": {"kernel": zeros(23 * channels, width)}}
    return {
        "dict": layers | {"in_time": in_time, "departures": head(13), "jump": head(2), "gap": zeros(channels)}
    }
