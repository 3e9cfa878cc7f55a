"""Dynamics for the ensemble filters, learned from observations alone by stochastic EM.

The M-steps are linear until their gains slow, and then train the network. If that gains nothing, linear ones
polish the model. Held-out observations choose the smoother's settings, the model error's size, and the stop.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax

from jenjoi.methods import resolve
from jenjoi.methods.transform.search import Settings, search_over
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset, build_dataset
from jenjoi.training.archive.record import surrogate_model
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Checkpoint
from jenjoi.training.fits.forecast_error import with_forecast_error
from jenjoi.training.from_observations.pieces import Gappy
from jenjoi.training.from_observations.rounds import TIE, Rounds, expectation_maximisation
from jenjoi.training.held_out.cases import Analysis, HeldOut
from jenjoi.training.held_out.scores import Scores
from jenjoi.training.network.loop import begin, optimise
from jenjoi.training.network.objective import initial_params
from jenjoi.training.plan import Plan
from jenjoi.training.tuning.tune import tune

SMOOTHERS_SETTINGS = ("weight", "radius", "relaxation")

_TUNING_SIZE = 160_000  # The most state values in the cases that are run for each setting tried.
_LAG = 4
_SPIN_UP = 4  # Frames at the start of a piece that are neither scored nor fitted to.
_STEPS_PER_ROUND, _MOST_ROUNDS, _PATIENCE = 700, 36, 6
_LINEAR_ROUNDS, _TRIAL_ROUNDS = 5, 3
_CLEAR_GAIN = 0.02
_TUNING_ROUNDS = (5, 9, 15, 23)
_GUESSES = (Settings(0.5, 3 / 32), Settings(0.85, 3 / 16, 0.05), Settings(1.0, 4.0))


def learned_dynamics(
    first: Model, gappy: Gappy, plan: Plan, checkpoint: Checkpoint, budget: Budget
) -> tuple[Model, Scores, HeldOut]:
    """Run EM from the `first` model, and return the round's model with the best held-out CRPS.

    It comes with its scores, and with cases that start from its smoother's last members.
    """
    cases = gappy.cases(_LAG, _SPIN_UP, screen=True)
    if saved := checkpoint.model("round"):
        rounds = Rounds(**saved)
    else:
        members = _members(cases.size(first))
        start = np.asarray(first.sea * first.process.surrogate.window.sample(plan.weights_key, members))
        memory = {"phase": "linear", "since": 0, "steps": 0, "error": 1.0, "weights": None, "averaged": 0}
        rounds = Rounds(_GUESSES[0].put_in(first), memory, [start] * len(gappy.pieces))
    rounds, _ = expectation_maximisation(
        rounds, cases, _Refit(gappy, plan, cases), budget, lambda now: checkpoint.kept("round", vars(now))
    )
    if not math.isfinite(min(rounds.losses)):
        raise ValueError("no model could follow the observations; check std and the data's units")
    assert rounds.best is not None and rounds.starts is not None
    starts = [start[:CALIBRATED_MEMBERS] for start in rounds.starts]
    return rounds.best, Scores(*rounds.best_scores), cases.starting_from(starts)


def affordable(model: Model, cases: HeldOut, budget: Budget) -> HeldOut:
    """As many of the `cases` as one setting may be tried on, and at least one."""
    return cases.thinned(model, int(min(_TUNING_SIZE, budget.windows * model.future * model.sea.size)))


def smoother_lag(model: Model) -> int:
    """The lag with which the model's default method smooths a record."""
    gaussian = model.linear.gaussian
    return gaussian.lag if gaussian is not None and resolve(None, model=model)._runs_gaussian else _LAG


def untrained_model(gappy: Gappy, plan: Plan, dataset: Dataset, network: Any) -> Model:
    """The surrogate of `dataset`, with a network that adds nothing yet."""
    model = surrogate_model(gappy.record, dataset, plan.past, network)
    model = model._with_process(params=initial_params(model, plan.weights_key))
    return model._with_linear(parts=gappy.unfitted.linear.parts)


def dataset_of(gappy: Gappy, plan: Plan, runs: Sequence[np.ndarray]) -> Dataset:
    """A dataset of `runs` of normalised fields, `(time, channel, *space)`, with `gappy`'s normalisation."""
    mean, scale, _ = gappy.climate
    trajectories = [mean + scale * np.asarray(run) for run in runs]
    window = plan.past + plan.future
    return build_dataset(
        trajectories, window, gappy.record.periodic, plan.validation, gappy.homogeneous, False, gappy.climate
    )


def _members(values: int) -> int:
    """How many members the smoother has, for a record of that many values."""
    return 40 if values <= 200_000 else 16


