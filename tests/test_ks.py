import jax
import numpy as np
import pytest
import scipy.io

from jenjoi.systems import ks, patterns


def test_matches_an_outside_solution(shared_data):
    reference = scipy.io.loadmat(shared_data("KS_chaotic.mat"))["usol"].real[:-1].T
    ours = ks.solve(reference[100], 26, length=32 * np.pi, frame_time=0.4)
    assert np.abs(reference[125] - reference[100]).max() > 1
    np.testing.assert_allclose(ours, reference[100:126], atol=5e-3)


def test_converges_at_fourth_order():
    start = np.asarray(ks.simulate(jax.random.key(0), 1), float)[0]
    with jax.enable_x64():
        ends = [np.asarray(ks.solve(start, 2, frame_time=1.0, substeps=n)[1]) for n in (64, 128, 2048)]
    coarse, fine = (np.abs(end - ends[-1]).max() for end in ends[:2])
    assert 3.5 < np.log2(coarse / fine) < 4.5


def test_a_small_wave_grows_at_the_linear_rate():
    k = 2 * np.pi * 7 / ks.LENGTH
    start = 1e-4 * np.cos(k * np.arange(256) / 4)
    np.testing.assert_allclose(
        ks.solve(start, 2, frame_time=2.0)[1], start * np.exp(2 * (k**2 - k**4)), atol=5e-8
    )


def test_trajectories_lie_on_the_attractor():
    truth = np.asarray(ks.simulate(jax.random.key(1), frames=640))
    assert truth.shape == (640, 256)
    assert np.abs(truth.mean(axis=1)).max() < 1e-5
    assert truth.std() == pytest.approx(1.33, abs=0.1)


def test_the_sine_sensor_wraps():
    seen = np.asarray(patterns.sine((64, 256)))
    assert list(np.flatnonzero(seen[0])) == list(range(124, 132))
    assert list(np.flatnonzero(seen[16])) == [0, 1, 2, 3, 251, 252, 253, 254, 255]


def test_exponential_scans_are_whole_frames_about_ten_apart():
    seen = np.asarray(patterns.exponential(jax.random.key(0), (20_000, 3)))
    frames = np.flatnonzero(seen[:, 0])
    assert frames[0] == 9
    assert (seen == seen[:, :1]).all()
    assert np.diff(frames).mean() == pytest.approx(10, abs=0.7)


def test_observations_have_the_stated_density_and_noise():
    where, noise = jax.random.split(jax.random.key(0))
    values = np.asarray(
        patterns.observe(noise, np.ones((400, 256)), patterns.bernoulli(where, (400, 256), 0.1), 0.5)
    )
    assert np.isfinite(values).mean() == pytest.approx(0.1, abs=0.005)
    assert (np.nanmean(values), np.nanstd(values)) == pytest.approx((1, 0.5), abs=0.02)
