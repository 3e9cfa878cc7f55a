"""The columns of a table: their names, the remarks in their headers, and what each one is."""

import dataclasses
import re
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import pandas as pd

from jenjoi.data.conventions import geography, networks, units
from jenjoi.data.conventions.coordinates import HORIZONTAL, PAIRS, attribute, words_of
from jenjoi.data.conventions.names import STATIONS, TIME_NAMES, find
from jenjoi.data.formats import cells
from jenjoi.data.formats.dates import ZONE
from jenjoi.model.labels import Labels

TIME_PARTS = {
    "date": ("day_date", "yyyymmdd", "datum"),
    "year": ("yr", "yyyy", "yy"),
    "month": ("mon", "mo"),
    "day": ("dy", "dd", "dom", "da"),
    "doy": ("day_of_year", "dayofyear", "jday"),
    "hour": ("hr", "hh", "hours", "hhmm", "hrmn", "hour_of_day"),
    "minute": ("min", "mn", "mi"),
    "second": ("sec", "ss"),
    "timezone": ("time_zone", "tz", "utc_offset"),
}
_EPOCHS = ("epoch", "unixtime", "unix_time", "unix_timestamp", "epoch_seconds")
_VALUES = ("value", "observation")
_QUANTITIES = ("variable", "parameter", "element", "quantity", "var", "param", "datatype", "channel", "field")
_HEIGHTS = ("elevation", "altitude", "elev", "orography")
IDENTIFIERS = ("id", "code", "no", "nr", "num", "number", "name", "fips", "zip")
_STATION_IDS = [f"{noun}_{suffix}" for noun in ("station", "site", "sensor") for suffix in IDENTIFIERS]
# What may stand beside x or y in the header of a position, and not in that of a vector's component.
_BESIDE_A_POSITION = (*STATIONS, "utm", "coord", "coordinate", "pos", "position", "mesh", "d", "face", "node")
_UNITS_OF_A_POSITION = ("m", "km", "ft", "rad", "radians", "w", "west", "s", "south")
_REMARK = r"\((.*)\)|\[(.*)\]"


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options of `read_table`, which settle what a file leaves ambiguous."""

    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    variables: dict[str, str] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, labels: Labels, decimal: Any, date_order: Any, timezone: Any, variables: Any, units: Any
    ) -> "Reading":
        if decimal not in (None, ".", ",") or date_order not in (None, "dmy", "mdy"):
            raise ValueError(
                f"decimal is {decimal!r} and date_order {date_order!r}; "
                "expected '.' or ',', and 'dmy' or 'mdy'"
            )

        def by_variable(option: str, given: Any) -> dict[str, str]:
            if isinstance(given, str) and len(labels.variables) == 1:
                given = {labels.variables[0]: given}
            if not isinstance(given or {}, dict) or set(given or ()) - set(labels.variables):
                raise ValueError(
                    f"{option} is {given!r}; expected one for each of some of {list(labels.variables)}"
                )
            return given or {}

        return cls(
            decimal, date_order, timezone, by_variable("variables", variables), by_variable("units", units)
        )


class Header(NamedTuple):
    """A column's name, and what follows it in brackets, as in "t2m (degF)"."""

    name: str
    remark: str

    @classmethod
    def of(cls, text: Any) -> "Header":
        text = re.sub(r"[\u200b\ufeff]", "", str(text))
        remark = re.search(_REMARK, text)
        words = re.sub(_REMARK, "", text).strip().strip("#'\"").split()
        said = (remark[1] or remark[2] or "").strip() if remark else ""
        return cls("_".join(words), re.sub(r"^units? ?= ?[\"']?(.*?)[\"']?$", r"\1", said))


def standard_name(labels: Labels, variable: str) -> str:
    """The CF standard name of the model's `variable`, or else its own name, in lower case."""
    return str(attribute(labels, variable, "standard_name") or variable).casefold()


