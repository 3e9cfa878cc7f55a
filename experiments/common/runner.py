"""Twin experiments: simulate a truth, observe it, filter the observations and score the result."""

import itertools
import json
import shutil
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict, config_flags

import jenjoi
from experiments.common import figures, reporting, rows, twins
from experiments.common.jobs import Job
from experiments.common.ledger import Ledger
from experiments.common.twins import System, Twin
from jenjoi import metrics
from jenjoi.runtime.cluster import join_job
from jenjoi.runtime.placement import Placement, is_first_process
from jenjoi.training.calibration.search import Settings


def launch(system: System) -> None:
    """Define `--config`, and run the experiment that it describes."""
    default = Path(__file__).parents[1] / "configs" / f"{system.name}.py"
    flag = config_flags.DEFINE_config_file("config", str(default), "The experiment's settings.")
    reporting.launch(lambda: run(system, flag.value))


def run(system: System, config: ConfigDict) -> None:
    """Make the runs that `config` asks for. A table, which has `cases`, skips those that are done."""
    join_job(config.devices)
    workdir, cases, mesh = (
        Path(config.workdir),
        _cases(config),
        Placement.of(config.devices, config.dtype).mesh,
    )
    ledger = Ledger(workdir / "results.json", resume=bool(config.cases))
    if config.training.get("file") and not (config.train or config.train_joint):
        raise ValueError("training.file is given, but nothing is trained; add --config.train")
    model = _trained(system, config) if config.train else jenjoi.load(config.model)
    for case in cases.values():
        if case.truths and (found := twins.state_shape(system, case, model.past)) != model.state_shape:
            raise ValueError(
                f"{case.truths} has frames of shape {found}; expected the model's, {model.state_shape}. "
                "The axes of .npy are (trajectory, time, *state), "
                "and of HDF5 (trajectory, time, channel, *space)"
            )
    if config.calibration_runs and (config.train or config.calibrate):
        model = _calibrated(system, config, model)
        jenjoi.save(model, workdir / "model", overwrite=True)
    elif config.calibrate:
        raise ValueError("calibrate needs config.calibration_runs, and this config has none")
    if config.train_joint:
        model = _with_joint_network(system, config, model)
    chosen = [rows.row(name, system, model, config) for name in config.method.split(",")]
    jobs = [
        Job.of(case, settings, row, index)
        for row, (case, settings) in itertools.product(chosen, cases.items())
        for index in range(
            min(config.trajectories, settings.slow_trajectories) if row.slow else config.trajectories
        )
    ]
    todo = [job for job in jobs if not ledger.has(job)]

    shown = {}
    for batch in _batches(todo, mesh.size if mesh else 1):
        reporting.say("; ".join(f"{job.row.name} on {job.case}, trajectory {job.index + 1}" for job in batch))
        problems = [twins.twin(system, job.config, model.past, job.index) for job in batch]
        began = time.perf_counter()
        ensembles = _filtered(batch, problems)
        seconds = time.perf_counter() - began
        for job, problem, ensemble in zip(batch, problems, ensembles, strict=True):
            ledger.add(job, {**_scores(system, job, ensemble, problem.truth), "seconds": seconds})
            if not job.index and not config.cases:
                shown[job.row.name], first = ensemble, problem

    if is_first_process() and ledger.runs:
        figure = (
            figures.fields(system, first, shown)
            if shown
            else figures.curves(ledger.runs.values(), config.curve_frames)
        )
        figure.savefig(workdir / "figure.png", dpi=90)
        if not config.cases:
            print(f"kept this run, with its config, in {_kept(config, workdir)}")
        print(ledger.summary().to_string(float_format="{:.4g}".format))
        print(f"wrote results.json and figure.png to {workdir}")


def _kept(config: ConfigDict, workdir: Path) -> Path:
    """A copy of the results under a name for their settings, so that a sweep keeps every run."""
    settings = json.loads(config.to_json_best_effort(sort_keys=True))
    (folder := workdir / "runs" / twins.digest(settings)).mkdir(parents=True, exist_ok=True)
    reporting.write_json(folder / "config.json", settings)
    for name in ("results.json", "figure.png"):
        shutil.copyfile(workdir / name, folder / name)
    return folder


def _batches(jobs: list[Job], size: int) -> list[list[Job]]:
    """Jobs that one program can run, `size` at a time."""
    kinds: dict[Any, list[Job]] = {}
    for job in jobs:
        kinds.setdefault((job.row.name, job.frames, job.config.start == "cold"), []).append(job)
    return [alike[first : first + size] for alike in kinds.values() for first in range(0, len(alike), size)]


def _filtered(batch: list[Job], problems: list[Twin]) -> list[np.ndarray]:
    """Several trajectories take a device each; a single one has its members split."""
    row, config = batch[0].row, batch[0].config
    observations = np.stack([problem.observations[: batch[0].frames] for problem in problems])
    stds = np.reshape(
        [job.config.noise * job.config.std_factor for job in batch], (-1,) + (1,) * (observations.ndim - 1)
    )
    starts = [None if p.initial is None else p.initial[-row.model.past :] for p in problems]
    keys = [problem.key for problem in problems]
    options = {"members": row.members, "method": row.method, "devices": config.devices, "dtype": config.dtype}
    try:
        if len(batch) > 1:
            results = jenjoi.filter_many(row.model, observations, stds, starts, key=keys, **options)
        else:
            results = [
                jenjoi.filter(
                    row.model,
                    observations[0],
                    stds[0],
                    starts[0],
                    key=keys[0],
                    progress=not config.cases,
                    **options,
                )
            ]
    except jenjoi.DivergenceError as error:
        if not config.cases or error.result is None:
            raise
        # In a table a divergence is a result, and its scores are NaN.
        return list(np.reshape(error.result.ensemble, (len(batch), row.members, *observations.shape[1:])))
    return [np.asarray(result.ensemble) for result in results]


