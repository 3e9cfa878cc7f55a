"""Importing the optional dependencies that only some file formats need."""

import importlib
from typing import Any

_EXTRAS = {"cfgrib": "grib", "rioxarray": "geotiff"}


def extra(module: str, purpose: str) -> Any:
    """The optional `module`, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError):  # cfgrib raises the second if it finds no ecCodes library.
        package = module.partition(".")[0]
        command = f'pip install ".[{_EXTRAS.get(package, "formats")}]"'
        raise ValueError(f"{purpose} needs {package}; in jenjoi's folder, run {command}") from None
