"""Missing values: fill values, valid ranges (CF 2.5.1) and undeclared codes such as −9999."""

import warnings
from typing import Any

import numpy as np

_MAGNITUDES = [99.9, 99.99, 999, 999.9, 999.99, 8888, 9999, 9999.9, 32767, 32768, 65535, 99999, 999999, 2**31]
_CODES = np.array([*_MAGNITUDES, *np.negative(_MAGNITUDES), -99, -9.99e8, 1e20, -1e20], np.float32)
_HUGE, _ABSURD = 1e19, 1e30


def without_codes(values: np.ndarray, name: str, usual: tuple[float, float] | None = None) -> np.ndarray:
    """`values` with NaN for codes such as −9999 that no attribute declares.

    999.9 is also a pressure, so a code counts only if it lies far outside the other values and the
    `usual` range.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = np.isin(values.astype(np.float32), _CODES)
        huge = (np.abs(values) > _HUGE) & np.isfinite(values)
        # Huge codes take one or two values. Many different ones are data, such as counts of molecules.
        suspect |= huge if len(np.unique(values[huge])) <= 2 else huge & (np.abs(values) > _ABSURD)
    if not suspect.any():
        return values
    others = np.append(values[~suspect & np.isfinite(values)], usual or ())
    if len(others):
        margin = max(np.ptp(others) / 2, 0.1 * np.abs(others).max())
        suspect &= (values < others.min() - margin) | (values > others.max() + margin)
    elif np.ptp(values[suspect]):
        return values
    if suspect.any():
        warnings.warn(f"took {values[suspect][0]:g} in {name} for a missing value", stacklevel=2)
    return np.where(suspect, np.nan, values)


def within_declared_limits(values: np.ndarray, attrs: dict[Any, Any], encoding: dict[Any, Any]) -> np.ndarray:
    """`values` with NaN for NetCDF's default fill value, for `flag_values`, and outside the valid range."""
    from netCDF4 import default_fillvals

    from jenjoi.data.conventions.ancillary import own_codes

    stored = np.dtype(encoding.get("dtype", values.dtype))
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    packed = stored.kind in "iu"
    slack = abs(scale) / 2 if packed else 0
    codes, fill = own_codes(attrs, encoding), default_fillvals.get(stored.str[1:])
    if encoding.get("_Unsigned") == "true":  # The classic format has signed integers alone.
        codes = [code % 256**stored.itemsize for code in codes]
    if fill is not None and stored.itemsize > 1 and not (packed and "_FillValue" in encoding):
        codes.append(int(fill))
    for code in codes:
        values = np.where(np.isclose(values, scale * float(code) + offset, 1e-7, slack), np.nan, values)

    limits: Any = np.ravel(attrs.get("valid_range", ()))
    limits = limits if len(limits) == 2 else [attrs.get(name) for name in ("valid_min", "valid_max")]
    invalid = np.zeros(values.shape, bool)
    for side, limit in zip((-1, 1), limits, strict=True):
        if limit is None or (limit := np.ravel(limit)[0]).dtype.kind not in "iuf":
            continue
        # CF gives the limits of packed values in their packed type. Many files give them unpacked, as floats.
        if packed and limit.dtype.kind in "iu":
            limit, side = scale * float(limit) + offset, side * int(np.sign(scale))
        invalid |= side * (values - float(limit)) > slack + 1e-6 * abs(float(limit))
    # A valid range that excludes every value is stale: it was copied through arithmetic on the values.
    stale = invalid.any() and np.all(invalid | np.isnan(values)) and np.ptp(values[invalid]) > 0
    return values if stale else np.where(invalid, np.nan, values)