def _scores(system: System, job: Job, ensemble: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    ensemble, truth = ensemble / system.unit, truth[: job.frames] / system.unit
    skip, stride, space = job.config.skip, job.config.curve_frames, tuple(range(1, truth.ndim))
    by_frame = np.asarray(metrics.crps(ensemble, truth, axis=space))
    return {
        "frames": job.frames,
        "members": job.row.members,
        "steps": job.row.steps,
        **reporting.scores(ensemble[:, skip:], truth[skip:]),
        "late crps": float(by_frame[job.frames // 2 :].mean()),
        "worst frame": float(metrics.skill(ensemble, truth, axis=space)[skip:].max()),
        "curve": [float(by_frame[first : first + stride].mean()) for first in range(0, job.frames, stride)],
    }


def _cases(config: ConfigDict) -> dict[str, ConfigDict]:
    listed = dict(config.cases) or {
        " ".join(str(config[name]) for name in (config.observing[0], "noise")): ()
    }
    cases = {}
    for name in config.only.split(",") if config.only else listed:
        _require(name, listed, "case")
        case = cases[name] = _overridden(config, dict(listed[name]))
        if case.truths and case.physics != config.physics:
            raise ValueError(
                f"case {name} changes the physics, which truths from a file cannot; see --config.only"
            )
        _require(case.start, twins.STARTS, "start")
        _require(case.split, twins.SPLITS[1:], "split")
        if not 0 <= case.skip < min(case.frames, case.slow_frames) or config.trajectories < 1:
            raise ValueError("expected at least one trajectory, and more frames than are skipped")
    return cases


def _overridden(config: ConfigDict, overrides: dict[str, Any]) -> ConfigDict:
    copy = config.copy_and_resolve_references()
    copy.update_from_flattened_dict(overrides)
    return copy


def _require(value: str, known: Collection[str], name: str) -> None:
    if value not in known:
        raise ValueError(f"unknown {name} {value!r}; expected one of {list(known)}")


def _trained(system: System, config: ConfigDict) -> jenjoi.Model:
    workdir, settings = Path(config.workdir), config.training.to_dict()
    settings.pop("file", None)
    data = _training_data(system, config, settings.pop("runs"), settings.pop("frames"))
    if "network" in settings:
        settings["network"] = _network(settings["network"])
    if "flow" in settings:
        settings["flow"] = jenjoi.FlowFit(**settings["flow"])
    model = jenjoi.train(data, periodic=True, **_run_options(config, "training"), **settings)
    jenjoi.save(model, workdir / "model", overwrite=True)
    return model


def _with_joint_network(system: System, config: ConfigDict, model: jenjoi.Model) -> jenjoi.Model:
    if not (settings := config.joint.to_dict()):
        raise ValueError("train_joint needs the settings in config.joint, and this config has none")
    data = _training_data(system, config, settings.pop("runs"), settings.pop("frames"))
    network, error = _network(settings.pop("network")), settings.pop("error")
    model = jenjoi.train_joint(model, data, network, **_run_options(config, "training-joint"), **settings)
    model = model.with_joint_error(error)
    jenjoi.save(model, Path(config.workdir) / "model", overwrite=True)
    return model


def _training_data(system: System, config: ConfigDict, runs: int, frames: int) -> list[Any]:
    if config.training.get("file"):
        return twins.training_file(system, config)
    return twins.training_data(system, config, runs, frames)


def _network(settings: dict[str, Any]) -> jenjoi.UNet | jenjoi.PatchNetwork:
    return (jenjoi.UNet if "widths" in settings else jenjoi.PatchNetwork)(**settings)


def _run_options(config: ConfigDict, folder: str) -> dict[str, Any]:
    return {
        "key": jax.random.key(config.seed),
        "checkpoint": Path(config.workdir) / folder,
        "devices": config.devices,
        "dtype": config.dtype,
        "progress": True,
    }


def _calibrated(system: System, config: ConfigDict, model: jenjoi.Model) -> jenjoi.Model:
    """`model`, tuned on simulated validation trajectories that are observed in each of those ways."""
    if "tuned" in config:
        model = Settings(**config.tuned).put_in(model).replace(inner_members=config.inner_members)
    problems = []
    for index, overrides in enumerate(config.calibration_runs):
        case = _overridden(config, {**dict(overrides), "split": "validation", "start": "exact", "truths": ""})
        problems.append(twins.twin(system, case, model.past, index))
    truths = np.stack([np.concatenate([p.initial, p.truth]) for p in problems])
    observations = np.stack([np.concatenate([np.nan * p.initial, p.observations]) for p in problems])
    return jenjoi.calibrate(model, truths, observations, config.noise, devices=config.devices, progress=True)
