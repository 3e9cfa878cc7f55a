"""Finding dimensions by name, and places on a grid by coordinate."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from jenjoi.model.labels import Labels
from jenjoi.model.model import Model

TIME_NAMES = (
    "time",
    "valid_time",
    "datetime",
    "date_time",
    "timestamp",
    "valid",
    "date",
    "timestep",
    "times",
    "frame",
    "t",
)
ENSEMBLE_NAMES = ("member", "trajectory", "realization", "ensemble", "number", "run", "sample")
_LONGITUDES = ("lon", "longitude", "long", "lng")
_SYNONYMS = (TIME_NAMES, _LONGITUDES, ("lat", "latitude"))


def labels_of(model: Model) -> Labels:
    """The model's labels. One trained on arrays has cell numbers x, y, z and frame numbers for time."""
    if model.labels is not None:
        return model.labels
    variables = tuple(f"u{i}" for i in range(len(model.mean))) if model.has_channels else ("u",)
    coords = tuple(tuple(range(size)) for size in model.space)
    return Labels(
        variables, ("x", "y", "z")[: len(coords)], coords, time_step=1.0, dataset=model.has_channels
    )


def find(name: str, candidates: Iterable[Any], synonyms: Iterable[str] = ()) -> Any:
    """The candidate that is `name`, or is so but for case, or is another word for it; else None."""
    candidates = list(candidates)
    if name in candidates:
        return name
    plain = {str(candidate).casefold(): candidate for candidate in candidates}
    words = [
        name.casefold(),
        *synonyms,
        *(word for group in _SYNONYMS if name.casefold() in group for word in group),
    ]
    return next((plain[word] for word in words if word in plain), None)


def is_longitude(labels: Labels, axis: int) -> bool:
    units = json.loads(labels.attrs).get(labels.dims[axis], {}).get("units", "")
    return labels.dims[axis].casefold() in _LONGITUDES or str(units).casefold() in (
        "degrees_east",
        "degree_east",
    )


def positions(
    labels: Labels, axis: int, values: np.ndarray, periodic: bool, tolerance: float = 1e-4
) -> np.ndarray:
    """Coordinate `values` as fractional cell numbers; NaN outside a bounded axis.

    A value within `tolerance` cells of a cell is taken to be on it.
    """
    grid, values = np.array(labels.coords[axis], float), np.asarray(values, float)
    if is_longitude(labels, axis):
        grid = np.unwrap(grid, period=360)
        middle = (grid[0] + grid[-1]) / 2
        values = (values - middle + 180) % 360 - 180 + middle
    if len(grid) == 1:
        return np.where(np.isclose(values, grid[0]), 0.0, np.nan)
    if grid[-1] < grid[0]:
        grid, values = -grid, -values
    spacing = (grid[-1] - grid[0]) / (len(grid) - 1)
    if periodic:
        grid = np.append(grid, grid[-1] + spacing)
        values = (values - grid[0]) % (grid[-1] - grid[0]) + grid[0]
    # Coordinates are often stored in float32, so one on the edge may miss it by that rounding.
    slack = tolerance * spacing + 2e-7 * np.abs(grid).max()
    inside = (values >= grid[0] - slack) & (values <= grid[-1] + slack)
    cells = np.interp(values, grid, np.arange(len(grid)))
    cells = np.where(np.abs(cells - np.round(cells)) < slack / spacing, np.round(cells), cells)
    return np.where(inside, cells % len(labels.coords[axis]), np.nan)


def cell_order(labels: Labels, axis: int, values: np.ndarray, name: str) -> np.ndarray:
    """The order that puts coordinate `values` on the grid; they must be that grid's."""
    grid = labels.coords[axis]
    cells = positions(labels, axis, values, periodic=False, tolerance=0.02)
    if not np.array_equal(np.sort(cells), np.arange(len(grid))):
        raise ValueError(
            f"{name} is on another grid: {labels.dims[axis]} has {len(values)} values from "
            f"{min(values, default=0):g} to {max(values, default=0):g}; "
            f"expected {len(grid)} from {grid[0]:g} to {grid[-1]:g}"
        )
    return np.argsort(cells)
