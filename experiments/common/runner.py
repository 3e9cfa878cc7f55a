"""Twin experiments: simulate a truth, observe it, filter the observations and score the result."""

import contextlib
import dataclasses
import json
import math
import os
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict, config_flags

import jenjoi
from experiments.common import batches, figures, probes, reporting, rows, twins
from experiments.common.batches import Batch
from experiments.common.jobs import Job
from experiments.common.ledger import ON_CHANGE, Ledger
from experiments.common.twins import System, Twin
from jenjoi import metrics
from jenjoi.methods.transform.search import Settings
from jenjoi.runtime.arrays import digest, require_count
from jenjoi.runtime.cluster import join_job
from jenjoi.runtime.placement import Placement, is_first_process

_MOST_THREADS = 8

# A row's probe, if it is in a table, and the batches that it has yet to run.
Prepared = tuple[list[float] | None, list[Batch]]


def launch(system: System) -> None:
    """Define `--config`, and run the experiment that it describes."""
    default = Path(__file__).parents[1] / "configs" / f"{system.name}.py"
    flag = config_flags.DEFINE_config_file("config", str(default), "The experiment's settings.")
    reporting.launch(lambda: run(system, flag.value))


def run(system: System, config: ConfigDict) -> None:
    """Make the runs that `config` asks for. A table, which has `cases`, skips those that are done."""
    run_all([(system, config)])


def run_all(configs: Sequence[tuple[System, ConfigDict]]) -> None:
    """`run` for several experiments as one job, with the devices and the time limit of the first."""
    config = configs[0][1]
    join_job(config.devices)
    limit = _TimeLimit(config)
    experiments = [_Experiment.of(*each) for each in configs]
    every_row = [(experiment, row) for experiment in experiments for row in experiment.jobs]
    # Finished rows are probed last, so that a job in pieces does that only once.
    every_row.sort(key=lambda pair: not pair[0].missing[pair[1]])

    with _ahead([partial(experiment.prepared, row) for experiment, row in every_row]) as prepared:
        for (experiment, row), wait_for_row in zip(every_row, prepared, strict=True):
            if experiment.missing[row] and limit.is_near():
                return _say_what_is_left(experiments)
            probe, row_batches = wait_for_row()
            if probe is not None:
                experiment.ledger.check(row, probe, experiment.config.changed)
            for batch in row_batches:
                if limit.is_near():
                    return _say_what_is_left(experiments)
                with limit.timing():
                    experiment.run(batch)

    for experiment in experiments:
        experiment.report()
    if config.minutes == 0:
        _say_what_is_left(experiments)


class _TimeLimit:
    """A batch cannot be cut short, so none starts unless the longest so far would still fit."""

    def __init__(self, config: ConfigDict) -> None:
        if config.minutes is not None and not (config.cases and config.minutes >= 0):
            raise ValueError(
                f"minutes is {config.minutes}; expected zero or more, and a table, which resumes"
            )
        self._seconds = math.inf if config.minutes is None else 60 * config.minutes
        self._elapsed = Placement.of(config.devices).stopwatch()
        self._longest: float | None = None

    def is_near(self) -> bool:
        """Never before the first batch, so that every piece of a job gets further."""
        return self._longest is not None and self._elapsed() + self._longest > self._seconds

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        began = self._elapsed()
        yield
        self._longest = max(self._longest or 0, self._elapsed() - began)


@contextlib.contextmanager
def _ahead(tasks: list[Callable[[], Prepared]]) -> Iterator[list[Callable[[], Prepared]]]:
    """For each task, a function that gives its result. Beside an accelerator, they all start now.

    On a CPU, that would slow the runs that are being timed. Several processes must compile in step.
    """
    if not batches.on_an_accelerator() or jax.process_count() > 1:
        yield tasks
        return
    pool = ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
    try:
        yield [pool.submit(task).result for task in tasks]
    finally:
        pool.shutdown(cancel_futures=True)


