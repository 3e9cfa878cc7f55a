"""Files that a reader would get wrong by guessing from words, signs or digits. Nothing here runs a filter."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_conventions import field, forecasts, model_of, observed, read  # noqa: F401 (a fixture)

from jenjoi.data.conventions import units
from jenjoi.data.conventions.decoding import with_time_axis

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")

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
