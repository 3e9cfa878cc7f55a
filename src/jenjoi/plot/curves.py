"""Scores over time, and ranks."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jenjoi import metrics
from jenjoi.plot.axes import caption, unpacked


def scores(ensemble: Any, truth: Any) -> Figure:
    """CRPS, skill and spread against time."""
    field = unpacked(ensemble, truth)
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    ax, space = figure.subplots(), tuple(range(1, field.members.ndim - 1))
    for label, score in [("CRPS", metrics.crps), ("skill", metrics.skill), ("spread", metrics.spread)]:
        ax.plot(field.axes[0].values, score(field.members, field.truth, axis=space), label=label, linewidth=1)
    ax.set_ylim(bottom=0)
    ax.legend()
    caption(ax, "scores", field.axes[0].title, field.name)
    return figure


def ranks(ensemble: Any, truth: Any) -> Figure:
    """The rank histogram. Flat is calibrated, a U is too little spread, and a slope is a bias."""
    return rank_bars(np.asarray(metrics.rank_histogram(ensemble, truth)), "the truth")


def rank_bars(counts: np.ndarray, what: str) -> Figure:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.bar(np.arange(len(counts)), counts / counts.sum())
    ax.axhline(1 / len(counts), color="black", linestyle="--", linewidth=1)
    caption(ax, "rank histogram", f"members below {what}", "share of values")
    return figure
