"""Every case, by name. None holds a setting of jenjoi's."""

from collections.abc import Sequence

from experiments.scoreboard.cases import fields, gaps, networks, rain, simulated, stations
from experiments.scoreboard.trial import Case

GROUPS: dict[str, list[Case]] = {
    "simulated": simulated.CASES,
    "sampled": [*fields.CASES, *rain.RADARS],
    "gaps": gaps.CASES,
    "instruments": [*stations.CASES, rain.GAUGES, *networks.CASES],
}
BOARD = [case for group in GROUPS.values() for case in group]
_ALL = {case.name: case for case in [*BOARD, *simulated.ON_REQUEST, *fields.ON_REQUEST]}


def named(names: Sequence[str]) -> list[Case]:
    if unknown := [name for name in names if name not in _ALL]:
        raise ValueError(f"unknown case {unknown[0]!r}; expected some of {list(_ALL)}")
    return [_ALL[name] for name in names]
