"""The training loop: the clock, validation, early stopping and the progress bar."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.methods import resolve
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import require_count, require_positive
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.memory import advising
from jenjoi.runtime.placement import Placement, is_first_process
from jenjoi.runtime.progress import is_interactive, progress_of
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.network.objective import TASK_WEIGHTS, Frames, Learner, learn, start_learning, validate
from jenjoi.training.network.tiles import Tiles

DEFAULT_STEPS = 10_000
_BATCH, _BATCH_PER_DEVICE = 32, 8
_MOST_VALIDATIONS = 1024
_IF_FULL = "a smaller batch, less memory for frames, dtype bfloat16, or more devices"
_WARM_UP_STEPS = 50
_STEPS_BETWEEN_CLOCKS = 10
_VALIDATION_BATCHES = 12
_FEWEST_STEPS_PER_PAGE = 10

_log = logging.getLogger("jenjoi")


@dataclasses.dataclass(frozen=True)
class Patience:
    """Training stops once so many `validations` in a row, and that `share` of all steps, gain too little.

    Attributes:
        least_gain: The fall in the validation loss, a log mean squared error, that is still too little.
    """

    validations: int = 6
    share: float = 0.4
    least_gain: float = 0.0


THOROUGH = Patience()


class Progress(struct.PyTreeNode):
    """A training run so far: the optimiser, the best averaged weights, and the seconds spent.

    Attributes:
        gaining_step: The step at which the validation loss had last fallen by more than the least gain.
        stale, gained: The validations since then, and how far the loss has fallen in them.
    """

    learner: Learner
    best_params: Any
    best_loss: float = math.inf
    gaining_step: int = 0
    stale: int = 0
    seconds: float = 0.0
    # The step and both losses of each validation. Its length is fixed, so that a checkpoint can restore it.
    history: Any = struct.field(default_factory=lambda: np.full((_MOST_VALIDATIONS, 3), np.nan, np.float32))
    gained: float = 0.0


def require_budget(steps: int | None, minutes: float | None, batch: int, learning_rate: float) -> None:
    require_count(batch, "batch", 8)
    if steps is not None:
        require_count(steps, "steps", 0)
    for name, value in [("minutes", minutes), ("learning_rate", learning_rate)]:
        if value is not None:
            require_positive(value, name)


def default_batch(placement: Placement) -> int:
    return max(_BATCH, _BATCH_PER_DEVICE * (placement.mesh.size if placement.mesh else 1))


def step_limit(steps: int | None, minutes: float | None) -> float:
    """The most optimiser steps: `steps` if given, no limit under `minutes` alone, or else the default."""
    return steps if steps is not None else math.inf if minutes else DEFAULT_STEPS


def shows_progress(progress: bool | None) -> bool:
    """Whether this process draws a progress bar. With None, it does in a terminal or notebook."""
    return (is_interactive() if progress is None else progress) and is_first_process()


def begin(model: Model, optimiser: Any = None, method: str | None = None) -> Progress:
    """A run that has taken no step. Training for a joint `method` gives the joint task most of each batch."""
    joint = method is not None and "joint" in resolve(method).needs
    return Progress(start_learning(model.process.params, optimiser, joint), model.process.params)


def optimise(
    model: Model,
    dataset: Dataset,
    run: Progress,
    key: Array,
    budget: Budget,
    *,
    steps: float,
    batch: int,
    learning_rate: float,
    on_validation: Callable[[Progress], None],
    callback: Callable[[Model], Any] | None = None,
    patience: Patience = THOROUGH,
) -> Model:
    """Go on with `run` until `steps` or the `budget`'s time are spent, and return the best model seen.

    The learning rate falls linearly to zero with whichever runs out first. The run stops earlier if its
    `patience` is exhausted.
    """
    placement, seconds = budget.placement, budget.left()
    step, earlier = int(run.learner.step), run.seconds
    arrays = map(jnp.asarray, (dataset.fields, dataset.known, dataset.training))
    first = Frames(*arrays, tiles=Tiles.of(model))
    # Without the parts that tuning changes, so that later runs compile nothing.
    bare = model._for_jit()._with_linear(gaussian=None).replace(placement=placement, methods=None)
    given = (bare, jax.tree.map(jnp.copy, run.learner), first, jax.random.key_data(key))
    placed, learner, first, key = placement.to_mesh(given)
    held_out = first.replace(starts=placement.to_mesh(jnp.asarray(dataset.validation)))
    recent: list[float] = []
    stopwatch, elapsed = placement.stopwatch(), earlier

    @functools.lru_cache(maxsize=1)
    def page(number: int) -> Frames:
        if not dataset.pages:
            return first
        return placement.to_mesh(Frames(*map(jnp.asarray, dataset.pages[number]()))).replace(
            tiles=first.tiles
        )

    def training() -> Frames:
        # About one epoch on each page in turn. The step alone picks the page, so a run resumes exactly.
        turn = step // max(_FEWEST_STEPS_PER_PAGE, len(dataset.training) // batch)
        return page(turn % max(1, len(dataset.pages)))

    def spent() -> float:
        return max(step / steps, elapsed / seconds) if steps and seconds > 0 else 1.0

    def exhausted() -> bool:
        return run.stale >= patience.validations and step - run.gaining_step > patience.share * step

    def losses_of(params: Any) -> tuple[float, Array]:
        losses = validate(placed._with_process(params=params), held_out, batch, _VALIDATION_BATCHES)
        losses = placement.agreed(placement.from_mesh(losses))
        return float(jnp.asarray(TASK_WEIGHTS) @ losses / sum(TASK_WEIGHTS)), losses

    def validated() -> Progress:
        (loss, losses), local = losses_of(learner.average), placement.from_mesh(learner)
        to_go = f", up to {elapsed * (1 / spent() - 1):.0f} s more" if 0 < spent() < 1 else ""
        bar.set_postfix_str(f"validation loss {loss:.3f}{to_go}")
        _log.info(
            "step %d: validation loss %.4f; error / surrogate's by task %s", step, loss, jnp.exp(losses / 2)
        )
        # A copy, since the next step donates the learner's buffers.
        local, history = jax.tree.map(jnp.copy, local), np.array(run.history)
        history[min(np.sum(~np.isnan(history[:, 0])), len(history) - 1)] = step, np.mean(recent or loss), loss
        recent.clear()
        now = run.replace(learner=local, seconds=elapsed, stale=run.stale + 1, history=history)
        if loss < run.best_loss:
            gained = run.gained + run.best_loss - loss
            now = now.replace(best_params=local.average, best_loss=loss, gained=gained)
        is_gaining = now.gained > patience.least_gain
        return now.replace(gaining_step=step, stale=0, gained=0.0) if is_gaining else now

    with (
        progress_of(desc="training the network", unit=" steps", initial=step, disable=not budget.show) as bar,
        advising(_IF_FULL),
    ):
        if not step and spent() < 1:
            run = validated()
        elif spent() < 1:  # A run that resumes under another `memory` holds out other frames.
            run = run.replace(best_loss=losses_of(placement.to_mesh(run.best_params))[0])
        checked = step
        while spent() < 1 and not exhausted():
            for _ in range(int(min(_STEPS_BETWEEN_CLOCKS, steps - step))):
                rate = min(1, (step + 1) / _WARM_UP_STEPS) * max(0.0, 1 - spent())
                rate = learning_rate * rate if learner.own is None else 1.0
                learner, loss = _step(placed, learner, training(), key, np.float32(rate), batch)
                step += 1
            recent.append(float(placement.from_mesh(loss)))
            elapsed = earlier + stopwatch()
            bar.update(step - bar.n)
            if step - checked >= min(max(100, step // 20), 2000) or spent() >= 1:
                run, checked = validated(), step
                on_validation(run)
                if callback is not None and _is_true(callback(_with_history(model, run))):
                    break
    return _with_history(model, run)


def compiled_step() -> Any:
    """`learn`, compiled. It donates the learner's buffers."""
    return quickly_compiled(learn, "batch", donated="learner")


def _step(*arguments: Any) -> tuple[Learner, Array]:
    return compiled_step()(*arguments)


def _is_true(answer: Any) -> bool:
    """Whether a callback returned a true boolean, as a comparison of arrays does, and not just any value."""
    return answer is True or (isinstance(answer, np.bool_ | Array) and answer.dtype == bool and bool(answer))


def _with_history(model: Model, run: Progress) -> Model:
    """`model` with the run's best weights, and with the run's losses appended to its history."""
    rows = np.asarray(run.history)[~np.isnan(run.history[:, 0])]
    if model.report.history is not None:
        earlier = np.column_stack([model.report.history[name] for name in ("step", "training", "validation")])
        rows = np.concatenate([earlier, rows + np.array([earlier[:, 0].max(initial=0), 0, 0], np.float32)])
    history = {"step": rows[:, 0].astype(np.int32), "training": rows[:, 1], "validation": rows[:, 2]}
    return model._with_process(params=run.best_params)._with_report(
        history=jax.tree.map(jnp.asarray, history)
    )
