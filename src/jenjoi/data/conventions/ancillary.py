"""Quality flags and stated errors (CF 3.4 and 3.5).

They become coordinates of the field that they describe. So they are never taken for fields, and stay with
it, unread, through any selection or transposition.
"""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jenjoi.data.conventions import units

# An attribute of a flag variable: the meanings or codes that mark a value as usable.
GOOD_FLAGS = "good_flags"
# The --good-flags values by flag variable, and which of those variables have been found in a file.
_GIVEN: ContextVar[tuple[dict[str, str], set[str]]] = ContextVar("good_flags")
# CF says how flags are stored, and not which are good. Only these plain verdicts are understood.
_GOOD = r"good|best|acceptable|pass(?:ed)?"
_BAD = r"bad|worst|poor|fail\w*|erroneous|invalid|reject\w*|suspect|unusable|cloudy"
# These are verdicts only as a whole meaning: no_data_inconsistency_detected means good data.
_BAD_ALONE = r"no_?data|missing(?:_[a-z]+)?|cloud(?:_contaminated)?|not_usable|do_not_use|out_of_range"
QUALITY = r"(?i)(?:^|_)(?:qc|qa|q?flags?|quality)(?:_|$)"
FLAG_SUFFIX = r"(?i)_(?:qc|qa|flags?|quality)$"
_ERROR = r"(?i)(?:^|_)(?:std|stdev|standard_error|standard_deviation|error|err|uncertainty)$"
_MARINE = r"(?i)(?:^|_)(?:(?<!at_)(?<!mean_)sea_|ocean|sst|sss|ssh)"
_UNKNOWN = np.iinfo(np.int64).min
_ARGO = {3: "probably_bad", 4: "bad", 9: "missing"}  # The faults in its reference table 2.


class _Meaning(NamedTuple):
    """One of CF's `flag_meanings`: the bits in `mask` equal `value` or, if that is None, any is set."""

    name: str
    mask: int
    value: int | None

    def holds(self, codes: np.ndarray) -> np.ndarray:
        bits = codes & self.mask
        return (codes != _UNKNOWN) & (bits != 0 if self.value is None else bits == self.value)


@contextlib.contextmanager
def with_good_flags(given: Sequence[str]) -> Iterator[None]:
    """Set `GOOD_FLAGS` on the files opened in this context, from entries such as quality=best,acceptable."""
    if wrong := [each for each in given if "=" not in each]:
        raise ValueError(f"--good-flags is {wrong[0]}; expected FLAG=MEANING,MEANING")
    by_flag, met = dict(each.split("=", 1) for each in given), set[str]()
    token = _GIVEN.set((by_flag, met))
    try:
        yield
    finally:
        _GIVEN.reset(token)
    if unmet := by_flag.keys() - met:
        warnings.warn(f"--good-flags had no effect on {unmet.pop()}, which no file has", stacklevel=3)


def attached(data: xr.Dataset) -> xr.Dataset:
    """`data` with every ancillary variable as a coordinate, listed in its fields' `ancillary_variables`."""
    named = {name for variable in data.variables.values() for name in _named(variable)}
    data = data.copy()
    given, met = _GIVEN.get(({}, set()))
    for flag in given.keys() & set(data.variables):
        data[flag].attrs[GOOD_FLAGS] = given[flag]
        met.add(flag)
    for name, variable in list(data.data_vars.items()):
        if name not in named and (owners := _owners(data, str(name))):
            named.add(str(name))
            for owner in owners:
                data[owner].attrs["ancillary_variables"] = " ".join([*_named(data[owner]), str(name)])
        elif is_flag(variable) and any(not is_flag(v) and v.ndim >= variable.ndim for v in data.values()):
            named.add(str(name))
    return data.set_coords([name for name in data.data_vars if name in named])


def is_flag(variable: Any) -> bool:
    marked = {"flag_meanings", "flag_values", "flag_masks", GOOD_FLAGS} & set(variable.attrs)
    standard = str(variable.attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))
    return standard or (bool(marked) and not own_codes(variable.attrs, variable.encoding))


