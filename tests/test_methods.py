"""What the two filters achieve."""

import dataclasses

import jax
import numpy as np
import pytest

import jenjoi
from experiments import linear_gaussian
from jenjoi import metrics
from jenjoi.methods import EnJoi, EnSF, JointPF, Scaled, Transform
from jenjoi.methods.transform.search import DETERMINISTIC
from jenjoi.systems import ks, lorenz63, lorenz96, patterns


def test_transform_tends_to_the_kalman_filter(exact_model):
    found = linear_gaussian.compare(exact_model, "transform", members=300, frames=12)
    assert found["mean error"] < 0.08
    assert found["variance ratio"] == pytest.approx(1, abs=0.04)
    assert found["variance scatter"] < 0.1


@pytest.mark.slow
def test_enjoi_gives_the_same_dense_and_matrix_free(exact_model):
    random = np.random.default_rng(0)
    initial, observations = random.standard_normal((20, 1, 8)), random.standard_normal((1, 8))
    dense, free = (
        jenjoi.filter(
            exact_model, observations, 0.5, initial, method=EnJoi(4, dense_rows=rows, iterations=30)
        ).ensemble
        for rows in (8, 0)
    )
    assert np.std(dense - free) < 2e-3 * np.std(dense)


@pytest.mark.parametrize("name", jenjoi.methods.NAMES)
def test_every_filter_uses_its_observations(gaussian_model, name):
    random = np.random.default_rng(2)
    truth = linear_gaussian.simulate(random, 12)
    observations, method = truth + 0.3 * random.standard_normal(truth.shape), jenjoi.methods.resolve(name)
    if name == "joint_pf":  # As the paper runs it. Ten steady particles hardly follow.
        method = JointPF(Scaled(), volatile=True)
    if name == "ensf":  # Its published constants suit far more exact observations than these.
        method = EnSF(blur=0.5, strength=4.0)
    members = 200 if name == "bootstrap" else 10
    seeing, blind = (
        metrics.skill(jenjoi.filter(gaussian_model, y, 0.3, None, members, method).ensemble[:, 4:], truth[4:])
        for y in (observations, np.nan * observations)
    )
    assert seeing < 0.6 * blind


@pytest.mark.slow
def test_enjoi_finds_the_truth_at_the_papers_settings(ks_model, ks_twin):
    _, observations, truth = ks_twin
    result = jenjoi.filter(ks_model, observations[:10], 0.5, None, 4, "enjoi")
    assert metrics.skill(result.ensemble[:, 5:], truth[5:10]) < 0.3 * truth.std()


@pytest.mark.slow
def test_a_cold_start_comes_within_a_tenth_of_the_climate_in_forty_frames(ks_model, ks_twin):
    _, observations, truth = ks_twin
    result = jenjoi.filter(ks_model, observations, 0.5)
    assert metrics.skill(result.ensemble[:, 40:], truth[40:]) < 0.1 * truth.std()


def test_transform_finds_the_truth_with_honest_innovations(ks_model, ks_twin):
    _, observations, truth = ks_twin
    result, blind = (jenjoi.filter(ks_model, y, 0.5) for y in (observations, np.nan * observations))
    errors = [metrics.skill(each.ensemble[:, 40:], truth[40:]) for each in (result, blind)]
    assert errors[0] < errors[1] / 3
    drawn = np.nanmean((observations - truth)[20:] ** 2) / 0.5**2  # This sample of the noise is 5% large.
    assert result.info.innovation[4:].mean() == pytest.approx(drawn, abs=0.1)
    np.testing.assert_array_equal(result.info.observed, np.isfinite(observations).reshape(12, -1).sum(axis=1))


@pytest.mark.slow
def test_transform_holds_the_truth_long_after_a_forecast_has_lost_it(ks_model):
    keys = jax.random.split(jax.random.key(8), 3)
    initial, truth = np.split(np.asarray(ks.simulate(keys[0], 484)), [4])
    observations = patterns.observe(keys[1], truth, patterns.bernoulli(keys[2], truth.shape), 0.1)
    seeing, blind = (
        metrics.crps(list(jenjoi.stream(ks_model, y, 0.1, initial, chunk=60))[-1].ensemble, truth[-60:])
        for y in (observations, np.nan * observations)
    )
    assert seeing < 0.01 < blind / 10


def test_noise_seldom_raises_a_false_alarm_and_an_error_of_the_start_does(ks_model, ks_twin):
    initial, _, truth = ks_twin

    def alarm(keys, start):
        observations = patterns.observe(keys[1], truth, patterns.bernoulli(keys[0], truth.shape), 0.5)
        return (
            jenjoi.filter(ks_model, np.array(observations), 0.5, start, key=keys[2]).info.inflation.max()
            > 1.1
        )

    keys = jax.random.split(jax.random.key(0), (12, 3))
    assert sum(alarm(each, initial) for each in keys) <= 1
    assert all(alarm(each, np.roll(initial, 2, axis=1)) for each in keys[:3])


@pytest.mark.parametrize("start", ["blurred", "wrong", "cold"])
def test_transform_recovers_from_a_bad_start(ks_model, ks_twin, start):
    initial, _, truth = ks_twin
    where, noise, other = jax.random.split(jax.random.key(5), 3)
    observations = patterns.observe(noise, truth, patterns.bernoulli(where, truth.shape, 0.5), 0.1)
    initial = {"blurred": patterns.box_blur(initial), "wrong": ks.simulate(other, 4), "cold": None}[start]
    result = jenjoi.filter(ks_model, observations, 0.1, initial)
    assert metrics.crps(result.ensemble[:, 50:], truth[50:]) < 0.02
    assert start == "cold" or result.info.inflation[0] > 100


