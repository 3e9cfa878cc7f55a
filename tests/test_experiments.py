import numpy as np
import pytest
import scoringrules

from experiments import baselines, linear_gaussian, tables


def test_the_docs_show_the_recorded_results():
    page = tables.PAGE.read_text(encoding="utf-8")
    assert page.count("<!-- table:") == 5
    assert tables.render(page) == page


def test_the_gaussian_crps_matches_scoringrules():
    truth, mean, std = np.random.default_rng(0).uniform(0.1, 2, (3, 50))
    expected = scoringrules.crps_normal(truth, mean, std, backend="numpy").mean()
    assert baselines.gaussian_crps(mean, std, truth) == pytest.approx(expected)


def test_the_fitted_kalman_filter_finds_the_true_one():
    random = np.random.default_rng(0)
    record, truth = np.split(linear_gaussian.simulate(random, 20_060), [20_000])
    observations = np.where(
        random.random(truth.shape) < 0.3, truth + 0.5 * random.normal(size=truth.shape), np.nan
    )
    means, variances = linear_gaussian.kalman_filter(record[-1], observations)
    mean, std = baselines.kalman_filter(record, observations, 0.5)
    np.testing.assert_allclose(mean[20:], means[20:], atol=0.1)
    np.testing.assert_allclose(std[20:] ** 2, variances[20:], rtol=0.1)
    assert baselines.optimal_interpolation(record, observations, 0.5)[1].mean() > 1.1 * std.mean()
