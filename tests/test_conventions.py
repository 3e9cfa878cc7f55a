"""What CF, UDUNITS and the data providers say that a file means. Nothing here runs a filter."""

import io
import unicodedata
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.cli import main
from jenjoi.cli.inputs import _wanted
from jenjoi.data.conventions import units
from jenjoi.data.conventions.decoding import with_time_axis
from jenjoi.data.conventions.geography import native_coordinates
from jenjoi.data.conventions.missing import without_codes
from jenjoi.data.formats.gridded import combined, open_parts
from jenjoi.data.grids.archives import read_archive
from jenjoi.data.grids.matching import grid_source
from jenjoi.data.tables.columns import Reading
from jenjoi.data.tables.placed import table_source
from jenjoi.linalg.ensemble import spread_of
from jenjoi.training.archive.dataset import climate_of
from jenjoi.training.archive.record import read_record
from jenjoi.training.from_observations.pieces import placeholder_model

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def field(times=None, name="t2m", **attrs):
    times = pd.date_range("2002-03-01", periods=6) if times is None else times
    values = 280 + np.random.default_rng(0).random((len(times), 3, 4))
    coords = {"time": times, "lat": [44.0, 45, 46], "lon": [4.0, 5, 6, 7]}
    return xr.DataArray(values, coords, name=name, attrs={"units": "K"} | attrs)


def model_of(data):
    """It has the grid and the labels of `data`, and has learned nothing."""
    model = placeholder_model(read_record(data, False, False), False)
    return model.replace(mean=model.mean + 280, scale=0 * model.scale + 100)


def observed(model, data, std=1.0):
    source = grid_source(model, data, std, None, None, None)
    return source.read(slice(0, source.frames))


def frames_of(model, table):
    """The stamp of the frame that each report goes to."""
    source = table_source(model, table, 1.0, None, None, None)
    stamps = source.label(np.zeros((source.frames, 3, 4)), slice(0, source.frames)).time.values
    return [str(stamp)[:16] for stamp in stamps[source.listing(slice(0, source.frames))["frame"]]]


@pytest.fixture
def read(tmp_path):
    def table(content, model, **options):
        path = tmp_path / "table"
        content.to_netcdf(path) if isinstance(content, xr.Dataset) else path.write_text(content, "utf-8")
        return jenjoi.read_table(path, model, **options)

    return table


@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.parametrize(
    ("attrs", "codes", "bad"),
    [
        ({"flag_values": [0, 1, 5], "flag_meanings": "no_data bad_data best_quality"}, [5, 1, 0, 5], [1, 2]),
        ({"flag_masks": [1, 2, 4], "flag_meanings": "day cloud sensor_failed"}, [1, 3, 4, 0], [1, 2]),
        (
            {"flag_masks": [1, 6, 6], "flag_values": [1, 2, 4], "flag_meanings": "night cloud_free cloudy"},
            [3, 5, 6, np.nan],
            [1],
        ),
        ({"conventions": "Argo reference table 2", "standard_name": "status_flag"}, list("14 3"), [1, 3]),
    ],
)
def test_flagged_values_are_missing_and_flags_are_no_fields(attrs, codes, bad, linked):
    data = field(**{"ancillary_variables": "quality"} if linked else {}).to_dataset()
    data["quality"] = ("time", "lat", "lon"), np.broadcast_to(codes, (6, 3, 4)), attrs
    with pytest.warns(UserWarning, match="left out values of t2m that are flagged: \\d+ as quality"):
        model = model_of(data)
        values = observed(model, data.transpose("lon", ...).isel(lon=slice(None, None, -1))).values
    assert model.labels.variables == ("t2m",)
    assert np.flatnonzero(np.isnan(values).any(axis=(0, 1))).tolist() == bad


def test_a_flag_for_land_is_land_and_one_without_meanings_is_named():
    data = field(name="sst").to_dataset()
    data["mask"] = (
        ("lat", "lon"),
        1 + np.eye(3, 4, dtype=int),
        {"flag_values": [1, 2], "flag_meanings": "sea land"},
    )
    data["sst_qc"] = data.sst.dims, np.ones((6, 3, 4), int)
    with pytest.warns(UserWarning) as said:
        (stretch,), labels = read_archive([data], False)
        np.testing.assert_array_equal(np.isnan(stretch[:]).all(axis=0), np.eye(3, 4))
    assert labels.variables == ("sst",)
    assert any("sst_qc does not say what its flags mean" in str(each.message) for each in said)


