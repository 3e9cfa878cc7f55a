"""Station tables as spreadsheets, Windows and other locales save them."""

import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import jenjoi
from jenjoi.data.conventions.units import conversion

CLEAN = (
    "time,lat,lon,slp\n2002-01-02 06:00,42.5,-2.5,101325.5\n"
    "2002-01-13 00:00,50.0,0.0,\n2002-02-01 18:00,55.0,7.5,99800.25\n"
)
IN_HPA = CLEAN.replace("101325.5", "1013.255").replace("99800.25", "998.0025")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "time": pd.to_datetime(["2002-01-02 06:00", "2002-01-13 00:00", "2002-02-01 18:00"]),
        "lat": [42.5, 50, 55],
        "lon": [-2.5, 0, 7.5],
        "slp": [101325.5, np.nan, 99800.25],
    }
)


def dated(*dates):
    text = CLEAN
    for old, new in zip(("2002-01-02 06:00", "2002-01-13 00:00", "2002-02-01 18:00"), dates, strict=True):
        text = text.replace(old, new)
    return text


@pytest.fixture
def read(weather_model, tmp_path):
    def reader(content, **options):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return jenjoi.read_table(tmp_path / "table.csv", weather_model, **options).reset_index(drop=True)

    return reader


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Relevé été\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(" ", "T").replace(",\n", ",M\n").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("101325", "101.325").replace("99800", "99\u202f800"),
    "quoted thousands": CLEAN.replace("101325.5", '"101,325.5"'),
    "headers": CLEAN.replace("time,lat,lon,slp", " VALID , Latitude ,LONGITUDE,  SLP (Pa)"),
    "title": "slp by time lat lon\n\n" + CLEAN,
    "units row": CLEAN.replace("slp\n", "slp\nUTC,degrees_north,degrees_east,N m-2\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "joined files": CLEAN.replace("\n2002-02", "\ntime,lat,lon,slp\n# more\n2002-02"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    **{mark: CLEAN.replace(",\n", f",{mark}\n") for mark in ("M", "NA", "#N/A", " nan ")},
    "minus sign": CLEAN.replace("-2.5", "−2.5"),
    "date and time": CLEAN.replace("time", "date,time").replace(" ", ","),
    "day first": dated("02/01/2002 06:00", "13/01/2002", "1/2/2002 18:00"),
    "month first": dated("1/2/02 6:00 AM", "1/13/02 12:00 AM", "2/1/02 6:00 PM"),
    "dotted": dated("02.01.2002 06:00", "13.01.2002 00:00", "01.02.2002 18:00"),
    "words": dated("2 Jan 2002 06:00", '"January 13, 2002"', "01-Feb-2002 18:00"),
    "bzip2": bz2.compress(CLEAN.encode(), 3),
    "hPa": IN_HPA.replace("slp", "slp (hPa)"),
    "millibars by suffix": IN_HPA.replace("slp", "SLP_MB"),
    "tenths": IN_HPA.replace("slp", "slp [0.1 hPa]")
    .replace("1013.255", "10132.55")
    .replace("998.0025", "9980.025"),
    "hPa in a row": IN_HPA.replace("slp\n", "slp\n,degrees_north,degrees_east,hPa\n"),
    "hPa in the title": "# Units: hPa\n" + IN_HPA,
    "units by row": CLEAN.replace("slp", "slp,units").replace("101325.5", "1013.255,hPa"),
    "long": CLEAN.replace("slp", "what,value")
    .replace(",101", ",slp,101")
    .replace(",998", ",SLP,998")
    .replace(",\n", ",slp,\n")
    + "2002-01-02 06:00,42.5,-2.5,t2m,280\n",
    "west": CLEAN.replace("lon", "lon (°W)").replace("-2.5", "2.5").replace("7.5", "-7.5"),
    "hemispheres": CLEAN.replace("-2.5", "2.5W").replace("42.5", "42°30'N"),
    "code": CLEAN.replace(",\n", ",-9999\n"),
    "declared code": "# missing value: 0\n" + CLEAN.replace(",\n", ",0\n"),
    "zone in the header": dated("2002-01-02 16:00", "2002-01-13 10:00", "2002-02-02 04:00").replace(
        "time", "time (UTC+10)"
    ),
    "zone in the title": "Times are in America/New_York\n"
    + dated("2002-01-02 01:00", "2002-01-12 19:00", "2002-02-01 13:00"),
    "zone in a column": dated("2002-01-02 07:00,CET", "2002-01-12 19:00,-5", "2002-02-01 18:00,").replace(
        "time", "time,tz"
    ),
    "date and hour": dated("2002-01-02,6", "2002-01-12,24", "2002-02-01,18").replace("time", "date,hour"),
    "date and hhmm": dated("20020102,0600", "20020112,2400", "20020201,1800").replace("time", "date,time"),
    "24:00": dated("2002-01-02 06:00", "2002-01-12 24:00", "2002-02-01 18:00"),
    "compact": dated("2002010206", "2002011300", "2002020118"),
    "parts": dated("2002,1,2,6", "2002,1,13,0", "2002,2,1,18").replace("time", "year,month,day,hour"),
    "buoy": dated("02,01,02,06,00", "02,01,13,00,00", "02,02,01,18,00")
    .replace("time", "#YY,MM,DD,hh,mm")
    .replace(",\n", ",MM\n"),
    "day of year": dated("2002,2,6", "2002,13,0", "2002,32,18").replace("time", "year,doy,hour"),
    "since": dated("30", "288", "762").replace("time", "time (hours since 2002-01-01)"),
    "a zone does not carry on": dated("2002-01-02 16:00+10:00", "2002-01-13 00:00", "2002-02-01 18:00"),
    "zones": dated("2002-01-02T07:00+01:00", "20020113", "2002/02/01 18:00:00Z"),
}


