"""A progress bar that a compiled program can advance."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jenjoi.runtime.placement import is_first_process
from jenjoi.runtime.progress import progress_of

# The program knows its bar by number, so that a new bar needs no new program.
_bars: dict[int, Any] = {}


def advance(ticket: Array | int, windows: int = 1) -> None:
    """Count `windows` on the bar with that number."""
    if (bar := _bars.get(int(ticket))) is not None:
        bar.update(windows)


@contextlib.contextmanager
def progress_bar(windows: int, show: bool) -> Iterator[int]:
    """Yield the number of a new bar, or −1 unless `show`."""
    if not show:
        yield -1
        return
    with progress_of(total=windows, desc="filtering", unit=" windows", disable=not is_first_process()) as bar:
        _bars[ticket := id(bar) % 2**31] = bar
        try:
            yield ticket
            jax.effects_barrier()
        finally:
            del _bars[ticket]