def _say_what_is_left(experiments: list["_Experiment"]) -> None:
    left = sum(
        not each.ledger.has(job) for each in experiments for jobs in each.jobs.values() for job in jobs
    )
    reporting.say(f"stopped for --config.minutes with {left} runs to go; repeat the command to go on")


@dataclasses.dataclass
class _Experiment:
    """One config on its way. Rows are known by their names.

    Attributes:
        jobs: All that the config asks for, by row.
        missing: Those that were not done at the start.
        recorded: The probes of the runs that were.
        shown: For the figure of an experiment that is no table, each row's first problem and its ensemble.
    """

    system: System
    config: ConfigDict
    model: jenjoi.Model
    ledger: Ledger
    jobs: dict[str, list[Job]]
    missing: dict[str, list[Job]]
    recorded: dict[str, list[float] | None]
    shown: dict[str, tuple[Twin, np.ndarray]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, system: System, config: ConfigDict) -> "_Experiment":
        cases = _cases(config)
        require_count(config.batch, "batch", 0)
        _require(config.changed, ON_CHANGE, "changed")
        ledger = Ledger(Path(config.workdir) / "results.json", resume=bool(config.cases))
        model = _model(system, config)
        for case in cases.values():
            if case.truths and (found := twins.state_shape(system, case, model.past)) != model.state_shape:
                raise ValueError(
                    f"{case.truths} has frames of shape {found}; expected the model's, {model.state_shape}. "
                    "The axes of .npy are (trajectory, time, *state), "
                    "and of HDF5 (trajectory, time, channel, *space)"
                )
        jobs = {
            name: _jobs(rows.row(name, system, model, config), cases) for name in config.method.split(",")
        }
        jobs = {row: its_jobs for row, its_jobs in jobs.items() if its_jobs}
        missing = {row: [job for job in jobs[row] if not ledger.has(job)] for row in jobs}
        return cls(system, config, model, ledger, jobs, missing, {row: ledger.probe_of(row) for row in jobs})

    def prepared(self, row: str) -> Prepared:
        """Probe a row and compile its batches. This changes nothing, so any thread may do it."""
        if not self.config.cases:
            return None, batches.compiled(self.jobs[row])
        probe, recorded = probes.probe(self.jobs[row][0].row, self.model), self.recorded[row]
        todo = self.missing[row]
        if recorded is not None and probes.change(recorded, probe) > probes.TOLERANCE:
            todo = {"stop": [], "rerun": self.jobs[row], "keep": todo}[self.config.changed]
        return probe, [] if self.config.minutes == 0 else batches.compiled(todo)

    def run(self, batch: Batch) -> None:
        """Filter and score the jobs of `batch`, and record them."""
        reporting.say(f"{self.system.name}: {_described(batch.jobs)}")
        problems = [twins.twin(self.system, job.config, self.model.past, job.index) for job in batch.jobs]
        began, used = time.perf_counter(), time.process_time()
        ensembles = batch.filtered(problems)
        seconds = time.perf_counter() - began
        if jax.default_backend() == "cpu":  # A job that shares its core is not charged for the wait.
            seconds = min(seconds, time.process_time() - used)
        cost = {
            "seconds": seconds / len(batch.jobs),
            "batch": len(batch.jobs),
            "hardware": reporting.hardware()
            | {"devices": len(Placement.of(self.config.devices).devices) or 1},
        }
        for job, problem, ensemble in zip(batch.jobs, problems, ensembles, strict=True):
            scores, truth = _scores(self.system, job, ensemble, problem.truth), digest(problem.truth[0])
            if math.isnan(scores["crps"]) and not self.config.cases:  # In a table, that is a result.
                raise jenjoi.DivergenceError(f"a member turned non-finite in {_described([job])}")
            if self.ledger.saw_another_truth(job, truth):
                reporting.say(
                    f"warning: in {_described([job])}, the truth is not that of the other rows. To keep "
                    "rows paired, use one file of truths, or copy the simulations between machines"
                )
            self.ledger.add(job, {**scores, **cost, "truth": truth})
            if not job.index and not self.config.cases:
                self.shown[job.row.name] = problem, ensemble

    def report(self) -> None:
        """Draw the figure, and print the scores."""
        if not is_first_process() or not self.ledger.runs:
            return
        workdir = Path(self.config.workdir)
        if self.shown:
            problem, _ = next(iter(self.shown.values()))
            figure = figures.fields(self.system, problem, {row: x for row, (_, x) in self.shown.items()})
        else:
            figure = figures.curves(self.ledger.runs.values(), self.config.curve_frames)
        figure.savefig(workdir / "figure.png", dpi=90)
        if not self.config.cases:
            print(f"kept this run, with its config, in {_kept(self.config, workdir)}")
        print(self.ledger.summary().to_string(float_format="{:.4g}".format))
        print(f"wrote results.json and figure.png to {workdir}")


