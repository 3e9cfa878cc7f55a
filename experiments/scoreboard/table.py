"""The scoreboard's rows as text."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

Row = dict[str, Any]

HEADER = [
    "Case",
    "CRPS",
    "Over the rival's",
    "RMSE",
    "Over the rival's",
    "Spread / skill",
    "Coverage",
    "Roughness",
    "Seconds",
    "Rival's",
]


def figure(value: float) -> str:
    """Three significant digits, and all of a large number's."""
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 99.95 else f"{value:#.3g}"


def against(row: Row, score: str) -> str:
    """Our `score` over that of the rival who is strongest in it, with two standard errors."""
    found = row[score]
    error = "" if found["error"] is None else f" ± {2 * found['error']:.2f}"
    return f"{found['ratio']:.2f}{error}, {found['rival']}"


def cells(row: Row) -> list[str]:
    """One for each entry of `HEADER`. Seconds are those of training and of filtering."""
    if "problem" in row:
        return [row["case"], row["problem"].partition(":")[0], *[""] * (len(HEADER) - 2)]
    ours, rival = row["ours"], row["rivals"][row["crps"]["rival"]]
    scores = [text for name in ("crps", "rmse") for text in (figure(ours[name]), against(row, name))]
    seconds = f"{ours['training seconds']:,.0f} + {ours['seconds']:,.0f}"
    shape = [
        f"{ours[name]:.2f}" if name in ours else "" for name in ("spread/skill", "coverage", "roughness")
    ]
    return [row["case"], *scores, *shape, seconds, f"{rival['seconds']:,.0f}"]


def in_a_line(row: Row) -> str:
    return row.get("problem") or f"CRPS over the rival's {against(row, 'crps')}"


def as_text(rows: Sequence[Row]) -> str:
    return pd.DataFrame(map(cells, rows), columns=HEADER).to_string(index=False)