@pytest.mark.filterwarnings("ignore:took -9999")
@pytest.mark.parametrize("name", SPELLINGS)
def test_reads_as_the_clean_file(read, name):
    pd.testing.assert_frame_equal(read(SPELLINGS[name]), EXPECTED, check_dtype=False, rtol=1e-9)


def test_ambiguous_dates_need_an_option(read):
    text = dated("02/01/2002", "03/01/2002", "01/02/2002")
    with pytest.raises(ValueError, match=r"line 2: time '02/01/2002' is ambiguous.*--date-order"):
        read(text)
    assert [str(read(text, date_order=order).time[0].date()) for order in ("dmy", "mdy")] == [
        "2002-01-02",
        "2002-02-01",
    ]


def test_ambiguous_numbers_need_an_option(read):
    text = "time;lat;lon;slp\n2002-01-02;45;0;101,325\n"
    with pytest.raises(ValueError, match=r"line 2: slp '101,325' is ambiguous.*--decimal"):
        read(text)
    assert [read(text, decimal=mark).slp[0] for mark in ".,"] == [101325, 101.325]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.replace("lat,", "y,"), r"no column for lat; it has \['time', 'y'"),
        (CLEAN.replace("slp", "slp,slp"), "two columns named slp"),
        (CLEAN.replace("101325.5", "101325,5"), "line 2 has 5 cells under 4 names"),
        (CLEAN.replace("99800.25", "high"), "line 4: slp 'high' is not a number"),
        (CLEAN.replace("42.5", '"42.5'), "line 2 opens a quote"),
        (dated("37258", "37259", "37260"), "is a number, but the model's times are dates"),
        (dated("2002-13-01", "2002-01-13", "2002-01-14"), "line 2.*not a date"),
        (dated("Jan 2", "2002-01-13", "2002-01-14"), "line 2.*not a date"),
        (dated("13/01/2002", "01/14/2002", "15/01/2002"), "line 3.*not a date"),
        (dated("2 Jan 2002 06:00 CET", "2002-01-13", "2002-01-14"), "line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04", "damaged zip"),
        (b"\xd0\xcf\x11\xe0", "old Excel workbook"),
        (b"<!DOCTYPE html><title>404</title>", "web page"),
        (b"PAR1" + bytes(range(256)) + b"PAR1", "damaged Parquet"),
        (bytes(range(256)), "no format that jenjoi knows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:10] + b"\x07" + bytes(30), "damaged gzip"),
        (CLEAN.replace("slp", "slp (m/s)"), "'m/s', which do not convert to the model's 'Pa'"),
        (CLEAN.replace("time", "time (local)"), "time zone 'local'"),
        (CLEAN.replace("time", "time (CST)"), "time zone 'CST'"),
        (CLEAN.replace("time", "time (CET)").replace("-02-", "-07-"), "line 4.*summer time"),
        ("time,lat,lon,variable,value\n2002-01-02,45,0,t2m,280\n", r"variable holds \['t2m'\]"),
        ("time,lat,lon,depth,slp\n2002-01-02,45,0,0,1e5\n2002-01-02,45,0,9,2e5\n", "differ in depth"),
        ("year,month,lat,lon,slp\n2002,1,45,0,1e5\n", "no column for the day"),
        ("date,hour,lat,lon,slp\n2002-01-02,0675,45,0,1e5\n", "line 2: hour '0675' is no time of day"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_archives_table_without_coordinates_says_so(weather_model, shared_data):
    with pytest.raises(ValueError, match=r"no column for lat, lon, slp; it has \['station', 'valid', 'tmpc'"):
        jenjoi.read_table(shared_data("jan-17-co-asos.txt.xz"), weather_model)


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "zip", "positions"])
def test_other_containers_hold_the_same_table(weather_model, tmp_path, kind):
    path, options, named = tmp_path / "reports.dat", {}, EXPECTED.assign(station=["007", "b", "c"])
    positions = named[["station", "lat", "lon"]][::-1].replace("007", "7").to_csv(index=False)
    reports = named.drop(columns=["lat", "lon"])
    if kind == "parquet":
        named.to_parquet(path)
    elif kind == "xlsx":
        with path.open("wb") as file:
            named.to_excel(file, startrow=2, index=False, engine="openpyxl")
    elif kind == "zip":
        with zipfile.ZipFile(path, "w") as bundle:
            bundle.writestr("README.txt", "Pressure at three stations.")
            bundle.writestr("a.csv", reports[:1].to_csv(index=False))
            bundle.writestr("b.csv", reports[1:].to_csv(index=False))
            bundle.writestr("stations.csv", positions)
    else:
        reports.rename(columns={"slp": "mslp"}).assign(mslp=reports.slp / 100).to_csv(path, index=False)
        (tmp_path / "stations.csv").write_text(positions)
        options = {"stations": tmp_path / "stations.csv", "variables": "mslp", "units": "hPa"}
    found = jenjoi.read_table(path, weather_model, **options).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, named, check_dtype=False, rtol=1e-9)


