"""Gridded files as models, satellites and data stores write them."""

import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jenjoi.data.conventions.timeline import Timeline
from jenjoi.data.formats.gridded import open_parts
from jenjoi.data.grids.archives import read_archive
from jenjoi.training.archive.record import read_record


@pytest.fixture
def clean(weather):
    return weather[:12].astype(np.float32)


def spelled_times(x):
    return x.time.dt.strftime("%Y-%m-%d_%H:%M:%S").values.astype("S")


def with_versions(x):
    early = x.time < x.time[8]
    return xr.concat([x.where(early), x.where(~early)], pd.Index([1, 5], name="expver")).transpose(
        "time", ...
    )


def in_hpa(x):
    return (x / 100).assign_attrs(units="hPa")


FORMS = {
    "a file a day, in any order": lambda x: [x[i : i + 1] for i in np.random.default_rng(0).permutation(12)],
    "a scalar time": lambda x: [x[i] for i in range(12)],
    "interleaved": lambda x: [x[::2], x[1::2]],
    "files that share a frame": lambda x: [x[:7], x[6:]],
    "other units later": lambda x: [x[:6], in_hpa(x[6:])],
    "one level of several": lambda x: [
        x[:6].assign_coords(level=850),
        xr.concat([x[6:] * 0, x[6:]], pd.Index([500, 850], name="level")),
    ],
    "expver": lambda x: [with_versions(x)],
    "valid_range": lambda x: [x.fillna(5.0).assign_attrs(valid_range=[5e4, 2e5])],
    "valid_min": lambda x: [x.fillna(5.0).assign_attrs(valid_min=5e4)],
    "a stale valid_range": lambda x: [x.assign_attrs(valid_range=[0, 1])],
    "default fill": lambda x: [x.fillna(netCDF4.default_fillvals["f4"])],
    "an undeclared code": lambda x: [x.fillna(-9999)],
    "integer dates": lambda x: [x.assign_coords(time=20010101 + np.arange(12))],
    "WRF's text": lambda x: [xr.Dataset({"slp": x.drop_vars("time"), "Times": ("time", spelled_times(x))})],
    "WRF's XTIME": lambda x: [
        x.rename(time="Time").drop_vars("Time").assign_coords(XTIME=("Time", x.time.values))
    ],
    "a zone": lambda x: [
        x.assign_coords(time=("time", x.time.values + np.timedelta64(10, "h"), {"time_zone": "UTC+10"}))
    ],
    "forecast steps": lambda x: [
        x.rename(time="step").assign_coords(
            step=x.time.values - x.time.values[0], valid_time=("step", x.time.values)
        )
    ],
}


@pytest.mark.filterwarnings("ignore:took -9999")
@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_archive(clean, form):
    (frames,), labels = read_archive(FORMS[form](clean), False)
    np.testing.assert_allclose(frames[:], clean, rtol=1e-6)
    np.testing.assert_array_equal(Timeline.of(labels, labels.time_origin, 12).times(slice(None)), clean.time)


def test_files_by_variable_are_joined_in_any_order(clean):
    u, v = clean.to_dataset(name="u"), (2 * clean).to_dataset(name="v")
    (frames,), labels = read_archive([v.isel(time=slice(5, None)), u, v.isel(time=slice(5))], False)
    assert labels.variables == ("u", "v")
    np.testing.assert_array_equal(frames[:], np.stack([clean, 2 * clean], axis=-1))


def test_runs_that_begin_alike_stay_apart(clean):
    other = clean.copy(data=clean.values + np.arange(12)[:, None, None] * 100)
    assert [x.shape[0] for x in read_archive([clean, other], False)[0]] == [12, 12]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda x: [x[:6].assign_coords(level=850), x[6:].assign_coords(level=500)], "expected level 850"),
        (lambda x: [x[:6], x[6:].assign_attrs(units="K")], "'K', which do not convert"),
        (lambda x: [x[:6], x[6:].convert_calendar("noleap")], "calendars"),
        (lambda x: [x[:6], x[7::2]], "different time steps"),
        (lambda x: [x[:6].to_dataset(name="u"), x[6:].to_dataset(name="v")], "lacks a variable"),
    ],
)
def test_parts_that_disagree_are_refused(clean, parts, message):
    with pytest.raises(ValueError, match=message):
        read_archive(parts(clean), False)


