"""Fields that are bounded or far from Gaussian, and reports that are means over several frames."""

import dataclasses
import warnings
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, special, stats

import jenjoi
from experiments import linear_gaussian
from jenjoi import metrics
from jenjoi.cli import main
from jenjoi.cycle import driver, intervals
from jenjoi.methods import Kalman, Method, State, Transform
from jenjoi.methods.copula import corrected
from jenjoi.methods.diagnostics import diagnose
from jenjoi.networks.correction import FRAMES
from jenjoi.observations import Gridded, Interpolated
from jenjoi.observations.sensors import Sensors
from jenjoi.training.archive.record import read_record
from jenjoi.training.budget import Budget
from jenjoi.training.fits.bounds import fitted_bounds
from jenjoi.training.fits.correction import is_far_from_gaussian, with_correction
from jenjoi.training.fits.curves import winning_curves
from jenjoi.training.held_out.twins import gap_above, varied_twins

FIXTURES = Path(__file__).parent / "fixtures"
NORMAL = np.random.default_rng(0).standard_normal((2000, 1, 8))
INF = np.inf


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


@pytest.mark.parametrize(
    ("values", "limits", "curved"),
    [
        (np.expm1(np.maximum(NORMAL - 0.5, 0) * 2), (0, INF), True),
        (np.exp(1.5 * NORMAL), (0, INF), True),
        (-np.expm1(np.maximum(NORMAL - 0.5, 0) * 2), (-INF, 0), True),
        (np.clip(0.5 + NORMAL, 0, 1), (0, 1), False),
        (np.minimum(85 + 9 * NORMAL, 100), (-INF, 100), False),
        (np.maximum(NORMAL, -1.8), (-1.8, INF), False),
        (np.sinh(2 * NORMAL), (-INF, INF), True),
    ],
    ids=["rain", "concentration", "melt", "ice", "humidity", "freezing sea", "heavy tails"],
)
def test_bounds_and_tails_are_found_and_announced(values, limits, curved):
    with pytest.warns(UserWarning, match="found that q"):
        found = fitted_bounds(values, ["q"], None)
    assert (found.lower.item(), found.upper.item()) == pytest.approx(limits)
    assert bool(found.curved) == curved
    again = np.asarray(found.inverse(found.forward(values.astype(np.float32))))
    np.testing.assert_allclose(again, values, rtol=1e-4, atol=1e-3)
    assert np.all(again[values == 0] == 0)
    assert not curved or stats.kurtosis(found.forward(values), None) < 0.1 * stats.kurtosis(values, None)


@pytest.mark.parametrize(
    "values", [NORMAL, 280 + NORMAL, np.round(5 + NORMAL), np.sin(9 * NORMAL), NORMAL * (np.arange(8) > 1)]
)
def test_an_ordinary_field_is_left_alone(values):
    assert fitted_bounds(values, ["q"], None) is None


def test_stated_bounds_overrule_the_data():
    both = np.concatenate([np.maximum(NORMAL, 0), NORMAL], axis=1)
    assert fitted_bounds(both, "ab", False) is None
    found = fitted_bounds(both, "ab", {"a": False, 1: (None, 9)})
    assert (found.lower.ravel().tolist(), found.upper.ravel().tolist()) == ([-INF, -INF], [INF, 9])
    with pytest.warns(UserWarning, match="of b lies outside"):
        fitted_bounds(both, "ab", (0, None))
    for wrong in [(1, 0), 0, ("low", None), {"c": (0, 1)}]:
        with pytest.raises(ValueError, match="bounds"):
            fitted_bounds(both, "ab", wrong)


def test_a_curve_stays_only_where_it_forecasts_held_out_frames_better():
    random = np.random.default_rng(0)
    # Both have heavy tails. One is linear in its logarithm, and the other, of decaying bursts, in itself.
    growing = np.exp(1.5 * linear_gaussian.simulate(random, 3000))
    bursts = random.exponential(size=(3000, 1)) ** 3 * np.eye(8)[0]
    carried = np.zeros((3000, 8))
    for time in range(1, 3000):
        carried[time] = bursts[time] * 0.1 + 0.45 * (carried[time - 1] + np.roll(carried[time - 1], 1))
    record = quietly(read_record([np.stack([growing, carried], axis=-1)], True, True).bounded, None)
    assert record.warp.curved == (0, 1)
    kept = winning_curves(record, record.dataset(1, 1, 0.15), 1)
    assert kept.curved == (0,)
    np.testing.assert_array_equal(kept.values, record.warp.values[:1])
    np.testing.assert_array_equal(kept.lower, record.warp.lower)


@pytest.fixture(scope="module")
def rain():
    """Showers that drift round a ring, every five minutes."""
    values = np.expm1(np.maximum(linear_gaussian.simulate(np.random.default_rng(0), 3000), 0))
    coords = {"time": pd.date_range("2001", periods=3000, freq="5min"), "x": np.arange(8.0)}
    return xr.DataArray(values, coords, name="rain", attrs={"units": "mm/h"})