def test_a_missing_library_is_named_with_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"Parquet needs pyarrow.*\[formats\]"):
        read(b"PAR1")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_table_past_the_limit_is_refused_with_that_limit(read, monkeypatch, pack):
    monkeypatch.setattr("jenjoi.data.formats.containers.machine_memory", lambda: 80e6)
    with pytest.raises(ValueError, match="more than 2 MB"):
        read(pack(CLEAN.encode() * 20_000))


def test_a_std_follows_its_values_units_and_a_code_is_no_place(read):
    table = read("time,lat,lon,slp (hPa),std\n2002-01-02,45,-9999,999.9,0.5\n")
    assert (table.slp[0], table.slp_std[0]) == pytest.approx((99_990, 50))
    assert np.isnan(table.lon[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lat,lon,slp,qc_flag\n2002-01-02,45,0,1e5,0\n2002-01-03,45,0,1e5,9\n", "qc_flag varies"),
        ("time,lat,lon,slp,run\n2002-01-02,45,0,1e5,a\n2002-01-02,45,0,1e5,b\n", "differ in run"),
        ("time,hour,lat,lon,slp\n2002-01-02 06:00,7,45,0,1e5\n", "did not read hour"),
    ],
)
def test_a_column_that_may_matter_is_not_dropped_in_silence(read, text, message):
    with pytest.warns(match=message):
        read(text)


@pytest.mark.parametrize(
    ("stated", "wanted", "value", "expected"),
    [
        ("degF", "degC", 212, 100), ("° C", "K", 0, 273.15), ("F", "degrees_Celsius", 32, 0),
        ("kt", "m s**-1", 3600, 1852), ("KM/H", "m s-1", 36, 10), ("kg m-2 s-1", "mm/h", 1, 3600),
        ("in", "kg m-2", 1, 25.4), ("%", "1", 50, 0.5), ("tenths of degrees C", "K", 100, 283.15),
        ("inHg", "mb", 1, 33.8639), ("psu", "PSU", 35, 35),
    ],
)  # fmt: skip
def test_units_convert_as_files_spell_them(stated, wanted, value, expected):
    assert conversion(stated, wanted, "x")(value) == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(UserWarning, match="not UTF-8"):
        read(("Москва\n" + CLEAN).encode("cp1251"))