def test_packed_limits_and_the_default_fill_are_honoured(tmp_path):
    with netCDF4.Dataset(tmp_path / "packed.nc", "w") as file:
        file.createDimension("time", 2), file.createDimension("x", 3)
        variable = file.createVariable("u", "i2", ("time", "x"))
        variable[0] = [1, 2, 900]
        variable.setncatts({"scale_factor": 0.5, "add_offset": 1000.0, "valid_max": np.int16(800)})
    (frames,), _ = read_archive(open_parts([tmp_path / "packed.nc"]), False)
    np.testing.assert_array_equal(frames[:], [[1000.5, 1001, np.nan], [np.nan] * 3])


@pytest.mark.parametrize(
    ("values", "attrs", "third"),
    [
        (np.arange(12), {"units": "months since 1960-01-01"}, "1960-03-01"),
        (np.arange(12) + 0.5, {"units": "months since 1960-01-01", "calendar": "360"}, "1960-03-16"),
        (np.arange(12), {"units": "years since 1960-07-01"}, "1962-07-01"),
        (np.arange(12), {"units": "days since 0000-00-00", "calendar": "365_days"}, "0000-01-03"),
        (196001 + np.arange(12), {}, "1960-03-01"),
        (19600101.5 + np.arange(12), {"units": "day as %Y%m%d.%f"}, "1960-01-03"),
    ],
)
def test_odd_time_units_are_decoded(clean, tmp_path, values, attrs, third):
    clean.assign_coords(time=("time", values, attrs)).to_netcdf(tmp_path / "odd.nc")
    _, labels = read_archive(open_parts([tmp_path / "odd.nc"]), False)
    assert str(Timeline.of(labels, labels.time_origin, 12).times(slice(None))[2]).startswith(third)


def write_grib(data, path):
    eccodes = pytest.importorskip("eccodes")
    grid = {"Ni": 9, "Nj": 7, "jScansPositively": 1, "shortName": "prmsl", "bitsPerValue": 24}
    grid |= {"latitudeOfFirstGridPointInDegrees": 40, "latitudeOfLastGridPointInDegrees": 55}
    grid |= {"longitudeOfFirstGridPointInDegrees": 350, "longitudeOfLastGridPointInDegrees": 10}
    grid |= {
        "iDirectionIncrementInDegrees": 2.5,
        "jDirectionIncrementInDegrees": 2.5,
        "dataTime": 1200,
        "step": 12,
    }
    with path.open("wb") as file:
        for frame in data:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            began = pd.Timestamp(frame.time.values) - pd.Timedelta(days=1)
            eccodes.codes_set_key_vals(message, grid | {"dataDate": int(f"{began:%Y%m%d}")})
            eccodes.codes_set_values(message, frame.values.astype(float).ravel())
            eccodes.codes_write(message, file)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["zarr", "grib", "zip"])
def test_other_formats_hold_the_same_archive(clean, tmp_path, kind):
    clean, path = clean.fillna(1e5), tmp_path / "archive"
    if kind == "zarr":
        clean.to_zarr(path)
    elif kind == "grib":
        write_grib(clean, path)
    else:
        with zipfile.ZipFile(path, "w") as bundle:
            for half in (1, 0):
                clean[6 * half : 6 * half + 6].to_netcdf(tmp_path / "half.nc")
                bundle.write(tmp_path / "half.nc", f"../{half}.nc")
    before = set(tmp_path.iterdir())
    (frames,), labels = read_archive(open_parts([path]), False)
    np.testing.assert_allclose(frames[:], clean, rtol=1e-6)
    assert (labels.time_origin, labels.time_step) == (pd.Timestamp("2001-01-01").timestamp(), 86400)
    assert set(tmp_path.iterdir()) == before
    if kind == "grib":
        path.write_bytes(path.read_bytes()[:-50])
        with pytest.raises(ValueError, match="GRIB, and may be truncated"):
            open_parts([path])


def test_frames_too_large_for_memory_are_refused_unread():
    frames = np.broadcast_to(np.float32(0), (50, 10**5, 10**5))
    with pytest.raises(ValueError, match="GB to train on, but the limit"):
        read_record([frames], False, False).dataset(2, 1, 0.15)
