"""Finding the variables that are bounded or heavy-tailed, and a change of variable for each."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

from jenjoi.data.conventions.units import conversion, converts
from jenjoi.model.normalisation import Bounds

Limits = tuple[float, float]

_UNBOUNDED = (-math.inf, math.inf)
_ATOM = 0.02  # The share of the values that must sit on one number for that to be a bound.
# In standard deviations, between a natural bound and the nearest hundredth of the values.
_WITHIN_REACH = 0.25
# That distance for a bound from `_likely_limits`. A member may stray this many standard deviations.
_TAILS = 4.0
_CONCENTRATIONS = ("kg m-3", "mol m-3", "m-3", "mol kg-1")
_SKEWNESS, _KURTOSIS = 1.5, 8.0  # Beyond either, a variable gets a change of variable, its curve.
_KNOTS = 129


def fitted_bounds(
    fields: np.ndarray, names: Sequence[str], given: Any, units: Mapping[str, Any] | None = None
) -> Bounds | None:
    """The bounds and curves for a sample `(time, channel, *space)`; `given` is `train`'s argument."""
    if given is False:
        return None
    stated = _stated(given, names)
    limits, curves, findings = [], {}, []
    for channel, name in enumerate(names):
        values = _varying(fields[:, channel])
        if stated.get(name) is False or not (len(values) or name in stated):
            limits.append(_UNBOUNDED)
            continue
        own = stated.get(name) or _found_limits(values, (units or {}).get(name))
        limits.append(own)
        if outside := np.mean((values < own[0]) | (values > own[1])) if len(values) else 0:
            warnings.warn(f"{outside:.2%} of {name} lies outside its bounds, {own}", stacklevel=3)
        if (curve := _curve(np.clip(values, *own), own)) is not None:
            curves[channel] = curve
        if name not in stated and (traits := _traits(own, curve is not None)):
            findings.append(f"{name} {traits}")
    if findings:
        warnings.warn(f"found that {'; '.join(findings)}. Overrule that with bounds", stacklevel=3)
    if not curves and set(limits) == {_UNBOUNDED}:
        return None
    lower, upper = jnp.array(limits, jnp.float32).T.reshape(2, -1, *[1] * (fields.ndim - 2))
    knots = jnp.array(np.reshape(list(curves.values()), (-1, 2, _KNOTS)), jnp.float32)
    return Bounds(lower, upper, knots[:, 0], knots[:, 1], tuple(curves))


def _stated(given: Any, names: Sequence[str]) -> dict[str, Any]:
    """The limits, or False, of each variable for which the user gave any."""
    if given is None or given is True:
        return {}
    stated = {}
    for key, pair in (given if isinstance(given, dict) else dict.fromkeys(names, given)).items():
        name = names[key] if isinstance(key, int) and 0 <= key < len(names) else key
        if name not in names:
            raise ValueError(f"bounds names {key!r}; expected some of {list(names)}")
        if pair is not None:
            stated[name] = pair is not False and _limits(pair)
    return stated


def _limits(pair: Any) -> Limits:
    try:
        lower, upper = (float(none if x is None else x) for x, none in zip(pair, _UNBOUNDED, strict=True))
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper:
        raise ValueError(
            f"bounds holds {pair!r}; expected (lower, upper) in rising order, with None for an open end; "
            "a dict of such pairs by variable; or False"
        )
    return lower, upper


def _varying(field: np.ndarray) -> np.ndarray:
    """The values of the cells that ever change. A wall at rest is no evidence of a bound."""
    values = field[:, np.fmax.reduce(field) > np.fmin.reduce(field)].astype(float)
    return values[~np.isnan(values)]


def _natural_limits(units: Any) -> tuple[float, tuple[float, ...]]:
    """The lower bound and the candidate upper bounds that a variable in those `units` might have."""
    if not units or not converts(units, units):
        return 0.0, (1.0, 100.0)
    # A temperature's zero is a convention, and only a dimensionless fraction has a natural upper bound.
    bottom = -math.inf if converts(units, "K") else 0.0
    tops = (conversion("1", units, "")(1.0),) if converts(units, "1") else ()
    return bottom, tops


