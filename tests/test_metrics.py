import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st

from jenjoi import metrics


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
