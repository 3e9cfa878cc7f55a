"""Format 3, which commit dc785c8 wrote, and its migration to format 4. Nothing here may change.

Its models all had their channels last, and its simulators were all written in JAX.
"""

from typing import Any

_IMPLIED = {"model": {"leading_channels": False}, "simulator": {"traceable": True}}


def upgraded(node: Any) -> Any:
    """A description in format 3 as one in format 4."""
    if isinstance(node, list):
        return [upgraded(part) for part in node]
    if not isinstance(node, dict):
        return node
    kind, content = next(iter(node.items()))
    if not isinstance(content, dict):
        return {kind: upgraded(content)}
    return {kind: {name: upgraded(part) for name, part in content.items()} | _IMPLIED.get(kind, {})}
