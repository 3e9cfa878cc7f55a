"""What is known of a frame beforehand: its season, its hour, and auxiliary fields."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from experiments.linear_gaussian import CELLS, DYNAMICS
from jenjoi.training.fits import forecast_error

FRAMES = 1500


def driven(forcing, size=1.0):
    """Hourly frames of the linear ring, under that forcing and with noise of that size."""
    kicks = forcing + 0.3 * np.reshape(size, (-1, 1)) * np.random.default_rng(0).standard_normal(
        (FRAMES, CELLS)
    )
    states = [np.zeros(CELLS)]
    for kick in kicks:
        states.append(DYNAMICS @ states[-1] + kick)
    coords = {"time": pd.date_range("2001", periods=FRAMES, freq="h"), "x": np.arange(CELLS)}
    return xr.DataArray(states[1:], coords, name="u")


def fit(data, **options):
    return jenjoi.train(data[:1400], 1, 1, periodic=True, steps=0, calibrate=False, **options)


@pytest.mark.slow
def test_the_hour_is_used_where_it_helps_and_only_with_times():
    day = np.sin(2 * np.pi * np.arange(FRAMES) / 24)
    data = driven(day[:, None] + np.zeros(CELLS), np.exp(0.4 * day))
    model, truth = fit(data), data[1405:1429]
    assert fit(driven(0.0)).cycles is None
    sizes = [model.cycles.at(frame)[1] for frame in (1398, 1410)]
    assert sizes == pytest.approx(np.exp([0.4, -0.4]), rel=0.2)
    dated, bare = (
        jenjoi.filter(model, x, 1.0, data[1404:1405].values) for x in (np.nan * truth, np.nan * truth.values)
    )
    assert jenjoi.metrics.skill(dated.ensemble, truth) < 0.5 * jenjoi.metrics.skill(
        bare.ensemble, truth.values
    )


@pytest.mark.slow
def test_a_field_that_varies_in_time_drives_the_forecast(tmp_path):
    wind = np.random.default_rng(1).standard_normal((FRAMES, CELLS))
    data = driven(np.roll(wind, 2, axis=1))
    given = xr.Dataset(
        {"wind": data.copy(data=wind).assign_attrs(units="m/s"), "height": ("x", np.arange(8.0))}
    )
    jenjoi.save(fit(data, auxiliary=given), tmp_path / "model")
    model, truth = jenjoi.load(tmp_path / "model"), data[1405:1429]
    np.testing.assert_allclose(
        model.place_features()[-1], (np.arange(8) - 3.5) / np.std(np.arange(8)), atol=1e-6
    )
    in_knots = (given.wind * 3600 / 1852).assign_attrs(units="kt").isel(time=slice(None, None, -1))
    result = jenjoi.filter(model, np.nan * truth, 1.0, data[1404:1405], auxiliary=in_knots)
    assert jenjoi.metrics.skill(result.ensemble, truth) < 0.4 * truth.std()
    for wrong, message in [
        (None, "auxiliary is missing"),
        (given.wind[:1410], "no frame at 2001-02-28T18"),
        (wind, "24 frames"),
    ]:
        with pytest.raises(ValueError, match=message):
            jenjoi.filter(model, truth, 1.0, auxiliary=wrong)


@pytest.mark.parametrize("day", [2.0, 4.0])
def test_a_bias_that_alternates_is_found(day):
    frames = np.arange(400)
    bias = 2 * (-1.0) ** frames.reshape(-1, 1, 1, 1)
    errors = bias + np.random.default_rng(0).standard_normal((400, 1, 1, 4))
    cycles = forecast_error._cycles([day], frames, errors.astype(np.float32))
    np.testing.assert_allclose([cycles.at(frame)[0].mean() for frame in (400, 401)], [2, -2], atol=0.1)