@pytest.mark.parametrize("suffix", ["std", "stdev", "standard_deviation", "Error"])
def test_an_error_that_is_named_after_its_field_is_its_std(suffix):
    data = field().to_dataset()
    data[f"t2m_{suffix}"] = xr.full_like(data.t2m, 0.25)
    np.testing.assert_allclose(observed(model_of(field()), data, None).std, 0.25)


def test_a_stated_error_is_the_std_on_grids_and_at_stations(read):
    data = field(ancillary_variables="sigma quality").to_dataset()
    errors = np.where(np.arange(4) < 3, 900.0, np.nan) + np.zeros((6, 3, 1))
    data["sigma"] = data.t2m.dims, errors, {"standard_name": "air_temperature standard_error", "units": "mK"}
    data["quality"] = (
        data.t2m.dims,
        0 * errors + np.arange(4),
        {"flag_values": [0, 1], "flag_meanings": "good bad"},
    )
    model = model_of(field())
    with pytest.warns(UserWarning, match="flagged"):
        np.testing.assert_allclose(observed(model, data, 2.0).std[0, 0], [0.9, 0.9, 0.9, 2])
        stations = data.isel(
            lat=xr.DataArray([0, 1], dims="station"), lon=xr.DataArray([0, 1], dims="station")
        )
        table = read(stations.assign_attrs(featureType="timeSeries"), model)
    assert (set(table.lon), set(table.t2m_std.round(6))) == ({4}, {0.9})


def daily_means(stamp):
    days = pd.date_range("2002-03-01", periods=6)
    data = field(days + pd.Timedelta(stamp), cell_methods="time: mean").to_dataset()
    data["time_bnds"] = ("time", "nv"), np.stack([days, days + pd.Timedelta("1D")], axis=1)
    data.time.attrs["bounds"] = "time_bnds"
    return data


@pytest.mark.parametrize("stamp", ["0h", "12h", "24h"])
def test_a_report_a_date_and_an_image_go_to_the_period_that_holds_them(stamp):
    model, right = model_of(daily_means(stamp)), str(pd.Timestamp("2002-03-03") + pd.Timedelta(stamp))[:16]
    right, place = right.replace(" ", "T"), {"lat": 45, "lon": 5, "t2m": [280, 281]}
    for when in [
        {"time": ["2002-03-03 01:00", "2002-03-03 23:00"]},
        {"date": "2002-03-03", "timezone": ["Pacific/Auckland", "America/Denver"]},
    ]:
        assert frames_of(model, pd.DataFrame(when | place)) == [right] * 2
    source = grid_source(model, daily_means("24h").isel(time=[2, 3]), 1.0, None, None, None)
    assert str(source.label(np.zeros((2, 3, 4)), slice(0, 2)).time.values[0])[:16] == right


def forecasts(values, every="6h"):
    """`(start, step, lat, lon)` as cfgrib gives it, with hourly steps."""
    coords = {
        "time": pd.date_range("2002", periods=len(values), freq=every),
        "step": pd.to_timedelta(1 + np.arange(values.shape[1]), "h"),
        "lat": [44.0, 45, 46],
        "lon": [4.0, 5, 6, 7],
    }
    data = xr.DataArray(values, coords, name="tp", attrs={"units": "mm", "GRIB_stepType": "accum"})
    return data.assign_coords(valid_time=data.time + data.step)


RAIN = np.maximum(np.random.default_rng(0).normal(size=(4, 6, 3, 4)), 0)


@pytest.mark.filterwarnings("ignore:tp is accumulated")
@pytest.mark.parametrize("layout", ["running", "by step", "running, with no steps"])
def test_accumulations_become_each_frames_amount(layout):
    data = forecasts(RAIN if layout == "by step" else RAIN.cumsum(axis=1))
    if layout.endswith("no steps"):
        data = field(data.valid_time.values.ravel(), **data.attrs).copy(data=data.values.reshape(24, 3, 4))
    found = with_time_axis(with_time_axis(data))
    np.testing.assert_allclose(found[1:], RAIN.reshape(24, 3, 4)[1:], atol=1e-9)
    rates = observed(model_of(field(found.time.values, "tp", units="mm/day")), data).values
    np.testing.assert_allclose(rates[1:], 24 * found[1:], atol=1e-4)


