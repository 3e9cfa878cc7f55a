"""`jenjoi fill`: from a gappy, noisy record to a whole one, with no other input."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import xarray as xr

import jenjoi
from jenjoi.cli.outputs import kept
from jenjoi.cli.paths import check_apart, check_distinct, check_file
from jenjoi.cli.train import held_out_errors, training_options
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.data.formats.netcdf import time_of, write_chunks
from jenjoi.storage.checkpoints import check_destination
from jenjoi.training.archive.record import read_record
from jenjoi.training.from_observations.pieces import noise_level
from jenjoi.training.from_observations.rounds import LAG

_VALUES_PER_CHUNK = 2**21


def run(args: Namespace) -> None:
    check_distinct(args.out, args.save_model)
    check_file(args.out, args.overwrite, args.data)
    if args.save_model:
        check_destination(args.save_model, args.overwrite, "--overwrite")
    check_apart(args.checkpoint, args.out, args.save_model)
    data, options = open_gridded(args.data, args.variable), training_options(args)
    std: Any = args.std
    if std is None:
        record = read_record([data], options["periodic"], args.channels)
        std = noise_level(record).tolist()
        print(f"estimated the std as {', '.join(f'{each:.3g}' for each in std)}")
        std = dict(zip(record.labels.variables, std, strict=True)) if record.labels else np.squeeze(std)
    model = jenjoi.train([data], std=std, **options)
    if args.save_model:
        jenjoi.save(model, args.save_model, overwrite=args.overwrite)
    chunk = max(2 * LAG, _VALUES_PER_CHUNK // model.mean.size)
    results = jenjoi.stream(
        model, data, std, key=jax.random.key(args.seed), chunk=chunk, keep=args.keep, lag=LAG,
        devices=args.devices, dtype=args.dtype, progress=not args.quiet, screen=True,
    )  # fmt: skip
    frames = 0

    def chunks() -> Iterator[xr.Dataset]:
        nonlocal frames
        for result in results:
            yield (part := kept(model, result, args.keep, frames))
            frames += part.sizes[time_of(part)]

    write_chunks(args.out, chunks(), "gap-filled record")
    print(held_out_errors(model))
    print(f"wrote {frames} frames to {args.out}")
