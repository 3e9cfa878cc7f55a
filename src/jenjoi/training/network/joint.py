"""`jenjoi.train_joint`: a second network, which only denoises whole windows."""

import math
import os
from typing import Any

import jax
import numpy as np
from jax import Array

from jenjoi.model.dynamics import JOINT_NETWORK, require_joint_head
from jenjoi.model.model import Model
from jenjoi.networks.own import as_network
from jenjoi.runtime.arrays import as_key
from jenjoi.runtime.placement import Devices, Placement
from jenjoi.training.archive.layout import channels_last, inherited
from jenjoi.training.archive.record import read_record, require_network
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Checkpoint
from jenjoi.training.network.loop import (
    begin,
    default_batch,
    optimise,
    require_budget,
    shows_progress,
    step_limit,
)
from jenjoi.training.network.objective import initial_params


def train_joint(
    model: Model,
    data: Any,
    network: Any,
    *,
    steps: int | None = None,
    minutes: float | None = None,
    key: Array | None = None,
    batch: int | None = None,
    learning_rate: float = 0.01,
    validation: float = 0.15,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    dtype: Any = "float32",
    progress: bool | None = None,
) -> Model:
    """Give `model` a network of its own for whole windows, in the place of its joint head.

    `enjoi` and the other joint methods know the dynamics only through `Model.denoise`, which gets no help
    from a fitted flow. Where a field moves far in a frame, that takes a far larger network than the
    forecast does. The forecast, its cost, the normalisation and the calibration stay as they are.
    On deterministic dynamics, follow it with `Model.with_joint_error`.

    Args:
        model: From `train`.
        data: As for `train`, on the model's grid and in its units. It need not be the same frames.
        network: A `PatchNetwork` or a `UNet`, which is trained from the start.
        steps, minutes, key, batch, learning_rate, validation, checkpoint, devices, dtype, progress:
            As for `train`.
    """
    given = dict(locals())
    placement = Placement.of(devices, dtype)
    clock = placement.stopwatch()
    batch = default_batch(placement) if batch is None else batch
    require_budget(steps, minutes, batch, learning_rate)
    require_joint_head(model)
    if (network := as_network(network)) is None:
        raise ValueError("expected a PatchNetwork or a UNet as network, or another jenjoi.Network")
    require_network(network, model.domain.periodic)
    data = channels_last(data, inherited(model, data))
    record = read_record(data, model.domain.periodic, model.domain.has_channels, network)
    record = record.like(model._laid_out(False))
    climate = np.asarray(model.domain.mean), np.asarray(model.domain.scale), np.asarray(model.sea)
    dataset = record.dataset(model.past, model.future, validation, model.domain.homogeneous, climate=climate)

    weights_key, batch_key = jax.random.split(as_key(key))
    for name in ("data", "checkpoint", "devices", "progress"):  # `Checkpoint` adds the data, as it was read.
        del given[name]
    given |= {"key": as_key(key), "batch": batch, "dtype": placement.dtype}
    alone = model._with_process(network=network, joint_network=network, tasks=("joint",), marginal=None)
    alone = alone._with_process(params={JOINT_NETWORK: initial_params(alone, weights_key)}, joint_error=None)
    run, keep = Checkpoint(checkpoint, record, given, network).resumed("joint", begin(alone))
    learned = optimise(
        alone,
        dataset,
        run,
        batch_key,
        Budget(placement, clock, 60 * (minutes or math.inf), show=shows_progress(progress)),
        steps=step_limit(steps, minutes),
        batch=batch,
        learning_rate=learning_rate,
        on_validation=keep,
    )
    return model._with_process(
        params=model.process.params | placement.agreed(learned.process.params), joint_network=network
    )
