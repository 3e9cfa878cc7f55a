"""Auxiliary fields, which are prescribed and never estimated, put on a model's grid and frames."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np

from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import as_floats, is_labelled, is_traced


class Auxiliary(NamedTuple):
    """Fields that are `fixed`, `(field, *space)`, with `names`; or `varying`, `(time, field, *space)`.

    `labels` describe the varying ones.
    """

    fixed: Any
    varying: Any
    labels: Labels | None = None
    names: tuple[str, ...] = ()


def read_auxiliary(
    given: Any,
    grid: Labels | None,
    space: tuple[int, ...],
    shifts: Any,
    numbers: np.ndarray,
    known: Labels | None = None,
) -> Auxiliary:
    """The `given` auxiliary fields at the times `numbers`. `known` labels match them by name and units."""
    if is_labelled(given) and grid:
        found = _labelled(given, grid, numbers, known)
    else:
        found = _plain(given, space, len(numbers))
    if not is_traced(found[:2]) and any(np.isinf(x).any() for x in found[:2] if x is not None):
        raise ValueError("auxiliary has infinite values; expected finite ones, with NaN for a gap")

    def rolled(x: Any) -> Any:
        return x if x is None or not shifts else np.roll(x, np.negative(shifts), range(-len(space), 0))

    return found._replace(fixed=rolled(found.fixed), varying=rolled(found.varying))


def _plain(given: Any, space: tuple[int, ...], frames: int) -> Auxiliary:
    ragged = isinstance(given, list | tuple) and len({np.shape(part) for part in given}) > 1
    values = as_floats(np.concatenate(given) if ragged else given, "auxiliary")
    module = values.__array_namespace__()
    for leading in (0, 1, 2):  # None, time, or trajectory and time.
        before, frame = values.shape[:leading], values.shape[leading:]
        if leading and np.prod(before) != frames:
            continue
        if frame[: len(space)] == space and len(frame) <= len(space) + 1:
            fields = module.moveaxis(values.reshape(frames if leading else 1, *space, -1), -1, 1)
            return Auxiliary(None, fields) if leading else Auxiliary(fields[0], None)
        if leading and not frame:
            uniform = values.reshape(frames, 1, *[1] * len(space))
            return Auxiliary(None, module.broadcast_to(uniform, (frames, 1, *space)))
    raise ValueError(
        f"auxiliary has shape {values.shape}; expected the grid's, {space}, with {frames} frames before "
        "it if it varies in time, and with an axis after it for several fields"
    )


def _labelled(given: Any, grid: Labels, numbers: np.ndarray, known: Labels | None) -> Auxiliary:
    from jenjoi.data.conventions import geography, ugrid
    from jenjoi.data.conventions.decoding import with_time_axis
    from jenjoi.data.conventions.names import find
    from jenjoi.data.grids import labelling

    given = with_time_axis(given, grid.calendar is not None)
    fields: dict[str, Any]
    if known is not None:
        fields = dict(zip(known.variables, labelling.variables_in(known, given, "auxiliary"), strict=True))
    else:
        given = given.reset_coords([n for n in given.coords if n == getattr(given, "name", None)], drop=True)
        if hasattr(given, "data_vars"):
            fields = dict(given.drop_vars(ugrid.topology(given)).data_vars)
        else:
            fields = labelling.fields_of(given, "auxiliary")[0]
        attrs = json.loads(grid.attrs) | {str(name): geography.lasting_attrs(x) for name, x in fields.items()}
        known = dataclasses.replace(grid, attrs=json.dumps(attrs), channel_dim=None)
    axes = dict(zip(grid.dims, map(list, grid.coords), strict=True))
    fixed, varying = {}, {}
    for name, array in fields.items():
        if array is None:
            raise ValueError(f"auxiliary lacks {name}; expected {list(fields)}")
        lacking = {dim: values for dim, values in axes.items() if find(dim, array.dims) is None}
        other = [dim for dim in map(str, array.dims) if find(dim, grid.dims) is None]
        other = [dim for dim in other if array.sizes[dim] > 1 or len(numbers) == 1]
        array = labelling.arranged(known, array.expand_dims(lacking), other[:1], "auxiliary")
        if other:
            frames = array[_rows(grid, array, numbers)]
            varying[str(name)] = labelling.values_of(known, str(name), frames, "auxiliary")
        else:
            fixed[str(name)] = labelling.values_of(known, str(name), array, "auxiliary")
    return Auxiliary(
        np.stack(list(fixed.values())) if fixed else None,
        np.stack(list(varying.values()), axis=1) if varying else None,
        dataclasses.replace(known, variables=tuple(varying)),
        tuple(fixed),
    )


def _rows(grid: Labels, array: Any, numbers: np.ndarray) -> np.ndarray:
    """The indices of the frames of `array` at the times `numbers`."""
    from jenjoi.data.conventions import times
    from jenjoi.data.conventions.timeline import Timeline

    time = array.dims[0]
    if time not in array.coords or grid.time_step is None or np.isnan(numbers).any():
        if len(array) != len(numbers):
            raise ValueError(f"auxiliary has {len(array)} frames; expected {len(numbers)}")
        return np.arange(len(array))
    line = Timeline.of(grid)
    held = line.nearest(times.in_calendar(array[time].values, grid.calendar, "auxiliary"))
    wanted = line.nearest(numbers)
    if len(set(held)) < len(held):
        raise ValueError(
            "auxiliary has several frames for one of the model's; resample it to the model's time step"
        )
    if len(lacking := np.setdiff1d(wanted, held)):
        (when,) = times.from_numbers(line.at(lacking[:1]), grid.calendar)
        raise ValueError(f"auxiliary has no frame at {when}")
    order = np.argsort(held)
    return order[np.searchsorted(held[order], wanted)]


def standardised(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`fields`, `(sample, field, *space)`, standardised and with 0 for NaN; their means; their scales."""
    axes = (0, *range(2, fields.ndim))
    mean = np.nanmean(fields, axes, float, keepdims=True)[0].astype(np.float32)
    scale = np.nanstd(fields, axes, float, keepdims=True)[0].astype(np.float32)
    scale = np.where(scale > 0, scale, 1)
    return np.nan_to_num((fields - mean) / scale), mean, scale


def read_mask(mask: Any, labels: Labels | None, space: tuple[int, ...], shifts: Any) -> np.ndarray:
    """`mask` as booleans `(1, *space)` on a model's grid."""
    given = mask.astype(float) if is_labelled(mask) else np.asarray(mask, float)
    try:
        found = read_auxiliary(given, labels, space, shifts, np.full(2, np.nan)).fixed
    except ValueError as error:
        raise ValueError(str(error).replace("auxiliary", "mask")) from None
    if found is None or len(found) != 1 or not np.any(found > 0):
        raise ValueError("expected one field as mask, with no time axis, that is True in some cells")
    return found > 0
