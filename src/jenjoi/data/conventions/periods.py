"""Time bounds and cell methods (CF 7.1 and 7.3), and amounts accumulated over a period."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jenjoi.data.conventions import times, units
from jenjoi.data.conventions.coordinates import attribute, attributes
from jenjoi.model.labels import Labels

# Attributes of a time coordinate, in seconds: how far the middle of each period lies after its stamp, and its
# length. Bounds are a variable of their own, which a DataArray would lose.
CENTRE, LENGTH = "period_centre", "period_length"
_AMOUNT = r"(?:rain|precip|snowfall).*amount|integral_wrt_time"
_PACKING_NOISE = 1e-4  # Relative to the largest total.
_RESTART = 1.5  # The least ratio of the jump at an accumulation's reset to any other change.


def described(time: xr.Variable, bounds: xr.Variable) -> xr.Variable:
    """`time` with its `CENTRE` and `LENGTH`, if those are the same for all its `bounds`."""
    if bounds.shape != (*time.shape, 2) or not time.size:
        return time
    stamps, ends = times.to_numbers(time.values.ravel())[0], times.to_numbers(bounds.values.ravel())[0]
    ends = np.sort(ends.reshape(-1, 2)) - stamps[:, None]
    if not np.ptp(ends, axis=0).max() <= 1 or ends[0, 0] == ends[0, 1]:
        return time
    found = {CENTRE: float(ends[0].mean()), LENGTH: float(np.ptp(ends[0]))}
    return xr.Variable(time.dims, time.values, time.attrs | found, time.encoding)


def time_method(attrs: dict[Any, Any]) -> str | None:
    """The cell method along time, such as "mean" or "sum", or None."""
    found = re.search(r"(?i)\b\w*time\w*: *(?:\w+: *)*([a-z_]+)", str(attrs.get("cell_methods", "")))
    return found[1].casefold() if found else None


def is_amount(array: xr.DataArray) -> bool:
    """Whether `array` holds amounts summed over each period, such as precipitation totals."""
    return _is_sum(array.attrs, array.name)


def _is_sum(attrs: dict[Any, Any], name: Any) -> bool:
    if (method := time_method(attrs)) == "sum":
        return True
    standard = str(attrs.get("standard_name", name)).casefold()
    return method != "point" and bool(re.search(_AMOUNT, standard))


def models_period(labels: Labels) -> float | None:
    """The seconds that each of the model's frames stands for, if that is known."""
    return attribute(labels, labels.time, LENGTH) or (labels.time_step if labels.calendar else None)


def over_models_period(
    labels: Labels, variable: str, array: xr.DataArray, lengths: Callable[[], Any]
) -> tuple[Any, Any]:
    """The factor that converts `array` to the model's accumulation period or rate, and its units after that.

    `lengths` gives the seconds that each value is a sum over, or NaN where nothing tells.
    """
    ours = attributes(labels, variable)
    stated = array.attrs.get("units")
    wanted = ours.get("units")
    period = models_period(labels)
    if not is_amount(array):
        is_rate = period and _is_sum(ours, variable) and units.converts(f"{stated} s", wanted)
        return (period, f"{stated} s") if is_rate else (1.0, stated)
    if units.converts(rate := f"{stated or 'mm'} s-1", wanted):
        if np.isnan(seconds := lengths()).any():
            raise ValueError(
                f"{array.name} holds amounts, but not over how long; give its times bounds, "
                "or state a rate with units="
            )
        if not stated:
            said = f"took {array.name}, which states no units, for mm in each {np.median(seconds):g} s"
            warnings.warn(said, stacklevel=2)
        return 1 / seconds, rate
    period = period or np.nan
    ratio = period / np.asarray(lengths(), float)
    if not (other := np.abs(ratio - 1) > times.TOLERANCE).any():  # Months differ a little.
        return 1.0, stated
    theirs, own = (times.describe_step(s, times.DURATION) for s in (period / ratio[other][0], period))
    warnings.warn(f"scaled {array.name} from sums over {theirs} to the model's period, {own}", stacklevel=2)
    return np.where(other, ratio, 1.0), stated


