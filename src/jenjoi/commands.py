"""What each `jenjoi` command does, once `cli` has read its arguments."""

import collections
import glob
import json
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

import jenjoi
from jenjoi import metrics, plot
from jenjoi.arrays import is_labelled
from jenjoi.io.atomic import recover, refuse_to_overwrite, replacing, sweep
from jenjoi.io.checkpoints import check_destination
from jenjoi.io.coordinates import labels_of
from jenjoi.io.labelling import labelled, read_labels
from jenjoi.io.netcdf import is_gridded, open_gridded, time_of, write_chunks
from jenjoi.io.tables import read_table
from jenjoi.io.times import Timeline
from jenjoi.placement import is_first_process
from jenjoi.systems import ks, patterns

_CHECKPOINTED_CHUNK = 500


def demo(args: Namespace) -> None:
    names = ("truth.nc", "observations.nc", "analysis.nc", "analysis.png")
    paths = [args.out / name for name in names]
    for path in paths:
        _check_file(path, args.overwrite)
    model = jenjoi.load("ks")
    truth_key, where, noise, key = jax.random.split(jax.random.key(args.seed), 4)
    initial, truth = np.split(np.asarray(ks.simulate(truth_key, model.past + args.frames)), [model.past])
    observations = patterns.observe(noise, truth, patterns.bernoulli(where, truth.shape, 0.1), 0.5)
    print("Kuramoto-Sivashinsky: a tenth of the cells observed, with noise 0.5")
    result = jenjoi.filter(model, observations, 0.5, initial, key=key, progress=True)
    for path, states in zip(paths, (truth, observations, result.ensemble), strict=False):
        write_chunks(path, [_as_dataset(model, states, 0)], path.stem)
    plot.fields(result.ensemble, truth, observations).savefig(paths[-1], dpi=130)
    _print_scores({"u": _scores(result.ensemble, truth)})
    print(f"wrote {', '.join(names)} to {args.out}")


def train(args: Namespace) -> None:
    check_destination(args.out, args.overwrite, "--overwrite")
    _check_apart(args.checkpoint, args.out)
    parts = [open_gridded(path, args.variable) for path in args.data]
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
    )
    jenjoi.save(model, args.out, overwrite=args.overwrite)
    if is_first_process():
        print(f"wrote {model} to {args.out}")


def filter(args: Namespace) -> None:
    _check_file(args.out, args.overwrite, args.observations, args.initial)
    if args.save_state:
        check_destination(args.save_state, args.overwrite, "--overwrite")
        if args.save_state.resolve() in (Path(args.model).resolve(), args.out.resolve()):
            raise ValueError(
                f"--save-state {args.save_state} is also the model or the output; choose another path"
            )
    _check_apart(args.checkpoint, args.out, args.save_state, Path(args.model))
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
            chunk, state = _as_dataset(model, result.ensemble, frames, result.state.clock), result.state
            frames += chunk.sizes[time_of(chunk)]
            yield _kept(chunk, args.keep)
        if args.forecast:
            ahead = jenjoi.forecast(model, args.forecast, state, method=args.method, **where).ensemble
            yield _kept(_continuing(chunk, _as_dataset(model, ahead, frames)), args.keep)

    if not is_first_process():
        collections.deque(chunks(), maxlen=0)  # Its devices are needed, but not its copy of the output.
        return
    if args.checkpoint:
        sweep(args.out.parent, glob.escape(args.out.name))
    write_chunks(args.out, chunks(), f"{args.method} analysis")
    if args.save_state and state is not None:
        jenjoi.save(state, args.save_state, overwrite=args.overwrite)
    print(f"wrote {frames + args.forecast} frames to {args.out}")


def score(args: Namespace) -> None:
    pairs = _with_truth(args.analysis, args.truth, args.variable)
    scores = {name: _scores(*pair) for name, pair in pairs.items()}
    print(json.dumps(scores, indent=2)) if args.json else _print_scores(scores)


def draw(args: Namespace) -> None:
    _check_file(args.out, args.overwrite, args.analysis, args.truth)
    if args.kind != "fields" and args.truth is None:
        raise ValueError(f"--kind {args.kind} needs --truth")
    (name, (ensemble, truth)), *others = _with_truth(args.analysis, args.truth, args.variable).items()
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


def _saved_state(folder: Path) -> Any:
    recover(folder)
    if not folder.is_dir():
        raise ValueError(f"--initial {folder} does not exist")
    return jenjoi.load(folder)


