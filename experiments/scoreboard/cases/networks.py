"""Sensor networks and a mesh, which have no grid."""

import io
import lzma
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jenjoi
from experiments.scoreboard.cases import fields, gaps
from experiments.scoreboard.rivals import linear
from experiments.scoreboard.trial import Case, Files, Rival, Training, Trial, random_of

_TEST_MONTHS, _VALIDATION_MONTHS = (3, 6, 9, 12), (2, 8)
_LOOP_FRAMES = {"train": slice(1440), "test": slice(1440, 1728), "validation": slice(1728, None)}
_SEEN_SHARE = 0.25
_MESH_POINTS = 30


def _beijing(files: Files, split: str, index: int) -> Trial:
    """The benchmark's own mask in its four months; for validation, that mask on two training months."""
    data = xr.load_dataset(files.path("aqi36.nc"))
    series, month = data["pm25"], data["time"].dt.month.values
    tested = np.isin(month, _TEST_MONTHS)
    scored, hidden = tested, data["hidden"].values > 0
    if split == "validation":
        scored, shapes = np.isin(month, _VALIDATION_MONTHS), hidden[tested]
        hidden = np.zeros_like(hidden)
        hidden[scored] = shapes[: scored.sum()]
    known = series[~(tested | scored)]
    gappy, std = series[scored].where(~hidden[scored]), 5.0

    def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
        months = [part for _, part in gappy.groupby("time.month")]
        filled = [next(gaps.filled(model, part, None, False, chunk=None, **options)) for part in months]
        return xr.concat([result.ensemble for result in filled], "time").sel(time=gappy["time"]).values

    archive = fields.archive_of(known.to_dataset(), known.values)
    given = linear.Sampled(archive, gappy.values, fields.frame_numbers(known, gappy["time"]), std)
    truth = np.where(hidden[scored], series[scored], np.nan)
    return Trial(Training(f"beijing-{split}", lambda: known), ours, given, truth)


def _median_error(trial: Trial, members: np.ndarray) -> dict[str, float]:
    """As the benchmark has them. Its CRPS is over the mean size of the truth."""
    crps = float(jenjoi.metrics.crps(members, trial.truth)) / float(np.nanmean(np.abs(trial.truth)))
    return {
        "mae of the median": float(np.nanmean(np.abs(np.median(members, axis=0) - trial.truth))),
        "normalised crps": crps,
    }


def _some_sites(
    name: str,
    read: Callable[[Files], xr.DataArray],
    period: Callable[..., Any],
    std: float,
    graph: Callable[[Files], Any] = lambda files: None,
) -> Callable[[Files, str, int], Trial]:
    """A quarter of the sites report, and the others are scored."""

    def trial(files: Files, split: str, index: int) -> Trial:
        series = read(files)
        known, later = period(series, "train"), period(series, split)
        seen = random_of(split, index).permutation(series.shape[1]) < _SEEN_SHARE * series.shape[1]
        reports = later.copy(data=np.where(seen, later, np.nan))

        def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
            return jenjoi.filter(model, reports, std, **options).ensemble.values

        archive = fields.archive_of(known.to_dataset(), known.values)
        given = linear.Sampled(archive, reports.values, fields.frame_numbers(known, later["time"]), std)
        return Trial(
            Training(name, lambda: known, {"graph": graph(files)}), ours, given, np.where(seen, np.nan, later)
        )

    return trial


def _loops(files: Files) -> xr.DataArray:
    return xr.load_dataset(files.path("los_loops.nc"))["speed"]


def _roads(files: Files) -> np.ndarray:
    return xr.load_dataset(files.path("los_loops.nc"))["adjacency"].values


def _airports(files: Files) -> xr.DataArray:
    """Hourly means, with gaps."""
    text = lzma.decompress(files.path("jan-17-co-asos.txt.xz").read_bytes()).decode()
    table = pd.read_csv(io.StringIO(text), sep="\t", na_values="M").rename(columns=str.strip)
    table["time"] = pd.to_datetime(table["valid"]).dt.round("h")
    hourly = table.pivot_table("tmpc", "time", "station").asfreq("h")
    return xr.DataArray(hourly.to_numpy(), {"time": hourly.index}, ["time", "station"], "tmpc")


def _north_sea(files: Files, split: str, index: int) -> Trial:
    mesh = xr.load_dataset(files.path("north_sea_ugrid.nc")).drop_vars("wind_speed")
    known, later, std = fields.period(mesh, "train"), fields.period(mesh, split)["elevation"], 0.02
    seen = random_of(split, index).permutation(later.shape[1]) < _MESH_POINTS
    table = later[:, seen].to_dataframe().reset_index().drop(columns="face")

    def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
        return jenjoi.filter(model, table, std, **options).ensemble["elevation"].values

    archive = fields.archive_of(known, known["elevation"].values)
    frames = fields.frame_numbers(known, later["time"])
    given = linear.Sampled(archive, np.where(seen, later, np.nan), frames, std)
    return Trial(Training("north-sea", lambda: known), ours, given, later.values)


_RIVALS = linear.rivals(noise=(1.0, 3.0))
CASES = [
    Case(
        "beijing",
        "AQI-36: gaps in hourly PM2.5 at 36 stations",
        "µg/m³",
        _beijing,
        [
            Rival(gaps.IN_TIME.name, lambda given: gaps.IN_TIME.run([given.reports])),
            *_RIVALS,
        ],
        lowest=0,
        details=_median_error,
    ),
    Case(
        "loops",
        "Los Angeles road speeds, from a quarter of 207 loops",
        "mph",
        _some_sites("loops", _loops, lambda series, split: series[_LOOP_FRAMES[split]], 2.0, _roads),
        _RIVALS,
        3,
    ),
    Case(
        "airports",
        "Hourly temperature at three stations in Colorado, from a fourth",
        "°C",
        _some_sites("airports", _airports, fields.period, 0.5),
        _RIVALS,
        3,
    ),
    Case("north-sea", "Simulated sea level on a mesh, from 30 faces", "m", _north_sea, _RIVALS[:2], 3),
]