def reporting_period(numbers: np.ndarray) -> float:
    """The seconds between a gauge's sorted reports, however many are missing; NaN for a single one."""
    gaps = np.diff(numbers)
    if len(gaps) and not np.any(gaps % gaps.min()):
        return float(gaps.min())
    return times.usual_step(numbers) or np.nan


def deaccumulated(data: xr.Dataset, leads: np.ndarray | None) -> xr.Dataset:
    """`data` with its GRIB accumulations de-accumulated to the amount in each frame.

    Some archives sum from the start of a forecast or of a day, and others over one step, under the same
    attributes. `leads` are the frames' lead times.
    """
    for name, array in list(data.data_vars.items()):
        time = next((dim for dim in array.dims if array[dim].dtype.kind == "M"), None)
        if array.attrs.get("GRIB_stepType") != "accum" or time is None or array.sizes[time] < 2:
            continue
        values = np.moveaxis(array.values, array.get_axis_num(time), 0)
        numbers = times.to_numbers(array[time].values)[0]
        if (amounts := _increments(values.reshape(len(values), -1), numbers, leads)) is not None:
            warnings.warn(
                f"{name} is accumulated over several frames; took each frame's own share", stacklevel=2
            )
            values = amounts.reshape(values.shape)
        attrs = {key: value for key, value in array.attrs.items() if key != "GRIB_stepType"}
        attrs["cell_methods"] = "time: sum"
        data[name] = array.dims, np.moveaxis(values, 0, array.get_axis_num(time)), attrs
        if step := times.usual_step(np.unique(numbers)):
            data[time].attrs = {CENTRE: -step / 2, LENGTH: step} | data[time].attrs
    return data


def _increments(totals: np.ndarray, numbers: np.ndarray, leads: np.ndarray | None) -> np.ndarray | None:
    """Each frame's amount if `totals`, `(frame, cell)`, are running accumulations; else None.

    A total of one sign never moves towards zero, except where it starts anew. One whose terms have both
    signs, as a heat flux's do, still returns to zero at each start, by a jump unlike any other.
    """
    before = np.insert(totals[:-1].astype(float), 0, np.nan, axis=0)
    changes = totals - before
    noise = _PACKING_NOISE * np.nanmax(np.abs(totals), initial=0)
    shrinks = np.any(changes * np.sign(before) < -noise, axis=1)
    anew = np.zeros(len(totals), bool) if leads is None else leads == leads.min()
    under_way = np.any(np.abs(before) > 0, axis=1) & ~anew
    exceptions = np.sum(shrinks & under_way)
    if under_way.any() and (3 * exceptions < under_way.sum() if leads is None else not exceptions):
        growth = np.where(changes * np.sign(before) < 0, 0, changes)
        return np.where((anew | shrinks)[:, None], totals, growth)

    def size(values: np.ndarray) -> float:
        return np.nansum(np.abs(values)) / max(np.isfinite(values).sum(), 1)

    phases = numbers % times.DAY if leads is None else leads
    before[0] = np.nan if leads is None else totals[-1]  # So that a lone forecast has a start too.
    jumps = {phase: size((totals - before)[phases == phase]) for phase in np.unique(phases)}
    if leads is None:
        anew = np.isin(phases, [p for p, jump in jumps.items() if _RESTART * jump > max(jumps.values())])
    usual = max((jumps[phase] for phase in np.unique(phases[~anew])), default=np.inf)
    jumps_there = size((totals - before)[anew]) > _RESTART * usual
    towards_zero = size(before[anew]) > _RESTART * size(totals[anew])
    return np.where(anew[:, None], totals, changes) if jumps_there and towards_zero else None
