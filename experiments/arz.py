"""Highway traffic: python -m experiments.arz --config=experiments/configs/arz.py"""

from functools import partial

from experiments.common import runner, twins
from jenjoi.systems import arz

_FREE_FLOW = 15.5  # m/s. As in the paper, runs with no jams to find are left out.

SYSTEM = twins.System(
    "arz",
    simulate=partial(arz.simulate, with_density=True),
    record=lambda key, frames: arz.simulate(key, frames)[None],
    observe=lambda key, run, config: arz.probes(key, run, config.probes),
    state=lambda run: run[..., 0],
    holds=("speed", "density"),
    scored=lambda run: run[..., 0].mean() < _FREE_FLOW,
    unit=10.0,  # The paper scores v / 10 − 1.
)

if __name__ == "__main__":
    runner.launch(SYSTEM)
