"""Rewrite the published tables and figures from experiments/results/: python -m experiments.tables"""

import dataclasses
import importlib
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import figures, paper
from experiments.common.cost import Sizes
from experiments.scoreboard import table
from experiments.scoreboard.cases import GROUPS
from experiments.scoreboard.table import figure as _figure
from jenjoi.methods import NAMES

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
PAGES = [
    page
    for page in [*sorted(DOCS.glob("*.md")), DOCS.parent / "README.md"]
    if "<!-- table:" in page.read_text(encoding="utf-8")
]
FIGURES = ("ks_table", "ks_scenarios", "arz_table", "kolmogorov_table")


def render(page: str) -> str:
    """`page` with each `<!-- table: kind arguments -->` block filled in."""
    return re.sub(
        r"(<!-- table: (\S+)(.*?) -->\n).*?(<!-- end -->)",
        lambda block: block[1] + _TABLES[block[2]](*block[3].split()) + block[4],
        page,
        flags=re.DOTALL,
    )


def _read(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))


def _config(name: str) -> Any:
    return importlib.import_module(f"experiments.configs.{name}").get_config()


def _markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def _mean_and_error(crps: pd.Series) -> str:
    if crps.isna().any():
        return f"{crps.isna().sum()} diverged"
    places = max(0, 2 - int(np.floor(np.log10(crps.mean()))))
    return f"{crps.mean():.{places}f}" + (f" ± {3 * crps.sem():.{places}f}" if len(crps) > 1 else "")


def _runs(name: str) -> dict[Any, pd.DataFrame]:
    """A table's runs by row and case, each indexed by trajectory."""
    runs = pd.DataFrame(_read(name)["runs"]).set_index("trajectory")
    return dict(list(runs.groupby(["method", "case"])))


def _paired_ratio(shorter: pd.DataFrame, longer: pd.DataFrame) -> float:
    """The ratio of two rows' CRPS, on the trajectories and frames of the first."""
    paired = [longer["curve"][index][: len(curve)] for index, curve in shorter["curve"].items()]
    return float(np.sum(list(shorter["curve"])) / np.sum(paired))


def _against(name: str, row: str, other: str) -> str:
    runs, cases = _runs(name), [case for case, _ in _config(name).cases]
    ratios = [f"{_paired_ratio(runs[row, case], runs[other, case]):.2f}" for case in cases]
    return _markdown(["CRPS ratio", *cases], [[f"`{row}` / `{other}`", *ratios]])


def _transform(name: str) -> str:
    runs, rows = _runs(name), []
    for case, _ in _config(name).cases:
        ours = runs["transform", case]
        rows.append(
            [
                case,
                _mean_and_error(ours["crps"]),
                _spread_over_skill(ours),
                _figure(ours["worst frame"].max()),
            ]
        )
    return _markdown(["Case", "CRPS", "Spread / skill", "Worst frame's RMSE"], rows)


def _rows_by_cases(system: str, cell: Callable[[pd.DataFrame, str, int], str]) -> str:
    """A system's table. `cell` is given the runs, their row's name and their case's number."""
    config, runs = _config(f"{system}_table"), _runs(f"{system}_table")
    cases = [case for case, _ in config.cases]
    rows = [
        [
            f"`{row}`",
            *(
                cell(runs[row, case], row, at) if (row, case) in runs else "not run"
                for at, case in enumerate(cases)
            ),
        ]
        for row in config.method.split(",")
    ]
    return _markdown(["Row", *cases], rows)


def _comparison(system: str) -> str:
    config = _config(f"{system}_table")

    def cell(runs: pd.DataFrame, row: str, case: int) -> str:
        least = runs[["frames", "steps", "members"]].min()
        notes = [f"n = {len(runs)}", f"{runs['seconds'].median():.0f} s"]
        notes += [f"{least['frames']:.0f} frames"] * int(least["frames"] < config.frames)
        if pd.notna(least["steps"]) and least["steps"] < config.steps:
            notes.append(f"{least['steps']:.0f} steps")
        notes += [f"{least['members']:.0f} members"] * int(least["members"] != config.members)
        lines = [f"**{_mean_and_error(runs['crps'])}**", ", ".join(notes)]
        if published := paper.CRPS[system].get(row):
            lines.append(f"paper {published.split()[case].replace('±', ' ± ')}")
        return "<br>".join(lines)

    return _rows_by_cases(system, cell)


def _spread_over_skill(runs: pd.DataFrame) -> str:
    return f"{runs['spread'].mean() / runs['skill'].mean():.2f}"


def _ten_cells() -> str:
    """The paper's ten figures for EnJoi, beside ours. Fewer than ten trajectories are marked."""

    def cell(runs: pd.DataFrame) -> str:
        return _figure(runs["crps"].mean()) + f" ({len(runs)} runs)" * (len(runs) < 10)

    rows, methods = [], ("enjoi", "fast_enjoi", "transform", "letkf")
    for system, titles in paper.CASES.items():
        runs, cases = _runs(f"{system}_table"), _config(f"{system}_table").cases
        for title, (case, _), published in zip(
            titles, cases, paper.CRPS[system]["enjoi"].split(), strict=True
        ):
            rows.append([title, published.partition("±")[0], *(cell(runs[name, case]) for name in methods)])
    return _markdown(["CRPS; lower is better", "In the paper", *(f"`{name}`" for name in methods)], rows)


def _fast_ablation() -> str:
    report = _read("fast_enjoi")["ablation"]
    rows = [
        [variant, *(f"{_figure(x['CRPS'])} ({x['Spread / skill']:.2f})" for x in cases.values())]
        for variant, cases in report.items()
    ]
    return _markdown(["CRPS (spread / skill)", *next(iter(report.values()))], rows)


