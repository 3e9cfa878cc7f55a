"""Several sources of observations, grids and tables alike, as one table."""

import re
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from jenjoi.assimilation.problem import tidied
from jenjoi.data.conventions import geography, networks, times
from jenjoi.data.conventions.coordinates import attribute, labels_of
from jenjoi.data.conventions.periods import CENTRE
from jenjoi.data.grids.matching import grid_source
from jenjoi.data.tables.placed import row_errors
from jenjoi.data.tables.standard_form import SCREENED, SOURCE
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import is_labelled, is_table

_UNKNOWN = 1e30  # A placeholder std for gridded sources that have none; it becomes NaN in the table.
_VALUES_AT_ONCE = 2**24


def joined(model: Model, sources: list[Any], std: Any, screen: Any) -> pd.DataFrame:
    """A tidy table in which each report has its source's name, its error, and whether it may be screened.

    A source's name is its `attrs["source"]`, or else its number. Namesakes are numbered.
    """
    stds = _for_each(std, "std", len(sources))
    screens = _for_each(screen, "screen", len(sources))
    tables: dict[str, pd.DataFrame] = {}
    for number, (source, error, screened) in enumerate(zip(sources, stds, screens, strict=True)):
        if not is_table(source) and not is_labelled(source):
            raise ValueError(
                f"source {number} is a {type(source).__name__}; expected a table or an xarray object"
            )
        name, source = getattr(source, "attrs", {}).get("source", f"#{number}"), tidied(model, source, None)
        table = _with_errors(model, source, error) if is_table(source) else _listed(model, source, error)
        name = unused_name(str(name), tables)
        tables[name] = table.assign(**{SOURCE: name, SCREENED: screened is None or bool(screened)})
    return pd.concat(tables.values(), ignore_index=True)


def is_screened(table: pd.DataFrame) -> bool:
    """Whether any report of a `joined` table is to be screened."""
    return bool(table[SCREENED].any())


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with a number if it is `taken`. All files of a product have the same CF attribute `source`."""
    unused, number = name, 2
    while unused in taken:
        unused, number = f"{name} [{number}]", number + 1
    return unused


def given_name(name: str) -> str:
    """The inverse of `unused_name`."""
    return re.sub(r" \[\d+\]$", "", name)


def _for_each(given: Any, name: str, count: int) -> list[Any]:
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries; expected one, or one for each of the {count} sources"
        )
    return list(given)


def _with_errors(model: Model, table: pd.DataFrame, std: Any) -> pd.DataFrame:
    reported = [name for name in labels_of(model).variables if name in table]
    return table.assign(**{f"{name}_std": row_errors(table, name, std) for name in reported})


def _listed(model: Model, image: Any, std: Any) -> pd.DataFrame:
    """A gridded source as a table, with a row for each cell and frame of `image` that has a value."""
    labels = labels_of(model)
    source = grid_source(model._laid_out(False), image, _UNKNOWN if std is None else std, None, None, None)
    if source.clock(0) is None:
        raise ValueError(
            "a gridded source has no times of the model's kind, by which to join it to the others"
        )
    sites, coords = networks.network_of(labels), geography.geography(labels).coords
    centre, tables = 0 if labels.periods else attribute(labels, labels.time, CENTRE) or 0, []
    for first in range(0, source.frames, step := max(1, _VALUES_AT_ONCE // model.sea.size)):
        part = source.read(slice(first, min(first + step, source.frames)))
        values, errors = (np.reshape(x, (len(part), *model.space, -1)) for x in (part.values, part.std))
        frame, *cell = index = np.nonzero(~np.isnan(values).all(axis=-1))
        numbers = np.array([source.clock(first + number) for number in range(len(part))]) + centre
        columns = {labels.time: times.from_numbers(numbers, labels.calendar)[frame]}
        if sites is None:
            columns |= {
                dim: np.array(x)[at] for dim, x, at in zip(labels.dims, labels.coords, cell, strict=True)
            }
        else:
            columns |= {name: coords[name].values[cell[0]] for name in sites.place}
            columns["station"] = np.array(sites.names or labels.coords[0]).astype(str)[cell[0]]
        for channel, name in enumerate(labels.variables):
            own = errors[index][:, channel]
            columns[name] = values[index][:, channel]
            columns[f"{name}_std"] = np.where(own < _UNKNOWN / 2, own, np.nan)
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
