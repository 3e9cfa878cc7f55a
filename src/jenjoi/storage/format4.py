"""Format 4: models and states as a tree of JSON, with their arrays set apart.

The names below, and their order, are the format. They do not follow the classes: if an attribute is
renamed, it is mapped to its saved name here. An entry that a file lacks takes the class's default.
The entries of a model and of a state are their released flat attributes, however their parts group them.
"""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.kriging import Kriging
from jenjoi.gaussian.matern import Matern
from jenjoi.gaussian.tiles import Tiles
from jenjoi.gaussian.trend import Trend
from jenjoi.grid import Grid, Rings, Sites, Surface, Unordered
from jenjoi.linalg.eof import EOFCovariance
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.methods.state import Journal, State
from jenjoi.model.forcing import Cycles, Response
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.model.normalisation import Bounds
from jenjoi.model.released import Pairs
from jenjoi.model.simulator import Simulation, Simulator
from jenjoi.model.surrogate import Surrogate
from jenjoi.networks.base import Network
from jenjoi.networks.flow import Flow
from jenjoi.networks.own import as_network
from jenjoi.networks.patch import PatchNetwork
from jenjoi.networks.sites import SiteNetwork
from jenjoi.networks.unet import UNet
from jenjoi.observations import Gridded, Indirect, Interpolated
from jenjoi.observations.sensors import Sensors
from jenjoi.runtime.settings import Settings
from jenjoi.storage import instances
from jenjoi.storage.identity import identity_of

# The only things that a file can ask to have built.
RECORDS: dict[str, tuple[Any, str]] = {
    "model": (
        Model,
        "params mean scale sea surrogate forecast_error bandwidth ensemble_weight relaxation past future "
        "state_shape periodic homogeneous network labels tasks period marginal projection tolerance "
        "warp settings cycles response auxiliary extreme inner_members shifts quantiles surface "
        "joint_network joint_error tuned method gaussian parts covariates stations sites history correction "
        "leading_channels",
    ),
    "labels": (
        Labels,
        "variables dims coords time calendar time_step time_origin attrs dataset channel_dim "
        "periods geography",
    ),
    "bounds": (Bounds, "lower upper values warped curved"),
    "cycles": (Cycles, "periods centre bias log_size"),
    "response": (Response, "regression mean scale error labels"),
    "sensors": (Sensors, "offset offset_variance last repeats habit recent names owed residual evidence"),
    "grid": (Grid, "shape periodic"),
    "rings": (Rings, "shape periodic east"),
    "surface": (Surface, "shape periodic north east radii heights turn sizes zonal"),
    "patch_network": (PatchNetwork, "patch periodic width dilations"),
    "unet": (UNet, "periodic widths blocks"),
    "flow": (Flow, "entry rates forcing future substeps"),
    "simulator": (Simulator, "step frames names traceable"),
    "simulation": (Simulation, "simulator params frame"),
    "surrogate": (Surrogate, "window regression residual past"),
    "regression": (Regression, "matrices patterns responses grid"),
    "spectral_covariance": (SpectralCovariance, "eigenvalues shape eigenvectors grid"),
    "eof_covariance": (EOFCovariance, "eigenvalues shape patterns"),
    "state": (
        State,
        "window key memory unfinished clock frame last_window latest earlier sensors std origin "
        "journal sources seen",
    ),
    "journal": (Journal, "state clock reports"),
    "gridded": (Gridded, "values std auxiliary"),
    "interpolated": (Interpolated, "values std cells weights auxiliary stations spans places screened"),
    "unordered": (Unordered, "shape periodic"),
    "sites": (Sites, "shape periodic packed origin spacing in_km"),
    "site_network": (SiteNetwork, "patch periodic width dilations sites"),
    "trend": (Trend, "periods waves log_size slopes usual profile"),
    "autoregression": (Autoregression, "trend basis left_out step noise climate means swing texture"),
    "parts": (Matern, "memory range reach variances stretch drift places in_cells shear velocity"),
    "tiles": (Tiles, "cells slots near spacing top"),
    "kriging": (Kriging, "trend parts tiles frames"),
}
_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}


def describe(item: Any, arrays: dict[str, Any]) -> Any:
    """`item` as JSON, with its arrays moved to `arrays`."""
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, State):
        item = _plain_state(item)
    if name := _NAMES.get(type(item)):
        return {name: {entry: describe(getattr(item, entry), arrays) for entry in RECORDS[name][1].split()}}
    if isinstance(item, Settings | Pairs):
        return {"instance": _instance(item.method if isinstance(item, Pairs) else item, arrays)}
    if isinstance(item, Network):
        fields = [f.name for f in dataclasses.fields(item) if f.name not in ("parent", "name")]  # Flax's own.
        settings = {name: _setting(getattr(item, name), arrays) for name in fields}
        code = identity_of(**{name: getattr(item, name) for name in fields if _holds_code(settings[name])})
        about = {"class": type(item).__qualname__, "settings": {"dict": settings}, "code": code}
        return {"own_network": about}
    if type(item) in (tuple, list):
        parts = [describe(part, arrays) for part in item]
        return parts if isinstance(item, tuple) else {"list": parts}
    if isinstance(item, dict) and all(isinstance(name, str) for name in item):
        return {"dict": {name: describe(item[name], arrays) for name in sorted(item)}}
    if callable(item):
        return {"function": None}
    if hasattr(item, "dtype"):
        arrays[name := str(len(arrays))] = item
        return {"array": name}
    raise ValueError(
        f"cannot save a {type(item).__name__}; expected parameters as dicts, lists and tuples of arrays"
    )


