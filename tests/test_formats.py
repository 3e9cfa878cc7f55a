"""Files that released versions wrote, which every later one must open. Never write them again."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jenjoi
from jenjoi.assimilation.problem import origin_of
from jenjoi.methods import Transform
from jenjoi.networks.correction import FRAMES

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SECOND = FOLDER.with_name("format-2")


@pytest.mark.parametrize("name", ["weather", "ring"])
def test_a_format_1_model_computes_what_it_did(name):
    @jax.jit
    def outputs(model, window):
        fields = {
            "denoised": model.denoise(window, 0.5),
            "forecast": model.dynamics.expected_future(window[:, :1]),
        }
        return {kind: model.to_states(x, land=0.0).ravel() for kind, x in fields.items()}

    model = jenjoi.load(FOLDER / name)
    shape = model.surrogate.window.shape
    window = np.sin(np.arange(np.prod(shape), dtype=np.float32)).reshape(1, *shape)
    for kind, found in outputs(model, window).items():
        np.testing.assert_allclose(found, EXPECTED[name][kind], rtol=1e-6, atol=1e-3)


def test_a_format_1_model_keeps_its_calibration():
    model = jenjoi.load(FOLDER / "weather")
    settings = (model.ensemble_weight, *model.bandwidth, model.relaxation, model.projection, model.tolerance)
    assert settings == pytest.approx((0.75, 2, 2, 0.1, 3, 2))
    assert model.marginal.future == model.past == 1


def test_a_format_1_state_goes_on_from_inside_its_window():
    model, state = jenjoi.load(FOLDER / "weather"), jenjoi.load(FOLDER / "state")
    np.testing.assert_allclose(state.window[:, -1, 0, 1, 1], EXPECTED["state"], atol=1e-5)
    report = {"time": [pd.Timestamp("2001-06-04")], "lat": [45], "lon": [5], "slp": [101_300]}
    result = jenjoi.filter(model, report, 5.0, state, method="letkf")
    assert result.info.observed.tolist() == [2]  # The saved report of June 3, and this one.
    assert result.mean.sel(time="2001-06-04", lat=45, lon=5).item() == pytest.approx(101_300, abs=30)
    assert result.mean.units == "Pa"


@jax.jit
def second_outputs(model):
    """What a model's bounds, cycles, response and quantiles make of fixed fields."""
    fields = np.sin(np.arange(24, dtype=np.float32)).reshape(4, 1, 1, 6)
    forecast = model.during(5, fields[0]).dynamics.expected_future(fields)
    return model.to_states(forecast), Transform().emitted(model, forecast)


def test_a_format_2_model_computes_what_it_did():
    model, expected = jenjoi.load(SECOND / "rain"), json.loads((SECOND / "expected.json").read_text())
    np.testing.assert_allclose(second_outputs(model)[0], expected["forecast"], atol=1e-4)
    np.testing.assert_allclose(second_outputs(model)[1], expected["members"], atol=1e-3)
    assert (model.inner_members, model.settings["transform"]["doubt"][0]) == (6, pytest.approx(0.3))


def test_a_format_2_state_keeps_its_lag_and_its_stations():
    state, expected = jenjoi.load(SECOND / "state"), json.loads((SECOND / "expected.json").read_text())
    assert state.sensors.names == ("rain: north", "rain: south")
    np.testing.assert_allclose(state.sensors.offset[:2], expected["offsets"], atol=1e-6)
    report = {"time": [pd.Timestamp("2001-01-20 04:00")], "x": [1], "station": ["north"], "rain": [2.0]}
    options = {"method": "letkf", "lag": 2, "offsets": True, "screen": False}
    result = jenjoi.filter(jenjoi.load(SECOND / "rain"), report, 0.01, state, **options)
    assert result.revised.shape == (4, 2, 6)
    assert result.reports["offset"].item() * expected["offsets"][0] > 0


def test_a_format_2_state_keeps_its_inner_members():
    model, state = jenjoi.load(SECOND / "rain"), jenjoi.load(SECOND / "inner-state")
    assert state.memory[1].shape[0] == model.inner_members
    np.testing.assert_array_equal(Transform().adopt(model, state).memory.inner, state.memory[1])


def test_format_3_keeps_tuned_settings_and_what_the_innovations_showed():
    folder = FOLDER.with_name("format-3")
    model, expected = jenjoi.load(folder / "rain"), json.loads((folder / "expected.json").read_text())
    assert jenjoi.methods.resolve("letkf", model=model) == jenjoi.methods.LETKF(2.0, 1.1)
    state = Transform().adopt(model, jenjoi.load(folder / "state"))
    np.testing.assert_allclose(state.window[0, -1, 0], expected["window"], atol=1e-5)
    np.testing.assert_allclose(state.sensors.evidence[0, :, 0], expected["evidence"], atol=1e-5)
    np.testing.assert_allclose(state.memory.errors.noise, expected["noise"], rtol=1e-6)
    assert state.origin == origin_of(model)


def test_a_format_3_correction_computes_what_it_did_whatever_other_frames_show():
    folder = FOLDER.with_name("format-3-correction")
    model, expected = jenjoi.load(folder / "rain"), json.loads((folder / "expected.json").read_text())
    fields = np.sin(np.arange(24, dtype=np.float32)).reshape(4, 1, 1, 6)
    seen = np.ones((FRAMES + 2, 2, 1, 6), np.float32)
    seen[FRAMES] *= np.arange(6) % 2
    seen[FRAMES, 0] *= fields[0, 0]
    members = jax.jit(Transform().emitted)(model._with_postprocessing(seen=seen), fields)
    np.testing.assert_allclose(members, expected["members"], atol=1e-4)


def test_format_3_keeps_both_forms_of_the_gaussian_model_and_a_kalman_state():
    folder = FOLDER.with_name("format-3-gaussian")
    expected = json.loads((folder / "expected.json").read_text())
    ring, state, sites = (jenjoi.load(folder / name) for name in ("ring", "state", "sites"))
    seen = np.where(np.arange(8) % 2, np.nan, np.arange(16.0).reshape(2, 8) / 10)
    np.testing.assert_allclose(jenjoi.filter(ring, seen, 0.5, state).mean[-1], expected["ring"], atol=1e-3)
    table = pd.DataFrame({"time": pd.Timestamp("2001-02"), "station": ["a", "d"], "u": [0.5, -0.5]})
    np.testing.assert_allclose(jenjoi.filter(sites, table, 0.1).mean["u"][0], expected["sites"], atol=1e-3)


def test_format_4_keeps_leading_channels_and_a_first_guess_outside_jax():
    folder = FOLDER.with_name("format-4")
    model = jenjoi.load(folder / "model", step=lambda x: 0.5 * np.asarray(x)[::-1])
    past = np.arange(12, dtype=np.float32).reshape(1, 1, 2, 6) / 10
    forecast = model.to_states(model.dynamics.expected_future(model.to_fields(past)))
    np.testing.assert_allclose(forecast, 0.5 * past[:, :, ::-1], atol=1e-5)
    assert jenjoi.methods.resolve(None, model=model).sampler == jenjoi.diffusion.WarmStart()
    state, expected = jenjoi.load(folder / "state"), json.loads((folder / "expected.json").read_text())
    np.testing.assert_allclose(state.window[0, -1], expected["window"], atol=1e-5)
    assert state.origin == origin_of(model)
