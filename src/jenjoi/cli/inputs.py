"""The observations that a command is given, in whatever file."""

import contextlib
import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any

import jenjoi
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.conventions.decoding import with_time_axis
from jenjoi.data.conventions.geography import at_level, coordinate_names
from jenjoi.data.conventions.names import find
from jenjoi.data.formats.containers import GRIDDED, members
from jenjoi.data.formats.gridded import combined, open_gridded, opened
from jenjoi.data.grids.labelling import matching_variable
from jenjoi.data.tables.columns import Reading
from jenjoi.data.tables.from_xarray import holds_stations
from jenjoi.data.tables.reading import tables_in
from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import is_labelled


def read_field(given: Path, beside: Path | None) -> Any:
    """The one field in the file `given`, or the variable of that name in the file `beside`."""
    if not given.exists() and beside is not None:
        data = open_gridded(beside)
        if str(given) not in getattr(data, "variables", ()):
            raise ValueError(f"{given} is neither a file nor a variable of {beside}")
        return data[str(given)]
    data = open_gridded(given)
    fields = list(getattr(data, "data_vars", ()))
    named = [name for name in ("mask", "adjacency") if name in fields]
    if len(fields) > 1 and not named:
        raise ValueError(f"{given} has the variables {fields}; expected one, or one named mask or adjacency")
    return data[(named or fields)[0]] if fields else data


def read_observations(args: Namespace, model: jenjoi.Model, path: Path) -> Any:
    """A table, a Dataset or an array, which knows its file's name as its source."""
    found = _read(args, model, path)
    if hasattr(found, "attrs"):
        found.attrs = found.attrs | {"source": path.name}
    return found


def _read(args: Namespace, model: jenjoi.Model, path: Path) -> Any:
    labels, files = labels_of(model), members(path)
    variables = _by_variable(args.variable)
    stated = _by_variable(args.units)
    reading = Reading.of(labels, args.decimal, args.date_order, args.timezone, variables, stated)
    parts = [part for file in files if file.kind in GRIDDED for part in opened(file)]
    if not parts or (is_labelled(parts[0]) and model.domain.labels and holds_stations(labels, parts[0])):
        return tables_in(files, model, reading, args.stations)
    data = combined(_wanted(labels, parts, reading) if len(parts) > 1 else parts, str(path))
    if args.timezone or args.stations or (not is_labelled(data) and (args.variable or args.units)):
        raise ValueError(f"{path} is gridded, and takes none of the options for tables")
    for ours, theirs in reading.variables.items():
        if theirs not in data:
            raise ValueError(f"unknown variable {theirs!r}; {path} has {list(data.data_vars)}")
        data[ours] = data[theirs]
    for ours, units in reading.units.items():
        if (theirs := matching_variable(labels, ours, data)) is not None:
            data[theirs].attrs["units"] = units
    return data


def _wanted(labels: Labels, parts: list[Any], reading: Reading) -> list[Any]:
    """The model's variables, each at its level. A GRIB file has a part for each kind of level and of step."""
    found = []
    for part, variable in itertools.product(filter(is_labelled, parts), labels.variables):
        name = find(reading.variables[variable], part) if variable in reading.variables else None
        if name := name or matching_variable(labels, variable, part):
            with contextlib.suppress(ValueError):  # It is at another level.
                array = at_level(labels, variable, with_time_axis(part[[name]])[name], "observations")
                single = [level for level in coordinate_names(array, "vertical") if not array[level].ndim]
                found.append(array.drop_vars(single).to_dataset())
    return found or parts


def _by_variable(given: list[str] | None) -> Any:
    if given and all("=" in each for each in given):
        return dict(each.split("=", 1) for each in given)
    return given[0] if given and len(given) == 1 else given
