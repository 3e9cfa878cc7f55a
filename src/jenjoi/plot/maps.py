"""A field as maps, or along one space axis against time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure, SubFigure

from jenjoi.data.conventions.coordinates import is_latitude, is_longitude
from jenjoi.data.conventions.geography import geography
from jenjoi.data.conventions.names import find
from jenjoi.data.conventions.networks import ObservingNetwork, for_points, network_of
from jenjoi.plot import axes as names
from jenjoi.plot.axes import Axis, Field, around, caption, map_axes, true_to_shape, unpacked
from jenjoi.runtime.arrays import is_table

_MOST_ANIMATED_FRAMES = 120


def fields(
    ensemble: Any,
    truth: Any = None,
    observations: Any = None,
    *,
    frame: int = -1,
    into: SubFigure | None = None,
) -> Figure:
    """The truth, the observations, the mean, its error and the spread, as far as they are given.

    One space axis is drawn against time. Two are drawn at `frame`, as maps with north up, and three at
    the middle of the third. `observations` may be a table, whose stations are then marked. `into` is a
    subfigure to draw in, in place of a new figure.
    """
    return _drawn(ensemble, truth, observations, frame, into, one_scale=False)[0]


def animation(
    ensemble: Any, truth: Any = None, observations: Any = None, *, frames: slice | None = None
) -> FuncAnimation:
    """The maps of `fields` for some `frames`, by default the last 120. Write it with `.save("name.gif")`."""
    figure, show, count = _drawn(ensemble, truth, observations, -1, None, one_scale=True)
    if show is None:
        raise ValueError("an animation needs two or three space axes; fields draws one against time")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # Or the panels would shift with every title.
    chosen = range(count)[frames or slice(-_MOST_ANIMATED_FRAMES, None)]
    return FuncAnimation(figure, show, chosen, interval=200)


def _drawn(
    ensemble: Any, truth: Any, observations: Any, frame: int, into: SubFigure | None, one_scale: bool
) -> tuple[Figure, Callable[[int], Any] | None, int]:
    """The figure, a function that redraws its maps for another frame, and the number of frames."""
    field = unpacked(ensemble, truth)
    members, mean = field.members, field.members.mean(axis=0)
    if not 3 <= members.ndim <= 5 or not -len(mean) <= frame < len(mean):
        raise ValueError(
            f"cannot draw frame {frame} of shape {members.shape}; expected (member, time, *space)"
        )
    gridded = observations is not None and not is_table(observations)
    panels = {
        "truth": field.truth,
        "observations": unpacked(ensemble, observations).truth if gridded else None,
        "mean": mean,
        "error": None if field.truth is None else np.abs(mean - field.truth),
        "spread": members.std(axis=0),
    }
    shown = {title: values for title, values in panels.items() if values is not None}
    sites = field.labels and network_of(field.labels)
    plane = _Points(field, sites) if sites and len(sites.position) == 2 else _Plane(field)
    canvas = into or Figure(figsize=(3.3 * len(shown) + 1.4, plane.height), layout="constrained")
    axes = dict(zip(shown, canvas.subplots(1, len(shown), sharex=True, sharey=True), strict=True))
    meshes, marks = {}, plane.stations(observations) if is_table(observations) else None
    for titles in (("truth", "observations", "mean"), ("error", "spread")):
        group = [title for title in titles if title in shown]
        scaled = [shown[title] for title in group if title != "observations"]
        drawn = scaled if one_scale else [plane.view(values, frame) for values in scaled]
        colours = _colours(np.concatenate([x.ravel() for x in drawn]), is_error="spread" in group)
        for title in group:
            ax = axes[title]
            meshes[title] = plane.draw(ax, plane.view(shown[title], frame), colours)
            ax.set_facecolor("0.8")
            caption(ax, title, plane.across.title, plane.up.title if title == next(iter(shown)) else "")
            if plane.geographic:
                true_to_shape(ax, plane.up.values)
            if marks is not None:
                ax.autoscale(False)
                size = 18 if len(marks[0]) < 300 else 2
                ax.scatter(*marks, s=size, c="white", edgecolors="black", linewidths=0.7)
        bar = canvas.colorbar(meshes[title], ax=[axes[title] for title in group], shrink=0.85)
        bar.set_label(field.name, parse_math=False)

    def show(frame: int) -> list[Any]:
        for title, mesh in meshes.items():
            mesh.set_array(plane.view(shown[title], frame))
        when = field.axes[0].values[frame]
        if isinstance(when, np.datetime64):
            heading = str(np.datetime_as_string(when, "m")).replace("T", " ")
        else:
            heading = f"{field.axes[0].title} {when:g}"
        return [canvas.suptitle(heading, parse_math=False), *meshes.values()]

    figure = canvas.get_figure(root=True)
    assert isinstance(figure, Figure)
    if plane.is_map:
        show(frame)
    return figure, show if plane.is_map else None, len(mean)


class _Plane:
    """The two axes that are drawn, and how a `(time, *space)` array is laid on them."""

    def __init__(self, field: Field) -> None:
        self._labels, space = field.labels, field.axes[1:]
        self.across, self.up, self.geographic, self.height = field.axes[0], space[0], False, 3.4
        self._order: tuple[int, ...] = ()
        self._columns: Any = slice(None)
        if len(space) == 1:
            return
        east, north = self._order = map_axes(field.labels, len(space))
        self.across, self.up = space[east], space[north]
        if (labels := field.labels) is None:
            return
        known, dims = geography(labels), (labels.dims[north], labels.dims[east])
        if known.lat is not None and set(known.coords[known.lat].dims) == set(dims):
            lat, lon = (known.coords[str(name)].transpose(*dims).values for name in (known.lat, known.lon))
            # Round a pole no side is north, and the grid's own axes serve better.
            if np.isfinite(lat + lon).all() and np.ptp(around(lon, lon.ravel())) < 150:
                self.across = Axis("lon (°E)", around(lon, lon.ravel()))
                self.up = Axis("lat (°N)", lat)
                self.geographic = True
        elif is_longitude(labels, east):
            lon = around(self.across.values, self.across.values)
            self._columns = np.argsort(lon)
            self.across = self.across._replace(values=lon[self._columns])
            self.geographic = is_latitude(labels, north)
        if self.geographic:
            shrinkage = max(np.cos(np.radians(self.up.values.mean())), 0.2)
            aspect = np.ptp(self.up.values) / np.ptp(self.across.values) / shrinkage
            self.height = 1.2 + float(np.clip(3 * aspect, 1.2, 4.5))

    @property
    def is_map(self) -> bool:
        return bool(self._order)

    def draw(self, ax: Any, values: np.ndarray, colours: dict[str, Any]) -> Any:
        return ax.pcolormesh(self.across.values, self.up.values, values, rasterized=True, **colours)

    def view(self, values: np.ndarray, frame: int) -> np.ndarray:
        if not self._order:
            return values.T
        sheets = np.moveaxis(values[frame], self._order[::-1], (0, 1))
        return (sheets if sheets.ndim == 2 else sheets[..., sheets.shape[2] // 2])[:, self._columns]

    def stations(self, table: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The distinct places in `table`, across and up."""
        if not self._order:
            return None
        table, dims = pd.DataFrame(table), self._labels.dims if self._labels else ("x", "y", "z")
        wanted = ["lon", "lat"] if self.across.values.ndim == 2 else [dims[axis] for axis in self._order]
        columns = [find(name, table.columns) for name in wanted]
        if None in columns:
            raise ValueError(f"the table has {list(table.columns)}; expected columns for the axes of the map")
        across, up = table[columns].dropna().drop_duplicates().to_numpy(float).T
        return around(across, self.across.values.ravel()) if self.geographic else across, up


