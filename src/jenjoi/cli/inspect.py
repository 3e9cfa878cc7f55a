"""`jenjoi inspect`: how a file will be read."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jenjoi
from jenjoi.cli.inputs import read_observations
from jenjoi.data.conventions import ancillary, geography, periods, times
from jenjoi.data.conventions.coordinates import attribute, attributes, circles_the_globe, labels_of
from jenjoi.data.conventions.decoding import holds_dates, with_time_axis
from jenjoi.data.formats.containers import GRIDDED, members
from jenjoi.data.formats.gridded import opened
from jenjoi.data.formats.tabular import read_tables
from jenjoi.data.grids import labelling
from jenjoi.data.grids.archives import read_archive
from jenjoi.data.grids.matching import grid_source
from jenjoi.data.tables.columns import Reading, Roles, Table
from jenjoi.data.tables.from_xarray import holds_stations
from jenjoi.data.tables.placed import table_source
from jenjoi.data.tables.row_times import row_times
from jenjoi.model.labels import Labels
from jenjoi.runtime.arrays import is_labelled, is_table

_VALUES_READ = 2**22  # Of a grid, whose first frames are read.
_WIDEST = 160
# What a table is searched for when there is no model to say.
_ON_THE_EARTH = Labels((), ("lat", "lon"), ((), ()), calendar=times.STANDARD)

Lines = Iterator[tuple[str, str]]


def run(args: Namespace) -> None:
    model = jenjoi.load(args.model) if args.model else None
    if model is None and (args.variable or args.units or args.stations):
        raise ValueError("--variable, --units and --stations say how to match a model; give --model too")
    labels = _ON_THE_EARTH if model is None else labels_of(model)
    reading = Reading(args.decimal, args.date_order, args.timezone)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        try:
            for file in members(args.observations):
                _show("file", f"{file.name}, {file.kind}")
                for line in _described(file, labels, reading):
                    _show(*line)
            for line in _as_observations(args, model) if model else ():
                _show(*line)
        finally:
            for note in dict.fromkeys(str(note.message) for note in notes if note.category is UserWarning):
                _show("note", note)


def _show(heading: str, text: str) -> None:
    """One line. A file's own words cannot steer the terminal."""
    plain = "".join(c if c.isprintable() else " " for c in text)
    print(f"{heading:<10}{plain if len(plain) <= _WIDEST else plain[:_WIDEST] + '…'}")


def _described(file: Any, labels: Labels, reading: Reading) -> Lines:
    if file.kind not in GRIDDED:
        for table in read_tables(file, lambda names: len(Roles(labels, names, reading).found)):
            yield from _table(Table(labels, table, reading))
        return
    for part in opened(file):
        if not is_labelled(part):
            yield "array", f"{part.shape} of {part.dtype}, taken as (time, *state), with no units or times"
        elif holds_stations(_ON_THE_EARTH, part):
            yield from _stations(part)
        else:
            yield from _grid(with_time_axis(part))


