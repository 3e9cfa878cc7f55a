"""The `jenjoi` command, and how it reports trouble. Each subcommand is a module with a function `run`."""

import contextlib
import importlib
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jenjoi
from jenjoi.cli.arguments import build_parser
from jenjoi.runtime.atomic import claimed
from jenjoi.runtime.cluster import join_job
from jenjoi.runtime.compilations import cache_compilations
from jenjoi.runtime.memory import machine_memory
from jenjoi.runtime.placement import is_first_process


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Bad input prints one line and returns 1."""
    args = build_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            join_job(getattr(args, "devices", None))
            cache_compilations()
            outputs = _outputs(args) if is_first_process() else []
            with _ended_cleanly(), _good_flags(args), claimed(outputs):
                importlib.import_module(f"jenjoi.cli.{args.command.replace('-', '_')}").run(args)
        except (ValueError, OSError, jenjoi.DivergenceError) as error:
            _say("error", error)
            return 1
        except MemoryError as error:
            limit = f"the input needs more than the limit of {machine_memory() / 1e9:.1f} GB of memory"
            _say("error", error if error.__cause__ else limit)
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _outputs(args: Namespace) -> list[Path]:
    given = (getattr(args, name, None) for name in ("out", "reports", "save_state", "save_model"))
    return [path for path in given if path is not None]


def _good_flags(args: Namespace) -> contextlib.AbstractContextManager[None]:
    if not getattr(args, "good_flags", None):
        return contextlib.nullcontext()
    from jenjoi.data.conventions.ancillary import with_good_flags  # It loads xarray.

    return with_good_flags(args.good_flags)


@contextlib.contextmanager
def _ended_cleanly() -> Iterator[None]:
    """A scheduler's SIGTERM unwinds as Ctrl-C does, so that nothing half written is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _say(kind: str, message: Any) -> None:
    if kind == "error" or is_first_process():
        print(f"jenjoi: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
