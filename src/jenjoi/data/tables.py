"""Tables of point reports: which column is which, and what its cells say."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from jenjoi.data import times
from jenjoi.data.coordinates import TIME_NAMES, find, labels_of
from jenjoi.data.formats import cells
from jenjoi.data.formats.text import read_cells
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model


def read_table(
    path: str | os.PathLike[str], model: Model, *, decimal: str | None = None, date_order: str | None = None
) -> pd.DataFrame:
    """Read point reports for `jenjoi.filter` from delimited text, compressed or not.

    The encoding, the delimiter and the header row are found from the file. The result has the
    model's names for time, its coordinates and its variables, and `<variable>_std` where the file
    has that column or one named `std`.

    Args:
        decimal: "." or ",", for a file whose numbers all look like 1,500.
        date_order: "dmy" or "mdy", for a file whose dates all look like 01/02/2001.
    """
    if decimal not in (None, ".", ",") or date_order not in (None, "dmy", "mdy"):
        raise ValueError(
            f"decimal is {decimal!r} and date_order {date_order!r}; expected '.' or ',', and 'dmy' or 'mdy'"
        )
    labels = labels_of(model)
    table = read_cells(Path(path), lambda names: len(set(_columns(labels, names).values())))
    try:
        return tidy(labels, _without_units_row(labels, table), decimal, date_order)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def tidy(
    labels: Labels, table: pd.DataFrame, decimal: str | None = None, date_order: str | None = None
) -> pd.DataFrame:
    """The columns that matter, under the model's names, as numbers and times."""
    names = [_bare(name) for name in table.columns]
    found = _columns(labels, list(table.columns))
    lacking = [name for name in (labels.time, *labels.dims) if name not in found]
    lacking += [] if set(found) & set(labels.variables) else [" or ".join(labels.variables)]
    if lacking:
        raise ValueError(
            f"the table has no column for {', '.join(lacking)}; it has {[str(n) for n in table.columns]}"
        )
    if twice := [name for name in found.values() if names.count(name) > 1]:
        raise ValueError(f"the table has two columns named {twice[0]}; expected one")
    columns = {ours: table.iloc[:, names.index(theirs)] for ours, theirs in found.items()}

    when = columns.pop(labels.time)
    day = find("date", [name for name in names if name.casefold() == "date" and name != found[labels.time]])
    if day is not None and cells.as_text(when).str.match(r"\d{1,2}:\d\d").all():
        when = (table.iloc[:, names.index(day)].astype(str) + " " + when.astype(str)).rename(when.name)
    marks = cells.decimal_marks(columns.values())
    if labels.calendar is None and not pd.api.types.is_datetime64_any_dtype(when):
        when = cells.numbers(when, decimal, marks)
    elif labels.calendar == times.DURATION:
        when = pd.to_timedelta(when)
    elif labels.calendar is not None and not any(hasattr(time, "calendar") for time in when[:1]):
        when = cells.dates(when, None if date_order is None else date_order == "dmy")
    return pd.DataFrame(
        {labels.time: when, **{name: cells.numbers(c, decimal, marks) for name, c in columns.items()}}
    )


def _without_units_row(labels: Labels, table: pd.DataFrame) -> pd.DataFrame:
    """Data servers put units under the header: a first row with no digit in its time or its place."""
    found = _columns(labels, list(table.columns))
    placing = [_bare(name) in map(found.get, (labels.time, *labels.dims)) for name in table.columns]
    text = "".join(table.iloc[:1, placing].to_numpy().ravel())
    return table.iloc[1:] if text and not re.search(r"\d", text) else table


def _columns(labels: Labels, header: list[Any]) -> dict[str, str]:
    """For each of the model's names that `header` has, the bare name of its column."""
    free, found = [_bare(name) for name in header], {}
    single = ("value", "observation") if len(labels.variables) == 1 else ()
    wanted: dict[str, tuple[str, ...]] = dict.fromkeys(labels.dims, ())
    wanted |= dict.fromkeys(labels.variables, single) | {labels.time: TIME_NAMES}
    for name, synonyms in wanted.items():
        if (column := find(name, free, synonyms)) is not None:
            found[name] = column
            free = [other for other in free if other != column]
    for name in set(labels.variables) & set(found):
        if (column := find(f"{name}_std", free, ("std",))) is not None:
            found[f"{name}_std"] = column
    return found


def _bare(name: Any) -> str:
    """A header without its padding, comment sign or units in brackets."""
    words = re.sub(r"\(.*\)|\[.*\]|[\u200b\ufeff]", "", str(name)).strip().strip("#'\"").split()
    return "_".join(words)
