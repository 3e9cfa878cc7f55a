"""Stochastic expectation-maximisation (EM): smooth the record, then refit to the smoother's draws."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jenjoi import methods
from jenjoi.model.model import Model
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.cases import Analysis, HeldOut
from jenjoi.training.held_out.scores import Scores

TIE = 0.003  # A smaller relative change of the held-out CRPS counts as a tie.
_DRAWN_VALUES, _MOST_DRAWS = 2**21, 4

_log = logging.getLogger("jenjoi")


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The state of the EM iteration. A checkpoint keeps all of it.

    Attributes:
        model: The model to smooth with next, by its default method; None at the end.
        memory: Whatever the refit carries from round to round.
        starts: Each case's initial ensemble; None for cold starts.
        losses: Each round's CRPS at the held-out reports.
        best, best_scores: The model of the best round, and its `Scores`.
        seconds: The time spent so far.
    """

    model: Model | None
    memory: dict[str, Any]
    starts: list[np.ndarray] | None = None
    losses: list[float] = dataclasses.field(default_factory=list)
    best: Model | None = None
    best_scores: Any = None
    seconds: float = 0.0


# The M-step: from the rounds and the latest analyses to the next model (None to stop) and the new memory.
Refit = Callable[[Rounds, list[Analysis], Budget], tuple[Model | None, dict[str, Any]]]


def expectation_maximisation(
    rounds: Rounds,
    cases: HeldOut,
    refit: Refit,
    budget: Budget,
    keep: Callable[[Rounds], Any] = lambda _: None,
) -> tuple[Rounds, list[Analysis]]:
    """Run EM until `refit` stops or the `budget` is spent. Returns the final state and the last analyses."""
    earlier = rounds.seconds - budget.clock()
    budget = dataclasses.replace(budget, deadline=budget.deadline - rounds.seconds)
    analyses: list[Analysis] = []
    with budget.stage("smoothing and refitting", "rounds") as counter:
        counter.update(len(rounds.losses))
        while (model := rounds.model) is not None:
            began = budget.clock()
            started = cases if rounds.starts is None else cases.starting_from(rounds.starts)
            method = methods.resolve(None, model=model)
            scores, analyses = started.analysed(model, method, draws_kept(model, cases))
            rounds = _recorded(rounds, scores, analyses)

            has_time = budget.left() > (budget.clock() - began) * (len(rounds.losses) > 1)
            following, memory = refit(rounds, analyses, budget) if has_time else (None, rounds.memory)
            rounds = dataclasses.replace(
                rounds, model=following, memory=memory, seconds=earlier + budget.clock()
            )
            keep(rounds)
            counter.set_postfix_str(f"held-out error {', '.join(f'{error:.4g}' for error in scores.rmse)}")
            counter.update()
    return rounds, analyses


def draws_kept(model: Model, cases: HeldOut) -> int:
    """How many of each case's members a refit gets."""
    return int(np.clip(_DRAWN_VALUES // cases.size(model), 1, _MOST_DRAWS))


def _recorded(rounds: Rounds, scores: Scores, analyses: list[Analysis]) -> Rounds:
    loss = float(np.exp(scores.log_crps.mean()))
    _log.info("round %d scores %.5f", len(rounds.losses), loss)
    # A later round that ties has had more time to forget the first guess.
    if rounds.best is None or loss < (1 + TIE) * min(rounds.losses, default=math.inf):
        rounds = dataclasses.replace(rounds, best=rounds.model, best_scores=tuple(scores))
    starts = None if rounds.starts is None else [analysis.restart for analysis in analyses]
    return dataclasses.replace(rounds, losses=[*rounds.losses, loss], starts=starts)
