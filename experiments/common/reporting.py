"""What the experiments share at their edges: scores, results files, and errors in one line."""

import json
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from absl import app, logging

import jenjoi
from jenjoi import metrics
from jenjoi.runtime.atomic import replacing
from jenjoi.runtime.compilations import cache_compilations
from jenjoi.runtime.placement import is_first_process


def scores(ensemble: Any, truth: Any, weights: Any = None) -> dict[str, float]:
    """CRPS, skill and spread."""
    return {
        f.__name__: float(f(ensemble, truth, weights=weights))
        for f in (metrics.crps, metrics.skill, metrics.spread)
    }


def hardware() -> dict[str, Any]:
    """What a time was measured on."""
    device = jax.devices()[0].device_kind
    return {"device": device, "machine": platform.machine(), "cores": os.cpu_count(), "jax": jax.__version__}


def write_json(path: Path, content: Any) -> None:
    """Write `content` whole or not at all, with floats at five significant digits and a line per run."""
    if not is_first_process():
        return
    rounded = json.loads(json.dumps(content), parse_float=lambda text: float(f"{float(text):.5g}"))

    def entry(name: str, value: Any) -> str:
        lines = (
            "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]" if name == "runs" else json.dumps(value)
        )
        return f" {json.dumps(name)}: {lines}"

    with replacing(path) as new:
        new.write_text("{\n" + ",\n".join(map(entry, rounded, rounded.values())) + "\n}\n", encoding="utf-8")


def say(line: str) -> None:
    """Print, in one process of the job."""
    if is_first_process():
        print(line, flush=True)


def launch(main: Callable[[], None]) -> None:
    """Parse the flags and run `main`; bad input ends the program with one line."""

    def guarded(argv: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)  # Orbax reports every file that it touches.
        cache_compilations()
        try:
            if argv[1:]:
                raise ValueError(f"unexpected arguments {argv[1:]}; see --help")
            main()
        except (ValueError, OSError, jenjoi.DivergenceError) as error:
            raise SystemExit(f"error: {error}") from None

    app.run(guarded)
