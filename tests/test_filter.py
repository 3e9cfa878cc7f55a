"""The driver's promises: purity, compilation, windows and resuming."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from jenjoi.methods import Info, Method, Transform
from jenjoi.observations import Gridded


class Counting(Method):
    """Counts frames and adds up observations, so that windows can be traced by hand."""

    fewest_members = 1

    def analyse(self, model, past, memory, likelihood, key):
        future = past[:, -1:] + likelihood.target.sum(axis=0) + jnp.arange(1.0, 6)[:, None, None]
        return jnp.concatenate([past, future], axis=1), memory, Info(*jnp.zeros(5))


@pytest.fixture(scope="module")
def unit_model(ks_model):
    return ks_model.replace(mean=0 * ks_model.mean, scale=1 + 0 * ks_model.scale)


@pytest.mark.parametrize("frames", [1, 7, 10, 256])
def test_any_length_comes_out_aligned(unit_model, frames):
    result = jenjoi.filter(unit_model, np.full((frames, 256), np.nan), 1.0, np.zeros((4, 256)), 1, Counting())
    np.testing.assert_array_equal(result.mean[:, 3], np.arange(1, frames + 1))
    assert result.ensemble.shape == (1, frames, 256)


@pytest.mark.slow
def test_resuming_inside_a_window_sees_each_observation_once(unit_model):
    observations = np.random.default_rng(0).integers(0, 4, (13, 256))
    whole = jenjoi.filter(unit_model, observations, 1.0, np.zeros((4, 256)), 1, Counting())
    state = np.zeros((4, 256))
    for part in np.split(observations, [2, 3, 7]):
        result = jenjoi.filter(unit_model, part, 1.0, state, 1, Counting())
        state = result.state
    np.testing.assert_array_equal(result.ensemble, whole.ensemble[:, 7:])


def test_resuming_with_another_kind_of_observation_starts_at_the_last_frame(unit_model):
    first = jenjoi.filter(unit_model, np.full((7, 256), np.nan), 1.0, np.zeros((4, 256)), 1, Counting())
    later = jenjoi.filter(
        unit_model, np.full((2, 256), np.nan), 1.0, first.state, method=Counting(), operator=jnp.sin
    )
    np.testing.assert_array_equal(later.mean[:, 0], [8, 9])


@pytest.mark.usefixtures("optimised")
def test_a_saved_state_resumes_exactly(weather_model, sparse, tmp_path):
    whole = jenjoi.filter(weather_model, np.concatenate([sparse, sparse[::-1]]), 50.0)
    jenjoi.save(jenjoi.filter(weather_model, sparse.values, 50.0).state, tmp_path / "state")
    later = jenjoi.filter(
        weather_model, sparse.values[::-1], 50.0, jenjoi.load(tmp_path / "state"), key=jax.random.key(9)
    )
    np.testing.assert_array_equal(later.ensemble, whole.ensemble[:, 6:])


def test_new_values_compile_nothing(weather_model, sparse, compilations):
    first = jenjoi.filter(weather_model, sparse.values, 50.0, key=jax.random.key(1))
    other = weather_model.replace(
        params=jax.tree.map(lambda x: np.asarray(x) + np.float32(0.01), weather_model.params)
    )
    other, key = jax.device_put(other), jax.random.key(2)
    with compilations() as events:
        again = jenjoi.filter(weather_model, sparse.values, 50.0, key=jax.random.key(1))
        rekeyed = jenjoi.filter(weather_model, sparse.values, 50.0, key=key)
        jenjoi.filter(other, sparse.values * np.nan, np.full((7, 9), 70), key=key)
        jenjoi.filter(weather_model, sparse.values, 3, first.state)
        assert not events
        jax.jit(lambda x: x + 1)(1)
        assert events
    np.testing.assert_array_equal(first.ensemble, again.ensemble)
    assert np.nanstd(first.ensemble - rekeyed.ensemble) > 100


@pytest.mark.slow
def test_works_under_jit_and_vmap(weather_model, sparse):
    batch, stds, keys = (
        np.stack([sparse, sparse[::-1]]),
        np.array([50.0, 90.0]),
        jax.random.split(jax.random.key(0)),
    )
    batched = jax.jit(jax.vmap(lambda m, y, s, k: jenjoi.filter(m, y, s, key=k), (None, 0, 0, 0)))
    result = batched(weather_model, batch, stds, keys)
    for i in range(2):
        np.testing.assert_allclose(
            result.ensemble[i], jenjoi.filter(weather_model, batch[i], stds[i], key=keys[i]).ensemble, atol=2
        )


@pytest.mark.slow
def test_the_kernel_by_hand_is_the_driver(weather_model, sparse):
    method = Transform()
    state, step, frames = (
        method.init(weather_model, sparse.values[:2] * 0 + 1e5, 10, jax.random.key(3)),
        jax.jit(method.step),
        [],
    )
    state = state.replace(window=jnp.nan_to_num(state.window))
    expected = jenjoi.filter(weather_model, sparse.values, 50.0, state, screen=False).ensemble
    for frame in sparse.values:
        state, emitted, _ = step(weather_model, state, Gridded(frame[None], 50.0))
        frames.append(emitted)
    np.testing.assert_allclose(np.concatenate(frames, axis=1), expected, atol=2)
    with pytest.raises(ValueError, match="Gridded"):
        method.step(weather_model, state, sparse.values[:1])


def test_a_member_that_blows_up_is_reported_with_its_window(unit_model):
    observations = np.zeros((10, 256))
    observations[5:7] = 3e38
    arguments = (1.0, np.zeros((4, 256)), 1, Counting())
    with (
        pytest.warns(match="climate"),
        pytest.raises(jenjoi.DivergenceError, match="window 1, which starts at frame 5") as caught,
    ):
        jenjoi.filter(unit_model, observations, *arguments)
    assert np.isfinite(caught.value.result.ensemble[:, :5]).all()
    assert jax.jit(lambda y: jenjoi.filter(unit_model, y, *arguments).info.failed)(observations).tolist() == [
        False,
        True,
    ]


def test_the_progress_bar_counts_windows(unit_model, capsys):
    jenjoi.filter(unit_model, np.zeros((12, 256)), 1.0, np.zeros((4, 256)), 1, Counting(), progress=True)
    assert re.findall(r"(\d+)%", capsys.readouterr().err)[-1] == "100"


def test_importing_is_light():
    code = "import sys, jenjoi; print([*{'matplotlib', 'xarray', 'pandas', 'jax_cfd'} & set(sys.modules)])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


def test_a_screened_stream_is_traced_once(weather_model, sparse):
    traces = []

    class Persistence(Method):
        def analyse(self, model, past, memory, likelihood, key):
            traces.append(None)
            return jnp.concatenate([past, past[:, -1:]], axis=1), memory, Info(*jnp.zeros(5))

    chunks = jenjoi.stream(weather_model, sparse.values, 50.0, method=Persistence(), screen=True, chunk=2)
    assert (len(list(chunks)), len(traces)) == (3, 1)
