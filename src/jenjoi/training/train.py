"""From past trajectories to a calibrated model."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jenjoi.model.model import Model
from jenjoi.runtime.placement import Devices
from jenjoi.runtime.progress import is_interactive
from jenjoi.training.archive.layout import Channels
from jenjoi.training.archive.record import Periodic, read_record
from jenjoi.training.arguments import Arguments, Data, Inputs, checked_plan
from jenjoi.training.fits.flow import FlowFit
from jenjoi.training.from_archive import from_archive
from jenjoi.training.from_observations.pieces import read_gappy
from jenjoi.training.from_observations.recipe import from_observations
from jenjoi.training.tuning.tune import verdict

_log = logging.getLogger("jenjoi")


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
        steps: The most optimiser steps; for an archive and with no time budget, 10,000, or 5,000 where the
            polynomial's test applies. With 0 the model is its surrogate. Tuning's trial runs and the
            correction's fit shrink in proportion.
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
            that, an archive's method is `transform`. Learning from observations still tunes its own
            smoother, and picks the better of the two models that it has then.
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
            returns True, that run of the optimiser stops: the trial, the full training, or one EM round.
    """
    arguments = Arguments(**locals())
    plan = checked_plan(arguments)
    data = Data.of(arguments)
    record = read_record(data.frames, data.periodic, data.has_channels, plan.network, graph)
    inputs = Inputs.of(arguments, plan, data, record)
    record, homogeneous = inputs.record, inputs.homogeneous

    if inputs.is_archive:
        # These two are in the finished model's name instead, so one checkpoint serves any choice of them.
        opened = inputs.open_checkpoint(record, calibrate=None, marginal=None)
        reading = {"homogeneous": homogeneous, "bounds": bounds, "memory": memory}
        model = from_archive(record, plan, inputs.structure, inputs.auxiliary, opened, **reading)
    else:
        window = (plan.past, plan.future)
        gappy = read_gappy(record, data.table, data.known_std, mask, window, homogeneous, bounds)
        opened = inputs.open_checkpoint(gappy.record, reports=data.table, climate=gappy.climate)
        model = from_observations(gappy, plan, opened)

    _log.info(verdict(model))
    if plan.budget.show and is_interactive():
        print(verdict(model), file=sys.stderr)
    return model._laid_out(data.leading_channels)
