"""Quality flags and stated errors (CF 3.4 and 3.5).

They become coordinates of the field that they describe. So they are never taken for fields, and stay with
it, unread, through any selection or transposition.
"""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

# CF leaves the meanings' words free. These are the ones in use for a value that should not be.
_BAD = (
    r"bad|worst|poor|no_?data|missing|fail|erroneous|invalid|reject|suspect|unusable|not_usable|do_not_use|"
    r"out_of_range|cloud|land"
)
_DENIED = rf"(?:^|_)(?:no|not|non)_?(?:{_BAD})|_free|clear"
_QUALITY = r"(?i)(?:^|_)(?:qc|qa|flags?|quality)(?:_|$)"
_ERROR = r"(?i)(?:^|_)(?:std|stdev|standard_error|standard_deviation|error|err|uncertainty)$"
_MARINE = r"(?i)(?:^|_)(?:sea_|ocean|sst|sss|ssh)"
_UNKNOWN = np.iinfo(np.int64).min
_ARGO = {3: "probably_bad", 4: "bad", 9: "missing"}  # Its reference table 2.


def attached(data: xr.Dataset) -> xr.Dataset:
    """`data` with every ancillary variable as a coordinate, which its fields' attributes name."""
    named = {name for variable in data.variables.values() for name in _named(variable)}
    data = data.copy()
    for name, variable in list(data.data_vars.items()):
        if name not in named and (owners := _owners(data, str(name))):
            named.add(str(name))
            for owner in owners:
                data[owner].attrs["ancillary_variables"] = " ".join([*_named(data[owner]), str(name)])
        elif is_flag(variable) and any(not is_flag(v) and v.ndim >= variable.ndim for v in data.values()):
            named.add(str(name))
    return data.set_coords([name for name in data.data_vars if name in named])


def is_flag(variable: Any) -> bool:
    marked = {"flag_meanings", "flag_values", "flag_masks"} & set(variable.attrs)
    return bool(marked) or str(variable.attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))


def stated_error(array: xr.DataArray) -> xr.DataArray | None:
    """The standard error that the file gives for `array`, if any."""
    errors = (array.coords[name] for name in _named(array) if name in array.coords)
    return next((error for error in errors if _is_error(error)), None)


def flagged(array: xr.DataArray) -> dict[str, np.ndarray]:
    """For each meaning that rules a value out, as "flag: meaning", where it does so; shaped like `array`."""
    found = {}
    for name in _named(array):
        if name not in array.coords:
            if re.search(_QUALITY, name):
                warnings.warn(
                    f"{array.name} has flags in {name}, which is not there; give the whole Dataset",
                    stacklevel=2,
                )
        elif (meanings := _meanings(array.coords[name])) is not None:
            flag = array.coords[name].variable.set_dims(dict(array.sizes)).transpose(*array.dims)
            codes = _codes(flag.values)
            for meaning, mask, value in meanings:
                if re.search(_BAD, meaning) and not re.search(_DENIED, meaning):
                    hit = (codes & mask) != 0 if value is None else (codes & mask) == value
                    found[f"{name}: {meaning}"] = hit & (codes != _UNKNOWN)
        elif is_flag(array.coords[name]) or re.search(_QUALITY, name):
            warnings.warn(
                f"{name} does not say what its flags mean, and is not read; mask the bad values of "
                f"{array.name} yourself",
                stacklevel=2,
            )
    return found


def without_flagged(values: np.ndarray, array: xr.DataArray) -> np.ndarray:
    """The `values` of `array`, with NaN for those that its flags rule out. A warning counts them."""
    causes = {cause: bad & ~np.isnan(values) for cause, bad in flagged(array).items()}
    if counts := [f"{bad.sum()} as {cause}" for cause, bad in causes.items() if bad.any()]:
        warnings.warn(f"left out values of {array.name} that are flagged: {', '.join(counts)}", stacklevel=2)
        return np.where(np.any(list(causes.values()), axis=0), np.nan, values)
    return values


def _named(variable: Any) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split()


def _is_error(variable: Any) -> bool:
    name = str(variable.attrs.get("standard_name", ""))
    return not is_flag(variable) and bool(
        name.endswith(" standard_error") or re.search(_ERROR, str(variable.name))
    )


def _owners(data: xr.Dataset, name: str) -> list[str]:
    """The fields that a variable describes though none names it, as many files leave that to the reader."""
    variable = data[name]
    fields = [
        str(other)
        for other, field in data.data_vars.items()
        if other != name and field.ndim and set(variable.dims) <= set(field.dims)
        and field.dtype.kind in "iuf" and not is_flag(field) and not _is_error(field)
    ]  # fmt: skip
    kind = str(variable.attrs.get("standard_name", "")).partition(" ")
    own = [f for f in fields if kind[2] and data[f].attrs.get("standard_name") == kind[0]]
    suffix = r"(?i)_(?:qc|qa|flags?|quality|std|err|error|uncertainty|standard_error)"
    if own := own or [f for f in fields if re.fullmatch(suffix, name.removeprefix(f)) and name.startswith(f)]:
        return own
    if not is_flag(variable):
        return []
    if re.search(_QUALITY, f"{name}_{kind[0]}") and "land" not in str(variable.attrs.get("flag_meanings")):
        return fields
    return [f for f in fields if re.search(_MARINE, f"{f}_{data[f].attrs.get('standard_name')}")]


def _meanings(flag: xr.DataArray) -> list[tuple[str, int, int | None]] | None:
    """Each meaning, with the bits that it looks at and their value, or None for any of them set."""
    if "argo reference table 2" in str(flag.attrs.get("conventions")).casefold():
        return [(meaning, -1, value) for value, meaning in _ARGO.items()]
    words = str(flag.attrs.get("flag_meanings", "")).casefold().replace(",", " ").split()
    masks, values = (_numbers(flag.attrs.get(key)) for key in ("flag_masks", "flag_values"))
    if not words or {len(given) for given in (masks, values) if given} != {len(words)}:
        return None
    return [(word, masks[i] if masks else -1, values[i] if values else None) for i, word in enumerate(words)]


def _numbers(given: Any) -> list[int]:
    items = (
        re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(() if given is None else given)
    )
    return [int(item) for item in items]


def _codes(values: np.ndarray) -> np.ndarray:
    """Flags as integers, also where a fill value has made floats of them, or they are characters."""
    if values.dtype.kind in "SUO":
        text = np.char.strip(
            np.vectorize(lambda x: x.decode() if isinstance(x, bytes) else str(x), [str])(values)
        )
        values = np.where(np.char.isdigit(text), text, "nan").astype(float)
    known = np.isfinite(values)
    return np.where(known, np.where(known, values, 0).astype(np.int64), _UNKNOWN)
