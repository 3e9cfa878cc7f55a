"""From past trajectories to a calibrated model."""

import dataclasses
import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jenjoi.data.grids.auxiliary import Auxiliary, read_auxiliary
from jenjoi.model.model import Model
from jenjoi.model.surrogate import fit_covariance
from jenjoi.networks.base import Network
from jenjoi.networks.flow import Flow, Symbols
from jenjoi.runtime.arrays import as_key, digest, is_table, require_positive
from jenjoi.runtime.memory import machine_memory
from jenjoi.runtime.placement import Devices, Placement
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.archive.record import (
    Periodic,
    Record,
    read_record,
    require_network,
    require_window,
    surrogate_model,
)
from jenjoi.training.calibration.recipes import calibrated_on_twins
from jenjoi.training.checkpoints import Stages
from jenjoi.training.fits.flow import FlowFit, fit_steps, initial_fit
from jenjoi.training.fits.forecast_error import standardised, with_known_inputs
from jenjoi.training.fits.quantiles import is_far_from_gaussian, with_quantiles
from jenjoi.training.from_observations.pieces import read_gappy
from jenjoi.training.from_observations.rounds import Plan, learned_from
from jenjoi.training.network.loop import (
    DEFAULT_STEPS,
    begin,
    optimise,
    require_budget,
    shows_progress,
    step_limit,
)
from jenjoi.training.network.objective import initial_params

