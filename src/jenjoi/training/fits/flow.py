"""Fitting the flow, a quadratic differential equation, to pairs of frames."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jenjoi.networks.flow import Symbols
from jenjoi.runtime.arrays import require_count
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive.dataset import Dataset

_INPUT_NOISE = 0.02
_BATCH = 4
_RATE = 0.01


@dataclasses.dataclass(frozen=True)
class FlowFit:
    """Asks `jenjoi.train` to fit a quadratic differential equation, for the network to correct.

    Attributes:
        steps: Optimiser steps, on four pairs of frames each.
        substeps: Runge-Kutta steps per frame; about the most cells that anything crosses in a frame.
    """

    steps: int = 1500
    substeps: int = 6

    def __post_init__(self) -> None:
        require_count(self.steps, "FlowFit: steps")
        require_count(self.substeps, "FlowFit: substeps")


def initial_fit(symbols: Symbols, key: Array) -> tuple[Any, Any]:
    """The initial parameters, of a flow that leaves the field unchanged, and the optimiser's state."""
    params = jax.jit(symbols.init, static_argnums=1)(key, 1)
    return params, _optimiser(1).init(params)


def fit_steps(
    symbols: Symbols,
    fit: tuple[Any, Any],
    dataset: Dataset,
    key: Array,
    done: int,
    steps: int,
    placement: Placement,
) -> Iterator[tuple[Any, Any]]:
    """The parameters and the optimiser's state after each step from `done` to `steps`."""
    seed, fit = np.asarray(jax.random.key_data(key)).tolist(), placement.to_mesh(fit)
    for step in range(done, steps):
        random = np.random.default_rng([*seed, step])
        pairs = dataset.fields[random.choice(dataset.training, _BATCH)[:, None] + np.arange(2)]
        pairs[:, 0] += _INPUT_NOISE * random.standard_normal(pairs[:, 0].shape, np.float32)
        yield (fit := jax.block_until_ready(_step(symbols, steps, placement, fit, pairs)))


def _optimiser(steps: int) -> optax.GradientTransformation:
    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20, steps)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.98))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _step(
    symbols: Symbols, steps: int, placement: Placement, fit: tuple[Any, Any], pairs: Array
) -> tuple[Any, Any]:
    def loss(params: Any) -> Array:
        forecast = placement.split(lambda flow, x: flow(x), symbols.apply(params, 1), pairs[:, :1])
        return jnp.log(jnp.mean((forecast - pairs[:, 1:]) ** 2))

    params, optimiser = fit
    updates, optimiser = _optimiser(steps).update(jax.grad(loss)(params), optimiser)
    return placement.whole((optax.apply_updates(params, updates), optimiser))
