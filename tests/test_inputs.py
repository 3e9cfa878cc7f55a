"""Arrays as users hand them in: what gives the right answer, what is refused, and what is reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from jenjoi import metrics
from jenjoi.observations import Indirect


@pytest.fixture
def values(sparse):
    return np.round(sparse.values)


def test_spellings_of_one_array_agree(weather_model, values):
    expected = jenjoi.filter(weather_model, values.astype(np.float32), 50.0).ensemble
    masked = np.ma.masked_array(np.nan_to_num(values).astype(int), np.isnan(values))
    for spelling in (values, values.tolist(), masked, list(masked), jnp.asarray(values)):
        np.testing.assert_array_equal(jenjoi.filter(weather_model, spelling, 50).ensemble, expected)
    unused_std = np.where(np.isnan(values), np.nan, 50)
    np.testing.assert_array_equal(jenjoi.filter(weather_model, values, unused_std).ensemble, expected)


@pytest.mark.slow
def test_x64_changes_nothing(weather_model, values):
    expected = jenjoi.filter(weather_model, values, 50.0).ensemble
    with jax.enable_x64():
        np.testing.assert_allclose(jenjoi.filter(weather_model, values, 50.0).ensemble, expected, atol=2)


@pytest.mark.parametrize("std", [0, 1e-8])
def test_each_sensor_has_its_own_error(weather_model, values, std):
    errors = np.where(np.arange(9) < 5, std, 1e5)
    result = jenjoi.filter(weather_model, values, errors)
    misfit = np.abs(result.ensemble - values)
    assert np.nanmax(misfit[..., :5]) < 1 < 100 < np.nanmean(misfit[..., 5:])
    assert np.isfinite(result.ensemble[..., 2:]).all()


def test_std_is_no_variance(weather_model, truth):
    sea = np.isfinite(truth.values)
    small, large = (jenjoi.filter(weather_model, truth.values, std).spread[sea].mean() for std in (2.0, 4.0))
    assert large / small == pytest.approx(2, rel=0.25)


def test_two_identical_members_stay_finite_and_part(weather_model, weather, values):
    result = jenjoi.filter(weather_model, values, 50.0, np.stack([weather[378:380]] * 2))
    assert result.ensemble.shape == (2, 6, 7, 9)
    assert np.all(result.spread[:, 2:] > 0)


@pytest.mark.slow
def test_units_do_not_matter(weather, weather_model, values):
    converted = jenjoi.train(weather[:360] / 100 - 1000, steps=0, calibrate=False)
    result = jenjoi.filter(converted, values / 100 - 1000, 0.5).ensemble
    np.testing.assert_allclose(
        (result + 1000) * 100, jenjoi.filter(weather_model, values, 50).ensemble, atol=5
    )


def test_land_stays_nan_and_reports_on_it_are_counted(weather_model, values):
    expected = jenjoi.filter(weather_model, values, 50.0).ensemble
    values[:3, 0, 0] = 5.0
    with pytest.warns(match="dropped 3 observations on land"):
        result = jenjoi.filter(weather_model, values, 50.0)
    assert result.dropped == 3
    assert np.isnan(result.ensemble).sum() == np.isnan(result.ensemble[..., :2, :2]).sum() == 10 * 6 * 4
    np.testing.assert_array_equal(result.ensemble, expected)


def test_a_unit_mistake_draws_a_warning(weather_model, values):
    with pytest.warns(match="far outside the model's climate.*units"):
        jenjoi.filter(weather_model, values / 100, 1.0)


def test_a_linear_operator_equals_picking_cells(weather_model, truth):
    def transect(state, row):
        return state[row, 2:]

    rows = np.arange(6)
    values = truth.values[rows, rows, 2:]
    result = jenjoi.filter(weather_model, Indirect(values, 50.0, rows, transect))
    gridded = np.full(truth.shape, np.nan)
    gridded[rows, rows, 2:] = values
    expected = jenjoi.filter(weather_model, gridded, 50.0)
    assert np.nanstd(result.mean - expected.mean) < 0.1 * np.nanmean(expected.spread)


@pytest.mark.slow
def test_a_nonlinear_operator_is_inverted(weather_model, truth):
    def sensor(state):
        return jnp.sinh((state[2::2, ::2] - 101_000) / 1500)

    result = jenjoi.filter(weather_model, jax.vmap(sensor)(truth.values), 0.02, operator=sensor)
    assert metrics.skill(result.ensemble[:, 1:, 2::2, ::2], truth.values[1:, 2::2, ::2]) < 0.1 * truth.std()


GOOD = np.zeros((6, 256))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": GOOD.T}, r"\(256, 6\).*\(time, 256\).*transpose"),
        ({"observations": GOOD[:, :9]}, r"observations.*\(6, 9\)"),
        ({"observations": GOOD[0]}, "time axis"),
        ({"observations": GOOD[:0]}, "no frames"),
        ({"observations": GOOD + np.inf}, "observations.*infinite"),
        ({"observations": [[1, 2], [3]]}, "observations is not an array"),
        ({"observations": GOOD + 1j}, "complex"),
        ({"std": -1}, "std holds -1"),
        ({"std": np.nan}, "std holds NaN"),
        ({"std": np.where(np.arange(256), 1, np.nan)}, "std is NaN at 6"),
        ({"std": np.ones(7)}, r"std has shape \(7,\)"),
        ({"std": None}, "std is missing"),
        ({"initial": GOOD[:4] * np.nan}, "initial holds 1024 NaN"),
        ({"initial": GOOD[:3]}, r"initial has shape \(3, 256\).*4 past frames"),
        ({"initial": GOOD[:4].T}, "transpose"),
        ({"initial": np.zeros((3, 4, 256)), "members": 5}, "members is 5, but initial holds 3"),
        ({"members": 1}, "at least 2"),
        ({"members": 1, "method": "enjoi"}, "at least 2"),
        ({"members": 2.5}, "whole number"),
        ({"method": "3dvar"}, "unknown method '3dvar'.*transform.*enjoi"),
        ({"members": 10**8}, r"614\.4 GB.*stream"),
        ({"operator": jnp.sum}, r"expected \(time\), as the operator"),
        ({"end": 5}, "need observations with times"),
        ({"model": "ks"}, "jenjoi.load"),
        ({"key": "seed"}, "key is"),
    ],
)
def test_bad_input_is_refused_before_compiling(ks_model, changes, message, compilations):
    jax.random.key(0)
    with compilations() as events, pytest.raises(ValueError, match=message):
        jenjoi.filter(**{"model": ks_model, "observations": GOOD, "std": 0.5, **changes})
    assert not events


def test_another_models_state_is_refused(ks_model, weather_model, values):
    with pytest.raises(ValueError, match="initial is the state of a model"):
        jenjoi.filter(ks_model, GOOD, 0.5, jenjoi.filter(weather_model, values, 50.0).state)