def test_of_overlapping_forecasts_the_shortest_is_taken():
    steps = forecasts(np.arange(6.0)[:, None, None] + np.zeros((4, 6, 3, 4)), "3h").assign_attrs(
        GRIB_stepType="instant"
    )
    with pytest.warns(UserWarning, match="forecasts overlap"):
        assert with_time_axis(steps)[:, 0, 0].values.tolist() == [0, 1, 2] * 4 + [3, 4, 5]


@pytest.mark.parametrize("bounded", [False, True])
def test_each_gauges_amounts_are_rates_over_its_own_period(read, bounded):
    hours = pd.date_range("2002", periods=4, freq="h").values
    stamps = np.r_[hours, hours[0] + np.arange(1, 5) * np.timedelta64(10, "m")]
    attrs = {"units": "mm", "cell_methods": "time: sum"}
    gauges = xr.Dataset(
        {"pr": ("obs", np.ones(8), attrs), "n": ("station", [4, 4], {"sample_dimension": "obs"})},
        {"time": ("obs", stamps), "lat": ("station", [44.0, 45]), "lon": ("station", [4.0, 5])},
        {"featureType": "timeSeries"},
    )
    if bounded:
        lengths = np.repeat([30, 10], 4) * np.timedelta64(1, "m")
        gauges["ends"] = ("obs", "nv"), np.stack([stamps - lengths, stamps], axis=1)
        gauges.time.attrs["bounds"], gauges.time.encoding["units"] = "ends", "minutes since 2002-01-01"
    found = read(gauges, model_of(field(hours, "pr", units="mm h-1")))
    np.testing.assert_allclose(found.pr, np.repeat([2 if bounded else 1, 6], 4))


def test_a_profile_gives_the_models_level_or_is_refused(read):
    model = model_of(field().assign_coords(depth=((), 5.0, {"units": "m", "positive": "down"})))
    floats = xr.Dataset(
        {
            "t2m": (("n", "k"), [[290.0, 285, 280]] * 2),
            "Z": (("n", "k"), [[0.0, 5, 50]] * 2, {"units": "m", "axis": "Z"}),
        },
        {"time": ("n", field().time.values[:2]), "lat": ("n", [44.0, 45]), "lon": ("n", [4.0, 5])},
        {"featureType": "profile"},
    )
    assert read(floats, model).t2m.tolist() == [285, 285]
    floats.Z.attrs["units"] = "decibar"
    with pytest.raises(ValueError, match="several levels of Z"):
        read(floats, model)


@pytest.mark.parametrize("spelling", ["degree_E", "degreesE", "degrees_east"])
def test_axes_are_known_by_their_attributes(spelling):
    members = xr.concat([field(), field() + 1], pd.Index([0, 1], name="k")).rename(lon="i")
    members.k.attrs["standard_name"], members.i.attrs["units"] = "realization", spelling
    record = read_record(members, False, False)
    assert (len(record.trajectories), record.state_shape) == (2, (3, 4))
    shifted = field().assign_coords(lon=("lon", field().lon.values - 360, {"standard_name": "longitude"}))
    np.testing.assert_allclose(observed(model_of(members), shifted).values, field(), rtol=1e-6)


