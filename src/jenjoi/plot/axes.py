"""What to draw, and what its axes mean."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jenjoi.data.conventions.coordinates import attribute, is_latitude, is_longitude
from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import as_floats, is_labelled


class Axis(NamedTuple):
    title: str
    values: np.ndarray


class Field(NamedTuple):
    """The members and the truth as arrays; their axes, from time on; the field's name; and any labels."""

    members: np.ndarray
    truth: np.ndarray | None
    axes: list[Axis]
    name: str
    labels: Labels | None = None


def unpacked(ensemble: Any, truth: Any) -> Field:
    if not is_labelled(ensemble):
        members = as_floats(ensemble, "ensemble")
        sizes = zip(("frame", "x", "y", "z"), members.shape[1:], strict=False)
        axes = [Axis(name, np.arange(size)) for name, size in sizes]
        return Field(members, None if truth is None else as_floats(truth, "truth"), axes, "")

    from jenjoi.data.grids.labelling import read_labels
    from jenjoi.data.grids.matching import matched_truth

    labels = read_labels(ensemble, "ensemble")
    if len(labels.variables) > 1:
        raise ValueError(f"ensemble has the variables {list(labels.variables)}; choose one to draw")
    array = ensemble[labels.variables[0]] if labels.dataset else ensemble
    members, matched = matched_truth(array, truth if is_labelled(truth) else array.isel(member=0, drop=True))
    actual = matched if is_labelled(truth) else None if truth is None else as_floats(truth, "truth")
    when = array[labels.time].values
    axes = [Axis(labels.time, when) if when.dtype.kind in "iufM" else Axis("frame", np.arange(len(when)))]
    for dim, values in zip(labels.dims, labels.coords, strict=True):
        axes.append(Axis(title(labels, dim), np.array(values)))
    return Field(members, actual, axes, title(labels, labels.variables[0]), labels)


def title(labels: Labels, name: str) -> str:
    """A variable's or a dimension's name, with its units."""
    units = attribute(labels, name, "units")
    if name in labels.dims:
        axis = labels.dims.index(name)
        units = "°E" if is_longitude(labels, axis) else "°N" if is_latitude(labels, axis) else units
    return name + (f" ({units})" if units else "")


def map_axes(labels: Labels | None, count: int) -> tuple[int, int]:
    """Which of `count` space axes go across and up: east and north if they are known, and else x and y."""
    if labels is None:
        return 0, 1
    names = [dim.casefold() for dim in labels.dims]
    east = [a for a in range(count) if is_longitude(labels, a) or names[a] in ("x", "rlon", "west_east")]
    north = [a for a in range(count) if is_latitude(labels, a) or names[a] in ("y", "rlat", "south_north")]
    across = east[0] if east else max(set(range(count)) - set(north[:1]))
    return across, north[0] if north else max(set(range(count)) - {across})


def around(longitudes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`longitudes` on the side of the seam where the `reference` ones lie, without a jump."""
    ordered = np.sort(reference[np.isfinite(reference)] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    whole_circle = gaps.max() < 1.5 * np.median(gaps)
    after_the_gap = ordered[(gaps.argmax() + 1) % len(gaps)]
    west = np.nanmin(reference) if whole_circle else (after_the_gap + 180) % 360 - 180
    seam = west - gaps.max() / 2
    return (longitudes - seam) % 360 + seam


def true_to_shape(ax: Axes, latitudes: np.ndarray) -> None:
    """Draw a degree of longitude as long as it is in the middle of the map."""
    ax.set_aspect(1 / max(np.cos(np.radians((np.nanmin(latitudes) + np.nanmax(latitudes)) / 2)), 0.2))


def caption(ax: Axes, heading: str, across: str, up: str) -> None:
    # Names and units come from the user's files, where a dollar sign starts no formula.
    ax.set_title(heading, parse_math=False)
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    if ax.xaxis.have_units():
        ax.tick_params(axis="x", labelrotation=30)
