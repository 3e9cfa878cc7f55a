"""xarray objects and tables of points."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.data.grids.archives import read_archive
from jenjoi.data.tables.placed import table_source


@pytest.fixture
def expected(weather_model, sparse):
    return jenjoi.filter(weather_model, sparse, 50.0).ensemble


def placed(model, rows, std=1.0):
    """The cells and weights, the values and the errors that a table's reports get."""
    table = pd.DataFrame(rows, columns=["time", "lat", "lon", "slp", "std"][: len(rows[0])])
    source = table_source(model, table, std, None, None, None)
    points = source.read(slice(0, source.frames))
    used = ~np.isnan(points.values)
    stencils = [
        {divmod(int(c), 9): round(float(w), 5) for c, w in zip(cells, weights, strict=True) if w}
        for cells, weights in zip(points.cells[used], points.weights[used], strict=True)
    ]
    return stencils, points.values[used], points.std[used]


def test_labels_are_kept(weather_model, sparse, expected):
    assert (expected.name, expected.dims, expected.attrs) == (
        "slp",
        ("member", "time", "lat", "lon"),
        sparse.attrs,
    )
    xr.testing.assert_identical(expected.coords.to_dataset().drop_vars("member"), sparse.coords.to_dataset())
    np.testing.assert_array_equal(expected, jenjoi.filter(weather_model, sparse.values, 50.0).ensemble)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.isel(lat=slice(None, None, -1)),
        lambda x: x.transpose("lon", "time", "lat"),
        lambda x: x.assign_coords(lon=x.lon % 360).sortby("lon"),
        lambda x: x.rename(time="valid_time", lat="Latitude", lon="longitude"),
        lambda x: x.isel(time=[3, 0, 5, 1, 2, 4]),
        lambda x: x.expand_dims(level=[1000]),
        lambda x: x.fillna(-9999).assign_attrs(_FillValue=-9999),
        lambda x: x.assign_coords(time=("time", np.arange(6) * 24, {"units": "hours since 2002-01-16"})),
    ],
)
def test_grids_are_matched_by_coordinate(weather_model, sparse, expected, change):
    xr.testing.assert_equal(jenjoi.filter(weather_model, change(sparse), 50.0).ensemble, expected)


def test_std_follows_the_observations_layout(weather_model, sparse):
    std = 20 + 5.0 * (sparse.lat - 40)
    expected = jenjoi.filter(weather_model, sparse.values, std.values[:, None]).ensemble
    flipped = sparse.isel(lat=slice(None, None, -1)).transpose("time", "lon", "lat")
    for spelling in (std, std.values[::-1], {"slp": std}):
        np.testing.assert_array_equal(jenjoi.filter(weather_model, flipped, spelling).ensemble, expected)