_CALIBRATION_SHARE = 0.25
_QUANTILE_SHARE = 0.45
_MUCH_MISSING = 0.2
_MARGINAL_SHARE = 1 / 8
_FLOW_STEPS_BETWEEN_SNAPSHOTS = 500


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
    network: Network | None = None,
    flow: FlowFit | None = None,
    conditional: bool = False,
    marginal: bool = False,
    batch: int = 32,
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
            Longitudes that circle the globe are found without it.
        channels: Whether the last axis holds several fields. A Dataset's variables always do.
        steps: The most optimiser steps; 10,000 without a time budget. With 0 the model is its surrogate.
        minutes: The most wall-clock time, calibration included. The result then depends on the machine.
        key: A JAX key.
        network: A `PatchNetwork` or a `UNet`. By default the former, sized to the data.
        flow: For a periodic field that is advected far in a frame, how to fit an equation to it first.
        conditional: Learn only the future given the past, for `cond_ar` and `cond_pf`.
        marginal: Also learn the past frames alone, for `noisy_conditional`, in an eighth as many steps.
        batch: Windows per step, at least 8.
        learning_rate: The peak rate of the Muon optimiser.
        validation: The share of the windows, the latest, that is held out.
        homogeneous: Whether every place behaves alike. By default this is tested on the held-out frames.
        period: If places behave alike only every so many cells, as under a periodic forcing, that
            number for each space axis.
        calibrate: Whether to tune the localisation, which takes a compilation and some dozens of short runs.
        checkpoint: A folder in which to keep the run's progress, and from which the same call resumes,
            on any machine. Once the run has finished, that call returns the same model at once.
        memory: GB for frames; by default half the machine's. Memory-mapped arrays and lazily opened
            xarray objects that need more are read a part at a time.
        devices: Split each batch across "all" devices, this many, or a list of them.
        dtype: "bfloat16" runs the network's blocks in that type. Weights stay in float32.
        progress: Whether to show a progress bar. By default, only in a terminal or notebook.
        auxiliary: Fields that are given and never estimated: an xarray object, or an array `(*space)`, with
            the time axes of `data` before that if they vary, and an axis after it for several. Fixed ones
            are inputs of the network. Varying ones correct `transform`'s forecast linearly, and must be
            given to `filter` too.
        bounds: `(lower, upper)` in the data's units, with None for an open end; a dict of such pairs by
            variable; or False for neither bounds nor a change of variable. By default they are found in
            the data, and a warning says what was found.
        std: If `data` is observations, however gappy, and no clean archive: the standard deviation of their
            error, as a scalar, an array that broadcasts to a frame, or a dict by variable. The model is
            then learned by smoothing and refitting in turn, and its `settings["held_out"]["rmse"]` is each
            variable's error at observations that were held out.
        grid: For `data` that is a table of points: an xarray object with the cells, the variables' names
            and units, and the time step. Its NaN are land, unless it has nothing else.
    """
    placement = Placement.of(devices, dtype)
    elapsed, budget = placement.stopwatch(), 60 * (minutes or math.inf)
    require_budget(steps, minutes, batch, learning_rate)
    if memory is not None:
        require_positive(memory, "memory")
    if conditional and marginal:
        raise ValueError("marginal needs a joint model; leave out conditional")
    weights_key, batch_key = jax.random.split(as_key(key))
    show = shows_progress(progress)

    if std is not None or grid is not None or is_table(data):
        others = {"flow": flow, "conditional": conditional, "marginal": marginal, "period": period}
        if unusable := [name for name, value in others.items() if value] + ["auxiliary"] * (
            auxiliary is not None
        ):
            raise ValueError(f"{unusable[0]} needs a clean archive; leave it out, or leave out std")
        if placement.mesh is not None and placement.mesh.is_multi_process:
            raise ValueError("learning from observations runs in one process; give it that one's devices")
        require_window(past, future, validation)
        gappy = read_gappy(data, std, grid, (past, future), periodic, channels, network, homogeneous, bounds)
        _checked_structure(gappy.record, network, None, None)
        most = math.inf if steps is None else steps
        plan = Plan(
            past,
            future,
            network,
            most,
            budget,
            batch,
            learning_rate,
            validation,
            calibrate,
            weights_key,
            placement,
        )
        about: dict[str, Any] = {
            "plan": repr(dataclasses.replace(plan, placement=Placement(None, placement.dtype)))
        }
        about |= {"std or bounds": checkpoint and digest([gappy.pieces[0].seen, gappy.climate])}
        stages = Stages(checkpoint, gappy.record, about, network)
        return stages.model("finished") or stages.kept(
            "finished", learned_from(gappy, plan, stages, elapsed, show)
        )

    record = read_record(data, periodic, channels, network)
    period = _checked_structure(record, network, flow, period)
    given = Auxiliary(None, None)
    if auxiliary is not None:
        given = read_auxiliary(auxiliary, record.labels, record.grid.shape, record.shifts, record.times)
        homogeneous = homogeneous if given.fixed is None else False
        if period and given.fixed is not None:
            raise ValueError(
                "flow and period expect all places to be alike; leave out the fixed auxiliary fields"
            )
    settings = {
        "steps": steps,
        "minutes": minutes,
        "batch": batch,
        "learning_rate": learning_rate,
        "key": jax.random.key_data(batch_key).tolist(),
        "dtype": placement.dtype,
        "network": repr(network),
        "flow": repr(flow),
        "windows": [int(past), int(future), conditional, period],
        "validation": validation,
        "auxiliary": checkpoint and digest(given[:2]),
        "grid": [record.periodic, homogeneous],
    }
    stages = Stages(
        checkpoint, record, settings | ({} if bounds is None else {"bounds": repr(bounds)}), network
    )
    outcome = f"finished{'-marginal' * marginal}{'-calibrated' * bool(calibrate)}"
    if (model := stages.model(outcome)) is not None:
        return model

    # A run that resumes keeps its normalisation and surrogate, whatever this machine would make of the data.
    begun = stages.model("begun")
    record = dataclasses.replace(record, warp=begun.warp) if begun else record.bounded(bounds)
    memory = memory or float(placement.agreed(np.float32(min(machine_memory() / 2e9, 1e6))))
    homogeneous = begun.homogeneous if begun else True if period else homogeneous
    climate = (np.asarray(begun.mean), np.asarray(begun.scale), np.asarray(begun.sea)) if begun else None
    dataset = record.dataset(past, future, validation, homogeneous, memory, climate=climate)
    dataset = with_known_inputs(dataset, record, given)
    if (missing := 1 - dataset.known.sum() / (len(dataset.known) * dataset.sea.sum())) > _MUCH_MISSING:
        warnings.warn(
            f"{missing:.0%} of the data is missing, and is interpolated in time. Give std, the error of the "
            "values that are there, to learn from them as observations",
            stacklevel=2,
        )
    if period and not dataset.sea.all():
        raise ValueError("data has land; flow and period expect a value in every cell")
    most_steps = step_limit(steps, minutes)

    def trained(model: Model, stage: str, steps: float, share: float) -> Model:
        model = model.replace(params=initial_params(model, weights_key))
        run, keep = stages.resumed(stage, begin(model))
        return optimise(
            model.replace(placement=placement),
            dataset,
            run,
            batch_key,
            steps=steps,
            seconds=(budget - elapsed()) * share,
            batch=batch,
            learning_rate=learning_rate,
            show=show,
            on_validation=keep,
        ).replace(placement=Placement())

    if (model := begun) is None:
        guess = None
        if flow and period:
            guess = _fitted_flow(flow, dataset, period, future, weights_key, placement, stages, show)
        model = placement.agreed(surrogate_model(record, dataset, past, network, guess))
        if given.fixed is not None:
            model = model.replace(auxiliary=jnp.asarray(standardised(given.fixed[None])[0][0]))
        model = stages.kept(
            "begun", model.replace(period=period, tasks=("future",) if conditional else model.tasks)
        )
    of_past = None
    if marginal:
        of_past = trained(
            _marginal(model, dataset), "marginal", np.ceil(_MARGINAL_SHARE * most_steps), _MARGINAL_SHARE
        )
    skewed = calibrate and not conditional and most_steps > 0 and is_far_from_gaussian(model, dataset)
    model = trained(model, "", most_steps, 1 - _CALIBRATION_SHARE * calibrate - _QUANTILE_SHARE * skewed)
    # A short trial run should not wait long for its calibration.
    windows = DEFAULT_STEPS if steps is None else max(32, steps // 4)
    spared = skewed * _QUANTILE_SHARE * min(budget, 1e9)
    model = calibrated_on_twins(
        model, dataset, windows * calibrate, lambda: budget - spared - elapsed(), show, placement
    )
    if skewed:
        model = with_quantiles(model, dataset, windows, lambda: budget - elapsed(), show, placement)
    if model.response is not None:
        model = model.replace(response=model.response.replace(labels=given.labels))
    return stages.kept(outcome, placement.agreed(model.replace(marginal=of_past)))


def _checked_structure(
    record: Record, network: Any, flow: Any, period: Sequence[int] | None
) -> tuple[int, ...] | None:
    """`period` as a tuple; a flow implies one."""
    wraps, axes = record.periodic, len(record.periodic)
    if not isinstance(network, Network | None) or not isinstance(flow, FlowFit | None):
        raise ValueError("expected a PatchNetwork or a UNet as network, and a FlowFit as flow")
    if network is not None:
        require_network(network, wraps)
    if period is None and flow is None:
        return None
    if not all(wraps):
        raise ValueError(f"periodic is {wraps}; flow and period expect every space axis to wrap")
    cells, space = np.ravel(period or (1,) * axes).tolist(), record.state_shape[:axes]
    if len(cells) != axes or any(
        not isinstance(p, int) or p < 1 or n % p for p, n in zip(cells, space, strict=True)
    ):
        raise ValueError(
            f"period is {period}; expected one whole number for each axis, which divides {space}"
        )
    return tuple(cells)


def _fitted_flow(
    settings: FlowFit,
    dataset: Dataset,
    period: tuple[int, ...],
    future: int,
    key: Array,
    placement: Placement,
    stages: Stages,
    show: bool,
) -> Flow:
    symbols = Symbols(dataset.sea.shape, period, settings.substeps)
    (done, fit), keep = stages.resumed("flow", (0, initial_fit(symbols, key)))
    fits = fit_steps(symbols, fit, dataset, key, done, settings.steps, placement)
    for step, fit in enumerate(
        tqdm(fits, "fitting the flow", settings.steps, initial=done, disable=not show), done + 1
    ):
        if step % _FLOW_STEPS_BETWEEN_SNAPSHOTS == 0 or step == settings.steps:
            keep((step, placement.from_mesh(fit)))
    return jax.jit(symbols.apply, static_argnums=1)(placement.from_mesh(fit[0]), future)


def _marginal(model: Model, dataset: Dataset) -> Model:
    """An untrained joint model whose whole window is `model`'s past."""
    pasts = [dataset.sample(starts)[:, : model.past] for starts in (dataset.training, dataset.validation)]
    climate = fit_covariance(pasts[0], pasts[1], model.grid, model.homogeneous)
    surrogate = model.surrogate.replace(window=climate, regression=None, residual=None)
    return model.replace(
        past=0, future=model.past, surrogate=surrogate, forecast_error=None, tasks=("joint",), labels=None
    )
