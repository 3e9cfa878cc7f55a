"""Trial runs of the filter on held-out frames, seen through made-up observing networks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.cycle import driver
from jenjoi.methods import Method, State
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.observations import Gridded
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.calibration.search import run_scores


class Network(NamedTuple):
    """The share of cells seen in a frame, by number of space axes; their error; whether they stay put."""

    densities: tuple[float, float, float]
    noise: float
    fixed: bool
    fewest: int = 3


# Those that leave small errors, and those that leave large ones. Fixed stations leave lasting gaps, and only
# a gap tests distant covariances and repeated forecasts.
TIGHT = (Network((1.0, 0.25, 0.1), 0.3, False), Network((0.5, 0.1, 0.05), 0.1, False))
LOOSE = (Network((0.25, 0.02, 0.01), 0.3, True), Network((0.08, 0.02, 0.01), 0.2, False))

_MOST_REPEATS = 3  # Of one stretch, each time with other noise.
_FIRST_ERROR = 0.05
_SPIN_UP_SHARE = 0.1


class Twin(NamedTuple):
    """One run's start, its observations, and its truth as fields."""

    state: State
    observations: Gridded
    truth: np.ndarray


def twins(model: Model, dataset: Dataset, networks: tuple[Network, ...], windows: int) -> list[Twin]:
    """A run of at most that many `windows` for each of the `networks`. All have one length."""
    breaks = np.flatnonzero(np.diff(dataset.validation) > 1) + 1
    stretches = [np.arange(s[0], s[-1] + dataset.window) for s in np.split(dataset.validation, breaks)]
    each = min(windows, (max(map(len, stretches)) - model.past) // model.future)
    length = model.past + each * model.future
    runs = [s[i : i + length] for s in stretches for i in range(0, len(s) - length + 1, length)]
    count = len(networks) * min(windows // each, _MOST_REPEATS * len(runs))
    return [
        twin_on(model, dataset, runs[i * len(runs) // count], networks[i % len(networks)], i)
        for i in range(count)
    ]


def twin_scores(model: Model, method: Method, twin: Twin) -> Array:
    """The `run_scores` of `model` on `twin`."""
    return quickly_compiled(_scores)(model.replace(labels=None), method, twin)


def _scores(model: Model, method: Method, twin: Twin) -> Array:
    ensemble = model.to_fields(driver.run(model, method, twin.state, twin.observations).ensemble)
    first = int(_SPIN_UP_SHARE * len(twin.truth))
    return run_scores(
        ensemble[:, first:], twin.truth[first:], None if model.surface is None else model.surface.areas
    )


def twin_on(model: Model, dataset: Dataset, frames: np.ndarray, network: Network, seed: int) -> Twin:
    """The run over those `frames` of the dataset, whose first ones are its past."""
    random, later = np.random.default_rng(seed), frames[model.past :]
    truth = np.where(dataset.known[later], dataset.fields[later], np.nan)
    noise = model.channels_last(jnp.asarray(random.standard_normal(truth.shape, np.float32)))
    values = model.to_states(jnp.where(_seen(model, network, len(truth), random), truth, np.nan))
    std = jnp.broadcast_to(model.channels_last(network.noise * model.normalisation.unit), values.shape)
    auxiliary = None if dataset.auxiliary is None else dataset.auxiliary[later]

    # The truth lies among the members as one of them does.
    others = dataset.fields[
        random.choice(dataset.training, CALIBRATED_MEMBERS + 1)[:, None] + np.arange(dataset.window)
    ]
    window = dataset.fields[np.pad(frames[: model.past], (model.future, 0), "edge")] + _FIRST_ERROR * (
        others[1:] - others[0]
    )
    frame = jnp.int32(0 if dataset.numbers is None else dataset.numbers[later[0]])
    state = State(jnp.asarray(window), jax.random.key_data(jax.random.key(seed)), None, frame=frame)
    return Twin(state, Gridded(values + std * noise, std, auxiliary=auxiliary), truth)


def _seen(model: Model, network: Network, frames: int, random: np.random.Generator) -> np.ndarray:
    """The mask, `(frames, channel, *space)`."""
    shape, cells = (frames, *model.mean.shape), math.prod(model.mean.shape)
    density = max(network.densities[len(model.space) - 1], min(network.fewest / cells, 2 / 3))
    if network.fixed:
        ranks = random.permutation(cells).reshape(shape[1:])
        return np.broadcast_to(ranks < round(density * cells) * model.grid.areas, shape)
    return random.random(shape) < density * model.grid.areas
