"""The arguments of the `jenjoi` command."""

import argparse
from pathlib import Path
from typing import NoReturn

import jenjoi

Parser = argparse.ArgumentParser


class _Parser(Parser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> Parser:
    parser = _Parser(
        prog="jenjoi",
        description="Learn a field from past frames, then reconstruct it from sparse observations.",
    )
    parser.add_argument("--version", action="version", version=f"jenjoi {jenjoi.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, summary, example, groups in [
        ("demo", "filter a simulated chaotic field with the bundled model", "", [_demo, _seed, _overwrite]),
        (
            "train",
            "learn a model from an archive of frames",
            "data.nc --variable slp --minutes 10 --out model",
            [_train, _learning, _variables, _job, _auxiliary, _run],
        ),
        (
            "fill",
            "learn from a gappy record, and fill its gaps",
            "gappy.nc --out filled.nc",
            [_fill, _learning, _variables, _job, _run],
        ),
        (
            "filter",
            "reconstruct the field from observations",
            "model stations.csv --std 100 --out analysis.nc",
            [_problem, _filter, _tables, _job, _auxiliary, _run],
        ),
        (
            "verify",
            "score the analysis at stations that are withheld in turn",
            "model stations.csv --out verification.html",
            [_problem, _verify, _tables, _auxiliary, _run],
        ),
        (
            "inspect",
            "say how a file will be read, without running anything",
            "stations.csv --model model",
            [_inspect, _tables],
        ),
        ("score", "compare an analysis with the truth", "analysis.nc truth.nc", [_score, _variables]),
        (
            "plot",
            "draw an analysis, its scores or its rank histogram",
            "analysis.nc --out analysis.png",
            [_plot, _variables, _overwrite],
        ),
    ]:
        epilog = f"example: jenjoi {name} {example}"
        command = commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", epilog=epilog
        )
        for add_to in groups:
            add_to(command)
    return parser


def _demo(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("jenjoi-demo"), help="folder to write to (default: %(default)s)")
    add("--frames", type=int, default=320, help="length of the run (default: %(default)s)")


def _train(parser: Parser) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="+", help="NetCDF, Zarr or GRIB, in any order; or .npy, (time, *state)")
    add("--out", type=Path, required=True, help="folder to write the model to")
    add("--trajectories", action="store_true", help="the .npy files have shape (trajectory, time, *state)")
    add("--memory", type=float, metavar="GB", help="read a larger archive in parts (default: half of it)")
    add("--std", type=float, help="the data are observations with this error, and may have wide gaps")
    add("--grid", type=Path, metavar="FILE", help="the data are tables; this gives cells and time step")


def _fill(parser: Parser) -> None:
    add, kept = parser.add_argument, ["members", "moments"]
    add("data", type=Path, help="NetCDF, Zarr, GRIB or .npy, with NaN in the gaps")
    add("--out", type=Path, required=True, help="NetCDF file to write")
    add("--std", type=float, help="the error of the values that are there (default: estimated)")
    add("--keep", choices=kept, default="members", help="write every member, or mean and spread")
    add("--save-model", type=Path, metavar="DIR", help="also keep the model, for jenjoi filter")


def _learning(parser: Parser) -> None:
    add = parser.add_argument
    add("--past", type=int, default=2, help="frames that a forecast starts from (default: %(default)s)")
    add("--future", type=int, default=1, help="frames assimilated at a time (default: %(default)s)")
    add("--minutes", type=float, help="most time to spend (default: 10, unless --steps is given)")
    add("--steps", type=int, help="most optimiser steps; without --minutes, the result is reproducible")
    add("--periodic", nargs="*", metavar="DIM", help="the dimensions that wrap; all, if none is named")
    add("--channels", action="store_true", help="the last axis holds several fields")
    add(
        "--bounds",
        action="append",
        metavar="[NAME=]LOW:HIGH",
        help="such as 0: or ice=0:1, or none (default: found in the data)",
    )