def _check_file(path: Path, overwrite: bool, *inputs: Path | None) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder; expected the name of a file to write")
    if path.exists() and any(
        source is not None and source.exists() and path.samefile(source) for source in inputs
    ):
        raise ValueError(f"{path} is also an input; choose another path")
    refuse_to_overwrite(path, overwrite, "--overwrite")


def _check_apart(checkpoint: Path | None, *others: Path | None) -> None:
    for other in others:
        if checkpoint and other and checkpoint.resolve().is_relative_to(other.resolve()):
            raise ValueError(f"--checkpoint {checkpoint} lies in {other}; choose a folder of its own")


def _as_dataset(model: jenjoi.Model, states: Any, first: int, clock: float | None = None) -> xr.Dataset:
    """`states` with labels. Bare arrays are numbered from frame `first`, or timed to end at `clock`."""
    labels = labels_of(model)
    if not is_labelled(states):
        frames, step = states.shape[-len(model.state_shape) - 1], labels.time_step or 1.0
        line = (
            Timeline(first, 1, frames, None)
            if clock is None
            else Timeline(clock - frames * step, step, frames, labels.calendar)
        )
        states = labelled(labels, states, line.times(slice(None)), model.has_channels)
    if isinstance(states, xr.Dataset):
        return states
    return states.to_dataset(labels.channel_dim) if labels.channel_dim else states.to_dataset()


def _continuing(last: xr.Dataset, ahead: xr.Dataset) -> xr.Dataset:
    """`ahead` under the names of `last`, with times that go on from its own if the model has none."""
    fields = {
        name: (old.dims, new.values, old.attrs)
        for (name, old), new in zip(last.items(), ahead.values(), strict=True)
    }
    time, when = time_of(last), ahead[time_of(ahead)].values
    if when.dtype.kind in "iuf":
        known = last[time].values
        step = known[-1] - known[-2] if len(known) > 1 else when[0] - known[-1]
        when = known[-1] + step * np.arange(1, len(when) + 1)
    return xr.Dataset(fields, {time: when})


def _kept(chunk: xr.Dataset, keep: str) -> xr.Dataset:
    if keep == "members":
        return chunk
    moments = {
        "mean": chunk.mean("member", keep_attrs=True),
        "spread": chunk.std("member", skipna=False, keep_attrs=True),
    }
    return xr.Dataset({f"{name}_{kind}": values[name] for name in chunk for kind, values in moments.items()})


def _with_truth(
    analysis_path: Path, truth_path: Path | None, variables: list[str] | None
) -> dict[str, tuple[Any, Any]]:
    analysis = open_gridded(analysis_path, variables)
    truth: Any = truth_path and open_gridded(truth_path)
    if not is_labelled(analysis):
        return {
            "u": (
                analysis,
                truth[read_labels(truth, "truth").variables[0]].values if is_labelled(truth) else truth,
            )
        }
    if "member" not in analysis.dims:
        raise ValueError(
            f"{analysis_path} has no member dimension; expected an ensemble written by jenjoi filter"
        )
    names = read_labels(analysis, str(analysis_path)).variables
    if truth is None:
        return {name: (analysis[name], None) for name in names}
    if not is_labelled(truth):
        return {
            name: (analysis[name], truth[..., i] if len(names) > 1 else truth) for i, name in enumerate(names)
        }
    held = read_labels(truth, str(truth_path)).variables
    if len(names) == len(held) == 1:
        return {names[0]: (analysis[names[0]], truth[held[0]])}
    if not set(names) & set(truth):
        raise ValueError(f"{truth_path} has the variables {list(truth)}; expected some of {list(names)}")
    return {name: (analysis[name], truth[name]) for name in names if name in truth}


def _scores(ensemble: Any, truth: Any) -> dict[str, float]:
    crps, skill, spread = (score(ensemble, truth) for score in (metrics.crps, metrics.skill, metrics.spread))
    return {
        "crps": float(crps),
        "skill": float(skill),
        "spread": float(spread),
        "spread/skill": float(spread / skill),
    }


def _print_scores(scores: dict[str, dict[str, float]]) -> None:
    for name, values in scores.items():
        print(
            f"{name}:",
            "  ".join(
                f"{'CRPS' if score == 'crps' else score} {value:.4g}" for score, value in values.items()
            ),
        )
