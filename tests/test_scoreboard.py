"""The scoreboard's rivals against independent answers, its scores, and its cache."""

import dataclasses
import json

import numpy as np
import pytest
import scoringrules

import jenjoi
from experiments import linear_gaussian
from experiments.scoreboard import cases, scoring, table
from experiments.scoreboard.board import Board
from experiments.scoreboard.rivals import kriging, linear, neighbours
from experiments.scoreboard.rivals.shifted import shifted_kalman
from experiments.scoreboard.trial import Case, Estimate, Files, Rival, Training, Trial, grid, random_of


@pytest.fixture(scope="module")
def ring():
    """What the rivals get of the linear ring, and the true Kalman filter's means and variances."""
    random = np.random.default_rng(0)
    record, truth = np.split(linear_gaussian.simulate(random, 20_200), [20_000])
    reports = np.where(
        random.random(truth.shape) < 0.3, truth + 0.5 * random.normal(size=truth.shape), np.nan
    )
    given = linear.Sampled(linear.Archive(record, np.arange(20_000)), reports, np.arange(200), 0.5)
    return given, *linear_gaussian.kalman_filter(0 * truth[0], reports, covariance=linear_gaussian.CLIMATE)


@pytest.mark.parametrize(
    "rival",
    [
        lambda given: linear.eof_kalman(given, 8, 1, 1e-5),
        lambda given: linear.eof_kalman(given, 8, 2, 1e-5),
        lambda given: linear.cell_kalman(given, 1e-4),
        lambda given: shifted_kalman(given, 8, 1, 1e-5),
    ],
    ids=["EOFs", "second order", "all cells", "shifted"],
)
def test_each_fitted_kalman_filter_finds_the_true_one(ring, rival):
    given, means, variances = ring
    found = rival(given)
    np.testing.assert_allclose(found.mean, means, atol=0.1)
    np.testing.assert_allclose(found.spread**2, variances, rtol=0.1)
    assert linear.optimal_interpolation(given).spread.mean() > 1.1 * found.spread.mean()


def test_a_settled_gain_gives_the_same_filter(ring):
    given, _, _ = ring
    reports = np.where(np.arange(8) % 3 == 0, np.nan_to_num(given.reports), np.nan)
    means, _ = linear_gaussian.kalman_filter(np.zeros(8), reports, covariance=linear_gaussian.CLIMATE)
    found = linear.cell_kalman(dataclasses.replace(given, reports=reports), 1e-4)
    np.testing.assert_allclose(found.mean, means, atol=0.1)


def test_kriging_finds_a_covariate_and_has_an_honest_spread():
    random = np.random.default_rng(0)
    places, heights = random.uniform(size=(80, 2)), random.normal(size=(80, 1))
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 0.3) + 0.05 * np.eye(80)
    values = random.multivariate_normal(np.zeros(80), covariance, 60) - 6 * heights.T
    seen, wanted = (kriging.Stations(values[:, s], places[s], heights[s]) for s in (slice(60), slice(60, 80)))
    found, plain = (kriging.universal(seen, wanted, False, each) for each in (True, False))
    exact = (values[:, :60] + 6 * heights[:60].T) @ np.linalg.solve(
        covariance[:60, :60], covariance[:60, 60:]
    )
    errors = [np.std(mean - wanted.values) for mean in (found.mean, exact - 6 * heights[60:].T, plain.mean)]
    assert errors[0] < 1.05 * errors[1] < errors[2] / 5
    assert np.sqrt(np.mean(found.spread**2)) == pytest.approx(errors[0], rel=0.1)


def test_nearby_gauges_are_the_weighted_quantiles():
    seen = kriging.Stations(np.array([[5, 1, np.nan]]), np.array([[1], [-2], [0.1]]), np.zeros((3, 0)))
    wanted = kriging.Stations(np.zeros((1, 0)), np.zeros((1, 1)), np.zeros((1, 0)))
    found = neighbours.nearby_gauges(seen, wanted, 2)
    np.testing.assert_allclose(np.ravel(found.mean + found.anomalies), [1, 1] + [5] * 8)
    assert neighbours.inverse_distance(seen, wanted, 2).mean.item() == pytest.approx(4.2, abs=0.01)


