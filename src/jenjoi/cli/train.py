"""`jenjoi train`: from an archive to a saved model."""

from argparse import Namespace

import jax

import jenjoi
from jenjoi.cli.paths import check_apart
from jenjoi.data.formats.gridded import open_gridded, open_parts
from jenjoi.runtime.arrays import is_labelled
from jenjoi.runtime.placement import is_first_process
from jenjoi.storage.checkpoints import check_destination


def run(args: Namespace) -> None:
    parts = open_parts(args.data, args.variable)
    check_destination(args.out, args.overwrite, "--overwrite")
    check_apart(args.checkpoint, args.out)
    if args.trajectories:
        parts = [trajectory for part in parts for trajectory in ([part] if is_labelled(part) else part)]
    model = jenjoi.train(
        parts,
        args.past,
        args.future,
        periodic=args.periodic == [] or args.periodic or False,
        channels=args.channels,
        steps=args.steps,
        minutes=10.0 if args.minutes is None and args.steps is None else args.minutes,
        key=jax.random.key(args.seed),
        checkpoint=args.checkpoint,
        memory=args.memory,
        devices=args.devices,
        dtype=args.dtype,
        progress=not args.quiet,
        auxiliary=args.auxiliary and open_gridded(args.auxiliary),
    )
    jenjoi.save(model, args.out, overwrite=args.overwrite)
    if is_first_process():
        print(f"wrote {model} to {args.out}")
