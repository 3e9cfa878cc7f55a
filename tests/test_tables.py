"""Station tables as spreadsheets, Windows and other locales save them."""

import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

import jenjoi

CLEAN = (
    "time,lat,lon,slp\n2002-01-02 06:00,42.5,-2.5,101325.5\n"
    "2002-01-13 00:00,50.0,0.0,\n2002-02-01 18:00,55.0,7.5,99800.25\n"
)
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
    "zones": dated("2002-01-02T07:00+01:00", "20020113", "2002/02/01 18:00:00Z"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_reads_as_the_clean_file(read, name):
    pd.testing.assert_frame_equal(read(SPELLINGS[name]), EXPECTED, check_dtype=False)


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
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_archives_table_without_coordinates_says_so(weather_model, shared_data):
    with pytest.raises(ValueError, match=r"no column for lat, lon, slp; it has \['station', 'valid', 'tmpc'"):
        jenjoi.read_table(shared_data("jan-17-co-asos.txt.xz"), weather_model)
