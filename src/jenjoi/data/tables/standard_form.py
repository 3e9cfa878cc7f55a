"""From a table as its author laid it out to one in the model's names and units."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.data.conventions import ancillary, geography, networks, times, units
from jenjoi.data.conventions.coordinates import attribute, is_latitude, is_longitude, labels_of
from jenjoi.data.conventions.missing import without_codes
from jenjoi.data.conventions.names import LEVELS, find
from jenjoi.data.conventions.networks import network_of, point_labels
from jenjoi.data.formats import cells
from jenjoi.data.source import usual_range
from jenjoi.data.tables.columns import Header, Reading, Roles
from jenjoi.data.tables.row_times import has_times, row_times
from jenjoi.data.tables.stations import lengthened, spelled_as, station_names
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model

STATION = "station"
# Columns that a table of several sources has.
SOURCE, SCREENED = "<source>", "<screened>"


def tidy(model: Model, table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """`table` cut down to the model's columns, in its names and units. A joined table is unchanged."""
    if SOURCE in table:
        return table
    labels = point_labels(model)
    table = _completed(labels, table, reading)
    roles = Roles(labels, table.columns, reading)
    if lacking := missing_columns(labels, roles):
        hint = ". Name it with --variable or variables="
        if set(lacking) & set(roles.place):
            hint = ". A file of positions can be given as --stations or stations=" * (
                "<station>" in roles.found
            )
        names, hint = [str(name) for name in table.columns], hint * (labels.time not in lacking)
        raise ValueError(f"the table has no column for {', '.join(lacking)}; it has {names}{hint}")
    numeric = [role for role in roles.found if role in (*roles.place, *labels.variables, "<value>", "<std>")]
    plain = {role: roles.cells(table, role) for role in numeric}
    plain |= {
        role: cells.without_remarks(plain[role]) for role in plain if role in (*labels.variables, "<value>")
    }
    marks = cells.decimal_marks(plain.values())

    def numbers(role: str) -> pd.Series:
        return cells.numbers(
            plain[role] if role in plain else roles.cells(table, role), reading.decimal, marks
        )

    keys = pd.DataFrame({labels.time: row_times(labels, table, roles, reading, marks)}, table.index)
    keys = keys.assign(**places(labels, table, roles, reading, marks))
    if model.domain.sites is not None and "<station>" in roles.found:
        keys = _identified(model, keys, roles.cells(table, "<station>"))
    tidied = keys.assign(**_covariates(labels, table, roles, reading, marks))
    used = pd.Series(False, table.index)
    for variable, (role, rows, stated) in _variables(labels, table, roles, reading).items():
        rows &= _at_level(labels, variable, roles, numbers)
        usual, values = usual_range(model, labels.variables.index(variable)), numbers(role)[rows]
        error = next((name for name in (f"{variable}_std", "<std>") if name in roles.found), None)
        slopes = pd.Series(1.0, table.index)
        for unit, part in values.groupby(stated[rows]):
            convert = _conversion(labels, variable, str(unit), str(values.name))
            known = part.where(~part.isin(_declared_codes(table))).to_numpy()
            values[part.index] = convert(
                without_codes(known, str(values.name), tuple(map(convert.back, usual)))
            )
            slopes[part.index] = convert.slope
        tidied[variable], used = values, used | rows
        if error is not None:
            slopes = (
                _conversion(labels, variable, roles.remark(error), "std").slope
                if roles.remark(error)
                else slopes
            )
            errors = numbers(error)
            tidied[f"{variable}_std"] = slopes * errors.mask(errors <= -99)
    if "<station>" in roles.found and STATION not in tidied:
        tidied[STATION] = cells.each_distinct(roles.cells(table, "<station>"), station_names)
    _check_unread(table[used], roles, tidied[used], list(keys), [v for v in labels.variables if v in tidied])
    tidied.attrs = {}
    return tidied[used]


