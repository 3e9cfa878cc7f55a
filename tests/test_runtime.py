"""Kills, full disks and clusters, with mocks in place of the last."""

import os
import socket
import subprocess
import sys
import time

import pytest

from jenjoi.runtime import atomic, cluster


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_a_cache_entry_that_was_cut_short_is_replaced(tmp_path):
    code = """
import pathlib, sys, warnings
import jax, numpy as np
from jenjoi.runtime.compilations import cache_compilations

warnings.simplefilter("error", UserWarning)
cache_compilations()
jax.jit(jax.lax.sin)(np.float32(1))
(entry,) = pathlib.Path(sys.argv[1]).iterdir()
whole = entry.read_bytes()
for size in (0, len(whole) // 2):
    entry.write_bytes(whole[:size])
    jax.clear_caches()
    jax.jit(jax.lax.sin)(np.float32(1))
    assert entry.stat().st_size > 0.9 * len(whole)
"""
    done = python(
        code,
        tmp_path,
        JAX_COMPILATION_CACHE_DIR=str(tmp_path),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("node", [socket.gethostname(), "another"])
def test_a_lock_that_holds_on_one_node_alone_costs_no_run_its_scratch(tmp_path, monkeypatch, node):
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    path = tmp_path / "out.nc"
    with atomic.claimed([path]), atomic.replacing(path) as new:
        new.write_text("half")
        monkeypatch.setattr("socket.gethostname", lambda: node)
        with atomic.claimed([path]):
            assert new.read_text() == "half"
    assert [each.name for each in tmp_path.iterdir()] == ["out.nc"]


@pytest.mark.parametrize(
    ("node", "days", "kept"), [(socket.gethostname(), 0, False), ("another", 1, True), ("another", 8, False)]
)
def test_scratch_is_removed_once_its_writer_is_known_to_be_dead(tmp_path, monkeypatch, node, days, kept):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    with monkeypatch.context() as killed:
        killed.setattr("os.getpid", lambda: ended.pid)
        killed.setattr("socket.gethostname", lambda: node)
        killed.setattr("shutil.rmtree", lambda *_, **__: None)
        with pytest.raises(KeyboardInterrupt), atomic.replacing(tmp_path / "out.nc") as new:
            new.touch()
            raise KeyboardInterrupt
    for each in tmp_path.rglob("*"):
        os.utime(each, (time.time() - 86400 * days,) * 2)
    with atomic.claimed([tmp_path / "out.nc"]):
        assert new.exists() == kept


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"SLURM_GPUS_ON_NODE": "4"}, [0, 1]),
        ({"SLURM_STEP_GPUS": "0,1,2,3", "SLURM_GPUS_ON_NODE": "2"}, [0, 1]),
        ({"SLURM_TRES_PER_TASK": "cpu=8,gres/gpu:a100=2"}, [0, 1]),
        ({"SLURM_GPU_BIND": "verbose,per_task:2"}, [0, 1]),
        ({"SLURM_TRES_BIND": "gres/gpu:mask_gpu:0x3,0xc"}, [0, 1]),
        ({"SLURM_GPUS_ON_NODE": "2"}, [1]),
        ({"SLURM_GPUS_ON_NODE": "4", "SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "2"}, [0]),
    ],
)
def test_a_task_that_sees_two_gpus_takes_both_unless_it_shares_them(monkeypatch, given, expected):
    task = {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_LOCALID": "1", "SLURM_STEP_TASKS_PER_NODE": "2"}
    monkeypatch.setattr("os.environ", task | given)
    assert cluster._own_gpus() == expected


def test_a_full_disk_is_one_line_and_leaves_nothing(tmp_path):
    code = """
import resource, sys
import numpy as np, xarray as xr
from jenjoi.cli import forecast, main
from jenjoi.data.formats.netcdf import write_chunks

chunks = [xr.Dataset({"u": (("time", "x"), np.ones((1, 10_000)))}, {"time": [i]}) for i in range(4)]
forecast.run = lambda args: write_chunks(args.out, chunks, "")
for size in (100, 20_000, 200_000):  # In the header, in the first chunk, and in a later one.
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    assert main(["forecast", "ks", "--frames", "1", "--out", sys.argv[1]]) == 1
"""
    done = python(code, tmp_path / "out.nc")
    lines = done.stderr.splitlines()
    assert done.returncode == 0 and len(lines) == 3, done.stderr
    assert all(f"jenjoi: error: cannot write {tmp_path / 'out.nc'}" in line for line in lines)
    assert not list(tmp_path.iterdir())
