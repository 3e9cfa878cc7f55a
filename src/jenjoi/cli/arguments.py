"""The arguments of the `jenjoi` command."""

import argparse
from pathlib import Path
from typing import NoReturn

import jenjoi

Parser = argparse.ArgumentParser

_OBSERVATIONS = "a table of reports, station NetCDF, or a grid with NaN where unseen"
_STD = "observation error, in the model's units (default: a column, or estimated)"
_MODEL = "a folder written by jenjoi train, or a bundled name such as ks"
_OUTPUT = "NetCDF file, or store.zarr, to write"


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
            [_train, _learning, _variables, _flags, _job, _auxiliary, _run],
        ),
        (
            "fill",
            "learn from a gappy record, and fill its gaps",
            "gappy.nc --out filled.nc",
            [_fill, _keep, _learning, _variables, _flags, _job, _run],
        ),
        (
            "filter",
            "reconstruct the field from observations",
            "model stations.csv --std 100 --out analysis.nc",
            [_problem, _filter, _keep, _tables, _flags, _job, _auxiliary, _run],
        ),
        (
            "forecast",
            "run on from a saved state, with nothing observed",
            "model state --frames 5 --out forecast.nc",
            [_forecast, _keep, _flags, _devices, _auxiliary, _seed, _overwrite],
        ),
        (
            "place-sensors",
            "find where new stations would most reduce the error",
            "model 5 --std 100 --existing stations.csv",
            [_place_sensors, _overwrite],
        ),
        ("selftest", "check an accelerator against the CPU, and time it", "", [_selftest]),
        (
            "verify",
            "score the analysis at stations that are withheld in turn",
            "model stations.csv --out verification.html",
            [_problem, _verify, _tables, _flags, _auxiliary, _run],
        ),
        (
            "inspect",
            "say how a file will be read, without running anything",
            "stations.csv --model model",
            [_inspect, _tables, _flags],
        ),
        ("score", "compare an analysis with the truth", "analysis.nc truth.nc", [_score, _variables, _flags]),
        (
            "plot",
            "draw an analysis, its scores or its rank histogram",
            "analysis.nc --out analysis.png",
            [_plot, _variables, _flags, _overwrite],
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
    add(
        "data",
        type=Path,
        nargs="+",
        help="NetCDF, Zarr or GRIB, in any order; or .npy, (time, *state); or tables; "
        "or HDF5 with a dataset x, (trajectory, time, channel, *space)",
    )
    add("--out", type=Path, required=True, help="folder to write the model to")
    add("--trajectories", action="store_true", help="the .npy files have shape (trajectory, time, *state)")
    add("--memory", type=float, metavar="GB", help="read a larger archive in parts (default: RAM / 2)")
    add("--std", type=float, help="the data are observations with this error, and may have wide gaps")
    add("--grid", type=Path, metavar="FILE", help="the data are tables; this gives cells and time step")
    add("--stations", type=Path, metavar="FILE", help="a table of the stations' positions")
    add("--graph", type=Path, metavar="FILE|NAME", help="for sites, the matrix of weights between them")
    add("--method", help="train and calibrate for this method (default: the best on held-out data)")
    add("--initial", metavar="MODEL", help="go on from this model")


def _fill(parser: Parser) -> None:
    add = parser.add_argument
    add("data", type=Path, help="NetCDF, Zarr, GRIB or .npy, with NaN in the gaps")
    add("--out", type=Path, required=True, help="NetCDF file to write")
    add("--std", type=float, help="the error of the values that are there (default: estimated)")
    add("--keep-observed", action="store_true", help="leave the values that are there as they are")
    add("--every-step", action="store_true", help="also fill the times that the record lacks")
    add("--save-model", type=Path, metavar="DIR", help="also keep the model, for jenjoi filter")


def _learning(parser: Parser) -> None:
    add = parser.add_argument
    add("--past", type=int, help="frames that a forecast starts from (default: 2)")
    add("--future", type=int, help="frames assimilated at a time (default: 1)")
    add("--minutes", type=float, help="most time to spend (default: 10, unless --steps is given)")
    add("--steps", type=int, help="most optimiser steps; without --minutes, the result is reproducible")
    add("--periodic", nargs="*", metavar="DIM", help="the dimensions that wrap; all, if none is named")
    add("--mask", type=Path, metavar="FILE|NAME", help="for observations, nonzero in the cells to fill")
    add("--channels", action="store_true", help="the last axis holds several fields")
    meaning = "such as 0: or ice=0:1, or none (default: found in the data)"
    add("--bounds", action="append", metavar="[NAME=]LOW:HIGH", help=meaning)


def _problem(parser: Parser) -> None:
    add, methods = parser.add_argument, ", ".join(jenjoi.methods.NAMES)
    add("model", help=_MODEL)
    add("--initial", type=Path, help="the frames just before, or a saved state (default: a cold start)")
    add("--members", type=int, help="ensemble size (default: 10, or that of --initial)")
    add("--method", help=f"one of {methods} (default: the model's own)")
    add("--start", metavar="TIME", help="first frame (default: that of the first observation)")
    add("--end", metavar="TIME", help="last frame (default: that of the last observation)")
    add("--lag", type=int, default=0, metavar="FRAMES", help="let each frame also use this many later ones")
    add("--screen", action=argparse.BooleanOptionalAction, help="leave out bad reports (default: yes)")
    add("--interval", metavar="LENGTH", help="reports are means over this long, such as 1h, up to their time")
    add("--offsets", action="store_true", help="learn a lasting offset for each station")
    add("--reports", type=Path, metavar="CSV", help="also write each report, and what became of it")


def _filter(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, help=f"{_OUTPUT}, as (member, time, *space)")
    add("--forecast", type=int, default=0, metavar="FRAMES", help="go on for this many frames after the last")
    add(
        "--save-state", type=Path, metavar="DIR", help="for --initial; the one before is kept as DIR.previous"
    )
    add("observations", type=Path, nargs="+", help=f"{_OBSERVATIONS}; or several such files")
    add("--std", type=_numbers, help=f"{_STD}; for several files, one for each, as in 0.5,0.1")
    add("--trust", type=Path, action="append", metavar="FILE", help="one of the files, which is not screened")
    meaning = "take reports that come up to this late, such as 2d, and redo their frames"
    add("--late", metavar="AGE", help=meaning)
    add("--chunk", type=int, metavar="FRAMES", help="filter and write this many frames at a time")


def _numbers(text: str) -> float | list[float | None]:
    return [float(each) if each else None for each in text.split(",")] if "," in text else float(text)


def _forecast(parser: Parser) -> None:
    add = parser.add_argument
    add("model", help=_MODEL)
    add("state", type=Path, nargs="?", help="a saved state, or a file of the frames just before")
    add("--initial", type=Path, help="another way to give that")
    add("--frames", type=int, required=True, help="how many to make")
    add("--out", type=Path, required=True, help=_OUTPUT)
    add("--members", type=int, help="ensemble size (default: that of the state)")
    add("--method", help="as for filter (default: the model's own)")
    add("--quiet", action="store_true", help="as for filter, though a forecast shows no progress")


def _place_sensors(parser: Parser) -> None:
    add = parser.add_argument
    add("model", help="a folder written by jenjoi train")
    add("count", type=int, help="how many stations to place")
    add("--std", type=float, help="their error, in the model's units (default: the one that training found)")
    add("--existing", type=Path, metavar="FILE", help="a table of the stations that are there already")
    add("--mask", type=Path, metavar="FILE", help="nonzero where a station may stand")
    add("--out", type=Path, metavar="CSV", help="also write them to this file")


def _selftest(parser: Parser) -> None:
    parser.add_argument("--frames", type=int, default=40, help="length of each run (default: %(default)s)")


def _verify(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("verification.html"), help="page to write (default: %(default)s)")
    add("observations", type=Path, help=_OBSERVATIONS)
    add("--std", type=float, help=_STD)
    add("--folds", type=int, default=5, help="groups of stations to withhold (default: %(default)s)")


def _tables(parser: Parser) -> None:
    add = parser.add_argument_group("what a file of observations leaves open").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark")
    add("--date-order", choices=["dmy", "mdy"], help="a table's order of day and month")
    add("--timezone", metavar="ZONE", help="that of a table's times, such as UTC+10 or Europe/Paris")
    add("--stations", type=Path, metavar="FILE", help="a table of the stations' positions")
    add("--variable", action="append", metavar="[MODEL=]NAME", help="the file's name for a variable")
    add("--units", action="append", metavar="[MODEL=]UNITS", help="the file's units for a variable")


def _keep(parser: Parser) -> None:
    meaning = "write every member, or mean and spread"
    parser.add_argument("--keep", choices=["members", "moments"], default="members", help=meaning)


def _flags(parser: Parser) -> None:
    meaning = "the meanings or codes of a flag variable under which a value counts"
    parser.add_argument("--good-flags", action="append", metavar="FLAG=A,B", help=meaning)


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
    _devices(parser)


def _devices(parser: Parser) -> None:
    add = parser.add_argument
    add("--devices", metavar="N", help="split the work across this many devices, or all (default: 1)")
    add("--dtype", choices=["float32", "bfloat16"], default="float32", help="the network's precision")


def _auxiliary(parser: Parser) -> None:
    meaning = "fields that are given and never estimated; to train on sites, also NAME,NAME"
    parser.add_argument("--auxiliary", type=Path, metavar="FILE", help=meaning)


def _run(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _seed(parser)
    _overwrite(parser)


def _variables(parser: Parser) -> None:
    parser.add_argument("--variable", action="append", metavar="NAME", help="one to use; may be repeated")


def _seed(parser: Parser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="random seed (default: %(default)s)")


def _overwrite(parser: Parser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")
