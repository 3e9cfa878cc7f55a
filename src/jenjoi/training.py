"""From past trajectories to a calibrated model."""

import hashlib
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.arrays import as_floats, as_key, is_labelled, require_count
from jenjoi.calibration import calibrated
from jenjoi.model.archive import Archive, build_archive
from jenjoi.model.labels import Labels
from jenjoi.model.learning import initial_params
from jenjoi.model.model import Model
from jenjoi.model.network import PatchNetwork, default_network
from jenjoi.model.optimising import Progress, begin, optimise
from jenjoi.model.surrogate import Surrogate

_DEFAULT_STEPS = 10_000
_CALIBRATION_SHARE = 0.25
_CALIBRATION_WINDOWS = 384

Periodic = bool | str | Sequence[bool] | Sequence[str]


def train(
    data: Any,
    past: int = 2,
    future: int = 1,
    *,
    periodic: Periodic = False,
    channels: bool = False,
    steps: int | None = None,
    minutes: float | None = None,
    key: Array | None = None,
    network: PatchNetwork | None = None,
    batch: int = 32,
    learning_rate: float = 0.01,
    validation: float = 0.15,
    homogeneous: bool | None = None,
    calibrate: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Model:
    """Learn a diffusion model of windows of `past + future` frames.

    Fits the Gaussian surrogate, trains the network on what that misses, keeps the averaged weights
    with the best validation loss, and calibrates the `transform` filter on the held-out frames.

    Args:
        data: `(trajectory, time, *state)`, a list of `(time, *state)` arrays, or an xarray object or
            a list of them. Any units; NaN marks a gap, and a cell that is always NaN is land.
        past: Frames that a forecast starts from.
        future: Frames assimilated at a time.
        periodic: Whether space wraps: one bool, one per space axis, or the names of the dimensions that do.
        channels: Whether the last axis holds several fields. A Dataset's variables always do.
        steps: The most optimiser steps; 10,000 without a time budget. With 0 the model is its surrogate.
        minutes: The most wall-clock time, calibration included. The result then depends on the machine.
        key: A JAX key.
        network: The architecture. By default it is sized to the data.
        batch: Windows per step, at least 8.
        learning_rate: The peak rate of the Muon optimiser.
        validation: The share of the windows, the latest, that is held out.
        homogeneous: Whether every place behaves alike. By default this is tested on periodic domains.
        calibrate: Whether to tune the localisation, which takes a compilation and about twenty short runs.
        checkpoint: A folder in which to keep the run's progress, and from which the same call resumes.
        progress: Whether to show a progress bar. By default, only in a terminal or notebook.
    """
    began = time.monotonic()
    require_count(batch, "batch", 8)
    if steps is not None:
        require_count(steps, "steps", 0)
    for name, value in [("minutes", minutes), ("learning_rate", learning_rate)]:
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} is {value}; expected a positive number")
    weights_key, batch_key = jax.random.split(as_key(key))
    show = _interactive() if progress is None else progress

    model, archive = _surrogate_model(
        data, past, future, periodic, channels, validation, homogeneous, network
    )
    model = model.replace(params=initial_params(model, weights_key))
    deadline = began + 60 * (minutes or math.inf)
    settings = {"steps": steps, "minutes": minutes, "batch": batch, "learning_rate": learning_rate}
    run, keep = _resumed(
        checkpoint, model, archive, {**settings, "key": jax.random.key_data(batch_key).tolist()}
    )
    model = optimise(
        model,
        archive,
        run,
        batch_key,
        steps=steps if steps is not None else math.inf if minutes else _DEFAULT_STEPS,
        seconds=(deadline - time.monotonic()) * (1 - _CALIBRATION_SHARE * calibrate),
        batch=batch,
        learning_rate=learning_rate,
        show=show,
        on_validation=keep,
    )
    # A short trial run should not wait long for its calibration.
    windows = _CALIBRATION_WINDOWS if steps is None else min(_CALIBRATION_WINDOWS, max(48, steps // 10))
    return calibrated(model, archive, windows * calibrate, deadline, show)


def from_denoiser(
    denoiser: Callable[[Any, Array, Array], Array],
    params: Any,
    data: Any,
    past: int = 2,
    future: int = 1,
    *,
    periodic: Periodic = False,
    channels: bool = False,
    validation: float = 0.15,
    calibrate: bool = True,
) -> Model:
    """Make a model for `jenjoi.filter` from a denoiser of your own.

    `denoiser(params, noisy, sigma)` estimates a clean window from `noisy` = window + `sigma` · ε.
    Windows are `(past + future, *state)`, `sigma` is a scalar, and both are in the data's units.
    It must be a differentiable JAX function. `data`, read as `train` reads it, supplies the
    normalisation, the surrogate and the calibration; a few hundred windows are enough.
    """
    model, archive = _surrogate_model(data, past, future, periodic, channels, validation, None, denoiser)
    window = jax.ShapeDtypeStruct((past + future, *model.state_shape), jnp.float32)
    found = jax.eval_shape(denoiser, params, window, jax.ShapeDtypeStruct((), jnp.float32))
    if getattr(found, "shape", None) != window.shape:
        raise ValueError(
            f"denoiser returns {jax.tree.map(jnp.shape, found)}; expected a window, {window.shape}"
        )
    return calibrated(model.replace(params=params), archive, _CALIBRATION_WINDOWS // 4 * calibrate)


def _surrogate_model(
    data: Any,
    past: int,
    future: int,
    periodic: Periodic,
    channels: bool,
    validation: float,
    homogeneous: bool | None,
    network: PatchNetwork | Callable[[Any, Array, Array], Array] | None,
) -> tuple[Model, Archive]:
    require_count(past, "past")
    require_count(future, "future")
    if not 0 < validation < 1:
        raise ValueError(f"validation is {validation}; expected a share between 0 and 1")
    trajectories, channels, labels = _read(data, channels)
    state_shape = trajectories[0].shape[1:]
    wraps = _periodic_axes(periodic, len(state_shape) - channels, labels)
    if isinstance(network, PatchNetwork) and (network.periodic != wraps or len(network.patch) != len(wraps)):
        raise ValueError(
            f"network has patch {network.patch} and periodic {network.periodic}; the data's is {wraps}"
        )

    own = network is not None and not isinstance(network, PatchNetwork)
    fields = [np.moveaxis(x, -1, 1) if channels else x[:, None] for x in trajectories]
    archive = build_archive(fields, past + future, wraps, validation, homogeneous, single_scale=own)
    windows, held_out = archive.sample(archive.training), archive.sample(archive.validation)
    surrogate = Surrogate.fit(windows, held_out, past, wraps, archive.homogeneous, with_past=own)
    return Model(
        params=None,
        mean=jnp.asarray(archive.mean),
        scale=jnp.asarray(archive.scale),
        sea=jnp.asarray(archive.sea),
        surrogate=surrogate,
        forecast_error=surrogate.residual,
        bandwidth=jnp.asarray(archive.sea.shape[1:], jnp.float32) / 4,
        ensemble_weight=jnp.full((), 0.5, jnp.float32),
        relaxation=jnp.zeros((), jnp.float32),
        past=int(past),
        future=int(future),
        state_shape=state_shape,
        periodic=wraps,
        homogeneous=archive.homogeneous,
        network=default_network(windows.shape[1:], wraps, len(archive.fields))
        if network is None
        else network,
        labels=labels,
    ), archive


def _read(data: Any, channels: bool) -> tuple[list[np.ndarray], bool, Labels | None]:
    labels = None
    several = isinstance(data, list | tuple)
    if is_labelled(data) or (several and any(map(is_labelled, data))):
        from jenjoi.io.archives import read_archive

        trajectories, labels = read_archive(data if several else [data], channels)
        channels = trajectories[0].ndim > 1 + len(labels.dims)
    else:
        trajectories = (
            [as_floats(x, "data") for x in data] if several else list(np.atleast_1d(as_floats(data, "data")))
        )

    shapes = sorted({x.shape[1:] for x in trajectories})
    if len(shapes) != 1 or not 1 <= len(shapes[0]) - channels <= 3 or 0 in shapes[0]:
        raise ValueError(
            f"data has frames of shape {shapes}; expected (trajectory, time, *state) with one state shape "
            f"and 1 to 3 space axes{', then the channels' * channels}. For a single trajectory, pass [data]"
        )
    if any(np.isinf(x).any() for x in trajectories):
        raise ValueError("data has infinite values; expected finite ones, with NaN for a gap")
    return [x for x in trajectories if len(x)] or trajectories, bool(channels), labels


def _periodic_axes(periodic: Periodic, axes: int, labels: Labels | None) -> tuple[bool, ...]:
    if isinstance(periodic, bool | np.bool_):
        return (bool(periodic),) * axes
    items = [periodic] if isinstance(periodic, str) or not np.iterable(periodic) else list(periodic)
    if all(isinstance(item, str) for item in items):
        dims = labels.dims if labels else ("x", "y", "z")[:axes]
        if not set(items) <= set(dims):
            raise ValueError(f"periodic names {items}; expected some of the space dimensions {list(dims)}")
        return tuple(dim in items for dim in dims)
    if len(items) != axes:
        raise ValueError(
            f"periodic is {periodic}; expected one bool, or one for each of the {axes} space axes"
        )
    return tuple(map(bool, items))


def _resumed(
    folder: str | os.PathLike[str] | None, model: Model, archive: Archive, settings: dict[str, Any]
) -> tuple[Progress, Callable[[Progress], None]]:
    if folder is None:
        return begin(model), lambda run: None
    from jenjoi.io.resuming import RunFolder

    identity = {
        **settings,
        "data": hashlib.sha256(np.ascontiguousarray(archive.fields).data).hexdigest(),
        "windows": [model.past, model.future, len(archive.validation), model.homogeneous],
        "network": repr(model.network),
    }
    runs = RunFolder(folder, identity)
    return runs.latest(begin(model)), runs.keep


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
