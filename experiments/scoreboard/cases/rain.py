"""Rain: radar from some of its own cells, and real gauges that are withheld in turn."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

import jenjoi
from experiments.scoreboard.rivals import neighbours
from experiments.scoreboard.rivals.kriging import Stations
from experiments.scoreboard.trial import Case, Estimate, Files, Rival, Training, Trial, grid, random_of
from jenjoi import metrics
from jenjoi.data.conventions.geography import unit_vectors

_STD, WET = 0.1, 0.1  # In mm/h.
_CELLS_PER_GAUGE = 44.4
_SHORTEST_WAVE = 4


@dataclasses.dataclass(frozen=True)
class Radar:
    """A file, the number of its first frames that train, and the frames of each split."""

    name: str
    file: str
    trained: int
    validation: slice
    test: slice

    def training(self, files: Files) -> Training:
        return Training(self.name, lambda: files.open(self.file)[["R"]].isel(time=slice(self.trained)))

    def trial(self, files: Files, split: str, index: int) -> Trial:
        rain = files.open(self.file)["R"][getattr(self, split)]
        truth, cells = rain.values, np.indices(rain.shape[1:]).reshape(2, -1).T
        seen = random_of(split, index).permutation(len(cells)) < round(len(cells) / _CELLS_PER_GAUGE)
        observations = rain.where(seen.reshape(rain.shape[1:]))

        def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
            return jenjoi.filter(model, observations.to_dataset(), _STD, **options).ensemble["R"].values

        gauges = Stations(truth.reshape(len(truth), -1)[:, seen], cells[seen], cells[seen, :0])
        return Trial(self.training(files), ours, (gauges, cells, truth.shape), truth)


def _from_gauges(name: str, method: Any) -> Rival:
    def run(given: tuple[Stations, np.ndarray, tuple[int, ...]], power: float) -> Estimate:
        gauges, cells, shape = given
        found = method(gauges, Stations(gauges.values[:, :0], cells, cells[:, :0]), power)
        return Estimate(*(np.reshape(x, (*np.shape(x)[:-2], *shape)) if np.ndim(x) else x for x in found))

    return Rival(name, run, grid(power=(2, 3, 4)))


def _looks(trial: Trial, members: np.ndarray) -> dict[str, float]:
    """How much the members look like rain: their wet area and their power, over the truth's."""
    whole = ~np.isnan(trial.truth).any(axis=(1, 2))
    members, truth = members[:, whole], trial.truth[whole]
    (waves, power), (_, true_power) = (metrics.power_spectrum(x) for x in (members, truth))
    ratios = (power / true_power)[waves >= _SHORTEST_WAVE]
    wet = np.mean(members > WET) / np.mean(truth > WET)
    return {"wet area": float(wet), "least power": float(ratios.min()), "most power": float(ratios.max())}


def _gauges_trial(files: Files, split: str, index: int) -> Trial:
    """Hourly totals at each of ten gauges, from the other nine's."""
    times = files.open(OPENMRG.file)["time"].values[[OPENMRG.trained + 12, OPENMRG.test.start, -1]]
    minutes = xr.load_dataset(files.path("openmrg_municp_gauge_8d.nc"))["rainfall_amount"]
    hourly = minutes.resample(time="1h", closed="right", label="right").sum()
    hourly = hourly.sel(time=slice(*(times[:2] if split == "validation" else times[1:])))
    table = hourly.to_dataframe("R").reset_index().rename(columns={"id": "station"})
    table = table[["time", "station", "lat", "lon", "R"]]

    def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
        members = []
        for held in (table["station"] == station for station in hourly["id"].values):
            result = jenjoi.filter(model, table[~held], _STD, interval="1h", **options)
            members.append(result.at(table[held], interval="1h").values)
        return np.stack(members, axis=-1)

    places = unit_vectors(hourly["lat"].values, hourly["lon"].values)
    totals = hourly.transpose("time", "id").values
    return Trial(OPENMRG.training(files), ours, Stations(totals, places, places[:, :0]), totals)


def _each_withheld(name: str, method: Any) -> Rival:
    def run(gauges: Stations, power: float) -> Estimate:
        def some(chosen: np.ndarray) -> Stations:
            return Stations(gauges.values[:, chosen], gauges.places[chosen], gauges.covariates[chosen])

        each = [method(some(~held), some(held), power) for held in np.eye(len(gauges.places), dtype=bool)]
        return Estimate(*(np.concatenate(x, -1) if np.ndim(x[0]) else x[0] for x in zip(*each, strict=True)))

    return Rival(name, run, grid(power=(1, 2, 3, 4)))


_METHODS = {"nearby gauges": neighbours.nearby_gauges, "inverse distance": neighbours.inverse_distance}
OPENMRG = Radar("openmrg", "openmrg_rad_8d.nc", 1728, slice(1728, 1928), slice(1928, 2228))
# Nothing falls between its training and its test, so it validates on the frames that `train` holds out.
_DWD = Radar("dwd", "dwd_radar.nc", 2304, slice(1960, 2160), slice(2800, 3100))
RADARS = [
    Case(
        radar.name,
        about,
        "mm/h",
        radar.trial,
        list(map(_from_gauges, _METHODS, _METHODS.values())),
        3,
        0,
        _looks,
    )
    for radar, about in [
        (OPENMRG, "Radar rain over Gothenburg, from 40 cells"),
        (_DWD, "German radar rain, trained on showers and scored on drizzle, from 52 cells"),
    ]
]
GAUGES = Case(
    "gauges",
    "Hourly rain at each of ten gauges, from the other nine",
    "mm",
    _gauges_trial,
    list(map(_each_withheld, _METHODS, _METHODS.values())),
    lowest=0,
)
