"""From past trajectories to a calibrated model."""

import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jenjoi.data.grids.auxiliary import Auxiliary, read_auxiliary
from jenjoi.data.source import broadcast_std
from jenjoi.model.model import Model
from jenjoi.networks.own import as_network
from jenjoi.runtime.arrays import as_key, is_labelled, is_table, require_positive
from jenjoi.runtime.placement import Devices, Placement
from jenjoi.runtime.progress import is_interactive
from jenjoi.training.archive import layout
from jenjoi.training.archive.layout import Channels
from jenjoi.training.archive.record import Periodic, Record, read_record, require_network, require_window
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Stages
from jenjoi.training.fits.flow import FlowFit
from jenjoi.training.from_archive import MUCH_MISSING, Structure, from_archive
from jenjoi.training.from_observations.pieces import read_gappy
from jenjoi.training.from_observations.recipe import from_observations
from jenjoi.training.network.loop import default_batch, require_budget, shows_progress
from jenjoi.training.plan import Plan
from jenjoi.training.tuning.tune import named_method, verdict

_log = logging.getLogger("jenjoi")

FROM_THE_DATA = "fitted"  # As `std`: the data is observations, and their error is to be estimated.


def train(
    data: Any,
    past: int | None = None,
    future: int | None = None,
    *,
    periodic: Periodic = False,
    channels: Channels = False,
    steps: int | None = None,
    minutes: float | None = None,
    key: Array | None = None,
    network: Any = None,
    flow: FlowFit | None = None,
    conditional: bool = False,
    marginal: bool = False,
    batch: int | None = None,
    learning_rate: float = 0.01,
    validation: float = 0.15,
    homogeneous: bool | None = None,
    period: Sequence[int] | None = None,
    calibrate: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    devices: Devices = None,
    dtype: Any = "float32",
    progress: bool | None = None,
    auxiliary: Any = None,
    bounds: Any = None,
    std: Any = None,
    grid: Any = None,
    mask: Any = None,
    graph: Any = None,
    stations: Any = None,
    method: str | None = None,
    initial: Model | None = None,
    first_guess: Model | None = None,
    optimiser: Any = None,
    callback: Callable[[Model], Any] | None = None,
) -> Model:
    """Learn a field's dynamics: a Gaussian state-space model, and a diffusion model of windows of frames.

    The method that wins on held-out data becomes `model.method`. The network is trained only if a local
    polynomial shows that it may win, unless a `method` is given; or, for an archive, `steps` or a `network`.

    Args:
        data: `(trajectory, time, *state)`, a list of `(time, *state)` arrays, or an xarray object or
            a list of them. Any units; NaN marks a gap, and a cell that is always NaN is land.
            Sites need no grid: give a table of stations, a series `(time, station)`, or a UGRID mesh.
        past: Frames that a forecast starts from; by default 2.
        future: Frames assimilated at a time; by default 1.
        periodic: Whether space wraps: one bool, one per space axis, or the names of the dimensions that do.
            Longitudes that circle the globe are found without it.
        channels: Whether the last axis holds several fields. A Dataset's variables always do. With "first",
            arrays are `(trajectory, time, channel, *space)`, and so are the model's observations and results.
            `auxiliary` keeps its own layout. By default as in the `initial` model, if there is one.
        steps: The most optimiser steps; 10,000 without a time budget. With 0 the model is its surrogate.
            Tuning's trial runs and the correction's fit shrink in proportion.
        minutes: The most wall-clock time, calibration included. The result then depends on the machine.
            The fits of a `flow`, and of an archive's Matérn kernel, are never cut short.
        key: A JAX key.
        network: Any `jenjoi.Network`, or the class of an nnx module. By default one sized to the data.
        flow: For a periodic field that is advected far in a frame, how to fit an equation to it first.
        conditional: Learn only the future given the past, for `cond_ar` and `cond_pf`.
        marginal: Also learn the past frames alone, for `noisy_conditional`, in an eighth as many steps.
        batch: Windows per step, at least 8. By default 32, or 8 for each device if that is more.
        learning_rate: The peak rate of the Muon optimiser.
        validation: The share of the windows, the latest, that is held out.
        homogeneous: Whether every place behaves alike. By default this is tested on the held-out frames.
        period: If places behave alike only every so many cells, as under a periodic forcing, that
            number for each space axis.
        calibrate: Whether to tune and compare the methods, which takes some dozens of short runs. Without
            that, an archive's method is `transform`.
        checkpoint: A folder in which to keep the run's progress, and from which the same call resumes,
            on any machine. Once the run has finished, that call returns the same model at once.
        memory: GB for frames; by default half the machine's. Memory-mapped arrays and lazily opened
            xarray objects that need more are read a part at a time, unless they hold observations.
        devices: Split each batch across "all" devices, this many, or a list of them.
        dtype: "bfloat16" runs the network's blocks in that type. Weights stay in float32.
        progress: Whether to show a progress bar. By default, only in a terminal or notebook.
        auxiliary: Fields that are given and never estimated: an xarray object, or an array `(*space)`, with
            the time axes of `data` before that if they vary, and an axis after it for several. Varying ones
            correct the forecast linearly, and must be given to `filter` too. Fixed ones are covariates, and a
            table's column of the same name is their value at its stations. For sites, such columns' names.
        bounds: `(lower, upper)` in the data's units, with None for an open end; a dict of such pairs by
            variable; or False for neither bounds nor a change of variable. By default they are found in
            the data, and a warning says what was found.
        std: If `data` is observations, however gappy, and no clean archive: the standard deviation of their
            error, as a scalar, an array that broadcasts to a frame, or a dict by variable. With labels, it is
            fitted if much is missing. The model's `settings["held_out"]["rmse"]` is then each variable's
            error at observations that were held out.
        grid: For `data` that is a table of points: an xarray object with the cells, the variables' names
            and units, and the time step. Its NaN are land, unless it has nothing else.
        mask: For observations, True in the cells that the model should have, `(*space)`.
        graph: For sites, the weights of the edges between them, as a dense or a sparse matrix. A DataFrame or
            a DataArray is matched to the sites by its labels.
        stations: For a table that only names its stations, a DataFrame or a file with their positions.
        method: The name of the method to train and calibrate for, which is then the model's.
        initial: A model to go on from. Its grid, window, normalisation and architecture stay.
        first_guess: A model from `jenjoi.from_simulator`, in the place of the linear forecast. The network
            learns what it misses.
        optimiser: An optax transformation with its own rate, in the place of Muon.
        callback: Called at each validation with the model so far, whose `history` has the losses. If it
            returns True, the training stops.
    """
    arguments = dict(locals())
    placement = Placement.of(devices, dtype)
    clock = placement.stopwatch()
    batch = default_batch(placement) if batch is None else batch
    require_budget(steps, minutes, batch, learning_rate)
    if memory is not None:
        require_positive(memory, "memory")
    if conditional and marginal:
        raise ValueError("marginal needs a joint model; leave out conditional")
    if "joint" in named_method(method).needs and conditional:
        raise ValueError(f"{method} needs a joint model; leave out conditional")
    leading = layout.are_first(channels) if channels or initial is None else layout.inherited(initial, data)
    if initial is not None:
        fixed = {"network": network, "flow": flow, "bounds": bounds, "period": period, "graph": graph}
        _require_initial(
            initial, past, future, fixed | {"first_guess": first_guess, "homogeneous": homogeneous}
        )
        past = initial.past
        future = initial.future
        periodic = initial.domain.periodic
        channels = initial.domain.has_channels
        initial = initial._laid_out(False)
        channels = channels and not (initial.domain.labels and initial.domain.labels.channel_dim is None)
    past, future, network = 2 if past is None else past, 1 if future is None else future, as_network(network)
    require_window(past, future, validation)
    data, channels = layout.channels_last(data, leading), bool(channels)
    if leading and not isinstance(std, str | dict | None):
        std = np.moveaxis(broadcast_std(std, (data[0].shape[-1], *data[0].shape[1:-1])), 0, -1)
    report = callback and (lambda model: callback(model._laid_out(leading)))
    limit = math.inf if steps is None else steps
    budget = Budget(placement, clock, 60 * (minutes or math.inf), limit, shows_progress(progress))
    plan = Plan(
        past, future, network, steps, minutes, batch, learning_rate, validation, calibrate, as_key(key),
        method, optimiser, report, budget,
    )  # fmt: skip

    data, auxiliary, std = _with_sites(data, grid, auxiliary, std, stations)
    if grid is not None and not is_labelled(grid):
        raise ValueError(f"grid is a {type(grid).__name__}; expected an xarray object with a time coordinate")
    record = read_record(data if grid is None else grid, periodic, channels, network, graph)
    record = record if initial is None else record.like(initial)
    structure = Structure(
        flow, conditional, marginal, _checked_structure(record, network, flow, period), initial, first_guess
    )
    given = Auxiliary(None, None)
    if auxiliary is not None:
        given = read_auxiliary(auxiliary, record.labels, record.grid.shape, record.shifts, record.times)
        record, homogeneous = record.with_fixed(given), homogeneous if given.fixed is None else False
        if structure.period and given.fixed is not None:
            raise ValueError(
                "flow and period expect all places to be alike; leave out the fixed auxiliary fields"
            )
    elif initial is not None and initial.process.response is not None:
        raise ValueError("auxiliary is missing; the initial model was trained with fields that vary in time")

    needs_archive = [name for name, value in structure._asdict().items() if value]
    needs_archive += ["auxiliary that varies in time"] * (given.varying is not None)
    gappy = (
        not needs_archive and record.labels and record.share_missing() > (0 if record.sites else MUCH_MISSING)
    )
    arguments |= {
        "key": plan.key,
        "batch": batch,
        "dtype": placement.dtype,
        "auxiliary": given[:2],
        "std": std,
        "times": record.times,
    }
    if std is None and grid is None and mask is None and not gappy:
        # These two are in the finished model's name instead, so one checkpoint serves any choice of them.
        stages = _stages(record, network, arguments | {"calibrate": None, "marginal": None})
        model = from_archive(
            record, plan, structure, given, stages, homogeneous=homogeneous, bounds=bounds, memory=memory
        )
    else:
        if needs_archive:
            raise ValueError(f"{needs_archive[0]} needs a clean archive; leave it out, or leave out std")
        if placement.mesh is not None and placement.mesh.is_multi_process:
            raise ValueError("learning from observations runs in one process; give it that one's devices")
        if memory is not None:
            warnings.warn("memory applies to a clean archive; observations are read whole", stacklevel=2)
        std = None if isinstance(std, str) and std == FROM_THE_DATA else std
        table = None if grid is None else data
        observations = read_gappy(record, table, std, mask, (past, future), homogeneous, bounds)
        stages = _stages(
            observations.record, network, arguments | {"reports": table, "climate": observations.climate}
        )
        model = from_observations(observations, plan, stages)
    _log.info(verdict(model))
    if budget.show and is_interactive():
        print(verdict(model), file=sys.stderr)
    return model._laid_out(leading)


