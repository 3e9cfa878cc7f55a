"""Progress: a bar in a terminal or a notebook, and a few plain lines anywhere else."""

import sys
from typing import Any

from tqdm import tqdm
from tqdm.auto import tqdm as interactive_bar

_LINES, _SECONDS_BETWEEN_LINES = 4, 30.0


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_of(*args: Any, **options: Any) -> tqdm:
    """A progress bar, or plain lines if the output is not interactive. It takes the arguments of `tqdm`."""
    return (interactive_bar if is_interactive() else _Lines)(*args, **options)


class _Lines(tqdm):
    """Progress for log files: a line at each quarter, and whenever the elapsed time has about doubled."""

    _written: tuple[int, float] | None = None
    _last = ""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        done, elapsed = self.n, self.format_dict["elapsed"]
        stage = int(_LINES * done / self.total) if self.total else 0
        due = self._written is None or stage > self._written[0] or self.disable
        if due or (self._written and elapsed > 2 * self._written[1] + _SECONDS_BETWEEN_LINES):
            share = f"{done / self.total:.0%}" if self.total else f"{done}{self.unit}"
            line = f"{self.desc}: {share}" + (f", {self.postfix}" if self.postfix else "")
            if line != self._last:
                print(f"{line} after {elapsed:.0f} s", file=sys.stderr, flush=True)
            self._written, self._last = (stage, elapsed), line
        return True

    def close(self) -> None:
        if not getattr(self, "disable", True):
            self.disable = True
            self._decr_instances(self)
            self.display()
