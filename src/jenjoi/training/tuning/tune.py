"""`tune`, which finds a method's settings, and `select`, which picks among methods."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jenjoi import methods
from jenjoi.methods import Method
from jenjoi.methods.search import Search
from jenjoi.model.model import Model
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.cases import Cases, evaluate
from jenjoi.training.held_out.scores import Scores, is_clearly_lower
from jenjoi.training.tuning.search import descend

_FEWEST_STEPS, _COST_OF_FEWER_STEPS = 8, 0.1

_log = logging.getLogger("jenjoi")


def tune(model: Model, name: str, cases: Cases, budget: Budget, search: Search | None = None) -> Model:
    """`model` with the settings under which the method of that `name` does best on `cases`.

    The `search` is by default the method's own. Its first start must be the present settings, which stay
    unless others are clearly better.
    """
    space, with_point = search or methods.resolve(name, model=model)._search(model, name)

    def applied(point: Any) -> Model:
        return model if point == space.starts[0] else with_point(point)

    with budget.stage(f"tuning {name}", "settings") as counter:

        @functools.cache
        def loss(point: Any) -> np.ndarray:
            counter.update()
            return _scores(applied(point), name, cases, budget).loss

        has_steps = hasattr(space.starts[0], "steps")
        best = descend(loss, space, budget.share(0.85) if has_steps else budget, budget.candidates)
        best = _with_fewer_steps(best, space.starts[0], loss, budget) if has_steps else best
    _log.info("%s is tuned to %s", name, best)
    return applied(best)


def tuned_if_confirmed(
    model: Model, name: str, cases: Cases, unseen: Cases, budget: Budget, search: Search | None = None
) -> Model:
    """`tune`'s result, unless the untuned `model` has a lower CRPS on the `unseen` cases."""
    tuned = tune(model, name, cases, budget.share(0.85), search)
    if tuned is model:
        return model
    before, after = (_scores(each, name, unseen, budget).log_crps.mean() for each in (model, tuned))
    return tuned if after <= before else model


def select(
    candidates: Sequence[Model], cases: Cases, budget: Budget, allowance: float = 1.0, chance: float = 0.0
) -> tuple[Model, list[Scores]]:
    """The model whose default method does best on `cases`, and each one's scores.

    An earlier candidate stays unless a later one has a clearly lower CRPS, and no clearly higher RMSE.
    The later one's errors are multiplied by `allowance`. A relative gain in CRPS below `chance` is a tie.
    """
    scores: list[Scores] = []
    best = 0
    with budget.stage("comparing methods", "methods") as counter:
        for index, model in enumerate(candidates):
            ours = _scores(model, model.methods.default, cases, budget)
            scores.append(ours)
            theirs = scores[best]
            shift = math.log(allowance + 1e-30)
            lower_crps = is_clearly_lower(ours.log_crps + shift, theirs.log_crps, math.log1p(chance))
            if lower_crps and not is_clearly_lower(theirs.log_rmse, ours.log_rmse + shift):
                best = index
            crps, rmse = np.exp([ours.log_crps.mean(), ours.log_rmse.mean()])
            _log.info("on held-out cases, %s has CRPS %.5f and RMSE %.5f", model.methods.default, crps, rmse)
            counter.update()
    return candidates[best], scores


def selected(
    candidates: Sequence[Model], cases: Cases, budget: Budget, allowance: float = 1.0, chance: float = 0.0
) -> Model:
    """The winner of `select`, with each method's held-out CRPS in its report."""
    best, scores = select(candidates, cases, budget, allowance, chance)
    # Instances of one class share a name, under which the winner's score must stand.
    winner_last = sorted(zip(candidates, scores, strict=True), key=lambda pair: pair[0] is best)
    return reported(best, **{x.methods.default: math.exp(own.log_crps.mean()) for x, own in winner_last})


def reported(model: Model, **held_out: Any) -> Model:
    """`model` with those held-out scores in its report."""
    found = {name: jnp.asarray(np.asarray(value, np.float32)) for name, value in held_out.items()}
    return model._with_report(held_out=model.report.held_out | found)


def verdict(model: Model) -> str:
    """A sentence on which method the model has, and why."""
    found, name = model.report.held_out, model.methods.default
    sentence = f"the model's method is {name}"
    if name in ("kalman", "transform") and {"kalman", "transform"} <= set(found):
        other = "kalman" if name == "transform" else "transform"
        ratio = float(found[name] / found[other])
        if ratio <= 1:
            return f"{sentence}: its held-out CRPS is {1 - ratio:.1%} below that of {other}"
        return f"{sentence}: its held-out CRPS is {ratio - 1:.1%} above that of {other}, but not clearly"
    if name == "kalman" and "nonlinear forecast" in found:
        return f"{sentence}: on held-out data, a nonlinear forecast is no better than its linear one"
    return sentence


def named_method(name: Any) -> Method:
    """The method that a fit is asked to train for, which must be given by its name."""
    if name is not None and not isinstance(name, str):
        raise ValueError(f"method is {name!r}; expected a name. To tune an instance, use jenjoi.calibrate")
    return methods.resolve(name)


def _with_fewer_steps(best: Any, start: Any, loss: Callable[[Any], np.ndarray], budget: Budget) -> Any:
    """`best` with its solver steps halved while the loss rises under 10% and is no worse than `start`'s."""
    point = best
    while point.steps // 2 >= _FEWEST_STEPS and budget.left() > 0:
        limit = min(loss(best).mean() + math.log(1 + _COST_OF_FEWER_STEPS), loss(start).mean())
        fewer = dataclasses.replace(point, steps=point.steps // 2)
        if not loss(fewer).mean() <= limit < math.inf:
            break
        point = fewer
    return point


def _scores(model: Model, name: str, cases: Cases, budget: Budget) -> Scores:
    found = evaluate(model, methods.resolve(name, model=model), cases)
    return Scores(*map(np.asarray, budget.placement.agreed(tuple(found))))
