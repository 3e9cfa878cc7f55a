"""`jenjoi fill`: from a gappy, noisy record to a whole one, with no other input."""

from argparse import Namespace
from collections.abc import Iterator

import xarray as xr

import jenjoi
from jenjoi.cli.inputs import read_field
from jenjoi.cli.outputs import as_dataset, flag_variable, kept
from jenjoi.cli.paths import check_apart, check_distinct, check_file
from jenjoi.cli.train import read_data, report, training_options
from jenjoi.data.formats.gridded import combined
from jenjoi.data.formats.netcdf import fields_of, time_of, write_chunks
from jenjoi.runtime.arrays import is_table
from jenjoi.storage.checkpoints import check_destination
from jenjoi.training.fill import filled, learned, with_frames


def run(args: Namespace) -> None:
    check_distinct(args.out, args.save_model)
    check_file(args.out, args.overwrite, args.data, args.mask)
    if args.save_model:
        check_destination(args.save_model, args.overwrite, "--overwrite")
    check_apart(args.checkpoint, args.out, args.save_model)
    data = read_data([args.data], args.variable, args.mask)
    mask = args.mask and read_field(args.mask, args.data)
    data = data if is_table(data) else with_frames(combined(data, str(args.data)), mask)[0]
    options = training_options(args)
    model = learned(data, args.std, mask, **options)
    if args.save_model:
        jenjoi.save(model, args.save_model, overwrite=args.overwrite)
    passed = {name: options[name] for name in ("key", "devices", "dtype", "progress")}
    results = filled(
        model, data, args.std, args.keep_observed, args.every_step, chunk="auto", keep=args.keep, **passed
    )
    frames = 0

    def chunks() -> Iterator[xr.Dataset]:
        nonlocal frames
        for result in results:
            part = kept(model, result, args.keep, frames)
            seen = as_dataset(model, result.observed, frames, result.state.bookkeeping.clock)
            # As coordinates, so that a program that loops over the variables finds the fields alone.
            flags = {
                f"{name}_observed": flag_variable(x.dims, x.values, "filled observed")
                for name, x in fields_of(seen).items()
            }
            yield part.assign_coords(flags)
            frames += part.sizes[time_of(part)]

    write_chunks(args.out, chunks(), "gap-filled record")
    report(model)
    print(f"wrote {frames} frames to {args.out}")
