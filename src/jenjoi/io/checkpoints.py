"""Models and filter states on disk. `docs/files.md` describes the format."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jenjoi.io.atomic import recover, refuse_to_overwrite
from jenjoi.linalg.eof import EOFCovariance
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.methods.kernel import State
from jenjoi.model.flow import Flow
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.model.network import PatchNetwork
from jenjoi.model.surrogate import Surrogate
from jenjoi.model.unet import UNet
from jenjoi.observations import Gridded, Indirect, Interpolated
from jenjoi.placement import is_first_process

_BUNDLED = Path(__file__).parent.parent / "pretrained"

# The only things that a file can ask to have built. These names are part of the format.
_RECORDS: dict[str, Any] = {
    "model": Model,
    "labels": Labels,
    "patch_network": PatchNetwork,
    "unet": UNet,
    "flow": Flow,
    "surrogate": Surrogate,
    "regression": Regression,
    "spectral_covariance": SpectralCovariance,
    "eof_covariance": EOFCovariance,
    "state": State,
    "gridded": Gridded,
    "interpolated": Interpolated,
}
_UNSAVED = ("parent", "name", "placement")  # The first two are Flax's own.
_NAMES = {kind: name for name, kind in _RECORDS.items()}


def save(item: Model | State, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model, or a `result.state`, to the folder `path`.

    `overwrite` allows replacing an earlier checkpoint, but never a folder that holds anything else.
    Of a user's own denoiser only the parameters are saved; give the function to `load` again.
    In a job of several processes, the first one writes.
    """
    from jenjoi.io import store

    if not isinstance(item, Model | State):
        raise ValueError(f"cannot save a {type(item).__name__}; expected a model or a result's state")
    if isinstance(item, Model) and not item.tasks:
        raise ValueError("cannot save a simulator, which is code; call jenjoi.from_simulator again instead")
    if not is_first_process():
        return
    folder = Path(path).expanduser()
    check_destination(folder, overwrite)
    arrays: dict[str, Any] = {}
    store.write(folder, {"kind": _NAMES[type(item)], "item": describe(item, arrays)}, arrays)


def check_destination(folder: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise if saving to `folder` would destroy something."""
    from jenjoi.io import store

    refuse_to_overwrite(folder, overwrite, option)
    if folder.is_file() or (folder.is_dir() and set(os.listdir(folder)) - {store.DESCRIPTION, "arrays"}):
        raise ValueError(f"{folder} holds something other than a jenjoi checkpoint; choose another path")


def load(name: str | os.PathLike[str], *, denoiser: Callable[..., Any] | None = None) -> Any:
    """Open a bundled model by name, or the model or state in a folder written by `save`.

    A bundled name wins over a folder of that name; write "./ks" for the folder. With
    "-conditional" after it, it gives that model's `conditional()` part. `denoiser` is the function
    of a model made by `from_denoiser`.
    """
    from jenjoi.io import store

    bundled = sorted(path.parent.name for path in _BUNDLED.glob(f"*/{store.DESCRIPTION}"))
    conditional = {f"{joint}-conditional": joint for joint in bundled}
    if name in conditional:
        return load(conditional[str(name)]).conditional()
    folder = _BUNDLED / name if name in bundled else Path(name).expanduser()
    recover(folder)
    if not folder.is_dir():
        raise ValueError(
            f"unknown model {str(name)!r}; expected a folder written by jenjoi.save, "
            f"or one of {[*bundled, *conditional]}"
        )
    description, arrays = store.read(folder)
    try:
        return build(description["item"], arrays, denoiser)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{folder} is damaged, or is neither a model nor a state: {error!r}") from error


def describe(item: Any, arrays: dict[str, Any]) -> Any:
    """`item` as JSON, with its arrays moved to `arrays`."""
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if type(item) in _NAMES:
        if (
            isinstance(item, State)
            and item.unfinished is not None
            and isinstance(item.unfinished[1], Indirect)
        ):
            item = item.replace(unfinished=None)  # An operator is code; the state stays valid without it.
        fields = [f.name for f in dataclasses.fields(item) if f.name not in _UNSAVED]
        return {_NAMES[type(item)]: {name: describe(getattr(item, name), arrays) for name in fields}}
    if type(item) in (tuple, list):
        parts = [describe(part, arrays) for part in item]
        return parts if isinstance(item, tuple) else {"list": parts}
    if isinstance(item, dict) and all(isinstance(name, str) for name in item):
        return {"dict": {name: describe(part, arrays) for name, part in item.items()}}
    if hasattr(item, "dtype"):
        arrays[name := str(len(arrays))] = item
        return {"array": name}
    if callable(item):
        return {"function": None}
    raise ValueError(
        f"cannot save a {type(item).__name__}; expected parameters as dicts, lists and tuples of arrays"
    )


def build(node: Any, arrays: dict[str, np.ndarray], denoiser: Callable[..., Any] | None = None) -> Any:
    """The inverse of `describe`."""
    if isinstance(node, list):
        return tuple(build(part, arrays, denoiser) for part in node)
    if not isinstance(node, dict):
        return node
    kind, content = next(iter(node.items()))
    if kind == "array":
        return jnp.asarray(arrays[content])
    if kind == "list":
        return list(build(content, arrays, denoiser))
    if kind == "function":
        if denoiser is None:
            raise ValueError(
                "this model was made by from_denoiser; pass its function as load(path, denoiser=...)"
            )
        return denoiser
    parts = {name: build(part, arrays, denoiser) for name, part in content.items()}
    return parts if kind == "dict" else _RECORDS[kind](**parts)
