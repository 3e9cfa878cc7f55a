"""The experiments' figures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jenjoi
from experiments import rows
from experiments.twins import System, Twin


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
    """CRPS against time, with one panel for each case. A run's curve has a point every `stride` frames."""
    cases = pd.DataFrame(runs).groupby("case", sort=False)
    figure = Figure(figsize=(4.5 * min(len(cases), 3), 3.6 * -(-len(cases) // 3)), layout="constrained")
    for panel, (case, of_case) in enumerate(cases, start=1):
        ax = figure.add_subplot(-(-len(cases) // 3), min(len(cases), 3), panel)
        for name, of_method in of_case.groupby("method"):
            curve = pd.DataFrame(list(of_method["curve"])).mean()
            ax.semilogy(stride * (curve.index + 0.5), curve, label=name)
        ax.set(title=case, xlabel="frame", ylabel="CRPS")
    figure.axes[0].legend(fontsize="small")
    return figure
