"""Models and filter states on disk. `docs/files.md` describes the format."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jenjoi.methods.state import State
from jenjoi.model.model import Model
from jenjoi.runtime.atomic import local_path, recover, refuse_to_overwrite, require_writable
from jenjoi.runtime.placement import is_first_process
from jenjoi.runtime.slabs import Slab
from jenjoi.storage import format1, format2, format3
from jenjoi.storage.format4 import build, describe

_BUNDLED = Path(__file__).parent.parent / "pretrained"


def save(item: Model | State, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model, or a `result.state`, to the folder `path`.

    `overwrite` allows replacing an earlier checkpoint, but never a folder that holds anything else.
    Code is never saved: give your own denoiser, or your network's or method's class, to `load` again.
    In a job of several processes, the first one writes.
    """
    from jenjoi.storage import parts, store

    if not isinstance(item, Model | State):
        raise ValueError(f"cannot save a {type(item).__name__}; expected a model or a result's state")
    if isinstance(item, Model) and not item.process.tasks:
        raise ValueError("cannot save a simulator, which is code; call jenjoi.from_simulator again instead")
    slab = item.bookkeeping.slab if isinstance(item, State) else None
    if slab is None and not is_first_process():
        return
    folder = local_path(path)
    check_destination(folder, overwrite)
    if slab is not None and isinstance(item, State):
        return parts.write(folder, item, slab)
    arrays: dict[str, Any] = {}
    kind = "model" if isinstance(item, Model) else "state"
    store.write(folder, {"kind": kind, "item": describe(item, arrays)}, arrays)


def check_destination(folder: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise if saving to `folder` would destroy something."""
    from jenjoi.storage import store

    require_writable(folder)
    refuse_to_overwrite(folder, overwrite, option)
    if folder.is_file() or (folder.is_dir() and set(os.listdir(folder)) - {store.DESCRIPTION, "arrays"}):
        raise ValueError(f"{folder} holds something other than a jenjoi checkpoint; choose another path")


def load(
    name: str | os.PathLike[str],
    *,
    denoiser: Callable[..., Any] | None = None,
    network: Any = None,
    step: Callable[..., Any] | None = None,
    method: Any = None,
) -> Any:
    """Open a bundled model by name, or the model or state in a folder written by `save`.

    A bundled name wins over a folder of that name; write "./ks" for the folder. With
    "-conditional" after it, it gives that model's `conditional()` part. `denoiser` is the function
    of a model made by `from_denoiser`, and `network` the class of an architecture of your own,
    whose settings are then read from the folder; or a list of two, if that of `train_joint` has other code.
    `step` is the function of a model's `first_guess`.
    `method` is the class of a method, a sampler or a guidance of your own that the model was tuned with,
    or a list of them. If its settings hold code, give an instance; the tuned values come from the folder.
    """
    from jenjoi.storage import store

    bundled = sorted(path.parent.name for path in _BUNDLED.glob(f"*/{store.DESCRIPTION}"))
    conditional = {f"{joint}-conditional": joint for joint in bundled}
    if name in conditional:
        return load(conditional[str(name)]).conditional()
    folder = _BUNDLED / name if name in bundled else local_path(name)
    recover(folder)
    if not folder.is_dir():
        raise ValueError(
            f"unknown model {str(name)!r}; expected a folder written by jenjoi.save, "
            f"or one of {[*bundled, *conditional]}"
        )
    return opened(folder, (network, denoiser or step, method))


def opened(folder: Path, code: Any = None, slab: Slab | None = None) -> Any:
    """The model or state in `folder`. Of a state saved in parts, only `slab` is read if it is one of them."""
    from jenjoi.storage import parts, store

    try:
        if store.description_of(folder).get("kind") == parts.KIND:
            description, arrays, slab = parts.read(folder, slab)
            return restored(description, arrays)._with_bookkeeping(slab=slab)
        return restored(*store.read(folder), code)
    except (KeyError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(f"{folder} is damaged, or is neither a model nor a state: {error!r}") from error


def restored(description: dict[str, Any], arrays: dict[str, Any], code: Any = None) -> Any:
    """The object that a `description` of any format holds. Migrations may add to `arrays`."""
    item, version = description["item"], description["format"]
    if version == 1:
        item = format1.upgraded(item)
    if version <= 2:
        item = format2.upgraded(item, arrays)
    if version <= 3:
        item = format3.upgraded(item, arrays)
    return build(item, arrays, code)
