"""Figures of an ensemble. Each function returns a matplotlib object and leaves pyplot's state alone.

They take one field: arrays `(member, time, *space)` and `(time, *space)`, or DataArrays.
"""

from jenjoi.plot.curves import ranks, scores
from jenjoi.plot.maps import animation, fields

__all__ = ["animation", "fields", "ranks", "scores"]
