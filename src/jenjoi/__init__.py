"""Generative data assimilation in JAX: learn a field's dynamics, then filter sparse, noisy observations.

The public interface is the names below, and the `__all__` of the modules among them. Everything
else may change between releases.
"""

import importlib
from typing import Any

from jenjoi import diffusion, methods, metrics, observations, systems
from jenjoi.assimilation.api import filter, filter_many, forecast, smooth, stream
from jenjoi.assimilation.health import DivergenceError
from jenjoi.assimilation.prior import sample
from jenjoi.assimilation.sensor_placement import place_sensors
from jenjoi.cycle.result import Result
from jenjoi.model.model import Model
from jenjoi.networks.base import Network
from jenjoi.networks.patch import PatchNetwork
from jenjoi.networks.unet import UNet
from jenjoi.runtime.version import VERSION
from jenjoi.storage.checkpoints import load, save
from jenjoi.training.adapters import from_denoiser, from_simulator
from jenjoi.training.fill import fill
from jenjoi.training.fits.flow import FlowFit
from jenjoi.training.network.joint import train_joint
from jenjoi.training.train import train
from jenjoi.training.tuning.calibrate import calibrate

__version__ = VERSION
__all__ = [
    "DivergenceError",
    "FlowFit",
    "Model",
    "Network",
    "PatchNetwork",
    "Result",
    "UNet",
    "calibrate",
    "diffusion",
    "fill",
    "filter",
    "filter_many",
    "forecast",
    "from_denoiser",
    "from_simulator",
    "load",
    "methods",
    "metrics",
    "observations",
    "place_sensors",
    "plot",
    "read_table",
    "sample",
    "save",
    "smooth",
    "stream",
    "systems",
    "train",
    "train_joint",
    "verify",
]


def __getattr__(name: str) -> Any:
    # These need matplotlib and pandas, which are slow to import.
    if name == "plot":
        return importlib.import_module("jenjoi.plot")
    if name == "read_table":
        return importlib.import_module("jenjoi.data.tables.reading").read_table
    if name == "verify":
        return importlib.import_module("jenjoi.verification.verify").verify
    raise AttributeError(f"module 'jenjoi' has no attribute {name!r}")
