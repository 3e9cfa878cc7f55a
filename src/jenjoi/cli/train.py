"""`jenjoi train`: from an archive to a saved model."""

from argparse import Namespace
from typing import Any

import jax
import pandas as pd

import jenjoi
from jenjoi.cli.paths import check_apart
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.formats.gridded import open_gridded, open_parts
from jenjoi.runtime.arrays import is_labelled
from jenjoi.runtime.placement import is_first_process
from jenjoi.storage.checkpoints import check_destination
from jenjoi.training.archive.record import read_record
from jenjoi.training.from_observations.pieces import frame_model


def run(args: Namespace) -> None:
    grid = args.grid and open_gridded(args.grid, args.variable)
    data = _reports(args, grid) if args.grid else open_parts(args.data, args.variable)
    check_destination(args.out, args.overwrite, "--overwrite")
    check_apart(args.checkpoint, args.out)
    if args.trajectories and not args.grid:
        data = [trajectory for part in data for trajectory in ([part] if is_labelled(part) else part)]
    auxiliary = args.auxiliary and open_gridded(args.auxiliary)
    options = training_options(args)
    model = jenjoi.train(data, memory=args.memory, auxiliary=auxiliary, std=args.std, grid=grid, **options)
    jenjoi.save(model, args.out, overwrite=args.overwrite)
    if is_first_process():
        if "held_out" in model.settings:
            print(held_out_errors(model))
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


def held_out_errors(model: jenjoi.Model) -> str:
    """A line on how well a model that learned from observations met those that it was not shown."""
    errors = zip(labels_of(model).variables, model.settings["held_out"]["rmse"].tolist(), strict=True)
    listed = ", ".join(f"{name} {error:.4g}" for name, error in errors)
    return f"RMSE at held-out observations, their own error included: {listed}"


def _reports(args: Namespace, grid: Any) -> pd.DataFrame:
    if not is_labelled(grid):
        raise ValueError(f"--grid {args.grid} has no coordinates; expected NetCDF, Zarr or GRIB")
    frame = frame_model(read_record(grid, False, args.channels), has_land=True)
    return pd.concat([jenjoi.read_table(path, frame) for path in args.data], ignore_index=True)


def _bounds(given: list[str]) -> Any:
    """Words such as `0:`, `ice=0:1` or `none`, as `jenjoi.train` takes them."""
    found: dict[str, Any] = {}
    for name, _, pair in (word.rpartition("=") for word in given):
        found[name] = pair.casefold() != "none" and tuple(end or None for end in pair.split(":"))
    if "" in found and len(given) > 1:
        raise ValueError("--bounds is given several times; expected each as NAME=LOW:HIGH")
    return found.get("", found)