def test_dineofs_filter_in_time_is_on():
    pytest.importorskip("pydineof")
    from experiments.scoreboard.rivals.peers import dineof

    random = np.random.default_rng(0)
    truth = np.sin(np.arange(60) / 8)[:, None, None] * random.normal(size=(5, 4))
    gappy = np.where(random.random(truth.shape) < 0.7, np.nan, truth + 0.3 * random.normal(size=truth.shape))
    off, on = (np.std(dineof(gappy, np.arange(60), 2, strength).mean - truth) for strength in (0, 0.4))
    assert on < 0.8 * off


def test_scores_match_scoringrules_and_a_rivals_spread_is_tuned():
    truth = 2 * np.random.default_rng(1).standard_normal((100, 200))
    trial, timid = Trial(None, None, None, truth), Estimate(np.zeros(truth.shape), 0.1)
    factor, _ = scoring.best_factor(timid, trial, -np.inf)
    members = scoring.members_of(timid, factor)
    np.testing.assert_allclose(members.std(axis=0), 0.1 * factor, rtol=1e-4)
    found = scoring.summary(scoring.block_sums(members, trial)[None])
    assert found["spread/skill"] == pytest.approx(0.95, abs=0.07)
    expected = scoringrules.crps_ensemble(truth, members, 0, estimator="nrg", backend="numpy").mean()
    assert (found["crps"], found["rmse"]) == pytest.approx((expected, np.sqrt(np.mean(truth**2))))
    members[:, 0, 0] = np.nan
    assert scoring.summary(scoring.block_sums(members, trial)[None])["rmse"] > 1e9


def test_the_error_bar_is_that_of_repeated_scoreboards():
    sums = np.random.default_rng(0).gamma(50, size=(2, 2000, 1, 10, 4))
    ratios, errors = np.transpose([scoring.ratio(*pair, scoring.SQUARE) for pair in zip(*sums, strict=True)])
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1)


@pytest.mark.slow
def test_a_case_is_trained_and_tuned_once_and_never_on_the_test_split(tmp_path, monkeypatch, gaussian_model):
    calls = []

    def trial(files, split, index):
        truth = linear_gaussian.simulate(random := random_of(split, index), 12)
        seen = truth + 0.3 * random.standard_normal(truth.shape)

        def ours(model, **options):
            return jenjoi.filter(model, seen, 0.3, **options).ensemble

        return Trial(Training("ring", lambda: [truth]), ours, (split, seen), truth)

    def shrunk(given, share):
        calls.append((given[0], share))
        return Estimate(share * given[1])

    monkeypatch.setattr(jenjoi, "train", lambda *_, **__: calls.append("trained") or gaussian_model)
    rivals = [
        Rival("shrunk", shrunk, grid(share=(0, 0.9))),
        Rival("zero", lambda given: Estimate(0 * given[1])),
    ]
    board = Board(Files(None, tmp_path), tmp_path, "test")
    for _ in range(2):
        board.report([Case("ring", "", "", trial, rivals), *cases.named(["barometers"])])
    assert calls == [("validation", 0), ("validation", 0.9), ("test", 0.9), "trained"]
    missing, ring = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert (ring["crps"]["rival"], ring["rmse"]["ratio"] < 1) == ("shrunk", True)
    assert table.cells(missing)[1] == "not run"


def test_a_case_that_the_library_refuses_says_so(tmp_path):
    trial = Trial(Training("nothing", lambda: [np.zeros((1, 4))]), None, None, np.zeros((3, 4)))
    row = Board(Files(None, tmp_path), tmp_path).row(Case("short", "", "", lambda *_: trial, []))
    assert row["problem"].startswith("cannot run yet: data has at most 1 frames")


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.BOARD[len(cases.GROUPS["simulated"]) :], ids=lambda case: case.name)
def test_every_record_gives_both_splits_something_of_their_own_to_score(case, shared_data, tmp_path):
    files = Files(shared_data("README.md").parent, tmp_path)
    validation, test = (case.trial(files, split, 0).truth for split in ("validation", "test"))
    assert min(np.isfinite(validation).sum(), np.isfinite(test).sum()) > 100
    assert validation.shape != test.shape or not np.array_equal(validation, test, equal_nan=True)
