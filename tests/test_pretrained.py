"""The bundled models against their simulators, on runs that they have not seen."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jenjoi
from jenjoi.systems import arz, kolmogorov, patterns


@pytest.fixture(scope="module", params=["arz", "kolmogorov"])
def system(request):
    """A bundled model, and two windows of its system."""
    key = jax.random.key(91)
    if request.param == "arz":
        return jenjoi.load("arz"), arz.simulate(key, 66)[48:]
    # A short spin-up, since the full one takes too long for a test.
    return jenjoi.load("kolmogorov"), kolmogorov._coarse(
        kolmogorov.solve(kolmogorov._random_velocity(key), 13)
    )[5:]


def test_a_bundled_model_forecasts_far_better_than_persistence(system):
    model, run = system
    past, future = np.split(model.to_fields(run[: model.past + model.future])[None], [model.past], axis=1)
    error = jax.jit(model.dynamics.expected_future)(past) - future
    assert np.std(error) < 0.3 * np.std(past[:, -1:] - future)


@pytest.mark.slow
def test_a_bundled_model_finds_its_system_from_a_cold_start(system):
    model, run = system
    truth, keys = run[model.past :], jax.random.split(jax.random.key(0))
    std = 0.1 * truth.std()
    observations = patterns.observe(keys[0], truth, patterns.bernoulli(keys[1], truth.shape), std)
    result = jenjoi.filter(model, observations, std)
    assert jenjoi.metrics.skill(result.ensemble[:, -1], truth[-1]) < 0.4 * truth.std()


@pytest.mark.slow
def test_the_kolmogorov_joint_network_denoises_better_than_the_head(optimised):
    model = jenjoi.load("kolmogorov").with_joint_error(0)
    run = kolmogorov._coarse(kolmogorov.solve(kolmogorov._random_velocity(jax.random.key(91)), 25))
    window = model.to_fields(run[-5:])[None]
    noisy = window + 0.3 * jax.random.normal(jax.random.key(0), window.shape)
    network, head = (np.std(x.denoise(noisy, 0.3) - window) for x in (model, model.without_joint_network()))
    assert network < 0.9 * head


def test_the_bundled_weights_stay_small():
    folder = Path(jenjoi.__file__).parent / "pretrained"
    for name, limit in {"ks": 5e6, "arz": 5e6, "kolmogorov": 15e6}.items():
        assert 1e5 < sum(path.stat().st_size for path in (folder / name).rglob("*")) < limit
