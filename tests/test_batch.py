"""Several devices and processes, kills and full disks, accelerators' compilers, and large archives."""

import os
import pickle
import re
import signal
import subprocess
import tracemalloc

import jax
import jobs
import numpy as np
import pytest
import xarray as xr
from jobs import finish, launch, two_processes

import jenjoi
from jenjoi.methods import LETKF, EnJoi
from jenjoi.runtime.arrays import digest
from jenjoi.training.archive.record import read_record
from jenjoi.training.network.objective import Frames, learn, start_learning


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    jax.clear_caches()  # Earlier tests may leave optimised programs, which round unlike a new process's.
    folder = tmp_path_factory.mktemp("unbroken")
    return jobs.long_job(folder), xr.load_dataarray(folder / "out.nc")


@pytest.fixture(scope="module")
def model(unbroken):
    return unbroken[0]


@pytest.fixture
def folder(model, tmp_path):
    jenjoi.save(model, tmp_path / "given")
    return tmp_path


@pytest.fixture(scope="module")
def on_one_device(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    jenjoi.save(model, folder / "given")
    return jobs.work(folder)


def assert_same_work(folder, expected, processes):
    assert np.abs(expected[0].params["joint_out"]["kernel"]).max() > 2e-5
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, atol=5e-6),
        jenjoi.load(folder / "trained").params,
        expected[0].params,
    )
    for process in range(processes):
        found = pickle.loads((folder / f"filtered-{process}").read_bytes())
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=2e-3), found, expected[1])


@pytest.mark.slow
def test_four_devices_share_the_network_and_agree_with_one(folder, on_one_device):
    printed = finish(launch("spread_out", folder, JAX_NUM_CPU_DEVICES="4"))
    assert_same_work(folder, on_one_device, 1)
    # Each device multiplies 2 of the 8 padded members, of 4 patches each, into 48 features.
    assert printed.split() == ["8,48"]


@pytest.mark.slow
def test_a_list_of_one_device_names_the_device_that_runs(folder):
    assert finish(launch("on_the_second_device", folder, JAX_NUM_CPU_DEVICES="2")).split() == ["1"]


@pytest.mark.slow
def test_two_processes_agree_with_one(folder, on_one_device):
    assert ["processes 2" in printed for printed in two_processes("spread_out", folder)] == [True, False]
    assert_same_work(folder, on_one_device, 2)


@pytest.mark.slow
def test_many_trajectories_are_each_their_own_run(model, on_one_device):
    key = jax.random.split(jax.random.key(0), 3)[2]
    alone = jenjoi.filter(model, jobs.OBSERVATIONS[2], 0.3, jobs.RECORD[:1], method=LETKF(), key=key)
    np.testing.assert_allclose(on_one_device[1][2][2], alone.ensemble, atol=1e-3)


@pytest.mark.parametrize("options", [{"devices": 99}, {"devices": "gpu"}, {"dtype": "float16"}])
def test_a_placement_that_cannot_be_is_refused(model, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jobs.filter(model, "transform", **options)


@pytest.mark.slow
def test_a_killed_job_resumes_to_the_unbroken_result(unbroken, tmp_path):
    # Between two snapshots; inside the saving of one; and inside the saving of the second chunk.
    kills = [
        ("jenjoi.training.network.loop._step", 150),
        ("jenjoi.runtime.atomic._flush", 2),
        ("jenjoi.runtime.atomic._flush", 5),
    ]
    for kill in kills:
        finish(launch("killed", tmp_path, *kill), -signal.SIGKILL)
    assert [path.name for path in (tmp_path / "chunks").glob("chunk-*")] == ["chunk-00000000"]
    assert np.abs(unbroken[0].params["future_out"]["kernel"]).max() > 0.01
    assert digest(jobs.long_job(tmp_path)) == digest(unbroken[0])
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "out.nc"), unbroken[1])
    assert not list(tmp_path.rglob(".*"))


def test_a_kill_between_the_two_renames_loses_nothing(model, folder):
    (folder / ".given.abcd1234").mkdir()
    (folder / "given").rename(folder / ".given.abcd1234" / "old")
    assert digest(jenjoi.load(folder / "given")) == digest(model)