def tidy_places(model: Model, table: pd.DataFrame, reading: Reading, timed: bool = True) -> pd.DataFrame:
    """The time, position and covariates of each row of `table`, which need hold no values."""
    labels = point_labels(model)
    table = _completed(labels, table, reading)
    roles = Roles(labels, table.columns, reading)
    if lacking := set(missing_columns(labels, roles)) & {*[labels.time] * timed, *roles.place}:
        raise ValueError(
            f"the points have no column for {', '.join(sorted(lacking))}; they have {list(table.columns)}"
        )
    when = {labels.time: row_times(labels, table, roles, reading, set())} if timed else {}
    found = (
        when
        | places(labels, table, roles, reading, set())
        | _covariates(labels, table, roles, reading, set())
    )
    if model.domain.sites is not None and "<station>" in roles.found:
        return _identified(model, pd.DataFrame(found, table.index), roles.cells(table, "<station>"))
    return pd.DataFrame(found, table.index)


def _completed(labels: Labels, table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """`table` with the position columns that a model of sites lets it omit, as NaN for `_identified` to fill.

    The stations may be named in a column or in the header. A model of one survey also supplies the time.
    """
    sites, roles = network_of(labels), Roles(labels, table.columns, reading)
    if sites is None:
        return table
    if labels.time_step is None and not has_times(labels, roles):
        table = table.assign(
            **{labels.time: times.from_numbers(np.array([labels.time_origin]), labels.calendar)[0]}
        )
    placed = bool(sites.position) and set(roles.place) <= set(roles.found)
    if not placed:
        table = lengthened(labels, table, reading, networks.stations_of(sites))
        roles = Roles(labels, table.columns, reading)
    if not placed and "<station>" not in roles.found:
        lacking = [role for role in roles.place if role not in roles.found]
        raise ValueError(
            f"the table has no column for {' or '.join([sites.dim, *lacking[:1]])}; "
            f"it has {list(table.columns)}"
        )
    return table.assign(**{role: np.nan for role in roles.place if role not in roles.found})


def _identified(model: Model, rows: pd.DataFrame, stations: pd.Series) -> pd.DataFrame:
    """`rows` with missing positions filled in from the names in `stations`, and with their sites' names."""
    labels, names = labels_of(model), cells.each_distinct(stations, station_names)
    if (known := network_of(labels)) is None:
        return rows.assign(**{STATION: names})
    rows, listed = rows.copy(), networks.directory(labels)
    own = listed.iloc[: len(labels.coords[0])]
    names = spelled_as(names, listed.index.unique()) if known.names else names
    for dim in (dim for dim in known.place if rows[dim].isna().any()):
        by_name = listed[dim].groupby(level=0)
        settled = own[dim].combine_first(by_name.first().where(by_name.nunique() == 1))
        rows[dim] = rows[dim].fillna(names.map(settled).astype(float))
        if (unclear := rows[dim].isna() & names.isin(listed.index)).any():
            raise cells.refusal(names.rename(stations.name), unclear, f"names several sites; give its {dim}")
    index, elsewhere = networks.site_numbers(labels, names, {dim: rows[dim] for dim in known.place})
    networks.report_conflicts(names[elsewhere])
    several = (index >= 0) & ~elsewhere & names.isin(listed.index[len(own) :]).to_numpy()
    return rows.assign(**{STATION: names.mask(several, own.index.to_numpy()[index])})


def _covariates(
    labels: Labels, table: pd.DataFrame, roles: Roles, reading: Reading, marks: set[str]
) -> dict[str, Any]:
    """The stations' own values of the model's fixed fields, as far as the table has them."""
    names = [name for name in geography.geography(labels).covariates if name in roles.found]
    found = {name: cells.numbers(roles.cells(table, name), reading.decimal, marks) for name in names}
    return {name: _conversion(labels, name, roles.remark(name), name)(x) for name, x in found.items()}


def missing_columns(labels: Labels, roles: Roles) -> list[str]:
    """The names of the required columns that a table lacks."""
    lacking = [labels.time] * (not has_times(labels, roles)) + [
        r for r in roles.place if r not in roles.found
    ]
    return lacking + [" or ".join(labels.variables)] * (not {"<value>", *labels.variables} & set(roles.found))


def places(
    labels: Labels, table: pd.DataFrame, roles: Roles, reading: Reading, marks: set[str]
) -> dict[str, Any]:
    """Each report's coordinate along each of the model's dimensions."""
    found = {}
    for role in roles.place:
        axis = labels.dims.index(role) if role in labels.dims else None
        column, remark = roles.cells(table, role), roles.remark(role)
        east = role == "<lon>" or (axis is not None and is_longitude(labels, axis))
        if east or axis is None or is_latitude(labels, axis):
            degrees = cells.angles(column, reading.decimal, marks)
            degrees = np.degrees(degrees) if remark.casefold().startswith("rad") else degrees
            degrees = -degrees if re.search(r"(?i)(?:^|[°_ ]|deg)(?:w|west|s|south)$", remark) else degrees
            found[role] = degrees.where(degrees.abs() <= (720 if east else 90))
        else:
            values = _conversion(labels, role, remark, role)(cells.numbers(column, reading.decimal, marks))
            usual = min(labels.coords[axis]), max(labels.coords[axis])
            found[role] = without_codes(values.to_numpy(), role, usual)
    if "<lat>" in found:
        lat, lon = found.pop("<lat>").to_numpy(), found.pop("<lon>").to_numpy()
        for dim, values in geography.native_coordinates(labels, lat, lon).items():
            # Infinity is outside any domain, where NaN would be no place at all.
            found[dim] = np.where(np.isnan(values) & ~np.isnan(lat + lon), np.inf, values)
    return {dim: found[dim] for dim in labels.dims}


def _variables(
    labels: Labels, table: pd.DataFrame, roles: Roles, reading: Reading
) -> dict[str, tuple[str, pd.Series, pd.Series]]:
    """For each variable that the table reports: its column's role, its rows, and each row's units."""
    everywhere, title = pd.Series(True, table.index), table.attrs.get("title", "")
    in_title = (
        re.search(r"(?im)\bunits?\s*[:=]\s*([^,;\n]*[^,;\s])", title) if len(labels.variables) == 1 else None
    )
    by_row = roles.cells(table, "<units>") if "<units>" in roles.found else None

    def stated(variable: str, role: str, remarks: Any = "") -> pd.Series:
        wanted, found = attribute(labels, variable, "units"), pd.Series(remarks, table.index, object)
        said = (
            re.findall(r"\bin (°? ?[^\s,;]+(?: [CF]\b)?)|[(\[]([^()\[\]]+)[)\]]", title)
            if len(labels.variables) == 1
            else []
        )
        hinted = [
            unit
            for pair in said
            for unit in pair
            if len(unit) > 1 and units.converts(unit.rstrip("."), wanted)
        ]
        found = found.mask(
            found == "",
            roles.remark(role)
            or _in_legend(title, roles.headers[roles.found[role]].name, wanted)
            or (in_title[1] if in_title else next(iter(hinted), "").rstrip(".")),
        )
        found = (
            found
            if by_row is None
            else by_row.astype(str).str.strip().where(by_row.notna() & (by_row != ""), found)
        )
        return found.mask(everywhere, reading.units[variable]) if variable in reading.units else found

    if "<value>" not in roles.found:
        return {v: (v, everywhere.copy(), stated(v, v)) for v in labels.variables if v in roles.found}
    names = {
        v: (reading.variables.get(v, v), str(attribute(labels, v, "standard_name") or v).casefold())
        for v in labels.variables
    }
    if "<quantity>" not in roles.found:
        # Whatever it is called, a column that holds the model's names says which variable a row reports.
        for position in roles.unread().values():
            held = table.iloc[:, position].drop_duplicates()[:1000]
            if any(find(name, held) is not None for name, _ in names.values()):
                roles.found["<quantity>"] = position
    if "<quantity>" not in roles.found:
        if len(labels.variables) > 1:
            raise ValueError(
                f"the table has no column named variable to say which of {list(names)} each value is"
            )
        return {labels.variables[0]: ("<value>", everywhere, stated(labels.variables[0], "<value>"))}
    quantity, found = roles.cells(table, "<quantity>"), {}
    headers = {text: Header.of(text) for text in quantity.drop_duplicates()}
    for variable, (name, standard) in names.items():
        own = {
            t: h.remark * (t != name)
            for t, h in headers.items()
            if t == name or find(name, [h.name], [standard])
        }
        if own:
            found[variable] = (
                "<value>",
                quantity.isin(list(own)),
                stated(variable, "<value>", quantity.map(own)),
            )
    if not found and len(table):
        raise ValueError(
            f"the table's {quantity.name} holds {list(headers)[:10]}; expected some of {list(names)}. "
            "Name the right one with --variable or variables="
        )
    return found


def _in_legend(title: str, column: str, wanted: Any) -> str:
    """The units in a line above the header such as "TG : mean temperature (in 0.1 degrees Celsius)"."""
    line = re.search(rf"(?im)^\W*{re.escape(column)}\s*[:=–-](.*)$", title)
    for phrase in re.findall(r"(?:\bin |[(\[])(?:in )?([^()\[\];,]+)", line[1]) if line else ():
        words = phrase.strip(" .").split()
        for count in range(len(words), 0, -1):
            if units.converts(unit := " ".join(words[:count]), wanted):
                return unit
    return ""


def _conversion(labels: Labels, name: str, stated: str, column: str) -> units.Conversion:
    wanted = attribute(labels, name, "units")
    if stated and not wanted and name in labels.variables:
        warnings.warn(
            f"took {column} ({stated}) as it is, since the model's {name} has no units", stacklevel=2
        )
    try:
        return units.conversion(stated, wanted, column, attribute(labels, name, "standard_name"))
    except ValueError as error:
        raise ValueError(
            f"{error}{'. State them with --units or units=' * (name in labels.variables)}"
        ) from None


def _declared_codes(table: pd.DataFrame) -> list[float]:
    pattern = r"(?i)(?:missing|fill|no.?data)[a-z_ ]*[:= ]\s*(-?\d+(?:\.\d+)?)"
    return [float(code) for code in re.findall(pattern, table.attrs.get("title", ""))]


def _at_level(labels: Labels, variable: str, roles: Roles, numbers: Any) -> Any:
    """Which rows are at the variable's level."""
    level = geography.geography(labels).levels.get(variable)
    if level is None or (role := f"<level {level.name}>") not in roles.found:
        return True
    values = numbers(role)
    right = level.matches(values.to_numpy(), roles.remark(role) or None) | values.isna().to_numpy()
    if len(values) and not right.any():
        raise ValueError(
            f"the table has {values.name} {values.unique()[:10].tolist()}; expected the model's, {level}"
        )
    return right


def _check_unread(
    table: pd.DataFrame, roles: Roles, tidied: pd.DataFrame, keys: list[str], variables: list[str]
) -> None:
    """Warn of, or refuse, an unread column that may change what the values mean, as a flag or level does."""
    keys = keys + [STATION] * (STATION in tidied and STATION not in keys)
    repeats = pd.Series(False, tidied.index)
    for variable in variables if roles.unread() else ():
        repeats |= (
            tidied.dropna(subset=[variable, *keys])
            .duplicated(keys, keep=False)
            .reindex(tidied.index, fill_value=False)
        )
    for name, position in roles.unread().items():
        column = table.iloc[:, position].astype(str)
        vertical = name.casefold() in (*LEVELS, "altitude", "elevation", "z")
        if (
            repeats.any()
            and column[repeats].groupby([tidied[key][repeats] for key in keys]).nunique().min() > 1
        ):
            message = f"the table has reports for one time and place that differ in {name}"
            if vertical:
                raise ValueError(
                    f"{message}, which the model does not state; keep the rows at the model's {name}"
                )
            warnings.warn(f"{message}; they are combined", stacklevel=2)
        elif (
            re.search(ancillary.QUALITY, name) or name.casefold() in set(LEVELS) - {"height"}
        ) and column.nunique() > 1:
            warnings.warn(
                f"the table's {name} varies, and is not read; remove the rows that should not count",
                stacklevel=2,
            )
