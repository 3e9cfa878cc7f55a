"""What a GPU or a TPU would meet, checked with mocks and in the programs as they are lowered for one."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from experiments.common.cost import sequential_steps
from jenjoi.assimilation import pipeline
from jenjoi.cli import main
from jenjoi.observations import Interpolated
from jenjoi.runtime import cluster, compilations, memory
from jenjoi.runtime.placement import Placement
from jenjoi.training.network import loop, objective


def stations(count):
    cells, ones = np.arange(count, dtype=np.int32).reshape(1, count, 1) % 8, np.ones((1, count), np.float32)
    return Interpolated(0 * ones, ones, cells, ones[..., None])


def test_off_the_cpu_a_window_takes_as_few_steps_for_many_stations_as_for_few(gaussian_model):
    def steps(method, count):
        return sequential_steps(
            lambda y: (
                jenjoi.filter(gaussian_model, y, None, np.zeros((1, 8)), method=method, screen=True).mean
            ),
            stations(count),
        )

    assert steps("transform", 64 * 200) == steps("transform", 64) < 40
    assert steps("letkf", 64 * 200) == steps("letkf", 64) < 40
    assert steps("kalman", 64 * 200) <= steps("kalman", 64) + 20
    assert 128 <= steps("enjoi", 64) < 128 + 40


@pytest.fixture
def small_gpu(monkeypatch):
    device = types.SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": 60_000})
    monkeypatch.setattr(memory.jax, "local_devices", lambda: [device])


def test_memory_is_budgeted_from_the_device(gaussian_model, small_gpu):
    assert memory.frame_memory(Placement()) == 30_000
    seen = np.zeros((93, 8))
    with pytest.raises(ValueError, match="shorter chunks"):
        jenjoi.filter(gaussian_model, seen, 1.0)
    assert [
        len(x.mean) for x in jenjoi.stream(gaussian_model, seen, 1.0, chunk="auto", method="bootstrap")
    ] == [31] * 3


def test_a_full_device_gives_advice(gaussian_model, monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError(
            "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes."
        )

    monkeypatch.setattr(pipeline.jax, "block_until_ready", full)
    with pytest.raises(MemoryError, match="try shorter chunks"):
        jenjoi.filter(gaussian_model, np.zeros((31, 8)), 1.0, method="bootstrap")


def test_a_training_step_takes_over_its_buffers_and_the_batch_grows_with_the_devices(gaussian_model):
    frames = objective.Frames(jnp.zeros((4, 1, 8)), jnp.ones((4, 1, 8), bool), jnp.arange(2))
    learner = jax.eval_shape(objective.start_learning, gaussian_model.params)
    lowered = loop.compiled_step().lower(
        gaussian_model, learner, frames, np.zeros(2, np.uint32), np.float32(1), 8
    )
    assert len(re.findall("tf.aliasing_output|jax.buffer_donor", lowered.as_text())) >= 2 * len(
        jax.tree.leaves(learner.params)
    )
    meshes = [types.SimpleNamespace(mesh=types.SimpleNamespace(size=size)) for size in (2, 64)]
    assert list(map(loop.default_batch, meshes)) == [32, 512]


def test_muon_takes_a_convolution_as_a_matrix():
    weights = {"kernel": jax.random.normal(jax.random.key(0), (3, 3, 8, 16))}
    optimiser = objective._optimiser()
    updates, _ = optimiser.update(weights, optimiser.init(weights), jax.tree.map(jnp.zeros_like, weights))
    # Adam's first step is ±1 in every entry, which makes these about 8.
    sizes = np.linalg.svd(updates["kernel"].reshape(-1, 16), compute_uv=False)
    assert 0.6 < sizes.min() < sizes.max() < 1.3


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_small_unet_trains():
    record = np.asarray(jenjoi.systems.lorenz96.simulate(jax.random.key(0), 2000))
    model = jenjoi.train(
        [record], 1, 1, periodic=True, network=jenjoi.UNet((True,), (16, 32), 1), steps=200, calibrate=False
    )
    assert model.forecast_error.variance < 0.1 * model.surrogate.residual.variance


@pytest.mark.parametrize(
    ("visible", "each", "expected"),
    [("0,1,2,3", "1", [2]), ("2", "1", [0]), ("0,1,2,3,4,5,6,7", "a100:2", [4, 5]), ("4,5", "2", [0, 1])],
)
def test_a_task_claims_its_own_gpus_whether_or_not_they_are_bound(monkeypatch, visible, each, expected):
    given = {
        "CUDA_VISIBLE_DEVICES": visible,
        "SLURM_GPUS_PER_TASK": each,
        "SLURM_LOCALID": "2",
        "SLURM_STEP_TASKS_PER_NODE": "4",
    }
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    assert cluster._own_gpus() == expected


def test_an_unknown_compiler_option_leaves_the_others(monkeypatch):
    monkeypatch.setattr(
        compilations, "_QUICK", {"xla_not_an_option": True, "xla_backend_optimization_level": 1}
    )
    assert compilations._known_options.__wrapped__() == {"xla_backend_optimization_level": 1}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_selftest_reports_each_method(capsys):
    assert main(["selftest", "--frames", "10"]) == 0
    scores = re.findall(r"(\w+): CRPS ([\d.]+)", said := capsys.readouterr().out)
    assert [name for name, _ in scores] == ["transform", "kalman", "enjoi"] and float(scores[0][1]) < 0.02
    assert said.count("GFLOP/s") == 3 and "nothing was compared" in said
