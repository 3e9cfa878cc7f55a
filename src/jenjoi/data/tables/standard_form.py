"""From a table as its author laid it out to one in the model's names and units."""

import re
import warnings
from collections.abc import Sequence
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
from jenjoi.data.tables.columns import Header, Reading, Table, standard_name
from jenjoi.data.tables.row_times import row_times
from jenjoi.data.tables.stations import melted, spelled_as, station_names
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model

STATION = "station"
# Columns that a table of several sources has.
SOURCE, SCREENED = "<source>", "<screened>"


def tidy(model: Model, data: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """`data` cut down to the model's columns, in its names and units. A joined table is unchanged."""
    if SOURCE in data:
        return data
    labels = point_labels(model)
    table = _completed(Table(labels, data, reading))
    _require_columns(table)
    table.clean_numbers()
    keys = _keys(model, table, timed=True)
    tidied = keys.assign(**_covariates(table))
    used = pd.Series(False, tidied.index)
    for variable, (role, rows, stated) in _variables(table).items():
        rows = rows & _at_level(table, variable)
        usual = usual_range(model, labels.variables.index(variable))
        values = table.numbers(role)[rows]
        slopes = pd.Series(1.0, tidied.index)
        for unit, part in values.groupby(stated[rows]):
            convert = _conversion(labels, variable, str(unit), str(values.name))
            known = part.where(~part.isin(_declared_codes(table.title))).to_numpy()
            known = without_codes(known, str(values.name), tuple(map(convert.back, usual)))
            values[part.index] = convert(known)
            slopes[part.index] = convert.slope
        tidied[variable] = values
        used |= rows
        if stds := table.among(f"{variable}_std", "<std>"):
            if remark := table.remark(stds[0]):
                slopes = _conversion(labels, variable, remark, "std").slope
            errors = table.numbers(stds[0])
            tidied[f"{variable}_std"] = slopes * errors.mask(errors <= -99)
    if table.has("<station>") and STATION not in tidied:
        tidied[STATION] = station_names(table.cells("<station>"))
    _check_unread(table.data[used], table.unread(), tidied[used], list(keys), labels.variables)
    tidied.attrs = {}
    return tidied[used]


def tidy_places(model: Model, data: pd.DataFrame, reading: Reading, timed: bool = True) -> pd.DataFrame:
    """The time, position and covariates of each row of `data`, which need hold no values."""
    table = _completed(Table(point_labels(model), data, reading))
    if lacking := _lacking_keys(table, timed):
        raise ValueError(
            f"the points have no column for {', '.join(sorted(lacking))}; they have {list(table.data)}"
        )
    return _keys(model, table, timed).assign(**_covariates(table))


def _lacking_keys(table: Table, timed: bool = True) -> list[str]:
    """The names of the time and position columns that `table` lacks."""
    lacking = [role for role in table.place if not table.has(role)]
    return [table.labels.time, *lacking] if timed and not table.time_role else lacking


def _require_columns(table: Table) -> None:
    lacking = _lacking_keys(table)
    hint = ""
    if not lacking:
        hint = ". Name it with --variable or variables="
    elif table.time_role and table.has("<station>"):
        hint = ". A file of positions can be given as --stations or stations="
    if not table.among("<value>", *table.labels.variables):
        lacking.append(" or ".join(table.labels.variables))
    if lacking:
        names = [str(name) for name in table.data.columns]
        raise ValueError(f"the table has no column for {', '.join(lacking)}; it has {names}{hint}")


def _keys(model: Model, table: Table, timed: bool) -> pd.DataFrame:
    """Each row's time if `timed`, its position and, for a model of sites, its station."""
    when = {table.labels.time: row_times(table)} if timed else {}
    keys = pd.DataFrame(when, table.data.index).assign(**places(table))
    if model.domain.sites is not None and table.has("<station>"):
        return _identified(model, keys, table.cells("<station>"))
    return keys


def _completed(table: Table) -> Table:
    """`table` with the position columns that a model of sites lets it omit, as NaN for `_identified` to fill.

    The stations may be named in a column or in the header. A model of one survey also supplies the time.
    """
    labels = table.labels
    if (sites := network_of(labels)) is None:
        return table
    if labels.time_step is None and not table.time_role:
        (survey,) = times.from_numbers(np.array([labels.time_origin]), labels.calendar)
        table = table.with_data(table.data.assign(**{labels.time: survey}))
    if sites.position and table.has(*table.place):
        return table
    table = melted(table, sites.directory.index if sites.names else ())
    lacking = _lacking_keys(table, timed=False)
    if not table.has("<station>"):
        raise ValueError(
            f"the table has no column for {' or '.join([sites.dim, *lacking[:1]])}; it has {list(table.data)}"
        )
    return table.with_data(table.data.assign(**dict.fromkeys(lacking, np.nan)))


def _identified(model: Model, rows: pd.DataFrame, stations: pd.Series) -> pd.DataFrame:
    """`rows` with missing positions filled in from the names in `stations`, and with their sites' names."""
    names = station_names(stations)
    if (known := network_of(labels_of(model))) is None:
        return rows.assign(**{STATION: names})
    listed = known.directory
    own = listed.iloc[: known.size]
    names = spelled_as(names, listed.index.unique()) if known.names else names
    for dim in (dim for dim in known.place if rows[dim].isna().any()):
        by_name = listed[dim].groupby(level=0)
        settled = own[dim].combine_first(by_name.first().where(by_name.nunique() == 1))
        rows = rows.assign(**{dim: rows[dim].fillna(names.map(settled).astype(float))})
        if (unclear := rows[dim].isna() & names.isin(listed.index)).any():
            raise cells.refusal(names.rename(stations.name), unclear, f"names several sites; give its {dim}")
    index, elsewhere = known.site_numbers(names, rows)
    networks.report_conflicts(names[elsewhere])
    several = (index >= 0) & ~elsewhere & names.isin(listed.index[len(own) :]).to_numpy()
    return rows.assign(**{STATION: names.mask(several, own.index.to_numpy()[index])})


def _covariates(table: Table) -> dict[str, Any]:
    """The stations' own values of the model's fixed fields, as far as the table has them."""
    names = table.among(*geography.geography(table.labels).covariates)
    return {x: _conversion(table.labels, x, table.remark(x), x)(table.numbers(x)) for x in names}


def places(table: Table) -> dict[str, Any]:
    """Each report's coordinate along each of the model's dimensions."""
    labels = table.labels
    found = {}
    for role in table.place:
        axis = labels.dims.index(role) if role in labels.dims else None
        remark = table.remark(role)
        east = role == "<lon>" or (axis is not None and is_longitude(labels, axis))
        if east or axis is None or is_latitude(labels, axis):
            degrees = cells.angles(table.cells(role), table.reading.decimal, table.marks)
            degrees = np.degrees(degrees) if remark.casefold().startswith("rad") else degrees
            degrees = -degrees if re.search(r"(?i)(?:^|[°_ ]|deg)(?:w|west|s|south)$", remark) else degrees
            found[role] = degrees.where(degrees.abs() <= (720 if east else 90))
        else:
            values = _conversion(labels, role, remark, role)(table.numbers(role))
            usual = min(labels.coords[axis]), max(labels.coords[axis])
            found[role] = without_codes(values.to_numpy(), role, usual)
    if "<lat>" in found:
        lat, lon = found.pop("<lat>").to_numpy(), found.pop("<lon>").to_numpy()
        for dim, values in geography.native_coordinates(labels, lat, lon).items():
            # Infinity is outside any domain, where NaN would be no place at all.
            found[dim] = np.where(np.isnan(values) & ~np.isnan(lat + lon), np.inf, values)
    return {dim: found[dim] for dim in labels.dims}


def _variables(table: Table) -> dict[str, tuple[str, pd.Series, pd.Series]]:
    """For each variable that the table reports: its column's role, its rows, and each row's units."""
    variables = table.labels.variables
    everywhere = pd.Series(True, table.data.index)
    if not table.has("<value>"):
        return {v: (v, everywhere, _row_units(table, v, v)) for v in table.among(*variables)}
    names = {variable: table.reading.variables.get(variable, variable) for variable in variables}
    if not table.has("<quantity>"):
        # Whatever it is called, a column that holds the model's names says which variable a row reports.
        for position in table.unread().values():
            held = table.data.iloc[:, position].drop_duplicates()[:1000]
            if any(find(name, held) is not None for name in names.values()):
                table.found["<quantity>"] = position
    if not table.has("<quantity>"):
        if len(variables) > 1:
            raise ValueError(
                f"the table has no column named variable to say which of {list(names)} each value is"
            )
        return {variables[0]: ("<value>", everywhere, _row_units(table, variables[0], "<value>"))}
    quantity = table.cells("<quantity>")
    headers = {text: Header.of(text) for text in quantity.drop_duplicates()}
    found = {}
    for variable, name in names.items():
        synonyms = [standard_name(table.labels, variable)]
        remarks = {text: each.remark for text, each in headers.items() if find(name, [each.name], synonyms)}
        if name in headers:  # Brackets in the model's own name are no remark.
            remarks[name] = ""
        if remarks:
            stated = _row_units(table, variable, "<value>", quantity.map(remarks))
            found[variable] = ("<value>", quantity.isin(list(remarks)), stated)
    if not found and len(quantity):
        raise ValueError(
            f"the table's {quantity.name} holds {list(headers)[:10]}; expected some of {list(names)}. "
            "Name the right one with --variable or variables="
        )
    return found


def _row_units(table: Table, variable: str, role: str, remarks: Any = "") -> pd.Series:
    """Each row's units: by the option, or else a column of units, the `remarks`, the header or the title."""
    wanted = attribute(table.labels, variable, "units")
    default = table.remark(role) or _in_legend(table.title, table.headers[table.found[role]].name, wanted)
    if not default and len(table.labels.variables) == 1:
        default = _in_title(table.title, wanted)
    found = pd.Series(remarks, table.data.index, object)
    found = found.mask(found == "", default)
    if table.has("<units>"):
        by_row = table.cells("<units>")
        found = by_row.astype(str).str.strip().where(by_row.notna() & (by_row != ""), found)
    given = table.reading.units
    return pd.Series(given[variable], found.index, object) if variable in given else found


def _in_title(title: str, wanted: Any) -> str:
    """The units in lines above the header such as "units: hPa", "pressure in hPa" or "pressure (hPa)"."""
    if stated := re.search(r"(?im)\bunits?\s*[:=]\s*([^,;\n]*[^,;\s])", title):
        return stated[1]
    for phrase in map("".join, re.findall(r"\bin (°? ?[^\s,;]+(?: [CF]\b)?)|[(\[]([^()\[\]]+)[)\]]", title)):
        if len(phrase) > 1 and units.converts(phrase.rstrip("."), wanted):
            return phrase.rstrip(".")
    return ""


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
        hint = ". State them with --units or units=" if name in labels.variables else ""
        raise ValueError(f"{error}{hint}") from None


def _declared_codes(title: str) -> list[float]:
    pattern = r"(?i)(?:missing|fill|no.?data)[a-z_ ]*[:= ]\s*(-?\d+(?:\.\d+)?)"
    return [float(code) for code in re.findall(pattern, title)]


def _at_level(table: Table, variable: str) -> Any:
    """Which rows are at the variable's level."""
    level = geography.geography(table.labels).levels.get(variable)
    if level is None or not table.has(role := f"<level {level.name}>"):
        return True
    values = table.numbers(role)
    right = level.matches(values.to_numpy(), table.remark(role) or None) | values.isna().to_numpy()
    if len(values) and not right.any():
        raise ValueError(
            f"the table has {values.name} {values.unique()[:10].tolist()}; expected the model's, {level}"
        )
    return right


def _check_unread(
    data: pd.DataFrame,
    unread: dict[str, int],
    tidied: pd.DataFrame,
    keys: list[str],
    variables: Sequence[str],
) -> None:
    """Warn of, or refuse, an `unread` column that may change the values' meaning, as a flag or level does."""
    if not unread:
        return
    keys = keys + [STATION] * (STATION in tidied and STATION not in keys)
    repeats = pd.Series(False, tidied.index)
    for variable in tidied.columns.intersection(variables):
        reported = tidied.dropna(subset=[variable, *keys])
        repeats |= reported.duplicated(keys, keep=False).reindex(tidied.index, fill_value=False)
    groups = [tidied[key][repeats] for key in keys]
    for name, position in unread.items():
        column = data.iloc[:, position].astype(str)
        is_qualifier = re.search(ancillary.QUALITY, name) or name.casefold() in set(LEVELS) - {"height"}
        if repeats.any() and column[repeats].groupby(groups).nunique().min() > 1:
            message = f"the table has reports for one time and place that differ in {name}"
            if name.casefold() in (*LEVELS, "altitude", "elevation", "z"):
                raise ValueError(
                    f"{message}, which the model does not state; keep the rows at the model's {name}"
                )
            warnings.warn(f"{message}; they are combined", stacklevel=2)
        elif is_qualifier and column.nunique() > 1:
            message = f"the table's {name} varies, and is not read; remove the rows that should not count"
            warnings.warn(message, stacklevel=2)
