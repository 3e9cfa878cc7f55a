"""The bundled models against their simulators, on runs that they have not seen."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jenjoi
from jenjoi.systems import arz, kolmogorov


def young_turbulence(key):
    """A short spin-up, since the full one takes too long for a test."""
    return kolmogorov._coarse(kolmogorov.solve(kolmogorov._random_velocity(key), 10))[5:]


@pytest.mark.parametrize(
    ("name", "simulate"), [("arz", lambda key: arz.simulate(key, 60)[48:]), ("kolmogorov", young_turbulence)]
)
def test_a_bundled_model_forecasts_far_better_than_persistence(name, simulate):
    model = jenjoi.load(name)
    past, future = np.split(model.to_fields(simulate(jax.random.key(91)))[None], [model.past], axis=1)
    assert np.std(jax.jit(model.dynamics.expected_future)(past) - future) < 0.3 * np.std(
        past[:, -1:] - future
    )


def test_the_bundled_weights_stay_small():
    folder = Path(jenjoi.__file__).parent / "pretrained"
    for name, limit in {"ks": 5e6, "arz": 5e6, "kolmogorov": 15e6}.items():
        assert 1e5 < sum(path.stat().st_size for path in (folder / name).rglob("*")) < limit