@pytest.mark.slow
def test_a_missing_time_is_a_gap(weather_model, sparse, stations):
    expected = jenjoi.filter(weather_model, sparse.where(sparse.time != sparse.time[2]), 50.0).ensemble
    xr.testing.assert_equal(jenjoi.filter(weather_model, sparse.drop_isel(time=2), 50.0).ensemble, expected)
    table = stations[stations.time != sparse.time.values[2]]
    xr.testing.assert_allclose(jenjoi.filter(weather_model, table, 50.0).ensemble, expected, rtol=0, atol=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.isel(lon=slice(1, None)), "another grid: lon has 8"),
        (lambda x: x.assign_coords(lat=x.lat + 1), "another grid: lat"),
        (lambda x: x.assign_coords(lat=x.lat + 2.5), "another grid: lat"),
        (lambda x: x.assign_coords(lon=x.lon + 2.5), "another grid: lon"),
        (lambda x: x[::2], "time step of 2 days.*1 days"),
        (
            lambda x: x.assign_coords(time=pd.date_range("2001", periods=6, freq="6h")),
            "time step of 0 days 06",
        ),
        (lambda x: x[[0, 1, 1]], "repeated"),
        (lambda x: x.assign_coords(time=np.arange(6)), "plain numbers"),
        (lambda x: x.to_dataset(name="sst"), r"\['sst'\].*\['slp'\]"),
        (lambda x: x.drop_vars("lat").rename(lat="row"), "row.*lat"),
    ],
)
def test_other_grids_are_refused(weather_model, sparse, change, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.filter(weather_model, change(sparse), 50.0)


def test_unsorted_reports_go_to_the_nearest_frame(weather_model, stations, expected):
    random = np.random.default_rng(0)
    stations["time"] += pd.to_timedelta(random.uniform(-11, 11, len(stations)), unit="h")
    stations["lon"] %= 360
    result = jenjoi.filter(weather_model, stations.sample(frac=1, random_state=0), 50.0)
    xr.testing.assert_allclose(result.ensemble, expected, rtol=0, atol=2)


def test_points_are_interpolated(weather_model):
    day = "2002-01-01"
    rows = [(day, 40, 10, 1e5), (day, 43.125, -6.0, 1e5), (day, 46.25, 0.625, 1e5), (day, 55, 1.25, 1e5)]
    corner, coast, inside, edge = placed(weather_model, rows)[0]
    assert corner == {(0, 8): 1}
    assert coast == pytest.approx({(1, 2): 0.45 / 0.7, (2, 1): 0.1 / 0.7, (2, 2): 0.15 / 0.7}, abs=1e-4)
    assert inside == {(2, 4): 0.375, (2, 5): 0.125, (3, 4): 0.375, (3, 5): 0.125}
    assert edge == {(6, 4): 0.5, (6, 5): 0.5}


def test_points_wrap_only_on_a_periodic_axis(weather_model):
    rows = [("2002-01-01", 50, 11.25, 1e5), ("2002-01-01", 40, -10, 1e5), ("2002-01-01", 50, np.nan, 1e5)]
    with pytest.warns(
        match="dropped 3 of 3 reports: 1 with no time or place, 1 outside the domain, 1 on land"
    ):
        assert placed(weather_model, rows)[0] == []
    assert placed(weather_model.replace(periodic=(False, True)), rows[:1])[0] == [{(4, 8): 0.5, (4, 0): 0.5}]


def test_two_reports_are_combined_by_precision(weather_model):
    rows = [("2002-01-01", 50, 0, 100_000, 10), ("2002-01-01 03:00", 50, 0, 100_500, None)]
    _, values, errors = placed(weather_model, rows, std=20)
    assert (values.item(), errors.item()) == pytest.approx((100_100, (1 / 100 + 1 / 400) ** -0.5))


def test_report_counts_share_one_program(weather_model, stations, compilations):
    period = {"start": "2002-01-16", "end": "2002-01-21"}
    jenjoi.filter(weather_model, stations[:3], 50.0, **period)
    with compilations() as events:
        counts = [
            int(np.asarray(jenjoi.filter(weather_model, stations[:n], 50.0, **period).info.observed).sum())
            for n in (0, 5)
        ]
    assert (counts, events) == ([0, 5], [])


def test_a_state_remembers_its_time(weather_model, weather, sparse, stations):
    first = jenjoi.filter(weather_model, sparse, 50.0, weather[370:380])
    late = stations[stations.time == stations.time.max()].assign(time=pd.Timestamp("2002-01-27"))
    days = pd.date_range("2002-01-22", periods=6)
    np.testing.assert_array_equal(jenjoi.filter(weather_model, late, 50.0, first.state).mean.time, days)
    ahead = jenjoi.forecast(weather_model, 6, first.state)
    np.testing.assert_array_equal(ahead.mean.time, days)
    assert ahead.spread[-1].mean() > 1.5 * first.spread[-1].mean()
    with pytest.raises(ValueError, match="end before initial leaves off, at 2002-01-22"):
        jenjoi.filter(weather_model, sparse, 50.0, first.state)


def test_other_calendars_are_kept(weather_model, weather, sparse, expected):
    days = xr.date_range("2001-02-26", periods=6, calendar="360_day", use_cftime=True)
    labels = read_archive([sparse.assign_coords(time=days).rename(time="day")], False)[1]
    model = weather_model.replace(labels=labels)
    result = jenjoi.filter(model, sparse.assign_coords(time=days), 50.0).ensemble
    np.testing.assert_array_equal(result, expected)
    table = {"day": ["2001-02-26", "2001-03-01"], "lat": [50, 50], "lon": [0, 0], "slp": [1e5, 1e5]}
    assert list(jenjoi.filter(model, table, 50.0).mean.day.values) == list(days)


def test_descending_grids_take_points(weather_model):
    labels = weather_model.labels
    model = weather_model.replace(
        labels=dataclasses.replace(labels, coords=(labels.coords[0][::-1], labels.coords[1]))
    )
    assert placed(model, [("2002-01-01", 40.625, 5, 1e5)])[0] == [{(5, 6): 0.25, (6, 6): 0.75}]


def test_an_archive_is_cut_where_time_jumps(weather):
    trajectories, labels = read_archive([weather[:20].drop_isel(time=[5, 6]), weather[30:34, ::-1]], False)
    assert [x.shape[0] for x in trajectories] == [5, 13, 4]
    np.testing.assert_array_equal(trajectories[2][:], weather[30:34].astype(np.float32))
    assert labels.time_step == 86400


def test_packed_files_are_decoded(weather, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1e5, "_FillValue": -32768}
    weather[:9].to_netcdf(tmp_path / "packed.nc", encoding={"slp": packing})
    with xr.open_dataset(tmp_path / "packed.nc", decode_cf=False) as raw:
        (values,), labels = read_archive([raw], False)
    np.testing.assert_allclose(values[:], weather[:9], atol=0.26)
    assert (labels.time_step, "scale_factor" in labels.attrs) == (86400, False)


def test_a_real_file_with_its_own_names(shared_data):
    with xr.open_dataset(shared_data("Tstorm.cdf")) as data:
        (values,), labels = read_archive([data], False)
    assert (labels.variables, labels.time, labels.time_step, values.shape) == (
        ("t",),
        "timestep",
        6,
        (64, 33, 36),
    )
    assert np.nanmin(values[:]) > 200
