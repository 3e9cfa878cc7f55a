"""The other generative filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from experiments import linear_gaussian
from jenjoi import metrics
from jenjoi.methods import DAISI, EnSF, FlowDAS
from jenjoi.systems import lorenz96


@pytest.mark.parametrize(
    "method", [EnSF(strength=0), DAISI(20, iterations=0), FlowDAS(20, strength=0)], ids=str
)
def test_without_its_guidance_a_filter_loses_the_truth(gaussian_model, method):
    truth = linear_gaussian.simulate(np.random.default_rng(2), 12)
    result = jenjoi.filter(gaussian_model, truth, 0.3, method=method)
    assert metrics.skill(result.ensemble[:, 4:], truth[4:]) > 0.7 * truth[4:].std()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_surges_weights_give_the_kalman_posterior(gaussian_model):
    # Euler's scheme loses 6% of the variance in 40 steps, whatever the weights.
    weighted, plain = (
        linear_gaussian.compare(gaussian_model, FlowDAS(steps, 2.0, 1, surge), 2000, 3)
        for steps, surge in ((160, True), (40, False))
    )
    assert weighted["mean error"] < 0.12 < 0.2 < plain["mean error"]
    assert weighted["variance ratio"] == pytest.approx(1, abs=0.08)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_ensf_reaches_its_published_error_on_lorenz96():
    # Bao, Zhang and Zhang report 0.193, on 100 variables whose arctangents are seen with noise 0.05.
    truth = np.asarray(lorenz96.simulate(jax.random.key(0), 150, cells=100, frame_time=0.1))
    model = jenjoi.from_simulator(lambda x: lorenz96.solve(x, 2, frame_time=0.1)[1], [truth], periodic=True)
    observations = np.arctan(truth) + 0.05 * np.random.default_rng(0).standard_normal(truth.shape)
    result = jenjoi.filter(model, observations, 0.05, members=20, method="ensf", operator=jnp.arctan)
    assert metrics.skill(result.ensemble, truth, axis=1)[100:].mean() < 1.25 * 0.193
