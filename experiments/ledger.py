"""An experiment's results.json, which is also what a table resumes from."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from experiments import reporting, rows

Cell = tuple[str, str, int]  # Case, row, trajectory.


class Ledger:
    """The finished runs, written as each is added. A run's `id` stands for its model and settings."""

    def __init__(self, path: Path, resume: bool) -> None:
        earlier = json.loads(path.read_text(encoding="utf-8"))["runs"] if path.exists() else []
        if not resume and any(run["table"] for run in earlier):
            raise ValueError(f"{path} holds the runs of a table; choose another --config.workdir")
        self._path, self._resume = path, resume
        self.runs = {(run["case"], run["method"], run["trajectory"]): run for run in earlier if resume}

    def has(self, cell: Cell, identity: str) -> bool:
        """Whether that run is done. One that was made with other settings is refused."""
        if cell in self.runs and self.runs[cell]["id"] != identity:
            raise ValueError(
                f"{self._path} holds {cell[1]} on {cell[0]} with a different config or model; "
                "repeat the original command, or choose another --config.workdir"
            )
        return cell in self.runs

    def add(self, cell: Cell, identity: str, measured: dict[str, Any]) -> None:
        names = dict(zip(("case", "method", "trajectory"), cell, strict=True))
        self.runs[cell] = {**names, **measured, "id": identity, "table": self._resume}
        reporting.write_json(self._path, {"hardware": reporting.hardware(), "runs": list(self.runs.values())})

    def summary(self) -> pd.DataFrame:
        """Mean scores by case and method."""
        table = pd.DataFrame(self.runs.values()).rename(columns={"crps": "CRPS"})
        groups = table.assign(method=table["method"].map(rows.title)).groupby(["case", "method"], sort=False)
        summary = groups[["CRPS", "skill", "spread", "seconds"]].mean()
        summary.insert(3, "spread/skill", summary["spread"] / summary["skill"])
        return summary.assign(trajectories=groups.size())
