"""Units as UDUNITS spells them, and the conversions between them."""

import contextlib
import functools
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

# What observers write that UDUNITS lacks, or reads as something else: C is its coulomb, mb its millibarn.
_OBSERVERS = {
    "c": "degC", "f": "degF", "centigrade": "degC", "mb": "mbar", "db": "dbar", "kn": "knot", "gpm": "m",
    "mph": "mile/hour", "kph": "km/hour", "kmh": "km/hour", "mps": "m/s", "gpdam": "dam", "deg": "degree",
    "pct": "percent", "fraction": "1", "dimensionless": "1", "ppth": "1e-3", "permille": "1e-3",
}  # fmt: skip
_CAPITALISED = {symbol.casefold(): symbol for symbol in ("K", "W", "J", "Pa", "hPa", "kPa", "inHg", "mmHg")}
_SALINITY = r"(?i)psu|pss(?:[-_ ]?78)?|practical[_ ]salinity[_ ]units?"
# A depth of water and its mass, a height and its geopotential, and a count of molecules and their amount.
_EQUIVALENTS = [
    ("m", "1000 kg m-3"), ("m s-1", "1000 kg m-3"), ("m", "9.80665 m s-2"), ("m-2", "molecule"),
    ("m-3", "molecule"),
]  # fmt: skip
_PROBES = np.array([0.0, 1.0, 2.0])


class Conversion(NamedTuple):
    """wanted = `slope` · stated + `offset`. A standard deviation takes the slope alone."""

    slope: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == (1, 0) else self.slope * values + self.offset

    def back(self, values: Any) -> Any:
        return (values - self.offset) / self.slope


def conversion(stated: Any, wanted: Any, name: str, standard_name: Any = None) -> Conversion:
    """From the `stated` units of `name` to the `wanted` ones. If either is not given, nothing changes."""
    if not stated or not wanted or stated == wanted:
        return Conversion()
    if (found := _convert(str(stated), str(wanted), "salinity" in str(standard_name))) is None:
        if str(stated).strip().casefold() == str(wanted).strip().casefold():
            return Conversion()
        raise ValueError(f"{name} has the units {stated!r}, which do not convert to the model's {wanted!r}")
    return found


def converts(stated: Any, wanted: Any) -> bool:
    """Whether `stated` and `wanted` are both given, and convertible."""
    return bool(stated and wanted) and _convert(str(stated), str(wanted), False) is not None


@functools.cache
def _convert(stated: str, wanted: str, salinity: bool) -> Conversion | None:
    pair = [stated.strip(), wanted.strip()]
    # Sea water's salinity is about 35, whether it is labelled psu, 1, 1e-3, g/kg or ppt.
    if salinity or any(re.fullmatch(_SALINITY, text) for text in pair):
        pair = [re.sub(rf"{_SALINITY}|^(?:1|ppt)$", "1e-3", text) for text in pair]
    elif any(_linear(text, "1e-3") == (1, 0) for text in pair):
        pair = [re.sub(r"(?i)^ppt$", "1e-3", text) for text in pair]
    for (factor, theirs), (our_factor, ours) in itertools.product(*map(_readings, pair)):
        if found := _linear(theirs, ours) or _by_equivalence(theirs, ours):
            return Conversion(found.slope * factor / our_factor, found.offset / our_factor)
    return None


def _readings(text: str) -> list[tuple[float, str]]:
    """Two readings of `text` as a factor and a UDUNITS string: as written, and ignoring case."""
    text = re.sub(r"(?i)^tenths( of)?( an?)? ", "0.1 ", text).replace(" of water equivalent", "")
    # UDUNITS reads "degrees C" as an angle times a charge, and "mm/3h" as a third of mm times hours.
    text = re.sub(
        r"(?i)(?:[°º˚]|(?<![a-z])deg(?:rees?|s)?)[ _.]*(?=(?:[cfk]|cel\w+|fah\w+|kel\w+)\b)", "", text
    )
    text = re.sub(r"/ ?(\d+) ?([A-Za-z]+)", r"/(\1 \2)", text.replace("(0 - 1)", "1").replace("‰", "1e-3"))
    # It would also drop the zero point of "0.1 degC".
    scaled = re.fullmatch(
        r"(?=[0.]*[1-9])((?>\d*\.?\d+(?:[eE][+-]?\d+)?)) ?\*?(?!per )([^\W\d].*|[℃℉])", text
    )
    factor, text = (float(scaled[1]), scaled[2]) if scaled else (1.0, text)
    uncased = re.sub(r"[a-z]+", lambda word: _CAPITALISED.get(word[0], word[0]), text.lower())
    return [
        (factor, re.sub(r"\b[A-Za-z]+\b", lambda word: _OBSERVERS.get(word[0].lower(), word[0]), spelling))
        for spelling in (text, uncased)
    ]


def _by_equivalence(stated: str, wanted: str) -> Conversion | None:
    for kind, constant in _EQUIVALENTS:
        if _linear(stated, kind) and (found := _linear(f"({stated}) ({constant})", wanted)):
            return found
        if _linear(wanted, kind) and (found := _linear(stated, f"({wanted}) ({constant})")):
            return found
    return None


def _linear(stated: str, wanted: str) -> Conversion | None:
    """The conversion, if it is affine. UDUNITS also converts reciprocals, logarithms and a date's digits."""
    if re.search(r"\d-\d+-", f"{stated} {wanted}"):
        return None
    with contextlib.suppress(Exception):  # The parsers raise many kinds of error.
        zero, one, two = _converted(_PROBES, stated, wanted).tolist()
        if zero < one < np.inf and np.isclose(two - one, one - zero, rtol=1e-9, atol=0):
            return Conversion(float(f"{one - zero:.12g}"), zero)
    return None


def _converted(values: np.ndarray, stated: str, wanted: str) -> np.ndarray:
    try:
        import cf_units
    except ImportError:  # It has no wheel for Linux on ARM. Pint, as cf-xarray sets it up, knows most units.
        from cf_xarray.units import units

        quantity: Any = units.Quantity
        if re.search(r"\d\W*(?:\*\*|\^)", f"{stated} x {wanted}"):
            raise ValueError("a tower of powers would take for ever") from None
        theirs, ours = quantity(stated), quantity(wanted)
        return quantity(values * theirs.m, theirs.u).m_as(ours.u) / ours.m
    with cf_units.suppress_errors():
        return cf_units.Unit(stated).convert(values, cf_units.Unit(wanted))
