"""Two ways to say the same thing give the same mean, spread and log-likelihood, on a grid and on sites."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats
from test_sites import SERIES

import jenjoi

pytestmark = pytest.mark.filterwarnings("ignore:std seems|the members|.*far outside")

SEEDS = range(4)
# Each pair compiles programs of its own, so not every property is tried on every one.
SLOW = pytest.mark.slow
GRID_KALMAN = pytest.param("grid", "kalman")
GRID_TRANSFORM = pytest.param("grid", "transform", marks=SLOW)
SITES_KALMAN = pytest.param("sites", "kalman", marks=SLOW)
SITES_TRANSFORM = pytest.param("sites", "transform", marks=SLOW)


def on(*pairs):
    return pytest.mark.parametrize(("domain", "method"), pairs, indirect=["domain"])


@pytest.fixture(scope="module")
def grid(weather_model, weather):
    return weather_model, weather[380:386]


@pytest.fixture(scope="module")
def sites():
    daily = SERIES[:126, :12].assign_coords(time=pd.date_range("2001", periods=126))
    return jenjoi.train(daily[:120], steps=0, calibrate=False), daily[120:]


@pytest.fixture
def domain(request):
    return request.getfixturevalue(request.param)


def drawn(domain, seed):
    """Gappy observations, from precise to poor. Odd seeds jump by five of the climate's deviations."""
    (model, truth), random = domain, np.random.default_rng(seed)
    unit = float(np.mean(model.scale))
    std = unit * 10 ** random.uniform(-1.5, 1)
    seen = truth + std * random.standard_normal(truth.shape)
    seen[3:] += 5 * unit * (seed % 2)
    seen = seen.where(random.random(seen.shape) < 0.4).assign_attrs(truth.attrs)
    table = seen.to_dataframe().dropna().reset_index()
    period = {"start": truth.time.values[0], "end": truth.time.values[-1]}
    return SimpleNamespace(model=model, seen=seen, table=table, std=std, unit=unit, period=period)


def assert_same(found, right, unit, hidden=0.0):
    for name in ("mean", "spread"):
        np.testing.assert_allclose(getattr(found, name), getattr(right, name), atol=0.01 * unit)
    assert found.log_likelihood == pytest.approx(float(right.log_likelihood) + hidden, rel=2e-3, abs=0.1)


@on(GRID_KALMAN, SITES_KALMAN, SITES_TRANSFORM)
def test_a_diagonal_covariance_is_its_std_and_labels_change_nothing(domain, method):
    for case in (drawn(domain, seed) for seed in SEEDS):
        values, options = case.seen.values, {"method": method, "screen": False}
        right = jenjoi.filter(case.model, values, case.std, **options)
        for found in (
            jenjoi.filter(
                case.model, values, error_covariance=case.std**2 * np.eye(values[0].size), **options
            ),
            jenjoi.filter(case.model, case.seen, case.std, **options),
        ):
            assert_same(found, right, case.unit)


@SLOW
def test_an_operator_that_only_looks_changes_nothing_for_kalman(grid):
    def looked_at(state):
        return state

    for case in (drawn(grid, seed) for seed in SEEDS):
        given, options = (case.model, case.seen.values, case.std), {"method": "kalman", "screen": False}
        found, right = (jenjoi.filter(*given, operator=x, **options) for x in (looked_at, None))
        assert_same(found, right, case.unit)


@on(GRID_KALMAN, GRID_TRANSFORM)
def test_a_gaussian_density_is_its_std_for_repeated_reports_too(domain, method):
    std = 0.1 * drawn(domain, 0).unit

    def density(y, x):
        return norm.logpdf(y, x, std)

    for case in (drawn(domain, seed) for seed in SEEDS):
        table, name = case.table, case.seen.name
        if method == "kalman":  # An ensemble perturbs each report, and so draws others for their mean.
            table = table.loc[[*table.index, 0]].reset_index(drop=True)
            table.loc[len(table) - 1, name] += 0.2 * case.unit
        right = jenjoi.filter(case.model, table, std, method=method, screen=False, **case.period)
        found = jenjoi.filter(case.model, table, log_density=density, method=method, **case.period)
        assert_same(found, right, case.unit)


@on(GRID_KALMAN, GRID_TRANSFORM, SITES_KALMAN)
def test_two_reports_from_one_place_are_their_mean_and_their_difference(domain, method):
    for case in (drawn(domain, seed) for seed in SEEDS):
        name, options = case.seen.name, {"method": method, "screen": False, **case.period}
        # Between the cells, the two also share what the model does not resolve.
        table = case.table.assign(station=case.table.groupby(["lat", "lon"]).ngroup().map("a{}".format))
        table["lon"] += 0.05 * (table["lon"] < 1)
        right = jenjoi.filter(case.model, table, case.std, **options)
        hidden = len(table) * stats.norm.logpdf(case.std, 0, 2 * case.std)
        for suffix in ["", "b"] if method == "kalman" else [""]:
            pairs = table.loc[table.index.repeat(2)].reset_index(drop=True)
            pairs[name] += case.std * np.tile([-0.5, 0.5], len(table))
            pairs["station"] += np.tile(["", suffix], len(table))
            found = jenjoi.filter(case.model, pairs, 2**0.5 * case.std, **options)
            assert_same(found, right, case.unit, hidden)


@on(SITES_KALMAN)
def test_the_number_of_members_changes_nothing(domain, method):
    for case in (drawn(domain, seed) for seed in SEEDS):
        options = {"method": method, "screen": False, **case.period}
        few, many = (jenjoi.filter(case.model, case.table, case.std, members=n, **options) for n in (2, 10))
        assert_same(few, many, case.unit)
        points = case.table[["time", "lat", "lon"]].assign(lon=lambda t: t.lon + 0.1 * (t.lon < 1))
        np.testing.assert_allclose(*(x.at(points).mean("member") for x in (few, many)), atol=0.01 * case.unit)
