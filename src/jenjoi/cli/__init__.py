"""The `jenjoi` command, and how it reports trouble. Each subcommand is a module with a function `run`."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jenjoi
from jenjoi.cli.arguments import build_parser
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
            importlib.import_module(f"jenjoi.cli.{args.command}").run(args)
        except (ValueError, OSError, jenjoi.DivergenceError) as error:
            _say("error", error)
            return 1
        except MemoryError:
            _say("error", f"the input needs more than the limit of {machine_memory() / 1e9:.1f} GB of memory")
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _say(kind: str, message: Any) -> None:
    if kind == "error" or is_first_process():
        print(f"jenjoi: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
