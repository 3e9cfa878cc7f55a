"""Figures of an ensemble. Each function returns a matplotlib Figure and leaves pyplot's state alone.

They take one field: arrays `(member, time, *space)` and `(time, *space)`, or DataArrays.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jenjoi import metrics
from jenjoi.runtime.arrays import as_floats, is_labelled

__all__ = ["fields", "ranks", "scores"]


def fields(
    ensemble: Any,
    truth: Any = None,
    observations: Any = None,
    *,
    frame: int = -1,
    into: SubFigure | None = None,
) -> Figure:
    """The truth, the observations, the mean, its error and the spread, as far as they are given.

    One space axis is drawn against time; two are drawn at `frame`, and three at the middle of the
    first. `into` is a subfigure to draw in, in place of a new figure.
    """
    members, actual, axes, name = _unpacked(ensemble, truth)
    if not 3 <= members.ndim <= 5 or not -members.shape[1] <= frame < members.shape[1]:
        raise ValueError(
            f"cannot draw frame {frame} of shape {members.shape}; expected (member, time, *space)"
        )
    mean = members.mean(axis=0)
    panels = {
        "truth": actual,
        "observations": None if observations is None else _unpacked(ensemble, observations)[1],
        "mean": mean,
        "error": None if actual is None else np.abs(mean - actual),
        "spread": members.std(axis=0),
    }

    def view(x: np.ndarray) -> np.ndarray:
        return x.T if x.ndim == 2 else x[frame] if x.ndim == 3 else x[frame, x.shape[1] // 2]

    shown = {title: view(x) for title, x in panels.items() if x is not None}
    (across, x), (up, y) = axes[:2] if mean.ndim == 2 else axes[:-3:-1]
    canvas = into or Figure(figsize=(3.1 * len(shown) + 1, 3.4), layout="constrained")
    grid = dict(zip(shown, canvas.subplots(1, len(shown), sharex=True, sharey=True), strict=True))
    for titles, colours in [(("truth", "observations", "mean"), "RdBu_r"), (("error", "spread"), "magma")]:
        group = [title for title in titles if title in shown]
        values = np.concatenate([shown[title].ravel() for title in group if title != "observations"])
        low, high = np.nanquantile(values, [0.002, 0.998])
        for title in group:
            mesh = grid[title].pcolormesh(
                x,
                y,
                shown[title],
                cmap=colours,
                vmin=0 if colours == "magma" else low,
                vmax=high,
                rasterized=True,
            )
            grid[title].set_facecolor("0.8")
            _caption(grid[title], title, across, up if title == next(iter(shown)) else "")
        canvas.colorbar(mesh, ax=[grid[title] for title in group]).set_label(name, parse_math=False)
    figure = canvas.get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure


def scores(ensemble: Any, truth: Any) -> Figure:
    """CRPS, skill and spread against time."""
    members, actual, axes, name = _unpacked(ensemble, truth)
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    ax, space = figure.subplots(), tuple(range(1, members.ndim - 1))
    for label, score in [("CRPS", metrics.crps), ("skill", metrics.skill), ("spread", metrics.spread)]:
        ax.plot(axes[0][1], score(members, actual, axis=space), label=label, linewidth=1)
    ax.set_ylim(bottom=0)
    ax.legend()
    _caption(ax, "scores", axes[0][0], name)
    return figure


def ranks(ensemble: Any, truth: Any) -> Figure:
    """The rank histogram. Flat is calibrated, a U is too little spread, and a slope is a bias."""
    counts = np.asarray(metrics.rank_histogram(ensemble, truth))
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.bar(np.arange(len(counts)), counts / counts.sum())
    ax.axhline(1 / len(counts), color="black", linestyle="--", linewidth=1)
    _caption(ax, "rank histogram", "members below the truth", "share of values")
    return figure


def _caption(ax: Axes, title: str, across: str, up: str) -> None:
    # Names and units come from the user's files, where a dollar sign starts no formula.
    ax.set_title(title)
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    if ax.xaxis.have_units():
        ax.tick_params(axis="x", labelrotation=30)


def _unpacked(ensemble: Any, truth: Any) -> tuple[np.ndarray, np.ndarray | None, list[tuple[str, Any]], str]:
    """The members, the truth, the name and values of each axis from time on, and the field's name."""
    if not is_labelled(ensemble):
        members = as_floats(ensemble, "ensemble")
        axes = [
            (name, np.arange(n)) for name, n in zip(("frame", "x", "y", "z"), members.shape[1:], strict=False)
        ]
        return members, None if truth is None else as_floats(truth, "truth"), axes, ""

    from jenjoi.data.grids import matched_truth
    from jenjoi.data.labelling import read_labels

    labels = read_labels(ensemble, "ensemble")
    if len(labels.variables) > 1:
        raise ValueError(f"ensemble has the variables {list(labels.variables)}; choose one to draw")
    array = ensemble[labels.variables[0]] if labels.dataset else ensemble
    members, matched = matched_truth(array, truth if is_labelled(truth) else array.isel(member=0, drop=True))
    actual = matched if is_labelled(truth) else None if truth is None else as_floats(truth, "truth")
    when = array[labels.time].values
    axes = [(labels.time, when) if when.dtype.kind in "iufM" else ("frame", np.arange(len(when)))]
    axes += [(dim, np.array(values)) for dim, values in zip(labels.dims, labels.coords, strict=True)]
    units = array.attrs.get("units")
    return members, actual, axes, labels.variables[0] + (f" ({units})" if units else "")
