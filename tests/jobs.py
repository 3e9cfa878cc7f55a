"""Small batch jobs that the tests run in processes of their own: python tests/jobs.py JOB FOLDER ..."""

import itertools
import os
import pickle
import pydoc
import re
import resource
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jenjoi
from jenjoi.cli import main
from jenjoi.methods import LETKF, EnJoi, Transform
from jenjoi.runtime.cluster import join_job
from jenjoi.runtime.placement import is_first_process

RANDOM = np.random.default_rng(0)
# Ten runs of x ← 2x² − 1, which only the network can forecast.
RECORD = np.float32(np.cos(RANDOM.uniform(0, 7, (10, 1, 8)) * 2.0 ** np.arange(40)[:, None])).reshape(400, 8)
OBSERVATIONS = np.where(RANDOM.random((3, 4, 8)) < 0.5, RECORD[1:13].reshape(3, 4, 8), np.nan)
TRANSFORM = Transform(levels=1, adaptive=False, iterations=4)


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


def damaged(folder):
    for _ in range(5):
        try:
            jenjoi.load(folder / "given")
        except ValueError:
            print("refused")


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
