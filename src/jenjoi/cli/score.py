"""`jenjoi score`: an analysis against the truth."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from jenjoi import metrics
from jenjoi.data.conventions.decoding import with_time_axis
from jenjoi.data.formats.gridded import open_gridded
from jenjoi.data.grids.labelling import read_labels
from jenjoi.runtime.arrays import is_labelled


def run(args: Namespace) -> None:
    pairs = with_truth(args.analysis, args.truth, args.variable)
    scores = {name: scores_of(*pair) for name, pair in pairs.items()}
    print(json.dumps(scores, indent=2)) if args.json else print_scores(scores)


def with_truth(
    analysis_path: Path, truth_path: Path | None, variables: list[str] | None
) -> dict[str, tuple[Any, Any]]:
    analysis = open_gridded(analysis_path, variables)
    truth: Any = truth_path and open_gridded(truth_path)
    truth = with_time_axis(truth, integer_dates=False) if is_labelled(truth) else truth
    if not is_labelled(analysis):
        if is_labelled(truth):
            truth = truth[read_labels(truth, "truth").variables[0]].values
        return {"u": (analysis, truth)}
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


def scores_of(ensemble: Any, truth: Any) -> dict[str, float]:
    scores = {name: getattr(metrics, name)(ensemble, truth) for name in ("crps", "skill", "spread")}
    scores["spread/skill"] = scores["spread"] / scores["skill"]
    return {name: float(value) for name, value in scores.items()}


def print_scores(scores: dict[str, dict[str, float]]) -> None:
    for name, values in scores.items():
        parts = [f"{'CRPS' if score == 'crps' else score} {value:.4g}" for score, value in values.items()]
        print(f"{name}:", "  ".join(parts))