def _grid(data: xr.Dataset) -> Lines:
    stretches, labels = read_archive([data], False)
    fields, known = labelling.fields_of(data, "the file")[0], geography.geography(labels)
    for name, field in fields.items():
        yield "variable", _variable(field) + (f", at {known.levels[name]}" if name in known.levels else "")
    numbers = np.concatenate([stretch.numbers for stretch in stretches])
    yield "times", _times(labels, numbers) + f", in {len(stretches)} unbroken runs" * (len(stretches) > 1)
    for axis, (dim, values) in enumerate(zip(labels.dims, labels.coords, strict=True)):
        ends = f"{values[0]:g} to {values[-1]:g} {attribute(labels, dim, 'units') or ''}".strip()
        circular = ", round the globe" if circles_the_globe(labels, axis) else ""
        yield "axis", f"{dim}: {len(values)} cells, {ends}{circular}"
    if known.lat:
        yield "geometry", f"placed by {known.lat} and {known.lon}"
    elif known.mapping:
        yield "geometry", f"placed by {known.mapping}"
    frames = max(1, _VALUES_READ // int(np.prod(stretches[0].shape[1:])))
    for series in stretches[0].variables:
        raw, read = np.asarray(series.arrays[0][:frames], float), series[:frames].read(labels)
        lost = np.isnan(read).mean() - np.isnan(raw[: len(read)]).mean()
        never = np.isnan(read).all(axis=0).mean()
        shares = f"{np.isnan(read).mean():.1%} of the first {len(read)} frames, {never:.1%} always"
        flagged = f"; {lost:.1%} by flags, limits or codes" if lost > 0 else ""
        yield "masked", f"{series.variable}: {shares}{flagged}"
    used = {name for field in fields.values() for name in field.attrs.get("ancillary_variables", "").split()}
    others = [*data.data_vars, *(name for name in data.coords if ancillary.is_flag(data[name]))]
    if ignored := [str(n) for n in others if n not in {*fields, *used} and not holds_dates(data[n].variable)]:
        yield "ignored", ", ".join(ignored)


def _stations(data: xr.Dataset) -> Lines:
    yield "geometry", f"stations or points, {dict(data.sizes)}"
    for field in data.values():
        if field.dtype.kind in "iuf" and field.ndim:
            yield "variable", _variable(field)
    for name, variable in data.variables.items():
        if holds_dates(variable) and variable.size:
            stamps = pd.Series(variable.values.ravel()).dropna()
            yield "times", f"{name}: {stamps.min()} to {stamps.max()}{_period(variable.attrs)}"


def _variable(field: xr.DataArray) -> str:
    method, error = periods.time_method(field.attrs), ancillary.stated_error(field)
    described = field.attrs.get("ancillary_variables", "").split()
    flags = [name for name in described if error is None or name != error.name]
    parts = [
        f"{field.name} in {field.attrs.get('units', 'no stated units')}",
        method and f"the {method} over time",
        error is not None and f"with its std in {error.name}",
        flags and f"described by {' and '.join(flags)}",
    ]
    return ", ".join(str(part) for part in parts if part)


def _times(labels: Labels, numbers: np.ndarray) -> str:
    if labels.time_step is None:
        return f"{len(numbers)} frames"
    first, last = times.from_numbers(np.array([numbers.min(), numbers.max()]), labels.calendar)
    every = f"every {times.describe_step(labels.time_step, labels.calendar)}"
    step = "calendar periods" if labels.periods else every
    period = _period(attributes(labels, labels.time))
    return f"{len(numbers)} frames, {str(first)[:19]} to {str(last)[:19]}, {step}{period}"


def _period(attrs: dict[Any, Any]) -> str:
    if (length := attrs.get(periods.LENGTH)) is None:
        return ""
    begins = (attrs[periods.CENTRE] - length / 2) / 3600
    return f"; each stands for {begins:+g} h to {begins + length / 3600:+g} h from its stamp"


def _table(table: Table) -> Lines:
    names = table.data.columns
    roles = sorted(table.found, key=table.found.__getitem__)
    columns = [f"{names[table.found[role]]} as {role.strip('<>')}" for role in roles]
    yield "table", f"{len(table.data)} rows; {', '.join(columns)}"
    if unread := [str(names[i]) for i in sorted(table.unread().values())]:
        yield "ignored" if table.labels.variables else "columns", ", ".join(unread)
    if not table.labels.variables and table.time_role:
        try:
            when = row_times(table)
        except ValueError:  # Only a model says whether its times are dates, or a first row holds units.
            when = row_times(table.with_data(table.data[1:]))
        yield "times", f"{when.min()} to {when.max()} UTC"


def _as_observations(args: Namespace, model: jenjoi.Model) -> Lines:
    labels = labels_of(model)
    data = read_observations(args, model, args.observations)
    if is_table(data):
        source = table_source(model, data, 1.0, None, None, None)
        reports = source.listing(slice(0, source.frames)) if source.listing else data
        values = {name: reports["value"][reports["variable"] == name].to_numpy() for name in labels.variables}
        count = reports["station"].nunique()
        yield "stations", f"{count}, with {source.dropped} of {len(reports)} reports dropped"
    elif is_labelled(data):
        source = grid_source(model, data, 1.0, None, None, None)
        frames = source.read(slice(0, min(source.frames, max(1, _VALUES_READ // model.sea.size))))
        channels = np.reshape(frames.values, (-1, len(labels.variables))).T
        values = dict(zip(labels.variables, channels, strict=True))
    else:
        fits = "as" if data.shape[1:] == model.domain.state_shape else "unlike"
        yield "model", f"takes frames of {model.domain.state_shape}, {fits} these"
        return
    clocks = [source.clock(frame) for frame in range(source.frames)]
    yield "run", f"{source.frames} frames" if None in clocks else _times(labels, np.array(clocks))
    for name, own in values.items():
        seen = own[~np.isnan(own)]
        units = attribute(labels, name, "units") or ""
        span = f", {seen.min():.6g} to {seen.max():.6g} {units}" if len(seen) else ""
        yield "model", f"{name}: {len(seen)} values{span}".strip()