def _problem(parser: Parser) -> None:
    add, methods = parser.add_argument, ", ".join(jenjoi.methods.NAMES)
    add("model", help="a folder written by jenjoi train, or a bundled name such as ks")
    add("observations", type=Path, help="a table of reports, station NetCDF, or a grid with NaN where unseen")
    add("--std", type=float, help="observation error, in the model's units (default: a column, or estimated)")
    add("--initial", type=Path, help="the frames just before, or a saved state (default: a cold start)")
    add("--members", type=int, help="ensemble size (default: 10, or that of --initial)")
    add("--method", default="transform", help=f"one of {methods} (default: %(default)s)")
    add("--start", metavar="TIME", help="first frame (default: that of the first observation)")
    add("--end", metavar="TIME", help="last frame (default: that of the last observation)")
    add("--lag", type=int, default=0, metavar="FRAMES", help="let each frame also use this many later ones")
    add("--screen", action=argparse.BooleanOptionalAction, help="leave out bad reports (default: yes)")
    add("--offsets", action="store_true", help="learn a lasting offset for each station")
    add("--reports", type=Path, metavar="CSV", help="also write each report, and what became of it")


def _filter(parser: Parser) -> None:
    add, kept = parser.add_argument, ["members", "moments"]
    add(
        "--out",
        type=Path,
        required=True,
        help="NetCDF file, or store.zarr, to write, as (member, time, *space)",
    )
    add("--forecast", type=int, default=0, metavar="FRAMES", help="go on for this many frames after the last")
    add(
        "--save-state", type=Path, metavar="DIR", help="for --initial; the one before is kept as DIR.previous"
    )
    add("--chunk", type=int, metavar="FRAMES", help="filter and write this many frames at a time")
    add("--interval", metavar="LENGTH", help="reports are means over this long, such as 1h, up to their time")
    add("--keep", choices=kept, default="members", help="write every member, or mean and spread")


def _verify(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("verification.html"), help="page to write (default: %(default)s)")
    add("--folds", type=int, default=5, help="groups of stations to withhold (default: %(default)s)")


def _tables(parser: Parser) -> None:
    add = parser.add_argument_group("what a file of observations leaves open").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark")
    add("--date-order", choices=["dmy", "mdy"], help="a table's order of day and month")
    add("--timezone", metavar="ZONE", help="that of a table's times, such as UTC+10 or Europe/Paris")
    add("--stations", type=Path, metavar="FILE", help="a table of the stations' positions")
    add("--variable", action="append", metavar="[MODEL=]NAME", help="the file's name for a variable")
    add("--units", action="append", metavar="[MODEL=]UNITS", help="the file's units for a variable")


def _inspect(parser: Parser) -> None:
    parser.add_argument("observations", type=Path, metavar="file", help="an archive, an image or a table")
    parser.add_argument("--model", help="a model's folder or name, to read the file as filter would")


def _score(parser: Parser) -> None:
    parser.add_argument("analysis", type=Path, help="a file written by jenjoi filter")
    parser.add_argument("truth", type=Path, help="NetCDF, matched by time and coordinate, or .npy")
    parser.add_argument("--json", action="store_true", help="print JSON")


def _plot(parser: Parser) -> None:
    add, kinds = parser.add_argument, ["fields", "scores", "ranks"]
    add("analysis", type=Path, help="a file written by jenjoi filter")
    add("--out", type=Path, required=True, help="image to write: .png, .pdf or .svg, or .gif to animate")
    add("--truth", type=Path, help="adds the truth and the error; scores and ranks need it")
    add("--stations", type=Path, metavar="FILE", help="a table whose stations are marked on the maps")
    add("--kind", choices=kinds, default="fields", help="what to draw (default: %(default)s)")
    add("--frame", type=int, default=-1, help="the frame of a 2D or 3D field to draw (default: the last)")


def _job(parser: Parser) -> None:
    add = parser.add_argument
    add("--checkpoint", type=Path, metavar="DIR", help="keep progress here; the same command then resumes")
    add("--devices", metavar="N", help="split the work across this many devices, or all (default: 1)")
    add("--dtype", choices=["float32", "bfloat16"], default="float32", help="the network's precision")


def _auxiliary(parser: Parser) -> None:
    parser.add_argument(
        "--auxiliary", type=Path, metavar="FILE", help="fields that are given and never estimated"
    )


def _run(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    _seed(parser)
    _overwrite(parser)


def _variables(parser: Parser) -> None:
    parser.add_argument("--variable", action="append", metavar="NAME", help="one to use; may be repeated")


def _seed(parser: Parser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="random seed (default: %(default)s)")


def _overwrite(parser: Parser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")
