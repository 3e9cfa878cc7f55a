"""`jenjoi plot`: a figure of an analysis."""

import warnings
from argparse import Namespace

from jenjoi import plot
from jenjoi.cli.paths import check_file
from jenjoi.cli.score import with_truth
from jenjoi.runtime.atomic import replacing


def run(args: Namespace) -> None:
    check_file(args.out, args.overwrite, args.analysis, args.truth)
    if args.kind != "fields" and args.truth is None:
        raise ValueError(f"--kind {args.kind} needs --truth")
    (name, (ensemble, truth)), *others = with_truth(args.analysis, args.truth, args.variable).items()
    if others:
        warnings.warn(f"drawing {name}; --variable chooses among {[name, *dict(others)]}", stacklevel=1)
    figure = (
        plot.fields(ensemble, truth, frame=args.frame)
        if args.kind == "fields"
        else getattr(plot, args.kind)(ensemble, truth)
    )
    with replacing(args.out) as new:
        figure.savefig(new, dpi=130, format=args.out.suffix[1:] or "png")
    print(f"wrote {args.out}")
