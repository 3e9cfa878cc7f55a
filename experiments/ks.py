"""Kuramoto-Sivashinsky: python -m experiments.ks --config=experiments/configs/ks.py"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from ml_collections import ConfigDict

from experiments.common import runner, twins
from jenjoi.systems import ks, patterns


def record(key: Array, frames: int, **physics: Any) -> Array:
    return ks.simulate(key, frames, **physics)[None]


def observe(key: Array, truth: Array, config: ConfigDict) -> Array:
    where, noise = jax.random.split(key)
    known: dict[str, Array | bool] = {
        "bernoulli": patterns.bernoulli(where, truth.shape, config.probability),
        "sine": patterns.sine(truth.shape),
        "exponential": patterns.exponential(where, truth.shape),
        "forecast": False,
    }
    if config.pattern not in known:
        raise ValueError(f"unknown pattern {config.pattern!r}; expected one of {list(known)}")
    return patterns.observe(noise, truth, known[config.pattern], config.noise)


def step(config: ConfigDict) -> Callable[[Array], Array]:
    return lambda state: ks.solve(state, 2, **config.physics)[-1]


SYSTEM = twins.System("ks", ks.simulate, record, observe, step=step)

if __name__ == "__main__":
    runner.launch(SYSTEM)
