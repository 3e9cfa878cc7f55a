"""Reports that are time means over several frames, assimilated one frame at a time.

Each frame is given the mean that the rest of the interval must have, after the analyses of the frames before.
Its error includes how far one frame strays from such a mean. That is zero for the last, so the mean is met.

Where a filter cannot fit a report, the shortfall would grow and the cells around it would overshoot. So a
shortfall is carried forward only in the share that the filter resolves.
"""

from collections.abc import Callable
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Observations
from jenjoi.observations.sensors import Sensors


def init(sensors: Sensors | None, observations: Observations) -> Sensors | None:
    """`sensors` with room for each one's shortfall, `owed`, if the observations are time means."""
    if sensors is None or sensors.owed is not None or not _are_means(observations):
        return sensors
    return sensors.replace(owed=jnp.zeros_like(sensors.offset))


def what_remains(model: Model, sensors: Sensors | None, reports: Observations) -> Observations:
    """One window's `reports`, as means over the frames that were left when it began."""
    if sensors is None or not _are_means(reports):
        return reports
    left, length = jnp.moveaxis(jnp.maximum(reports.spans, 1), -1, 0)
    frame = jnp.arange(len(reports))[:, None]
    assert sensors.owed is not None
    values = reports.values + (length - left > frame) * sensors.owed[reports.stations] / (left + frame)
    if model.domain.warp is not None:
        values = jnp.where(
            reports.on_a_bound(model),
            reports.values,
            reports.by_channel(model, model.domain.warp.allowed, values),
        )
    return reports.replace(values=values, std=reports.std * length / jnp.sqrt(left))


def update(
    model: Model,
    method: Method,
    sensors: Sensors | None,
    reports: Observations,
    analysis: Callable[[], Array],
) -> Sensors | None:
    """Add a window's shortfalls to `sensors`. `analysis()` gives its members, `(member, future, *state)`."""
    if sensors is None or not _are_means(reports):
        return sensors
    mean = analysis().mean(axis=0)
    fields = jnp.nan_to_num(model.domain.channels_first(mean)).reshape(len(mean), -1)
    found = jnp.sum(reports.weights * fields[jnp.arange(len(mean))[:, None, None], reports.cells], axis=-1)

    def frame(owed: Array, given: tuple[Array, ...]) -> tuple[Array, None]:
        stations, spans, shortfall, kept = given
        so_far = jnp.where(spans[:, 0] < spans[:, 1], kept * owed[stations], 0) + jnp.nan_to_num(shortfall)
        return owed.at[jnp.where(jnp.isnan(shortfall), -1, stations)].set(so_far).at[-1].set(0), None

    assert sensors.owed is not None
    kept = jnp.where(reports.weights[..., 0] == 1, 1, method._resolved_between_cells(model))
    given = (reports.stations, reports.spans, reports.values - found, kept)
    return sensors.replace(owed=jax.lax.scan(frame, sensors.owed, given)[0])


def _are_means(observations: Observations) -> TypeGuard[Interpolated]:
    return isinstance(observations, Interpolated) and observations.spans is not None
