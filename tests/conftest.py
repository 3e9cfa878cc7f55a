"""Shared models and data. Compiling dominates the tests' time, so they reuse a few shapes."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings

import jenjoi
from experiments import linear_gaussian
from jenjoi.systems import ks, patterns

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # For the workers, which start later. Their BLAS threads would otherwise spin against each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The tests mostly compile, and XLA's older code generator does that three times as fast.
    if jax.__version_info__ < (0, 11):  # Later ones lack it, and abort on the flag.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()
    # Workers and subprocesses inherit the folder, and so compile each program once between them.
    if _CACHE not in os.environ:
        os.environ[_CACHE] = tempfile.mkdtemp(prefix="jenjoi-tests-")
        config.add_cleanup(lambda: shutil.rmtree(os.environ[_CACHE], ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ[_CACHE])
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_runtest_setup(item):
    # Unoptimised programs compile in half the time and run in four times as much, which suits small grids.
    quick = not {"ks_model", "ks_twin", "system", "optimised"} & set(item.fixturenames)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)
    jax.config.update("jax_disable_most_optimizations", quick)


_CACHE = "JAX_COMPILATION_CACHE_DIR"
FRAMES = 6  # Of every run on the weather model.


@pytest.fixture(autouse=True)
def few_programs():
    """Each program maps hundreds of pieces of memory, and Linux allows a process only 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture
def optimised():
    """Marks a test whose runs are long enough to be worth the optimiser's time."""


@pytest.fixture(scope="session")
def ks_model():
    return jenjoi.load("ks")


@pytest.fixture(scope="session")
def exact_model():
    return linear_gaussian.exact_model()


@pytest.fixture(scope="session")
def gaussian_model():
    """With no training, a model is the Gaussian of its data."""
    record = linear_gaussian.simulate(np.random.default_rng(0), 4000)
    return jenjoi.train([record], 1, 1, periodic=True, steps=0, marginal=True, calibrate=False)


@pytest.fixture(scope="session")
def ks_twin():
    """Initial frames, observations with noise 0.5, and the truth, for 60 frames."""
    keys = jax.random.split(jax.random.key(77), 3)
    # A spin-up is chaotic, and would give another truth wherever rounding differs.
    start = np.load(Path(__file__).parent / "fixtures" / "ks-start.npy")
    initial, truth = np.split(np.asarray(ks.solve(start, 64)), [4])
    return (
        initial,
        np.array(patterns.observe(keys[1], truth, patterns.bernoulli(keys[2], truth.shape), 0.5)),
        truth,
    )


@pytest.fixture(scope="session")
def weather():
    """Daily pressure in Pa on 7 x 9 cells across the Greenwich meridian: smooth, drifting east, with land."""
    random = np.random.default_rng(0)
    smooth = np.exp(-(np.subtract.outer(np.arange(16), np.arange(16)) ** 2) / 8)
    state, frames = np.zeros((16, 16)), []
    for _ in range(450):
        state = 0.9 * np.roll(state, 1, axis=1) + smooth @ random.standard_normal((16, 16)) @ smooth
        frames.append(state[4:11, 5:14])
    values = 101_000 + 120 * np.array(frames[50:]) + 50 * np.arange(7)[:, None]
    values[:, :2, :2] = np.nan
    coords = {
        "time": pd.date_range("2001-01-01", periods=400),
        "lat": ("lat", 40 + 2.5 * np.arange(7), {"units": "degrees_north"}),
        "lon": ("lon", -10 + 2.5 * np.arange(9), {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, list(coords), "slp", {"units": "Pa", "long_name": "pressure"})


@pytest.fixture(scope="session")
def weather_model(weather):
    return jenjoi.train(weather[:360], steps=0, calibrate=False)


@pytest.fixture
def truth(weather):
    return weather[380 : 380 + FRAMES].copy()


@pytest.fixture
def sparse(truth):
    """A sixth of the sea, without noise."""
    return truth.where(np.random.default_rng(1).random(truth.shape) < 1 / 6)


@pytest.fixture
def stations(sparse):
    return sparse.to_dataframe().dropna().reset_index()


@pytest.fixture
def shared_data():
    """The path of an outside data file, or a skip."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        return path if path.exists() else pytest.skip(f"{name} is not available")

    return find


@pytest.fixture
def compilations():
    """A context that lists XLA compilations."""

    @contextlib.contextmanager
    def listing():
        events = []

        def listen(event, duration, **_):
            if event.endswith("backend_compile_duration"):
                events.append(event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield events
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return listing