@dataclasses.dataclass(frozen=True)
class _Refit:
    """The M-step. Its memory has these entries:

    `phase` ("linear", "network" or "polish") and `since`, the round in which it began; the optimiser `steps`
    taken; `error`, the factor on Q; the network's latest `weights`; and how many rounds' are `averaged`.
    """

    gappy: Gappy
    plan: Plan
    cases: HeldOut

    def __call__(
        self, rounds: Rounds, analyses: list[Analysis], budget: Budget
    ) -> tuple[Model | None, dict[str, Any]]:
        previous, memory = rounds.model, dict(rounds.memory)
        assert previous is not None and rounds.starts is not None
        if memory["phase"] == "polish":
            # EM moves the size of Q slowly. The innovation statistics show at once how far it is off.
            squares, count = np.sum([analysis.innovation for analysis in analyses], axis=0)
            excess = squares / (count + 1e-9) / (1 + 1 / len(rounds.starts[0]))
            memory["error"] *= float(np.clip(excess, 0.85, 1.2)) ** 2
        if (phase := _next_phase(rounds.losses, memory, budget)) == "done":
            return None, memory
        if phase != memory["phase"]:
            memory |= {"phase": phase, "since": len(rounds.losses)}

        pairs = zip(analyses, self.gappy.pieces, strict=True)
        runs = [member[_SPIN_UP : piece.frames] for analysis, piece in pairs for member in analysis.members]
        dataset = dataset_of(self.gappy, self.plan, runs)
        model = previous
        # The network learns to correct one surrogate, which is therefore frozen while it trains.
        if phase != "network" or memory["weights"] is None:
            model = untrained_model(self.gappy, self.plan, dataset, previous.process.network)
        if phase == "network":
            model, memory = self._trained(model, dataset, rounds.losses, memory, budget)
        unscaled = float(model.process.forecast_error.variance)
        model = dataclasses.replace(Settings.of(previous), error=memory["error"]).put_in(model)
        if len(rounds.losses) in _TUNING_ROUNDS:
            names = () if phase == "polish" else ("error",)
            guesses = _GUESSES * (len(rounds.losses) == _TUNING_ROUNDS[0])
            cases = self.cases.starting_from(rounds.starts)[::2]  # The other pieces pick the method.
            search = search_over(model, *SMOOTHERS_SETTINGS, *names, guesses=guesses)
            model = tune(model, "transform", affordable(model, cases, budget), budget.share(0.15), search)
        return model, memory | {"error": float(model.process.forecast_error.variance) / unscaled}

    def _trained(
        self, model: Model, dataset: Dataset, losses: list[float], memory: dict[str, Any], budget: Budget
    ) -> tuple[Model, dict[str, Any]]:
        """`model` after one more round of its network's training."""
        plan = self.plan
        earlier = len(losses) - memory["since"]  # Rounds of this phase.
        usual = _STEPS_PER_ROUND * (1 if earlier else 2)
        steps = int(min(usual, max(budget.steps / 4, 1), budget.steps - memory["steps"]))
        resumed = model._with_process(params=memory["weights"] or model.process.params)
        run = begin(resumed, plan.optimiser, plan.method)
        latest = deque([run], maxlen=1)
        trained = optimise(
            model,
            dataset,
            run,
            jax.random.fold_in(plan.weights_key, earlier),
            dataclasses.replace(budget.share(1 / 3), show=False),
            steps=steps,
            batch=plan.batch,
            learning_rate=plan.learning_rate / math.sqrt(1 + earlier),
            on_validation=latest.append,
            callback=plan.callback,
        )
        # The members came from the old weights, which would therefore win any validation on them.
        weights = latest[0].learner.average
        # Once the gains are small, rounds differ mostly by their draws, and averaging removes that noise.
        gaining = not earlier or losses[-1] < (1 - _CLEAR_GAIN) * min(losses[:-1])
        averaged = 1 if gaining else memory["averaged"] + 1
        mean = optax.incremental_update(weights, model.process.params, 2 / (1 + averaged))
        model = with_forecast_error(trained._with_process(params=mean), dataset)
        return model, memory | {"steps": memory["steps"] + steps, "weights": weights, "averaged": averaged}


def _next_phase(losses: list[float], memory: dict[str, Any], budget: Budget) -> str:
    phase, rounds = memory["phase"], len(losses) - memory["since"]
    stalled = rounds >= _PATIENCE and min(losses[-_PATIENCE:]) > (1 - TIE) * min(losses[:-_PATIENCE] or [0])
    if not math.isfinite(losses[-1]) or stalled or len(losses) >= min(_MOST_ROUNDS, budget.candidates):
        return "done"
    if phase == "linear":
        slowing = rounds > 2 and losses[-1] > (1 - _CLEAR_GAIN) * losses[-2]
        return ("network" if budget.steps else "polish") if slowing or rounds >= _LINEAR_ROUNDS else "linear"
    if phase == "network":
        if rounds == _TRIAL_ROUNDS and min(losses[-rounds:]) > (1 - _CLEAR_GAIN) * min(losses[:-rounds]):
            return "polish"
        return "done" if memory["steps"] >= budget.steps else "network"
    return phase
