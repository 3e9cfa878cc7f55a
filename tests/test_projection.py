"""The autoregression that `kalman` and `verify` make of a surrogate."""

import numpy as np
import pytest
from scipy import ndimage

from jenjoi.gaussian import projection
from jenjoi.training.archive.record import read_record, surrogate_model

MEMORY = 0.8


@pytest.mark.parametrize("past", [1, 2, 3])
def test_fewer_draws_than_predictors_give_the_fields_own_dynamics(past, monkeypatch):
    monkeypatch.setattr(projection, "_SAMPLED_VALUES", 1)  # As on a large grid.
    field = ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal((3000, 64)), 3, mode="wrap")
    for frame in range(1, len(field)):
        field[frame] = MEMORY * field[frame - 1] + np.sqrt(1 - MEMORY**2) * field[frame]
    record = read_record([field], True, False)
    model = surrogate_model(record, record.dataset(past, 1, 0.15, True), past, None)

    linear = projection.projected_autoregression(model.process.surrogate.window, np.asarray(model.sea))
    np.testing.assert_allclose(np.diag(linear.step)[:6], MEMORY, atol=0.04)
    assert np.sum(linear.noise**2) / 64 == pytest.approx(1 - MEMORY**2, rel=0.1)
