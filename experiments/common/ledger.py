"""An experiment's results.json, which is also what a table resumes from."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.common import reporting, rows
from experiments.common.jobs import Job


class Ledger:
    """The finished runs, written as each is added. A run's `id` stands for its model and settings."""

    def __init__(self, path: Path, resume: bool) -> None:
        earlier = json.loads(path.read_text(encoding="utf-8"))["runs"] if path.exists() else []
        if not resume and any(run["table"] for run in earlier):
            raise ValueError(f"{path} holds the runs of a table; choose another --config.workdir")
        self._path, self._resume = path, resume
        self.runs = {(run["case"], run["method"], run["trajectory"]): run for run in earlier if resume}

    def has(self, job: Job) -> bool:
        """Whether `job` is done, with at least its frames and steps.

        A run that was held to less makes way for it. One that differs in any other way is refused.
        """
        if (run := self.runs.get(job.cell)) is None:
            return False
        lacking = (job.frames - run["frames"], (job.row.steps or 0) - (run["steps"] or 0))
        if run["id"] != job.resized(run["frames"], run["steps"]).identity or min(lacking) < 0 < max(lacking):
            raise ValueError(
                f"{self._path} holds {job.row.name} on {job.case} with a different config or model; "
                "repeat the original command, or choose another --config.workdir"
            )
        return max(lacking) <= 0

    def add(self, job: Job, measured: dict[str, Any]) -> None:
        names = dict(zip(("case", "method", "trajectory"), job.cell, strict=True))
        self.runs[job.cell] = {**names, **measured, "id": job.identity, "table": self._resume}
        reporting.write_json(self._path, {"hardware": reporting.hardware(), "runs": list(self.runs.values())})

    def summary(self) -> pd.DataFrame:
        """Mean scores by case and method."""
        names = {"crps": "CRPS", "late crps": "CRPS, second half"}
        table = pd.DataFrame(self.runs.values()).rename(columns=names)
        groups = table.assign(method=table["method"].map(rows.title)).groupby(["case", "method"], sort=False)
        summary = groups[[name for name in (*names.values(), "skill", "spread") if name in table]].mean()
        summary["spread/skill"] = summary["spread"] / summary["skill"]
        return summary.assign(seconds=groups["seconds"].mean(), trajectories=groups.size())
