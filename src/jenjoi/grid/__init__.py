"""Space: where the cells lie, and everything that depends on that."""

from jenjoi.grid.rectilinear import Grid

__all__ = ["Grid"]
