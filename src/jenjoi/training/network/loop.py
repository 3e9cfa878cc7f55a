"""The training loop: the clock, validation, early stopping and the progress bar."""

import functools
import logging
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from tqdm.auto import tqdm

from jenjoi.model.model import Model
from jenjoi.runtime.arrays import require_count, require_positive
from jenjoi.runtime.placement import is_first_process
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.network.objective import TASK_WEIGHTS, Frames, Learner, learn, start_learning, validate
from jenjoi.training.network.tiles import Tiles

DEFAULT_STEPS = 10_000
_WARM_UP_STEPS = 50
_STEPS_BETWEEN_CLOCKS = 10
_VALIDATION_BATCHES = 12
_FEWEST_STEPS_PER_PAGE = 10
# Training stops once this many validations in a row, and this share of all steps, bring nothing.
_PATIENCE = 6
_PATIENT_SHARE = 0.4

_log = logging.getLogger("jenjoi")


class Progress(struct.PyTreeNode):
    """A training run so far: the optimiser, the best averaged weights, and the seconds spent."""

    learner: Learner
    best_params: Any
    best_loss: float = math.inf
    best_step: int = 0
    stale: int = 0
    seconds: float = 0.0


def require_budget(steps: int | None, minutes: float | None, batch: int, learning_rate: float) -> None:
    require_count(batch, "batch", 8)
    if steps is not None:
        require_count(steps, "steps", 0)
    for name, value in [("minutes", minutes), ("learning_rate", learning_rate)]:
        if value is not None:
            require_positive(value, name)


def step_limit(steps: int | None, minutes: float | None) -> float:
    """The most steps of a run that was given these budgets."""
    return steps if steps is not None else math.inf if minutes else DEFAULT_STEPS


def shows_progress(progress: bool | None) -> bool:
    """Whether this process draws a progress bar. With None, it does in a terminal or notebook."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return (interactive if progress is None else progress) and is_first_process()


def begin(model: Model) -> Progress:
    """A run that has taken no step."""
    return Progress(start_learning(model.params), model.params)


def optimise(
    model: Model,
    dataset: Dataset,
    run: Progress,
    key: Array,
    *,
    steps: float,
    seconds: float,
    batch: int,
    learning_rate: float,
    show: bool,
    on_validation: Callable[[Progress], None],
) -> Model:
    """Go on with `run` until `steps` or `seconds` are spent, and return the best model seen.

    The learning rate falls linearly to zero with whichever budget runs out first.
    """
    placement, step, earlier = model.placement, int(run.learner.step), run.seconds
    arrays = map(jnp.asarray, (dataset.fields, dataset.known, dataset.training))
    first = Frames(*arrays, tiles=Tiles.of(model))
    placed, learner, first, key = placement.to_mesh((model, run.learner, first, jax.random.key_data(key)))
    held_out = first.replace(starts=placement.to_mesh(jnp.asarray(dataset.validation)))
    stopwatch, elapsed = placement.stopwatch(), earlier

    @functools.lru_cache(maxsize=1)
    def page(number: int) -> Frames:
        if not dataset.pages:
            return first
        return placement.to_mesh(Frames(*map(jnp.asarray, dataset.pages[number]()))).replace(
            tiles=first.tiles
        )

    def training() -> Frames:
        # About one pass over each page in turn. The step alone decides, so that a run resumes exactly.
        turn = step // max(_FEWEST_STEPS_PER_PAGE, len(dataset.training) // batch)
        return page(turn % max(1, len(dataset.pages)))

    def spent() -> float:
        return max(step / steps, elapsed / seconds) if steps and seconds > 0 else 1.0

    def exhausted() -> bool:
        return run.stale >= _PATIENCE and step - run.best_step > _PATIENT_SHARE * step

    def losses_of(params: Any) -> tuple[float, Array]:
        losses = validate(placed.replace(params=params), held_out, batch, _VALIDATION_BATCHES)
        losses = placement.agreed(placement.from_mesh(losses))
        return float(jnp.asarray(TASK_WEIGHTS) @ losses / sum(TASK_WEIGHTS)), losses

    def validated() -> Progress:
        (loss, losses), local = losses_of(learner.average), placement.from_mesh(learner)
        bar.set_postfix_str(f"step {step}, validation loss {loss:.3f}")
        _log.info(
            "step %d: validation loss %.4f; error / surrogate's by task %s", step, loss, jnp.exp(losses / 2)
        )
        now = run.replace(learner=local, seconds=elapsed, stale=run.stale + 1)
        if loss < run.best_loss:
            return now.replace(best_params=local.average, best_loss=loss, best_step=step, stale=0)
        return now

    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=100, desc="training", disable=not show, bar_format=layout) as bar:
        if not step and spent() < 1:
            run = validated()
        elif spent() < 1:  # With other memory, other frames are held out.
            run = run.replace(best_loss=losses_of(placement.to_mesh(run.best_params))[0])
        checked = step
        while spent() < 1 and not exhausted():
            for _ in range(int(min(_STEPS_BETWEEN_CLOCKS, steps - step))):
                rate = learning_rate * min(1, (step + 1) / _WARM_UP_STEPS) * max(0.0, 1 - spent())
                learner, step = learn(placed, learner, training(), key, np.float32(rate), batch), step + 1
            jax.block_until_ready(learner)
            elapsed = earlier + stopwatch()
            bar.update(int(100 * min(spent(), 1)) - bar.n)
            if step - checked >= min(max(100, step // 20), 2000) or spent() >= 1:
                run, checked = validated(), step
                on_validation(run)
    return model.replace(params=run.best_params)
