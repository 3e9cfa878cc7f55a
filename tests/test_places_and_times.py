"""Reports find their cell on any grid, and their frame in any calendar."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.assimilation.problem import Problem
from jenjoi.data.grids.archives import read_archive
from jenjoi.data.grids.labelling import labelled
from jenjoi.training.archive.record import read_record


@pytest.fixture
def like(weather_model):
    """A model with the grid and calendar of an archive of 7 x 9 cells, all of them sea."""

    def model(data):
        record = read_record(data, False, False)
        settings = {"labels": record.labels, "periodic": record.periodic, "shifts": record.shifts}
        return weather_model.replace(sea=weather_model.sea | True, **settings)

    return model


def source(model, observations, initial=None, **period):
    return Problem.of(model, "letkf", initial, None, None).source(observations, 1.0, **period)


def seen(model, observations):
    found = source(model, observations)
    return found.read(slice(0, found.frames))


def sampled(model, field, lat, lon):
    """`field`, laid out as the archive is, interpolated to one station."""
    points = seen(model, {"time": ["2002-01-01"], "lat": [lat], "lon": [lon], "slp": [1e5]})
    return float(np.sum(np.ravel(model.channels_first(np.float32(field)))[points.cells] * points.weights))


@pytest.mark.parametrize(
    ("lons", "station", "between"),
    [
        (40.0 * np.arange(9), -10, (0.25, 8, 0)),
        (-160 + 40.0 * np.arange(9), 170, (0.75, 8, 0)),
        ([0, 2.5, 5, 7.5, 10, 350, 352.5, 355, 357.5], -0.625, (0.25, 8, 0)),
        ([-180, -177.5, -175, 165, 167.5, 170, 172.5, 175, 177.5], 178.125, (0.75, 8, 0)),
        (170 + 2.5 * np.arange(9), -178.75, (0.5, 4, 5)),
    ],
)
def test_no_station_is_lost_at_a_seam(weather, like, lons, station, between):
    model, values = like(weather.assign_coords(lon=np.array(lons))), np.arange(9.0) ** 2
    share, west, east = between
    expected = share * values[west] + (1 - share) * values[east]
    assert sampled(model, values + np.zeros((7, 1)), 45, station) == pytest.approx(expected)
    assert model.periodic == (False, lons[1] - lons[0] == 40)


@pytest.mark.slow
def test_a_region_cut_by_its_sorting_filters_as_the_whole_one(weather, weather_model, sparse):
    def cut(x):
        return x.assign_coords(lon=x.lon % 360).sortby("lon")

    model = jenjoi.train(cut(weather[:360]), steps=0, calibrate=False)
    expected = cut(jenjoi.filter(weather_model, sparse, 50.0, method="letkf").mean)
    xr.testing.assert_allclose(
        jenjoi.filter(model, sparse, 50.0, method="letkf").mean, expected, atol=2, rtol=0
    )
    np.testing.assert_allclose(
        jenjoi.filter(model, cut(sparse).values, 50.0, method="letkf").mean, expected, atol=2
    )


def test_a_repeated_seam_is_one_column(weather, like):
    data = weather.fillna(1e5).isel(lon=[*range(9), 0]).assign_coords(lon=np.linspace(0, 360, 10))
    model = like(data)
    assert (len(model.labels.coords[1]), model.periodic) == (9, (False, True))
    np.testing.assert_allclose(seen(model, data[:2]).values, data[:2, :, :9])


@pytest.fixture
def polar(weather):
    """A stereographic grid round the North Pole, and the function from its x and y in km to lon and lat."""
    pyproj = pytest.importorskip("pyproj")
    system = pyproj.CRS("+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +ellps=WGS84")
    transformer = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    y, x = 50.0 * np.arange(-3, 4)[::-1] + 7, 50.0 * np.arange(-4, 5) + 11
    lon, lat = transformer.transform(*np.meshgrid(1e3 * x, 1e3 * y))
    coords = {
        name: (name, v, {"units": "km", "standard_name": f"projection_{name}_coordinate"})
        for name, v in [("y", y), ("x", x)]
    }
    coords |= {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon), "crs": ((), 0, system.to_cf())}
    data = (
        weather.rename(lat="y", lon="x").assign_coords(coords).assign_coords(height=((), 2, {"units": "m"}))
    )
    return data, lambda x, y: transformer.transform(1e3 * x, 1e3 * y)


@pytest.mark.parametrize("without", [[], ["lat", "lon"], ["x", "y", "crs"]])
def test_stations_are_placed_on_a_projected_grid(polar, like, without):
    data, to_degrees = polar
    model, plane = like(data.drop_vars(without)), (data.y + 2 * data.x).values
    for x, y in [(0, 0), (-133, 81), (205, -140)]:
        assert sampled(model, plane, *to_degrees(x, y)[::-1]) == pytest.approx(y + 2 * x, abs=0.2)
    for lon, lat in [to_degrees(215, 0), (135, -89)]:
        with pytest.warns(match="1 outside the domain"):
            sampled(model, plane, lat, lon)


def test_the_output_keeps_the_georeference_and_another_one_is_refused(polar, like):
    data = polar[0].drop_vars(["x", "y"])
    model = like(data)
    output = labelled(model.labels, data.values[:2], data.time.values[:2], False)
    xr.testing.assert_identical(output.drop_vars(["x", "y"]), data[:2].assign_attrs(grid_mapping="crs"))
    with pytest.raises(ValueError, match="another grid: its lat"):
        seen(model, data[:2].assign_coords(lat=data.lat - 1))


def test_a_station_in_a_cell_that_is_partly_land_uses_the_sea_corners(weather_model):
    assert sampled(weather_model, np.arange(63).reshape(7, 9), 40, -7) == 2


def test_a_level_is_selected_or_refused(weather, like, sparse):
    model = like(weather.assign_coords(level=((), 850, {"units": "hPa"})))
    levels = xr.concat(
        [sparse - 50, sparse], xr.DataArray([5e4, 85e3], dims="plev", attrs={"units": "Pa"}, name="plev")
    )
    np.testing.assert_allclose(seen(model, levels).values, sparse, rtol=1e-6)
    table = pd.DataFrame({"time": "2002-01-01", "lat": 45, "lon": 0, "level": [500, 850], "slp": [99e3, 1e5]})
    assert np.nanmax(seen(model, table).values) == np.nanmin(seen(model, table).values) == 1e5
    for wrong in (table[:1], levels.isel(plev=0)):
        with pytest.raises(ValueError, match="level 850 hPa"):
            seen(model, wrong)


def test_gridded_units_are_converted(weather_model, sparse):
    found = seen(weather_model, (sparse / 100).assign_attrs(units="hPa"))
    np.testing.assert_allclose(found.values, sparse, rtol=1e-6)
    assert np.all(found.std == 1)


STAMPS = {
    "first day": lambda months: months[:-1],
    "middle": lambda months: months[:-1] + (months[1:] - months[:-1]) / 2,
    "last day": lambda months: months[1:] - pd.Timedelta(days=1),
}


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y%m28", "%Y-%m-01"])
@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("period", ["MS", "QS-DEC", "YS"])
def test_calendar_periods_keep_their_reports_and_the_archives_stamps(weather, like, period, stamp, spelling):
    starts = pd.date_range("1901", periods=91, freq=period)
    stamps = STAMPS[stamp](starts)
    model, values = like(weather[:40].assign_coords(time=stamps[:40])), 1e5 + np.arange(24)
    found = source(model, {"time": starts[66:90].strftime(spelling), "lat": 45, "lon": 0, "slp": values})
    np.testing.assert_array_equal(found.read(slice(0, 24)).values[:, 0], values)
    np.testing.assert_array_equal(found.label(weather.values[:24], slice(0, 24)).time, stamps[66:])


def test_a_monthly_model_in_format_1_is_matched_by_month(weather, weather_model):
    months = pd.date_range("1980", periods=424, freq="MS")
    labels = read_archive([weather.assign_coords(time=months[:400])], False)[1]
    model = weather_model.replace(labels=dataclasses.replace(labels, periods=None))
    found = source(model, {"time": months[400:] + pd.Timedelta(days=27), "lat": 45, "lon": 0, "slp": 1e5})
    np.testing.assert_array_equal(found.label(weather.values[:24], slice(0, 24)).time, months[400:])


def test_a_360_day_calendar_has_its_february_30(weather, like):
    model = like(weather.assign_coords(time=xr.date_range("2001", periods=400, calendar="360_day")))
    assert source(model, {"time": ["2003-02-28", "2003-02-30"], "lat": 45, "lon": 0, "slp": 1e5}).frames == 3


@pytest.mark.parametrize("typo", ["2003-01-18", "2001-01-18", "2202-01-18"])
def test_a_mistyped_year_is_set_aside_by_its_row(weather_model, stations, typo):
    stations.loc[7, "time"] = pd.Timestamp(typo)
    with pytest.warns() as caught:
        found = source(weather_model, stations)
    assert f"row 7: time '{typo}" in str(caught[0].message)
    assert (found.frames, found.dropped) == (6, 1)


def test_seasons_with_long_gaps_are_no_typo_and_a_lone_typo_moves_no_state(weather, weather_model):
    winters = [day for year in (2002, 2003) for day in pd.date_range(str(year), periods=20)]
    assert source(weather_model, {"time": winters, "lat": 45, "lon": 0, "slp": 1e5}).frames == 385
    with pytest.raises(ValueError, match="row 0: time '2003-01-16"):
        source(weather_model, {"time": ["2003-01-16"], "lat": 45, "lon": 0, "slp": 1e5}, weather[370:380])


@pytest.mark.parametrize("layout", ["orthogonal", "contiguous", "indexed", "points"])
def test_station_netcdf_is_its_table(weather_model, truth, layout):
    data = truth.isel(
        lat=xr.DataArray([2, 5, 6], dims="station"), lon=xr.DataArray([1, 8, 4], dims="station")
    ).T
    table, about = data.to_dataframe().reset_index(), {"featureType": "timeSeries"}
    reports = {"time": ("obs", table.time), "slp": ("obs", table.slp / 100, {"units": "hPa"})}
    places = {name: data[name].variable for name in ("lat", "lon")}
    stations = {
        "orthogonal": data.to_dataset(),
        "contiguous": xr.Dataset(
            reports | places | {"n": ("station", [6] * 3, {"sample_dimension": "obs"})}, attrs=about
        ),
        "indexed": xr.Dataset(
            reports | places | {"i": ("obs", table.station, {"instance_dimension": "station"})}, attrs=about
        ),
        "points": xr.Dataset(reports | {name: ("obs", table[name]) for name in places}),
    }[layout]
    found, expected = seen(weather_model, stations), seen(weather_model, table)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-6)
    np.testing.assert_array_equal(found.cells, expected.cells)


def test_a_gauges_totals_become_a_rate(weather, like):
    model = like(weather.rename("R").assign_attrs(units="mm/h"))
    coords = {"time": pd.date_range("2002", periods=3, freq="10min"), "lat": ("id", [45]), "lon": ("id", [0])}
    gauge = xr.Dataset({"rainfall_amount": (("id", "time"), [[0.1, 0.2, 0.6]])}, coords)
    with pytest.warns() as caught:
        assert seen(model, gauge).values[0, 0] == pytest.approx(1.8)
    assert "mm in each 600 s" in str(caught[0].message)
