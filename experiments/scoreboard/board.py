"""Running a case: jenjoi afresh each time, and its model and its rivals from the cache."""

import dataclasses
import functools
import importlib.util
import json
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jenjoi
from experiments.common import reporting
from experiments.common.twins import digest
from experiments.scoreboard import scoring, table
from experiments.scoreboard.trial import Case, Files, Rival, Training, Trial
from jenjoi.storage.format4 import fingerprint


class CannotRunYet(Exception):
    """The library refuses a case's data."""


@dataclasses.dataclass(frozen=True)
class Board:
    """Where the records and the cache are, and which split is scored.

    Attributes:
        runs: In the place of each case's own number.
        minutes: One budget for every training, in the place of `train`'s default.
        seed: That of every training.
        peers: Whether rivals from outside packages run, if they are installed.
    """

    files: Files
    workdir: Path
    split: str = "validation"
    runs: int | None = None
    minutes: float | None = None
    seed: int = 0
    peers: bool = True

    def report(self, cases: Sequence[Case]) -> None:
        """Score the `cases`, print them, and write all that this split has so far to results.json."""
        folder, rows = self.workdir / self.split, {}
        for case in cases:
            rows[case.name] = self.row(case)
            reporting.write_json(folder / f"{case.name}.json", rows[case.name])
            reporting.say(f"{case.name}: {table.in_a_line(rows[case.name])}")
        done = {path.stem: _read(path) for path in sorted(folder.glob("*.json"))}
        report = {"hardware": reporting.hardware(), "split": self.split, "runs": list(done.values())}
        reporting.write_json(self.workdir / "results.json", report)
        reporting.say(table.as_text(list(rows.values())))

    def row(self, case: Case) -> dict[str, Any]:
        """Both sides' scores, and the ratios to the rivals that are strongest in CRPS and in RMSE."""
        row: dict[str, Any] = {"case": case.name, "about": case.about, "unit": case.unit}
        try:
            trials = self.trials(case)
        except FileNotFoundError as error:
            return row | {"problem": f"not run: {error}"}
        theirs = {rival.name: found for rival, found in self._rivals(case, trials)}
        row["rivals"] = {
            name: scoring.summary(found[self.split]) | {key: found[key] for key in _KEPT_OF_A_RIVAL}
            for name, found in theirs.items()
        }
        try:
            ours, about = self.ours(case, trials)
        except CannotRunYet as error:
            return row | {"problem": f"cannot run yet: {error}"}
        row["ours"] = scoring.summary(ours) | about
        for score, term in [("crps", scoring.CRPS), ("rmse", scoring.SQUARE)]:
            best = min(theirs, key=lambda name: row["rivals"][name][score])
            found = scoring.ratio(ours, theirs[best][self.split], term)
            row[score] = {"rival": best, "ratio": found[0], "error": found[1]}
        return row

    def trials(self, case: Case) -> list[Trial]:
        return [case.trial(self.files, self.split, index) for index in range(self.runs or case.runs)]

    def ours(self, case: Case, trials: Sequence[Trial], **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """The `block_sums` of each trial, and what else is reported. `options` are for `jenjoi.filter`."""
        sums, details, seconds = [], [], 0.0
        for index, trial in enumerate(trials):
            model, training = self.model(trial.training)
            began = time.perf_counter()
            try:
                with warnings.catch_warnings(action="ignore"):
                    members = np.asarray(trial.ours(model, key=jax.random.key(index), **options))
            except (ValueError, jenjoi.DivergenceError) as error:
                raise CannotRunYet(error) from error
            seconds += time.perf_counter() - began
            sums.append(scoring.block_sums(members, trial))
            own = case.details(trial, members) if case.details else {}
            details.append(own | {"coverage": scoring.coverage(trial, members)})
            if not index and not options:
                self._draw(case, trial, members)
        about: dict[str, Any] = {
            "training seconds": training,
            "seconds": seconds,
            "method": model.method,
            "inner members": model.inner_members * (model.method == "transform"),
            "corrected": model.correction is not None,
        }
        about["training minutes"] = self.minutes if trials[0].training.data else None
        return np.array(sums), about | {name: np.mean([d[name] for d in details]) for name in details[0]}

    def model(self, training: Training) -> tuple[jenjoi.Model, float]:
        """The model, and the seconds that it took to train."""
        return _model(training, self.workdir / "models", self.minutes, self.seed)

    def _rivals(self, case: Case, trials: Sequence[Trial]) -> Iterator[tuple[Rival, dict[str, Any]]]:
        tuning = functools.cache(lambda: case.trial(self.files, "validation", 0))
        for rival in case.rivals:
            if rival.package and not (self.peers and importlib.util.find_spec(rival.package)):
                if self.peers:
                    reporting.say(f"{case.name}: no {rival.name}; it needs pip install {rival.package}")
                continue
            extra = {"model": self.model(trials[0].training)[0]} if rival.on_model else {}
            name = digest([rival.name, rival.settings, *map(fingerprint, extra.values())])
            path = self.workdir / "rivals" / f"{case.name}-{name}.json"
            found = _read(path) if path.exists() else _tuned(case, rival, tuning(), extra)
            if len(found.get(self.split, ())) < len(trials):
                began, sums = time.perf_counter(), []
                for trial in trials:
                    estimate = rival.run(trial.given, **found["setting"], **extra)
                    members = scoring.members_of(estimate, found["spread factor"], case.lowest)
                    sums.append(scoring.block_sums(members, trial).tolist())
                found |= {self.split: sums, f"{self.split} seconds": time.perf_counter() - began}
                reporting.write_json(path, found)
            seconds = found["tuning seconds"] + found[f"{self.split} seconds"]
            yield rival, found | {self.split: np.array(found[self.split][: len(trials)]), "seconds": seconds}

    def _draw(self, case: Case, trial: Trial, members: np.ndarray) -> None:
        if 2 <= trial.truth.ndim <= 3:
            (folder := self.workdir / "figures").mkdir(parents=True, exist_ok=True)
            jenjoi.plot.fields(members, trial.truth).savefig(folder / f"{case.name}.png", dpi=90)


_KEPT_OF_A_RIVAL = ("setting", "spread factor", "seconds")


def _tuned(case: Case, rival: Rival, trial: Trial, extra: dict[str, Any]) -> dict[str, Any]:
    """The setting and the factor on its spread that give `rival` the least CRPS on `trial`."""
    began = time.perf_counter()
    tried = [
        scoring.best_factor(rival.run(trial.given, **setting, **extra), trial, case.lowest)
        for setting in rival.settings
    ]
    best = int(np.argmin([crps for _, crps in tried]))
    seconds = time.perf_counter() - began
    return {"setting": rival.settings[best], "spread factor": tried[best][0], "tuning seconds": seconds}


def _model(training: Training, folder: Path, minutes: float | None, seed: int) -> tuple[jenjoi.Model, float]:
    if training.data is None:
        return jenjoi.load(training.name), 0.0
    folder /= training.name + f"-{minutes}-minutes" * (minutes is not None) + f"-seed-{seed}" * (seed != 0)
    if not (folder / "about.json").exists():
        data, began = training.data(), time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                model = jenjoi.train(
                    data, minutes=minutes, key=jax.random.key(seed), checkpoint=folder / "training",
                    **training.facts,
                )  # fmt: skip
        except ValueError as error:
            raise CannotRunYet(error) from error
        jenjoi.save(model, folder / "model", overwrite=True)
        reporting.write_json(folder / "about.json", {"seconds": time.perf_counter() - began})
    return jenjoi.load(folder / "model"), _read(folder / "about.json")["seconds"]


def _read(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))
