"""The arguments of the `jenjoi` command."""

import argparse
from pathlib import Path
from typing import NoReturn

import jenjoi


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jenjoi",
        description="Learn a field from past frames, then reconstruct it from sparse observations.",
    )
    parser.add_argument("--version", action="version", version=f"jenjoi {jenjoi.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", epilog=f"example: {example}"
        )

    demo = command("demo", "filter a simulated chaotic field with the bundled model", "jenjoi demo")
    demo.add_argument(
        "--out", type=Path, default=Path("jenjoi-demo"), help="folder to write to (default: %(default)s)"
    )
    demo.add_argument("--frames", type=int, default=320, help="length of the run (default: %(default)s)")

    train = command(
        "train",
        "learn a model from an archive of frames",
        "jenjoi train data.nc --variable slp --minutes 10 --out model",
    )
    add = train.add_argument
    add(
        "data",
        type=Path,
        nargs="+",
        help="NetCDF, Zarr or GRIB, in any order; or .npy of shape (time, *state)",
    )
    add("--out", type=Path, required=True, help="folder to write the model to")
    add("--past", type=int, default=2, help="frames that a forecast starts from (default: %(default)s)")
    add("--future", type=int, default=1, help="frames assimilated at a time (default: %(default)s)")
    add("--minutes", type=float, help="most time to spend (default: 10, unless --steps is given)")
    add("--steps", type=int, help="most optimiser steps; without --minutes, the result is reproducible")
    add("--periodic", nargs="*", metavar="DIM", help="the dimensions that wrap; all, if none is named")
    add("--channels", action="store_true", help="the last axis holds several fields")
    add("--trajectories", action="store_true", help="the .npy files have shape (trajectory, time, *state)")
    add(
        "--memory",
        type=float,
        metavar="GB",
        help="read a larger archive in parts (default: half the machine's)",
    )

    run = command(
        "filter",
        "reconstruct the field from observations",
        "jenjoi filter model stations.csv --std 100 --out analysis.nc",
    )
    add = run.add_argument
    add("model", help="a folder written by jenjoi train, or a bundled name such as ks")
    add(
        "observations",
        type=Path,
        help="a grid with NaN where unseen, a station NetCDF file, or a table of time, place and value",
    )
    add(
        "--out", type=Path, required=True, help="NetCDF file to write, with dimensions (member, time, *space)"
    )
    add("--std", type=float, help="observation error, in the data's units; a table's std column comes first")
    add("--initial", type=Path, help="the frames just before, or a saved state (default: a cold start)")
    add("--members", type=int, help="ensemble size (default: 10, or that of --initial)")
    add(
        "--method",
        default="transform",
        help=f"one of {', '.join(jenjoi.methods.NAMES)} (default: %(default)s)",
    )
    add("--start", metavar="TIME", help="first frame to write (default: that of the first observation)")
    add("--end", metavar="TIME", help="last frame to write (default: that of the last observation)")
    add("--forecast", type=int, default=0, metavar="FRAMES", help="go on for this many frames after the last")
    add(
        "--save-state",
        type=Path,
        metavar="DIR",
        help="save the last state, for --initial; the one before is kept as DIR.previous",
    )
    add(
        "--chunk",
        type=int,
        metavar="FRAMES",
        help="filter and write this many frames at a time, to save memory",
    )
    add(
        "--keep",
        choices=["members", "moments"],
        default="members",
        help="write every member, or mean and spread",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark, where it is ambiguous")
    add(
        "--date-order", choices=["dmy", "mdy"], help="a table's order of day and month, where it is ambiguous"
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="that of a table's times, such as UTC+10 or Europe/Paris (default: UTC)",
    )
    add(
        "--stations",
        type=Path,
        metavar="FILE",
        help="a table of the stations' positions, if the reports lack them",
    )
    add(
        "--variable",
        action="append",
        metavar="[MODEL=]NAME",
        help="the file's name for a variable of the model",
    )
    add(
        "--units",
        action="append",
        metavar="[MODEL=]UNITS",
        help="the file's units, if it states none or the wrong ones",
    )

    score = command("score", "compare an analysis with the truth", "jenjoi score analysis.nc truth.nc")
    score.add_argument("analysis", type=Path, help="a file written by jenjoi filter")
    score.add_argument("truth", type=Path, help="NetCDF, matched by time and coordinate, or .npy")
    score.add_argument("--json", action="store_true", help="print JSON")

    plot = command(
        "plot",
        "draw an analysis, its scores or its rank histogram",
        "jenjoi plot analysis.nc --out analysis.png",
    )
    add = plot.add_argument
    add("analysis", type=Path, help="a file written by jenjoi filter")
    add("--out", type=Path, required=True, help="image to write: .png, .pdf or .svg")
    add("--truth", type=Path, help="adds the truth and the error; scores and ranks need it")
    add(
        "--kind",
        choices=["fields", "scores", "ranks"],
        default="fields",
        help="what to draw (default: %(default)s)",
    )
    add("--frame", type=int, default=-1, help="the frame of a 2D or 3D field to draw (default: the last)")

    for sub in (train, score, plot):
        sub.add_argument(
            "--variable", action="append", metavar="NAME", help="a variable to use; may be repeated"
        )
    for sub in (demo, train, run):
        sub.add_argument("--seed", type=int, default=0, help="random seed (default: %(default)s)")
    for sub in (train, run):
        sub.add_argument(
            "--checkpoint", type=Path, metavar="DIR", help="keep progress here; the same command then resumes"
        )
        sub.add_argument(
            "--devices", metavar="N", help="split the work across this many devices, or all (default: 1)"
        )
        sub.add_argument(
            "--dtype", choices=["float32", "bfloat16"], default="float32", help="the network's precision"
        )
        sub.add_argument("--quiet", action="store_true", help="show no progress bar")
    for sub in (demo, train, run, plot):
        sub.add_argument("--overwrite", action="store_true", help="replace earlier output")
    return parser
