"""Model grids: their geometry, localisation and spectral bases."""

from jenjoi.grid.rectilinear import Grid
from jenjoi.grid.rings import Rings
from jenjoi.grid.sites import Sites, Unordered
from jenjoi.grid.surface import Surface

__all__ = ["Grid", "Rings", "Sites", "Surface", "Unordered"]
