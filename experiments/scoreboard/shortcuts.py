"""For the commands that run a case or two of the scoreboard, and take the path of each file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from absl import flags

from experiments.scoreboard.board import Board
from experiments.scoreboard.trial import Files


def board(usual_workdir: str, paths: Mapping[str, Any], **options: Any) -> Board:
    """The board that the flags ask for. `paths` are those given for the records, by their usual names."""
    given = flags.FLAGS
    workdir, found = Path(given.workdir or usual_workdir), {n: Path(p) for n, p in paths.items() if p}
    files = Files(
        next((path.parent for path in found.values()), None), workdir / "data", tuple(found.items())
    )
    split = "validation" if getattr(given, "validate", False) else "test"
    return Board(files, workdir, split, minutes=getattr(given, "minutes", None), **options)
