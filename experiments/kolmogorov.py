"""Kolmogorov flow: python -m experiments.kolmogorov --config=experiments/configs/kolmogorov.py"""

from functools import partial

from jax import Array
from ml_collections import ConfigDict

from experiments.common import runner, twins
from jenjoi.systems import kolmogorov, patterns


def observe(key: Array, truth: Array, config: ConfigDict) -> Array:
    return patterns.observe(key, truth, patterns.grid(truth.shape, config.points), config.noise)


SYSTEM = twins.System(
    "kolmogorov",
    kolmogorov.simulate,
    partial(kolmogorov.simulate, reflected=True),
    observe,
    view=kolmogorov.vorticity,
)

if __name__ == "__main__":
    runner.launch(SYSTEM)
