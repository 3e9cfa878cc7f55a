import numpy as np
import pytest
import scoringrules
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram
from scores.spatial import fss_2d

from jenjoi import metrics
from jenjoi.metrics import gaussian_crps


@given(st.integers(0, 999), st.sampled_from([1, 2, 10]), st.sampled_from([0.0, 1e3]))
def test_crps_matches_scoringrules(seed, members, offset):
    values = offset + np.random.default_rng(seed).standard_normal((members + 1, 4, 5))
    expected = scoringrules.crps_ensemble(values[0], values[1:], m_axis=0, estimator="nrg", backend="numpy")
    assert metrics.crps(values[1:], values[0]) == pytest.approx(expected.mean(), rel=1e-3)
    np.testing.assert_allclose(metrics.crps(values[1:], values[0], axis=1), expected.mean(axis=1), rtol=1e-3)


def test_skill_and_spread_by_hand():
    ensemble, truth = [[[0, 1]], [[2, 7]]], [[4, 0]]
    assert metrics.skill(ensemble, truth) == pytest.approx(np.sqrt((9 + 16) / 2))
    assert metrics.spread(ensemble) == metrics.spread(ensemble, truth) == pytest.approx(np.sqrt((1 + 9) / 2))


def test_land_is_left_out_but_a_failed_member_is_not():
    assert metrics.crps([[1, np.nan, 5], [1, np.nan, 5]], [3, 0, np.nan]) == 2
    assert np.isnan(metrics.crps([[1, 1], [1, np.nan]], [3, 0]))


def test_ranks_count_members_below_and_share_ties():
    ensemble = np.array([[0.0] * 5, [1.0] * 5])
    np.testing.assert_allclose(metrics.rank_histogram(ensemble, [-1, 0.5, 0.7, 1, np.nan]), [1, 2.5, 0.5])


def test_labelled_truth_is_matched_by_coordinate(weather, truth):
    ensemble = (truth + 3).expand_dims(member=2)
    shuffled = weather.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    assert metrics.crps(ensemble, shuffled) == pytest.approx(3, abs=0.01)


def test_shapes_must_agree():
    with pytest.raises(ValueError, match=r"\(3, 4\).*\(3, 4\)"):
        metrics.crps(np.zeros((3, 4)), np.zeros((3, 4)))


@pytest.fixture
def showers():
    fields = np.maximum(np.random.default_rng(0).standard_normal((6, 4, 9, 12)).cumsum(axis=-1), 0)
    return fields[1:], fields[0]


def test_brier_score_agrees_with_scoringrules(showers):
    ensemble, truth = showers
    expected = scoringrules.brier_score(1.0 * (truth > 1), np.mean(ensemble > 1, axis=0)).mean()
    assert metrics.brier(ensemble, truth, 1.0) == pytest.approx(expected, rel=1e-5)


def test_variogram_score_agrees_with_scoringrules(showers):
    ensemble, truth = (x[..., 0, -2:] for x in showers)
    expected = scoringrules.variogram_score(truth, ensemble.swapaxes(0, 1), p=0.5).mean() / 2
    assert metrics.variogram_score(ensemble, truth, lags=(1,)) == pytest.approx(expected, rel=1e-5)


def test_fractions_skill_agrees_with_scores(showers):
    ensemble, truth = (xr.DataArray(x, dims=["time", "y", "x"]) for x in (showers[0][0], showers[1]))
    expected = fss_2d(ensemble, truth, event_threshold=1.0, window_size=(3, 3), spatial_dims=("y", "x"))
    assert metrics.fractions_skill(ensemble.values[None], truth.values, 1.0, 3) == pytest.approx(
        expected.item(), rel=1e-5
    )


def test_power_spectrum_agrees_with_scipy_and_finds_a_slanted_wave(showers):
    frequencies, expected = periodogram(showers[0], return_onesided=False)
    waves, power = metrics.power_spectrum(showers[0], axes=1)
    np.testing.assert_allclose(1 / waves, np.abs(frequencies[1:7]))
    np.testing.assert_allclose(power, expected.mean(axis=(0, 1, 2))[1:7], rtol=1e-4)
    y, x = np.indices((40, 40))
    waves, power = metrics.power_spectrum(np.sin(2 * np.pi * (3 * x + 4 * y) / 40))
    assert waves[power > 1e-6].tolist() == [8]


def test_the_gaussian_crps_matches_scoringrules():
    mean, std, truth = np.random.default_rng(0).uniform(0.2, 3, (3, 50))
    expected = scoringrules.crps_normal(truth, mean, std)
    np.testing.assert_allclose(gaussian_crps(mean - truth, std), expected, rtol=1e-5)
