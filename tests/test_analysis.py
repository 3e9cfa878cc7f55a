"""What an analysis must respect, on a smooth field of 15 ± 3 °C that is seen by stations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import jenjoi
from jenjoi.training.fits.bounds import fitted_bounds

FRAMES = 96

pytestmark = [pytest.mark.filterwarnings("ignore:rejected|std seems"), pytest.mark.usefixtures("optimised")]


def temperatures(frames, memory=0.95, seed=0):
    x = gaussian_filter(np.random.default_rng(seed).normal(size=(frames, 6, 8)), (0, 1.5, 1.5), mode="wrap")
    x /= x.std()
    for t in range(1, frames):
        x[t] = memory * x[t - 1] + (1 - memory**2) ** 0.5 * x[t]
    coords = {
        "time": pd.date_range("2008", periods=frames, freq="h"),
        "y": np.arange(6.0),
        "x": np.arange(8.0),
    }
    return xr.DataArray(15 + 3 * x, coords, name="tas", attrs={"units": "degC"})


def fit(data, past=1, future=1, **options):
    return jenjoi.train(data, past, future, steps=0, calibrate=False, **options)


@pytest.fixture(scope="module")
def world():
    data = temperatures(1000 + FRAMES)
    return data[:1000], data[1000:], fit(data[:1000])


def reports(truth, count=16, std=0.3, seed=2):
    random = np.random.default_rng(seed)
    y, x = np.unravel_index(np.random.default_rng(2).choice(48, count, replace=False), (6, 8))
    places = pd.DataFrame({"station": [f"s{i}" for i in range(count)], "y": 1.0 * y, "x": 1.0 * x})
    table = pd.DataFrame({"time": truth.time.values}).merge(places, "cross")
    return table.assign(tas=(truth.values[:, y, x] + std * random.normal(size=(len(truth), count))).ravel())


def rmse(result, truth):
    return float(np.sqrt(np.mean((result.mean - truth) ** 2)))


@pytest.mark.slow
def test_a_lag_keeps_precise_stations_and_helps_elsewhere(world):
    _, truth, model = world
    table, exact = reports(truth, 6, 0.03), reports(truth, 6, 0).tas.to_numpy()
    plain, lagged = (jenjoi.filter(model, table, 0.03, lag=lag, screen=False) for lag in (0, 4))
    members = lagged.at(table).values
    assert np.std(members.mean(axis=0) - exact) < 1.15 * 0.03
    assert np.sqrt(members.var(axis=0).mean()) == pytest.approx(0.03, rel=0.2)
    assert rmse(lagged, truth) < 1.02 * rmse(plain, truth)


@pytest.mark.slow
@pytest.mark.parametrize(("future", "bias"), [(1, 3), (8, 3), (1, -12)])
def test_one_offset_is_found_and_no_other_is_invented(world, future, bias):
    archive, truth, model = world
    table = reports(truth)
    table.loc[table.station == "s9", "tas"] += bias
    model = model if future == 1 else fit(archive, 2, future)
    last = jenjoi.filter(model, table, 0.3, offsets=True).reports[-16:].set_index("station")
    assert last.offset["s9"] == pytest.approx(bias, abs=0.9)
    assert last.offset.drop("s9").abs().mean() < 0.15
    assert set(last.status) <= {"used", "doubted"}


@pytest.mark.slow
def test_unbiased_stations_and_one_gross_error_lose_nothing_to_offsets(world):
    _, truth, model = world
    table = reports(truth)
    table.loc[16 * 2 + 5, "tas"] += 15
    plain, learned = (jenjoi.filter(model, table, 0.3, offsets=each) for each in (False, True))
    assert rmse(learned, truth) < 1.05 * rmse(plain, truth)


@pytest.mark.slow
def test_a_cold_pool_that_several_stations_see_is_kept(world):
    _, truth, model = world
    frame = xr.DataArray(np.arange(FRAMES), dims="time")
    truth = truth - 12 * np.exp(-((truth.x - (frame - 40) / 2) ** 2 + (truth.y - 3) ** 2) / 4.5)
    screened, trusted = (jenjoi.filter(model, reports(truth), 0.3, screen=each) for each in (True, False))
    assert rmse(screened, truth[36:60]) < 1.2 * rmse(trusted, truth[36:60])


@pytest.mark.slow
def test_coarse_sensors_among_fine_ones_are_not_stuck(world):
    truth = temperatures(FRAMES, 0.995)
    table = reports(truth, std=0.1)
    table["tas"] = table.tas.mask(table.station.isin(["s0", "s1"]), reports(truth, std=0).tas.round())
    assert "stuck" not in set(jenjoi.filter(world[2], table, 0.3).reports.status)


def test_repeated_rows_count_once(world):
    _, truth, model = world
    table = reports(truth)
    with pytest.warns(UserWarning, match=f"{len(table)} as repeats"):
        twice = jenjoi.filter(model, pd.concat([table, table[::-1]]), 0.3)
    xr.testing.assert_allclose(twice.spread, jenjoi.filter(model, table, 0.3).spread)


@pytest.mark.parametrize("count", [2, 6])
def test_one_bad_report_among_several_for_a_frame_is_rejected_alone(world, count):
    _, truth, model = world
    parts = [
        reports(truth, seed=i).assign(time=lambda t, i=i: t.time + pd.Timedelta(minutes=i))
        for i in range(count)
    ]
    table = pd.concat(parts, ignore_index=True)
    table.loc[bad := 16 * 50 + 3, "tas"] += 15
    result = jenjoi.filter(model, table, 0.3)
    rejected = result.reports[result.reports.status == "outlier"]
    assert rejected.query("station == 's3' and time >= @table.time[@bad]").value[:2].tolist() == [
        table.tas[bad]
    ]
    assert result.rejected == len(rejected)


@pytest.mark.slow
def test_sound_extremes_seen_through_an_operator_are_kept_and_a_gross_error_is_not(world):
    _, truth, model = world
    noise = np.random.default_rng(0).normal(0, 0.05, (FRAMES, 3, 4))
    seen = np.exp(truth.values[:, ::2, ::2] / 3 - 5) + noise
    seen[50, 1, 1] = -1e6
    result = jenjoi.filter(model, seen, 0.05, operator=lambda x: np.e ** (x[::2, ::2] / 3 - 5))
    assert seen.max() > 8 * np.median(seen)
    assert rmse(result, truth) < 1
    assert result.reports.query("status in ['outlier', 'outside the climate']").value.tolist() == [-1e6]


@pytest.mark.filterwarnings("ignore:found that")
@pytest.mark.parametrize(
    ("units", "scale", "limits"),
    [("degC", 1, None), ("degF", 1, None), ("mm", 1, (0, np.inf)), ("1", 1, (0, 1)), ("%", 100, (0, 100))],
)
def test_the_units_say_which_bounds_a_variable_may_have(units, scale, limits):
    values = scale * np.random.default_rng(0).uniform(0.01, 0.99, (500, 1, 4))
    found = fitted_bounds(values, ["q"], None, {"q": units})
    assert (found and (found.lower.item(), found.upper.item())) == limits


def test_a_short_archive_gives_a_model_that_does_not_explode(world):
    archive, _, _ = world
    model = fit(archive[-10:])
    fields = model.to_fields(archive.values[:8, None])
    for _ in range(100):
        fields = model.surrogate.regression(fields)
    assert np.abs(fields).max() < 20


def test_a_state_of_another_model_and_a_checkpoint_of_other_labels_are_refused(world, tmp_path):
    archive, truth, model = world
    jenjoi.save(jenjoi.filter(model, reports(truth), 0.3).state, tmp_path / "state")
    later, state = reports(temperatures(1000 + 2 * FRAMES)[-FRAMES:]), jenjoi.load(tmp_path / "state")
    assert np.isfinite(
        jenjoi.filter(model.replace(relaxation=1 + model.relaxation), later, 0.3, state).mean
    ).all()
    with pytest.raises(ValueError, match="another grid or normalisation"):
        jenjoi.filter(model.replace(mean=model.mean + 10), later, 0.3, state)
    fit(archive.assign_attrs(units="degF"), checkpoint=tmp_path / "training")
    with pytest.raises(ValueError, match="different labels"):
        fit(archive, checkpoint=tmp_path / "training")