@pytest.mark.parametrize(
    ("stated", "wanted", "value"),
    [
        ("m.s-1", "km/h", 3.6), ("metres per second", "knot", 3600 / 1852), ("degree_Celsius", "K", 274.15),
        ("psu", "1e-3", 1), ("PSS-78", "g/kg", 1), ("dbar", "hPa", 100), ("Mm", "mm", 1e9), ("MM", "m", 1e-3),
        ("kg m-2 s-1", "mm/h", 3600), ("m of water equivalent", "kg m**-2", 1000), ("gpm", "m2 s-2", 9.80665),
        ("m**2 s**-2", "dam", 1 / 98.0665), ("ppb", "ppm", 1e-3), ("µg/m³", "mg m-3", 1e-3),
        ("mPa", "MPa", 1e-9), ("ug m-3", "ppm", None), ("kg m-3", "1", None),
        ("ppt", "ppb", 1e-3), ("ppt", "psu", 1), ("ppt", "g kg-1", 1), ("1", "psu", 1),
        ("DU", "mmol m-2", 0.4462), ("sverdrup", "m3/s", 1e6), ("PVU", "K m2 kg-1 s-1", 1e-6),
        ("K @ 273.15", "degrees F", 33.8), ("molec cm-2", "cm-2", 1), ("mm/3h", "mm/day", 8),
        ("mol m-2", "molecules/cm2", 6.02214e19), ("mph", "kph", 1.609344), ("HPA", "Pa", 100),
        ("M/S", "kts", 3600 / 1852), ("10^-3 kg", "g", 1), ("0.1°C", "degree Celsius", 0.1),
        ("mS/cm", "S m-1", 0.1), ("m/s", "s/m", None), ("dBZ", "mm6 m-3", None), ("2001-01-01", "%", None),
        ("9**9**9", "1", None), ("0 m", "m", None), ("unknown", "1", None),
    ],
)  # fmt: skip
def test_units_convert_by_their_definitions(stated, wanted, value):
    assert units.converts(stated, wanted) == (value is not None)
    assert value is None or units.conversion(stated, wanted, "x")(1.0) == pytest.approx(value)


@pytest.mark.parametrize(
    "attrs", [{"standard_name": "wind_from_direction"}, {"name": "wdir", "units": "degrees"}]
)
def test_a_direction_is_refused_with_advice(attrs):
    with pytest.raises(ValueError, match=r"direction.*u and v"):
        read_record(field(**attrs), False, False)


@pytest.mark.parametrize("kind", ["kilometres", "scan angles"])
def test_a_projection_is_read_in_its_axes_units(kind):
    attrs = {"semi_major_axis": 6378137.0, "semi_minor_axis": 6378137.0}
    if kind == "kilometres":
        attrs |= {"grid_mapping_name": "mercator", "standard_parallel": 0.0, "false_easting": 500.0}
        unit, expected = "km", 500 + 6378.137 * np.radians(1)
    else:
        attrs |= {
            "grid_mapping_name": "geostationary",
            "perspective_point_height": 35786e3,
            "sweep_angle_axis": "x",
        }
        attrs |= {"latitude_of_projection_origin": 0.0}
        unit, angle = "rad", np.radians(1)
        expected = np.arctan(np.sin(angle) / (35786e3 / 6378137 + 1 - np.cos(angle)))
    data = (
        field()
        .rename(lat="y", lon="x")
        .assign_coords(crs=((), 0, attrs | {"longitude_of_projection_origin": 0.0}))
    )
    data.x.attrs["units"] = data.y.attrs["units"] = unit
    found = native_coordinates(read_archive([data], False)[1], np.zeros(1), np.ones(1))
    assert found["x"].item() == pytest.approx(expected, rel=1e-6)


HOURLY = field(pd.date_range("2002-03-01", periods=6, freq="h"))
HEADER = "time,lat,lon,t2m\n"


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        (
            "# TG : daily mean (in 0.1 degrees Celsius)\n# date,lat,lon,TG\n20020301,45,5,123\n",
            {"variables": "TG"},
            [285.45],
        ),
        (
            HEADER + '2002-03-01,45,5,"+0123,1"\n2002-03-02,45,5,"+9999,9"\n2002-03-03,45,5,"+0190,3"\n',
            {"units": "0.1 degC"},
            [285.45],
        ),
        (HEADER + "2002-03-01,45,5,T\n2002-03-02,45,5,<0.1\n2002-03-03,45,5,1.5\n", {}, [0, 0.05, 1.5]),
        ("time;lat;lon;t2m\n2002-03-01;45;5;<0,1\n2002-03-02;45;5;1,5\n", {}, [0.05, 1.5]),
        ('time,latitude[unit="degrees_north"],lon,t2m[unit="degC"]\n2002-03-01,45,5,1\n', {}, [274.15]),
        (
            "time              lat lon  rh    t2m\n2002-03-01 06:00   45   5      281.0\n"
            "2002-03-01 07:00   45   5  80       \n",
            {},
            [281],
        ),
    ],
    ids=["legend", "coded", "traces", "decimal comma", "THREDDS", "fixed widths"],
)
def test_a_tables_values_are_read_as_their_provider_means_them(read, text, options, values):
    np.testing.assert_allclose(read(text, model_of(HOURLY), **options).t2m.dropna(), values)


