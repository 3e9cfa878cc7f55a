"""Samplers and guidance on a Gaussian, whose denoiser and posterior are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jenjoi.diffusion.samplers import ancestral, predictor_corrector
from jenjoi.diffusion.scaled import scaled_guidance
from jenjoi.diffusion.schedule import cosine_schedule
from jenjoi.linalg.kalman import LinearObservations
from jenjoi.methods import DPS, MMPS, SDA, Evidence

SIZE, MEMBERS = 48, 2000
PRIOR = 0.7 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
VALUES, VECTORS = (x.astype(np.float32) for x in np.linalg.eigh(PRIOR))
PICK, TARGET, VARIANCE = np.eye(SIZE, dtype=np.float32)[[10, 12]], np.float32([1.5, -0.5]), 0.2
GAIN = PRIOR @ PICK.T @ np.linalg.inv(PICK @ PRIOR @ PICK.T + VARIANCE * np.eye(2))
SEEN = LinearObservations(lambda x: x @ PICK.T, lambda u: u @ PICK, VARIANCE)
EVIDENCE = Evidence(lambda x: TARGET - x @ PICK.T, VARIANCE)


def denoise(x, sigma):
    return (x @ VECTORS * VALUES / (VALUES + sigma**2)) @ VECTORS.T


def sample(denoiser, langevin_step):
    schedule = jnp.asarray(cosine_schedule(128))
    return np.asarray(
        predictor_corrector(denoiser, jax.random.key(0), (MEMBERS, SIZE), schedule, langevin_step)
    )


def test_the_schedule_is_the_papers():
    schedule = cosine_schedule(128)
    assert schedule.shape == (129, 2)
    np.testing.assert_allclose(schedule[0], [0.001**0.5, 0.9995], rtol=1e-4)
    np.testing.assert_allclose((schedule**2).sum(axis=1), 1, atol=1e-5)
    assert schedule[-1, 1] == pytest.approx(np.hypot(1.5392e-3, 1e-3), rel=1e-3)


def test_the_solver_samples_the_prior():
    np.testing.assert_allclose(np.cov(sample(denoise, 0).T), PRIOR, atol=0.13)


def test_the_langevin_step_has_its_known_bias():
    # On N(0, 1), δ = τ / v leaves the stationary variance v = 1 / (1 − δ / 2) = 1 + τ / 2.
    schedule = jnp.asarray(cosine_schedule(128))
    x = predictor_corrector(lambda x, s: x / (1 + s**2), jax.random.key(0), (20, 4000), schedule, 0.25)
    assert x.var() == pytest.approx(1.125, abs=0.02)


def test_moment_matching_samples_the_posterior():
    samples = sample(MMPS().guide(denoise, EVIDENCE), 0)
    np.testing.assert_allclose(samples.mean(axis=0), GAIN @ TARGET, atol=0.08)
    np.testing.assert_allclose(samples.var(axis=0), np.diag(PRIOR - GAIN @ PICK @ PRIOR), rtol=0.15)


def test_scaled_guidance_adds_the_normalised_gradient_to_the_score():
    x, a, b = np.random.default_rng(0).standard_normal((3, SIZE)).astype(np.float32), 0.6, 0.8
    guided = scaled_guidance(denoise, lambda x0: SEEN.adjoint(SEEN.forward(x0) - TARGET) / VARIANCE, 1.0)
    jacobian = PRIOR @ np.linalg.inv(PRIOR + (b / a) ** 2 * np.eye(SIZE))
    gradient = (x / a @ jacobian @ PICK.T - TARGET) @ PICK @ jacobian
    score = -x @ np.linalg.inv(a**2 * PRIOR + b**2 * np.eye(SIZE))
    expected = score - gradient / np.sqrt(np.mean(gradient**2, axis=1, keepdims=True))
    np.testing.assert_allclose((a * guided(x / a, b / a) - x) / b**2, expected, atol=1e-4)


def test_scaled_guidance_takes_the_posteriors_shape_but_fits_the_data_too_well():
    mean = sample(
        scaled_guidance(denoise, lambda x0: SEEN.adjoint(SEEN.forward(x0) - TARGET), 1.0), 0.25
    ).mean(axis=0)
    assert np.corrcoef(mean, GAIN @ TARGET)[0, 1] > 0.95
    assert np.abs(PICK @ mean - TARGET).max() < np.abs(PICK @ GAIN @ TARGET - TARGET).min()


@pytest.mark.parametrize("guidance", [SDA(0.3), DPS(2.0)])
def test_sda_and_dps_follow_their_gradients(guidance):
    x, sigma = 3 * np.random.default_rng(0).standard_normal((3, SIZE)).astype(np.float32), 0.7
    jacobian = PRIOR @ np.linalg.inv(PRIOR + sigma**2 * np.eye(SIZE))
    misfit = TARGET - x @ jacobian @ PICK.T
    if isinstance(guidance, SDA):
        pull = misfit / (VARIANCE + 0.3 * sigma**2)
    else:
        pull = 2 * misfit / np.linalg.norm(misfit, axis=1, keepdims=True) / VARIANCE**0.5
    expected = x @ jacobian + sigma**2 * pull @ PICK @ jacobian
    np.testing.assert_allclose(guidance.guide(denoise, EVIDENCE)(x, sigma), expected, atol=1e-4)


def test_a_zero_gradient_gives_no_guidance():
    x = jnp.ones((2, SIZE))
    np.testing.assert_array_equal(scaled_guidance(denoise, jnp.zeros_like, 1.0)(x, 0.5), denoise(x, 0.5))


@pytest.mark.parametrize("sigmas", [[100.0], [100.0, 1.0, 0.1]])
def test_the_ancestral_sampler_is_exact_with_any_number_of_levels(sigmas):
    def draw(key, x, sigma):
        left = jnp.sqrt(VALUES * sigma**2 / (VALUES + sigma**2))
        return denoise(x, sigma) + (left * jax.random.normal(key, x.shape)) @ VECTORS.T

    samples = ancestral(draw, jax.random.key(0), jnp.zeros((8000, SIZE)), jnp.array(sigmas))
    np.testing.assert_allclose(np.cov(samples.T), PRIOR, atol=0.06)
