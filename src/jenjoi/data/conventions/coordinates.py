"""Identifying a grid's coordinates (CF 4), and locating values along one of its axes."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jenjoi.data.conventions import units
from jenjoi.data.conventions.names import LATITUDES, LEVELS, LONGITUDES, find
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model

# The usual names of the horizontal axes, on the sphere and in a plane.
HORIZONTAL = {"lat": LATITUDES, "lon": LONGITUDES, "y": ("y", "northing"), "x": ("x", "easting")}
PAIRS = (("lat", "lon"), ("y", "x"))
_VERTICAL = ("depth", "height", "altitude", "air_pressure", "sea_water_pressure", "model_level_number")


def labels_of(model: Model) -> Labels:
    """The model's labels. One trained on arrays has cell numbers x, y, z and frame numbers for time."""
    if model.domain.labels is not None:
        return model.domain.labels
    variables = tuple(f"u{i}" for i in range(len(model.domain.mean))) if model.domain.has_channels else ("u",)
    coords = tuple(tuple(range(size)) for size in model.space)
    return Labels(
        variables, ("x", "y", "z")[: len(coords)], coords, time_step=1.0, dataset=model.domain.has_channels
    )


def attributes(labels: Labels, name: str) -> dict[str, Any]:
    """The attributes of the variable or coordinate `name` in the training data."""
    return json.loads(labels.attrs).get(name, {})


def attribute(labels: Labels, name: str, key: str) -> Any:
    return attributes(labels, name).get(key)


def is_longitude(labels: Labels, axis: int) -> bool:
    return _is_angle(labels, axis, "longitude")


def is_latitude(labels: Labels, axis: int) -> bool:
    return _is_angle(labels, axis, "latitude")


def is_marked(attrs: dict[Any, Any], kind: str) -> bool:
    """Whether `attrs` are those of a "latitude", a "longitude" or a "vertical" coordinate (CF 4.1 to 4.3)."""
    if kind == "vertical":
        return attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("standard_name") in _VERTICAL
    spelling = r"(?i)degrees?_?" + ("e(ast)?" if kind == "longitude" else "n(orth)?")
    return attrs.get("standard_name") == kind or bool(re.fullmatch(spelling, str(attrs.get("units"))))


def words_of(name: Any) -> list[str]:
    """The words of a name such as station_lat or latCell, in lower case."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))]


def horizontal_axis(name: Any, attrs: dict[Any, Any]) -> str | None:
    """Which of "lat", "lon", "y" and "x" a coordinate is. Its name counts if its attributes are silent."""
    if attrs.get("standard_name") in ("grid_latitude", "grid_longitude"):  # About a rotated pole.
        return None
    stated = str(attrs.get("units") or "")
    angular = stated.casefold().startswith(("deg", "rad", "°"))
    sides = [("lat", "latitude", "y"), ("lon", "longitude", "x")]
    for angle, kind, length in sides:
        if is_marked(attrs, kind):
            return angle
        if attrs.get("standard_name") == f"projection_{length}_coordinate":
            return length
        if attrs.get("axis") == length.upper() and stated:
            return angle if angular else length
    words = {*words_of(name), *words_of(attrs.get("long_name") if angular else "")}
    for angle, kind, length in sides:
        if str(name).casefold() in HORIZONTAL[angle]:
            return length if not angular and units.converts(stated, "m") else angle
        if {angle, kind} & words and (angular or not stated):
            return angle
        if str(name).casefold() in HORIZONTAL[length] or attrs.get("axis") == length.upper():
            return length
    return None


def by_axis(variables: Mapping[Any, Any]) -> dict[Any, str]:
    """The name of the variable for each horizontal axis, preferring CF attributes and then standard names."""

    def rank(name: Any) -> tuple[bool, ...]:
        marked = any(is_marked(variables[name].attrs, kind) for kind in ("latitude", "longitude"))
        return marked, name in HORIZONTAL, str(name).casefold() in (*LATITUDES, *LONGITUDES)

    numeric = [name for name in reversed(list(variables)) if variables[name].dtype.kind in "iuf"]
    axes = {name: horizontal_axis(name, variables[name].attrs) for name in sorted(numeric, key=rank)}
    return {axis: str(name) for name, axis in axes.items() if axis}


def position_among(variables: Mapping[Any, Any]) -> dict[str, str]:
    """The names of the `variables` that hold positions, by axis: lat and lon, or else y or x or both.

    A pair that is all zeros is skipped: some models write both kinds, and zero the one that is unused.
    """
    found = by_axis(variables)
    for pair in (*PAIRS, ("y",), ("x",)):
        if set(pair) <= set(found) and any(np.nan_to_num(variables[found[x]].values).any() for x in pair):
            return {axis: found[axis] for axis in pair}
    return {}


def _is_angle(labels: Labels, axis: int, kind: str) -> bool:
    dim, names = labels.dims[axis], LONGITUDES if kind == "longitude" else LATITUDES
    attrs = attributes(labels, dim)
    return is_marked(attrs, kind) or (dim.casefold() in names and not units.converts(attrs.get("units"), "m"))


def same_axis(labels: Labels, axis: int, candidates: dict[Any, Any]) -> Any:
    """The candidate that is the model's `axis`, by its name or else by its attributes; or None."""
    dim = labels.dims[axis]
    kinds = [kind for kind in ("latitude", "longitude") if _is_angle(labels, axis, kind)]
    if dim.casefold() in LEVELS or is_marked(attributes(labels, dim), "vertical"):
        kinds.append("vertical")
    marked = (name for name, each in candidates.items() if kinds and is_marked(each.attrs, kinds[0]))
    return find(dim, candidates) or next(marked, None)


