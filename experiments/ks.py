"""Kuramoto-Sivashinsky: python -m experiments.ks --config=experiments/configs/ks.py"""

from pathlib import Path

import jax
from jax import Array
from ml_collections import ConfigDict

from experiments import runner
from jenjoi.systems import ks, patterns


def simulate(key: Array, frames: int, config: ConfigDict) -> Array:
    return ks.simulate(key, frames, length=config.length, frame_time=config.frame_time)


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


SYSTEM = runner.System(simulate, observe)

if __name__ == "__main__":
    runner.launch(SYSTEM, Path(__file__).parent / "configs" / "ks.py")
