"""`jenjoi verify`: the analysis at withheld stations, as a table and a page."""

from argparse import Namespace

import jax
import pandas as pd

import jenjoi
from jenjoi.cli import cycle
from jenjoi.cli.inputs import read_observations
from jenjoi.cli.outputs import write_csv
from jenjoi.cli.paths import check_distinct, check_file
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.runtime.atomic import replacing


def run(args: Namespace) -> None:
    check_distinct(args.out, args.reports)
    for path in (args.out, args.reports):
        check_file(path, args.overwrite, args.observations, args.stations, args.initial, args.auxiliary)
    model = jenjoi.load(args.model)
    if not isinstance(table := read_observations(args, model, args.observations), pd.DataFrame):
        raise ValueError(
            f"{args.observations} is gridded; expected reports of stations, which can be withheld in turn"
        )
    same = ("members", "method", "start", "end", "lag", "screen", "offsets", "interval")
    options = {name: getattr(args, name) for name in same}
    options["initial"] = args.initial and cycle.read_initial(args.initial)
    options["auxiliary"] = args.auxiliary and open_gridded(args.auxiliary)
    options["key"] = jax.random.key(args.seed)
    given = {name: value for name, value in options.items() if value is not None}
    found = jenjoi.verify(model, table, args.std, args.folds, progress=not args.quiet, **given)
    print(found)
    with replacing(args.out) as new:
        new.write_text(found.to_html(), encoding="utf-8")
    if args.reports:
        write_csv(args.reports, [found.reports])
    print(f"wrote {args.out}")