def circles_the_globe(labels: Labels, axis: int) -> bool:
    """Whether the axis is longitude, and its last cell is a neighbour of its first."""
    grid = np.unwrap(labels.coords[axis], period=360)
    if not is_longitude(labels, axis) or len(grid) < 4:
        return False
    steps = np.abs(np.diff(grid))
    return bool(0.5 * steps.min() < 360 - np.ptp(grid) < 1.5 * np.median(steps) > steps.max())


def seam_shifts(labels: Labels) -> tuple[int, ...] | None:
    """The roll of each axis that rejoins a region split by the longitude seam; None if none is split."""

    def shift(axis: int) -> int:
        steps = np.abs(np.diff(labels.coords[axis]))
        if not is_longitude(labels, axis) or len(steps) < 2 or np.ptp(np.sign(np.diff(labels.coords[axis]))):
            return 0
        around = 360 - steps.sum()
        return int(steps.argmax()) + 1 if 0 < around < 1.5 * np.median(steps) < steps.max() else 0

    shifts = tuple(map(shift, range(len(labels.dims))))
    return shifts if any(shifts) else None


def positions(labels: Labels, axis: int, values: np.ndarray, periodic: bool, shift: int = 0) -> np.ndarray:
    """Coordinate `values` as fractional cell numbers from cell `shift` on; NaN outside a bounded axis."""
    grid, values = np.roll(np.array(labels.coords[axis], float), -shift), np.asarray(values, float)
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
    elif is_latitude(labels, axis) and any(circles_the_globe(labels, a) for a in range(len(labels.dims))):
        # The last row of a global grid stands for the cap beyond it.
        low, high = np.where(np.abs(grid[[0, -1]]) + spacing >= 90, grid[[0, -1]], [-np.inf, np.inf])
        values = np.clip(values, low, high)
    # Coordinates are often stored in float32, so one on the edge may miss it by that rounding.
    slack = 1e-4 * spacing + 2e-7 * np.abs(grid).max()
    inside = (values >= grid[0] - slack) & (values <= grid[-1] + slack)
    cells = np.interp(values, grid, np.arange(len(grid)))
    cells = np.where(np.abs(cells - np.round(cells)) < slack / spacing, np.round(cells), cells)
    return np.where(inside, cells % len(labels.coords[axis]), np.nan)


def cell_order(labels: Labels, axis: int, values: np.ndarray, name: str) -> np.ndarray:
    """The indices that put coordinate `values` in the grid's order. A repeated seam longitude is dropped."""
    grid, values = np.array(labels.coords[axis], float), np.asarray(values, float)
    slack = 2e-7 * np.abs(grid).max() + (0.02 * np.abs(np.diff(grid)).min() if len(grid) > 1 else 0)
    ours, theirs = (
        ((x - grid[0] + slack) % 360) if is_longitude(labels, axis) else x for x in (grid, values)
    )
    repeated = is_longitude(labels, axis) and len(values) > 1 and abs(np.ptp(values) - 360) <= slack
    theirs = theirs[:-1] if repeated else theirs
    if len(theirs) != len(ours) or not np.allclose(np.sort(theirs), np.sort(ours), 0, slack):
        raise ValueError(
            f"{name} is on another grid: {labels.dims[axis]} has {len(values)} values from "
            f"{min(values, default=0):g} to {max(values, default=0):g}; "
            f"expected {len(grid)} from {grid[0]:g} to {grid[-1]:g}"
        )
    return np.argsort(theirs)[np.argsort(np.argsort(ours))]
