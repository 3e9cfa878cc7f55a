"""The fixed-lag smoother."""

import jax
import numpy as np
import pytest

import jenjoi
from experiments.linear_gaussian import CELLS, DYNAMICS, FORCING, NOISE, simulate
from jenjoi.methods import LETKF


def rauch_tung_striebel(start, observations):
    """The smoothed means and variances, from an exact start."""
    mean, covariance, steps = start, np.zeros((CELLS, CELLS)), []
    for frame in observations:
        forecast, spread, seen = (
            DYNAMICS @ mean,
            DYNAMICS @ covariance @ DYNAMICS.T + FORCING,
            ~np.isnan(frame),
        )
        gain = np.linalg.solve(spread[seen][:, seen] + NOISE**2 * np.eye(seen.sum()), spread[seen]).T
        mean, covariance = forecast + gain @ (frame - forecast)[seen], spread - gain @ spread[seen]
        steps.append((forecast, spread, mean, covariance))
    smoothed = [steps[-1][2:]]
    for (*_, mean, covariance), (forecast, spread, *_) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain, later = covariance @ DYNAMICS.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later[0] - forecast), covariance + gain @ (later[1] - spread) @ gain.T)
        )
    return np.array([mean for mean, _ in smoothed]), np.array(
        [np.diag(covariance) for _, covariance in smoothed]
    )


@pytest.fixture(scope="module")
def twin():
    random = np.random.default_rng(4)
    truth = simulate(random, 13)
    return truth[:1], np.where(
        random.random((12, CELLS)) < 0.3, truth[1:] + NOISE * random.normal(size=(12, CELLS)), np.nan
    )


@pytest.mark.parametrize("method", ["transform", LETKF(np.inf, 1.0)], ids=["transform", "letkf"])
def test_many_members_give_the_rauch_tung_striebel_smoother(gaussian_model, twin, method):
    start, observations = twin
    # A lag of 3 is that smoother of the record up to three frames later.
    each = [rauch_tung_striebel(start[0], observations[: t + 4]) for t in range(12)]
    means, variances = (np.array([found[part][t] for t, found in enumerate(each)]) for part in (0, 1))
    filtered = np.array([rauch_tung_striebel(start[0], observations[: t + 1])[0][t] for t in range(12)])
    result = jenjoi.filter(gaussian_model, observations, NOISE, start, 400, method, lag=3)
    errors = [np.sqrt(np.mean((mean - means) ** 2 / variances)) for mean in (result.mean, filtered)]
    assert errors[0] < 0.14 < errors[1] / 2.5
    assert np.mean(result.spread**2 / variances) == pytest.approx(1, abs=0.06)


def test_chunks_and_saved_states_repeat_the_unbroken_smoother(gaussian_model, twin, tmp_path):
    def stream(observations, initial=twin[0], **options):
        return list(
            jenjoi.stream(gaussian_model, observations, NOISE, initial, method="letkf", lag=5, **options)
        )

    (whole,) = stream(twin[1])
    for _ in range(2):
        chunks = stream(twin[1], chunk=4, keep="moments", checkpoint=tmp_path / "chunks")
        np.testing.assert_allclose(np.concatenate([c.spread for c in chunks]), whole.spread, atol=1e-5)
    jenjoi.save(chunks[1].state, tmp_path / "state")
    (rest,) = stream(twin[1][8:], jenjoi.load(tmp_path / "state"))
    np.testing.assert_allclose(
        np.concatenate([rest.revised, rest.ensemble], axis=1), whole.ensemble[:, 3:], atol=1e-5
    )


def test_a_lag_leaves_the_filter_alone_and_its_memory_does_not_grow_with_the_record(gaussian_model, twin):
    def run(observations, lag):
        return jenjoi.filter(gaussian_model, observations, NOISE, twin[0], method="letkf", lag=lag)

    np.testing.assert_allclose(run(twin[1], 5).state.window, run(twin[1], 0).state.window, atol=1e-4)
    assert jax.eval_shape(lambda y: run(y, 5).state.earlier, np.zeros((9999, CELLS))).shape == (
        10,
        5,
        1,
        CELLS,
    )
