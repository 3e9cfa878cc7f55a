"""The experiments' figures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jenjoi
from experiments.common import rows
from experiments.common.twins import System, Twin

_PANELS_IN_A_LINE = 3
_STYLES = [{"color": f"C{hue}", "linestyle": dashes} for dashes in ("-", "--", ":") for hue in range(10)]


def fields(system: System, twin: Twin, ensembles: dict[str, Any]) -> Figure:
    """One line of panels for each method: truth, observations, mean, error and spread."""
    figure = Figure(figsize=(16, 3.3 * len(ensembles)), layout="constrained")
    lines = figure.subfigures(len(ensembles), squeeze=False).flat
    for line, (name, ensemble) in zip(lines, ensembles.items(), strict=True):
        truth, seen = twin.truth[: ensemble.shape[1]], twin.observations[: ensemble.shape[1]]
        crps = jenjoi.metrics.crps(ensemble, truth) / system.unit
        if system.view is not None:
            # The view needs whole frames, so the observed cells are shown with the truth's values.
            ensemble, truth = system.view(ensemble), system.view(truth)
            seen = np.where(np.isnan(seen).all(axis=-1), np.nan, truth)
        jenjoi.plot.fields(ensemble, truth, seen, into=line)
        line.suptitle(f"{rows.title(name)}: CRPS {crps:.3g}")
    return figure


def curves(runs: Iterable[dict[str, Any]], stride: int) -> Figure:
    """CRPS against time, with one panel for each case, on the trajectories that all its rows have run.

    A run's curve has a point for every `stride` frames.
    """
    table = pd.DataFrame(runs)
    cases, names = table.groupby("case", sort=False), sorted(set(table["method"]) - {"transform"})
    styles = dict(zip(names, _STYLES, strict=False)) | {"transform": {"color": "black", "linewidth": 2.5}}
    shape = -(-len(cases) // _PANELS_IN_A_LINE), min(len(cases), _PANELS_IN_A_LINE)
    figure, lines = Figure(figsize=(4 * shape[1] + 2, 3.4 * shape[0]), layout="constrained"), {}
    for panel, (case, of_case) in enumerate(cases, start=1):
        ax = figure.add_subplot(*shape, panel)
        shared = of_case["trajectory"] <= of_case.groupby("method")["trajectory"].max().min()
        for name, of_row in of_case[shared].groupby("method"):
            curve = pd.DataFrame(list(of_row["curve"])).mean()
            edges = np.minimum(stride * np.arange(len(curve) + 1), of_row["frames"].max())
            (lines[name],) = ax.semilogy((edges[:-1] + edges[1:]) / 2, curve, **styles.get(str(name), {}))
        ax.set(title=case, xlabel="frame", ylabel="CRPS")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    return figure
