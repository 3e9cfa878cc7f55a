"""Gridded records, of which some cells are sampled with noise. These are no real instruments.

The first 70% of a record trains, the next 10% validates, and the last 20% tests.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.io
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import jenjoi
from experiments.scoreboard import scoring
from experiments.scoreboard.rivals import linear
from experiments.scoreboard.rivals.shifted import shifted_kalman
from experiments.scoreboard.trial import Case, Estimate, Files, Rival, Training, Trial, grid, random_of
from jenjoi.data.conventions.geography import unit_vectors

_SHARES = {"train": (0, 0.7), "validation": (0.7, 0.8), "test": (0.8, 1)}
_MOST_VALIDATION_FRAMES = 200
_MOST_CELLS_WITH_DISTANCES = 2500
_DAY = np.timedelta64(1, "D")

# From a record, its sea `(*space)` and a generator, to the mask of what is seen.
Pattern = Callable[[xr.Dataset, np.ndarray, np.random.Generator], np.ndarray]


def period(record: Any, split: str) -> Any:
    """The frames of that split."""
    first, last = (round(share * record.sizes["time"]) for share in _SHARES[split])
    return record.isel(time=slice(first, last)).head(
        time=_MOST_VALIDATION_FRAMES if split == "validation" else last
    )


def frame_numbers(record: Any, times: Any) -> np.ndarray:
    """`times` in the time steps of `record`, from its first. Months count as equal."""
    own = record["time"].values
    steps = np.diff(own)
    step = np.mean(steps[steps < 1.5 * np.median(steps)])
    return np.round((np.asarray(times) - own[0]) / step).astype(int)


def archive_of(record: xr.Dataset, values: np.ndarray, distances: np.ndarray | None = None) -> linear.Archive:
    """`values`, `(time, cell)`, with the frames and the cycles of `record`."""
    times, frames = record["time"].values, frame_numbers(record, record["time"].values)
    dated = np.issubdtype(times.dtype, np.datetime64)
    day = _DAY * frames[-1] / (times[-1] - times[0]) if dated else 0
    return linear.Archive(values, frames, (365.2425 * day, day) if dated else (), distances)


def stacked(record: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """`(..., *space, variable)`."""
    return np.stack([record[name].values for name in names], axis=-1)


@functools.lru_cache(1)
def gridded_archive(read: Callable[[Files], xr.Dataset], files: Files) -> tuple[linear.Archive, np.ndarray]:
    """The training frames at sea, and where that is, `(*space, variable)`."""
    record = period(read(files), "train")
    values = stacked(record, list(map(str, record)))
    sea = ~np.isnan(values).all(axis=0)
    cells = np.argwhere(sea)[:, :-1]
    distances = cdist(cells, cells) if len(cells) <= _MOST_CELLS_WITH_DISTANCES else None
    return archive_of(record, values[:, sea], distances), sea


def fixed(count: int) -> Pattern:
    def pattern(record: xr.Dataset, sea: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.isin(np.arange(sea.size), random.permutation(np.flatnonzero(sea))[:count]).reshape(
            sea.shape
        )

    return pattern


def scattered(share: float) -> Pattern:
    return lambda record, sea, random: sea & (random.random((record.sizes["time"], *sea.shape)) < share)


def lattice(count: int) -> Pattern:
    """The cells nearest to a Fibonacci lattice on the globe, turned at random."""

    def pattern(record: xr.Dataset, sea: np.ndarray, random: np.random.Generator) -> np.ndarray:
        number = np.arange(count)
        points = unit_vectors(np.degrees(np.arcsin((2 * number + 1) / count - 1)), 137.50776 * number)
        cells = unit_vectors(*np.meshgrid(record["lat"], record["lon"], indexing="ij")).reshape(-1, 3)
        nearest = (cells @ Rotation.random(None, random).apply(points).T).argmax(axis=0)
        return np.isin(np.arange(sea.size), nearest).reshape(sea.shape)

    return pattern


@dataclasses.dataclass(frozen=True)
class Field:
    """A record, and how it is observed: by a `pattern` with noise `std`, or as another record has it.

    Attributes:
        scored, observed: Some of its variables; by default all.
    """

    name: str
    read: Callable[[Files], xr.Dataset]
    std: float
    pattern: Pattern | None = None
    sparse: Callable[[Files], xr.Dataset] | None = None
    periodic: bool = False
    scored: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()

    def training(self, files: Files) -> Training:
        return Training(self.name, lambda: period(self.read(files), "train"), {"periodic": self.periodic})

    def trial(self, files: Files, split: str, index: int) -> Trial:
        whole, random = self.read(files), random_of(split, index)
        record = period(whole, split)
        (archive, sea) = gridded_archive(self.read, files)
        names = [*map(str, whole)]
        truth = np.where(sea, stacked(record, names), np.nan)
        if self.pattern is not None:
            seen = self.pattern(record, np.asarray(sea.all(axis=-1)), random)[..., None] & np.isin(
                names, self.observed or names
            )
            reports = np.where(seen, truth + self.std * random.standard_normal(truth.shape), np.nan)
        else:
            assert self.sparse is not None
            reports = np.where(sea, stacked(period(self.sparse(files), split), names), np.nan)
        observations = record.copy(data={name: reports[..., i] for i, name in enumerate(names)})

        def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
            members = jenjoi.filter(model, observations, self.std, **options).ensemble
            return shaped(stacked(members.sel(time=record["time"]), names))

        def shaped(values: np.ndarray) -> np.ndarray:
            kept = np.compress(np.isin(names, self.scored or names), values, axis=-1)
            return kept[..., 0] if kept.shape[-1] == 1 else kept

        def on_the_grid(values: np.ndarray) -> np.ndarray:
            filled = np.zeros(truth.shape, np.float32)
            filled[:, sea] = values
            return shaped(filled)

        given = linear.Sampled(archive, reports[:, sea], frame_numbers(whole, record["time"]), self.std)
        weights = 1.0 if "lat" not in record.dims else np.cos(np.radians(record["lat"].values))[:, None]
        return Trial(self.training(files), ours, (given, on_the_grid), shaped(truth), weights)


def _on_the_grid(rival: Rival) -> Rival:
    def run(given: tuple[linear.Sampled, Callable[..., np.ndarray]], **setting: Any) -> Estimate:
        found = rival.run(given[0], **setting)
        return Estimate(given[1](found.mean), given[1](found.spread))

    return dataclasses.replace(rival, run=run)


def _case(field: Field, about: str, unit: str, rivals: Sequence[Rival] | None = None, runs: int = 3) -> Case:
    theirs = list(map(_on_the_grid, rivals or linear.rivals()))
    return Case(field.name, about, unit, field.trial, theirs, runs, details=scoring.roughness)


def variables(file: str, *names: str) -> Callable[[Files], xr.Dataset]:
    return lambda files: files.open(file)[list(names)]


def _unlabelled(values: np.ndarray, name: str) -> xr.Dataset:
    return xr.Dataset({name: (("time", "x"), values)}, {"time": np.arange(len(values))})


def _highway(file: str) -> Callable[[Files], xr.Dataset]:
    return lambda files: _unlabelled(files.open(file).T, "speed")


def _short_ks(files: Files) -> xr.Dataset:
    return _unlabelled(scipy.io.loadmat(files.path("KS_chaotic.mat"))["usol"][:-1].T.real, "u")


def _storm(files: Files) -> xr.Dataset:
    return files.open("Tstorm.cdf")[["t"]].rename(timestep="time")


PRESSURE = Field("pressure", variables("ncep_slp_natlantic.nc", "slp"), 100.0, fixed(12))
TEMPERATURE = Field("temperature", variables("oisst_tasmania.nc", "sst"), 0.1, scattered(0.02))
_SHIFTED = Rival(
    "shifted Kalman filter", shifted_kalman, grid(columns=[64], order=(1, 2), ridge=(1e-5, 1e-3))
)
CASES = [
    _case(PRESSURE, "North Atlantic sea-level pressure, from 12 cells", "Pa"),
    _case(
        TEMPERATURE,
        "Tasmanian sea temperature, from 2% of the cells each day",
        "°C",
    ),
    _case(
        Field("jet", variables("piv_jet.nc", "u", "v"), 0.05, fixed(30)),
        "A turbulent jet, from 30 cells",
        "m/s",
    ),
    # The sparse speeds differ from the full ones by 0.7 m/s over the training period.
    _case(
        Field("highway", _highway("NGSIM_full.npy"), 0.7, sparse=_highway("NGSIM_90missing.npy")),
        "NGSIM highway speeds, from a tenth of the vehicles",
        "m/s",
        runs=1,
    ),
    _case(
        Field("globe", variables("held_suarez.nc", "ps"), 50.0, lattice(100)),
        "A simulated globe's surface pressure, from 100 cells",
        "Pa",
        [*linear.rivals(all_cells=False), _SHIFTED],
        runs=1,
    ),
    _case(
        Field("climate-run", variables("iberia_rotated.nc", "tas"), 0.5, fixed(12)),
        "Iberian winters in a climate run on a rotated grid, from 12 cells",
        "°C",
    ),
    _case(
        Field("sea-level", variables("godas_ssh.nc", "sshg"), 0.02, fixed(200)),
        "Monthly sea-surface height around the globe, from 200 cells",
        "m",
        linear.rivals(all_cells=False),
    ),
    _case(Field("storm", _storm, 0.5, fixed(30)), "A storm's temperature, 64 frames, from 30 cells", "K"),
    _case(
        Field("ks-short", _short_ks, 0.1, scattered(0.03), periodic=True),
        "Another solver's Kuramoto-Sivashinsky, 251 frames, from 3% of the cells",
        "",
    ),
]
ON_REQUEST = [
    _case(
        Field(
            "globe-temperature",
            variables("held_suarez.nc", "ps", "ta"),
            50.0,
            lattice(100),
            scored=("ta",),
            observed=("ps",),
        ),
        "That globe's temperature, from its pressure alone",
        "K",
        linear.rivals(all_cells=False),
        runs=1,
    )
]
