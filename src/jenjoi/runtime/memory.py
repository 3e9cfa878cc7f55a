"""How much memory there is."""

import math
import os
from pathlib import Path


def machine_memory() -> float:
    """The bytes that this process may use."""
    limit = Path("/sys/fs/cgroup/memory.max")  # A batch job's share of its node.
    share = (
        int(text) if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit() else math.inf
    )
    return min(
        share,
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf,
    )
