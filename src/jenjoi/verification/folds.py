"""Cross-validation by station: the folds, and the filter's estimates at the withheld reports."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jenjoi.assimilation.api import filter
from jenjoi.cycle.result import Result
from jenjoi.data.conventions import times
from jenjoi.data.conventions.networks import point_labels
from jenjoi.data.conventions.timeline import Timeline, frames_in
from jenjoi.data.tables import placing
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import require_count

_NEAR = 1.0  # In cells. A station this close to a withheld one would give its answer away.
_TRUSTED = ("used", "doubted")


def folded(model: Model, whole: Result, folds: int) -> pd.DataFrame:
    """The reports that `whole`, the run with all stations, did not drop, each with its `fold`."""
    require_count(folds, "folds", 2)
    reports = whole.reports
    if "station" not in reports:
        raise ValueError(
            "the observations are gridded; expected a table of stations, which can be withheld in turn"
        )
    reports = reports[~reports["status"].str.startswith("dropped")]
    where = (
        pd.DataFrame(placing.cell_positions(model, reports)).groupby(np.asarray(reports["station"])).mean()
    )
    tree, groups = KDTree(model.grid.places(where.to_numpy())), np.full(len(where), -1)
    # The most crowded station gathers its neighbours first. Single linkage would merge a dense network.
    neighbours = tree.query_ball_point(tree.data, _NEAR * (0.25 if model.domain.sites else 1.001))
    for leader in sorted(range(len(where)), key=lambda station: -len(neighbours[station])):
        if groups[leader] < 0:
            groups[[station for station in neighbours[leader] if groups[station] < 0]] = groups.max() + 1
    if groups.max(initial=0) < 1:
        raise ValueError(
            f"the table has {len(where)} stations within a cell of each other; expected some further apart"
        )
    fold = pd.Series(groups % folds, where.index)
    return reports.assign(fold=fold.reindex(np.asarray(reports["station"])).to_numpy())


def is_trusted(reports: pd.DataFrame) -> np.ndarray:
    """Which reports passed screening in the run with all stations. Only those are fit to judge by."""
    return reports["status"].isin(_TRUSTED).to_numpy()


def withheld_members(
    model: Model, reports: pd.DataFrame, on_fold: Callable[[], Any] = lambda: None, **options: Any
) -> np.ndarray:
    """The members at each of the `folded` reports, `(member, report)`, from a run without its fold."""
    labels = point_labels(model)
    table = reports[
        [labels.time, *labels.dims, "station", *(n for n, *_ in model.domain.covariates if n in reports)]
    ].reset_index(drop=True)
    variable = reports["variable"].to_numpy()
    for name in np.unique(variable):
        table[name], table[f"{name}_std"] = (
            np.where(variable == name, reports[part], np.nan) for part in ("value", "std")
        )
    earliest = times.in_calendar([table[labels.time].min()], labels.calendar, "the table")[0]
    begins = Timeline.of(labels, earliest).at(np.array([1 - frames_in(labels, options.get("interval"))]))
    first = (
        times.from_numbers(begins, labels.calendar)[0]
        if options.get("interval")
        else table[labels.time].min()
    )
    period = {"start": first} if options.get("initial") is None else {}
    options, members = period | {"end": table[labels.time].max()} | options, None
    for fold in np.unique(reports["fold"]):
        held = reports["fold"].to_numpy() == fold
        with warnings.catch_warnings(action="ignore"):  # The run with all stations gave the same warnings.
            found = filter(model, table[~held], **options).at(table[held], interval=options.get("interval"))
        members = np.zeros((found.sizes["member"], len(table))) if members is None else members
        for name in np.unique(variable[held]):
            own = found[name] if len(labels.variables) > 1 else found
            members[:, held & (variable == name)] = own.values[:, variable[held] == name]
        on_fold()
    assert members is not None
    return members