def test_inflation_adapts_to_a_wrong_model(ks_model):
    keys = jax.random.split(jax.random.key(6), 3)
    initial, truth = np.split(np.asarray(ks.simulate(keys[0], 304, length=67.2)), [4])
    observations = patterns.observe(keys[1], truth, patterns.bernoulli(keys[2], truth.shape), 0.5)
    results = list(jenjoi.stream(ks_model, observations, 0.5, initial, chunk=60))
    assert metrics.crps(np.concatenate([r.ensemble for r in results], axis=1), truth) < 0.11
    assert results[-1].info.inflation.mean() > 1.05


def test_with_nothing_observed_the_spread_settles_at_the_climates(ks_model, ks_twin):
    *_, last = jenjoi.stream(ks_model, np.full((2040, 256), np.nan), 0.5, ks_twin[0], chunk=60)
    assert metrics.spread(last.ensemble) / np.sqrt(0.9) == pytest.approx(1.31, rel=0.12)


@pytest.mark.slow
def test_forecasting_again_tracks_a_nonlinear_system_better():
    record, truth = np.split(np.asarray(lorenz63.simulate(jax.random.key(0), 3000)), [2000])
    model = jenjoi.from_simulator(lambda x: lorenz63.solve(x, 2)[-1], [record])
    observations = truth + 2**0.5 * np.random.default_rng(0).standard_normal(truth.shape)
    initial = record[-1:] + 0.3 * np.random.default_rng(1).standard_normal((10, 1, 3))
    settings = DETERMINISTIC[-1]
    errors = [
        metrics.skill(jenjoi.filter(m, observations, 2**0.5, initial).ensemble, truth, axis=1).mean()
        for m in (dataclasses.replace(settings, again=0.0).put_in(model), settings.put_in(model))
    ]
    assert errors[1] < 0.4 < errors[0]


@pytest.mark.slow
def test_inner_members_bring_ten_closer_to_the_kalman_filter(gaussian_model):
    errors = [linear_gaussian.compare(gaussian_model, Transform(inner_members=n), 10, 30) for n in (0, 80)]
    assert errors[1]["mean error"] < 0.75 * errors[0]["mean error"]
    assert errors[1]["variance ratio"] == pytest.approx(1, abs=0.12)


def test_exact_observations_are_fitted(ks_model, ks_twin):
    initial, noisy, truth = ks_twin
    seen = np.isfinite(noisy)
    result = jenjoi.filter(ks_model, np.where(seen, truth, np.nan), 0.0, 0.9 * initial)
    assert np.abs(result.ensemble - truth)[:, seen].max() < 1e-3
    assert metrics.skill(result.ensemble[:, 30:], truth[30:]) < 0.01


def test_no_matrix_of_cells_by_cells_and_no_callback(ks_model, ks_twin):
    def program(frames):
        return str(
            jax.make_jaxpr(lambda m, y: jenjoi.filter(m, y, 0.5, ks_twin[0]).mean)(
                ks_model, np.zeros((frames, 256))
            )
        )

    short, long = program(10), program(1000)
    assert "256,256" not in long
    assert "callback" not in long
    assert short.count(" = ") == long.count(" = ")


@pytest.mark.parametrize("settings", [{"levels": -1}, {"ensemble_weight": 1.5}, {"bandwidth": (3, 0)}])
def test_settings_out_of_range_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Transform(**settings)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_wrong_std_is_found_named_and_costs_little(ks_model, ks_twin, factor):
    initial, observations, truth = ks_twin
    right = jenjoi.filter(ks_model, observations, 0.5, 0.99 * initial)
    with pytest.warns(UserWarning, match="std seems wrong"):
        wrong = jenjoi.filter(ks_model, observations, factor * 0.5, 0.99 * initial)
    assert wrong.std_factor * factor == pytest.approx(np.nanstd(observations - truth) / 0.5, rel=0.05)
    assert metrics.skill(wrong.ensemble, truth) < 1.25 * metrics.skill(right.ensemble, truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rejected|std seems")
def test_on_lorenz96_noise_is_told_from_a_lost_field(optimised):
    record, truth = np.split(np.asarray(lorenz96.simulate(jax.random.key(0), 1400)), [800])
    model = jenjoi.from_simulator(lambda x: lorenz96.solve(x, 2)[-1], [record], periodic=True)
    random = np.random.default_rng(0)
    normal, heavy = random.standard_normal(truth.shape), random.standard_t(3, truth.shape) / 3**0.5

    def run(noise, std, start=record[-1:]):
        result = jenjoi.filter(model, truth + noise, std, start + 0.3 * normal[:10, None])
        return metrics.skill(result.ensemble[:, 100:], truth[100:]), result.std_factor * std

    right, _ = run(normal, 1.0)
    assert right < 0.3
    for error, std in [run(normal, 0.5), run(normal, 2.0), run(normal, 1.0, record[:1])]:
        assert (error < 1.25 * right, std) == (True, pytest.approx(1, abs=0.05))
    assert run(heavy, 1.0)[0] < 1.25 * right
