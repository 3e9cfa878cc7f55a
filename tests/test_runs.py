"""What a run must get right: of states, sources, late reports, other errors and the kriged model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from test_identity import RUN

import jenjoi
from jenjoi.assimilation import late, reports
from jenjoi.assimilation.sources import joined
from jenjoi.cycle import densities
from jenjoi.data.tables.standard_form import SOURCE
from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.base import Reports
from jenjoi.gaussian.kriging import Kriging
from jenjoi.gaussian.matern import Matern
from jenjoi.gaussian.tiles import Tiles
from jenjoi.gaussian.trend import Trend
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.fits.bounds import fitted_bounds

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def model(weather_model):
    return weather_model.replace(method="kalman")


def test_a_state_is_carried_into_the_basis_of_a_retrained_model(model, weather, truth):
    old = model.gaussian
    # The same dynamics in patterns of the other sign.
    retrained = model.replace(gaussian=old.replace(basis=-old.basis))
    earlier = weather[374:380]
    own, other = (jenjoi.filter(x, earlier, 20.0, screen=False).state for x in (retrained, model))
    right, found = (
        jenjoi.filter(retrained, np.nan * truth, 20.0, x, screen=False).mean[0] for x in (own, other)
    )
    assert np.nanstd(found - right) < 0.1 * np.nanstd(right - weather.mean("time"))
    assert [jenjoi.methods.Kalman()._revises(each, own) for each in (retrained, model)] == [True, False]


def test_correlated_errors_tell_of_what_the_basis_leaves_out():
    random, lags = np.random.default_rng(0), np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    basis, left, errors = random.normal(size=(8, 2)), random.uniform(0.2, 1, 8), 0.1 * 0.9**lags
    arrays = (jnp.asarray(x, "float32") for x in (basis, left, np.zeros((2, 2)), np.eye(2), np.eye(2)))
    gaussian = Autoregression(Trend((), jnp.zeros((1, 8)), jnp.zeros(1)), *arrays, ())
    values, operator = random.normal(size=6), np.linalg.inv(np.linalg.cholesky(errors[:6, :6])) @ np.eye(6, 8)
    white = Reports.of_cells(np.append(operator[:, :6] @ values, np.nan).astype("float32"), 1.0)

    def run(gaussian, white):
        tangent = lambda x: x @ np.pad(operator, [(0, 1), (0, 0)]).T.astype("float32")  # noqa: E731
        memory, logs, _ = gaussian.predict_and_update(
            gaussian.unknown(2, 1, KEY), white, 0, KEY, None, tangent
        )
        return gaussian.posterior(memory, 0, KEY), logs

    found, logs = quickly_compiled(run)(gaussian, white)
    prior = basis @ basis.T + np.diag(left)
    gain = prior[:, :6] @ np.linalg.inv(total := (prior + errors)[:6, :6])
    np.testing.assert_allclose(found.mean, gain @ values, atol=5e-3)
    np.testing.assert_allclose(found.variance, np.diag(prior - gain @ prior[:6]), rtol=0.01)
    right = stats.multivariate_normal.logpdf(values, cov=total) - np.linalg.slogdet(operator[:, :6])[1]
    assert logs == pytest.approx(right, abs=0.02)


@pytest.mark.parametrize("kind", ["laplace", "uniform", "logistic"])
def test_any_density_is_followed_after_a_jump(kind):
    values, x = np.array([0.5, 30, -12], "float32"), np.linspace(-40, 40, 400_001)[:, None]
    logs = lambda x: getattr(jax.scipy.stats, kind).logpdf(values, x, 0.02)  # noqa: E731
    target, noise, _ = jax.jit(lambda: densities._by_quadrature(logs, jnp.zeros(3), jnp.ones(3), values))()
    joint = getattr(stats, kind).logpdf(values, x, 0.02) - x**2 / 2
    weights = np.exp(joint - joint.max(axis=0))
    np.testing.assert_allclose(target / (1 + noise), np.sum(weights * x, 0) / weights.sum(0), atol=5e-3)


@pytest.mark.slow
def test_kriging_remembers_old_reports_and_counts_disagreement_in_a_cell():
    positions = np.random.default_rng(0).uniform(0, 3, (9, 2))
    kernel = Matern.guessed(positions, np.zeros((9, 0)), 1)
    trend = Trend((), jnp.zeros((1, 9)), jnp.zeros(1))
    kriging = Kriging(trend, kernel, Tiles.of(positions, np.ones(9, bool)), 2)
    cells, values = np.array([0, 4, 0]), np.array([1.0, -0.5, 0.6], "float32")
    frames, places, ones = np.arange(7), np.asarray(kernel.places)[cells], np.ones(3, "float32")
    first = Reports(values, 0.01 * ones, ones > 0, cells[:, None], ones[:, None], places, 0 * ones)
    given = jax.tree.map(lambda x: np.stack([x] * 7), first)._replace(mask=frames[:, None] < ones)

    def run(kriging, given):
        def frame(memory, inputs):
            memory, logs, _ = kriging.predict_and_update(memory, inputs[1], inputs[0], KEY)
            return memory, (kriging.posterior(memory, 0, KEY), logs)

        return jax.lax.scan(frame, kriging.unknown(2, 1, KEY), (frames, given))[1]

    found, logs = quickly_compiled(run)(kriging, given)
    between = jax.jit(Matern.between)
    total = between(kernel.of(0), places[:, None], places) + 0.01 * np.eye(3)
    cross = np.asarray(between(kernel.of(0), kernel.places[:, None], places, 1.0 * frames[:, None, None]))
    np.testing.assert_allclose(found.mean, cross @ np.linalg.solve(total, values), atol=2e-3)
    assert logs.sum() == pytest.approx(stats.multivariate_normal.logpdf(values, cov=total), abs=0.02)


@pytest.mark.parametrize("members", [2, 3, 10])
def test_what_a_point_adds_keeps_the_mean_and_adds_to_the_variance(members):
    values, draws = np.random.default_rng(0).normal(size=(2, members, 50)).astype("float32")
    found = reports._widened(20 + values, np.full(50, 0.3), draws.astype(float))
    np.testing.assert_allclose(
        [found.mean(0) - 20, found.var(0)], [values.mean(0), values.var(0) + 0.09], atol=1e-4
    )


def test_points_are_read_a_few_at_a_time(weather_model, stations, monkeypatch):
    result = jenjoi.filter(weather_model, stations, 20.0, method="kalman", screen=False)
    whole = result.at(stations)
    monkeypatch.setattr(reports, "_PLACES_AT_ONCE", 5), monkeypatch.setattr(reports, "_VALUES_AT_ONCE", 90)
    xr.testing.assert_identical(result.at(stations), whole)
    np.testing.assert_allclose(whole.mean("member"), result.reports["analysis"], rtol=1e-6)


def test_late_swaths_join_their_neighbours_and_each_can_be_corrected(model, truth):
    def swath(west, east, shift=0, name="satellite observation"):
        part = truth.where((truth.lon >= west) & (truth.lon <= east)) + shift
        return joined(model, [part.assign_attrs(source=name)], 20.0, None)

    west, east = swath(-10, 0), swath(0, 10, 1)
    for other in (east, swath(1, 10), swath(0, 10, 1, "other")):
        assert len(late.merged(model, west, other)) == len(west) + len(other)
    with pytest.warns(UserWarning, match=f"withdraws {truth[..., -1].count().item()}"):
        corrected = late.merged(model, late.merged(model, west, east), smaller := swath(0, 8, 2))
    assert corrected.groupby(SOURCE).size().tolist() == [len(west), len(smaller)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rejected|.*far outside")
def test_each_source_has_its_own_name_error_and_screening(model, weather):
    truth, random = weather[360:], np.random.default_rng(0)
    image, buoys = (
        (x + std * random.standard_normal(x.shape)).to_dataframe().dropna().reset_index()
        for x, std in [(truth[:, ::2, ::2], 400), (truth[:, 1::2, 1::2], 100)]
    )
    image.attrs = buoys.attrs = {"source": "feed"}
    buoys.loc[200, "slp"] += 30_000
    result = jenjoi.filter(model, [buoys, image], screen=[None, False])
    assert [result.std["slp in feed"], result.std["slp in feed [2]"]] == pytest.approx([100, 400], rel=0.3)
    assert result.reports["status"][200] == "outside the climate"


@pytest.mark.slow
def test_the_analysis_of_an_interval_reaches_into_earlier_chunks(model, truth):
    means = truth[:5, 3, 3:6].mean("time").to_dataframe().reset_index().assign(time=truth.time.values[4])
    chunks = list(jenjoi.stream(model, means, 20.0, chunk=2, interval=5, end=truth.time.values[-1]))
    right = xr.concat([x.mean for x in chunks], "time")[:5, 3, 3:6].mean("time")
    np.testing.assert_allclose(chunks[2].reports["analysis"], right, atol=0.1)


def test_a_simulator_is_told_seconds_and_its_noise_is_matched_by_name():
    run = xr.DataArray(100 * RUN, {"time": pd.date_range("2001", periods=60, freq="min")}, ["time", "x"], "u")
    clock = jenjoi.from_simulator(lambda x, time: 0 * x + time, run)
    found = jenjoi.filter(clock, np.nan * run[10:12], 1.0, method="bootstrap").mean[:, 0]
    np.testing.assert_allclose(found, [540, 600], atol=0.01)
    with pytest.raises(ValueError, match=r"noise names \['A'\]; expected some of \['a', 'b'\]"):
        jenjoi.from_simulator(lambda x: x, {"a": [RUN], "b": [RUN]}, noise={"A": 1.0})


def test_each_network_of_a_saved_model_keeps_its_own_settings(weather_model, tmp_path):
    class Own(jenjoi.Network):
        gain: float = 1.0
        activation: object = jnp.tanh

    def loaded(joint, given):
        jenjoi.save(
            weather_model.replace(network=Own(5.0), joint_network=joint), tmp_path / "m", overwrite=True
        )
        return jenjoi.load(tmp_path / "m", network=given)

    assert loaded(Own(2.0), Own(5.0)).joint_network == Own(2.0)
    other = Own(2.0, jnp.sin)
    assert loaded(other, [Own(), other]).joint_network == other
    with pytest.raises(ValueError, match="pass both"):
        jenjoi.load(tmp_path / "m", network=Own(5.0))


@pytest.mark.filterwarnings("ignore:found that")
@pytest.mark.parametrize(
    ("units", "shape", "limits"),
    [
        ("mg m-3", lambda z: np.exp(0.4 * z), (0, np.inf)),
        ("umol kg-1", lambda z: 200 + 45 * z, (0, np.inf)),
        (None, lambda z: np.exp(0.4 * z), (0, np.inf)),
        ("1", lambda z: np.tanh(0.4 * z), (-1, 1)),
        ("%", lambda z: 50 + 11 * z, (0, 100)),
        ("degC", lambda z: np.exp(0.3 * z), None),
        ("kg m-3", lambda z: 1025 + z, None),
        (None, lambda z: 0.2 * z, None),
    ],
)
def test_a_concentration_or_an_index_is_bounded_though_it_stays_clear(units, shape, limits):
    found = fitted_bounds(shape(np.random.default_rng(0).normal(size=(500, 1, 4))), ["q"], None, {"q": units})
    assert (found and (found.lower.item(), found.upper.item())) == limits
