"""`jenjoi filter`: from observations to an analysis file."""

import collections
import dataclasses
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import xarray as xr

import jenjoi
from jenjoi.assimilation.engines import placement_for
from jenjoi.cli import cycle
from jenjoi.cli.inputs import read_observations
from jenjoi.cli.outputs import continuing, kept, marked, own_values, revised_frames, write_csv
from jenjoi.cli.paths import check_apart, check_distinct, check_file, check_zarr
from jenjoi.data.conventions.timeline import AlreadyFilteredError
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.data.formats.netcdf import time_of, write_chunks
from jenjoi.data.formats.zarr_store import write_zarr
from jenjoi.methods import resolve
from jenjoi.runtime.placement import Placement, is_first_process

_CHECKPOINTED_CHUNK = 500


def run(args: Namespace) -> None:
    check_distinct(args.out, args.reports, args.save_state)
    inputs = (*args.observations, args.initial, args.stations, args.auxiliary)
    zarr = args.out.suffix == ".zarr"
    if zarr:
        check_zarr(args.out, args.overwrite, *inputs, Path(args.model), args.reports, args.save_state)
    else:
        check_file(args.out, args.overwrite, *inputs)
    check_file(args.reports, args.overwrite, *inputs)
    if args.lag and args.initial:
        check_file(_revised_path(args.out), args.overwrite, *inputs)
    if args.save_state:
        cycle.check_state(args.save_state, args.overwrite, Path(args.model), args.out)
    check_apart(args.checkpoint, args.out, args.save_state, Path(args.model))
    if args.forecast < 0:
        raise ValueError(f"--forecast is {args.forecast}; expected a number of frames, 0 or more")
    model = jenjoi.load(args.model)
    auxiliary = args.auxiliary and open_gridded(args.auxiliary)
    method = resolve(args.method, model=model)
    placement = placement_for(model, method, Placement.of(args.devices, args.dtype))
    # A table of the reports needs the whole analysis.
    placement = dataclasses.replace(placement, gathers=not zarr or bool(args.reports))
    sources = [read_observations(args, model, path) for path in args.observations]
    initial, results = _started(args, model, sources, auxiliary, placement)
    frames = 0
    state = None
    reports = []
    revised = []
    title = f"{args.method or model.methods.default} analysis"

    def chunks() -> Iterator[tuple[xr.Dataset, list[Any]]]:
        nonlocal frames, state
        for result in results:
            chunk, state = kept(model, result, args.keep, frames), result.state
            if result.revised is not None and placement.own is None:
                revised.append(revised_frames(model, result, args.keep))
            chunk = marked(chunk, False) if args.forecast else chunk
            frames += chunk.sizes[time_of(chunk)]
            reports.extend([result.reports] if args.reports else [])
            yield chunk, own_values(model, result, chunk, args.keep)
        if args.forecast:
            options = {"method": args.method, "devices": placement}
            ahead = jenjoi.forecast(model, args.forecast, state, auxiliary=auxiliary, **options)
            chunk = marked(continuing(chunk, kept(model, ahead, args.keep, frames)), True)
            yield chunk, own_values(model, ahead, chunk, args.keep)

    if not is_first_process():
        if placement.own is None:
            collections.deque(chunks(), maxlen=0)  # Its devices are needed, but not its copy of the output.
            return
        warnings.showwarning = _warn_of_own_part
    if zarr:
        write_zarr(args.out, chunks(), title, placement.own)
    else:
        write_chunks(args.out, (chunk for chunk, _ in chunks()), title)
    if revised:
        write_chunks(_revised_path(args.out), revised, f"{title}, revised")
        print(f"wrote the {args.lag} earlier frames that the lag has revised to {_revised_path(args.out)}")
    if args.reports:
        write_csv(args.reports, reports)
    if args.save_state and state is not None:
        saved = state._with_bookkeeping(sources=cycle.described(args.observations, sources))
        cycle.save_state(saved, args.save_state, initial, args.overwrite)
    if is_first_process():
        for name, std in (state and args.std is None and state.bookkeeping.std) or ():
            print(f"estimated the std of {name} as {std:g}")
        print(f"wrote {frames + args.forecast} frames to {args.out}")


def _revised_path(out: Path) -> Path:
    return out.with_suffix(".revised.nc")


def _warn_of_own_part(message: Any, *_: Any, **__: Any) -> None:
    print(f"jenjoi: warning: process {jax.process_index()}: {message}", file=sys.stderr)


def _started(
    args: Namespace, model: jenjoi.Model, sources: list[Any], auxiliary: Any, placement: Any
) -> tuple[Any, Iterator[jenjoi.Result]]:
    """The run's initial frames or state, and its results. A cycle's last day can be run again."""
    trusted = [path.resolve() for path in args.trust or ()]
    if unknown := set(trusted) - {path.resolve() for path in args.observations}:
        raise ValueError(f"--trust {unknown.pop()} is none of the files of observations")
    screen: Any = [args.screen is not False and path.resolve() not in trusted for path in args.observations]
    observations: Any = sources
    if len(sources) == 1:
        if isinstance(args.std, list):
            raise ValueError(f"--std has {len(args.std)} entries; expected one for each file")
        observations = sources[0]
        screen = False if trusted else args.screen
    usual_chunk = _CHECKPOINTED_CHUNK if args.checkpoint else "auto"

    def starting_from(path: Path | None) -> tuple[Any, Iterator[jenjoi.Result]]:
        initial = path and cycle.read_initial(path, placement.own)
        return initial, jenjoi.stream(
            model, observations, args.std, initial, args.members, args.method, jax.random.key(args.seed),
            chunk=usual_chunk if args.chunk is None else args.chunk,
            keep=args.keep, checkpoint=args.checkpoint, start=args.start, end=args.end,
            devices=placement, progress=not args.quiet,
            lag=args.lag, screen=screen, offsets=args.offsets, auxiliary=auxiliary,
            interval=args.interval, late=args.late,
        )  # fmt: skip

    try:
        return starting_from(args.initial)
    except AlreadyFilteredError:
        cycling = args.save_state and args.save_state.resolve() == args.initial.resolve()
        if not cycling or not cycle.previous(args.initial).exists():
            raise
    cycle.require_repeat(args.initial, cycle.described(args.observations, sources), placement.own)
    again = starting_from(cycle.previous(args.initial))
    warnings.warn(
        f"{args.initial} is past these observations; running them again from the state before", stacklevel=1
    )
    return again
