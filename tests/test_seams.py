"""The places where a grid, a normalisation, a method or a network of another kind plugs in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from scipy.ndimage import map_coordinates

import jenjoi
from jenjoi.grid import Grid
from jenjoi.methods import Method, diagnose
from jenjoi.model.normalisation import Warp


def test_distances_go_the_short_way_round_a_ring_only():
    assert Grid((10, 10), (True, False)).distances([1, 1], [8, 5]) == pytest.approx(5)
    assert Grid((10, 10), (False, True)).distances([1, 1], [4, 7]) == pytest.approx(5)


def test_stencils_interpolate_as_scipy_does():
    random = np.random.default_rng(0)
    values, points = random.normal(size=(4, 5, 6)), random.uniform(0, 4, (20, 3))
    cells, weights = Grid(values.shape, (True,) * 3).stencils(points)
    expected = map_coordinates(values, points.T, order=1, mode="grid-wrap")
    np.testing.assert_allclose(np.sum(weights * values.ravel()[cells], axis=1), expected)


class Logarithm(Warp):
    def forward(self, values):
        return jnp.log(values)

    def inverse(self, warped):
        return jnp.exp(warped)


def test_a_warped_model_is_observed_and_read_in_the_users_units(gaussian_model):
    truth = np.exp(0.3 * np.sin(np.arange(8.0))) + np.zeros((4, 1))
    result = jenjoi.filter(gaussian_model.replace(warp=Logarithm()), truth, 0.1, members=40, method="letkf")
    assert result.ensemble.min() > 0
    assert np.abs(result.mean - truth)[1:].mean() < 0.2


class Ledger(struct.PyTreeNode):
    windows: jax.Array


class Clock(Method):
    def initial_memory(self, model, window):
        return Ledger(jnp.int32(0))

    def analyse(self, model, past, memory, likelihood, key):
        window = jnp.concatenate([past, past[:, -1:]], axis=1)
        info = diagnose(likelihood, window).plus(frame=likelihood.frames[0], windows=memory.windows)
        return window, Ledger(memory.windows + 1), info


def test_a_method_knows_the_time_and_owns_its_memory_and_diagnostics(weather_model, truth, tmp_path):
    first = jenjoi.filter(weather_model, truth[:3], 1.0, method=Clock())
    jenjoi.save(first.state, tmp_path / "state")
    later = jenjoi.filter(weather_model, truth[3:], 1.0, jenjoi.load(tmp_path / "state"), method=Clock())
    assert (later.info.frame.tolist(), later.info.windows.tolist()) == ([383, 384, 385], [3, 4, 5])


class Doubled(jenjoi.PatchNetwork):
    factor: float = 2.0

    def __call__(self, *arguments):
        return self.factor * super().__call__(*arguments)


def test_a_network_of_ones_own_class_is_not_saved_as_another(weather_model, tmp_path):
    settings = {
        name: getattr(weather_model.network, name) for name in ("patch", "periodic", "width", "dilations")
    }
    model = weather_model.replace(network=Doubled(**settings, factor=3.0))
    jenjoi.save(model, tmp_path / "model")
    with pytest.raises(ValueError, match="network=Doubled"):
        jenjoi.load(tmp_path / "model")
    assert jenjoi.load(tmp_path / "model", network=Doubled).network == model.network
