"""What EnJoi achieves from a warm start, and after training for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from experiments import linear_gaussian
from jenjoi import methods, metrics
from jenjoi.diffusion import Evidence
from jenjoi.methods.warm_start import inflation
from jenjoi.systems import lorenz96


def fast(model, observations, std, initial):
    return jenjoi.filter(model, observations, std, initial, method="fast_enjoi")


@pytest.mark.parametrize(("truth", "expected"), [(1.0, 1.0), (0.3, 1.0), (3.0, 3.0), (1e4, 1e4)])
def test_the_inflation_is_the_factor_that_the_members_lack(truth, expected):
    random = np.random.default_rng(0)
    members = jnp.asarray(random.standard_normal((400, 4000)))
    seen = (truth + 0.5) ** 0.5 * random.standard_normal(4000)
    found = inflation(Evidence(lambda x: seen - x, jnp.full(4000, 0.5)), members)
    assert float(found) == pytest.approx(expected, rel=0.1)
    assert inflation(Evidence(jnp.zeros_like, jnp.ones(4000)), members) == 1


@pytest.mark.slow
@pytest.mark.parametrize("start", ["cold", "wrong"])
def test_it_finds_the_truth_with_an_honest_spread(ks_model, ks_twin, start):
    initial, observations, truth = ks_twin
    initial = None if start == "cold" else np.roll(initial, 100, axis=1)
    seeing, blind = (fast(ks_model, y, 0.5, initial).ensemble[:, 40:] for y in (observations, np.nan * truth))
    error = metrics.skill(seeing, truth[40:])
    assert error < metrics.skill(blind, truth[40:]) / 6
    assert 0.5 < metrics.spread(seeing) / error < 1.5


@pytest.mark.slow
def test_it_fits_exact_observations(ks_model, ks_twin):
    initial, noisy, truth = ks_twin
    result = fast(ks_model, np.where(np.isnan(noisy), np.nan, truth), 0.0, 0.9 * initial)
    assert np.abs(result.ensemble - truth)[:, 30:][:, np.isfinite(noisy[30:])].max() < 0.01


@pytest.mark.slow
def test_it_is_close_to_the_kalman_filter(gaussian_model):
    found = linear_gaussian.compare(gaussian_model, "fast_enjoi", members=200, frames=30)
    assert found["mean error"] < 0.25
    assert found["mean slope"] == pytest.approx(1, abs=0.1)
    assert found["variance ratio"] == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the members fit")
@pytest.mark.parametrize("name", ["enjoi", "fast_enjoi"])
def test_training_for_a_diffusion_filter_tunes_it_and_makes_it_the_default(optimised, name, tmp_path):
    record, truth = np.split(np.asarray(lorenz96.simulate(jax.random.key(0), 1540)), [1500])
    network = jenjoi.PatchNetwork((4,), (True,), 16, (1,))
    trained = jenjoi.train([record], 1, 1, periodic=True, steps=60, network=network, method=name)
    jenjoi.save(trained, tmp_path / "model")
    model, published = jenjoi.load(tmp_path / "model"), methods.resolve(name)
    tuned = methods.resolve(None, model=model)
    assert model.method == name and isinstance(tuned, methods.EnJoi) and tuned.sampler == published.sampler

    seen = truth + np.random.default_rng(0).standard_normal(truth.shape)
    after, before = (
        metrics.crps(jenjoi.filter(own, seen, 1.0, record[-1:], method=method).ensemble, truth)
        for own, method in [(model, None), (model.with_joint_error(0), published)]
    )
    assert after <= before if name == "fast_enjoi" else after < 0.9 * before
    assert after < 0.2 * truth.std()
