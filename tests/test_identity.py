"""The identity of a run: equal for the same inputs, in any process, and different for any other."""

import dataclasses
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import jenjoi
from jenjoi.methods import LETKF
from jenjoi.storage.identity import identity_of

RUN = np.random.default_rng(0).normal(size=(60, 8)).astype(np.float32)


def network(gain):
    class Own(jenjoi.Network):
        @nn.compact
        def __call__(self, fields, sigma, outputs):
            return gain * nn.gelu(nn.Dense(outputs)(fields))

    return Own()


def subclass(gain):
    class Own(LETKF):
        factor = gain

    return Own()


class Holder:
    def __init__(self, gain):
        self.gain, self.lock, self.whole = gain, threading.Lock(), self

    def step(self, x):
        return self.gain * x


def field(**attrs):
    return xr.DataArray(RUN, {"time": pd.date_range("2001", periods=60)}, ["time", "x"], "u", attrs)


INPUTS = {
    "array": lambda x: jnp.asarray(x * RUN),
    "shape": lambda x: RUN.reshape(x, -1),
    "mask": lambda x: np.ma.masked_greater(RUN, x),
    "key": jax.random.key,
    "attribute": lambda x: field(scale=x).to_dataset(),
    "coordinate": lambda x: field().assign_coords(x=x * np.arange(8)),
    "table": lambda x: pd.DataFrame({"station": ["a", "b" * x], "u": 1.0}),
    "graph": lambda x: x * sparse.eye_array(4),
    "set": lambda x: {"a", "b", "c" * x},
    "code": lambda x: [lambda y: y + 1, lambda y: y - 1][x - 1],
    "closure": lambda x: jax.jit(lambda y: x * jnp.sin(y)),
    "partial": lambda x: functools.partial(np.multiply, x),
    "bound": lambda x: Holder(x).step,
    "optimiser": lambda x: optax.adamw(optax.cosine_decay_schedule(0.1, 10 * x)),
    "network": network,
    "method": lambda x: dataclasses.replace(LETKF(), lag=x),
    "subclass": subclass,
}


def everything():
    return identity_of(**{name: make(1) for name, make in INPUTS.items()})


@pytest.mark.parametrize("make", INPUTS.values(), ids=INPUTS)
def test_an_input_counts_by_all_that_it_holds(make):
    assert identity_of(given=make(1)) == identity_of(given=make(1)) != identity_of(given=make(2))


@pytest.mark.slow
def test_another_process_finds_the_same_identity():
    code = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import test_identity as t"
    command = [sys.executable, "-c", f"{code}; print(t.everything())"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": "1"}, text=True)
    assert printed.strip() == str(everything())


def test_an_archive_counts_by_its_values_and_by_the_times_of_all_its_stretches(tmp_path):
    def trained(delay=1, gain=1):
        later = gain * field()[40:]
        parts = [field()[:40], later.assign_coords(time=later.time + pd.Timedelta(days=delay))]
        return jenjoi.train(parts, steps=0, calibrate=False, checkpoint=tmp_path)

    np.testing.assert_array_equal(trained().mean, trained().mean)
    for other in ({"delay": 180}, {"gain": 2}):
        with pytest.raises(ValueError, match=r"different (data|times)"):
            trained(**other)


def test_a_model_keeps_its_identity_on_disk_and_in_use(weather_model, tmp_path):
    jenjoi.save(weather_model, tmp_path / "model")
    assert weather_model.layout is not None
    same, other = jenjoi.load(tmp_path / "model"), weather_model.replace(inner_members=99)
    assert identity_of(model=same) == identity_of(model=weather_model) != identity_of(model=other)


@pytest.mark.parametrize("traceable", [True, False])
def test_a_simulator_counts_by_what_it_computes(traceable):
    calls = []

    def identity(gain=1, params=0.5):
        def step(x, params):
            calls.append(1)
            return gain * params * x

        return identity_of(model=jenjoi.from_simulator(step, [RUN], params=params, traceable=traceable))

    assert identity(gain=2) != identity() == identity() != identity(params=0.4)
