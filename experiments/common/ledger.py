"""An experiment's results.json, which is also what a table resumes from."""

import functools
import json
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.common import probes, reporting, rows
from experiments.common.jobs import Job

# What to do with the runs of a row whose numbers have changed.
ON_CHANGE = ("stop", "rerun", "keep")
# For the runs that were published before tables had probes: those probes, and today's ids of `letkf-true`.
_EARLY_RUNS = Path(__file__).with_name("early_runs.json")


class Ledger:
    """The finished runs, written as each is added.

    A run's `id` stands for its model and settings, and its row's probe for the code that made it.
    """

    def __init__(self, path: Path, resume: bool) -> None:
        saved = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"runs": []}
        if not resume and any(run["table"] for run in saved["runs"]):
            raise ValueError(f"{path} holds the runs of a table; choose another --config.workdir")
        self._path, self._resume = path, resume
        self._probes: dict[str, list[float]] = saved.get("probes", {}) if resume else {}
        self.runs: dict[tuple[str, str, int], dict[str, Any]] = {}
        for run in saved["runs"] if resume else ():
            run["id"] = _early_runs()["renamed"].get(run["id"], run["id"])
            run.setdefault("hardware", saved.get("hardware"))
            self.runs[run["case"], run["method"], run["trajectory"]] = run

    def has(self, job: Job) -> bool:
        """Whether `job` is done, with at least its frames and steps.

        A run that was held to less makes way for it. One that differs in any other way is refused.
        """
        if (run := self.runs.get(job.cell)) is None:
            return False
        lacking = (job.frames - run["frames"], (job.row.steps or 0) - (run["steps"] or 0))
        same = job.resized(run["frames"], run["steps"]).answers_to(run["id"])
        if not same or min(lacking) < 0 < max(lacking):
            raise ValueError(
                f"{self._path} holds {job.row.name} on {job.case} with a different config or model; "
                "repeat the original command, or choose another --config.workdir"
            )
        return max(lacking) <= 0

    def probe_of(self, row: str) -> list[float] | None:
        """The probe of the code that made that row's runs, if there are any and it is known."""
        if not (ids := {run["id"] for run in self.runs.values() if run["method"] == row}):
            return None
        early = (entry["probe"] for entry in _early_runs()["runs"] if ids & set(entry["ids"]))
        return self._probes.get(row) or next(early, None)

    def check(self, row: str, probe: list[float], on_change: str) -> None:
        """Compare today's `probe` of that row with the one of its runs, and record the one that stands."""
        recorded, count = self.probe_of(row), sum(name == row for _, name, _ in self.runs)
        if recorded is None:
            if count:
                reporting.say(f"the {count} runs of {row} have no probe, and are taken to be of today's code")
        elif (change := probes.change(recorded, probe)) <= probes.TOLERANCE:
            probe = recorded  # Many small changes must add up to a large one.
        elif on_change == "stop":
            raise ValueError(
                f"{row} now computes other numbers than for its {count} runs in {self._path}: its probe "
                f"has moved by {change:.2g} of its error. Pass --config.changed=rerun to replace them, "
                "or --config.changed=keep if its scores cannot have changed"
            )
        elif on_change == "rerun":
            reporting.say(f"{row} now computes other numbers, so its {count} runs are dropped")
            self.runs = {cell: run for cell, run in self.runs.items() if run["method"] != row}
        if self._probes.get(row) != probe:
            self._probes[row] = probe
            self._write()

    def saw_another_truth(self, job: Job, truth: str) -> bool:
        """Whether another row ran this case and trajectory on a truth with another digest."""
        alike = (
            run for run in self.runs.values() if (run["case"], run["trajectory"]) == (job.case, job.index)
        )
        return any(run.get("truth", truth) != truth for run in alike if run["method"] != job.row.name)

    def add(self, job: Job, measured: dict[str, Any]) -> None:
        names = dict(zip(("case", "method", "trajectory"), job.cell, strict=True))
        self.runs[job.cell] = {**names, **measured, "id": job.identity, "table": self._resume}
        self._write()

    def summary(self) -> pd.DataFrame:
        """Mean scores by case and method. They leave out the runs that diverged, which are counted."""
        names = {"crps": "CRPS", "late crps": "CRPS, second half"}
        table = pd.DataFrame(self.runs.values()).rename(columns=names)
        groups = table.assign(method=table["method"].map(rows.title)).groupby(["case", "method"], sort=False)
        summary = groups[[name for name in (*names.values(), "skill", "spread") if name in table]].mean()
        summary["spread/skill"] = summary["spread"] / summary["skill"]
        summary = summary.assign(seconds=groups["seconds"].mean(), trajectories=groups.size())
        diverged = groups.size() - groups["CRPS"].count()
        return summary.assign(diverged=diverged) if diverged.any() else summary

    def _write(self) -> None:
        content = {"hardware": reporting.hardware(), "probes": self._probes, "runs": list(self.runs.values())}
        reporting.write_json(self._path, content)


@functools.cache
def _early_runs() -> dict[str, Any]:
    return dict(json.loads(_EARLY_RUNS.read_text(encoding="utf-8")))
