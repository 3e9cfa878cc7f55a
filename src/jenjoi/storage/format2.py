"""Format 2, which commit eb1f36f wrote, and its migration to format 3. Nothing here may change.

Only the sensors' memory differs. Whatever else format 3 has added takes its default.
"""

from typing import Any

import numpy as np

_FIRST_OFFSET_VARIANCE = 0.5**2


def upgraded(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Migrate a description from format 2 to format 3, adding any new arrays to `arrays`."""
    if isinstance(node, list):
        return [upgraded(part, arrays) for part in node]
    if not isinstance(node, dict):
        return node
    if "sensors" not in node or len(node) > 1 or "offset_variance" not in (node["sensors"] or ()):
        return {name: upgraded(part, arrays) for name, part in node.items()}
    sensors = node["sensors"]
    offset, variance = (arrays[sensors[name]["array"]] for name in ("offset", "offset_variance"))
    information, zeros = np.maximum(1 / variance - 1 / _FIRST_OFFSET_VARIANCE, 0), np.zeros_like(offset)
    added = {
        "evidence": np.array(2 * [[offset / variance, information, zeros, zeros]]),
        "offset_variance": np.where(information > 0, variance, 0),
        "residual": zeros,
        "habit": np.zeros(2, np.float32),  # It counted repeats, and now sums changes.
    }
    names = {entry: f"{entry} of {sensors['offset']['array']}" for entry in added}
    arrays.update({names[entry]: array for entry, array in added.items()})
    return {"sensors": sensors | {entry: {"array": name} for entry, name in names.items()}}