def build(node: Any, arrays: dict[str, np.ndarray], code: Any = None) -> Any:
    """The inverse of `describe`.

    `code` is the user's denoiser, or their network or its class; or a tuple of the network, the denoiser
    and any classes or instances of their methods.
    """
    if isinstance(node, list):
        return tuple(build(part, arrays, code) for part in node)
    if not isinstance(node, dict):
        return node
    kind, content = next(iter(node.items()))
    if kind == "array":
        return jax.device_put(arrays[content])
    if kind == "list":
        return list(build(content, arrays, code))
    if kind == "function":
        if (function := code[1] if isinstance(code, tuple) else code) is None:
            raise ValueError(
                "this model was made by from_denoiser, or has a first guess; pass its function as "
                "load(path, denoiser=...) or load(path, step=...)"
            )
        return function
    if kind == "own_network":
        network = code[0] if isinstance(code, tuple) else code
        return _own_network(content["class"], content["settings"], arrays, network)
    if kind == "instance":
        data = build(content["data"], arrays, code)
        given = code[2:] if isinstance(code, tuple) else ()
        return instances.rebuilt(content["class"], content["built_in"], data, content["code"], given)
    codes = _by_network(content, code) if kind == "model" else {}
    parts = {name: build(part, arrays, codes.get(name, code)) for name, part in content.items()}
    return parts if kind == "dict" else RECORDS[kind][0](**parts)


def fingerprint(model: Model) -> str:
    """A short hash of the arrays of `model`, in the format's order, so that no refactoring changes it."""
    arrays: dict[str, Any] = {}
    describe(model, arrays)
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays.values())).hexdigest()[:16]


def _plain_state(state: State) -> State:
    """`state` without what cannot be saved."""
    if state.unfinished is not None:
        observations = state.unfinished[1]
        # An operator or a density is code; the state stays valid without it.
        if isinstance(observations, Indirect) or observations.log_density:
            state = state.replace(unfinished=None)
    try:
        describe(state.memory, {})
    except ValueError:  # A class of the method's own, which `Method.adopt` rebuilds from its leaves.
        return state.replace(memory=tuple(jax.tree.leaves(state.memory)))
    return state


def _setting(value: Any, arrays: dict[str, Any]) -> Any:
    """A setting as JSON. One that cannot be saved counts as code, which `load` must be given again."""
    try:
        return describe(value, arrays)
    except ValueError:
        return {"function": None}


def _instance(item: Settings, arrays: dict[str, Any]) -> dict[str, Any]:
    described = {name: _setting(value, arrays) for name, value in instances.arguments(item).items()}
    code = [name for name, node in described.items() if _holds_code(node) or _holds_network(node)]
    data = {name: node for name, node in described.items() if name not in code}
    kind = type(item)
    return {
        "class": kind.__name__,
        "built_in": instances.is_built_in(kind),
        "data": {"dict": data},
        "code": code,
    }


def _holds_code(node: Any) -> bool:
    return "'function': None" in str(node)


def _holds_network(node: Any) -> bool:
    return "'own_network': " in str(node)


def _by_network(model: dict[str, Any], code: Any) -> dict[str, Any]:
    """The user's `code` for each entry of a saved `model`. Two networks are the main and the joint one."""
    network, *others = code if isinstance(code, tuple) else (code, code)
    if isinstance(network, list):
        if len(network) != 2:
            raise ValueError(f"network has {len(network)} entries; expected the model's, and its joint one")
        return dict.fromkeys(model, (network[0], *others)) | {"joint_network": (network[1], *others)}
    own: Any = [(model.get(name) or {}).get("own_network") for name in ("network", "joint_network")]
    if all(own) and any(own[0].get(part) != own[1].get(part) for part in ("class", "code")):
        raise ValueError(
            "this model has two networks of your own, whose code differs; "
            f"pass both, as load(path, network=[{own[0]['class']}(...), {own[1]['class']}(...)])"
        )
    return {}


def _own_network(name: str, settings: Any, arrays: dict[str, np.ndarray], code: Any) -> Network:
    if isinstance(code, Network):  # It supplies the code. The weights were trained with the saved settings.
        saved = {
            entry: build(node, arrays)
            for entry, node in settings["dict"].items()
            if type(code).__qualname__ == name
            and not (_holds_code(node) or _holds_network(node))
            and hasattr(code, entry)
            and node != _setting(getattr(code, entry), {})
        }
        return code.clone(**saved) if saved else code
    is_class = isinstance(code, type) and issubclass(code, Network)
    if name in ("NNX", "Linen") and code is not None and not is_class:
        return as_network(code)
    if _holds_code(settings):
        raise ValueError(
            f"this model's network, {name}, holds code; "
            f"pass it as load(path, network={name}(...)), as train got it"
        )
    if not is_class:
        raise ValueError(f"this model's network is your own class; pass that as load(path, network={name})")
    return code(**build(settings, arrays))
