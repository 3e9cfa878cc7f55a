"""Samplers and guidance on a Gaussian, whose denoiser and posterior are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jenjoi import diffusion
from jenjoi.diffusion import DPS, MMPS, SDA, Evidence, LineSearch, PredictorCorrector, Scaled, cosine_schedule
from jenjoi.diffusion.samplers import ancestral
from jenjoi.grid import Grid

SIZE, MEMBERS = 48, 2000
PRIOR = 0.7 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
VALUES, VECTORS = (x.astype(np.float32) for x in np.linalg.eigh(PRIOR))
PICK, TARGET, VARIANCE = np.eye(SIZE, dtype=np.float32)[[10, 12]], np.float32([1.5, -0.5]), 0.2
GAIN = PRIOR @ PICK.T @ np.linalg.inv(PICK @ PRIOR @ PICK.T + VARIANCE * np.eye(2))
EVIDENCE = Evidence(lambda x: TARGET - x @ PICK.T, VARIANCE)


def denoise(x, sigma):
    return (x @ VECTORS * VALUES / (VALUES + sigma**2)) @ VECTORS.T


def sample(denoiser, langevin_step):
    sampler = PredictorCorrector(langevin_step=langevin_step)
    return np.asarray(sampler.sample(denoiser, jax.random.key(0), (MEMBERS, SIZE))[0])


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
    x, _ = PredictorCorrector().sample(lambda x, s: x / (1 + s**2), jax.random.key(0), (20, 4000))
    assert x.var() == pytest.approx(1.125, abs=0.02)


def test_moment_matching_samples_the_posterior():
    samples = sample(MMPS().guide(denoise, EVIDENCE), 0)
    np.testing.assert_allclose(samples.mean(axis=0), GAIN @ TARGET, atol=0.08)
    np.testing.assert_allclose(samples.var(axis=0), np.diag(PRIOR - GAIN @ PICK @ PRIOR), rtol=0.15)


def test_scaled_guidance_adds_the_normalised_gradient_to_the_score():
    x, a, b = np.random.default_rng(0).standard_normal((3, SIZE)).astype(np.float32), 0.6, 0.8
    guided = Scaled().guide(denoise, EVIDENCE)
    jacobian = PRIOR @ np.linalg.inv(PRIOR + (b / a) ** 2 * np.eye(SIZE))
    gradient = (x / a @ jacobian @ PICK.T - TARGET) @ PICK @ jacobian
    score = -x @ np.linalg.inv(a**2 * PRIOR + b**2 * np.eye(SIZE))
    expected = score - gradient / np.sqrt(np.mean(gradient**2, axis=1, keepdims=True))
    np.testing.assert_allclose((a * guided(x / a, b / a) - x) / b**2, expected, atol=1e-4)


def test_scaled_guidance_takes_the_posteriors_shape_but_fits_the_data_too_well():
    mean = sample(Scaled().guide(denoise, EVIDENCE), 0.25).mean(axis=0)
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


@pytest.mark.parametrize("guidance", [Scaled(), LineSearch()])
def test_a_zero_gradient_gives_no_guidance(guidance):
    x, nothing = jnp.ones((2, SIZE)), Evidence(jnp.zeros_like, VARIANCE)
    np.testing.assert_array_equal(guidance.guide(denoise, nothing)(x, 0.5), denoise(x, 0.5))


def test_the_line_search_ends_where_the_cost_is_lowest_along_scaled_guidance():
    x = np.random.default_rng(0).standard_normal((3, SIZE)).astype(np.float32)
    found, scaled = (
        kind().guide(denoise, EVIDENCE)(x, 0.7) - denoise(x, 0.7) for kind in (LineSearch, Scaled)
    )
    np.testing.assert_allclose(
        found / found.std(1, keepdims=True), scaled / scaled.std(1, keepdims=True), atol=1e-3
    )
    shorter, best, longer = (EVIDENCE.costs(denoise(x, 0.7) + share * found) for share in (0.9, 1, 1.1))
    assert np.all(best < shorter)
    np.testing.assert_allclose(shorter, longer, rtol=1e-3)


def test_the_warm_sampler_leaves_the_variance_of_its_recursion():
    # With D = x / (1 + σ²), each step takes v to (v + σ²) / (1 + σ²)².
    x, path = diffusion.WarmStart(2, 2.0, 0.5).sample(
        lambda x, s: x / (1 + s**2), jax.random.key(0), (400, 100)
    )
    np.testing.assert_allclose(path.var(axis=(1, 2)), [0.16, 0.41 / 1.25**2], rtol=0.03)
    np.testing.assert_allclose(x.mean(axis=0), 0, atol=1e-5)


@pytest.mark.parametrize("guidance", [Scaled(), SDA(), DPS(), MMPS(), LineSearch()], ids=repr)
def test_from_a_guess_no_guidance_depends_on_the_units(guidance):
    def drawn(unit):
        evidence = Evidence(lambda x: unit * TARGET - x @ PICK.T, unit**2 * VARIANCE)
        guess = diffusion.Guess(jnp.full((4, SIZE), 0.2 * unit), 0.3 * unit)
        arguments = (lambda x, s: unit * denoise(x / unit, s / unit), evidence, jax.random.key(0), guess)
        return diffusion.sample_posterior(diffusion.WarmStart(), guidance, *arguments) / unit

    np.testing.assert_allclose(drawn(0.01), drawn(1.0), atol=2e-3)


@pytest.mark.parametrize("factorise", [True, False])
def test_the_background_and_the_observations_add_up_to_the_papers_cost(factorise):
    random = np.random.default_rng(0)
    past, windows = (random.standard_normal((6, frames, 1, 5)).astype(np.float32) for frames in (2, 3))
    covariance = diffusion.EnsembleCovariance.of(past, Grid((5,), (True,)), 1e3)
    held = diffusion.background(past, covariance, 0.5, iterations=12, factorise=factorise)
    both = held.and_also(Evidence(lambda x: 1 - x[:, 2, 0], jnp.full(5, 0.2)))
    departures = (windows[:, :2] - past).reshape(6, 10)
    for extra in (0.0, 0.3):
        pull = departures @ np.linalg.inv(np.cov(past.reshape(6, 10).T, ddof=0) + (0.25 + extra) * np.eye(10))
        seen = (windows[:, 2, 0] - 1) / (0.2 + extra)
        np.testing.assert_allclose(
            both.gradient(windows, extra).reshape(6, 15), np.hstack([pull, seen]), atol=5e-3
        )
        costs = (pull * departures).sum(axis=1) / 2 + (seen**2).sum(axis=1) * (0.2 + extra) / 2
        np.testing.assert_allclose(both.costs(windows, extra), costs, rtol=1e-3)
    misfits = both.misfits(windows)
    np.testing.assert_allclose(both.times_covariance(both.weighted(misfits)), misfits, atol=5e-3)


@pytest.mark.parametrize("sigmas", [[100.0], [100.0, 1.0, 0.1]])
def test_the_ancestral_sampler_is_exact_with_any_number_of_levels(sigmas):
    def draw(key, x, sigma):
        left = jnp.sqrt(VALUES * sigma**2 / (VALUES + sigma**2))
        return denoise(x, sigma) + (left * jax.random.normal(key, x.shape)) @ VECTORS.T

    samples = ancestral(draw, jax.random.key(0), jnp.zeros((8000, SIZE)), jnp.array(sigmas))
    np.testing.assert_allclose(np.cov(samples.T), PRIOR, atol=0.06)