def _jobs(row: rows.Row, cases: dict[str, ConfigDict]) -> list[Job]:
    return [
        Job.of(name, case, row, index)
        for name, case in cases.items()
        for index in range(min(case.trajectories, case.slow_trajectories) if row.slow else case.trajectories)
    ]


def _described(jobs: list[Job]) -> str:
    job, *others = jobs
    return f"{job.row.name} on {job.case}, trajectory {job.index + 1}" + f", and {len(others)} more" * bool(
        others
    )


def _model(system: System, config: ConfigDict) -> jenjoi.Model:
    """The config's model, after any training and tuning that it asks for."""
    if config.training.get("file") and not (config.train or config.train_joint):
        raise ValueError("training.file is given, but nothing is trained; add --config.train")
    model = _trained(system, config) if config.train else jenjoi.load(config.model)
    if config.calibration_runs and (config.train or config.calibrate):
        model = _calibrated(system, config, model)
        jenjoi.save(model, Path(config.workdir) / "model", overwrite=True)
    elif config.calibrate:
        raise ValueError("calibrate needs config.calibration_runs, and this config has none")
    return _with_joint_network(system, config, model) if config.train_joint else model


def _kept(config: ConfigDict, workdir: Path) -> Path:
    """A copy of the results under a name for their settings, so that a sweep keeps every run."""
    settings = json.loads(config.to_json_best_effort(sort_keys=True))
    (folder := workdir / "runs" / twins.digest(settings)).mkdir(parents=True, exist_ok=True)
    reporting.write_json(folder / "config.json", settings)
    for name in ("results.json", "figure.png"):
        shutil.copyfile(workdir / name, folder / name)
    return folder


def _scores(system: System, job: Job, ensemble: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    ensemble, truth = ensemble / system.unit, truth[: job.frames] / system.unit
    skip, stride, space = job.config.skip, job.config.curve_frames, tuple(range(1, truth.ndim))
    by_frame = np.asarray(metrics.crps(ensemble, truth, axis=space))
    scores = {
        **reporting.scores(ensemble[:, skip:], truth[skip:]),
        "late crps": float(by_frame[job.frames // 2 :].mean()),
        "worst frame": float(metrics.skill(ensemble, truth, axis=space)[skip:].max()),
    }
    # The metrics pass over cells where all members are NaN, as they are on land.
    diverged = not np.isfinite(ensemble[:, np.isfinite(truth)]).all()
    return {
        "frames": job.frames,
        "members": job.row.members,
        "steps": job.row.steps,
        **(dict.fromkeys(scores, math.nan) if diverged else scores),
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
        renamed = {"reach": "radius", "doubt": "inflation"}  # The flags keep their released names.
        settings = Settings(**{renamed.get(name, name): value for name, value in config.tuned.items()})
        model = settings.put_in(model).replace(inner_members=config.inner_members)
    problems = []
    for index, overrides in enumerate(config.calibration_runs):
        case = _overridden(config, {**dict(overrides), "split": "validation", "start": "exact", "truths": ""})
        problems.append(twins.twin(system, case, model.past, index))
    truths = np.stack([np.concatenate([p.initial, p.truth]) for p in problems])
    observations = np.stack([np.concatenate([np.nan * p.initial, p.observations]) for p in problems])
    return jenjoi.calibrate(model, truths, observations, config.noise, devices=config.devices, progress=True)
