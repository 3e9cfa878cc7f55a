"""Real networks: bad reports, offsets, unknown errors, and scores without a truth."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.cli import main
from jenjoi.methods.transform.search import Settings
from jenjoi.training.held_out.users import WithheldStations

STD, DAYS = 50.0, 100
MARKUP = '=HYPERLINK("<script>$\\x$</script>")'

pytestmark = [
    pytest.mark.filterwarnings("ignore:rejected|.*far outside"),
    pytest.mark.usefixtures("optimised"),
]


@pytest.fixture(scope="module")
def model(weather):
    return jenjoi.train(weather[:300], steps=0, calibrate=False)


@pytest.fixture(scope="module")
def field(weather):
    return weather[300:]


@pytest.fixture(scope="module")
def table(field):
    """Sixteen named stations, each on a cell."""
    cells = field[:, [2, 3, 5, 6], [1, 3, 5, 7]]
    reports = (
        (cells + STD * np.random.default_rng(0).standard_normal(cells.shape)).to_dataframe().reset_index()
    )
    return reports.assign(station=[MARKUP, *(f"s{i}" for i in range(1, 16))] * DAYS)


def crps(result, field):
    return float(jenjoi.metrics.crps(result.ensemble, field))


@pytest.fixture(scope="module")
def clean(model, table):
    return jenjoi.filter(model, table, STD)


@pytest.mark.parametrize(
    ("spoil", "status"), [(lambda x: x / 100, "outside the climate"), (lambda x: x + 2000, "outlier")]
)
def test_bad_reports_are_rejected_listed_and_harmless(model, field, table, clean, spoil, status):
    bad = np.random.default_rng(1).random(len(table)) < 0.02
    spoiled = table.assign(slp=table.slp.mask(bad, spoil(table.slp)))
    with pytest.warns() as caught:
        result = jenjoi.filter(model, spoiled, STD)
    assert f"rejected {result.rejected} of 1600 reports: " in str(caught[-1].message)
    assert np.mean(result.reports.status[bad] == status) > 0.85
    assert clean.rejected + np.sum(~result.reports.status[~bad].isin(["used", "doubted"])) <= 3
    assert crps(result, field) < 1.04 * crps(clean, field)
    trusting = jenjoi.filter(model, spoiled, STD, screen=False)
    assert (trusting.rejected, crps(trusting, field) > 1.15 * crps(clean, field)) == (0, True)


def test_a_storm_that_neighbours_confirm_is_kept(model, table):
    storm = (
        3500 * np.exp(-((table.lat - 47) ** 2 + (table.lon - 2) ** 2) / 120) * (table.time == "2001-12-25")
    )
    assert jenjoi.filter(model, table.assign(slp=table.slp - storm), STD).rejected <= 1


def test_a_stuck_sensor_is_caught_and_a_coarse_one_is_not(model, table):
    stuck = (table.station == "s5") & (table.time >= "2002-01-01")
    statuses = jenjoi.filter(
        model, table.assign(slp=table.slp.mask(stuck, table.slp[stuck].iloc[0])), STD
    ).reports.status
    assert (set(statuses[stuck][6:]), "stuck" in set(statuses[~stuck])) == ({"stuck"}, False)
    assert "stuck" not in set(jenjoi.filter(model, table.assign(slp=table.slp.round(-3)), 300).reports.status)


def test_on_arrays_transform_screens_and_the_papers_methods_do_not(ks_model, ks_twin):
    initial, observations, truth = ks_twin
    clean, spoiled = jenjoi.filter(ks_model, observations, 0.5, initial), observations.copy()
    spoiled[tuple(np.argwhere(np.isfinite(observations))[[400, 900]].T)] += [7, -9999]
    result = jenjoi.filter(ks_model, spoiled, 0.5, initial)
    assert (clean.rejected, result.rejected) == (0, 2)
    assert jenjoi.metrics.crps(result.ensemble, truth) < 1.1 * jenjoi.metrics.crps(clean.ensemble, truth)
    assert result.reports.status[[400, 900]].tolist() == ["outlier", "outside the climate"]


@pytest.mark.slow
def test_the_papers_methods_trust_arrays_and_say_when_they_are_lost(gaussian_model):
    with pytest.warns() as caught:
        result = jenjoi.filter(
            gaussian_model, np.full((40, 8), 99.0) * (-1) ** np.arange(40)[:, None], 0.1, method="letkf"
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert result.rejected == 0
    assert "left the model's climate" in said
    assert "innovations stay far too large" in said


@pytest.mark.slow
def test_offsets_are_learned_kept_and_leave_a_common_anomaly_to_the_field(
    model, field, table, clean, tmp_path
):
    offsets = table.station.map({"s3": 600.0, "s9": -500.0, "s12": 400.0, "s6": -500.0}).fillna(0)
    shifted, warm = table.assign(slp=table.slp + offsets + 700), field + 700
    result = jenjoi.filter(model, shifted, STD, offsets=True)
    assert np.std(result.reports.offset[-16:] - offsets[-16:]) < 0.5 * np.std(offsets)
    assert abs(result.reports.offset[-16:].mean()) < 120
    assert crps(result, warm[50:]) < 0.8 * crps(jenjoi.filter(model, shifted, STD), warm[50:])
    jenjoi.save(result.state, tmp_path / "state")
    later = shifted[::-1].assign(time=shifted.time + pd.Timedelta(days=DAYS))
    reports = jenjoi.filter(model, later, STD, jenjoi.load(tmp_path / "state"), offsets=True).reports
    np.testing.assert_allclose(reports.offset[:-17:-1], result.reports.offset[-16:], atol=40)


@pytest.mark.slow
def test_an_unknown_std_is_estimated_and_kept(ks_model, ks_twin):
    initial, _, truth = ks_twin
    seen = np.random.default_rng(0).random(truth.shape) < 0.2
    frame, cell = np.nonzero(seen)
    values = truth[seen] + 0.15 * np.random.default_rng(1).standard_normal(seen.sum())
    result = jenjoi.filter(ks_model, {"time": frame, "x": cell, "value": values}, None, initial)
    assert result.std["u"] == pytest.approx(0.15, rel=0.1)
    assert (
        jenjoi.filter(ks_model, {"time": frame + 60, "x": cell, "value": 0 * values}, None, result.state).std
        == result.std
    )


def test_reports_and_points_read_the_analysis(model, table, clean):
    reports = clean.reports
    pd.testing.assert_frame_equal(
        reports[["time", "lat", "lon"]], table[["time", "lat", "lon"]], check_dtype=False
    )
    at = {name: xr.DataArray(table[name], dims="point") for name in ("time", "lat", "lon")}
    np.testing.assert_allclose(reports.analysis, clean.mean.sel(at), rtol=1e-6)
    assert np.std(reports.value - reports.analysis) < 0.5 * np.std(reports.value - reports.forecast)
    points = pd.DataFrame(
        {"time": ["2002-01-05", "2002-01-05", "2003-01-01"], "lat": [46.1, 40, 50], "lon": [359.3, -10, 0]}
    )
    found = clean.at(points)
    np.testing.assert_allclose(
        found[:, 0], clean.ensemble.sel(time="2002-01-05").interp(lat=46.1, lon=-0.7), rtol=1e-6
    )
    assert np.isnan(found[:, 1:]).all()
    assert pickle.loads(pickle.dumps(clean)).rejected == clean.rejected


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_verify_scores_stations_that_the_filter_did_not_see(model, table):
    twin = table[table.station == "s7"].assign(station="beside s7", lon=lambda t: t.lon + 0.3)
    found = jenjoi.verify(model, pd.concat([table, twin]), STD, folds=4)
    scores, stations = found.scores.loc["slp"], found.stations.loc["slp"]
    assert stations.fold["s7"] == stations.fold["beside s7"]
    assert (
        scores.crps["Kalman filter"] < scores.crps["optimal interpolation"] < 0.7 * scores.crps["climatology"]
    )
    assert 2 * STD < scores.rmse["transform"] < 1.15 * scores.rmse["Kalman filter"]
    assert scores["spread/skill"].tolist() == pytest.approx([1] * 4, abs=0.25)
    assert scores.rmse["climatology"] == pytest.approx(table.slp.std(), rel=0.15)


@pytest.mark.slow
def test_the_page_and_the_csv_keep_names_as_text(model, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jenjoi.save(model, "model")
    table.to_csv("stations.csv", index=False)
    assert (
        main(
            [
                "verify",
                "model",
                "stations.csv",
                "--std=50",
                "--folds=2",
                "--offsets",
                "--reports=r.csv",
                "--quiet",
            ]
        )
        == 0
    )
    page = Page((tmp_path / "verification.html").read_text(encoding="utf-8"))
    assert MARKUP in page.text
    assert "script" not in page.tags
    assert [source[:14] for source in page.sources] == ["data:image/png"] * 3
    assert pd.read_csv("r.csv").station[0] == "'" + MARKUP


@pytest.mark.slow
def test_withheld_stations_can_calibrate(model, field, table, monkeypatch):
    monkeypatch.setattr("jenjoi.training.held_out.users._FOLDS", 2)
    monkeypatch.setattr("jenjoi.training.tuning.tune.descend", best_of_two)
    blown_up = Settings(1.0, 4.0, 3.0).put_in(model)
    calibrated = jenjoi.calibrate(blown_up, None, table, STD)
    assert crps(jenjoi.filter(calibrated, table, STD), field) < 0.8 * crps(
        jenjoi.filter(blown_up, table, STD), field
    )


def test_a_table_sorted_by_station_is_halved_in_time(model, table):
    cases = WithheldStations.of(model, table.sort_values("station"), STD)
    earlier, later = (half.reports.time[half.scored] for half in cases.halves(model))
    assert earlier.max() <= later.min()


def best_of_two(loss, space, *_):
    """The settings that were given, and sound ones."""
    return min([space.starts[0], Settings(0.5, 0.25)], key=lambda settings: loss(settings).mean())
