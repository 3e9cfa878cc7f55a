"""`jenjoi filter`: from observations to an analysis file."""

import collections
import glob
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import xarray as xr

import jenjoi
from jenjoi.cli.outputs import as_dataset, continuing, kept
from jenjoi.cli.paths import check_apart, check_file
from jenjoi.data.formats.netcdf import is_gridded, open_gridded, time_of, write_chunks
from jenjoi.data.tables import read_table
from jenjoi.runtime.atomic import recover, sweep
from jenjoi.runtime.placement import is_first_process
from jenjoi.storage.checkpoints import check_destination

_CHECKPOINTED_CHUNK = 500


def run(args: Namespace) -> None:
    check_file(args.out, args.overwrite, args.observations, args.initial)
    if args.save_state:
        check_destination(args.save_state, args.overwrite, "--overwrite")
        if args.save_state.resolve() in (Path(args.model).resolve(), args.out.resolve()):
            raise ValueError(
                f"--save-state {args.save_state} is also the model or the output; choose another path"
            )
    check_apart(args.checkpoint, args.out, args.save_state, Path(args.model))
    if args.forecast < 0:
        raise ValueError(f"--forecast is {args.forecast}; expected a number of frames, 0 or more")
    model = jenjoi.load(args.model)
    if is_gridded(args.observations):
        observations = open_gridded(args.observations)
    else:
        observations = read_table(args.observations, model, decimal=args.decimal, date_order=args.date_order)
    initial = args.initial and (
        open_gridded(args.initial) if args.initial.is_file() else _saved_state(args.initial)
    )
    where = {"devices": args.devices, "dtype": args.dtype}
    chunk = args.chunk if args.chunk is not None or not args.checkpoint else _CHECKPOINTED_CHUNK
    results = jenjoi.stream(
        model, observations, args.std, initial, args.members, args.method, jax.random.key(args.seed),
        chunk=chunk, checkpoint=args.checkpoint, start=args.start, end=args.end,
        progress=not args.quiet, **where,
    )  # fmt: skip
    frames, state = 0, None

    def chunks() -> Iterator[xr.Dataset]:
        nonlocal frames, state
        for result in results:
            chunk, state = as_dataset(model, result.ensemble, frames, result.state.clock), result.state
            frames += chunk.sizes[time_of(chunk)]
            yield kept(chunk, args.keep)
        if args.forecast:
            ahead = jenjoi.forecast(model, args.forecast, state, method=args.method, **where).ensemble
            yield kept(continuing(chunk, as_dataset(model, ahead, frames)), args.keep)

    if not is_first_process():
        collections.deque(chunks(), maxlen=0)  # Its devices are needed, but not its copy of the output.
        return
    if args.checkpoint:
        sweep(args.out.parent, glob.escape(args.out.name))
    write_chunks(args.out, chunks(), f"{args.method} analysis")
    if args.save_state and state is not None:
        jenjoi.save(state, args.save_state, overwrite=args.overwrite)
    print(f"wrote {frames + args.forecast} frames to {args.out}")


def _saved_state(folder: Path) -> Any:
    recover(folder)
    if not folder.is_dir():
        raise ValueError(f"--initial {folder} does not exist")
    return jenjoi.load(folder)
