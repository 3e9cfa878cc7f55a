"""The denoiser that carries frames to each other along a fitted flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from jenjoi.grid.waves import from_waves, to_waves
from jenjoi.networks.carrier import CARRIER, Carrier
from jenjoi.networks.flow import Flow


@pytest.mark.parametrize("space", [(24,), (16, 25)])
def test_each_frame_is_told_where_its_neighbours_have_drifted(space):
    """Under ∂x/∂t = −c · ∇x both sweeps foresee a frame exactly, and an error in one reaches the others."""
    rings, speed, shape = (True,) * len(space), np.array([0.7, -0.5])[: len(space)], (3, 1, *space)
    k = np.meshgrid(*map(np.fft.fftfreq, space[:-1]), np.fft.rfftfreq(space[-1]), indexing="ij")
    drift = -2j * np.pi * np.tensordot(speed, k, 1).ravel()
    rates = jnp.asarray([[drift, 0 * drift]], jnp.complex64)
    flow = Flow(jnp.ones_like(rates[:, :1]), rates, jnp.zeros_like(rates[:, 0]), 1, 6)
    wave = 2 * np.pi * np.array([-2, 3])[: len(space)] / space
    frames = np.cos(
        np.tensordot(wave, np.indices(space), 1)
        - np.arange(3.0).reshape(3, *[1] * len(shape[1:])) * (wave @ speed)
    )

    def carried(window):
        waves, sigma = to_waves(jnp.asarray(window[None], jnp.float32), rings), jnp.ones(1)
        better, _ = Carrier(shape).init_with_output(jax.random.key(0), flow, waves, sigma)
        return from_waves(better, shape, rings)[0]

    carried = jax.jit(carried)
    np.testing.assert_allclose(carried(frames), frames, atol=1e-3)
    # Untrained, each sweep gives half of its miss, and the two together restore a lost middle frame.
    lost = frames * np.array([1, 0, 1]).reshape(3, *[1] * len(shape[1:]))
    np.testing.assert_allclose(carried(lost)[1], frames[1] / 1.01, atol=1e-3)


def without_carrier(model):
    return model.replace(params={name: x for name, x in model.params.items() if name != CARRIER})


@pytest.mark.slow
def test_training_with_a_flow_keeps_a_carrier_that_beats_the_network():
    """Waves ride on a current that differs between runs, so no linear model knows where they go."""
    random, z = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    current, phase = random.normal(size=(300, 1, 1)), random.uniform(0, 2 * np.pi, (300, 1, 1))
    waves = np.sin(3 * (z - 0.3 * current * np.arange(4)[:, None]) + phase)
    data = np.stack([waves, current + 0 * waves], axis=-1)
    network = jenjoi.PatchNetwork((4,), (True,), width=4, dilations=())
    options = {"periodic": True, "channels": True, "network": network, "calibrate": False, "bounds": False}
    model = jenjoi.train(data[:250], 2, 2, flow=jenjoi.FlowFit(400, 4), steps=200, batch=8, **options)
    assert CARRIER not in model.conditional().params

    windows = model.to_fields(data[250:])
    noisy = windows + 0.5 * random.standard_normal(windows.shape)
    denoise = jax.jit(jenjoi.Model.denoise)
    new, old = (
        np.mean((denoise(each, noisy, 0.5) - windows) ** 2) for each in (model, without_carrier(model))
    )
    assert new < 0.8 * old