class Roles:
    """The role of each column of a table: time, position, level, variable, error or station.

    Attributes:
        found: The position of each role that a column has: the model's names for time, place, level and
            variables, "<variable>_std", the `TIME_PARTS` and the words in angle brackets below.
        headers: Every column's header.
        place: The roles that place a report: the model's dimensions, or latitude and longitude for two.
    """

    def __init__(self, labels: Labels, names: Iterable[Any], reading: Reading) -> None:
        self.labels = labels
        self._texts = [str(name).strip() for name in names]
        self.headers = list(map(Header.of, self._texts))
        self.found: dict[str, int] = {}
        for dim in labels.dims:
            self._take(dim, dim)
        self.place = list(labels.dims)
        self._take_position(geography.horizontal_dims(labels))
        mapped = geography.mapped_dims(labels)
        if mapped and self._take_position({"lat": "<lat>", "lon": "<lon>"}):
            self.place = [dim for dim in labels.dims if dim not in mapped] + ["<lat>", "<lon>"]
        for variable in labels.variables:
            self._take_variable(variable, reading.variables.get(variable))
        if not set(labels.variables) & set(self.found) and self._take("<value>", "value", _VALUES):
            self._take("<quantity>", "variable", _QUANTITIES)
        self._take("<std>", "std")
        self._take("<units>", "units", ("unit", "uom"))
        dated = {"date", "year"} & set(map(str.casefold, self._free()))
        measured = {"t", "T"} - {labels.time} if dated else set()  # Beside a date, it is a temperature.
        clocks = [name for name in (*TIME_NAMES, *_EPOCHS) if name != "date"]
        if not self._take(labels.time, labels.time, clocks, measured):
            zone = re.compile(rf"(?i){ZONE}|local|lst")
            self._take_with_suffix(labels.time, (labels.time, *TIME_NAMES[:-1]), zone.fullmatch)
        # Buoys' files write MM for the month and mm for the minute.
        for part, spelling in [("month", "MM"), ("minute", "mm")]:
            if spelling in (free := self._free()) and "dd" in map(str.casefold, free):
                self.found[f"<{part}>"] = free[spelling]
        for part, synonyms in TIME_PARTS.items():
            self._take(f"<{part}>", part, synonyms, ("t", "T"))
        for level in geography.geography(labels).levels.values():
            self._take(f"<level {level.name}>", level.name)
        if sites := networks.network_of(labels):
            self._take("<station>", sites.dim)
        self._take("<station>", "station", (*STATIONS, *_STATION_IDS))
        for name in geography.geography(labels).covariates:
            self._take(name, name, _HEIGHTS * (name.casefold() in _HEIGHTS))

    def has(self, *roles: str) -> bool:
        """Whether there is a column for each of `roles`."""
        return all(role in self.found for role in roles)

    def among(self, *roles: str) -> list[str]:
        """Those of `roles` that have a column."""
        return [role for role in roles if role in self.found]

    @property
    def time_role(self) -> str | None:
        """The role of the column that holds the time, or its leading part; None if there are no times."""
        return next(iter(self.among(self.labels.time, "<date>", "<year>")), None)

    def remark(self, role: str) -> str:
        return self.headers[self.found[role]].remark if role in self.found else ""

    def unread(self) -> dict[str, int]:
        """The names and positions of the columns that have no role."""
        return {name: position for name, position in self._free().items() if name}

    def _free(self) -> dict[str, int]:
        taken = set(self.found.values())
        return {header.name: i for i, header in reversed(list(enumerate(self.headers))) if i not in taken}

    def _take(self, role: str, name: str, synonyms: Iterable[str] = (), never: Container[str] = ()) -> bool:
        free = {header: position for header, position in self._free().items() if header not in never}
        if role not in self.found and (column := find(name, free, synonyms)) is not None:
            self.found[role] = free[column]
        return role in self.found

    def _take_position(self, roles: dict[Any, str]) -> bool:
        """Take columns such as station_latitude_deg for the `roles`, by axis, if both axes have one."""
        pair = next((pair for pair in PAIRS if set(pair) <= set(roles)), ())
        free = {name: words_of(name) for name in self._free() if find(name, self.labels.variables) is None}
        chosen: dict[str, str] = {}
        for axis in (axis for axis in pair if roles[axis] not in self.found):
            usual = set(HORIZONTAL[axis])
            allowed = {*usual, *_BESIDE_A_POSITION, *_UNITS_OF_A_POSITION}
            fitting = [
                name
                for name, words in free.items()
                if name not in chosen.values()
                and usual & set(words)
                and (pair == ("lat", "lon") or set(words) <= allowed)
            ]
            if not fitting:
                return False
            chosen[roles[axis]] = min(fitting, key=len)
        for role, name in chosen.items():
            self.found[role] = position = self._free()[name]
            if not self.headers[position].remark and free[name][-1] in _UNITS_OF_A_POSITION:
                self.headers[position] = Header(name, free[name][-1])
        return bool(pair)

    def _take_variable(self, variable: str, column: str | None) -> None:
        name = column or variable
        wanted = attribute(self.labels, variable, "units")
        if name in self._texts:  # Brackets in the model's own name are no remark.
            self.found[variable] = position = self._texts.index(name)
            if name == variable:
                self.headers[position] = Header(name, "")
        others = [] if column else [standard_name(self.labels, variable)]
        if not self._take(variable, Header.of(name).name if "(" not in name else name, others):
            self._take_with_suffix(variable, [name], lambda suffix: units.converts(suffix, wanted))
        self._take(f"{variable}_std", f"{name}_std")

    def _take_with_suffix(self, role: str, names: Iterable[str], fits: Any) -> None:
        """Take a column such as t2m_degF, whose remark has no brackets."""
        for header, position in self._free().items():
            parts = re.fullmatch(rf"(?i)({'|'.join(map(re.escape, names))})[_/,]+(?:in_)?(.+)", header)
            if parts and role not in self.found and fits(parts[2].replace("_", " ")):
                self.found[role] = position
                self.headers[position] = Header(parts[1], parts[2].replace("_", " "))


class Table(Roles):
    """A DataFrame, `data`, whose columns are looked up by role and parsed as `reading` says."""

    def __init__(self, labels: Labels, data: pd.DataFrame, reading: Reading) -> None:
        super().__init__(labels, data.columns, reading)
        self.data = data
        self.reading = reading
        self.title: str = data.attrs.get("title", "")
        self.marks: set[str] = set()
        self._cleaned: dict[str, pd.Series] = {}

    def with_data(self, data: pd.DataFrame) -> "Table":
        return Table(self.labels, data, self.reading)

    def cells(self, role: str) -> pd.Series:
        """The column that has that role."""
        header = self.headers[self.found[role]]
        if self.headers.count(header) > 1:
            raise ValueError(f"the table has two columns named {header.name}; expected one")
        return self.data.iloc[:, self.found[role]].rename(header.name)

    def numbers(self, role: str) -> pd.Series:
        column = self._cleaned[role] if role in self._cleaned else self.cells(role)
        return cells.numbers(column, self.reading.decimal, self.marks)

    def clean_numbers(self) -> None:
        """Resolve traces and quality codes in the measurements, and find the decimal `marks` in use."""
        measured = (*self.labels.variables, "<value>")
        for role in self.found:
            if role in measured:
                self._cleaned[role] = cells.without_remarks(self.cells(role))
            elif role in (*self.place, "<std>"):
                self._cleaned[role] = self.cells(role)
        self.marks = cells.decimal_marks(self._cleaned.values())
