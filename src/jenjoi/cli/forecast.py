"""`jenjoi forecast`: from a saved state to the frames after it."""

from argparse import Namespace
from pathlib import Path

import jax

import jenjoi
from jenjoi.cli import cycle
from jenjoi.cli.outputs import kept, marked, own_values
from jenjoi.cli.paths import check_file, check_zarr
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.data.formats.netcdf import write_chunks
from jenjoi.data.formats.zarr_store import write_zarr
from jenjoi.runtime.placement import is_first_process


def run(args: Namespace) -> None:
    if (args.state is None) == (args.initial is None):
        raise ValueError("expected one state to start from: after the model, or as --initial")
    start, zarr = args.state or args.initial, args.out.suffix == ".zarr"
    (check_zarr if zarr else check_file)(args.out, args.overwrite, start, args.auxiliary, Path(args.model))
    model = jenjoi.load(args.model)
    result = jenjoi.forecast(
        model, args.frames, cycle.read_initial(start), args.members, args.method, jax.random.key(args.seed),
        devices=args.devices, dtype=args.dtype, auxiliary=args.auxiliary and open_gridded(args.auxiliary),
    )  # fmt: skip
    if not is_first_process():
        return
    chunk = marked(kept(model, result, args.keep, 0), True)
    title = f"{args.method or model.methods.default} forecast"
    if zarr:
        write_zarr(args.out, [(chunk, own_values(model, result, chunk, args.keep))], title, None)
    else:
        write_chunks(args.out, [chunk], title)
    print(f"wrote {args.frames} frames to {args.out}")
