"""The filter and its classical rivals, scored at withheld stations."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jenjoi.assimilation.api import filter
from jenjoi.data.conventions.networks import network_of, point_labels
from jenjoi.data.conventions.timeline import Timeline, frames_in
from jenjoi.data.tables import placing
from jenjoi.data.tables.placed import row_numbers
from jenjoi.methods import resolve
from jenjoi.metrics import gaussian_crps
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.runtime.progress import progress_of
from jenjoi.verification.folds import folded, is_trusted, withheld_members
from jenjoi.verification.rivals import Points, Rivals

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(15)  # Gauss-Hermite, for a standard normal.


@dataclasses.dataclass(frozen=True)
class Verification:
    """What `jenjoi.verify` found, in the model's units.

    Attributes:
        scores: By variable and method: `crps`, `rmse`, `bias` and `spread/skill`, which is 1 if the spread,
            with the stations' own error, is honest.
        stations: By variable and station: its place and `fold`; its numbers of `reports` and of `rejected`
            ones; its last `offset`; and the filter's scores there.
        reports: Those of `result.reports` for the run with all stations, with the `withheld_mean`, the
            `withheld_spread` and the report's `rank` among the members, from the run without it.
        members: The ensemble's size.
        labels: The model's names and units.
        seen_in_training: How many of the stations the model was trained on.
    """

    scores: pd.DataFrame
    stations: pd.DataFrame = dataclasses.field(repr=False)
    reports: pd.DataFrame = dataclasses.field(repr=False)
    members: int = dataclasses.field(repr=False)
    labels: Labels = dataclasses.field(repr=False)
    seen_in_training: int = 0

    def __repr__(self) -> str:
        return f"{self.scores.to_string(float_format='{:.4g}'.format)}\n{self.caveat or ''}".rstrip()

    @property
    def caveat(self) -> str:
        """A sentence on why the scores may flatter the model, or none."""
        return bool(self.seen_in_training) * (
            f"The model has seen {self.seen_in_training} of these stations in training, "
            "so expect larger errors "
            "at new ones. Training's own held-out error is that of stations which it did not see."
        )

    def to_html(self) -> str:
        """One self-contained page: the scores, maps of the stations, a rank histogram and some series."""
        from jenjoi.verification.page import page

        return page(self)


def verify(
    model: Model, table: Any, std: Any = None, folds: int = 5, *, progress: bool = False, **options: Any
) -> Verification:
    """Withhold stations in turn, and score the analysis at them. No truth is needed.

    Stations within a cell of each other are withheld together. Climatology, optimal interpolation and
    the linear Kalman filter, all from the model's surrogate, get the same screened reports. Each method is
    scored as a Gaussian with its mean and its variance plus the station's. Reports that the run with all
    stations rejects are not scored, and its offsets are taken off. It takes `folds` + 1 runs of the filter.

    Args:
        table, std: As the observations and `std` of `jenjoi.filter`.
        folds: The number of groups of stations.
        progress: Whether to show a progress bar.
        options: For `jenjoi.filter`, such as `offsets`, `lag`, `interval`, `members`, `start` and `end`.
    """
    with progress_of(total=folds + 1, desc="verifying", unit=" runs", disable=not progress) as bar:
        whole = filter(model, table, std, **options)
        reports = folded(model, whole, folds)
        bar.total = reports["fold"].nunique() + 1
        bar.update()
        members = withheld_members(model, reports, bar.update, **options)

    trusted = is_trusted(reports)
    value = (reports["value"] - reports["offset"]).to_numpy()
    error = reports["std"].to_numpy()
    name = options.get("method") or model.methods.default
    exact = resolve(name, model=model)._stand_for_more(model, len(members))
    variance = members.var(axis=0, ddof=0 if exact else min(1, len(members) - 1))
    estimates = {name if isinstance(name, str) else type(name).__name__: (members.mean(axis=0), variance)}
    estimates |= _rivals(
        model, reports, value, trusted, frames_in(point_labels(model), options.get("interval"))
    )
    terms = {name: _terms(mean, variance + error**2, value) for name, (mean, variance) in estimates.items()}
    keys = reports[["variable", "station"]].astype(str).reset_index(drop=True)
    every = pd.concat(
        pd.concat([keys, each], axis=1)[trusted].assign(method=name) for name, each in terms.items()
    )

    noisy = members + error * np.random.default_rng(0).standard_normal(members.shape)
    reports = reports.assign(
        withheld_mean=members.mean(axis=0),
        withheld_spread=np.sqrt(variance),
        rank=np.sum(noisy < value, axis=0),
    )
    labels = point_labels(model)
    about = pd.concat([keys, reports.drop(columns=list(keys)).reset_index(drop=True)], axis=1).assign(
        rejected=~trusted
    )
    stations = (
        about.sort_values(labels.time, kind="stable")
        .groupby(list(keys))
        .agg(
            **{dim: (dim, "last") for dim in (*labels.dims, "fold")},
            reports=("value", "size"),
            rejected=("rejected", "sum"),
            offset=("offset", "last"),
        )
    )
    stations = stations.join(_scores(every[every["method"] == next(iter(terms))], list(keys)))
    known = set(model.domain.stations or getattr(network_of(labels), "names", None) or ()) & set(
        keys["station"]
    )
    found = Verification(
        _scores(every, ["variable", "method"]), stations, reports, len(members), labels, len(known)
    )
    if known:
        warnings.warn(found.caveat, stacklevel=2)
    return found


def _terms(mean: np.ndarray, variance: np.ndarray, value: np.ndarray) -> pd.DataFrame:
    crps = np.asarray(gaussian_crps(mean - value, np.sqrt(variance)), float)
    return pd.DataFrame(
        {"crps": crps, "square": (mean - value) ** 2, "bias": mean - value, "variance": variance}
    )


def _scores(terms: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    means = terms.groupby(by, sort=False)[["crps", "square", "bias", "variance"]].mean()
    ratio = np.sqrt(means["variance"] / means["square"])
    return pd.DataFrame(
        {
            "crps": means["crps"],
            "rmse": np.sqrt(means["square"]),
            "bias": means["bias"],
            "spread/skill": ratio,
        }
    )


def _rivals(
    model: Model, reports: pd.DataFrame, value: np.ndarray, trusted: np.ndarray, span: int
) -> dict[str, Any]:
    """Each classical baseline's mean and variance at the withheld reports, in the user's units.

    A report that averages `span` frames is assimilated in each, with `span` times its error variance.
    """
    labels = point_labels(model)
    channels = pd.Categorical(reports["variable"], labels.variables).codes.astype(int)
    cells, weights, _ = placing.stencils(model, reports, placing.cell_positions(model, reports), channels)
    centre, shares = (weights * np.ravel(x)[cells] for x in (model.domain.mean, model.domain.scale))
    centre, unit, error = centre.sum(axis=1), shares.sum(axis=1), reports["std"].to_numpy()

    def through(function: str, values: np.ndarray) -> np.ndarray:
        """Apply the warp's `function`. The surrogate is Gaussian in the warped variable, such as log rain."""
        if model.domain.warp is None:
            return values
        each = np.repeat(values[..., None], len(model.domain.mean), -1)[(..., *[None] * len(model.space))]
        found = np.reshape(getattr(model.domain.warp, function)(jnp.asarray(each)), (*values.shape, -1))
        return found[..., np.arange(len(channels)), channels]

    low, high = (through("allowed", value + sign * np.maximum(error, 1e-3 * unit)) for sign in (-1, 1))
    slope = (through("forward", high) - through("forward", low)) / np.maximum(high - low, 1e-30)
    frame = Timeline.of(labels, labels.time_origin).nearest(row_numbers(labels, reports))
    points = Points(
        frame - frame.min(),
        cells,
        shares / unit[:, None],
        (through("forward", value) - centre) / unit,
        (error * slope / unit) ** 2,
    )

    points = Points(*(np.concatenate([x] * span) for x in points))
    points = points._replace(
        frame=points.frame + np.arange(span).repeat(len(value)), variance=span * points.variance
    )
    rivals, order, found = Rivals(model), np.argsort(points.frame, kind="stable"), {}
    folds, trusted = np.tile(reports["fold"].to_numpy(), span), np.tile(trusted, span)
    methods = {
        "Kalman filter": rivals.kalman_filter,
        "optimal interpolation": rivals.optimal_interpolation,
        "climatology": rivals.climatology,
    }
    for name, method in methods.items():
        mean, variance = np.zeros((2, span * len(value)))
        for fold in np.unique(folds):
            seen, held = order[((folds != fold) & trusted)[order]], order[folds[order] == fold]
            mean[held], variance[held] = method(points.where(seen), points.where(held))
        mean, variance = (x.reshape(span, -1).mean(axis=0) for x in (mean, variance))
        values = through("inverse", centre + unit * (mean + _NODES[:, None] * np.sqrt(variance)))
        found[name] = (mean := np.average(values, 0, _MASSES)), np.average((values - mean) ** 2, 0, _MASSES)
    return found
