"""Real stations, scored where they were withheld. Every report there counts, as it was made."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist

import jenjoi
from experiments.scoreboard.cases import fields
from experiments.scoreboard.rivals import kriging, linear, neighbours, peers
from experiments.scoreboard.trial import Case, Estimate, Files, Rival, Training, Trial, grid
from jenjoi.data.conventions.geography import unit_vectors

_EARTH = 6371.0  # km
_TOGETHER = 150.0  # km. Stations this close are withheld together, as one gives the other away.
_FOLDS = 4
_WITHHELD_SHARE = 0.2


class Fold(NamedTuple):
    """What the rivals get of one fold. `degrees` are the latitudes and longitudes of both networks."""

    seen: kriging.Stations
    wanted: kriging.Stations
    degrees: tuple[np.ndarray, np.ndarray]
    sampled: linear.Sampled | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Reports:
    """A table of one `variable`, and the same as `(time, station)`."""

    table: pd.DataFrame
    variable: str
    covariates: tuple[str, ...] = ()

    @functools.cached_property
    def values(self) -> pd.DataFrame:
        return self.table.pivot(index="time", columns="station", values=self.variable)

    @functools.cached_property
    def sites(self) -> pd.DataFrame:
        return (
            self.table.groupby("station")[["lat", "lon", *self.covariates]].first().loc[self.values.columns]
        )

    def network(self, chosen: np.ndarray) -> kriging.Stations:
        sites = self.sites[chosen]
        places = _EARTH * unit_vectors(sites["lat"].to_numpy(), sites["lon"].to_numpy())
        return kriging.Stations(
            self.values.to_numpy()[:, chosen], places, sites[list(self.covariates)].to_numpy()
        )

    def fold(self, held: np.ndarray) -> Fold:
        wanted, degrees = self.network(held), self.sites[["lat", "lon"]].to_numpy()
        return Fold(
            self.network(~held),
            wanted._replace(values=np.nan * wanted.values),
            (degrees[~held], degrees[held]),
        )

    def members_at(self, held: np.ndarray, model: jenjoi.Model, **options: Any) -> np.ndarray:
        """`(member, time, held station)` from the other stations, with a report's error added."""
        times, names = self.values.index, self.values.columns[held]
        seen = self.table[~self.table["station"].isin(names)]
        result = jenjoi.filter(model, seen, start=times[0], end=times[-1], **options)
        points = pd.DataFrame({"time": times}).merge(self.sites[held].reset_index(), "cross")
        members = result.at(points).values.reshape(-1, len(times), len(names))
        draws = np.random.default_rng(0).standard_normal(members.shape)
        error = float(result.reports["std"].median())
        return members + error * (draws - draws.mean(axis=0)) / draws.std(axis=0)


def _table(files: Files, name: str) -> pd.DataFrame:
    return pd.read_csv(files.path(name), parse_dates=["time"]).dropna()