def own_codes(attrs: dict[Any, Any], encoding: dict[Any, Any]) -> list[int]:
    """The `flag_values` of a measured variable, one with a scale factor or physical units; else []."""
    codes, stated = _numbers(attrs.get("flag_values")), attrs.get("units")
    if not codes or encoding.get("scale_factor", 1) != 1:
        return codes
    return codes if units.converts(stated, stated) and str(stated) not in ("1", "dimensionless") else []


def stated_error(array: xr.DataArray) -> xr.DataArray | None:
    """The standard error that the file gives for `array`, if any."""
    errors = (array.coords[name] for name in _named(array) if name in array.coords)
    return next((error for error in errors if _is_error(error)), None)


def without_flagged(values: np.ndarray, array: xr.DataArray) -> np.ndarray:
    """The `values` of `array`, with NaN for those that its flags rule out. Warnings count them."""
    for name in _named(array):
        if name in array.coords and (is_flag(array.coords[name]) or re.search(QUALITY, name)):
            values = np.where(_ruled_out(array, name, ~np.isnan(values)), np.nan, values)
        elif re.search(QUALITY, name):
            said = f"{array.name} has flags in {name}, which is not there; give the whole Dataset"
            warnings.warn(said, stacklevel=2)
    return values


def _ruled_out(array: xr.DataArray, name: str, present: np.ndarray) -> np.ndarray:
    """Which of the values that are `present` the flag variable `name` rules out."""
    flag = array.coords[name]
    codes = _codes(flag.variable.set_dims(dict(array.sizes)).values)
    advice = f"name the good ones with --good-flags {name}=A,B or its attribute {GOOD_FLAGS}"
    if not (listed := _meanings(flag)) and GOOD_FLAGS not in flag.attrs:
        warnings.warn(f"{name} does not say what its flags mean, and is not read; {advice}", stacklevel=2)
        return np.zeros_like(present)
    meanings = list(listed)
    if "flag_masks" not in flag.attrs:
        unlisted = set(np.unique(codes[present]).tolist()) - {_UNKNOWN, *(each.value for each in listed)}
        meanings += [_Meaning(str(code), -1, code) for code in sorted(unlisted)]
    verdicts = _stated(flag, meanings) or {each: _is_good(each.name, array) for each in meanings}
    # The states of one set of bits exclude one another. If some are good and none is called bad, the others
    # name what went wrong.
    states = [each for each in listed if each.value is not None]
    graded = {each.mask for each in states if verdicts[each]}
    graded -= {each.mask for each in states if verdicts[each] is False}
    ruled_out, counts, unknown = np.zeros_like(present), [], {}
    for meaning in (each for each in meanings if not verdicts[each]):
        if not (hit := meaning.holds(codes) & present).any():
            continue
        bad = verdicts[meaning] is False or (meaning in listed and meaning.mask in graded)
        if verdicts[meaning] is None:
            unknown[meaning.name] = "left out" if bad else "kept"
        if bad:
            ruled_out |= hit
            counts.append(f"{hit.sum()} as {name}: {meaning.name}")
    if counts:
        warnings.warn(f"left out values of {array.name} that are flagged: {', '.join(counts)}", stacklevel=2)
    if unknown:
        each = ", ".join(f"{meaning} ({fate})" for meaning, fate in list(unknown.items())[:10])
        warnings.warn(f"flags not understood: {each}; {advice}", stacklevel=2)
    return ruled_out


def _stated(flag: xr.DataArray, meanings: list[_Meaning]) -> dict[_Meaning, bool | None]:
    """Whether each of the `meanings` is among the flag's `GOOD_FLAGS`; empty if it has no such attribute."""
    if GOOD_FLAGS not in flag.attrs:
        return {}
    good = " ".join(map(str, np.ravel(flag.attrs[GOOD_FLAGS]))).casefold().replace(",", " ").split()
    spellings = {each: {each.name, str(each.mask if each.value is None else each.value)} for each in meanings}
    known = set().union(*spellings.values())
    if wrong := [word for word in good if word not in known and not word.lstrip("-").isdigit()]:
        raise ValueError(f"{flag.name} has no flag {wrong[0]}; it has {[each.name for each in meanings]}")
    return {each: bool(own.intersection(good)) for each, own in spellings.items()}


