"""The figures of a verification."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jenjoi.data.conventions.coordinates import is_latitude, is_longitude
from jenjoi.model.labels import Labels
from jenjoi.plot.axes import around, caption, map_axes, title, true_to_shape
from jenjoi.plot.curves import rank_bars

_MOST_NAMES = 25
_NAME_STYLE = {"textcoords": "offset points", "ha": "center", "size": 6.5, "parse_math": False}
_LONGEST_SERIES = 150
_TRUSTED = ("used", "doubted")


def maps(stations: pd.DataFrame, labels: Labels, name: str) -> Figure:
    """Each station's CRPS, offset and share of rejected reports, where it stands."""
    figure = Figure(figsize=(12.5, 4), layout="constrained")
    east, north = map_axes(labels, len(labels.dims)) if len(labels.dims) > 1 else (0, None)
    if not labels.dims:  # Sites with no positions stand in a row.
        labels = dataclasses.replace(labels, dims=("number",), coords=((0,),))
        stations = stations.assign(number=range(len(stations)))
    x = stations[labels.dims[east]].to_numpy()
    x = around(x, np.array(labels.coords[east])) if is_longitude(labels, east) else x
    y = 0 * x if north is None else stations[labels.dims[north]].to_numpy()
    largest = max(stations["offset"].abs().max(), 1e-12)
    rejected = 100 * stations["rejected"] / stations["reports"]
    panels = {
        "CRPS when withheld": (stations["crps"], name, {"cmap": "viridis", "vmin": 0}),
        "offset": (stations["offset"], name, {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}),
        "rejected reports": (rejected, "%", {"cmap": "Reds", "vmin": 0}),
    }
    if not stations["offset"].any():
        del panels["offset"]
    size = 90 if len(x) < 100 else 12
    up = "" if north is None else title(labels, labels.dims[north])
    for ax, heading in zip(figure.subplots(1, len(panels)), panels, strict=True):
        values, unit, colours = panels[heading]
        colours = colours | {"vmax": 1} if unit == "%" and values.max() < 1 else colours
        dots = ax.scatter(x, y, size, values, edgecolors="0.2", linewidths=0.6, plotnonfinite=True, **colours)
        figure.colorbar(dots, ax=ax, shrink=0.8).set_label(unit, parse_math=False)
        caption(ax, heading, title(labels, labels.dims[east]), up)
        ax.margins(0.18)
        if north is not None and is_latitude(labels, north):
            true_to_shape(ax, y)
        for station, *place in zip(stations.index if len(x) <= _MOST_NAMES else (), x, y, strict=False):
            ax.annotate(station[:18], place, (0, 7), **_NAME_STYLE)
    return figure


def ranks(reports: pd.DataFrame, members: int) -> Figure:
    """The ranks of the trusted reports among the members, to which the stations' error was added."""
    trusted = reports["rank"][reports["status"].isin(_TRUSTED)]
    return rank_bars(np.bincount(trusted, minlength=members + 1), "the report")


def series(reports: pd.DataFrame, stations: pd.DataFrame, time: str, name: str) -> Figure:
    """The latest reports of three `stations`, sorted by their error, and the analysis without each."""
    scored = stations.dropna(subset="crps").index
    chosen = list(dict.fromkeys(scored[[0, len(scored) // 2, -1]]))
    figure = Figure(figsize=(11, 2.4 * len(chosen)), layout="constrained")
    for ax, station in zip(figure.subplots(len(chosen), squeeze=False).flat, chosen, strict=True):
        own = reports[reports["station"] == station].sort_values(time)[-_LONGEST_SERIES:]
        if own[time].dtype.kind in "iufM" and len(own) > 1:
            # After the last long pause, so that a seasonal record shows one season.
            steps = np.diff(own[time].to_numpy()).astype(float)
            own = own[max(np.flatnonzero(steps > 30 * np.median(steps)) + 1, default=0) :]
        when = own[time].to_numpy() if own[time].dtype.kind in "iufM" else np.arange(len(own))
        mean, spread = own["withheld_mean"], 2 * np.hypot(own["withheld_spread"], own["std"])
        value, trusted = own["value"] - own["offset"], own["status"].isin(_TRUSTED).to_numpy()
        ax.fill_between(
            when, mean - spread, mean + spread, alpha=0.25, linewidth=0, label="two standard deviations"
        )
        ax.plot(when, mean, linewidth=1, label="analysis")
        ax.plot(
            when[trusted], value[trusted], ".", color="black", markersize=4, label="report, less its offset"
        )
        if not trusted.all():
            in_view = np.clip(value[~trusted], *ax.get_ylim())
            ax.plot(when[~trusted], in_view, "x", color="C3", label="rejected")
        caption(ax, station[:60], "", name)
    entries = {
        label: line for ax in figure.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, ncols=4, loc="outside lower center", frameon=False)
    return figure