class _Points(_Plane):
    """Sites, or the faces of a mesh, as dots at their positions."""

    def __init__(self, field: Field, sites: ObservingNetwork) -> None:
        assert field.labels is not None
        self._labels = for_points(field.labels)
        self._order = (1, 0)
        self.geographic = sites.spherical
        self.height = 3.8
        self.up, self.across = (
            Axis(names.title(self._labels, name), geography(field.labels).coords[name].values)
            for name in sites.position
        )
        if self.geographic:
            self.across = self.across._replace(values=around(self.across.values, self.across.values))

    def draw(self, ax: Any, values: np.ndarray, colours: dict[str, Any]) -> Any:
        size = float(np.clip(30_000 / len(values), 1, 80))
        return ax.scatter(
            self.across.values, self.up.values, size, values, rasterized=True, linewidths=0, **colours
        )

    def view(self, values: np.ndarray, frame: int) -> np.ndarray:
        return values[frame]


def _colours(values: np.ndarray, is_error: bool) -> dict[str, Any]:
    """A scale from zero for amounts, one centred on zero for what changes sign, and else an even one."""
    low, high = np.nanquantile(values, [0.002, 0.998])
    if is_error:
        return {"cmap": "magma", "vmin": 0, "vmax": high}
    if min(-low, high) > 0.3 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if abs(low) < 0.1 * high and np.nanmedian(values) < 0.2 * high:
        return {"cmap": "YlGnBu", "vmin": 0, "vmax": high}
    return {"cmap": "viridis", "vmin": low, "vmax": high}
