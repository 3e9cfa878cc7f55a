"""The memory available to this process, on the host and on the devices."""

import contextlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jenjoi.runtime.placement import Placement

_ROOT = Path("/")


def machine_memory() -> float:
    """The bytes that this process may use: its share of its node, its container or its batch job."""
    physical = math.inf
    if hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    on_node = min([physical, *_group_limits()])
    return min(on_node / tasks_on_this_node(), _address_space())


def tasks_on_this_node() -> int:
    """How many processes of this job share the node."""
    # Slurm writes 4(x2),3 for two nodes with four tasks and one with three.
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, nodes in listed for _ in range(int(nodes or 1))]
    node = int(os.environ.get("SLURM_NODEID", "0"))
    return by_node[node] if node < len(by_node) else int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", "1"))


def _group_limits() -> Iterator[int]:
    """The memory limits of this process's cgroup and of its ancestors, under cgroup v1 or v2."""
    listed = re.findall(r"(?m)^\d+:(|[^:]*\bmemory\b[^:]*):(.*)$", _text(_ROOT / "proc/self/cgroup"))
    for controller, group in [("", "/"), *listed]:
        base, name = ("memory", "memory.limit_in_bytes") if controller else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (limit := _text(_ROOT / "sys/fs/cgroup" / base / folder / name)).isdigit():
                yield int(limit)


def _address_space() -> float:
    limit = re.search(r"Max address space +(\d+)", _text(_ROOT / "proc/self/limits"))
    return int(limit[1]) if limit else math.inf


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def device_memory(devices: Sequence[Any] = ()) -> float:
    """The memory in bytes of the smallest of `devices`, or of the default one; at most the host's."""
    devices = devices or jax.local_devices()[:1]
    own = [device for device in devices if device.process_index == jax.process_index()]
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf) for device in own]
    return min([machine_memory(), *limits])


def frame_memory(placement: Placement) -> float:
    """The memory budget in bytes for training frames, of which every device holds a copy."""
    return device_memory(placement.devices) / 2


@contextlib.contextmanager
def advising(remedies: str) -> Iterator[None]:
    """Turn XLA's report that a device is full into a MemoryError that says what to try."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise MemoryError(f"the device has run out of memory; try {remedies}") from error