def _is_good(meaning: str, field: xr.DataArray) -> bool | None:
    """Whether the flag `meaning` marks a value of `field` as good; None if its words do not say."""
    subject = "_".join(str(x) for x in (field.name, *map(field.attrs.get, ("standard_name", "long_name"))))
    if "cloud" in meaning and "cloud" in subject.casefold():  # Cloud is the quantity being measured.
        return None
    is_marine = re.search(_MARINE, subject.replace(" ", "_"))
    if re.fullmatch(_BAD_ALONE, meaning) or (meaning == "land" and is_marine):
        return False
    words = re.findall(r"[a-z]+", meaning)
    good, bad = (any(re.fullmatch(verdict, word) for word in words) for verdict in (_GOOD, _BAD))
    denied = not {"no", "not", "non", "without", "free"}.isdisjoint(words)
    return None if denied or good == bad else good


def _named(variable: Any) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split()


def _is_error(variable: Any) -> bool:
    marked = str(variable.attrs.get("standard_name", "")).endswith(" standard_error")
    return not is_flag(variable) and bool(marked or re.search(_ERROR, str(variable.name)))


def _owners(data: xr.Dataset, name: str) -> list[str]:
    """The fields that the error or flag variable `name` describes, if no `ancillary_variables` lists it."""
    variable = data[name]
    fields = [
        str(other)
        for other, field in data.data_vars.items()
        if other != name and field.ndim and set(variable.dims) <= set(field.dims)
        and field.dtype.kind in "iuf" and not is_flag(field) and not _is_error(field)
    ]  # fmt: skip
    kind = str(variable.attrs.get("standard_name", "")).partition(" ")
    own = [f for f in fields if kind[2] and data[f].attrs.get("standard_name") == kind[0]]
    stem = re.sub(FLAG_SUFFIX if re.search(FLAG_SUFFIX, name) else _ERROR, "", name)
    if own := own or [f for f in fields if f == stem]:
        return own
    if not is_flag(variable):
        return []
    if GOOD_FLAGS in variable.attrs or re.search(QUALITY, f"{name}_{kind[0]}"):
        return fields
    return [f for f in fields if re.search(_MARINE, f"{f}_{data[f].attrs.get('standard_name')}")]


def _meanings(flag: xr.DataArray) -> list[_Meaning]:
    """The meanings that the attributes of `flag` state."""
    if "argo reference table 2" in str(flag.attrs.get("conventions")).casefold():
        return [_Meaning(_ARGO.get(code, "good"), -1, code) for code in range(10)]
    words = str(flag.attrs.get("flag_meanings", "")).casefold().replace(",", " ").split()
    masks, values = (_numbers(flag.attrs.get(key)) for key in ("flag_masks", "flag_values"))
    if {len(given) for given in (masks, values) if given} != {len(words)}:
        return []
    return [
        _Meaning(word, masks[i] if masks else -1, values[i] if values else None)
        for i, word in enumerate(words)
    ]


def _numbers(given: Any) -> list[int]:
    if given is None:
        return []
    return list(map(int, re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(given)))


def _codes(values: np.ndarray) -> np.ndarray:
    """Flags as integers, also where a fill value has made floats of them, or they are characters."""
    if values.dtype.kind in "SUO":
        text = np.char.strip(
            np.vectorize(lambda x: x.decode() if isinstance(x, bytes) else str(x), [str])(values)
        )
        values = np.where(np.char.isdigit(text), text, "nan").astype(float)
    known = np.isfinite(values)
    return np.where(known, np.where(known, values, 0).astype(np.int64), _UNKNOWN)