def _likely_limits(values: np.ndarray, units: Any) -> Limits:
    """The limits of a concentration, a fraction or an index, even if the `values` stay clear of them."""
    bottom, tops = _natural_limits(units)
    least, most = values.min(), values.max()
    stated = bool(units) and converts(units, units)
    if tops == (1.0,) and -1 <= least < 0 and most <= 1:
        return -1.0, 1.0
    if least <= 0 or bottom:
        return _UNBOUNDED
    if stated and tops and most <= tops[0]:
        return 0.0, tops[0]
    is_concentration = stated and any(converts(units, kind) for kind in _CONCENTRATIONS)
    is_log_normal = stats.skew(values) > max(_SKEWNESS / 3, 2 * abs(stats.skew(np.log(values))))
    return (0.0, math.inf) if is_concentration or is_log_normal else _UNBOUNDED


def _found_limits(values: np.ndarray, units: Any) -> Limits:
    """The limits that `values` show: a natural one that they come near, or an end on which they pile up."""
    bottom, tops = _natural_limits(units)
    least, low, high, most = np.quantile(values, [0, 0.01, 0.99, 1]).tolist()
    reach, piled = _WITHIN_REACH * values.std(), max(_ATOM * len(values), 20)
    # Packing leaves a dry cell a hair away from zero, on either side.
    slack = min(1e-4 * (most - least), 1e-2 * reach)
    lower = bottom if least >= -slack and low < reach else -math.inf
    upper = next((top for top in tops if least >= -slack and most <= top < high + reach), math.inf)
    floor, ceiling = _likely_limits(values, units)
    tails = _TAILS * values.std()
    lower = floor if math.isinf(lower) and low - floor < tails else lower
    upper = ceiling if math.isinf(upper) and ceiling - high < tails else upper
    distinct, counts = np.unique(values, return_counts=True)
    # Rounding piles values up everywhere, and a bound only at the end.
    if counts[0] > max(piled, 2 * counts[1]):
        lower = least if abs(least) > slack else 0.0
    if counts[-1] > max(piled, 2 * counts[-2]):
        upper = float(distinct[-1])
    return lower, upper


def _curve(values: np.ndarray, limits: Limits) -> np.ndarray | None:
    """The knots, `(2, knot)`, of a Gaussianising log or arcsinh transform; None if `values` need neither."""
    if len(values) < 100 or not np.ptp(values):
        return None
    skewness, kurtosis = stats.skew(values), stats.kurtosis(values)
    side = 1 if skewness > 0 else -1
    if math.isfinite(bound := limits[side < 0]) and abs(skewness) > _SKEWNESS:
        distances = side * (values - bound)
        knee = _knee(distances)
        warped = np.linspace(0, np.log1p(distances.max() / knee), _KNOTS)
        return np.stack([bound + side * knee * np.expm1(warped), side * warped])[:, ::side]
    if kurtosis < _KURTOSIS:
        return None
    middle = np.median(values)
    knee = 2 * np.median(np.abs(values - middle)[values != middle])
    least, most = np.arcsinh((np.array([values.min(), values.max()]) - middle) / knee)
    warped = np.linspace(least, most, _KNOTS)
    return np.stack([middle + knee * np.sinh(warped), warped])


def _knee(distances: np.ndarray) -> float:
    """The c of log(1 + distance / c): the median wet value if many are dry, else what minimises skewness."""
    inside = distances[distances > 1e-4 * distances.max()]
    typical = float(np.median(inside))
    if np.mean(distances == distances.min()) > _ATOM:
        return typical
    sample = distances[:: 1 + len(distances) // 100_000]
    return min(typical * np.geomspace(0.03, 10, 12), key=lambda c: abs(stats.skew(np.log1p(sample / c))))


def _traits(limits: Limits, curved: bool) -> str:
    ends = zip(("below", "above"), limits, strict=True)
    traits = [f"never goes {side} {limit:g}" for side, limit in ends if math.isfinite(limit)]
    return " and ".join(traits + ["has a heavy tail"] * curved)
