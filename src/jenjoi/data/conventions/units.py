"""Units as files spell them, and the conversions between them."""

import contextlib
import functools
import re
from typing import Any, NamedTuple

# Weather files write these in any case. Pint would read C as coulomb, and mb as millibarn.
_SYMBOLS = {
    "c": "degC", "degc": "degC", "celsius": "degC", "centigrade": "degC", "f": "degF", "degf": "degF",
    "fahrenheit": "degF", "k": "K", "degk": "K", "kelvin": "K", "pa": "Pa", "hpa": "hPa", "kpa": "kPa",
    "mb": "mbar", "mbar": "mbar", "inhg": "inHg", "mmhg": "mmHg", "kt": "knot", "kts": "knot", "kn": "knot",
    "kph": "km/hour", "kmh": "km/hour", "mps": "m/s", "gpm": "m", "h": "hour", "hr": "hour", "pct": "percent",
    "fraction": "dimensionless",
    **{name: name for name in ("mm", "cm", "m", "km", "s", "min", "in", "kg", "mph", "knots", "day")},
}  # fmt: skip
_CASED = ("Mm", "S")  # Megametres and siemens, unless all is in capitals.
_DEFINITIONS = (
    "psu = 1e-3 = PSU = pss = PSS = practical_salinity_units", "ppt = 1e-3 = ppth", "ppmv = 1e-6",
    "ppb = 1e-9 = ppbv", "pptv = 1e-12", "dam = 10 m = gpdam", "decibar = 0.1 bar = dbar = db",
    "degrees_north = degree = degrees_east = degree_north = degree_east", "molec = count",
)  # fmt: skip
_WATER_DENSITY, _GRAVITY = "1000 kg / m**3", "9.80665 m / s**2"


class Conversion(NamedTuple):
    """wanted = `slope` · stated + `offset`. A standard deviation takes the slope alone."""

    slope: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == (1, 0) else self.slope * values + self.offset

    def back(self, values: Any) -> Any:
        return (values - self.offset) / self.slope


def conversion(stated: Any, wanted: Any, name: str) -> Conversion:
    """From the `stated` units of `name` to the `wanted` ones. If either is not given, nothing changes."""
    if not stated or not wanted or stated == wanted:
        return Conversion()
    if (found := _convert(str(stated), str(wanted))) is None:
        if str(stated).strip().casefold() == str(wanted).strip().casefold():
            return Conversion()
        raise ValueError(f"{name} has the units {stated!r}, which do not convert to the model's {wanted!r}")
    return found


def converts(stated: Any, wanted: Any) -> bool:
    """Whether both are units, of one kind."""
    return bool(stated and wanted) and _convert(str(stated), str(wanted)) is not None


def per_seconds(units: str, seconds: float) -> str:
    """The units of a rate, for totals over that many `seconds`."""
    factor, rest = _factor(units)
    return f"{factor / seconds:.17g} {rest} s-1"


@functools.cache
def _convert(stated: str, wanted: str) -> Conversion | None:
    # Pint's parser raises many kinds of error.
    with contextlib.suppress(Exception):
        registry = _registry()
        (factor, theirs), (our_factor, ours) = _parsed(stated), _parsed(wanted)
        ends = [registry.Quantity(factor * value, theirs) for value in (0.0, 1.0)]
        if not ends[0].is_compatible_with(ours):
            ends = [x * _bridge(theirs, ours) for x in ends]
        zero, one = (end.to(ours).magnitude / our_factor for end in ends)
        return Conversion(float(f"{one - zero:.12g}"), zero)
    return None


def _bridge(stated: Any, wanted: Any) -> Any:
    """The factor between a depth of water and its mass per area, or between a height and its geopotential."""
    quantity = _registry().Quantity
    for length, constant in [("m", _WATER_DENSITY), ("m / s", _WATER_DENSITY), ("m", _GRAVITY)]:
        plain, factor = quantity(1, length), quantity(constant)
        if plain.is_compatible_with(stated) and (plain * factor).is_compatible_with(wanted):
            return factor
        if plain.is_compatible_with(wanted) and (plain * factor).is_compatible_with(stated):
            return 1 / factor
    return 1


def _factor(text: str) -> tuple[float, str]:
    text = re.sub(r"(?i)^tenths( of)?( an?)? ", "0.1 ", text.strip())
    number = re.fullmatch(r"(\d*\.?\d+(?:[eE][+-]?\d+)?) ?\*?([^\d/].*|)", text)
    return (float(number[1]), number[2]) if number else (1.0, text)


def _parsed(text: str) -> tuple[float, Any]:
    factor, text = _factor(text.replace("℃", "degC").replace("℉", "degF").replace("(0 - 1)", "1"))
    text = re.sub(r"(?i)(?:[°º˚]|\bdeg(?:rees?|s)?)[ _.]*(?=(?:[cfk]|celsius|fahrenheit|kelvin)\b)", "", text)
    text = re.sub(r"(?i)pss[-_ ]?78", "psu", text.replace(" of water equivalent", ""))
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)  # A dot multiplies.
    text = re.sub(r"[A-Za-z]+", lambda word: _symbol(word[0], text.isupper()), text)
    text = re.sub(r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d)(?!\d)", r"**\1", text.replace("%", "percent"))
    if re.search(r"\d\W*(?:\*\*|\^)", text):
        raise ValueError("a tower of powers would take for ever")
    return factor, _registry().parse_units(text)


def _symbol(word: str, shouted: bool) -> str:
    return word if word in _CASED and not shouted else _SYMBOLS.get(word.casefold(), word)


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
