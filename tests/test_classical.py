"""The filters for users who have a simulator, against the Kalman filter and a published figure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from experiments.linear_gaussian import CELLS, DYNAMICS, NOISE, kalman_filter, simulate
from jenjoi.methods import LETKF, Bootstrap, En4DVar, FourDVar
from jenjoi.systems import ks

FORCING = 0.4**2 * np.eye(CELLS)


def step(state):
    return jnp.asarray(DYNAMICS, jnp.float32) @ state


@pytest.fixture(scope="module")
def record():
    return simulate(np.random.default_rng(0), 4000)


@pytest.fixture(scope="module")
def model(record):
    return jenjoi.from_simulator(step, [record], 2, noise=0.4, periodic=True)


@pytest.fixture(scope="module")
def observations(record):
    random = np.random.default_rng(1)
    return np.where(
        random.random((12, CELLS)) < 0.25, record[1:13] + NOISE * random.normal(size=(12, CELLS)), np.nan
    )


@pytest.mark.parametrize(
    ("method", "members"),
    [(LETKF(math.inf, 1.0), 300), (En4DVar(1, 6, math.inf, 1.0), 300), (Bootstrap(), 20_000)],
    ids=["letkf", "en4dvar", "bootstrap"],
)
def test_many_members_give_the_kalman_filter(model, record, observations, method, members):
    means, variances = (x[1::2] for x in kalman_filter(record[0], observations, FORCING))
    result = jenjoi.filter(model, observations, NOISE, record[:1], members, method)
    assert np.sqrt(np.mean((result.mean[1::2] - means) ** 2 / variances)) < 0.15
    assert np.mean(result.spread[1::2] ** 2 / variances) == pytest.approx(1, abs=0.06)


def test_4dvar_is_the_kalman_filter_with_its_background(model, record, observations):
    basis = jnp.eye(CELLS)[:, None, None]
    background = 0.5 * model.scale[0, 0] ** 2 * model.surrogate.window.last_frames(1)(basis)[:, 0, 0]
    means, _ = kalman_filter(record[0], observations[:2], FORCING, np.asarray(background))
    result = jenjoi.filter(model, observations[:2], NOISE, record[:1], 1, FourDVar(2, 8, 0.5))
    np.testing.assert_allclose(result.mean[-1], means[-1], atol=1e-3)


@pytest.mark.slow
def test_the_letkf_reaches_dappers_figure_on_ks():
    # The bocquet2019 setting, for which DAPPER records an analysis RMSE of 0.11.
    grid = {"length": 32 * np.pi, "frame_time": 1.0}
    truth = np.asarray(ks.simulate(jax.random.key(0), 700, cells=128, **grid))
    model = jenjoi.from_simulator(
        lambda x: ks.solve(x, 2, substeps=2, **grid)[-1], [truth[500:]], periodic=True
    )
    random = np.random.default_rng(0)
    initial, noisy = (
        truth[:1] + 0.1 * random.normal(size=(16, 1, 128)),
        truth[1:500] + random.normal(size=(499, 128)),
    )
    result = jenjoi.filter(model, noisy, 1.0, initial, method=LETKF(bandwidth=25.0, inflation=1.02))
    assert jenjoi.metrics.skill(result.ensemble, truth[1:500], axis=1)[100:].mean() == pytest.approx(
        0.11, abs=0.015
    )


def test_what_a_simulator_cannot_do_is_refused(model, record, observations, tmp_path):
    with pytest.raises(ValueError, match="a simulator; use transform, letkf"):
        jenjoi.filter(model, observations, NOISE, method="enjoi")
    with pytest.raises(ValueError, match="from_simulator"):
        jenjoi.save(model, tmp_path / "model")
    with pytest.raises(ValueError, match=r"step returns \(\)"):
        jenjoi.from_simulator(jnp.sum, [record])
    with pytest.raises(ValueError, match="noise is"):
        jenjoi.from_simulator(step, [record], noise=-1)


@pytest.mark.parametrize("method", [LETKF(math.inf, 1.5), En4DVar(1, 2, math.inf, 1.5)])
def test_no_inflation_is_reported_where_none_is_applied(model, record, method):
    seen = np.concatenate([record[1:3], np.nan * record[3:5]])
    np.testing.assert_allclose(jenjoi.filter(model, seen, 1.0, method=method).info.inflation, [2.25, 1])
