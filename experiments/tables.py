"""Rewrite the tables and figures in docs/ from experiments/results/: python -m experiments.tables"""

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

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
PAGES = [*sorted(DOCS.glob("results*.md")), DOCS / "batch.md", DOCS / "globe.md"]
FIGURES = ("ks_table", "ks_scenarios", "arz_table", "kolmogorov_table")
_RECORDS = {"slp": "Pressure, Pa", "sst": "Temperature, °C", "ngsim": "Speed, m/s", "jet": "Jet, m/s"}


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


def _figure(value: float) -> str:
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 99.95 else f"{value:#.3g}"


def _mean_and_error(crps: pd.Series) -> str:
    if crps.isna().any():
        return f"{crps.isna().sum()} diverged"
    places = max(0, 2 - int(np.floor(np.log10(crps.mean()))))
    return f"{crps.mean():.{places}f}" + (f" ± {3 * crps.sem():.{places}f}" if len(crps) > 1 else "")


def _runs(name: str) -> dict[Any, pd.DataFrame]:
    """A table's runs by row and case, each indexed by trajectory."""
    table = pd.DataFrame(_read(name)["runs"]).set_index("trajectory")
    return dict(list(table.groupby(["method", "case"])))


def _paired_ratio(shorter: pd.DataFrame, longer: pd.DataFrame) -> float:
    """The ratio of two rows' CRPS, on the trajectories and frames of the first."""
    paired = [longer["curve"][index][: len(curve)] for index, curve in shorter["curve"].items()]
    return float(np.sum(list(shorter["curve"])) / np.sum(paired))


def _against(name: str, row: str, other: str) -> str:
    runs, cases = _runs(name), [case for case, _ in _config(name).cases]
    ratios = [f"{_paired_ratio(runs[row, case], runs[other, case]):.2f}" for case in cases]
    return _markdown(["CRPS ratio", *cases], [[f"`{row}` / `{other}`", *ratios]])


def _transform(name: str) -> str:
    """`transform` by case, and `enjoi`'s CRPS over its own on the frames that both have run."""
    config, runs, rows = _config(name), _runs(name), []
    for case, _ in config.cases:
        ours = runs["transform", case]
        ratio = f"{_paired_ratio(runs['enjoi', case], ours):.1f}" if ("enjoi", case) in runs else ""
        rows.append(
            [
                case,
                len(ours),
                _mean_and_error(ours["crps"]),
                _spread_over_skill(ours),
                _figure(ours["worst frame"].max()),
                ratio,
            ]
        )
    header = ["Case", "Trajectories", "CRPS", "Spread / skill", "Worst frame's RMSE", "`enjoi` / `transform`"]
    columns = len(header) - (not any(row[-1] for row in rows))
    return _markdown(header[:columns], [row[:columns] for row in rows])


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


def _real() -> str:
    rows = []
    for case, name in _RECORDS.items():
        runs = pd.concat({draw: pd.DataFrame(run).T for draw, run in enumerate(_read(case)["runs"])})
        runs = runs.fillna({"centred crps": runs["crps"], "centred skill": runs["skill"]}).swaplevel()
        for method, own in runs.groupby(level=0, sort=False):
            ratios = (own["centred crps"].droplevel(0) / runs["centred crps"]["Kalman filter"]).dropna()
            scores = [
                _mean_and_error(own["centred crps"]),
                _mean_and_error(ratios) * (method != "Kalman filter"),
            ]
            rows.append(
                [
                    name,
                    _marked(method),
                    *scores,
                    _figure(own["centred skill"].mean()),
                    _spread_over_skill(own),
                ]
            )
            name = ""
    header = ["Field", "Method", "CRPS", "Over the Kalman filter's", "RMSE of the mean", "Spread / skill"]
    return _markdown(header, rows)


def _chaos() -> str:
    runs, rows = pd.DataFrame(_read("chaos")["runs"]).query("seed == 0"), []
    for case, own in runs.groupby("case", sort=False):
        for method, row in own.groupby("method", sort=False):
            spread = _spread_over_skill(row) if row["spread"].notna().all() else ""
            pace = [_figure(x) for x in (row["ms per frame"].min(), row["ms per frame"].iloc[0])]
            rows.append([case, _marked(method), _mean_and_error(row["rmse"]), spread, *pace])
            case = ""
    return _markdown(
        ["Case", "Method", "RMSE", "Spread / skill", "ms per frame", "The same, first run"], rows
    )


def _seeds() -> str:
    runs = pd.DataFrame(_read("chaos")["runs"]).query("method == 'transform'")
    crps = runs.pivot_table("crps", "case", "seed", sort=False).dropna()
    rows = [[case, *map(_figure, row), f"{row.max() / row.min() - 1:.1%}"] for case, row in crps.iterrows()]
    return _markdown(["CRPS by seed", *map(str, crps.columns), "Worst over best"], rows)


def _rain() -> str:
    report = _read("rain")
    means = pd.concat(pd.DataFrame(run).T for run in report["runs"]).groupby(level=0, sort=False).mean()
    pace = f"`transform` takes {report['seconds per frame']:.2f} s for a frame."
    return f"{_by_row(means.to_dict('index'), 'Method')}\n{pace}\n"


def _marked(row: str) -> str:
    return re.sub(r"^(transform|letkf|enjoi|ensf|daisi|flowdas|noisy_conditional)\b", r"`\1`", row)


def _by_row(rows: dict[str, dict[str, float]], corner: str) -> str:
    columns = list(next(iter(rows.values())))
    return _markdown(
        [corner, *columns],
        [[_marked(name), *(_figure(row[c]) for c in columns)] for name, row in rows.items()],
    )


def _benchmark() -> str:
    report = _read("benchmark")
    summary = f"`transform` is **{report['speed ratio']:.0f} times** as fast as `enjoi`."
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
    "real": _real,
    "chaos": _chaos,
    "seeds": _seeds,
    "rain": _rain,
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
