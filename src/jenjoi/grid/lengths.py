"""Lengths as users write them: a number of cells, or text such as "500 km"."""

import re

Bandwidth = float | str | tuple[float | str, ...]


def kilometres(length: str) -> float:
    """A `length` such as "500 km" or "800 m" as a number of kilometres."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)\s*(k?)m\s*", length)
    if found is None or not float(found[1]):
        raise ValueError(f"the length is {length!r}; expected a positive one such as '500 km' or '800 m'")
    return float(found[1]) / (1 if found[2] else 1000)
