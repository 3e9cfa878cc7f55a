"""What a site is: its name, its position and its level; and the tables that list sites."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.cli import main
from jenjoi.data.conventions.networks import network_of
from jenjoi.data.grids.matching import grid_source
from jenjoi.data.tables.from_xarray import holds_stations
from jenjoi.data.tables.placed import table_source
from jenjoi.data.tables.series import as_series, read_plain_table
from jenjoi.training.archive.record import read_record
from jenjoi.training.from_observations.pieces import placeholder_model

pytestmark = pytest.mark.filterwarnings("ignore:took .* for the level", "ignore:took the table's")

TIME = pd.date_range("2001", periods=12, freq="h")
X, Y = 100 * np.indices((3, 3)).reshape(2, -1) + np.random.default_rng(0).uniform(0, 30, (2, 9))
PLACES = pd.DataFrame({"station": list("ABCDEFGHI"), "x": X, "y": Y})
VALUES = np.random.default_rng(1).standard_normal((12, 9))
TABLE = pd.DataFrame({"time": TIME}).merge(PLACES, "cross").assign(v=VALUES.ravel())
WIDE = pd.DataFrame(VALUES, TIME, PLACES.station.to_list())
DEEP = pd.concat([TABLE.assign(depth=5.0), TABLE.assign(depth=50.0, v=TABLE.v - 6)], ignore_index=True)


def layout(data, graph=None):
    """A model that has the sites of `data`, and no dynamics."""
    data = as_series(data, []) if isinstance(data, pd.DataFrame) else data
    return placeholder_model(read_record(data, False, False, graph=graph), has_land=False)


def read_at(model, table):
    """The name of the site that has all the weight of each value, by value; None if none has."""
    reports = table_source(model, table, 0.1, None, None, None).read(slice(0, 1))
    names, seen = network_of(model.labels).names, ~np.isnan(reports.values[0])
    each = zip(reports.values[0][seen], reports.cells[0][seen], reports.weights[0][seen], strict=True)
    return {float(v): names[cells[0]] if weights[0] == 1 else None for v, cells, weights in each}


def reports(**columns):
    table = pd.DataFrame(columns)
    return table.assign(time=TIME[0], v=np.arange(len(table)))


def test_a_report_is_placed_by_its_position_if_its_name_is_elsewhere():
    table = reports(station=["A", "B", "C", "D"], x=[X[8], X[1] + 2, 60, np.nan], y=[Y[8], Y[1], 60, np.nan])
    with pytest.warns(UserWarning, match="2 stations, such as 'A', have moved"):
        assert read_at(layout(TABLE), table) == {0: "I", 1: "B", 2: None, 3: "D"}


def test_namesakes_are_two_sites_and_rounding_makes_no_more():
    jitter = np.random.default_rng(0).uniform(-1, 1, len(TABLE))
    with pytest.warns(UserWarning, match="such as 'A', have moved or share their name"):
        series = as_series(TABLE.replace({"station": {"I": "A"}}).assign(x=TABLE.x + jitter), [])
    np.testing.assert_allclose(series.v.sortby("x"), VALUES[:, np.argsort(X)])
    model = layout(series)
    found = read_at(model, reports(station="A", x=X[[0, 8]], y=Y[[0, 8]]))
    np.testing.assert_allclose(series.x.sel(station=[found[0], found[1]]), X[[0, 8]], atol=1)
    with pytest.raises(ValueError, match="'A' names several sites; give its y"):
        read_at(model, reports(station=["A"]))


def test_a_station_that_moved_in_the_archive_keeps_its_name_where_it_is_now():
    moved = (TABLE.station == "A") & (TABLE.time >= TIME[6])
    with pytest.warns(UserWarning, match="have moved"):
        series = as_series(TABLE.assign(x=TABLE.x.mask(moved, 500)), [])
    assert series.sizes["station"] == 10 and series.x.sel(station="A") == 500
    assert series.v.sel(station="A").notnull().values.tolist() == [False] * 6 + [True] * 6
    assert read_at(layout(series), reports(station=["A"])) == {0: "A"}


@pytest.mark.parametrize("header", ["depth", "Depth (m)", "sensor_depth_m", "pressure", "Tiefe"])
def test_each_level_is_a_site(header):
    series = as_series(DEEP.rename(columns={"depth": header}), [])
    assert list(series) == ["v"] and series.sizes["station"] == 18
    np.testing.assert_allclose(series.v.sel(station="A @ 50"), VALUES[:, 0] - 6)
    table = reports(station=["A", "A", "B"], **{header: [50, 5, 20]})
    with pytest.warns(UserWarning, match="another position or level"):
        assert read_at(layout(series), table) == {0: "A @ 50", 1: "A @ 5", 2: None}


def test_levels_need_no_names_no_positions_and_no_table():
    cube = DEEP.set_index(["time", "station", "depth"]).v.to_xarray()
    cube = cube.assign_coords(x=("station", X), y=("station", Y))
    for data in (DEEP.drop(columns=["x", "y"]), cube):
        assert read_at(layout(data), reports(station=["B"], depth=50)) == {0: "B @ 50"}
    found = read_at(layout(DEEP.drop(columns="station")), reports(x=X[:1], y=Y[:1], depth=50))
    assert found[0].endswith("@ 50")
    model, later = layout(cube), cube[:, ::-1, ::-1]
    assert not holds_stations(model.labels, later)
    values = grid_source(model, later, 0.1, None, None, None).read(slice(0, 12)).values
    np.testing.assert_allclose(values, cube.values.reshape(12, -1), 1e-6)
    with pytest.raises(ValueError, match="give its depth"):
        read_at(model, reports(station=["A"]))


@pytest.mark.filterwarnings("ignore:pooled")
def test_levels_that_report_in_turn_are_sites_too():
    series = as_series(DEEP.assign(time=DEEP.time + pd.to_timedelta(DEEP.depth // 10, "min")), [])
    np.testing.assert_allclose(series.v.sel(station=["A @ 5", "A @ 50"]), VALUES[:, :1] - [0, 6])


@pytest.mark.parametrize("named", [True, False])
def test_a_longitude_in_either_convention_is_one_place(named):
    table = TABLE.assign(x=TABLE.x / 100 - 20 + 360 * (TABLE.time >= TIME[6]), y=TABLE.y / 100)
    table = table.rename(columns={"x": "lon", "y": "lat"}).drop(columns=[] if named else "station")
    np.testing.assert_allclose(np.sort(as_series(table, []).lon), np.sort(X / 100 - 20))


def test_a_position_in_a_stations_first_row_holds_for_all_and_its_flags_are_no_variable():
    table = TABLE.assign(x=TABLE.x[:9], y=TABLE.y[:9], v_qc=TABLE.index % 2)
    with pytest.warns(UserWarning, match="did not read v_qc"):
        xr.testing.assert_allclose(as_series(table, []), as_series(TABLE, []))


def test_a_name_is_known_without_its_leading_zeros():
    model = layout(TABLE.drop(columns=["x", "y"]).assign(station=[f"0{n}" for n in range(11, 20)] * 12))
    assert read_at(model, reports(station=[12, 19])) == {0: "012", 1: "019"}


@pytest.mark.parametrize(("name", "attrs"), [("wmo_id", {"cf_role": "timeseries_id"}), ("station_name", {})])
def test_station_files_are_joined_by_their_identifiers(name, attrs):
    variables = {"v": (("time", "station"), VALUES), name: ("station", np.array(list(WIDE), "S"), attrs)}
    data = xr.Dataset(variables, {"time": TIME})
    parts = [data.isel(time=slice(6)), data.isel(time=slice(6, None), station=slice(None, None, -1))]
    np.testing.assert_allclose(read_record(parts, False, False).read(0, slice(None))[:, 0], VALUES, 1e-6)
    assert read_at(layout(data), reports(station=["C"])) == {0: "C"}


def test_what_attributes_call_a_position_comes_before_what_a_name_does():
    coords = {"lat_error": ("station", X / 1e4), "lon_error": ("station", X / 1e4)}
    coords |= {"phi": ("station", Y / 100, {"units": "degrees_north"})}
    coords |= {"lam": ("station", X / 100, {"units": "degrees_east"})}
    series = xr.DataArray(VALUES, coords | {"time": TIME}, ["time", "station"])
    assert network_of(layout(series).labels).position == ("phi", "lam")


def test_a_measured_level_stays_a_variable_and_repeats_are_reported():
    table = TABLE.assign(level=TABLE.v**2)
    with pytest.warns(UserWarning, match="averaged 2 rows .* differ in level"):
        series = as_series(pd.concat([table, table[:1].assign(level=9.0)]), [])
    assert list(series) == ["v", "level"] and series.sizes["station"] == 9


@pytest.mark.parametrize("apart", [0, 1e-3, 1])
def test_sensors_on_one_mast_are_told_apart_and_do_not_set_the_spacing(apart):
    model = layout(pd.concat([TABLE, TABLE.assign(station=TABLE.station + "2", x=TABLE.x + apart)]))
    assert model.sites.spacing == pytest.approx(layout(TABLE).sites.spacing, rel=0.02)
    table = reports(station=["A2", "A"], x=[X[0] + apart, X[0]], y=Y[0])
    assert read_at(model, table) == {0: "A2", 1: "A"}


def test_a_series_whose_station_has_moved_is_read_as_reports():
    series = as_series(TABLE, [])
    moved = series.assign_coords(x=series.x.where(series.station != "A", 60))
    labels = layout(series).labels
    assert holds_stations(labels, moved) and not holds_stations(labels, series.isel(station=[3, 1]))
    with pytest.raises(ValueError, match="'A', which is at another position"):
        read_record([series, moved], False, False)


def test_a_station_file_with_a_new_site_is_read_as_reports(tmp_path):
    series = as_series(TABLE, [])
    other = series.assign_coords(station=list("ZBCDEFGHI"), x=series.x.where(series.station != "A", 60))
    other.to_netcdf(tmp_path / "stations.nc")
    table = jenjoi.read_table(tmp_path / "stations.nc", layout(series))
    assert len(table) == len(TABLE) and set(table.x[table.station == "Z"]) == {60}
    np.testing.assert_allclose(table.v, TABLE.v)


@pytest.mark.parametrize("kind", ["frame", "array", "rows", "numbers", "file"])
def test_a_graph_is_aligned_by_its_labels(kind):
    names = list(range(11, 2, -1)) if kind == "numbers" else list(WIDE)
    series = xr.DataArray(VALUES, {"time": TIME, "station": names})
    road, order = pd.DataFrame(np.eye(9, k=1), names, names), np.random.default_rng(0).permutation(9)
    graph = road.iloc[order, order if kind == "rows" else order[::-1]]
    graph = xr.DataArray(graph) if kind in ("array", "rows") else graph
    graph = graph.drop_vars("dim_1") if kind == "rows" else graph
    graph = graph.reset_index() if kind == "file" else graph
    assert layout(series, graph).sites == layout(series, road.to_numpy()).sites
    with pytest.raises(ValueError, match="graph lacks the site"):
        layout(series, road.iloc[1:, 1:])


def test_a_wide_table_is_its_series():
    wide = WIDE.iloc[:, ::-1].rename(columns={"A": "MI", "B": "MO"})
    for table in (wide, wide.add_suffix(" (K)").reset_index(names="date")):
        series = as_series(table, [])
        assert series.station.values.tolist() == list(wide)
        np.testing.assert_allclose(series["value"], wide)
    assert series["value"].attrs["units"] == "K"
    assert read_at(layout(wide), pd.DataFrame({"MO": 1.0, "C": 2.0}, TIME[:1])) == {1: "MO", 2: "C"}


def test_a_wide_table_keeps_every_station_however_it_is_indexed(tmp_path):
    wide = WIDE.rename(columns={"A": "T", "B": "ID", "C": "Paris (Orly)", "D": "Paris (CDG)"})
    wide.to_csv(path := tmp_path / "wide.csv")
    for table in (wide, wide.to_period("h"), pd.read_csv(path), read_plain_table([path])):
        series = as_series(table, [])
        assert series.station.values.tolist() == list(wide) and (series.time == TIME).all()
        np.testing.assert_allclose(series["value"], wide)
    assert read_at(layout(wide), pd.DataFrame({"ID": 1.0, "T": 2.0}, TIME[:1])) == {1: "ID", 2: "T"}


def test_t_beside_a_date_is_a_variable():
    days = pd.date_range("2001", periods=12).strftime("%F").repeat(9)
    table = TABLE.assign(time=days).rename(columns={"time": "date", "v": "T"})
    np.testing.assert_allclose(as_series(table, [])["T"], VALUES)


def test_a_second_table_is_joined_by_a_shared_column_and_is_never_silently_unread():
    coded = [x.rename(columns={"station": "code"}) for x in (TABLE.drop(columns=["x", "y"]), PLACES[::-1])]
    xr.testing.assert_allclose(as_series(coded[0], [], None, coded[1]), as_series(TABLE, []))
    np.testing.assert_allclose(as_series(TABLE, ["slope"], None, PLACES.assign(slope=X)).slope, X)
    with pytest.warns(UserWarning, match="positions of their own"):
        as_series(TABLE, [], None, PLACES)


@pytest.mark.parametrize("wide", [False, True])
def test_positions_come_from_a_second_table(wide, tmp_path):
    table = WIDE.reset_index(names="time") if wide else TABLE.drop(columns=["x", "y"])
    places = PLACES.assign(elevation=X + Y)[::-1]
    table.to_csv(tmp_path / "reports.csv", index=False)
    places.to_csv(tmp_path / "places.csv", index=False)
    expected = as_series(TABLE.assign(elevation=TABLE.x + TABLE.y), ["elevation"])
    both = read_plain_table([tmp_path / "places.csv", tmp_path / "reports.csv"], ["elevation"], "v")
    for data, stations in [(table, places), (table, tmp_path / "places.csv"), (both, None)]:
        xr.testing.assert_allclose(as_series(data, ["elevation"], ["v"], stations), expected)


@pytest.mark.parametrize(
    ("lat", "lon", "scale"),
    [("station_latitude_deg", "station_longitude_deg", 1), ("decimalLatitude", "decimalLongitude", 1),
     ("lat_rad", "long_rad", np.pi / 180)],
)  # fmt: skip
def test_positions_have_long_headers_and_codes_are_no_variables(lat, lon, scale):
    table = TABLE.assign(
        x=TABLE.x / 100 * scale, y=TABLE.y / 100 * scale, county=TABLE.x // 100, wind_x=-TABLE.v
    )
    table = table.rename(columns={"x": lon, "y": lat, "station": "site_code"})
    with pytest.warns(UserWarning, match="left out county"):
        series = as_series(table, [])
    assert list(series) == ["v", "wind_x"]
    np.testing.assert_allclose([series.lat, series.lon], [Y / 100, X / 100])
    table = table[4:5].drop(columns=["site_code", "wind_x"]).assign(v=0)
    assert read_at(layout(series), table) == {0: "E"}


def test_surveys_keep_their_years_and_pooling_is_reported():
    years = [1986, 1987, 1989, 1991, 1993, 1996, 2000, 1986, 1987, 1991, 1993]
    visits = PLACES.iloc[[*range(9), 0, 1]].assign(year=years, v=np.arange(11.0))
    with warnings.catch_warnings(action="error"):
        series = as_series(visits, [])
    assert series.time.dt.year.values.tolist() == list(range(1986, 2001))
    assert series.v.dropna("time", how="all").time.dt.year.values.tolist() == sorted(set(years))
    staggered = TABLE.assign(time=TABLE.time + pd.to_timedelta(TABLE.x // 100 * 10, "min"))
    with pytest.warns(UserWarning, match="pooled .* 01:00:00"):
        np.testing.assert_allclose(as_series(staggered, []).v, VALUES)


@pytest.mark.parametrize(
    "years", [[1986, 1987, 1989, 1991, 1993, 1996, 2000], [1980, 1983, 1985, 1988, 1990]]
)
def test_surveys_of_all_sites_in_uneven_years_keep_them(years):
    table = pd.DataFrame({"year": years}).merge(PLACES, "cross").assign(v=lambda x: x.year + x.x)
    record = read_record(series := as_series(table, []), False, False)
    assert series.v.dropna("time").time.dt.year.values.tolist() == years
    assert record.labels.periods[0] == 12


@pytest.mark.slow
def test_one_survey_needs_no_time():
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 60))
    survey = pd.DataFrame({"x": x, "y": y, "county_code": x // 0.5, "zinc": np.sin(3 * x) + y})
    with pytest.warns(UserWarning, match="left out county_code"):
        model = jenjoi.train(survey[:50], steps=0, calibrate=False, method="kalman")
    found = jenjoi.filter(model, survey[:50], 0.01).at(survey[50:])
    np.testing.assert_allclose(found.mean("member"), survey.zinc[50:], atol=0.15)


@pytest.mark.slow
def test_the_commands_take_a_wide_table_and_its_positions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.sin(np.arange(100)[:, None] / 3 + X / 50)  # With no outlier to screen.
    pd.DataFrame(values, pd.date_range("2001", periods=100, name="time"), list(WIDE)).to_csv("wide.csv")
    PLACES.to_csv("places.csv", index=False)
    for line in [
        "train wide.csv --stations places.csv --method kalman --steps 0 --out model",
        "filter model wide.csv --std 0.01 --keep moments --out out.nc",
    ]:
        assert main(line.split()) == 0, line
    found = xr.load_dataset("out.nc")
    np.testing.assert_allclose(found["x"], X)
    np.testing.assert_allclose(found["value_mean"], values, atol=0.1)
