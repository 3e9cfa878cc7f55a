"""What research code brings: simulators, parameters, networks, optimisers, earlier models and densities."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import stats

import jenjoi
from experiments import linear_gaussian
from experiments.linear_gaussian import DYNAMICS
from jenjoi import metrics
from jenjoi.methods import LETKF, Bootstrap
from jenjoi.systems import lorenz96

RECORD = linear_gaussian.simulate(np.random.default_rng(0), 2000)
QUICKLY = {"periodic": True, "calibrate": False}


def test_a_simulator_gets_what_it_names():
    def step(state, params, time, auxiliary):
        return {
            "u": state["u"][1] - state["u"][0] + params["push"] * auxiliary,
            "v": 0 * state["v"][1] + time,
        }

    runs = {"u": RECORD[None, :200], "v": RECORD[None, 200:400]}
    model = jenjoi.from_simulator(step, runs, 2, params={"push": 1.0}, past=2, auxiliary=0.0)
    initial, controls = {"u": np.array([[1.0], [3.0]]) * np.ones(8), "v": 0.0}, np.array([10.0, 20, 30, 40])

    def last(push):
        return jenjoi.forecast(
            model.with_parameters({"push": push}), 4, initial, method="bootstrap", auxiliary=controls
        ).mean[:, 0]

    np.testing.assert_allclose(
        jax.vmap(last)(jnp.array([1.0, 0]))[..., 0], [[12, 29, 47, 58], [2, -1, -3, -2]], atol=1e-3
    )
    np.testing.assert_allclose(last(1.0)[:, 1], [-1, 0, 1, 2], atol=1e-4)
    assert jax.grad(lambda push: last(push)[1, 0])(1.0) == pytest.approx(30, rel=1e-4)
    with pytest.raises(ValueError, match="auxiliary"):
        jenjoi.forecast(model, 4, initial)
    with pytest.raises(ValueError, match="structure"):
        model.with_parameters({"pull": 1.0})


def test_a_simulator_draws_its_own_noise():
    model = jenjoi.from_simulator(lambda x, key: x + jax.random.normal(key, x.shape), [RECORD[:200]])
    ahead = jenjoi.forecast(model, 4, RECORD[:1], 500, "bootstrap")
    np.testing.assert_allclose(np.mean(ahead.spread**2, axis=1), [1, 2, 3, 4], rtol=0.1)


class Linen(jenjoi.Network):
    rate: float = 0.1

    @nn.compact
    def __call__(self, fields, sigma, outputs):
        h = jnp.moveaxis(fields, 1, -1)
        h = nn.Dropout(self.rate)(nn.gelu(nn.Dense(32)(h) + nn.Dense(32)(jnp.log(sigma)[:, None, None] / 7)))
        return jnp.moveaxis(nn.Dense(outputs)(h), -1, 1)


class Plain(nnx.Module):
    def __init__(self, inputs, outputs, rngs):
        self.first, self.last = nnx.Linear(inputs, 32, rngs=rngs), nnx.Linear(32, outputs, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, fields, sigma):
        return jnp.moveaxis(self.last(self.dropout(nnx.gelu(self.first(jnp.moveaxis(fields, 1, -1))))), -1, 1)


def logistic(rate, frames):
    states = [np.random.default_rng(0).uniform(0.2, 0.8, 8)]
    for _ in range(frames):
        states.append(rate * states[-1] * (1 - states[-1]))
    return np.array(states)


def forecast_error(model, record):
    fields = model.to_fields(jnp.asarray(record))
    return float(jnp.std(model.dynamics.expected_future(fields[:-1, None])[:, 0] - fields[1:]))


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("network", "kind"), [(Linen(), Linen), pytest.param(Plain, Plain, marks=pytest.mark.slow)]
)
def test_any_network_trains_with_any_optimiser_and_loads_again(network, kind, tmp_path):
    record, seen = logistic(3.9, 600), []
    options = {
        "optimiser": optax.adam(0.02),
        "callback": lambda m: seen.append(m.history["step"][-1]) or len(seen) == 3,
    }
    model = jenjoi.train(
        [record], 1, 1, network=network, steps=900, conditional=True, bounds=False, **options, **QUICKLY
    )
    assert model.history["step"].tolist() == [0, *seen] == [0, 100, 200, 300]
    assert model.history["validation"][-1] < model.history["validation"][0]
    assert forecast_error(model, record) < 0.5 * forecast_error(model.trusting(0.0), record)
    jenjoi.save(model, tmp_path / "model")
    assert forecast_error(jenjoi.load(tmp_path / "model", network=kind), record) == forecast_error(
        model, record
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_fine_tuning_beats_the_old_model_and_a_new_one():
    old, changed, test = (
        np.asarray(lorenz96.simulate(jax.random.key(k), n, forcing=f))
        for k, n, f in [(0, 6000, 8.0), (1, 1500, 10.0), (2, 500, 10.0)]
    )
    model = jenjoi.train([old], 1, 1, steps=1500, **QUICKLY)
    tuned, fresh = (
        jenjoi.train([changed], initial=model, steps=300, calibrate=False),
        jenjoi.train([changed], 1, 1, steps=300, **QUICKLY),
    )
    errors = [forecast_error(m, test) * float(m.scale.mean()) for m in (tuned, model, fresh)]
    assert errors[0] < 0.9 * min(errors[1:])
    assert tuned.history["step"][-1] == model.history["step"][-1] + 300
    with pytest.raises(ValueError, match="initial has past 1"):
        jenjoi.train([changed], 2, initial=model)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_network_learns_what_a_first_guess_misses(tmp_path):
    def step(x, params):
        return params * x * (1 - x)

    record = logistic(3.9, 600)
    guess = jenjoi.from_simulator(step, [record], params=3.7)
    options = {"first_guess": guess, "bounds": False, "conditional": True, **QUICKLY}
    before, after = (jenjoi.train([record], 1, 1, steps=steps, **options) for steps in (0, 200))
    assert forecast_error(before.with_parameters(3.9), record) < 1e-4
    assert forecast_error(after, record) < 0.4 * forecast_error(before, record)
    jenjoi.save(after, tmp_path / "model")
    assert forecast_error(jenjoi.load(tmp_path / "model", step=step), record) == forecast_error(after, record)


@pytest.fixture(scope="module")
def ring():
    return jenjoi.from_simulator(lambda x: jnp.asarray(DYNAMICS) @ x, [RECORD], noise=0.6, periodic=True)


@pytest.mark.parametrize("method", [LETKF(np.inf, 1.0), Bootstrap()])
def test_counts_give_the_posterior_of_quadrature(ring, method):
    counts = np.where(np.arange(8) < 2, [[7.0, 0, 0, 0, 0, 0, 0, 0]], np.nan)
    density = lambda y, x: jax.scipy.stats.poisson.logpmf(y, jnp.exp(1 + x))  # noqa: E731
    members = 300 if isinstance(method, LETKF) else 20_000
    result = jenjoi.filter(ring, counts, None, np.zeros((1, 8)), members, method, log_density=density)
    x = np.linspace(-4, 4, 2001)
    joint = stats.norm.pdf(x, 0, 0.6) * stats.poisson.pmf([[7], [0]], np.exp(1 + x))
    mean = joint @ x / joint.sum(axis=1)
    np.testing.assert_allclose(result.mean[0, :2], mean, atol=0.07)
    np.testing.assert_allclose(
        result.spread[0, :2], np.sqrt(joint @ x**2 / joint.sum(axis=1) - mean**2), rtol=0.1
    )
    assert result.log_likelihood == pytest.approx(np.log(joint.sum(axis=1) * 0.004).sum(), abs=0.3)


def test_an_operator_is_localised_where_it_looks(ring):
    seen = np.where(np.arange(8) % 2, np.nan, RECORD[:6])
    cells = jenjoi.filter(ring, seen, 0.3, RECORD[:1], method=LETKF(1.5))
    through = jenjoi.filter(
        ring, 2 * seen[:, ::2], 0.6, RECORD[:1], method=LETKF(1.5), operator=lambda x: 2 * x[::2]
    )
    np.testing.assert_allclose(through.ensemble, cells.ensemble, atol=2e-3)


@pytest.mark.slow
def test_a_run_that_cannot_fit_its_observations_says_what_to_do(gaussian_model):
    with pytest.warns(UserWarning, match="worse than their error.*the operator"):  # No square is negative.
        jenjoi.filter(gaussian_model, RECORD[:40], 0.1, operator=jnp.square, screen=False)
    with pytest.warns(UserWarning, match="worse than their error.*calibrate"):
        jenjoi.filter(
            gaussian_model, RECORD[:40], 0.1, RECORD[-1:], method=jenjoi.methods.EnSF(20, strength=0.0)
        )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_ensf_finds_lorenz96_from_a_cold_start():
    truth = np.asarray(lorenz96.simulate(jax.random.key(0), 800))
    model = jenjoi.from_simulator(lambda x: lorenz96.solve(x, 2)[-1], [truth[:400]], periodic=True)
    result = jenjoi.filter(
        model, truth[400:] + np.random.default_rng(0).standard_normal((400, 40)), 1.0, method="ensf"
    )
    assert metrics.skill(result.ensemble, truth[400:]) < 0.9


@pytest.mark.parametrize(
    "method", [jenjoi.methods.ForcingDAS(inflation=1.0), jenjoi.methods.LatentEnSF(16, inflation=1.0)]
)
@pytest.mark.slow
def test_the_newer_baselines_follow_the_kalman_filter(gaussian_model, method):
    seen = np.where(
        np.arange(8) % 2, np.nan, RECORD[1:21] + 0.5 * np.random.default_rng(0).standard_normal((20, 8))
    )
    mean, variance = linear_gaussian.kalman_filter(RECORD[0], seen)
    with_them, blind = (
        jenjoi.filter(gaussian_model, y, 0.5, RECORD[:1], 100, method) for y in (seen, np.nan * seen)
    )
    apart = [np.sqrt(np.mean((result.mean - mean) ** 2 / variance)) for result in (with_them, blind)]
    assert apart[0] < 0.5 * apart[1] and 0.6 < np.mean(with_them.spread**2 / variance) < 1.7
