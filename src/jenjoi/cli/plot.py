"""`jenjoi plot`: a figure of an analysis."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from jenjoi import plot
from jenjoi.cli.paths import check_file
from jenjoi.cli.score import with_truth
from jenjoi.data.conventions.names import TIME_NAMES, find
from jenjoi.data.formats import cells
from jenjoi.data.formats.containers import GRIDDED, members
from jenjoi.data.formats.gridded import opened
from jenjoi.data.formats.tabular import read_tables
from jenjoi.data.tables.columns import Header
from jenjoi.runtime.atomic import replacing


def run(args: Namespace) -> None:
    check_file(args.out, args.overwrite, args.analysis, args.truth, args.stations)
    if args.kind != "fields" and args.truth is None:
        raise ValueError(f"--kind {args.kind} needs --truth")
    (name, (ensemble, truth)), *others = with_truth(args.analysis, args.truth, args.variable).items()
    if others:
        warnings.warn(f"drawing {name}; --variable chooses among {[name, *dict(others)]}", stacklevel=1)
    stations = args.stations and _places(args.stations, ensemble)
    with replacing(args.out) as new:
        if args.kind == "fields" and args.out.suffix.casefold() == ".gif":
            plot.animation(ensemble, truth, stations).save(new, "pillow", dpi=70)
        else:
            options = {"observations": stations, "frame": args.frame} if args.kind == "fields" else {}
            figure = getattr(plot, args.kind)(ensemble, truth, **options)
            figure.savefig(new, dpi=130, format=args.out.suffix[1:] or "png")
    print(f"wrote {args.out}")


def _places(path: Path, ensemble: Any) -> pd.DataFrame:
    """The coordinates in a table of reports or of stations."""
    wanted = [x for x in ("lat", "lon", *map(str, getattr(ensemble, "dims", "xyz"))) if x not in TIME_NAMES]

    def columns(header: Any) -> dict[str, int]:
        names = [Header.of(name).name for name in header]
        return {name: names.index(found) for name in wanted if (found := find(name, names))}

    file = members(path)[0]
    if file.kind in GRIDDED:
        variables = opened(file)[0].variables
        table = pd.DataFrame({n: x.values for n, x in variables.items() if columns([n]) and x.ndim == 1})
    else:
        table = read_tables(file, lambda header: len(columns(header)))[0]
    places = {name: table.iloc[:, position] for name, position in columns(table.columns).items()}
    marks = cells.decimal_marks(places.values())
    return pd.DataFrame({name: cells.angles(column, None, marks) for name, column in places.items()})
