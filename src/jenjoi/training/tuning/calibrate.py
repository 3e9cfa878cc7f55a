"""`jenjoi.calibrate`: any method's settings, tuned on the user's own observing network."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jenjoi import methods
from jenjoi.methods import Method
from jenjoi.model.model import Model
from jenjoi.runtime.placement import Devices, Placement, is_first_process
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.users import Truths, WithheldStations
from jenjoi.training.tuning.tune import selected, tune


def calibrate(
    model: Model,
    truths: Any,
    observations: Any,
    std: Any,
    *,
    key: Array | None = None,
    devices: Devices = None,
    progress: bool = False,
    auxiliary: Any = None,
    method: str | Method | Sequence[str | Method] | None = None,
    operator: Callable[[Array], Array] | None = None,
) -> Model:
    """Tune a `method` to your own observing network, in some dozens of runs of it.

    The settings that it has now are scored first, and stay unless others are clearly better. Give frames that
    neither trained the model nor will test it.

    Args:
        truths: `(trajectory, time, *state)`. Each run starts near its first `past` frames. With None,
            `observations` is a table, and stations that are withheld in turn take the truth's place.
        observations: Of the same frames, with NaN where nothing was seen.
        std: A scalar, or anything that broadcasts to `observations`.
        auxiliary: For each trajectory, those of its frames, if the model takes any.
        key, devices, operator: As for `filter_many`.
        progress: Whether to report the progress.
        method: By default the model's. A name then means the tuned settings, in the model that is returned.
            An instance is tuned over its `tunable` settings, and becomes the model's default. Of a list, each
            is tuned on the earlier half of the frames, and the best on the later half becomes the default.
            `kalman` gets a factor on its variances, and a joint method a model error. The paper's
            sampler gets the fewest steps that cost under a tenth in CRPS. The settings of `kalman` and
            `transform` are the model's, so their names and all their instances share them.
    """
    listed = isinstance(method, list | tuple)
    entries: Any = method if listed else [method or model.methods.default]
    if not entries:
        raise ValueError("method is empty; expected a name, an instance, or a list of them")
    candidates = [_with_default(model, entry) for entry in entries]
    name = candidates[0].methods.default
    if not listed and not _has_settings(candidates[0]):
        raise ValueError(f"{name} has no settings that calibrate can tune; name them in `tunable`")
    if truths is None and operator is not None:
        raise ValueError("an operator needs truths; withheld stations see the field itself")

    cases: Any
    if truths is None:
        cases = WithheldStations.of(model, observations, std, key=key, devices=devices, auxiliary=auxiliary)
    else:
        cases = Truths.of(
            model, truths, observations, std, auxiliary, key=key, devices=devices, operator=operator
        )
    budget = Budget(Placement.of(devices), show=progress and is_first_process())
    if not listed:
        is_instance = isinstance(method, Method)
        return tune(candidates[0] if is_instance else model, name, cases, budget)
    earlier, later = cases.halves(model)
    tuned = [tune(candidate, candidate.methods.default, earlier, budget) for candidate in candidates]
    return selected(tuned, later, budget)


def _has_settings(model: Model) -> bool:
    """Whether the default method's search has anything to change."""
    space, _ = methods.resolve(None, model=model)._search(model, model.methods.default)
    return bool(vars(space.starts[0]))


def _with_default(model: Model, method: str | Method) -> Model:
    """`model` with `method` as its default. An instance is stored under the name of its class."""
    methods.resolve(method, model=model).check(model)
    if isinstance(method, str):
        return model._with_default(method)
    name = type(method).__name__
    return model._with_method(name, method)._with_default(name)