@pytest.mark.parametrize(
    ("stamps", "zone", "hours"),
    [
        (["1014962400", "1014966000"], "Europe/Paris", ["03-01 06", "03-01 07"]),
        (["1014962400000"], None, ["03-01 06"]),
        (["2002030106"], None, ["03-01 06"]),
        (
            [f"2002-10-27 0{h}:00" for h in (1, 2, 2, 3)],
            "Europe/Paris",
            ["10-26 23", "10-27 00", "10-27 01", "10-27 02"],
        ),
    ],
)
def test_epochs_and_the_repeated_hour(read, stamps, zone, hours):
    rows = "".join(f"{stamp},{lat},5,281\n" for stamp in stamps for lat in (44, 45))
    found = read(HEADER + rows, model_of(HOURLY), timezone=zone).time.dt.strftime("%m-%d %H")
    assert found.tolist() == np.repeat(hours, 2).tolist()


def test_columns_of_stations_that_move_and_whose_names_differ_by_unicode_form(read):
    places = pd.DataFrame(
        {
            "station": ["Zürich", "Zürich", "B"],
            "lat": [44, 45, 46],
            "lon": 5,
            "from": ["1990-01-01", "2002-03-02", "1990-01-01"],
            "to": ["2002-03-01", "", "2002-03-01"],
        }
    )
    text = unicodedata.normalize(
        "NFD", "time,Zürich (degC),B\n2002-03-01 18:00,1,283\n2002-03-02 00:00,2,284\n"
    )
    table = read(text, model_of(HOURLY), stations=places)
    np.testing.assert_allclose(table[["lat", "t2m"]], [[44, 274.15], [45, 275.15], [46, 283], [np.nan, 284]])


def test_stations_are_placed_by_every_list_of_positions(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "reports.zip", "w") as archive:
        archive.writestr("north.csv", "station,lat,lon\nA,46,5\n")
        archive.writestr("south.csv", "station,lon,lat\nB,6,44\nA,5,46\n")
        archive.writestr("values.csv", "time,station,t2m\n2002-03-01,A,280\n2002-03-01,B,281\n")
    table = jenjoi.read_table(path, model_of(HOURLY))
    np.testing.assert_allclose(table[["lat", "lon", "t2m"]], [[46, 5, 280], [44, 6, 281]])


def test_a_workbook_keeps_its_rows_past_a_wrong_size(tmp_path):
    HOURLY.to_dataframe().reset_index().to_excel(right := io.BytesIO(), index=False)
    with zipfile.ZipFile(right) as old, zipfile.ZipFile(tmp_path / "wrong.xlsx", "w") as new:
        assert b'ref="A1:D73"' in old.read("xl/worksheets/sheet1.xml")
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:D73"', b'ref="A1:B11"'))
    assert len(jenjoi.read_table(tmp_path / "wrong.xlsx", model_of(HOURLY))) == 72


@pytest.mark.parametrize(
    "starts",
    [
        [
            pd.Timestamp(year, 1, 1) + pd.Timedelta(days=8 * k)
            for year in (2003, 2004, 2005)
            for k in range(46)
        ],
        [
            pd.Timestamp(year, month, day)
            for year in (2003, 2004, 2005)
            for month in range(1, 13)
            for day in (1, 11, 21)
        ],
    ],
    ids=["eight days", "dekads"],
)
def test_composites_that_begin_anew_each_year_keep_their_stamps(starts):
    data = field(pd.DatetimeIndex(starts))
    assert len(read_record(data, False, False).trajectories) == 1
    model = model_of(data[:60])
    source = grid_source(model, data[60:], 1.0, None, None, None)
    np.testing.assert_array_equal(
        source.label(data[60:].values, slice(0, source.frames)).time, data.time[60:]
    )
    table = pd.DataFrame({"time": ["2004-12-31 23:00", "2005-01-01 01:00"], "lat": 45, "lon": 5, "t2m": 280})
    last = data.time.sel(time="2004").values[-1]
    assert frames_of(model, table) == [str(last)[:16], "2005-01-01T00:00"]


