"""Stations, graphs and meshes, and where to put new stations."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import jenjoi
from jenjoi import metrics
from jenjoi.cli import main
from jenjoi.data.tables.series import as_series
from jenjoi.grid import Sites
from jenjoi.grid.taper import gaspari_cohn
from jenjoi.methods import EnJoi

pytestmark = pytest.mark.usefixtures("optimised")

RANDOM = np.random.default_rng(0)
PLACES = RANDOM.uniform(0, 2, (40, 2))
NAMES = [f"s{i:02d}" for i in range(40)]
QUICKLY = {"steps": 0, "calibrate": False}


def record(places, frames=600):
    root = np.linalg.cholesky(np.exp(-(cdist(places, places) ** 2)) + 1e-3 * np.eye(len(places)))
    kicks = np.random.default_rng(1).standard_normal((frames, len(places))) @ root.T
    return 10 + np.array(list(itertools.accumulate(kicks, lambda x, kick: 0.8 * x + 0.6 * kick)))


COORDS = {"time": pd.date_range("2001", periods=600, freq="h"), "station": NAMES}
SERIES = xr.DataArray(record(PLACES), COORDS, name="pm").assign_coords(
    lat=("station", 45 + PLACES[:, 0]), lon=("station", PLACES[:, 1])
)
TABLE = SERIES.to_dataframe().reset_index()
LATER = TABLE[TABLE.time >= COORDS["time"][580]]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """A model of the first 34 stations, from their table alone."""
    folder = tmp_path_factory.mktemp("network")
    known = TABLE[(TABLE.time < COORDS["time"][560]) & (TABLE.station < "s34")]
    jenjoi.save(jenjoi.train(known, **QUICKLY), folder / "model")
    return jenjoi.load(folder / "model")


@pytest.mark.parametrize("method", ["kalman", "transform", pytest.param(EnJoi(), marks=pytest.mark.slow)])
def test_some_stations_tell_of_the_others_and_of_new_sites(network, method):
    result = jenjoi.filter(
        network, LATER[LATER.station < "s14"][["time", "station", "pm"]], 0.05, method=method
    )
    assert result.mean["station"].values.tolist() == NAMES[:34] and "lat" in result.mean.coords
    assert metrics.skill(result.ensemble, SERIES[:, 14:34]) < 0.5
    new = LATER[LATER.station >= "s34"]
    assert metrics.skill(result.at(new).values, new["pm"].values) < 0.6


def test_a_station_that_joins_later_is_used(network):
    result = jenjoi.filter(network, SERIES[580:, 34:], 0.05, method="kalman")
    assert (result.reports["status"] == "used").mean() > 0.9
    assert metrics.skill(result.ensemble, SERIES[:, :34]) < 0.7 * float(SERIES[580:].std())


@pytest.mark.slow
def test_the_commands_verify_and_plot_a_network(network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jenjoi.save(network.replace(method="kalman"), "model")
    LATER[LATER.station < "s14"].to_csv("new.csv", index=False)
    for line in [
        "filter model new.csv --std 0.05 --out out.nc",
        "plot out.nc --stations new.csv --out map.png",
        "verify model new.csv --std 0.05 --folds 2 --out page.html",
        "place-sensors model 3 --std 0.05 --existing new.csv --out sites.csv",
    ]:
        assert main(line.split()) == 0, line
    assert metrics.skill(xr.load_dataset("out.nc")["pm"], SERIES[:, :34]) < 0.5
    assert set(pd.read_csv("sites.csv")["station"]) < set(NAMES[14:34])


def test_a_table_becomes_a_series_whatever_its_clocks():
    table = LATER.assign(
        time=LATER.time + pd.to_timedelta(RANDOM.integers(-5, 5, len(LATER)), "min"), height=LATER.lat
    )
    with pytest.warns(UserWarning, match="left out height"):
        series = as_series(table.sample(frac=1, random_state=0), [])
    np.testing.assert_allclose(series["pm"], SERIES[580:])
    np.testing.assert_array_equal(series["time"], SERIES["time"][580:])
    np.testing.assert_allclose(as_series(table, ["height"])["height"], SERIES["lat"])
    with pytest.raises(ValueError, match="no column of numbers named 'depth'"):
        as_series(table, ["depth"])


@pytest.mark.slow
@pytest.mark.parametrize("graph", [None, sparse.csr_array(1.0 * (cdist(PLACES, PLACES) < 0.6))])
def test_sites_need_no_positions(graph):
    series = SERIES.drop_vars(["lat", "lon"])
    model = jenjoi.train(series[:560], graph=graph, **QUICKLY)
    apart = cdist(model.sites.positions, model.sites.positions)
    assert np.corrcoef(apart.ravel(), cdist(PLACES, PLACES).ravel())[0, 1] > 0.85
    result = jenjoi.filter(model, series[580:, 13::-1], 0.05, method="kalman")
    assert metrics.skill(result.ensemble, series[:, 14:]) < 0.5
    with pytest.raises(ValueError, match="graph has shape"):
        jenjoi.train(series, graph=np.eye(3))


@pytest.mark.slow
def test_a_mesh_takes_stations_and_gives_ugrid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corners = Delaunay(PLACES).simplices
    centres = PLACES[corners].mean(axis=1)
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "nx ny"}
    mesh = xr.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "corners"}),
            "corners": (
                ("cell", "three"),
                corners + 1,
                {"cf_role": "face_node_connectivity", "start_index": 1},
            ),
            "nx": ("node", PLACES[:, 0]),
            "ny": ("node", PLACES[:, 1]),
            "level": (("time", "cell"), record(centres), {"mesh": "mesh", "location": "face"}),
        },
        {"time": COORDS["time"]},
    )
    mesh.isel(time=slice(560)).to_netcdf("mesh.nc")
    table = mesh["level"][580:, ::4].to_dataframe().reset_index()
    table.assign(x=centres[::4, 0][table.cell] + 0.01, y=centres[::4, 1][table.cell]).drop(
        columns="cell"
    ).to_csv("new.csv", index=False)
    assert main(["train", "mesh.nc", "--method", "kalman", "--out", "model"]) == 0
    assert (
        main(
            [
                "filter",
                "model",
                "new.csv",
                "--std",
                "0.05",
                "--keep",
                "moments",
                "--forecast",
                "1",
                "--out",
                "out.nc",
            ]
        )
        == 0
    )
    found = xr.load_dataset("out.nc")
    np.testing.assert_array_equal(found["corners"], mesh["corners"])
    assert found["mesh"].attrs["cf_role"] == "mesh_topology" and "UGRID" in found.attrs["Conventions"]
    assert float((found["level_mean"] - mesh["level"]).std()) < 0.35


@pytest.mark.parametrize("count", [50, 3000])
def test_localisation_follows_the_distance_and_is_positive(count):
    sites = Sites.at(np.random.default_rng(0).random((count, 2)))
    width = sites.extent[0] / 4
    rows = np.asarray(sites.localisation(width)(np.eye(count, dtype=np.float32)[:50]))
    exact = gaspari_cohn(cdist(sites.positions[:50], sites.positions) / width)
    np.testing.assert_allclose(rows, exact, atol=1e-5 if count == 50 else 0.15)
    assert np.linalg.eigvalsh(rows[:, :50]).min() > -1e-5


def test_placed_sensors_beat_random_ones_and_keep_to_their_mask(weather_model, weather):
    def error(sites):
        seen = xr.zeros_like(weather[0], bool)
        seen.loc[{dim: xr.DataArray(sites[dim]) for dim in ("lat", "lon")}] = True
        result = jenjoi.filter(weather_model, weather[360:].where(seen), 50.0, method="kalman")
        return float(np.sqrt(np.nanmean(result.spread[5:] ** 2)))

    sites, sea = (
        jenjoi.place_sensors(weather_model, 4, 50.0),
        weather[0].to_dataframe().dropna().reset_index(),
    )
    assert error(sites) < min(error(sea.sample(4, random_state=seed)) for seed in range(8))
    assert sites["error"].is_monotonic_decreasing
    assert sites["error"].iloc[-1] == pytest.approx(
        error(sites) / float(weather.std("time").mean()), rel=0.15
    )
    more = jenjoi.place_sensors(
        weather_model, 2, 50.0, existing=sites, mask=weather[0].lon + 0 * weather[0].lat > 4
    )
    assert (more["lon"] > 4).all() and more["error"].iloc[0] < sites["error"].iloc[-1]
    with pytest.raises(ValueError, match="expected the stations' error"):
        jenjoi.place_sensors(weather_model, 2, np.ones(3))
    with pytest.raises(ValueError, match="only 59 cells"):
        jenjoi.place_sensors(weather_model, 60, 50.0)


@pytest.mark.slow
def test_the_kernel_takes_no_memory_from_the_joins_between_trajectories():
    pieces = [SERIES[first : first + 3] for first in range(0, 600, 10)]
    kernel = jenjoi.train(pieces, 1, 1, **QUICKLY).linear.parts.of(0)
    now, later = (kernel.between(kernel.places, kernel.places, lag).mean() for lag in (0, 1))
    assert later / now == pytest.approx(0.8, abs=0.07)
