"""What holds for every method: which features it has, its likelihood, its derivatives and its calibration."""

import dataclasses
import functools
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jenjoi
from experiments.linear_gaussian import CELLS, DYNAMICS, NOISE, simulate
from jenjoi import methods
from jenjoi.methods import LETKF, EnJoi, Transform

FRAMES, KICK = 6, 0.3
QUICK = {"joint_pf": {"volatile": True}, "ensf": {"blur": 0.5, "strength": 4.0}, "flowdas": {"guesses": 3}}


def quick(name):
    method = methods.resolve(name)
    return dataclasses.replace(
        method, **QUICK.get(name, {}), **({"steps": 16} if hasattr(method, "steps") else {})
    )


def documented():
    """The table in the docs, as {method: {feature: whether it has it}}."""
    page = (Path(__file__).parents[1] / "docs" / "methods.md").read_text(encoding="utf-8")
    header, _, *rows = (
        line.split("|")[1:-1] for line in re.search(r"(?m)^\| Method \| Seasons(.+\n)+", page)[0].splitlines()
    )
    return {
        name: {
            feature.strip(): cell.strip() == "yes" for feature, cell in zip(header[1:], row[1:], strict=True)
        }
        for row in rows
        for name in re.findall(r"`(\w+)`", row[0])
    }


@pytest.fixture(scope="module")
def driven():
    """Hourly frames of the linear ring, pushed by the hour and by a given wind; the wind; and their model."""
    random = np.random.default_rng(0)
    wind, day = random.standard_normal((1500, CELLS)), np.sin(2 * np.pi * np.arange(1500) / 24)
    states = [np.zeros(CELLS)]
    for kick in (
        wind + 0.7 * day[:, None] * (-1) ** np.arange(CELLS) + KICK * random.standard_normal(wind.shape)
    ):
        states.append(DYNAMICS @ states[-1] + kick)
    coords = {"time": pd.date_range("2001", periods=1500, freq="h"), "x": np.arange(CELLS)}
    data, wind = xr.DataArray(states[1:], coords, name="u"), xr.DataArray(wind, coords, name="wind")
    options = {"periodic": True, "steps": 0, "calibrate": False, "marginal": True}
    return data, wind, jenjoi.train(data[:1400], 1, 1, auxiliary=wind, **options)


@functools.cache
def linear_simulator():
    record = simulate(np.random.default_rng(0), 400)
    return jenjoi.from_simulator(
        lambda x: jnp.asarray(DYNAMICS, x.dtype) @ x, [record], noise=KICK, periodic=True
    )