def _board() -> dict[str, table.Row]:
    cases = (case for group in GROUPS.values() for case in group)
    rows = [{"case": case.name, "about": case.about, "problem": "not measured"} for case in cases]
    return {row["case"]: row for row in rows + _read("scoreboard")["runs"]}


def _scoreboard(group: str) -> str:
    """That group's cases: what each is, and then its scores."""
    rows = [_board()[case.name] for case in GROUPS[group]]
    about = [[f"`{case.name}`", case.about + f", in {case.unit}" * bool(case.unit)] for case in GROUPS[group]]
    scores = [[f"`{name}`{_marks(row)}", *rest] for row in rows for name, *rest in [table.cells(row)]]
    return f"{_markdown(['Case', 'What is estimated'], about)}\n{_markdown(table.HEADER, scores)}"


def _marks(row: table.Row) -> str:
    ours = row.get("ours", {})
    return (
        " ᴷ" * (ours.get("method") == "kalman")
        + " ᶜ" * bool(ours.get("corrected"))
        + " †" * bool(ours.get("inner members"))
        + " ‡" * bool(ours.get("training minutes"))
    )


def _headlines(*names: str) -> str:
    """Each case's RMSE beside its best rival's, in words."""
    rows = []
    for row in map(_board().__getitem__, names):
        rival, excess = row["rmse"]["rival"], row["rmse"]["ratio"] - 1
        rows.append([row["about"], rival, f"{abs(excess):.0%} {'higher' if excess > 0 else 'lower'}"])
    return _markdown(["Case", "Best rival", "Our error is"], rows)


def _all_rivals(*names: str) -> str:
    rows = [
        [
            f"`{name}`",
            "; ".join(
                f"{rival} {_figure(s['rmse'])}" for rival, s in _board()[name].get("rivals", {}).items()
            ),
        ]
        for name in names
    ]
    return _markdown(["Case", "Each rival's RMSE"], rows)


def _details(*names: str) -> str:
    wanted = ("mae of the median", "normalised crps", "wet area")
    found = {name: _board()[name]["ours"] for name in names}
    rows = [
        [f"`{name}`", *(_figure(ours[x]) if x in ours else "" for x in wanted)]
        for name, ours in found.items()
    ]
    return _markdown(["Case", "MAE of the median", "Normalised CRPS", "Wet area over the truth's"], rows)


def _ablation() -> str:
    found = pd.DataFrame(_read("ablation")["table"], dtype=float)
    rows = [[part, *("" if np.isnan(x) else f"{x:.2f}" for x in row)] for part, row in found.iterrows()]
    return _markdown(["Without", *(f"`{case}`" for case in found)], rows)


def _generative() -> str:
    report = _read("rivals")
    cases = [name for name in report if name not in ("settings", "hardware")]
    rows = [
        [
            _marked(row),
            *(f"{_figure(s['CRPS'])} ({s['Spread / skill']:.2f})" for s in (report[c][row] for c in cases)),
        ]
        for row in report[cases[0]]
    ]
    return _markdown(["CRPS (spread / skill)", *cases], rows)


def _marked(row: str) -> str:
    return re.sub(rf"^({'|'.join(NAMES)})\b", r"`\1`", row)


def _by_row(rows: dict[str, dict[str, float]], corner: str) -> str:
    columns = list(next(iter(rows.values())))
    return _markdown(
        [corner, *columns],
        [[_marked(name), *(_figure(row[c]) for c in columns)] for name, row in rows.items()],
    )


def _benchmark() -> str:
    report = _read("benchmark")
    ratios = report["speed ratios"]
    summary = (
        f"`fast_enjoi` is **{ratios['fast_enjoi']:.0f} times** as fast as `enjoi`, "
        f"and `transform` **{ratios['transform']:.0f} times**."
    )
    peak = f"The matrix-product peak is {report['peak GFLOP/s']:.0f} GFLOP/s."
    return f"{_by_row(report['cases'], 'Case')}\n{summary} {peak}\n"


def _global_grid() -> str:
    one = Sizes((721, 1440), channels=4, past=2, future=1, patch=16, width=256, blocks=8)
    rows = {}
    for members, devices in [(10, 1), (32, 8), (64, 32)]:
        sizes = dataclasses.replace(one, members=members, devices=devices)
        rows[f"{members} on {devices}"] = {
            "`transform` TFLOP": sizes.window_flops("transform") / 1e12,
            "`transform` GB": sizes.window_bytes() / 1e9,
            "`enjoi` TFLOP": sizes.window_flops("enjoi") / 1e12,
        }
    return _by_row(rows, "Members on devices")


_TABLES: dict[str, Callable[..., str]] = {
    "transform": _transform,
    "comparison": _comparison,
    "against": _against,
    "spread": lambda system: _rows_by_cases(system, lambda runs, *_: _spread_over_skill(runs)),
    "linear-gaussian": lambda: _by_row(_read("linear_gaussian"), "Method"),
    "benchmark": _benchmark,
    "scoreboard": _scoreboard,
    "headlines": _headlines,
    "all-rivals": _all_rivals,
    "ablation": _ablation,
    "fast-ablation": _fast_ablation,
    "ten-cells": _ten_cells,
    "details": _details,
    "generative": _generative,
    "rows": lambda name, part, *corner: _by_row(_read(name)[part], " ".join(corner)),
    "cost": lambda: _by_row(_read("benchmark")["cost model"], "Cells"),
    "global-grid": _global_grid,
}

if __name__ == "__main__":
    for page in PAGES:
        page.write_text(render(page.read_text(encoding="utf-8")), encoding="utf-8")
    for name in FIGURES:
        figure = figures.curves(_read(name)["runs"], _config(name).curve_frames)
        figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
