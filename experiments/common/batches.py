"""Runs of one row that go through one program together."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import numpy as np

import jenjoi
from experiments.common.jobs import Job
from experiments.common.twins import Twin
from jenjoi.assimilation.problem import most_frames
from jenjoi.runtime.memory import device_memory
from jenjoi.runtime.placement import Placement

_SHARE_OF_MEMORY = 0.5  # The rest is for the compiler's trials, and for what XLA does not count.


@dataclasses.dataclass(frozen=True)
class Batch:
    """Jobs for a compiled `program` of `size` trajectories, or a single job and no program."""

    jobs: list[Job]
    size: int = 1
    program: Any = None

    def filtered(self, problems: list[Twin]) -> list[np.ndarray]:
        """Each job's ensemble. One that has diverged holds NaN, and leaves the others as they are."""
        if self.program is None:
            return [_filtered_alone(self.jobs[0], problems[0])]
        padding = self.size - len(self.jobs)  # A row's last batch runs the same program as the others.
        arguments = _arguments(self.jobs + self.jobs[-1:] * padding, problems + problems[-1:] * padding)
        ensembles = _placement(self.jobs[0]).to_host(self.program(*arguments))
        return list(np.asarray(ensembles)[: len(self.jobs)])


def on_an_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def compiled(jobs: list[Job]) -> list[Batch]:
    """One row's `jobs` in batches that are ready to run."""
    kinds: dict[Any, list[Job]] = {}
    for job in jobs:
        kinds.setdefault((job.frames, job.config.start == "cold", job.config.dtype), []).append(job)
    return [batch for alike in kinds.values() for batch in _batches(alike)]


def _batches(jobs: list[Job]) -> list[Batch]:
    """As few as `config.batch` allows. By default a CPU device takes a job, an accelerator what fits."""
    job, placement = jobs[0], _placement(jobs[0])
    most, budget = job.config.batch or max(len(placement.devices), 1), math.inf
    if not job.config.batch and on_an_accelerator():
        most = int(_SHARE_OF_MEMORY * most_frames(job.row.model, job.row.members, placement) / job.frames)
        budget = _SHARE_OF_MEMORY * device_memory(placement.devices)
    while (size := _even_size(len(jobs), most)) > 1:
        program = _program(job, size)
        if (needed := _planned_bytes(program)) <= budget:
            return [Batch(jobs[first : first + size], size, program) for first in range(0, len(jobs), size)]
        most = int(size * budget / needed)
    return [Batch([job]) for job in jobs]


def _even_size(jobs: int, most: int) -> int:
    """The smallest size that needs no more batches than `most` does."""
    return math.ceil(jobs / math.ceil(jobs / max(most, 1)))


def _program(job: Job, size: int) -> Any:
    """The filter under `vmap`, compiled for `size` such jobs. Inside `jit` a divergence raises nothing.

    It is what `jenjoi.filter_many` runs, in a form that can be compiled and measured before it is used.
    """
    row = job.row

    def one(model: jenjoi.Model, seen: Any, std: Any, start: Any, key: Any) -> Any:
        return jenjoi.filter(
            model, seen, std, start, row.members, row.method, key, dtype=job.config.dtype
        ).ensemble

    ensembles = partial(_placement(job).split, jax.vmap(one, (None, 0, 0, 0, 0)))
    frames = np.zeros((row.model.past + job.frames, *row.model.state_shape), np.float32)
    blank = Twin(None if job.config.start == "cold" else frames, frames, None, jax.random.key(0))
    return jax.jit(ensembles).lower(*_arguments([job] * size, [blank] * size)).compile()


def _planned_bytes(program: Any) -> float:
    """What XLA needs on each device."""
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def _arguments(jobs: list[Job], problems: list[Twin]) -> tuple[Any, ...]:
    first, model = jobs[0], jobs[0].row.method.prepared(jobs[0].row.model)
    observations = np.stack([problem.observations[: first.frames] for problem in problems], dtype=np.float32)
    stds = np.array([job.std for job in jobs], np.float32)
    starts = None
    if problems[0].initial is not None:
        starts = np.stack([problem.initial[-model.past :] for problem in problems], dtype=np.float32)
    keys = np.stack([jax.random.key_data(problem.key) for problem in problems])
    return _placement(first).to_mesh((model, observations, stds, starts, keys))


def _filtered_alone(job: Job, problem: Twin) -> np.ndarray:
    """With several devices, its members are split."""
    row, config, in_a_table = job.row, job.config, bool(job.config.cases)
    start = None if problem.initial is None else problem.initial[-row.model.past :]
    seen = np.asarray(problem.observations[: job.frames])
    options = {"devices": config.devices, "dtype": config.dtype, "progress": not in_a_table}
    try:
        result = jenjoi.filter(
            row.model, seen, job.std, start, row.members, row.method, problem.key, **options
        )
    except jenjoi.DivergenceError as error:
        if not in_a_table or error.result is None:
            raise
        result = error.result
    return np.asarray(result.ensemble)


def _placement(job: Job) -> Placement:
    return Placement.of(job.config.devices, job.config.dtype)