def test_a_real_day_that_the_calendar_lacks_is_left_out():
    model = model_of(field(xr.date_range("2003-01-01", periods=6, calendar="noleap", use_cftime=True)))
    real = field(pd.date_range("2004-02-27", periods=5))
    with pytest.warns(UserWarning, match="calendar lacks"):
        np.testing.assert_allclose(observed(model, real).values, real[[0, 1, 3, 4]], rtol=1e-6)
    with pytest.warns(UserWarning, match="12 on a day that the model's calendar lacks"):
        assert table_source(model, real.to_dataframe().reset_index(), 1.0, None, None, None).frames == 4


def test_the_hypercube_at_the_models_level_is_taken():
    parts = [(field() + z).assign_coords(height=((), z, {"units": "m"})).to_dataset() for z in (100.0, 2.0)]
    parts.append(field(name="u10").assign_coords(height=((), 10.0, {"units": "m"})).to_dataset())
    labels = model_of(parts[1]).labels
    np.testing.assert_allclose(combined(_wanted(labels, parts, Reading()), "it").t2m, field() + 2)


def test_a_stack_of_geotiffs_is_an_archive(tmp_path):
    pytest.importorskip("rioxarray")
    for frame in field()[::-1]:
        image = frame.drop_vars("time").rename(lat="y", lon="x").rio.write_crs(4326)
        image.rio.to_raster(tmp_path / f"t_{frame.time.dt.strftime('%Y%m%d').item()}.tif")
    parts = open_parts(sorted(tmp_path.glob("*.tif"), reverse=True))
    (stretch,), labels = read_archive(parts, False)
    np.testing.assert_allclose(stretch[:], field(), rtol=1e-6)
    assert (labels.dims, labels.time_step) == (("lat", "lon"), 86400)
    np.testing.assert_allclose(
        observed(model_of(field()), combined(parts, "them")).values, field(), rtol=1e-6
    )


@pytest.mark.parametrize("size", [1e19, 1e-20])
def test_very_large_and_very_small_values_only_scale(size):
    plain = np.random.default_rng(0).uniform(0.5, 9, (50, 1, 4)).astype(np.float32)
    values = plain * np.float32(size)
    np.testing.assert_array_equal(without_codes(values, "ozone"), values)
    np.testing.assert_allclose(climate_of(values, ())[1], size**2 * climate_of(plain, ())[1], rtol=1e-5)
    np.testing.assert_allclose(spread_of(jnp.asarray(values)), size * plain.std(axis=0), rtol=1e-5)
    skills = [float(jenjoi.metrics.skill(x[1:], x[0])) for x in (values, plain)]
    assert skills[0] / size == pytest.approx(skills[1], rel=1e-5)


def test_inspect_says_how_files_will_be_read(tmp_path, capsys, weather_model):
    data = daily_means("24h")
    data["quality"] = (
        data.t2m.dims,
        np.arange(4) + np.zeros((6, 3, 1), int),
        {"flag_values": [0, 1], "flag_meanings": "good bad"},
    )
    data["terrain"] = ("lat", "lon"), np.zeros((3, 4))
    data.to_netcdf(tmp_path / "grid.nc", encoding={"time": {"units": "hours since 2002-01-01"}})
    assert main(["inspect", str(tmp_path / "grid.nc")]) == 0
    said = capsys.readouterr().out
    for words in [
        "t2m in K, the mean over time",
        "-24 h to +0 h",
        "lon: 4 cells",
        "25.0% by flags",
        "ignored   terrain",
    ]:
        assert words in said
    rows = "2001-06-01,50,5,1013,\x1b[2J\n2001-06-02,80,5,1000,\n"
    (tmp_path / "t.csv").write_text("time,lat,lon,slp (hPa),\x1b[31mremark\n" + rows)
    jenjoi.save(weather_model, tmp_path / "model")
    assert main(["inspect", str(tmp_path / "t.csv"), "--model", str(tmp_path / "model")]) == 0
    said = capsys.readouterr().out
    for words in ["slp (hPa) as slp", "100000 to 101300 Pa", "1 outside the domain", "remark"]:
        assert words in said
    assert "\x1b" not in said
    assert main(["inspect", str(tmp_path / "t.csv")]) == 0
    assert "2001-06-01 00:00:00 to 2001-06-02" in capsys.readouterr().out
