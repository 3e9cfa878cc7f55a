"""Gappy records that are filled from themselves, with later frames too. The hidden values are scored."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

import jenjoi
from experiments.scoreboard import scoring
from experiments.scoreboard.cases.fields import frame_numbers
from experiments.scoreboard.rivals import kriging, neighbours, peers, specialists
from experiments.scoreboard.trial import Case, Estimate, Files, Rival, Training, Trial, grid, random_of
from jenjoi.training.fill import filled

_COVER = 0.6
_METRO_SLOTS = 108
_SEA_FRAMES = {"validation": slice(-2922, -1461), "test": slice(-1461, None)}


class Gappy(NamedTuple):
    """`values`, `(time, *space)`, at the numbered `frames`, and the cells that will be scored."""

    values: np.ndarray
    frames: np.ndarray
    wanted: np.ndarray


def filling(name: str, gappy: xr.DataArray, hidden: np.ndarray, **facts: Any) -> Trial:
    """The trial of `jenjoi.fill` on `gappy`, which is scored where `hidden` has values."""

    def ours(model: jenjoi.Model, **options: Any) -> np.ndarray:
        (result,) = filled(model, gappy, facts.get("std"), False, chunk=None, **options)
        return result.ensemble.values

    given = Gappy(gappy.values, frame_numbers(gappy, gappy["time"]), ~np.isnan(hidden))
    return Trial(Training(name, lambda: gappy, facts), ours, given, hidden)


def clouds(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Patches about eight cells wide that last a few frames, drift two cells in each, and hide 60%."""
    noise = random.standard_normal((shape[0], 2 * shape[1], 2 * shape[2]))
    smooth = ndimage.gaussian_filter(noise, (1.5, 3, 3), mode="wrap")
    moving = np.stack([np.roll(x, 2 * frame, 1)[: shape[1], : shape[2]] for frame, x in enumerate(smooth)])
    return moving < np.quantile(moving, _COVER)


def _tasmania(files: Files, split: str, index: int) -> Trial:
    truth = files.open("oisst_tasmania.nc")["sst"][_SEA_FRAMES[split]]
    random = random_of(split, index)
    std = 0.1
    covered = clouds(truth.shape, random)
    gappy = truth.copy(data=np.where(covered, np.nan, truth + std * random.standard_normal(truth.shape)))
    return filling(f"clouds-{split}-{index}", gappy, np.where(covered, truth, np.nan), std=std)