def with_learned_quantiles(data, windows):
    model = quietly(jenjoi.train, [data], 1, 1, periodic=True, steps=0, calibrate=False)
    dataset = quietly(read_record([data], True, False).bounded, None).dataset(1, 1, 0.15)
    assert is_far_from_gaussian(model, dataset)
    budget = Budget(steps=4 * windows)
    return with_correction(model, Transform(), varied_twins(model, dataset, budget), 6000, budget)


@pytest.fixture(scope="module")
def rain_model(rain):
    jax.config.update("jax_disable_most_optimizations", False)
    return with_learned_quantiles(rain[:2700], 3200)


@pytest.mark.slow
def test_members_of_rain_are_dry_as_often_as_it_is(rain_model, rain, tmp_path):
    jenjoi.save(rain_model, tmp_path / "model")
    model, truth = jenjoi.load(tmp_path / "model"), rain.values[2700:]
    gauges = np.where(np.arange(8) % 4 == 0, truth, np.nan)
    members, blind = (np.asarray(jenjoi.filter(model, y, 0.05).ensemble) for y in (gauges, np.nan * gauges))
    assert members.min() == 0
    assert np.mean(members == 0) == pytest.approx(np.mean(truth == 0), rel=0.15)
    assert metrics.crps(members, truth) < 0.65 * metrics.crps(blind, truth)
    assert np.mean(np.abs(members - truth)[..., ::4]) < 0.05
    assert members.std(axis=0)[truth > 1].mean() > 3 * members.std(axis=0)[truth == 0].mean()


@pytest.mark.slow
def test_negative_rain_is_rejected_and_a_downpour_is_not(rain_model, rain):
    gauges = np.where(np.arange(8) % 4 == 0, rain.values[2700:], np.nan)
    gauges[100, 0], gauges[200, 4] = -5, rain.max()
    reports = quietly(jenjoi.filter, rain_model, gauges, 0.05).reports
    assert reports[reports["status"] != "used"]["value"].tolist() == [-5]


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_both_modes_of_a_posterior_get_their_weights():
    # Each frame sits at +1 or −1 throughout, whatever came before. One reading y gives odds of exp(2 y / σ²).
    random = np.random.default_rng(0)
    data = random.choice([-1.0, 1.0], (6000, 1)) + 0.08 * random.standard_normal((6000, 8))
    model, readings = with_learned_quantiles(data, 6400), np.repeat([-0.4, 0.0, 0.25], 10)
    observations = np.where(np.arange(8) == 0, readings[:, None], np.nan)
    learned, kalman = (
        np.asarray(jenjoi.filter(model, observations, 0.9, members=40, method=method, screen=False).ensemble)
        for method in (Transform(), Transform(quantiles=False))
    )
    weights = np.mean(learned > 0, axis=(0, 2)).reshape(3, 10).mean(axis=1)
    np.testing.assert_allclose(weights, special.expit(2 * readings[::10] / 0.9**2), atol=0.07)
    assert np.mean(np.abs(learned) < 0.5) < 0.12 < 0.4 < np.mean(np.abs(kalman) < 0.5)
    assert np.mean(np.abs(np.sign(learned).mean(axis=-1))) > 0.85  # A member keeps to one mode.


@dataclasses.dataclass(frozen=True)
class Blind(Method):
    """Its members ignore the reports, so whatever follows them is the correction's doing."""

    needs: ClassVar = ()
    smooths: ClassVar = True
    _takes_correction: ClassVar = True

    def analyse(self, model, past, memory, likelihood, key):
        frames = jnp.concatenate([past, past[:, -1:]], axis=1)
        return frames, memory, diagnose(likelihood, frames)

    def emitted(self, model, frames):
        return corrected(model, frames)[:, :, 0]


def test_the_correction_sees_earlier_frames_and_its_lag_across_a_cut():
    model, random = jenjoi.load(FIXTURES / "format-3-correction" / "rain"), np.random.default_rng(0)
    weights = jax.tree.map(
        lambda x: np.asarray(x) + 0.02 * random.standard_normal(x.shape, np.float32), model.correction
    )
    model, method = model.replace(correction=weights | {"gap": np.float32([0.3])})._for_jit(), Blind(lag=2)
    window = random.standard_normal((4, 2, 1, 6), np.float32)
    start = State(window, np.zeros(2, np.uint32), np.zeros((3, 6), np.float32), frame=np.int32(0))
    start = start.replace(earlier=window[:, [1, 1]], seen=np.zeros((FRAMES + 2, 2, 1, 6), np.float32))

    def members(values, early):
        """From two runs of one length, the first of which begins `early` frames before the `values`."""
        padded = np.pad(values, [(early, 4 - early), (0, 0)], constant_values=np.nan)
        before, after = (Gridded(x, np.ones_like(x)) for x in np.split(padded, 2))
        first = driver.run(model, method, start, before)
        second = driver.run(model, method, first.state, after)
        parts = [np.asarray(first.ensemble)[:, :-2], second.revised, second.ensemble]
        return np.concatenate(parts, axis=1)[:, early : early + len(values)]

    values = random.exponential(2, (16, 6)).astype(np.float32)
    whole = members(values, 0)
    np.testing.assert_allclose(members(values, 4), whole, atol=1e-5)

    values[5] += 3
    moved = np.any(members(values, 0) != whole, axis=(0, 2))
    assert np.flatnonzero(moved).tolist() == list(range(5 - 2, 5 + FRAMES + 1))

    heights = whole - np.asarray(jax.jit(lambda: model.domain.floor)())
    assert heights[heights > 0].min() == pytest.approx(0.3)


