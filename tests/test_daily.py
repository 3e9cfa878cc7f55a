"""Several sources, late reports, forecasts, and runs that meet or are stopped."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi import metrics
from jenjoi.assimilation.problem import Problem
from jenjoi.cli import main
from jenjoi.runtime.atomic import claimed
from jenjoi.runtime.progress import progress_of

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.fixture(scope="module")
def model(weather_model):
    return weather_model.replace(method="kalman")


@pytest.fixture
def days(weather):
    """Eight stations' reports, in three stretches of four days."""
    table = weather[370:382, 2::3, 1::2].to_dataframe().reset_index()
    table["station"] = "s" + table.groupby(["lat", "lon"]).ngroup().astype(str)
    return [table[i * 32 : (i + 1) * 32] for i in range(3)]


def named(table, name):
    table = table.copy()
    table.attrs["source"] = name
    return table


def test_an_image_and_a_table_count_as_one_grid_would(model, truth):
    west, east = truth.where(truth.lon < -3), truth.where((truth.lon > 5) & (truth.lat > 47))
    table = east.to_dataframe().dropna().reset_index()
    both = jenjoi.filter(model, [west, table], [300.0, 20.0], screen=False)
    one = jenjoi.filter(model, west.fillna(east), xr.where(truth.lon < 0, 300.0, 20.0), screen=False)
    np.testing.assert_allclose(both.mean, one.mean, atol=2)
    assert both.reports.groupby("source")["std"].first().tolist() == [300, 20]
    with pytest.raises(ValueError, match="one for each of the 2 sources"):
        jenjoi.filter(model, [west, table], [1.0])


@pytest.mark.filterwarnings("ignore")
def test_each_source_has_its_own_screening(model, days):
    wrong = days[0].assign(slp=days[0]["slp"] + 30_000 * (np.arange(32) >= 30))
    result = jenjoi.filter(model, [wrong[:-1], wrong[-1:]], 20.0, screen=[True, False])
    assert [status == "used" for status in result.reports["status"][-2:]] == [False, True]


@pytest.mark.slow
def test_late_reports_and_corrections_give_the_run_that_had_them_in_time(model, days, tmp_path):
    options, is_late = {"late": "6d", "screen": False}, days[1]["station"] == "s0"
    whole = jenjoi.filter(model, pd.concat(days), 20.0, screen=False).mean
    state = jenjoi.filter(model, named(days[0], "first"), 20.0, **options).state
    wrong = days[1][~is_late].assign(slp=lambda table: table["slp"] + 400)
    jenjoi.save(
        jenjoi.filter(model, named(wrong, "second"), 20.0, state, **options).state, tmp_path / "state"
    )
    state = jenjoi.load(tmp_path / "state")
    with pytest.raises(ValueError, match="cannot tell whether other corrects second"):
        jenjoi.filter(model, named(days[1][~is_late][:9], "other"), 20.0, state, **options)
    state = jenjoi.filter(model, named(days[1][~is_late], "second"), 20.0, state, **options).state
    result = jenjoi.filter(model, [days[1][is_late], days[2]], 20.0, state, **options)
    assert len(result.mean) == 10
    np.testing.assert_allclose(result.mean, whole[2:], atol=0.5)


