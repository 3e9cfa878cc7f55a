"""`jenjoi train`: from an archive to a saved model."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jenjoi
from jenjoi.assimilation.noise import fitted_std
from jenjoi.cli.inputs import read_field
from jenjoi.cli.paths import check_apart
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.formats.containers import GRIDDED, members
from jenjoi.data.formats.gridded import open_gridded, open_parts
from jenjoi.data.formats.trajectories import StoredTrajectory, stored_trajectories
from jenjoi.data.grids.auxiliary import read_auxiliary
from jenjoi.data.tables.series import as_series, holds_sites, read_plain_table
from jenjoi.runtime.arrays import is_labelled, is_table
from jenjoi.runtime.placement import is_first_process
from jenjoi.storage.checkpoints import check_destination
from jenjoi.training.archive.record import read_record
from jenjoi.training.from_observations.filling import RIVALS
from jenjoi.training.from_observations.pieces import placeholder_model
from jenjoi.training.tuning.tune import verdict


def run(args: Namespace) -> None:
    grid = args.grid and open_gridded(args.grid, args.variable)
    stored = [] if args.grid else _hdf5_trajectories(args.data, args.variable)
    if args.grid:
        data: Any = _reports(args, grid)
    else:
        data = stored or read_data(args.data, args.variable, args.mask, args.graph, args.auxiliary)
    check_destination(args.out, args.overwrite, "--overwrite")
    check_apart(args.checkpoint, args.out)
    if args.trajectories and not stored and not is_table(data):
        data = [trajectory for part in data for trajectory in ([part] if is_labelled(part) else part)]
    named = args.auxiliary and not args.auxiliary.exists() and not args.auxiliary.suffix
    options = training_options(args)
    names = str(args.auxiliary).split(",") if named else []
    options["auxiliary"] = names or (args.auxiliary and open_gridded(args.auxiliary))
    options["initial"] = args.initial and jenjoi.load(args.initial)
    options["channels"] = stored[0].has_channels if stored else args.channels
    options |= {name: read_field(x, args.data[0]) for name in ("mask", "graph") if (x := getattr(args, name))}
    if is_table(data) and grid is None and args.variable:
        data = as_series(data, names, args.variable, args.stations)
    elif grid is None:
        options["stations"] = args.stations
    model = jenjoi.train(data, memory=args.memory, std=args.std, grid=grid, method=args.method, **options)
    jenjoi.save(model, args.out, overwrite=args.overwrite)
    if is_first_process():
        report(model)
        print(f"wrote {model} to {args.out}")


def training_options(args: Namespace) -> dict[str, Any]:
    """The arguments of `jenjoi.train` that `train` and `fill` both have flags for."""
    same = ("past", "future", "channels", "steps", "checkpoint", "devices", "dtype")
    return {name: getattr(args, name) for name in same} | {
        "periodic": args.periodic == [] or args.periodic or False,
        "minutes": 10.0 if args.minutes is None and args.steps is None else args.minutes,
        "key": jax.random.key(args.seed),
        "progress": not args.quiet,
        "bounds": args.bounds and _bounds(args.bounds),
    }


def read_data(paths: list[Path], variables: list[str] | None, *also: Path | None) -> Any:
    """One table, or a list of gridded parts. The variables that are `also` named stay in them."""
    names = [name for given in also if given and not given.exists() for name in str(given).split(",")]
    if not any(file.kind in GRIDDED for path in paths for file in members(path)):
        table = read_plain_table(paths, names, *(variables or ())[:1])
        if holds_sites(table):
            return table
    return open_parts(paths, variables and [*variables, *names])


def report(model: jenjoi.Model) -> None:
    """Print the model's method, and what it found of observations that it learned from."""
    for name, std in fitted_std(model).items():
        print(f"estimated the std of {name} as {std:g}")
    titles = {"rmse": "RMSE at held-out observations, their own error included"}
    for key, title in (titles | {rival: f"  by {rival} alone" for rival in RIVALS}).items():
        if (errors := model.report.held_out.get(key)) is not None:
            pairs = zip(labels_of(model).variables, errors.tolist(), strict=True)
            print(f"{title}: {', '.join(f'{name} {x:.4g}' for name, x in pairs)}")
    print(verdict(model))


def _hdf5_trajectories(paths: list[Path], variables: list[str] | None) -> list[StoredTrajectory]:
    """The trajectories of files in the layout of the paper's authors; none for other kinds of file."""
    by_file = {file.name: stored_trajectories(file) for path in paths for file in members(path)}
    if not any(by_file.values()):
        return []
    if others := [name for name, stored in by_file.items() if not stored]:
        raise ValueError(
            f"{others[0]} has no HDF5 dataset of trajectories; expected one in all files, or none"
        )
    if variables not in (None, ["x"]):
        raise ValueError(
            f"--variable is {variables}, but all channels of the dataset x are read; leave it out"
        )
    return [trajectory for stored in by_file.values() for trajectory in stored]


def _reports(args: Namespace, grid: Any) -> pd.DataFrame:
    if not is_labelled(grid):
        raise ValueError(f"--grid {args.grid} has no coordinates; expected NetCDF, Zarr or GRIB")
    record = read_record(grid, False, args.channels)
    if args.auxiliary:  # So that the stations' own values of those fields are read.
        fields = open_gridded(args.auxiliary)
        auxiliary = read_auxiliary(fields, record.labels, record.grid.shape, record.shifts, record.times)
        record = record.with_fixed(auxiliary)
    frame = placeholder_model(record, has_land=True)
    tables = [jenjoi.read_table(path, frame, stations=args.stations) for path in args.data]
    return pd.concat(tables, ignore_index=True)


def _bounds(given: list[str]) -> Any:
    """Words such as `0:`, `ice=0:1` or `none`, as `jenjoi.train` takes them."""
    found: dict[str, Any] = {}
    for name, _, pair in (word.rpartition("=") for word in given):
        found[name] = pair.casefold() != "none" and tuple(end or None for end in pair.split(":"))
    if "" in found and len(given) > 1:
        raise ValueError("--bounds is given several times; expected each as NAME=LOW:HIGH")
    return found.get("", found)
