"""Models from elsewhere: a user's denoiser, a simulator outside JAX, and arrays with their channels first."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from experiments import linear_gaussian
from experiments.linear_gaussian import CELLS, DYNAMICS, WINDOW, exact_denoiser, simulate
from jenjoi import metrics
from jenjoi.methods import LETKF, MMPS, CondAR

RECORD, TRUTH = np.split(simulate(np.random.default_rng(0), 620).astype(np.float32), [600])
SEEN = TRUTH + 0.3 * np.random.default_rng(1).standard_normal(TRUTH.shape, np.float32)
EIGEN = tuple(jnp.asarray(x, jnp.float32) for x in np.linalg.eigh(WINDOW))


def test_a_users_denoiser_takes_a_model_error_and_keeps_its_forecast(exact_model):
    straying = exact_model.with_joint_error(0.5)
    noisy = jax.random.normal(jax.random.key(0), (3, 2, 1, CELLS))
    clean, scale = exact_model.denoise(noisy, 0.3).reshape(3, -1), float(exact_model.scale.mean())
    error = 0.5 * WINDOW / scale**2
    expected = clean + (noisy.reshape(3, -1) - clean) @ error @ np.linalg.inv(error + 0.09 * np.eye(16))
    np.testing.assert_allclose(straying.denoise(noisy, 0.3).reshape(3, -1), expected, atol=0.03)
    forecasts = [model.dynamics.expected_future(noisy[:, :1]) for model in (exact_model, straying)]
    np.testing.assert_array_equal(*forecasts)


@pytest.mark.slow
def test_the_conditional_methods_run_on_a_users_denoiser(exact_model):
    found = linear_gaussian.compare(exact_model, CondAR(MMPS(), steps=16), members=100, frames=1)
    assert found["mean error"] < 0.2 and found["variance ratio"] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_users_denoiser_takes_given_fields_bounds_and_a_method():
    wind = np.random.default_rng(2).standard_normal((1, *RECORD.shape), np.float32)
    model = jenjoi.from_denoiser(
        exact_denoiser, EIGEN, RECORD + 0.5 * wind, 1, 1, periodic=True, calibrate=False,
        auxiliary=wind, bounds=(-1.5, None), method="fast_enjoi",
    )  # fmt: skip
    pushed, calm = (jenjoi.forecast(model, 1, TRUTH[:1], auxiliary=x * wind[0, :1]) for x in (1, 0))
    assert np.corrcoef((pushed.mean - calm.mean)[0], wind[0, 0])[0, 1] > 0.8
    low = jenjoi.filter(model, SEEN - 1, 0.3, auxiliary=0 * SEEN)
    assert model.method == "fast_enjoi" and low.ensemble.min() == -1.5


def in_numpy(x, params):
    x[:] = params * DYNAMICS @ np.asarray(x)  # In place, as Fortran would.
    return x


@pytest.mark.slow
def test_a_simulator_outside_jax_filters_as_its_twin_inside_does():
    options = {"noise": 0.4, "periodic": True, "params": 1.0}
    outside = jenjoi.from_simulator(in_numpy, [RECORD], traceable=False, **options)
    inside = jenjoi.from_simulator(lambda x, params: params * jnp.asarray(DYNAMICS) @ x, [RECORD], **options)
    found, expected = (
        jenjoi.filter(model.with_parameters(0.9), SEEN, 0.3, method=LETKF(2.0)) for model in (outside, inside)
    )
    np.testing.assert_allclose(found.mean, expected.mean, atol=2e-3)
    assert metrics.skill(found.ensemble, TRUTH) < 0.4 * TRUTH.std()
    with pytest.raises(ValueError, match="not traceable"):
        jenjoi.filter(outside, SEEN, 0.3, method="4dvar")
    with pytest.raises(ValueError, match="traceable=False"):
        jenjoi.from_simulator(lambda x: DYNAMICS @ np.asarray(x), [RECORD])
    with pytest.raises(ValueError, match=r"step returns \(7,\)"):
        jenjoi.from_simulator(lambda x: x[1:], [RECORD], traceable=False)


def test_a_simulator_outside_jax_gets_a_seed_for_each_member():
    def noisy(x, key):
        return np.random.default_rng(key).standard_normal(CELLS)

    model = jenjoi.from_simulator(noisy, [RECORD], traceable=False)
    members = jenjoi.forecast(model, 4, TRUTH[:1], 40, "bootstrap").ensemble
    assert members.std(axis=0).mean() == pytest.approx(1, abs=0.1)
    assert abs(np.corrcoef(members[:, 0].ravel(), members[:, 1].ravel())[0, 1]) < 0.2


LAST = np.stack([RECORD, 100 + 5 * np.roll(RECORD, 1, axis=1), -RECORD], axis=-1)
FIRST = np.moveaxis(LAST, -1, 1)


@pytest.fixture(scope="module")
def both_layouts():
    options = {"periodic": True, "steps": 0, "calibrate": False}
    return jenjoi.train(FIRST[None], channels="first", **options), jenjoi.train(
        [LAST], channels=True, **options
    )


@pytest.mark.slow
def test_channels_first_gives_the_same_results_transposed(both_layouts, tmp_path):
    jenjoi.save(both_layouts[0], tmp_path / "model")
    first, last = jenjoi.load(tmp_path / "model"), both_layouts[1]
    assert (first.state_shape, first.space) == ((3, CELLS), (CELLS,))
    seen, std = LAST[2:8].copy(), np.array([0.1, 0.5, 0.1])
    seen[:, ::2], seen[3, 1, 2] = np.nan, 900
    with pytest.warns(UserWarning):
        expected = jenjoi.filter(last, seen, std, LAST[:2])
        found = jenjoi.filter(first, np.moveaxis(seen, -1, 1), std[:, None], FIRST[:2])
    np.testing.assert_allclose(np.moveaxis(found.ensemble, 2, -1), expected.ensemble, atol=1e-3)
    assert metrics.skill(found.ensemble[:, :, 0], FIRST[2:8, 0]) < 0.6 * RECORD.std()
    rejected = [x.reports.query("value == 900").reset_index(drop=True) for x in (found, expected)]
    assert found.rejected == 1 and rejected[0][["time", "x", "variable"]].values.tolist() == [[3, 1, "u2"]]
    pd.testing.assert_frame_equal(*rejected, atol=1e-3)


@pytest.mark.slow
def test_labelled_observations_do_not_mind_where_the_channels_were(both_layouts):
    table = pd.DataFrame({"time": [0, 1, 2], "x": [1.0, 4.5, 6.0], "u1": [104.0, 97.0, 99.0]})
    grids = xr.Dataset({f"u{i}": (("time", "x"), LAST[:3, :, i]) for i in range(3)})
    grids = grids.assign_coords(time=np.arange(3), x=np.arange(CELLS))
    for seen in (table, grids, [table, grids]):
        found, expected = (jenjoi.filter(model, seen, 0.3).mean for model in both_layouts)
        xr.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
def test_gaps_are_filled_with_the_channels_first():
    whole = FIRST[:100]
    gaps = np.random.default_rng(0).random(whole.shape) < 0.3
    result = jenjoi.fill(np.where(gaps, np.nan, whole), channels="first", periodic=True, method="kalman")
    errors = (np.asarray(result.mean) - whole) / whole.std(axis=(0, 2), keepdims=True)
    assert np.sqrt(np.mean(errors[gaps] ** 2)) < 0.7


def test_a_users_function_gets_its_channels_first():
    def swapped(x):
        return jnp.stack([x[2], x[1], x[0]])

    model = jenjoi.from_simulator(swapped, [FIRST], periodic=True, channels="first")
    forecast = model.to_states(model.dynamics.expected_future(model.to_fields(FIRST[None, :1])))
    np.testing.assert_allclose(forecast[0, 0], FIRST[0, ::-1], atol=1e-3)
    model = jenjoi.from_denoiser(
        lambda _, x, sigma: jax.vmap(swapped)(x), None, [FIRST], 1, 1, channels="first", calibrate=False
    )
    denoised = model.to_states(model.denoise(model.to_fields(FIRST[None, :2]), 0.1))
    np.testing.assert_allclose(denoised[0], FIRST[:2, ::-1], atol=1e-3)


@pytest.mark.parametrize(
    ("data", "channels", "message"),
    [([FIRST], "front", "channels is 'front'"), (FIRST, "first", r"pass \[data\]")],
)
def test_a_wrong_layout_is_refused(data, channels, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.train(data, channels=channels, steps=0)
