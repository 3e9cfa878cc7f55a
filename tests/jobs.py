"""Small batch jobs that the tests run in processes of their own: python tests/jobs.py JOB FOLDER ..."""

import itertools
import json
import os
import pickle
import pydoc
import re
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import jenjoi
from jenjoi.cli import main
from jenjoi.methods import LETKF, EnJoi, Transform
from jenjoi.runtime.cluster import join_job
from jenjoi.runtime.placement import Placement, is_first_process

RANDOM = np.random.default_rng(0)
# Ten runs of x ← 2x² − 1, which only the network can forecast.
RECORD = np.float32(np.cos(RANDOM.uniform(0, 7, (10, 1, 8)) * 2.0 ** np.arange(40)[:, None])).reshape(400, 8)
OBSERVATIONS = np.where(RANDOM.random((3, 4, 8)) < 0.5, RECORD[1:13].reshape(3, 4, 8), np.nan)
FEW = 6
TRANSFORM = Transform(levels=1, adaptive=False, iterations=4)


def launch(*arguments, stderr=None, **environment):
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=stderr, text=True
    )


def finish(process, status=0):
    try:
        printed, _ = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status
    return printed


def two_processes(*arguments):
    """What each printed, of two that are joined over loopback."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    job = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
    }
    processes = [launch(*arguments, JAX_PROCESS_ID=number, **job) for number in "01"]
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def train(steps=3, **options):
    network = jenjoi.PatchNetwork((2,), (True,), 24, (1,))
    return jenjoi.train(
        [RECORD],
        1,
        1,
        periodic=True,
        homogeneous=True,
        steps=steps,
        network=network,
        batch=16,
        calibrate=False,
        **options,
    )


def filter(model, method, **options):
    return jenjoi.filter(model, OBSERVATIONS[0], 0.3, RECORD[:1], 7, method, **options).ensemble


def work(folder, devices=None):
    """Training, and both kinds of filter. Neither 7 members nor 3 trajectories divide by the devices."""
    model = jenjoi.load(folder / "given")
    trained = train(devices=devices, checkpoint=folder / f"training-{devices}")
    many = jenjoi.filter_many(model, OBSERVATIONS, 0.3, [RECORD[:1]] * 3, method=LETKF(), devices=devices)
    filtered = [filter(model, method, devices=devices) for method in (TRANSFORM, EnJoi(steps=3))]
    return trained, jax.device_get([*filtered, [result.ensemble for result in many]])


def spread_out(folder):
    join_job("all")
    trained, filtered = work(folder, "all")
    jenjoi.save(trained, folder / "trained")
    (folder / f"filtered-{jax.process_index()}").write_bytes(pickle.dumps(filtered))
    if jax.process_count() == 1:
        program = (
            jax.jit(lambda model: filter(model, TRANSFORM, devices="all")).lower(trained).compile().as_text()
        )
        print(*set(re.findall(r"= f32\[([\d,]+)\]\S* dot\(.*mix_0", program)))
    elif is_first_process():
        print("processes", jax.process_count())


def split_space(folder):
    """A run on four devices; and XLA's counts for stations on a plane of 256 × 256, on one and on four."""
    sys.path.append(str(Path(__file__).parents[1]))
    from experiments import large_grids

    model, seen = jenjoi.load(folder / "model"), xr.load_dataarray(folder / "monday.nc")
    result = jenjoi.filter(model, seen, large_grids.NOISE, members=FEW, devices=4)
    (folder / "split").write_bytes(pickle.dumps(result.ensemble.values))
    plane = jenjoi.train(
        [large_grids.drifting((256, 256), 12)],
        1,
        1,
        steps=0,
        calibrate=False,
        network=model.network.clone(periodic=(False, False)),
    )
    cells, weights = plane.grid.stencils(RANDOM.uniform(0, 255, (100, 2)))
    reports = jenjoi.observations.Interpolated(*np.ones((2, 1, 100)), cells[None], weights[None])
    programs = [large_grids.traced(plane, reports, devices) for devices in (1, 4)]
    for platform in ("cuda", "tpu"):
        text = programs[1].lower(lowering_platforms=(platform,)).as_text()
        assert "sharding" in text and "callback" not in text and "lapack" not in text
    one, four = (program.lower().compile() for program in programs)
    print(json.dumps([large_grids.counted(one), large_grids.counted(four), large_grids.gathered(four)]))


def two_days_in_parts(folder):
    """A daily cycle by the command, whose second day is then run again from its checkpoint."""
    from jenjoi.data.grids import matching

    shapes, values_of = set(), matching.values_of
    matching.values_of = lambda *given: shapes.add(given[2].shape) or values_of(*given)
    line = "filter {0}/model {0}/{1}.nc --std 0.3 --devices all --out {0}/{1}.zarr --save-state {0}/state"
    line += f" --members {FEW} --overwrite --quiet"
    again = ("tuesday", " --initial {0}/state --checkpoint {0}/chunks")
    for day, more in [("monday", ""), again, again]:
        assert main([word.format(folder, day) for word in (line + more).split()]) == 0
    print("read", shapes)


def long_job(folder):
    """Training and a streamed filter run, both of which resume."""
    model = train(300, checkpoint=folder / "training")
    jenjoi.save(model, folder / "model", overwrite=True)
    np.save(folder / "seen.npy", OBSERVATIONS.reshape(12, 8))
    line = "filter {0}/model {0}/seen.npy --std 0.3 --method letkf --out {0}/out.nc"
    line += " --chunk 4 --checkpoint {0}/chunks"
    assert main([word.format(folder) for word in line.split()]) == 0
    return model


def killed(folder, function, call):
    """The long job, until SIGKILL strikes just before that call of that function."""
    owner, _, name = function.rpartition(".")
    original, calls = pydoc.locate(function), itertools.count(1)

    def fatal(*arguments):
        if next(calls) == int(call):
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(pydoc.locate(owner), name, fatal)
    long_job(folder)


def out_of_space(folder):
    model = jenjoi.load("ks")
    for room in [0, 500, 5_000, 50_000, 200_000] * 2:  # Each size stops the writer at a different point.
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        try:
            jenjoi.save(model, folder / "given", overwrite=True)
        except OSError:
            print("refused")


def on_the_second_device(folder):
    model, used = jenjoi.load(folder / "given"), set()
    placed = Placement.to_mesh

    def watched(placement, tree):
        tree = placed(placement, tree)
        if placement.mesh is not None:
            used.update(device.id for x in jax.tree.leaves(tree) for device in x.devices())
        return tree

    Placement.to_mesh = watched
    found = filter(model, TRANSFORM, devices=jax.devices()[1:])
    Placement.to_mesh = placed
    np.testing.assert_allclose(found, filter(model, TRANSFORM), atol=2e-3)
    print(*used)


def damaged(folder):
    for _ in range(5):
        try:
            jenjoi.load(folder / "given")
        except ValueError:
            print("refused")


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