def _stages(record: Record, network: Any, arguments: dict[str, Any]) -> Stages:
    """The checkpoint of a `train` call, identified by all the `arguments` that can change the model."""
    folder, guess, initial = (arguments[name] for name in ("checkpoint", "first_guess", "initial"))
    identity = {}
    if folder is not None:
        from jenjoi.storage.identity import identity_of

        # The data, the grid and the stations enter the identity as parsed, not as given.
        ignored = ("data", "grid", "stations", "checkpoint", "memory", "devices", "progress", "callback")
        identity = identity_of(**{name: value for name, value in arguments.items() if name not in ignored})
    if initial is None:
        return Stages(folder, record, identity, (network, guess and guess.process.network.step))
    process = initial.process
    networks = [process.network, process.joint_network] if process.joint_network else process.network
    step = getattr(getattr(process.surrogate.regression, "simulator", None), "step", None)
    return Stages(folder, record, identity, (networks, step, list(initial.methods.tuned.values())))


def _with_sites(data: Any, grid: Any, auxiliary: Any, std: Any, stations: Any) -> tuple[Any, Any, Any]:
    """`data`, `auxiliary` and `std`, with a gridless table made a series and named covariates split off."""
    named = [auxiliary] if isinstance(auxiliary, str) else auxiliary
    names = list(named) if isinstance(named, list | tuple) and all(isinstance(x, str) for x in named) else []
    if stations is not None and (not is_table(data) or grid is not None):
        raise ValueError(
            "stations places a table that has no grid; with a grid, give it to jenjoi.read_table"
        )
    if is_table(data) and grid is None:
        from jenjoi.data.tables.series import as_series

        data = as_series(data, names, stations=stations)
        errors = [data.coords.get(f"{name}_std") for name in data]
        if all(error is not None and error.notnull().all() for error in errors):
            std = np.stack(errors, axis=-1) if len(errors) > 1 else errors[0].values
        if std is None and data.sizes["time"] == 1:  # One survey is no archive.
            std = FROM_THE_DATA
    if not names:
        return data, None if isinstance(named, list | tuple) and not named else auxiliary, std
    first = data[0] if isinstance(data, list | tuple) else data
    held = {*getattr(first, "coords", ()), *getattr(first, "data_vars", ())}
    if grid is not None or not set(names) <= held:
        raise ValueError(f"auxiliary names {names}; expected variables of the data, or the fields themselves")
    import xarray as xr

    given = xr.Dataset(
        {
            name: first[name].reset_coords([n for n in names if n in first[name].coords], drop=True)
            for name in names
        }
    )
    rest = [
        part.drop_vars(names, errors="ignore")
        for part in (data if isinstance(data, list | tuple) else [data])
    ]
    return rest, given, std