def test_the_docs_list_every_method():
    assert sorted(documented()) == sorted(methods.NAMES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rejected|.*far outside|std seems")
@pytest.mark.parametrize("name", [*methods.NAMES, "smooth"])
def test_seasons_given_fields_and_screening_reach_every_method(driven, name):
    data, wind, model = driven
    truth, start = data[1419 : 1419 + FRAMES], data[1418:1419]
    if name == "smooth":
        run = functools.partial(jenjoi.smooth, steps=16)
    else:
        assert all(documented()[name][each] for each in ("Seasons, given fields", "Screening, offsets"))
        run = functools.partial(jenjoi.filter, method=quick(name), offsets=True)
    nothing = np.nan * truth
    plain = run(model, nothing, 0.3, start, auxiliary=wind)
    # With the same key, a run differs by what its first forecast is told.
    calm = run(model, nothing, 0.3, start, auxiliary=0 * wind)
    assert np.corrcoef((plain.mean - calm.mean)[0], wind[1419])[0, 1] > 0.8
    trend = model.gaussian.trend
    unseasoned = model.replace(
        cycles=model.cycles.replace(bias=0 * model.cycles.bias),
        gaussian=model.gaussian.replace(trend=trend.replace(waves=jnp.asarray(trend.waves).at[1:].set(0))),
    )
    pushed = (plain.mean - run(unseasoned, nothing, 0.3, start, auxiliary=wind).mean)[0]
    assert np.corrcoef(pushed, (-1) ** np.arange(CELLS))[0, 1] > 0.8
    spoiled = truth.copy()
    spoiled[3, 2] = 400
    screened = run(model, spoiled, 0.3, start, auxiliary=wind)
    assert screened.reports.status[3 * CELLS + 2] == "outside the climate"
    assert abs(screened.mean).max() < 2 * abs(data).max()
    assert name == "smooth" or np.isfinite(screened.log_likelihood)


@pytest.mark.parametrize("name", methods.NAMES)
def test_a_method_takes_a_lag_and_each_kind_of_model_or_refuses_it_by_name(gaussian_model, name):
    has, method, observations = documented()[name], quick(name), np.zeros((2, CELLS))
    for feature, model, lag in [
        ("Lag", gaussian_model, 1),
        ("Simulator", linear_simulator(), 0),
        ("Conditional model", gaussian_model.conditional(), 0),
    ]:
        run = functools.partial(jenjoi.filter, model, std=1.0, method=method, lag=lag)
        if has[feature]:
            assert jax.eval_shape(lambda y, run=run: run(y).mean, observations).shape == (2, CELLS)
        else:
            with pytest.raises(ValueError, match=f"{type(method).__name__} (has no lag|needs a)"):
                run(observations)
    assert has["Calibration"] == (
        name in ("transform", "kalman") or bool(method.tunable) or hasattr(method, "steps")
    )
    if not has["Calibration"]:
        with pytest.raises(ValueError, match=f"{name} has no settings"):
            jenjoi.calibrate(gaussian_model, None, None, 1.0, method=name)


@pytest.mark.slow
def test_many_tables_are_filtered_as_each_is_alone(driven):
    data, wind, model = driven
    tables = [
        data[first : first + FRAMES, ::stride].to_dataframe().reset_index()
        for first, stride in [(1410, 1), (1431, 3)]
    ]
    keys, options = jax.random.split(jax.random.key(0)), {"offsets": True, "method": "letkf"}
    together = jenjoi.filter_many(model, tables, 0.3, key=keys, auxiliary=[wind] * 2, **options)
    for table, key, found in zip(tables, keys, together, strict=True):
        alone = jenjoi.filter(model, table, 0.3, key=key, auxiliary=wind, **options)
        xr.testing.assert_allclose(found.mean, alone.mean, atol=0.01)
        pd.testing.assert_frame_equal(found.reports, alone.reports, atol=0.01)
    with pytest.raises(ValueError, match="expected one length"):
        jenjoi.filter_many(model, [tables[0], tables[0][:8]], 0.3, auxiliary=[wind] * 2)


def test_seasons_that_cannot_be_used_are_named(driven):
    _, wind, model = driven
    with pytest.warns(UserWarning, match="no times, so the model's seasons are left out"):
        jax.eval_shape(
            lambda y: jenjoi.filter(model, y, 1.0, auxiliary=wind.values[:2]).mean, np.zeros((2, CELLS))
        )


@pytest.fixture(scope="module")
def linear_twin():
    random, states = np.random.default_rng(3), [np.ones(CELLS)]
    for kick in KICK * random.standard_normal((20, CELLS)):
        states.append(DYNAMICS @ states[-1] + kick)
    noisy = states[1:] + NOISE * random.standard_normal((20, CELLS))
    return np.ones((1, CELLS)), np.where(random.random(noisy.shape) < 0.6, noisy, np.nan)


def exact_log_likelihood(start, observations):
    """The joint Gaussian density of all the observations, with no filter."""
    frames = len(observations)
    powers = [np.linalg.matrix_power(DYNAMICS, lag) for lag in range(frames + 1)]
    response = np.block([[powers[t - s] * (t >= s) for s in range(frames)] for t in range(frames)])
    mean, seen = np.concatenate([power @ start[0] for power in powers[1:]]), ~np.isnan(observations.ravel())
    covariance = KICK**2 * response[seen] @ response[seen].T + NOISE**2 * np.eye(seen.sum())
    return stats.multivariate_normal(mean[seen], covariance).logpdf(observations.ravel()[seen])


@pytest.mark.parametrize(
    ("method", "members"),
    [(Transform(adaptive=False), 400), (LETKF(np.inf, 1.0), 400), ("bootstrap", 20_000)],
)
def test_the_log_likelihood_is_the_exact_one_on_a_linear_system(linear_twin, method, members, optimised):
    start, observations = linear_twin
    result = jenjoi.filter(linear_simulator(), observations, NOISE, start, members, method)
    assert result.log_likelihood == pytest.approx(exact_log_likelihood(start, observations), rel=0.01)
    assert result.info.log_likelihood.shape == (20,)
    assert len(result.info) == 5
    assert pickle.loads(pickle.dumps(result)).log_likelihood == result.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "size"),
    # The sampler's first step magnifies rounding, so its differences must span more.
    [(Transform(), 0.01), (LETKF(), 0.01), (EnJoi(8, strength=0.1, floor=0.3), 0.1)],
    ids=["transform", "letkf", "enjoi"],
)
def test_derivatives_agree_with_finite_differences(gaussian_model, linear_twin, method, size):
    start, observations = linear_twin

    def loss(numbers):
        error, shift, gain = numbers
        model = gaussian_model.replace(forecast_error=gaussian_model.forecast_error.scaled(gain))
        result = jenjoi.filter(model, observations[:5] + shift, error, start + shift, method=method)
        return result.log_likelihood + jnp.sum((result.ensemble - 1) ** 2) / 10

    point, value = jnp.array([0.6, 0.1, 1.2]), jax.jit(loss)
    steps = np.linspace(-size, size, 201)
    along = [[value(point + step * axis) for step in steps] for axis in np.eye(3)]
    expected = np.polyfit(steps, np.transpose(along), 3)[-2]
    assert np.abs(expected).min() > 0.01
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), expected, rtol=0.02, atol=0.01)
    assert jax.jvp(loss, (point,), (jnp.ones(3),))[1] == pytest.approx(expected.sum(), rel=0.02, abs=0.02)


@pytest.mark.slow
def test_calibration_mends_any_method_keeps_good_settings_and_is_saved(gaussian_model, tmp_path):
    random = np.random.default_rng(5)
    truths = np.array([simulate(random, 40) for _ in range(2)])
    seen = np.where(
        random.random(truths.shape) < 0.5, truths + NOISE * random.normal(size=truths.shape), np.nan
    )

    def crps(model, method):
        return jenjoi.metrics.crps(jenjoi.filter(model, seen[1], NOISE, method=method).ensemble, truths[1])

    poor = gaussian_model.replace(tuned=(("letkf", (("bandwidth", 2.0), ("inflation", 1.8))),))
    mended = jenjoi.calibrate(poor, truths[:1], seen[:1], NOISE, method="letkf")
    assert crps(mended, "letkf") < 0.9 * crps(poor, "letkf")
    assert crps(mended, LETKF()) == crps(gaussian_model, "letkf")
    assert jenjoi.calibrate(mended, truths[:1], seen[:1], NOISE, method="letkf") is mended
    jenjoi.save(mended, tmp_path / "model")
    assert jenjoi.load(tmp_path / "model").tuned == mended.tuned
