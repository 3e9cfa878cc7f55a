"""Files that a reader would get wrong by guessing from words, signs or digits. Nothing here runs a filter."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import test_conventions
import xarray as xr
from test_conventions import field, forecasts, model_of, observed

from jenjoi.cli import main
from jenjoi.data.conventions import units
from jenjoi.data.conventions.decoding import with_time_axis
from jenjoi.data.conventions.geography import native_coordinates
from jenjoi.data.formats.gridded import open_parts
from jenjoi.data.formats.netcdf import write_chunks
from jenjoi.data.grids.archives import read_archive
from jenjoi.data.grids.labelling import labelled

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")

read = test_conventions.read
HOURS = pd.date_range("2002", periods=6, freq="h")
SUMS = {"name": "pr", "units": "mm", "cell_methods": "time: sum"}


@pytest.mark.parametrize("stated", ["1", "psu", "ppt", "g/kg", "PSS-78"])
@pytest.mark.parametrize("wanted", ["1", "1e-3"])
def test_salinity_is_the_same_in_all_its_spellings(read, stated, wanted):
    model = model_of(field(name="so", units=wanted, standard_name="sea_water_practical_salinity"))
    assert read(f"time,lat,lon,so ({stated})\n2002-03-01,45,5,35\n", model).so.item() == pytest.approx(35)
    np.testing.assert_allclose(observed(model, field(name="so", units=stated)).values, field(), rtol=1e-6)


@pytest.mark.parametrize(
    ("stated", "wanted", "value"),
    [
        ("0.1 degrees C", "K", 273.25),
        ("kg m-2 s-1", "mm/h", 3600),
        ("m s**-1", "KM/H", 3.6),
        ("psu", "g/kg", 1),
    ],
)
def test_usual_units_convert_where_udunits_is_not_installed(monkeypatch, stated, wanted, value):
    monkeypatch.setitem(sys.modules, "cf_units", None)
    assert units._convert.__wrapped__(stated, wanted, False)(1.0) == pytest.approx(value)


def fluxes(kind):
    """Four days of hourly amounts."""
    noise = np.random.default_rng(0).normal(size=(4, 24, 3, 4))
    sun = np.maximum(np.sin((np.arange(24) - 5) * np.pi / 12), 0)[:, None, None]
    return {
        "negative": -1 + 0.1 * noise,
        "with dew": 0.05 - sun + 0.02 * noise,
        "of either sign": noise,
        "of a sign for each cell": np.abs(noise) * [1, -1, 1, -1],
        "sunshine": sun + 0 * noise,
    }[kind]


@pytest.mark.filterwarnings("ignore:.* is accumulated")
@pytest.mark.parametrize("layout", ["days", "half days", "one forecast", "no steps"])
@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize(
    "kind", ["negative", "with dew", "of either sign", "of a sign for each cell", "sunshine"]
)
def test_running_totals_of_any_sign_are_told_from_amounts(kind, running, layout):
    amounts = fluxes(kind)[: 1 if layout == "one forecast" else None]
    amounts = amounts.reshape(-1, 12 if layout == "half days" else 24, 3, 4)
    data = forecasts(amounts.cumsum(axis=1) if running else amounts, f"{amounts.shape[1]}h")
    if layout == "no steps":
        data = field(data.valid_time.values.ravel(), **data.attrs).copy(data=data.values.reshape(-1, 3, 4))
    np.testing.assert_allclose(with_time_axis(data)[1:], amounts.reshape(-1, 3, 4)[1:], atol=1e-9)


def summed_over(data, length):
    data["ends"] = ("time", "nv"), np.stack([data.time - pd.Timedelta(length), data.time], axis=1)
    data.time.attrs["bounds"], data.time.encoding["units"] = "ends", "minutes since 2002-01-01"
    return data


@pytest.mark.parametrize(("length", "factor"), [("10min", 6), ("3h", 1 / 3)])
def test_amounts_and_their_errors_are_scaled_to_the_models_period(read, length, factor):
    model, data = model_of(field(HOURS, **SUMS)), field(HOURS, **SUMS).to_dataset()
    data["pr_error"] = data.pr.dims, np.full(data.pr.shape, 0.3)
    data = summed_over(data, length)
    gauge = data.isel(lat=xr.DataArray([0], dims="station"), lon=xr.DataArray([0], dims="station"))
    with pytest.warns(UserWarning, match="scaled pr from sums over .* to the model's period"):
        grid, table = observed(model, data), read(gauge.assign_attrs(featureType="timeSeries"), model)
    np.testing.assert_allclose(grid.values, factor * data.pr, rtol=1e-6)
    np.testing.assert_allclose(table.pr, factor * data.pr[:, 0, 0], rtol=1e-6)
    np.testing.assert_allclose([*grid.std.ravel(), *table.pr_std], factor * 0.3, rtol=1e-6)


@pytest.mark.filterwarnings("error:scaled")
def test_missing_reports_do_not_lengthen_a_gauges_period(read):
    when = HOURS[0] + pd.to_timedelta([0, 1, 4, 8, 11, 15, 20], "h")
    place = {"lat": ("station", [45.0]), "lon": ("station", [5.0])}
    gauge = field(when, **SUMS)[:, 0, :1].drop_vars(["lat", "lon"]).rename(lon="station").assign_coords(place)
    np.testing.assert_allclose(read(gauge.to_dataset(), model_of(field(HOURS, **SUMS))).pr, gauge[:, 0])


@pytest.mark.filterwarnings("error:scaled")
def test_a_rate_or_a_sum_over_the_same_period_is_the_models_amount():
    model = model_of(summed_over(field(HOURS, **SUMS).to_dataset(), "3h"))
    np.testing.assert_allclose(observed(model, field(HOURS, **SUMS)).values, field(), rtol=1e-6)
    np.testing.assert_allclose(
        observed(model, field(HOURS, "pr", units="mm/h")).values, 3 * field(), rtol=1e-6
    )


def flagged(meanings, name="v", **attrs):
    """A field whose columns have the flags 0 to 3."""
    data = field(name=name, ancillary_variables="qc").to_dataset()
    attrs |= {"flag_meanings": meanings, "flag_values": np.arange(4)} if meanings else {}
    return data.assign(qc=(data[name].dims, np.broadcast_to(np.arange(4), (6, 3, 4)), attrs))


def left_out(data):
    """The columns that are masked, and what is said of flags that are not understood."""
    with warnings.catch_warnings(record=True, action="always") as said:
        values = read_archive([data], False)[0][0][:]
    unknown = " ".join(str(each.message) for each in said if "not understood" in str(each.message))
    return np.flatnonzero(np.isnan(values).any(axis=(0, 1))).tolist(), unknown


@pytest.mark.parametrize(
    ("name", "meanings", "bad", "unknown"),
    [
        ("v", "no_data_inconsistency_detected snow no_data bad", [2, 3], "snow (kept)"),
        ("v", "quality_good sensor_nonfunctional outside_valid_range best", [1, 2], "range (left out)"),
        ("v", "no_flag not_detected no yes", [], "no_flag (kept)"),
        ("v", "good_over_land cloud_free_land cloudy_land not_usable", [2, 3], "cloud_free_land (kept)"),
        ("v", "PASS NOT_EVALUATED SUSPECT FAIL", [2, 3], "not_evaluated (kept)"),
        ("v", "no_missing_data not_bad not_good do_not_use", [3], "not_good (kept)"),
        ("v", "island cloud_screening_passed missing_data_filled out_of_range", [3], "island (kept)"),
        ("v", "good_data probably_good_data bad_data_that_are_correctable missing_value", [2, 3], ""),
        ("lst", "land water day night", [], "land (kept)"),
        ("sst", "land water sea_ice good_near_land", [0], "sea_ice (kept)"),
        ("cloud_top", "cloudy thin_cloud failed other", [2], "cloudy (kept)"),
    ],
)  # fmt: skip
def test_only_a_plain_verdict_is_understood_and_other_flags_are_named(name, meanings, bad, unknown):
    found, said = left_out(flagged(meanings, name))
    assert found == bad
    assert unknown in said and "--good-flags qc=" in said if unknown else not said


def test_good_flags_settles_any_flag(tmp_path, capsys):
    assert left_out(flagged("a bad c d", good_flags="bad d")) == ([0, 2], "")
    assert left_out(flagged("", good_flags=[0, 1, 9])) == ([2, 3], "")
    with pytest.raises(ValueError, match="qc has no flag e"):
        left_out(flagged("a b c d", good_flags="e"))
    flagged("a b c d").to_netcdf(path := tmp_path / "flagged.nc")
    for options, share in [(["--good-flags", "qc=a,2,d"], "25.0%"), ([], "0.0%")]:
        assert main(["inspect", str(path), *options]) == 0
        assert f"v: {share}" in capsys.readouterr().out
    main(["inspect", str(path), "--good-flags", "cq=a"])
    assert "no effect on cq" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["u1", "i1"])
def test_a_measurements_own_flags_are_missing_values(tmp_path, kind):
    stored = np.broadcast_to(np.uint8([0, 100, 251, 254]), (6, 3, 4)).astype(kind)
    attrs = {
        "units": "1",
        "scale_factor": 0.01,
        "flag_values": stored[0, 0, 2:],
        "flag_meanings": "hole land",
    }
    ice = field(name="ice", **attrs | ({"_Unsigned": "true"} if kind == "i1" else {})).copy(data=stored)
    xr.merge([ice, field()]).to_netcdf(tmp_path / "ice.nc")
    (frames,), labels = read_archive(open_parts([tmp_path / "ice.nc"]), False)
    assert labels.variables == ("ice", "t2m")
    np.testing.assert_allclose(frames[:][0, 0, :, 0], [0, 1, np.nan, np.nan])


def image(path, crs=4326):
    pytest.importorskip("rioxarray")
    field()[0].drop_vars("time").rename(lat="y", lon="x").rio.write_crs(crs).rio.to_raster(path)
    return open_parts([path])[0]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("ending", "clock"),
    [
        ("_10m", "00:00"), ("_30m", "00:00"), ("_1000m", "00:00"), ("_12.5km", "00:00"),
        ("_05deg", "00:00"), ("_20010312", "00:00"), ("_99", "00:00"), ("06", "06:00"), ("_06Z_10m", "06:00"),
        ("_06_10m", "06:00"), ("T101531_B04_10m", "10:15"), ("_0630UTC", "06:30"),
    ],
)  # fmt: skip
def test_a_size_in_a_files_name_is_no_time_of_day(tmp_path, ending, clock):
    assert image(tmp_path / f"v_20010305{ending}.tif").time == np.datetime64(f"2001-03-05T{clock}")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("crs", "lat", "lon", "x", "y"),
    [
        (3857, 45, 1, 111319.5, 5621521.5),
        (28992, 52.1551744, 5.38720621, 155000, 463000),  # Its origin, which its own datum has 110 m away.
        ("ESRI:54009", 0, 90, 2**0.5 * 6378137, 0),
        (2263, 40 + 1 / 6, -74, 984250, 0),  # In feet.
    ],
)
def test_any_wkt_places_stations_and_is_written_again(tmp_path, crs, lat, lon, x, y):
    data = image(tmp_path / "20010305.tif", crs)
    labels = read_archive([data], False)[1]
    output = labelled(labels, np.zeros((1, 3, 4)), data.time.values, False)
    write_chunks(tmp_path / "out.nc", [output], "")
    for each in (labels, read_archive(open_parts([tmp_path / "out.nc"]), False)[1]):
        found = native_coordinates(each, np.array([lat], float), np.array([lon], float))
        np.testing.assert_allclose([found["x"][0], found["y"][0]], [x, y], atol=5)


@pytest.mark.parametrize("marked", [True, False])
def test_a_rotated_grids_axes_are_not_the_stations_latitude_and_longitude(read, marked):
    data = field().rename(lat="rlat", lon="rlon")
    for axis, dim, kind in [("Y", "rlat", "latitude"), ("X", "rlon", "longitude")]:
        data[dim].attrs = {"axis": axis, "units": "degrees"} | (
            {"standard_name": f"grid_{kind}"} if marked else {}
        )
    lat, lon = np.meshgrid(data.rlat + 1, data.rlon + 2, indexing="ij")
    model = model_of(data.assign_coords(lat=(data.dims[1:], lat), lon=(data.dims[1:], lon)))
    place = {"lat": ("station", [46.0]), "lon": ("station", [7.0]), "time": data.time.values[:1]}
    station = xr.Dataset({"t2m": (("time", "station"), [[280.0]])}, place, {"featureType": "timeSeries"})
    for reports in ("time,lat,lon,t2m\n2002-03-01,46,7,280\n", station):
        np.testing.assert_allclose(read(reports, model)[["rlat", "rlon"]], [[45, 5]])


def test_an_axis_in_metres_is_no_longitude_whatever_its_name():
    flume = field().rename(lon="long").assign_coords(long=("long", [0, 120, 240, 360], {"units": "m"}))
    assert read_archive([flume], False)[1].coords[1] == (0, 120, 240, 360)


@pytest.mark.parametrize(
    "years",
    [range(1961, 1979), range(1995, 2006), range(1910, 1961), [1950, 2010], [1950, *range(2001, 2026)]],
)
@pytest.mark.parametrize(
    ("header", "form"), [("year,month,day", "{},3,25"), ("date", "25/03/{}"), ("date", "25-Mar-{} 06:00")]
)
def test_two_digit_years_keep_a_record_whole(read, years, header, form):
    rows = "".join(f"{form.format(str(year)[2:])},45,5,280\n" for year in years)
    with pytest.warns(UserWarning, match=f"two-digit years for {years[0]} to {years[-1]}.*century"):
        table = read(f"{header},lat,lon,t2m\n{rows}", model_of(field()))
    assert table.time.dt.year.tolist() == list(years)


def test_monthly_files_may_change_their_calendar(tmp_path):
    """ERSST has 360-day years and stamps on the 1st until 2007, and real dates on the 15th since."""
    data = field(pd.date_range("2007-01", periods=16, freq="MS") + pd.Timedelta("14D"))
    for frame, day in zip(data, data.indexes["time"], strict=True):
        old = {"units": f"minutes since {day:%Y-%m}-01 00:00", "calendar": "360_day"}
        time = ("time", [0], old) if day.year < 2008 else [day]
        frame.drop_vars("time").expand_dims("time").assign_coords(time=time).to_netcdf(
            tmp_path / f"{day:%Y%m}"
        )
    parts = open_parts(sorted(tmp_path.iterdir()))
    with pytest.warns(UserWarning, match="change their calendar"):
        (frames,), _ = read_archive(parts[::-1], False)
        model = model_of(parts)
    np.testing.assert_allclose(frames[:], data, rtol=1e-6)
    np.testing.assert_array_equal(frames.numbers.astype("datetime64[s]"), data.time)
    np.testing.assert_allclose(observed(model, xr.concat(parts[:4], "time")).values, data[:4], rtol=1e-6)
