"""Twin experiments: an archive's frames as the truth, seen through synthetic observing networks."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jenjoi.methods import Method
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS, is_deterministic
from jenjoi.model.domain import Domain
from jenjoi.model.model import Model
from jenjoi.observations import Gridded
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.held_out.cases import Case, HeldOut, Rules


class ObservingNetwork(NamedTuple):
    """A synthetic observing network.

    Attributes:
        densities: The share of the cells observed in a frame, with 1, 2 and 3 space axes.
        noise: The observation error's standard deviation, in normalised units.
        fixed: Whether the same cells are observed in every frame.
        exact_on_bounds: Whether a value on a bound is reported without error, as by a dry rain gauge.
    """

    densities: tuple[float, float, float]
    noise: float
    fixed: bool
    fewest: int = 3
    exact_on_bounds: bool = False

    def mask(self, model: Model, frames: int, random: np.random.Generator) -> np.ndarray:
        """Which values are observed, `(frames, channel, *space)`."""
        shape = (frames, *model.domain.shape)
        cells = model.sea.size
        density = max(self.densities[len(model.space) - 1], min(self.fewest / cells, 2 / 3))
        if self.fixed:
            ranks = random.permutation(cells).reshape(shape[1:])
            return np.broadcast_to(ranks < round(density * cells) * model.grid.areas, shape)
        return random.random(shape) < density * model.grid.areas


# Fixed stations leave lasting gaps, and only a gap tests distant covariances and repeated forecasts.
_SPARSE = (ObservingNetwork((0.25, 0.02, 0.01), 0.3, True), ObservingNetwork((0.08, 0.02, 0.01), 0.2, False))
# On deterministic dynamics a dense network leaves errors that are far smaller, and of another shape.
_DENSE = ObservingNetwork((1.0, 0.25, 0.1), 0.3, False)

_INITIAL_ERROR = 0.05  # As a share of the climate's spread.
_SPIN_UP_SHARE = 0.1
_DRAWS = 3
_MOST_REPEATS = 3  # Of one stretch of frames per network, each time with other noise.
# A run's cost is bounded by its values times its members. A sampler takes many passes for each.
_VALUES_IN_A_RUN, _VALUES_IN_A_SAMPLERS_RUN = 1_500_000, 20_000
WINDOWS_TO_FORGET = 12  # A shorter run's score is mostly that of its start.
# A score needs time for errors to grow, and a small state needs more frames to average its noise.
_ENOUGH_WINDOWS, _ENOUGH_VALUES = 128, 4096
_VARIED_RUNS, _VARIED_WINDOWS, _HELD_OUT_EVERY = (6, 200), 32, 5
_STRONGER = 3.0  # A heavy-tailed variable is scaled by up to this factor, either way.
ON_A_BOUND = 1e-4  # In normalised units, the distance from a bound that rounding may explain.


def twins(model: Model, method: Method, dataset: Dataset, budget: Budget, draw: int = 0) -> HeldOut:
    """Twin experiments on the validation frames, sized to `method`'s cost.

    Each `draw` has new stations and noise: 0 is to tune on, 1 to confirm, and 2 to select. With frames enough
    for two, the last has frames of its own, and with enough for three, each has.
    """
    values = model.domain.mean.size * model.future
    members = max(model.methods.calibration.inner_members, CALIBRATED_MEMBERS)
    affordable = (_VALUES_IN_A_SAMPLERS_RUN if method.needs else _VALUES_IN_A_RUN) // (members * values)
    enough = max(_ENOUGH_WINDOWS, _ENOUGH_VALUES // values)
    windows = int(min(max(affordable, WINDOWS_TO_FORGET), enough, budget.windows))
    networks = (*_SPARSE, _DENSE) if is_deterministic(model) else _SPARSE

    stretches = dataset.stretches(dataset.validation)
    each = min(windows, (max(map(len, stretches)) - model.past) // model.future)
    length = model.past + each * model.future
    runs = [x[first : first + length] for x in stretches for first in range(0, len(x) - length + 1, length)]
    count = len(networks) * min(windows // each, _MOST_REPEATS * len(runs))
    offset = draw * min(len(runs) // count, _DRAWS) // _DRAWS
    chosen = [runs[i * len(runs) // count + offset] for i in range(count)]
    cases = [
        _twin(model, dataset, frames, networks[i % len(networks)], draw * count + i)
        for i, frames in enumerate(chosen)
    ]
    return HeldOut(cases, Rules(True, int(_SPIN_UP_SHARE * each * model.future)), len(networks))


def without_a_head_start(model: Model, cases: HeldOut) -> HeldOut:
    """The `cases`, with cold starts if they are too short to forget an initial ensemble at the truth.

    They would otherwise compare forecasts from a field that no user knows, and not filters.
    """
    if cases.frames >= WINDOWS_TO_FORGET * model.future:
        return cases
    return dataclasses.replace(cases, cases=[case._replace(start=None) for case in cases.cases])


def varied_twins(model: Model, dataset: Dataset, budget: Budget) -> Iterator[tuple[HeldOut, bool]]:
    """Short twin experiments, each with a random observing network; and whether each is held out."""
    random = np.random.default_rng(0)
    choices = [_lively_runs(model, dataset, starts) for starts in (dataset.training, dataset.validation)]
    densities = (0.03, 1.0) if len(model.space) == 1 else (0.004, 0.12)
    count = int(np.clip(min(budget.windows / 16, len(dataset.fields) // 4), *_VARIED_RUNS))
    gap = gap_above(model.domain.floor, np.where(dataset.known, dataset.fields, np.nan))
    for run in range(count * all(len(frames) for frames, _ in choices)):
        held_out = run % _HELD_OUT_EVERY == 0
        density, noise = (math.exp(random.uniform(*np.log(ends))) for ends in (densities, (0.03, 1.5)))
        network = ObservingNetwork((density,) * 3, noise, run % 4 > 0, 1, exact_on_bounds=run % 3 > 0)
        frames = random.choice(choices[held_out][0], p=choices[held_out][1])
        rescaled = _rescaled(model, dataset, frames, _STRONGER ** random.uniform(-1, 1), gap)
        yield HeldOut([_twin(model, rescaled, frames, network, run)], Rules(True)), held_out


def gap_above(floor: ArrayLike, fields: ArrayLike) -> np.ndarray:
    """Each variable's least rise above a `floor` that it rests on, in `fields`, `(any, channel, ...)`.

    A radar or a tipping bucket reports nothing between no rain and its resolution. Other variables get zero.
    """
    heights = np.moveaxis(np.asarray(fields) - np.asarray(floor), 1, 0)
    axes = tuple(range(1, heights.ndim))
    least = heights.min(axes, where=heights > ON_A_BOUND, initial=np.inf)
    return np.where(np.any(heights <= ON_A_BOUND, axes) & np.isfinite(least), least, np.float32(0))


def initial_ensemble(truth: Any, draws: Any) -> Any:
    """Members around `truth`, one fewer than the `draws` of the climate that perturb them.

    Their centre is perturbed too, so that the truth is statistically like one more member. From the truth
    itself a perfect simulator would never stray, and any setting would do.
    """
    return truth + _INITIAL_ERROR * (draws[1:] - draws[0])


def _twin(model: Model, dataset: Dataset, frames: np.ndarray, network: ObservingNetwork, seed: int) -> Case:
    """A twin experiment on those `frames` of the dataset. The first `past` give the initial ensemble."""

    def as_states(fields: Any) -> np.ndarray:
        return np.asarray(model.domain.channels_last(jnp.asarray(fields)))

    random = np.random.default_rng(seed)
    later = frames[model.past :]
    truth = np.asarray(model.to_states(jnp.where(dataset.known[later], dataset.fields[later], np.nan)))
    noise = as_states(random.standard_normal(dataset.known[later].shape, np.float32))
    if network.exact_on_bounds:
        noise = np.where(as_states(Gridded(truth, 0.0).on_a_bound(model)), np.float32(0), noise)
    seen = as_states(network.mask(model, len(later), random))
    std = np.broadcast_to(network.noise * as_states(model.domain.normalisation.unit), truth.shape)
    auxiliary = None if dataset.auxiliary is None else dataset.auxiliary[later]
    observations = Gridded(np.where(seen, truth + std * noise, np.nan), std, auxiliary=auxiliary)

    firsts = random.choice(dataset.training, CALIBRATED_MEMBERS + 1)
    draws = dataset.fields[firsts[:, None] + np.arange(dataset.window)]
    window = dataset.fields[np.pad(frames[: model.past], (model.future, 0), "edge")]
    frame = 0 if dataset.numbers is None else int(dataset.numbers[later[0]])
    return Case(initial_ensemble(window, draws), frame, seed, observations, Gridded(truth, 0.0))


def _lively_runs(model: Model, dataset: Dataset, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unbroken runs of frames, and sampling weights by how much each changes: a dry day teaches little."""
    longest = max(map(len, dataset.stretches(dataset.validation))) - dataset.window + 1
    later = model.future * (min(_VARIED_WINDOWS, -(-longest // model.future)) - 1)
    firsts = starts[np.isin(starts + later, starts)]
    firsts = firsts[np.searchsorted(starts, firsts + later) - np.searchsorted(starts, firsts) == later]
    frames = firsts[:, None] + np.arange(later + dataset.window)
    change = np.array([np.abs(b - a).mean() for a, b in itertools.pairwise(dataset.fields)])
    liveliness = change[frames[:, :-1]].mean(axis=1, dtype=float) + 1e-9
    return frames, liveliness / liveliness.sum()


def _rescaled(model: Model, dataset: Dataset, frames: np.ndarray, factor: float, gap: np.ndarray) -> Dataset:
    """`dataset` with those `frames` scaled by `factor` above their floor, if the model is heavy-tailed.

    The `gap` above the floor is the instrument's, and stays empty.
    """
    if not model.domain.is_heavy_tailed:
        return dataset
    fields = dataset.fields.copy()
    fields[frames] = quickly_compiled(_scaled)(model._for_jit().domain, fields[frames], factor, gap)
    return dataclasses.replace(dataset, fields=fields)


def _scaled(domain: Domain, fields: Array, factor: float, gap: Array) -> Array:
    scaling, floor = domain.normalisation, domain.floor
    lowest = scaling.to_values(floor)
    scaled = scaling.to_fields(lowest + factor * (scaling.to_values(fields) - lowest))
    least = floor + gap.reshape(-1, *[1] * len(domain.space))
    scaled = jnp.where(fields > floor + ON_A_BOUND, jnp.maximum(scaled, least), scaled)
    return domain.sea * jnp.where(floor > -1e2, scaled, fields)