def _highway(files: Files, split: str, index: int) -> Trial:
    """Both splits fill the same record. The first fifth of its frames validates, and the rest tests."""
    truth, probes = (files.open(f"NGSIM_{part}.npy").T for part in ("full", "90missing"))
    frames = np.arange(len(truth))
    scored = np.isnan(probes) & ((frames < len(truth) // 5) == (split == "validation"))[:, None]
    gappy = xr.DataArray(probes, {"time": frames}, ["time", "x"], "speed")
    return filling("highway-gaps", gappy, np.where(scored, truth, np.nan), std=0.7)


def _alboran(files: Files, split: str, index: int) -> Trial:
    """The three clearest days under the clouds of the fifth to seventh; for validation, the next three's."""
    data = files.open("alboran_sst.nc")
    images = data["SST"].where(data["mask"] > 0)
    order = np.argsort(-images.count(["lat", "lon"]).values, kind="stable")
    covered = np.zeros(images.shape, bool)
    covered[order[:3]] = np.isnan(images.values[order[4:7]])
    if split == "validation":
        images, covered = images.where(~covered), np.zeros(images.shape, bool)
        covered[order[:3]] = np.isnan(images.values[order[7:10]])
    return filling(
        f"alboran-{split}", images.where(~covered), np.where(covered, images, np.nan), mask=data["mask"]
    )


def _metro(files: Files, split: str, index: int) -> Trial:
    """The benchmark's own mask; for validation, a tenth of what that leaves. Zeros are not scored."""
    data = files.open("hangzhou_metro.nc")
    flow, seen = data["flow"], data["seen"].values > 0
    hidden = ~seen if split == "test" else seen & (random_of(split, index).random(seen.shape) < 0.1)
    return filling(f"metro-{split}", flow.where(seen & ~hidden), np.where(hidden & (flow > 0), flow, np.nan))


def _us101(files: Files, split: str, index: int) -> Trial:
    """Both splits fill the same record. Its middle third validates, and its last third tests."""
    data = files.open("us101_speeds.nc")
    probes, third = data["probes"], 3 * np.arange(data.sizes["time"]) // data.sizes["time"]
    scored = np.isnan(probes.values) & (third == 1 + (split == "test"))[:, None]
    return filling("us101", probes, np.where(scored, data["speed"], np.nan))


def _ndvi(files: Files, split: str, index: int) -> Trial:
    """The benchmark's own clouds; for validation, those of three other images on three clear ones."""
    data = files.open("alaska_ndvi.nc")
    images, covered = data["ndvi"], data["hidden"].values > 0
    if split == "validation":
        images, covered = images.where(~covered), np.zeros(images.shape, bool)
        covered[[3, 11, 14]] = np.isnan(images.values[[4, 12, 6]])
    mask = np.ones(images.shape[1:], bool)
    return filling(f"ndvi-{split}", images.where(~covered), np.where(covered, images, np.nan), mask=mask)


def _lrtc_tnn(given: Gappy, truncation: float) -> Estimate:
    days = given.values.reshape(-1, _METRO_SLOTS, given.values.shape[1])
    found = specialists.lrtc_tnn(days, truncation)
    return Estimate(*(x.reshape(given.values.shape) for x in found[:2]))


def _dineof(**choices: Any) -> Rival:
    return Rival("DINEOF", lambda given, **s: peers.dineof(*given[:2], **s), grid(**choices), "pydineof")


def _interpolation(**choices: Any) -> Rival:
    return Rival(
        "linear interpolation", lambda given, **s: neighbours.interpolated(given[0], **s), grid(**choices)
    )


def _kriging(**choices: Any) -> Rival:
    return Rival(
        "optimal interpolation", lambda given, **s: kriging.in_space_and_time(*given, **s), grid(**choices)
    )


IN_TIME = _interpolation()
CASES = [
    Case(
        "clouds",
        "Four years of Tasmanian sea temperature, 60% hidden by made-up clouds",
        "°C",
        _tasmania,
        [IN_TIME, _dineof(modes=(12, 40), strength=(0.3,))],
        details=scoring.roughness,
    ),
    Case(
        "highway-gaps",
        "NGSIM highway speeds, from its probe vehicles alone",
        "m/s",
        _highway,
        [
            _interpolation(stretch=(2, 4, 8, 16, 32)),
            _kriging(length=(60,), memory=(4, 10), nugget=(0.03, 0.15)),
            _dineof(modes=(4, 12), strength=(0.1, 0.4)),
        ],
        details=scoring.roughness,
    ),
    Case(
        "alboran",
        "Ten cloudy images of the Alboran Sea, under the clouds of other days",
        "°C",
        _alboran,
        [
            _kriging(length=(30, 90), memory=(2, 6), nugget=(0.01, 0.05)),
            _dineof(modes=(3,), strength=(0.01, 0.2)),
        ],
        details=scoring.roughness,
    ),
    Case(
        "metro",
        "Passengers at 80 stations of Hangzhou's metro, 30% hidden",
        "passengers per ten minutes",
        _metro,
        [IN_TIME, Rival("LRTC-TNN", _lrtc_tnn, grid(truncation=(0.05, 0.1, 0.15, 0.2, 0.3)))],
        lowest=0,
    ),
    Case(
        "us101",
        "Speeds on US Route 101, from probe vehicles that see 6% of the cells",
        "m/s",
        _us101,
        [
            Rival(
                "adaptive smoothing",
                lambda given, **s: specialists.adaptive_smoothing(given.values, 5.0, 6.096, **s),
                grid(length=(50, 100, 200), duration=(2.5, 5, 10), congested=(-4.2, -5.0)),
            ),
            _interpolation(stretch=(2, 4, 8)),
        ],
        details=scoring.roughness,
    ),
    Case(
        "ndvi",
        "Sixteen cloudy images of Alaska's vegetation index, under further clouds",
        "",
        _ndvi,
        [
            Rival(
                "means and kriging",
                lambda given, **s: specialists.means_and_kriging(given.values, given.wanted, **s),
                grid(length=(2, 5, 12), nugget=(0.1, 0.4, 1.5)),
            ),
            IN_TIME,
        ],
        details=scoring.roughness,
    ),
]
