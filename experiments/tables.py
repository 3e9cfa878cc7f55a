"""Rewrite the tables of docs/results.md from the JSON in experiments/results/.

python -m experiments.tables
"""

import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

RESULTS = Path(__file__).parent / "results"
PAGE = Path(__file__).parents[1] / "docs" / "results.md"

# EnJoi's CRPS in the KS table of Moreau and Lelarge.
_PAPER = {
    "bernoulli-0.1": "0.010",
    "bernoulli-0.5": "0.050",
    "bernoulli-2": "0.229",
    "sine": "0.162",
    "exponential": "0.097",
}


def render(page: str) -> str:
    """`page` with each `<!-- table: name -->` block filled in."""
    return re.sub(
        r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)",
        lambda block: block[1] + _TABLES[block[2]]() + block[3],
        page,
        flags=re.DOTALL,
    )


def _read(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))


def _markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _ks(in_paper: bool) -> str:
    rows = []
    for case, runs in pd.DataFrame(_read("ks")["runs"]).groupby("case", sort=False):
        if (case in _PAPER) != in_paper:
            continue
        ours, theirs = (
            runs[runs["method"] == name].set_index("trajectory") for name in ("transform", "enjoi")
        )
        row = [case, f"{ours['crps'].mean():.4f} ± {3 * ours['crps'].sem():.4f} ({len(ours)})"]
        row += [f"{ours['spread'].mean() / ours['skill'].mean():.2f}", f"{ours['worst frame'].max():.2g}"]
        paired = theirs["crps"].mean() / ours["crps"][theirs.index].mean()
        row += [f"{theirs['crps'].mean():.4f} ({len(theirs)})", f"{paired:.1f}"] if len(theirs) else ["", ""]
        rows.append(row + [_PAPER.get(str(case))] * in_paper)
    header = ["Case", "`transform` CRPS", "Spread / skill", "Worst frame", "`enjoi` CRPS", "Ratio"]
    return _markdown(header + ["Paper"] * in_paper, rows)


def _real() -> str:
    rows = []
    for case, name in [("slp", "Pressure, Pa"), ("sst", "Temperature, °C"), ("ngsim", "Speed, m/s")]:
        runs = pd.concat(pd.DataFrame(run).T for run in _read(case)["runs"])
        for method, row in runs.groupby(level=0, sort=False).mean().iterrows():
            row = row.fillna({"centred crps": row["crps"], "centred skill": row["skill"]})
            scores = [_figure(row[score]) for score in ("crps", "centred crps", "centred skill")]
            rows.append(
                [
                    name,
                    f"`{method}`" if method == "transform" else method,
                    *scores,
                    f"{row['spread'] / row['skill']:.2f}",
                ]
            )
            name = ""
    return _markdown(["Field", "Method", "CRPS", "CRPS, centred", "RMSE of the mean", "Spread / skill"], rows)


def _by_row(rows: dict[str, dict[str, float]], corner: str) -> str:
    columns = list(next(iter(rows.values())))
    return _markdown([corner, *columns], [[name, *map(_figure, row.values())] for name, row in rows.items()])


def _benchmark() -> str:
    report = _read("benchmark")
    ratio, peak = report["speed ratio"], report["peak GFLOP/s"]
    summary = f"`transform` is **{ratio:.0f} times** as fast as `enjoi`. The matrix-product peak is {peak:.0f} GFLOP/s."
    return f"{_by_row(report['cases'], 'Case')}\n{summary}\n"


_TABLES: dict[str, Callable[[], str]] = {
    "ks": lambda: _ks(in_paper=True),
    "ks-stress": lambda: _ks(in_paper=False),
    "linear-gaussian": lambda: _by_row(_read("linear_gaussian"), "Method"),
    "benchmark": _benchmark,
    "real": _real,
}

if __name__ == "__main__":
    PAGE.write_text(render(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
