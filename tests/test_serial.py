"""Observations that are not linear and Gaussian: the serial two-step update and its quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jenjoi
from experiments import linear_gaussian
from jenjoi import metrics
from jenjoi.linalg.quadrature import histograms
from jenjoi.methods import LETKF, Transform
from jenjoi.methods.serial import serial_update
from jenjoi.observations import Gridded, Indirect
from jenjoi.systems import lorenz96

RECORD = linear_gaussian.simulate(np.random.default_rng(0), 2000)


@pytest.fixture(scope="module")
def ring():
    return jenjoi.from_simulator(lambda x: 0.9 * x, [RECORD], noise=0.6, periodic=True)


def updated(model, members, observations):
    """`members`, `(member, *state)`, given one frame of observations and with no taper."""

    def update(members):
        fields = serial_update(model.to_fields(members[:, None]), observations.likelihood(model), None)
        return model.to_states(fields)[:, 0]

    return np.asarray(jax.jit(update)(jnp.asarray(members, jnp.float32)))


def test_quadrature_finds_sharp_distant_and_double_peaks():
    means, stds = np.float32([[0, 0], [0.3, 0.3], [-200, -200], [-1, 2.2]]), np.float32([1, 1e-3, 2, 0.01])

    def log_density(x):
        each = jax.scipy.stats.norm.logpdf(x[..., None], means[:, None], stds[:, None, None])
        return jax.nn.logsumexp(each, axis=-1, b=np.float32([0.25, 0.75]))

    found, possible = jax.jit(lambda: histograms(log_density, 4))()
    mean, variance = found.moments()
    exact = np.hypot(stds, np.sqrt(0.25 * 0.75) * np.diff(means)[:, 0])
    np.testing.assert_allclose((mean - means @ [0.25, 0.75]) / exact, 0, atol=0.03)
    np.testing.assert_allclose(np.sqrt(variance), exact, rtol=0.02)
    np.testing.assert_allclose(found.quantiles(np.tile([0.125, 0.625], (4, 1)))[3], means[3], atol=2e-3)
    assert possible.all()


def test_many_members_and_linear_reports_give_the_kalman_filter(ring):
    # Forty reports make rounds of three, which all see the same eight cells.
    random = np.random.default_rng(0)
    members, matrix, y = RECORD, random.standard_normal((40, 8)), random.standard_normal(40)
    y[::7] = np.nan
    found = updated(ring, members, Indirect(y[None], 6.0, None, lambda x: jnp.asarray(matrix) @ x))
    seen, prior = matrix[~np.isnan(y)], np.cov(members.T)
    gain = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T + 36 * np.eye(len(seen)))
    mean = members.mean(axis=0) + gain @ (y[~np.isnan(y)] - seen @ members.mean(axis=0))
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(found.T), prior - gain @ seen @ prior, atol=0.03)


def test_each_kind_of_report_gives_the_posterior_of_importance_sampling(ring):
    def operator(x):
        return jnp.stack(
            [x[0] ** 2, jnp.tanh(2 * (x[1] - x[2])), jax.nn.relu(x[3] - 1), x[4] + jnp.sin(x[5])]
        )

    random, y, std = (
        np.random.default_rng(0),
        np.float32([2, 0.99, 0.5, 1]),
        np.float32([0.2, 0.05, 0.1, 0.5]),
    )
    members = random.standard_normal((20_000, 8))
    members = (members - members.mean(axis=0)) / members.std(axis=0)
    found = updated(ring, members, Indirect(y[None], std[None], None, operator))
    draws = random.standard_normal((200_000, 8))
    weights = stats.norm.pdf(y, jax.vmap(operator)(draws), std)[:, [0, 1, 1, 2, 3, 3]]
    mean, square = (np.average(draws[:, :6] ** power, 0, weights) for power in (1, 2))
    np.testing.assert_allclose(found.mean(axis=0)[:4], mean[:4], atol=0.05)
    # The last report is no function of one sum, so its regression is only the best linear one.
    np.testing.assert_allclose(found.mean(axis=0)[4:6], mean[4:], atol=0.1)
    np.testing.assert_allclose(found.std(axis=0)[:6], np.sqrt(square - mean**2), rtol=0.07)
    # Both roots of the square hold members, and none are left between them.
    assert np.mean(found[:, 0] > 1) == pytest.approx(0.5, abs=0.05)
    assert np.mean(np.abs(found[:, 0]) < 1) < 0.01


def test_a_saturated_report_pulls_a_narrow_ensemble_as_far_as_a_student_t_allows(ring):
    members = 9 + 0.3 * np.random.default_rng(0).standard_normal((10, 8))
    seen = np.where(np.arange(8) == 0, np.arctan(1.0), np.nan)[None]

    def density(y, x):
        return jax.scipy.stats.norm.logpdf(y, jnp.arctan(x), 0.05)

    found = updated(ring, members, Gridded(jnp.asarray(seen), 1.0, log_density=density))[:, 0]
    x, mean, spread = np.linspace(-5, 15, 4001), members[:, 0].mean(), members[:, 0].std(ddof=1)
    likelihood = stats.norm.pdf(np.arctan(1), np.arctan(x), 0.05)
    heavy = likelihood * stats.t.pdf(x, 9, mean, spread * np.sqrt(7 / 9))
    assert found.mean() == pytest.approx(np.average(x, weights=heavy), abs=0.01)
    assert np.average(x, weights=likelihood * stats.norm.pdf(x, mean, spread)) > 8 > 2 > found.mean()


def test_a_method_that_never_differentiates_takes_an_operator_that_cannot_be(ring):
    def on_the_host(x):
        return jax.pure_callback(np.abs, x, x, vmap_method="expand_dims")

    seen = np.full((1, 8), np.nan)
    seen[0, 0] = 1
    result = jenjoi.filter(ring, seen, 0.1, np.zeros((1, 8)), 500, "bootstrap", operator=on_the_host)
    np.testing.assert_allclose(np.abs(result.ensemble[:, 0, 0]), 1, atol=0.4)


def test_a_lag_passes_a_nonlinear_report_back_to_the_frame_before(ring):
    seen = np.full((2, 8), np.nan)
    seen[1] = np.exp(2.0)
    filtered, smoothed = (
        jenjoi.filter(ring, seen, 0.1, None, 200, LETKF(1.5), operator=jnp.exp, lag=lag).mean[0].mean()
        for lag in (0, 1)
    )
    assert abs(filtered) < 0.3 and smoothed > 1


def test_a_lag_and_a_gradient_pass_through_a_steep_operator(ring):
    truth = RECORD[100:103]

    def error(std):
        options = {"method": LETKF(1.5), "operator": lambda x: jnp.exp(3 * x[::2]), "lag": 1}
        result = jenjoi.filter(ring, np.exp(3 * truth[:, ::2]), 0.1 * std, None, 20, **options)
        return jnp.mean((result.mean - truth)[:, ::2] ** 2)

    (low, middle, high), slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(jnp.array([0.9, 1.0, 1.1]))
    assert middle < 0.5 * np.mean(truth[:, ::2] ** 2)  # That of the climate's mean.
    assert slopes[1] == pytest.approx(float(high - low) / 0.2, rel=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("route", ["operator", "log_density"])
def test_lorenz96_is_found_from_a_cold_start_through_an_arctan(route):
    record = np.asarray(lorenz96.simulate(jax.random.key(0), 480, cells=200, frame_time=0.2))
    model = jenjoi.from_simulator(
        lambda x: lorenz96.solve(x, 2, frame_time=0.2)[-1], [record[:400]], periodic=True
    )
    truth = record[400:]
    seen = np.arctan(truth[:, ::2]) + 0.05 * np.random.default_rng(0).standard_normal((80, 100))
    options = {"std": 0.05, "operator": lambda x: jnp.arctan(x[::2])}
    if route == "log_density":
        seen = np.where(np.arange(200) % 2, np.nan, seen.repeat(2, axis=1))
        options = {"log_density": lambda y, x: jax.scipy.stats.norm.logpdf(y, jnp.arctan(x), 0.05)}
    members = jenjoi.filter(model, seen, members=20, **options).ensemble[:, 50:]
    error = metrics.skill(members, truth[50:])
    assert error < 0.35
    assert 0.7 < np.sqrt(members.var(axis=0).mean()) / error < 1.4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the members fit")
@pytest.mark.parametrize("kind", ["correlated arctan", "steep"])
def test_transform_holds_lorenz96_where_a_regression_could_run_away(kind):
    record = np.asarray(lorenz96.simulate(jax.random.key(5), 700))
    model = jenjoi.from_simulator(lambda x: lorenz96.solve(x, 2)[-1], [record[:600]], periodic=True)
    truth, noise = record[600:], np.random.default_rng(0).standard_normal((100, 40))
    if kind == "steep":
        seen, options = np.exp(truth) + 0.3 * noise, {"std": 0.3, "operator": jnp.exp}
    else:  # Whitening mixes the arctans, so that no report is a function of one sum.
        covariance = 0.05**2 * 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
        seen = np.arctan(truth) + noise @ np.linalg.cholesky(covariance).T
        options = {"error_covariance": covariance, "operator": jnp.arctan}
    result = jenjoi.filter(model, seen, members=20, **options)
    assert metrics.skill(result.ensemble[:, 50:], truth[50:]) < 0.05


@pytest.mark.slow
def test_relinearising_nears_the_mode_that_one_kalman_step_misses():
    model = jenjoi.from_simulator(lambda x: jnp.exp(x), [RECORD], periodic=True)
    members, truth = 0.5 * np.random.default_rng(0).standard_normal((30, 1, 8)), np.exp(np.full((1, 8), 1.0))

    def error(times, model=model):
        method = Transform(bandwidth=1e3, ensemble_weight=1, adaptive=False, relinearisations=times)
        return np.abs(
            jenjoi.filter(model, truth, 0.02, members, method=method, screen=False).mean - truth
        ).mean()

    # A finite difference of a tenth of the way, which is 1, leaves up to 0.1 · e / 2 of the curvature.
    assert error(3) < 0.1 * np.e / 2 < error(0) / 3
    for times in (0, 1):
        tuned = model._with_calibration(corrections=model.settings["transform"] | {"relinearisations": times})
        assert error(None, tuned) == pytest.approx(error(times), rel=0.01)