@pytest.mark.slow
def test_weakened_showers_keep_the_resolution_and_dry_gauges_can_be_exact(rain_model, rain):
    dataset = quietly(read_record([rain[:2700]], True, False).bounded, None).dataset(1, 1, 0.15)
    floor = np.asarray(rain_model.domain.floor)
    dataset = dataclasses.replace(dataset, fields=np.where(dataset.fields < floor + 1, floor, dataset.fields))
    cases = [held_out.cases[0] for held_out, _ in varied_twins(rain_model, dataset, Budget(steps=1000))]
    truth = rain_model.to_fields(np.concatenate([case.targets.values for case in cases]))
    assert gap_above(floor, truth).item() == pytest.approx(1, abs=0.01)
    exact = {not np.nansum(np.abs(x.observations.values[x.targets.values == 0])) for x in cases}
    assert exact == {True, False}
    assert gap_above(-9, dataset.fields).tolist() == [0]


def hourly(rain):
    means = rain[2701:2821, ::2].resample(time="1h", closed="right", label="right").mean()
    return means.to_dataframe().reset_index()


@pytest.mark.slow
def test_hourly_means_are_met_by_the_frames_of_their_hour(rain_model, rain, tmp_path):
    table, truth = hourly(rain), rain[2701:2821]
    result = jenjoi.filter(rain_model, table, 0.001, interval="1h")
    np.testing.assert_array_equal(result.mean["time"], truth["time"])
    means = result.at(table, interval=12).mean("member")
    assert np.mean(np.abs(means - table["rain"].to_numpy())) < 0.12 * table["rain"].mean()
    np.testing.assert_allclose(result.reports["analysis"], means, atol=1e-4)
    instants = quietly(jenjoi.filter, rain_model, table, 0.001, start=truth["time"].values[0])
    assert metrics.crps(result.ensemble, truth) < 0.85 * metrics.crps(instants.ensemble, truth)

    parts = list(jenjoi.stream(rain_model, table, 0.001, interval=12, chunk=40))
    np.testing.assert_allclose(np.concatenate([part.mean for part in parts]), result.mean, 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("method", "weight", "kept"), [(Kalman(), 0.5, 0.25), (Kalman(), 1.0, 1), (Transform(), 0.5, 1)]
)
def test_a_shortfall_is_carried_on_as_far_as_the_filter_can_fit_the_place(
    gaussian_model, method, weight, kept
):
    linear = gaussian_model.gaussian
    left_out = 3 * np.sum(np.square(linear.basis @ linear.noise), axis=1)
    model = gaussian_model.replace(gaussian=linear.replace(left_out=left_out))
    second_of_three = Interpolated(
        jnp.full((1, 1), 2.0),
        jnp.ones((1, 1)),
        jnp.array([[[0, 1]]]),
        jnp.array([[[weight, 1 - weight]]]),
        stations=jnp.zeros((1, 1), int),
        spans=jnp.array([[[2, 3]]]),
    )
    sensors = Sensors.fresh(1).replace(owed=jnp.array([8.0, 0]))
    found = intervals.update(model, method, sensors, second_of_three, lambda: jnp.ones((2, 1, 8)))
    assert found.owed[0] == pytest.approx(8 * kept + 1, rel=1e-4)


@pytest.mark.parametrize(("interval", "message"), [("7min", "whole"), ("soon", "whole"), ("2h", "overlap")])
@pytest.mark.slow
def test_an_interval_that_cannot_be_is_refused(rain_model, rain, interval, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.filter(rain_model, hourly(rain), 0.1, interval=interval)
    with pytest.raises(ValueError, match="stations"):
        jenjoi.filter(rain_model, rain[:24], 0.1, interval="1h")


def test_the_command_takes_bounds(rain, tmp_path, monkeypatch):
    given = []
    monkeypatch.setattr(jenjoi, "train", lambda *_, bounds, **__: given.append(bounds) or int("stop"))
    rain[:50].to_netcdf(tmp_path / "rain.nc")
    for words in (["0:"], ["none"], ["rain=:1", "snow=none"]):
        main(
            [
                "train",
                str(tmp_path / "rain.nc"),
                "--out",
                str(tmp_path / "m"),
                *(f"--bounds={w}" for w in words),
            ]
        )
    assert given == [("0", None), False, {"rain": (None, "1"), "snow": False}]


def test_a_short_record_shares_its_statistics_on_a_bounded_domain():
    fields = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((40, 20, 30)), 1, mode="wrap")
    assert read_record([fields], False, False).dataset(1, 1, 0.2).homogeneous
    assert not read_record([fields + np.arange(30)], False, False).dataset(1, 1, 0.2).homogeneous
