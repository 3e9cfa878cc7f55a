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
        truths: `(trajectory, time, *state)`. Each run starts near its first `past` frames, and a long first
            trajectory is also scored from a cold start. With None, `observations` is a table, and stations
            that are withheld in turn take the truth's place.
        observations: Of the same frames, with NaN where nothing was seen. For a model with seasons, give a
            DataArray with times for each trajectory.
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
    if truths is None and operator is not None:
        raise ValueError("an operator needs truths; withheld stations see the field itself")
    budget = Budget(Placement.of(devices), show=progress and is_first_process())

    def cases() -> Truths | WithheldStations:
        options = {"auxiliary": auxiliary, "key": key, "devices": devices}
        if truths is None:
            return WithheldStations.of(model, observations, std, **options)
        return Truths.of(model, truths, observations, std, operator=operator, **options)

    if listed:
        earlier, later = cases().halves(model)
        tuned = [tune(candidate, candidate.methods.default, earlier, budget) for candidate in candidates]
        return selected(tuned, later, budget)
    name = candidates[0].methods.default
    untuned = candidates[0] if isinstance(method, Method) else model
    search = methods.resolve(name, model=untuned)._search(untuned, name)
    if not vars(search.space.starts[0]):
        raise ValueError(f"{name} has no settings that calibrate can tune; name them in `tunable`")
    return tune(untuned, name, cases(), budget, search)


def _with_default(model: Model, method: str | Method) -> Model:
    """`model` with `method` as its default. An instance is stored under the name of its class."""
    methods.resolve(method, model=model).check(model)
    if isinstance(method, str):
        return model._with_default(method)
    name = type(method).__name__
    return model._with_method(name, method)._with_default(name)
