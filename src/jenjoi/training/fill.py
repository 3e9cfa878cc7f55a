"""`jenjoi.fill`: a gappy record made whole, from itself alone."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.assimilation.api import stream
from jenjoi.assimilation.noise import fitted_std
from jenjoi.cycle.result import Result
from jenjoi.methods import Kalman, resolve
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats, is_labelled, is_table
from jenjoi.training.from_observations.dynamics import LAG
from jenjoi.training.network.loop import shows_progress
from jenjoi.training.train import FROM_THE_DATA, train


def fill(
    gappy: Any,
    std: Any = None,
    *,
    mask: Any = None,
    keep_observed: bool = False,
    members: int | None = None,
    key: Array | None = None,
    **options: Any,
) -> Result:
    """Learn a model from a record's own values, and smooth the record with it.

    The result's `observed` is True where the record had a value, and its `model` is the one that was learned.

    Args:
        gappy: An xarray object, an array `(time, *state)` with NaN in the gaps, or a table of stations. One
            frame will do. It needs no time axis if it has labels, or the shape of `mask`.
        std: The error of the values that are there. By default it is fitted.
        mask: True in the cells to fill, `(*space)`. By default those that any frame has a value in; or all,
            if that would leave nothing to fill.
        keep_observed: Whether the values that are there stay as they are, in every member.
        members, key: As for `filter`.
        options: For `train`, such as `minutes`, `periodic`, `auxiliary` and `progress`.
    """
    gappy, single = with_frames(gappy, mask)
    model = learned(gappy, std, mask, key=key, **options)
    passed = {name: options[name] for name in ("devices", "dtype") if name in options}
    progress = shows_progress(options.get("progress"))
    (result,) = filled(
        model, gappy, std, keep_observed, members=members, key=key, chunk=None, progress=progress, **passed
    )
    if not single:
        return result.replace(model=model)

    def frame(x: Any, axis: int) -> Any:
        return x.squeeze(model.domain.labels.time, drop=True) if model.domain.labels else x.squeeze(axis)

    fields = {name: frame(getattr(result, name), 0) for name in ("mean", "spread", "observed")}
    return result.replace(ensemble=frame(result.ensemble, 1), model=model, **fields)


def with_frames(gappy: Any, mask: Any) -> tuple[Any, bool]:
    """`gappy` with a time axis, and whether it had none."""
    if is_table(gappy):
        return gappy, False
    if not is_labelled(gappy):
        gappy = gappy if hasattr(gappy, "shape") else as_floats(gappy, "gappy")
        single = gappy.ndim == 1 or (mask is not None and np.shape(mask) == gappy.shape)
        return gappy[None] if single else gappy, single
    from jenjoi.data.conventions.decoding import with_time_axis
    from jenjoi.data.grids.labelling import time_dimension

    try:
        time_dimension(with_time_axis(gappy), "gappy")
    except ValueError:
        fields = [name for name, x in getattr(gappy, "data_vars", {}).items() if not x.ndim]
        return (gappy.set_coords(fields) if fields else gappy).expand_dims(time=[0]), True
    return gappy, False


def learned(gappy: Any, std: Any, mask: Any, **options: Any) -> Model:
    return train(
        gappy if is_table(gappy) else [gappy], std=FROM_THE_DATA if std is None else std, mask=mask, **options
    )


def filled(model: Model, gappy: Any, std: Any, keep_observed: bool, **options: Any) -> Iterator[Result]:
    """`stream`'s results with the model's own lag, and with what was `observed`."""
    if std is None and not (is_labelled(gappy) or is_table(gappy)):
        std = np.squeeze(list(fitted_std(model).values()))
        std = std.reshape(-1, *[1] * len(model.space)) if model.domain.leading_channels else std
    lag = (
        model.linear.gaussian.lag
        if model.linear.gaussian is not None and isinstance(resolve(None, model=model), Kalman)
        else LAG
    )
    for result in stream(model, gappy, std, lag=lag, screen=True, **options):
        values = result._sequel.on_cells()
        seen = ~np.isnan(values)
        observed = result._sequel.labelled(seen)
        if is_labelled(observed):
            for field in observed.data_vars.values() if hasattr(observed, "data_vars") else [observed]:
                field.attrs = (
                    {"long_name": "whether the value was observed"} if field.dtype == bool else field.attrs
                )
        if keep_observed:
            plain, label = result._sequel.arrays(), result._sequel.labelled
            result = result.replace(
                ensemble=None if plain.ensemble is None else label(jnp.where(seen, values, plain.ensemble)),
                mean=label(jnp.where(seen, values, plain.mean)),
                spread=label(jnp.where(seen, 0, plain.spread)),
            )
        yield result.replace(observed=observed)