def _nearest_cells(record: xr.Dataset, sea: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Bilinear weights of the corners at sea, `(station, cell)`; with none, the nearest sea cell."""
    cells = np.argwhere(sea)[:, :2]
    where = np.column_stack(
        [
            (degrees[:, i] - float(record[dim][0])) / float(record[dim][1] - record[dim][0])
            for i, dim in enumerate(("lat", "lon"))
        ]
    )
    weights = np.prod(np.maximum(1 - np.abs(where[:, None] - cells), 0), axis=-1)
    distances = cdist(where, cells)
    weights = np.where(
        weights.any(axis=1, keepdims=True), weights, distances == distances.min(1, keepdims=True)
    )
    return weights / weights.sum(axis=1, keepdims=True)


def _beside_an_archive(
    field: fields.Field, file: str, periods: dict[str, tuple[str, str]], covariates: tuple[str, ...] = ()
) -> Callable[[Files, str, int], Trial]:
    """Stations that are withheld in turn, with a model of a gridded archive. `std` is left to the filter."""

    def trial(files: Files, split: str, index: int) -> Trial:
        record, table = field.read(files), _table(files, file)
        (variable,), (archive, sea) = map(str, record), fields.gridded_archive(field.read, files)
        reports = Reports(table[table["time"].between(*periods[split])], variable, covariates)
        places = reports.network(np.ones(len(reports.sites), bool)).places
        groups = hierarchy.fclusterdata(places, _TOGETHER, "distance") % _FOLDS
        held = [groups == fold for fold in np.unique(groups)]
        frames = fields.frame_numbers(record, reports.values.index)

        def with_archive(fold: Fold) -> Fold:
            operator, wanted = (_nearest_cells(record, sea, degrees) for degrees in fold.degrees)
            return fold._replace(
                sampled=linear.Sampled(archive, fold.seen.values, frames, field.std, operator, wanted)
            )

        def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
            return np.concatenate([reports.members_at(each, model, **options) for each in held], axis=-1)

        truth = np.hstack([reports.values.to_numpy()[:, each] for each in held])
        return Trial(field.training(files), ours, [with_archive(reports.fold(each)) for each in held], truth)

    return trial


def _colorado(files: Files, split: str, index: int) -> Trial:
    """Stations alone. The validation withholds a fifth of those that the test learns from."""
    known, new = _table(files, "colorado_stations.csv"), _table(files, "colorado_withheld.csv")
    if split == "validation":
        names = known["station"].drop_duplicates().sample(frac=_WITHHELD_SHARE, random_state=0)
        known, new = known[~known["station"].isin(names)], known[known["station"].isin(names)]
    reports = Reports(pd.concat([known, new]), "tmax", ("elevation",))
    held = reports.values.columns.isin(new["station"])
    facts = {"grid": files.open("colorado_grid.nc"), "auxiliary": files.open("colorado_elevation.nc")}
    training = Training(f"colorado-{split}", lambda: known, facts)
    ours = functools.partial(reports.members_at, held)
    return Trial(training, ours, [reports.fold(held)], reports.values.to_numpy()[:, held])


def _by_fold(rival: Rival, run: Callable[..., Estimate]) -> Rival:
    def joined(folds: list[Fold], **setting: Any) -> Estimate:
        each = [run(fold, **setting) for fold in folds]
        spreads = [np.broadcast_to(found.spread, found.mean.shape) for found in each]
        return Estimate(np.hstack([found.mean for found in each]), np.hstack(spreads))

    return dataclasses.replace(rival, run=joined)


def _from_stations(rival: Rival) -> Rival:
    return _by_fold(rival, lambda fold, **setting: rival.run(fold.seen, fold.wanted, **setting))


def _from_archive(rival: Rival) -> Rival:
    def run(fold: Fold, **setting: Any) -> Estimate:
        assert fold.sampled is not None
        found = rival.run(fold.sampled, **setting)
        return Estimate(found.mean, np.hypot(found.spread, setting.get("noise", 1) * fold.sampled.std))

    return _by_fold(rival, run)


def _gridpp(fold: Fold, length: float, ratio: float) -> Estimate:
    """Its background is the archive's seasonal mean."""
    assert fold.sampled is not None
    at_the_seen = dataclasses.replace(fold.sampled, wanted=fold.sampled.operator)
    here, there = (linear.climatology(given, seasons=True) for given in (at_the_seen, fold.sampled))
    found = peers.gridpp_anomalies(fold.seen.values - here.mean, *fold.degrees, length, ratio)
    return Estimate(there.mean + found, there.spread)


_KRIGING = _from_stations(
    Rival("kriging", kriging.universal, grid(smooth=(False, True), covariates=(True, False)))
)
_GRIDPP = Rival("gridpp", _gridpp, grid(length=(300e3, 600e3, 1200e3), ratio=(0.003, 0.03, 0.3)), "gridpp")
_RIVALS = [*map(_from_archive, linear.rivals(noise=(0.5, 2.0))), _KRIGING, _by_fold(_GRIDPP, _gridpp)]
IBERIA = fields.Field("iberia", fields.variables("iberia_grid.nc", "tas"), 1.0)
CASES = [
    Case(
        "barometers",
        "Nine European barometers, withheld in turn",
        "Pa",
        _beside_an_archive(
            fields.PRESSURE,
            "slp_stations.csv",
            {"validation": ("2007-07-01", "2007-12-31"), "test": ("2008-01-01", "2008-12-31")},
        ),
        _RIVALS,
    ),
    Case(
        "thermometers",
        "Eleven Iberian thermometers, withheld in turn",
        "°C",
        _beside_an_archive(
            IBERIA,
            "iberia_stations.csv",
            {"validation": ("1997-06-01", "1998-06-01"), "test": ("2000-06-01", "2002-06-01")},
            ("altitude",),
        ),
        _RIVALS,
    ),
    Case(
        "colorado",
        "Monthly maxima at 58 new stations, from 234 others and no archive",
        "°C",
        _colorado,
        [
            _KRIGING,
            _from_stations(Rival("inverse distance", neighbours.inverse_distance, grid(power=(2, 3)))),
        ],
    ),
]