@pytest.mark.slow
def test_a_cycle_of_commands_loses_nothing(model, days, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jenjoi.save(model, "model")
    for name, table in [
        ("first", days[0]),
        ("second", days[1]),
        ("both", pd.concat(days[:2])),
        ("buoy", days[1][::8]),
    ]:
        table.to_csv(f"{name}.csv", index=False)
    options = "--std 20 --lag 2 --no-screen --overwrite"
    for line in [
        f"filter model both.csv {options} --out both.nc --forecast 2",
        f"filter model first.csv {options} --out first.nc --save-state state",
        f"filter model second.csv {options} --out second.nc --initial state --save-state state",
        "forecast model state --frames 2 --out ahead.nc",
    ]:
        assert main(line.split()) == 0, line
    both = xr.load_dataarray("both.nc")
    assert both["is_forecast"].values.tolist() == [0] * 8 + [1] * 2
    for name, frames in [("second.revised.nc", slice(2, 4)), ("ahead.nc", slice(8, 10))]:
        part = xr.load_dataarray(name)
        np.testing.assert_array_equal(part["time"], both["time"][frames])
        np.testing.assert_allclose(part.mean("member"), both[:, frames].mean("member"), atol=0.5)
    assert "\r" not in capsys.readouterr().err
    assert main(f"filter model buoy.csv {options} --out b.nc --initial state --save-state state".split()) == 1
    assert "would lose those of second.csv" in capsys.readouterr().err


def test_a_mean_that_began_before_the_state_is_set_aside(model, days):
    state = jenjoi.filter(model, days[0], 20.0, screen=False).state
    problem = Problem.of(model, None, state, None, None)
    with pytest.warns(UserWarning, match="8 as their interval began before"):
        source = problem.source(pd.concat([days[1][:8], days[1][16:24]]), 20.0, interval="2d")
    assert np.isnan(source.read(slice(0, 1)).values).all()


@pytest.mark.slow
def test_verify_scores_means_against_means(model, weather):
    means = weather[360:, 2::2, 1::2].resample(time="4D", closed="right", label="right").mean()[1:-1]
    table = means.to_dataframe().reset_index()
    right, wrong = (jenjoi.verify(model, table, 20.0, 2, **x) for x in ({"interval": "4d", "lag": 4}, {}))
    assert right.scores["rmse"].iloc[0] < wrong.scores["rmse"].iloc[0] * 1.1
    held = right.reports[right.reports["fold"] == 0]
    others = jenjoi.filter(model, table.drop(held.index), 20.0, interval="4d", lag=4)
    np.testing.assert_allclose(held["withheld_mean"], others.at(held, interval="4d").mean("member"), atol=1)


def test_one_crowded_frame_does_not_widen_the_others(model, weather):
    random, times = np.random.default_rng(0), pd.date_range("2003", periods=400)
    swath = pd.DataFrame(
        {"time": times[10], "lat": random.uniform(45, 55, 5000), "lon": random.uniform(-10, 10, 5000)}
    )
    table = pd.concat([pd.DataFrame({"time": times, "lat": 50.0, "lon": 0.0}), swath], ignore_index=True)
    table["slp"] = 101_000 + 30 * table["lon"]
    crowded = Problem.of(model, None, None, None, None).source(table, 100.0).read(slice(10, 11))
    assert crowded.values.shape == (1, 64)
    assert np.nansum(crowded.std**-2.0) == pytest.approx(5001 / 100**2, rel=1e-4)
    plane = np.broadcast_to(101_000 + 30 * weather["lon"].values, (7, 9)).ravel()
    assert metrics.skill(np.sum(crowded.weights * plane[crowded.cells], axis=-1)[None], crowded.values) < 0.1


def test_an_output_has_one_writer_who_clears_what_killed_ones_left(tmp_path, capsys):
    (scratch := tmp_path / ".out.nc.12345678").mkdir()
    (scratch / "new.nc").touch()
    with claimed([tmp_path / "out.nc"]):
        assert main(["forecast", "ks", "state", "--frames", "1", "--out", str(tmp_path / "out.nc")]) == 1
    assert "another run is writing" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_sigterm_unwinds(tmp_path, monkeypatch):
    from jenjoi.cli import forecast
    from jenjoi.runtime.atomic import replacing

    def stopped(args):
        with replacing(args.out) as new:
            new.touch()
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(forecast, "run", stopped)
    with pytest.raises(SystemExit, match="143"):
        main(["forecast", "ks", "state", "--frames", "1", "--out", str(tmp_path / "out.nc")])
    assert not list(tmp_path.iterdir())


def test_progress_needs_no_callback_and_is_a_few_plain_lines(model, weather, monkeypatch, capsys):
    monkeypatch.setattr("jax.debug.callback", None)
    chunks = list(jenjoi.stream(model, weather[:64], 20.0, chunk="auto", progress=True))
    assert [len(chunk.mean) for chunk in chunks] == [16] * 4 and "filtering: 100%" in capsys.readouterr().err
    for _ in progress_of(range(1000), "counting", mininterval=0):
        pass
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == [
        "0%",
        "25%",
        "50%",
        "75%",
        "100%",
    ]
