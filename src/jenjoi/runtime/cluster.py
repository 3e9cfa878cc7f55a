"""Joining the other processes of a batch job, and writing one folder with them."""

import contextlib
import glob
import importlib.util
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from jenjoi.runtime.atomic import replacing
from jenjoi.runtime.memory import tasks_on_this_node
from jenjoi.runtime.placement import Devices, is_first_process

_LONGEST_PATH = 4096


def join_job(devices: Devices) -> None:
    """For entry points: with `devices` "all", connect to the job's other processes, if there are any.

    Slurm, Open MPI and Cloud TPU are detected. Elsewhere, set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES
    and JAX_PROCESS_ID.
    """
    if devices != "all" or jax.distributed.is_initialized():
        return
    count, number = (os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID"))
    if count and number:
        jax.distributed.initialize(
            num_processes=int(count), process_id=int(number), local_device_ids=_own_gpus()
        )
    elif max(int(os.environ.get(name, "1")) for name in ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")) > 1:
        jax.distributed.initialize(local_device_ids=_own_gpus())
    elif _on_a_tpu_host():
        jax.distributed.initialize()


def wait_for_all() -> None:
    """Return once every process has come this far."""
    multihost_utils.sync_global_devices("jenjoi")


@contextlib.contextmanager
def replacing_together(path: Path) -> Iterator[Path]:
    """`replacing`, for a folder that every process writes in. It appears once all of them have succeeded."""
    with replacing(path) if is_first_process() else contextlib.nullcontext(Path()) as new:
        if is_first_process():
            new.mkdir()
        name = np.frombuffer(os.fsencode(new).ljust(_LONGEST_PATH, b"\0"), np.uint8)
        agreed = np.asarray(multihost_utils.broadcast_one_to_all(name), np.uint8)
        yield Path(os.fsdecode(agreed.tobytes().rstrip(b"\0")))
        wait_for_all()
    wait_for_all()


def _own_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees. Left to itself, JAX takes one for each task."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else int(os.environ.get("SLURM_GPUS_ON_NODE", "0"))
    rank = os.environ.get("SLURM_LOCALID") or os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK")
    if not count or rank is None or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    share = _gpus_per_task(count)
    if not 0 < share < count:  # The task is bound to its GPUs, or there are too few to share out.
        return list(range(count))
    first = share * (int(rank) % (count // share))
    return list(range(first, first + share))


def _gpus_per_task(visible: int) -> int:
    """The GPUs per task that Slurm was asked for, or else an equal share. A bound task takes all it sees."""
    binding = os.environ.get("SLURM_GPU_BIND", "") + os.environ.get("SLURM_TRES_BIND", "")
    if re.search(r"(?:per_task|single|map_gpu|mask_gpu):", binding):
        return visible
    resources = re.search(r"gpu(?::[^:=,]+)?[:=](\d+)(?:,|$)", os.environ.get("SLURM_TRES_PER_TASK", ""))
    if asked := os.environ.get("SLURM_GPUS_PER_TASK") or (resources and resources[1]):
        return int(asked.rpartition(":")[2])
    of_step = len(os.environ.get("SLURM_STEP_GPUS", "").split(","))
    return max(visible, of_step, int(os.environ.get("SLURM_GPUS_ON_NODE", "0"))) // tasks_on_this_node()


def _on_a_tpu_host() -> bool:
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return False
    if "," in os.environ.get("TPU_WORKER_HOSTNAMES", "") + os.environ.get("TPU_PROCESS_ADDRESSES", ""):
        return True
    chips = glob.glob("/dev/accel[0-9]*") + glob.glob("/dev/vfio/[0-9]*")
    may_detect = "TPU_SKIP_MDS_QUERY" not in os.environ
    return bool(chips) and importlib.util.find_spec("libtpu") is not None and may_detect
