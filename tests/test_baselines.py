"""The paper's other methods and the smoother, given the exact denoiser of a linear-Gaussian system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jenjoi
from experiments import linear_gaussian
from experiments.linear_gaussian import CELLS, CLIMATE, DYNAMICS, NOISE
from jenjoi.cycle.smoothing import composed
from jenjoi.grid.taper import taper_matrix
from jenjoi.methods import MMPS, CondAR, CondPF, JointAR, JointPF, NoisyConditional
from jenjoi.methods.resampling import effective_size, parents, tempered
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.scores import Scores
from jenjoi.training.tuning.tune import tune


@pytest.fixture(scope="module")
def frame():
    """A start, and one frame of observations far from its forecast."""
    start, seen = linear_gaussian.simulate(np.random.default_rng(3), 1), np.full((1, CELLS), np.nan)
    seen[0, [1, 5]] = (DYNAMICS @ start[0])[[1, 5]] + [1.0, -1.0]
    return start, seen


@pytest.mark.parametrize(
    "method", [JointAR(MMPS(8), steps=48), CondAR(MMPS(), steps=48)], ids=["joint", "conditional"]
)
@pytest.mark.slow
def test_from_an_exact_past_a_step_samples_the_posterior(exact_model, frame, method):
    means, variances = linear_gaussian.kalman_filter(frame[0][0], frame[1])
    model = exact_model
    if isinstance(method, CondAR):  # With no training, a model is the Gaussian of its data.
        record = linear_gaussian.simulate(np.random.default_rng(0), 10_000)
        model = jenjoi.train([record], 1, 1, periodic=True, steps=0, conditional=True)
    result = jenjoi.filter(model, frame[1], NOISE, frame[0], 500, method)
    np.testing.assert_allclose(result.mean, means, atol=0.08)
    assert np.mean(result.spread**2 / variances) == pytest.approx(1, abs=0.15)


def test_a_volatile_method_believes_the_observations(exact_model, frame):
    result = jenjoi.filter(exact_model, frame[1], NOISE, frame[0], 1, JointAR(volatile=True))
    assert np.nanmax(np.abs(result.mean - frame[1])) < 0.05


def test_a_model_error_makes_a_conditional_method_heed_the_observations(gaussian_model, frame):
    def misfit(share):
        method = CondAR(MMPS(), steps=8, model_error=share)
        result = jenjoi.filter(gaussian_model, frame[1], NOISE, frame[0], 50, method)
        return np.nanmean(np.abs(result.mean - frame[1]))

    assert misfit(1.0) < 0.7 * misfit(1e-6)


def test_calibration_can_move_the_model_error_from_zero(gaussian_model):
    class Cases:
        def scores(self, model, method):
            sums = np.ones((len(Scores._fields), 1, 1))
            sums[1], sums[2] = 0.01 + abs(method.model_error - 0.016), 0
            return Scores.of_runs([sums], 1)

    model = tune(gaussian_model, "cond_pf", Cases(), Budget())
    assert jenjoi.methods.resolve("cond_pf", model=model).model_error == 0.016


@pytest.mark.parametrize(("kind", "name", "steps"), [(JointPF, "ks", 48), (CondPF, "ks-conditional", 16)])
@pytest.mark.slow
def test_particle_filters_keep_the_pasts_that_foresaw_the_observations(ks_twin, kind, name, steps):
    initial, observations, truth = ks_twin
    pasts = np.stack([initial, -initial, initial, np.roll(initial, 40, axis=1)])
    method = kind(steps=steps, effective_share=(0.2, 0.9))
    result = jenjoi.filter(jenjoi.load(name), observations[:5], 0.5, pasts, method=method)
    assert np.abs(result.ensemble - truth[:5]).mean(axis=(1, 2)).max() < 0.15
    assert 1 <= result.info.effective_size[0] <= 2.01


@pytest.mark.parametrize("dense_rows", [0, CELLS], ids=["iterative", "factorised"])
def test_noisy_conditional_swaps_the_climate_for_the_background(exact_model, dense_rows):
    random, sigma, scale = np.random.default_rng(0), 0.7, float(exact_model.scale[0, 0])
    pasts, noisy = (
        np.float32(random.normal(size=(30, 1, 1, CELLS))),
        np.float32(random.normal(size=(30, 2, 1, CELLS))),
    )
    method = NoisyConditional(bandwidth=2.0, dense_rows=dense_rows, iterations=CELLS)
    found = jax.jit(method.prior_denoiser(exact_model, pasts))(noisy, sigma)
    x, noise = noisy.reshape(30, -1), sigma**2 * np.eye(2 * CELLS)
    score = -x @ np.linalg.inv(linear_gaussian.WINDOW / scale**2 + noise)
    score[:, :CELLS] += x[:, :CELLS] @ np.linalg.inv(CLIMATE / scale**2 + noise[:CELLS, :CELLS])
    background = np.cov(pasts[:, 0, 0].T, bias=True) * taper_matrix(CELLS, 2.0, periodic=True)
    score[:, :CELLS] -= (noisy[:, :1] - pasts)[:, 0, 0] @ np.linalg.inv(background + noise[:CELLS, :CELLS])
    np.testing.assert_allclose(found.reshape(30, -1), x + sigma**2 * score, atol=0.05)


def test_a_model_of_the_wrong_kind_is_refused(weather_model):
    for method in ("enjoi", "joint_ar", "joint_pf"):
        with pytest.raises(ValueError, match="needs a joint model, but this is a conditional one"):
            jenjoi.filter(jenjoi.load("ks-conditional"), np.zeros((5, 256)), 1.0, method=method)
    with pytest.raises(ValueError, match="marginal=True"):
        jenjoi.filter(weather_model, np.zeros((5, 7, 9)), 1.0, method="noisy_conditional")


@jax.jit
def resampled(key, log_weights):
    weights = tempered(log_weights, (0.5, 0.9))
    return (
        effective_size(log_weights),
        effective_size(weights),
        jax.nn.softmax(weights),
        parents(key, weights),
    )


@given(st.integers(0, 1000), st.floats(-2, 8))
def test_tempering_keeps_half_the_particles_and_resampling_is_fair(seed, log_scale):
    log_weights = np.float32(10**log_scale * np.random.default_rng(seed).standard_normal(20))
    before, after, weights, chosen = jax.device_get(resampled(jax.random.key(seed), log_weights))
    assert after == pytest.approx(before, rel=1e-4) if before >= 10 else 10 - 1e-3 <= after <= 18 + 1e-3
    assert np.abs(np.bincount(chosen, minlength=20) - 20 * weights).max() < 1 + 1e-4


@pytest.mark.parametrize(("frames", "stride", "limit"), [(5, 1, 99), (12, 1, 99), (13, 3, 20)])
def test_each_frame_comes_from_the_window_in_which_it_is_most_central(frames, stride, limit, monkeypatch):
    monkeypatch.setattr("jenjoi.cycle.smoothing._MOST_VALUES_AT_ONCE", limit)
    frame_numbers = 10 * jnp.arange(2.0 * frames).reshape(2, frames)
    out = jax.jit(composed(lambda x, *_: x + jnp.arange(5), 5, stride))(frame_numbers, 1.0) - frame_numbers
    np.testing.assert_array_equal(out[:, [0, 1, -2, -1]], [[0, 1, 3, 4]] * 2)
    assert np.abs(out[:, 2:-2] - 2).max() <= stride // 2


def test_the_smoother_gives_the_gaussian_posterior():
    frames, random = 9, np.random.default_rng(0)
    lagged = [np.linalg.matrix_power(DYNAMICS, lag) @ CLIMATE for lag in range(frames)]
    prior = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(frames)] for i in range(frames)]
    )
    eigen = tuple(jnp.asarray(x, jnp.float32) for x in np.linalg.eigh(prior[: 7 * CELLS, : 7 * CELLS]))
    record = linear_gaussian.simulate(random, 2000)
    model = jenjoi.from_denoiser(
        linear_gaussian.exact_denoiser, eigen, [record], 3, 4, periodic=True, calibrate=False
    )
    seen = random.random(frames * CELLS) < 0.25
    values = record[:frames].ravel() + NOISE * random.standard_normal(seen.shape)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + NOISE**2 * np.eye(seen.sum()))
    variances = np.diag(prior - gain @ prior[seen])
    observations = np.where(seen, values, np.nan).reshape(frames, CELLS)
    result = jenjoi.smooth(model, observations, NOISE, members=300, guidance=MMPS(5), steps=48, stride=1)
    assert np.sqrt(np.mean((result.mean.ravel() - gain @ values[seen]) ** 2 / variances)) < 0.2
    assert np.mean(result.spread.ravel() ** 2 / variances) == pytest.approx(1, abs=0.15)


def test_the_smoother_starts_from_the_frames_that_it_is_given(exact_model, frame):
    start, unseen = frame[0], np.full((1, CELLS), np.nan)
    result = jenjoi.smooth(exact_model, unseen, NOISE, start, 300, guidance=MMPS(8), steps=48)
    np.testing.assert_allclose(result.mean, start @ DYNAMICS.T, atol=0.1)
    assert np.mean(result.spread**2) == pytest.approx(linear_gaussian.FORCING[0, 0], rel=0.15)


def test_the_smoother_numbers_its_frames_on_from_its_initial_state(exact_model, frame):
    state = jenjoi.filter(exact_model, frame[1], NOISE, frame[0], method="letkf").state.replace(frame=7)
    assert jenjoi.smooth(exact_model, frame[1], NOISE, state, steps=32).state.frame == 8