def _require_initial(initial: Any, past: int | None, future: int | None, others: dict[str, Any]) -> None:
    if not isinstance(initial, Model) or not initial.process.has_network:
        raise ValueError(f"initial is a {type(initial).__name__}; expected a model from jenjoi.train")
    if past not in (None, initial.past) or future not in (None, initial.future):
        raise ValueError(f"initial has past {initial.past} and future {initial.future}; leave both out")
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"{given[0]} is that of the initial model; leave it out")


def _checked_structure(
    record: Record, network: Any, flow: Any, period: Sequence[int] | None
) -> tuple[int, ...] | None:
    """Check `network`, `flow` and `period`, and return the period. With a flow it defaults to one cell."""
    wraps, axes = record.periodic, len(record.periodic)
    if not isinstance(flow, FlowFit | None):
        raise ValueError(f"flow is a {type(flow).__name__}; expected a FlowFit")
    if network is not None:
        require_network(network, wraps)
    if period is None and flow is None:
        return None
    if not all(wraps):
        raise ValueError(f"periodic is {wraps}; flow and period expect every space axis to wrap")
    cells, space = np.ravel((1,) * axes if period is None else period).tolist(), record.state_shape[:axes]
    if len(cells) != axes or any(
        not isinstance(p, int) or p < 1 or n % p for p, n in zip(cells, space, strict=True)
    ):
        raise ValueError(
            f"period is {period}; expected one whole number for each axis, which divides {space}"
        )
    return tuple(cells)