def test_a_stream_refuses_to_resume_another_run(model, tmp_path, monkeypatch):
    def stream(model=model, std=0.3, method="letkf", keep="moments"):
        seen = jobs.OBSERVATIONS.reshape(12, 8)
        return list(jenjoi.stream(model, seen, std, method=method, chunk=4, keep=keep, checkpoint=tmp_path))

    first = stream()
    monkeypatch.setattr("jenjoi.cycle.driver.run", None)
    assert (digest(stream()), first[0].ensemble) == (digest(first), None)
    others = {"model": model.trusting(0.5), "std": 0.4, "method": "bootstrap", "keep": "members"}
    for name, value in others.items():
        with pytest.raises(ValueError, match="different " + name.replace("std", "observations")):
            stream(**{name: value})


def test_a_full_disk_leaves_the_last_checkpoint(model, folder):
    printed = finish(launch("out_of_space", folder, stderr=subprocess.STDOUT))
    assert printed.count("refused") == 10
    assert "Event loop is closed" not in printed  # The sign of a write that outlived the call.
    assert digest(jenjoi.load(folder / "given")) == digest(model)
    assert os.listdir(folder) == ["given"]


def test_no_read_outlives_a_refused_checkpoint(ks_model, tmp_path):
    jenjoi.save(ks_model, tmp_path / "given")
    os.truncate(max(tmp_path.rglob("*"), key=os.path.getsize), 1000)
    assert finish(launch("damaged", tmp_path, stderr=subprocess.STDOUT)) == "refused\n" * 5


@pytest.mark.parametrize("program", ["transform", "enjoi", "training"])
def test_programs_lower_for_accelerators_without_callbacks(model, program):
    if program == "training":
        frames = Frames(jobs.RECORD[:, None], np.ones((400, 1, 8), bool), np.arange(9))
        traced = jax.jit(learn, static_argnames="batch").trace(
            model, start_learning(model.params), frames, np.zeros(2, np.uint32), 0.1, 16
        )
    else:
        traced = jax.jit(lambda model: jobs.filter(model, program, dtype="bfloat16")).trace(model)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "dot_general" in text
        assert "callback" not in text and "lapack" not in text


@pytest.mark.parametrize("method", ["transform", "enjoi", "letkf"])
def test_no_lapack_call_is_batched_which_could_deadlock_the_cpu_pool(model, method):
    runs = jax.vmap(lambda seen: jenjoi.filter(model, seen, 0.3, jobs.RECORD[:1], method=method).mean)
    text = jax.jit(runs).trace(jobs.OBSERVATIONS).lower(lowering_platforms=("cpu",)).as_text()
    matrices = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf32>", text)
    assert {shape.count("x") for shape in matrices} == {1}


@pytest.mark.slow
def test_bfloat16_changes_the_network_a_little_and_nothing_else(model, on_one_device):
    rough = jobs.filter(model, EnJoi(steps=3), dtype="bfloat16")
    assert rough.dtype == np.float32
    assert 1e-5 < np.std(rough - on_one_device[1][1]) < 0.05


@pytest.mark.parametrize("kind", ["npy", "nc"])
def test_a_large_archive_is_read_a_page_at_a_time(tmp_path, kind):
    frames = np.arange(40_000.0)[:, None] + np.zeros(64)
    if kind == "npy":
        np.save(tmp_path / "data.npy", frames)
        data = np.load(tmp_path / "data.npy", mmap_mode="r")
    else:
        xr.DataArray(frames, dims=["time", "x"], name="u").to_netcdf(tmp_path / "data.nc")
        data = xr.open_dataset(tmp_path / "data.nc")
    record = read_record([data], False, False)
    tracemalloc.start()
    archive = record.dataset(1, 1, 0.2, memory=0.004)
    seen = [(page()[0][:, 0, 0] * archive.scale[0, 0] + archive.mean[0, 0]).round() for page in archive.pages]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6 < frames.nbytes / 3
    trained_on = np.unique(seen)
    assert trained_on.tolist() == list(range(len(trained_on)))
    held_out = archive.fields[archive.validation, 0, 0] * archive.scale[0, 0] + archive.mean[0, 0]
    assert 31_500 < trained_on[-1] < held_out.min() < 32_500


def test_training_goes_through_every_page(monkeypatch):
    pages = set()
    monkeypatch.setattr("jenjoi.training.network.loop.validate", lambda *_: np.zeros(3))
    monkeypatch.setattr(
        "jenjoi.training.network.loop._step",
        lambda _, learner, frames, *__: pages.add(digest(frames)) or (learner, 0.0),
    )
    jobs.train(60, memory=100 * 8 * 32 / 1e9)
    assert len(pages) == 5
