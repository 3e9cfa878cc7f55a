"""The linear-Gaussian baseline: both of its forms against independent answers, its fit, and `fill`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, stats

import jenjoi
from experiments import linear_gaussian
from jenjoi import metrics
from jenjoi.cli import main
from jenjoi.gaussian.base import Reports
from jenjoi.gaussian.kriging import Kriging
from jenjoi.gaussian.matern import Matern
from jenjoi.gaussian.tiles import Tiles
from jenjoi.gaussian.trend import Trend
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.budget import Budget
from jenjoi.training.fits.nonlinearity import chance_lead
from jenjoi.training.held_out.scores import Scores
from jenjoi.training.tuning.tune import select

pytestmark = pytest.mark.usefixtures("optimised")

RANDOM = np.random.default_rng(0)
TRUTH = linear_gaussian.simulate(RANDOM, 24)
NOISY = TRUTH + linear_gaussian.NOISE * RANDOM.standard_normal(TRUTH.shape)
GAPPY = np.where(RANDOM.random(TRUTH.shape) < 0.5, NOISY, np.nan)
EXACTLY = {"method": "kalman", "screen": False}


def by_dynamax(model, values, std):
    """Its smoother on the same matrices. A missing value gets a row of zeros."""
    precision = jax.config.jax_default_matmul_precision
    from dynamax.linear_gaussian_ssm import inference

    jax.config.update("jax_default_matmul_precision", precision)  # The import sets it, for all later tests.
    gaussian, scale, mean = model.gaussian, np.ravel(model.scale), np.ravel(model.mean)
    (rank, size), seen = gaussian.step.shape, ~np.isnan(values)
    readout, centre = (
        scale[:, None] * np.pad(gaussian.basis, [(0, 0), (0, size - rank)]),
        mean + scale * gaussian.trend.waves[0],
    )
    dynamics, noise = (
        gaussian.forecast(jnp.eye(size)),
        np.pad(gaussian.noise @ gaussian.noise.T, (0, size - rank)),
    )
    first = dynamics @ gaussian.climate @ gaussian.climate.T @ dynamics.T + noise
    params = inference.make_lgssm_params(
        jnp.zeros(size), first, dynamics, noise + 1e-7 * jnp.eye(size),
        jnp.asarray(seen[..., None] * readout), std**2 * jnp.eye(len(mean)),
    )  # fmt: skip
    found = inference.lgssm_smoother(params, jnp.asarray(np.where(seen, values - centre, 0)))
    moments = {
        kind: (
            centre + getattr(found, f"{kind}_means") @ readout.T,
            np.sqrt(np.einsum("ci,tij,cj->tc", readout, getattr(found, f"{kind}_covariances"), readout)),
        )
        for kind in ("filtered", "smoothed")
    }
    return moments, found.marginal_loglik - np.sum(~seen) * stats.norm.logpdf(0, 0, std)


def test_the_filter_the_smoother_and_the_likelihood_are_those_of_dynamax(gaussian_model):
    moments, log_likelihood = by_dynamax(gaussian_model, GAPPY, 0.5)
    for lag, kind in [(0, "filtered"), (len(GAPPY), "smoothed")]:
        result = jenjoi.filter(gaussian_model, GAPPY, 0.5, lag=lag, **EXACTLY)
        np.testing.assert_allclose([result.mean, result.spread], moments[kind], atol=3e-3)
        assert result.log_likelihood == pytest.approx(float(log_likelihood), abs=0.02)


def test_the_fitted_model_filters_as_the_true_one_does_and_its_members_are_draws(gaussian_model):
    mean, variance = linear_gaussian.kalman_filter(TRUTH[0], GAPPY[1:])
    result = jenjoi.filter(gaussian_model, GAPPY[1:], 0.5, TRUTH[:1], 2000, **EXACTLY)
    assert np.sqrt(np.mean((result.mean - mean) ** 2 / variance)) < 0.15
    np.testing.assert_allclose(result.spread, np.sqrt(variance), rtol=0.07)
    ahead = np.asarray(jenjoi.forecast(gaussian_model, 23, result.state, method="kalman").ensemble)
    window = np.cov(ahead[:, -2:].reshape(2000, -1).T)
    record = linear_gaussian.simulate(np.random.default_rng(0), 4000)  # The one that the model was fitted to.
    np.testing.assert_allclose(window, np.cov(np.hstack([record[:-1], record[1:]]).T), atol=0.1)


def test_a_cut_a_saved_state_and_another_lag_change_nothing(gaussian_model, tmp_path):
    whole = jenjoi.filter(gaussian_model, GAPPY, 0.5, lag=3, **EXACTLY)
    parts = list(jenjoi.stream(gaussian_model, GAPPY, 0.5, lag=3, chunk=12, **EXACTLY))
    np.testing.assert_allclose(np.hstack([part.ensemble for part in parts]), whole.ensemble, atol=1e-4)
    jenjoi.save(parts[0].state, tmp_path / "state")
    rest = jenjoi.filter(gaussian_model, GAPPY[12:], 0.5, jenjoi.load(tmp_path / "state"), **EXACTLY)
    np.testing.assert_allclose(rest.mean[-1], whole.mean[-1], atol=1e-4)
    np.testing.assert_allclose(rest.spread[-1], whole.spread[-1], atol=1e-4)


def test_correlated_errors_are_exact(gaussian_model):
    errors = 0.25 * 0.8 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    result = jenjoi.filter(gaussian_model, GAPPY[:1], error_covariance=errors, **EXACTLY)
    blind = jenjoi.filter(gaussian_model, np.nan * GAPPY[:1], 1.0, members=20_000, **EXACTLY)
    prior, centre, seen = np.cov(blind.ensemble[:, 0].T), np.asarray(blind.mean[0]), ~np.isnan(GAPPY[0])
    total, innovation = (prior + errors)[seen][:, seen], (GAPPY[0] - centre)[seen]
    gain = prior[:, seen] @ np.linalg.inv(total)
    np.testing.assert_allclose(result.mean[0], centre + gain @ innovation, atol=0.03)
    np.testing.assert_allclose(result.spread[0], np.sqrt(np.diag(prior - gain @ prior[seen])), rtol=0.02)
    assert result.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(innovation, cov=total), abs=0.1
    )
    for wrong in (errors[:3], -errors):
        with pytest.raises(ValueError, match="error_covariance"):
            jenjoi.filter(gaussian_model, GAPPY, error_covariance=wrong)


@pytest.mark.parametrize(("cells", "tolerance"), [(100, 2e-3), (900, 0.1)])
def test_kriging_by_tiles_is_the_dense_posterior(cells, tolerance):
    """Exactly while a tile can take every report, and to a tenth of the spread beyond."""
    random = np.random.default_rng(0)
    positions, covariates = random.uniform(0, cells**0.5, (cells, 2)), random.standard_normal((cells, 1))
    tilts = {"shear": jnp.array([[[0, 0.5], [0, 0]]]), "velocity": jnp.array([[[0, 0], [1.5, -1], [0, 0.5]]])}
    kernel = Matern.guessed(positions, covariates, 1).replace(**tilts)
    trend = Trend((), jnp.zeros((1, cells)), jnp.zeros(1))
    kriging = Kriging(trend, kernel, Tiles.of(positions, np.ones(cells, bool)), 2)
    places, frames = np.tile(kernel.places, (3, 1)), np.repeat([0.0, 1, 2], cells)
    prior = np.asarray(
        jax.jit(Matern.between)(kernel.of(0), places[:, None], places, frames[:, None] - frames), float
    )
    seen = random.random(3 * cells) < 0.4
    total = prior[seen][:, seen] + 0.01 * np.eye(seen.sum())
    values = np.full(3 * cells, np.nan, np.float32)
    values[seen] = np.linalg.cholesky(total) @ random.standard_normal(seen.sum())

    reports = Reports.of_cells(values.reshape(3, -1), 0.01)
    found, log_likelihood = quickly_compiled(_middle_frame)(kriging, reports)
    cross = prior[cells : 2 * cells, seen]
    covariance = prior[cells : 2 * cells, cells : 2 * cells] - cross @ np.linalg.solve(total, cross.T)
    spread = np.sqrt(np.diag(covariance))
    assert (
        np.sqrt(np.mean((found.mean - cross @ np.linalg.solve(total, values[seen])) ** 2 / spread**2))
        < tolerance
    )
    wider = np.sqrt(found.variance) / spread - 1  # Fewer reports can only widen it.
    assert wider.min() > -0.01 and np.sqrt(np.mean(wider**2)) < max(tolerance / 2, 0.01)
    assert np.std(found.anomalies / spread) == pytest.approx(1, abs=0.1)
    expected = stats.multivariate_normal.logpdf(values[seen], cov=total)
    assert log_likelihood == pytest.approx(expected, abs=0.1 * tolerance * seen.sum())


def _middle_frame(kriging, reports):
    def frame(memory, given):
        return kriging.predict_and_update(memory, given[1], given[0], jax.random.key(given[0]))[:2]

    memory, logs = jax.lax.scan(frame, kriging.unknown(20, 2, jax.random.key(9)), (jnp.arange(3), reports))
    return kriging.posterior(memory, 1, None), logs.sum()


def test_a_model_of_an_earlier_release_gets_a_gaussian_part_from_its_surrogate(gaussian_model):
    old, new = (
        jenjoi.filter(m, GAPPY, 0.5, **EXACTLY)
        for m in (gaussian_model.replace(gaussian=None), gaussian_model)
    )
    assert np.sqrt(np.mean(((old.mean - new.mean) / new.spread) ** 2)) < 0.1


def test_seasons_are_found_and_noise_is_not_taken_for_them():
    frames, noise = np.arange(2000), np.random.default_rng(0).standard_normal((2000, 30), np.float32)
    wave = np.sin(2 * np.pi * frames / 100)[:, None]
    trend, rest = Trend.fit(2 * wave + np.exp(0.5 * wave) * noise, frames, [100.0])
    centre, size = trend.at(25)
    assert (centre.mean(), size / trend.at(75)[1]) == pytest.approx((2, np.e), rel=0.05)
    assert np.abs(trend.waves[3:]).max() < 0.04 and rest.std() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_drift_that_turns_with_the_time_of_day_is_learned_and_saved(tmp_path):
    random, hours = np.random.default_rng(0), pd.date_range("2001", periods=2200, freq="h")
    frames, eastward = random.standard_normal((2200, 10)), (1 + np.sin(2 * np.pi * (hours.hour - 3) / 24)) / 2
    for t, share in enumerate(eastward[1:]):
        frames[t + 1] += 0.95 * (share * np.roll(frames[t], 1) + (1 - share) * np.roll(frames[t], -1))
    record = xr.DataArray(frames, {"time": hours}, ["time", "x"], "u")
    jenjoi.save(jenjoi.train(record[:2000], method="kalman", periodic=True, bounds=False), tmp_path / "model")
    model, later = jenjoi.load(tmp_path / "model"), record[2000:]
    steady = model.replace(gaussian=model.gaussian.replace(swing=None))
    seen = later.where(np.arange(200)[:, None] % 2 == np.zeros(10))
    ours, theirs = (
        float(((jenjoi.filter(x, seen, 0.01, **EXACTLY).mean - later)[1::2] ** 2).mean())
        for x in (model, steady)
    )
    # The true dynamics leave an error of 1. The weights halve the swing, so a quarter of its cost stays.
    assert ours - 1 < 0.5 * (theirs - 1)


def test_a_lead_on_a_few_frames_of_a_smooth_field_is_chance(gaussian_model):
    frames = linear_gaussian.simulate(np.random.default_rng(1), 5000)
    variances = np.linalg.eigvalsh(np.cov(frames.T))
    patterns = variances.sum() ** 2 / np.sum(variances**2)
    assert gaussian_model.gaussian.degrees_of_freedom == pytest.approx(patterns, rel=0.15)

    class Cases:
        def scores(self, model, method):
            sums = np.ones((len(Scores._fields), 1, 1))
            sums[1], sums[2] = {"kalman": 1.0, "transform": 0.92}[model.method], 0
            return Scores.of_runs([sums], 1)

    def winner(held_out):
        candidates = [gaussian_model.replace(method=name) for name in ("kalman", "transform")]
        return select(candidates, Cases(), Budget(), chance=chance_lead(gaussian_model, held_out))[0].method

    assert (winner(6), winner(600)) == ("kalman", "transform")


@pytest.mark.slow
def test_a_gaussian_field_gets_kalman_without_a_network_and_a_chaotic_one_transform(capsys):
    linear = jenjoi.train([linear_gaussian.simulate(np.random.default_rng(0), 3000)], periodic=True)
    assert linear.method == "kalman" and linear.history is None
    same = (jenjoi.filter(linear, GAPPY, 0.5, method=method).ensemble for method in (None, "kalman"))
    np.testing.assert_array_equal(*same)
    chaotic = jenjoi.train(
        [jenjoi.systems.lorenz96.simulate(jax.random.key(0), 4000)], periodic=True, steps=400
    )
    assert chaotic.method == "transform"
    assert chaotic.settings["held_out"]["transform"] < 0.8 * chaotic.settings["held_out"]["kalman"]


def smooth_images(frames, shape=(24, 30)):
    fields = ndimage.gaussian_filter(
        np.random.default_rng(1).standard_normal((frames, *shape)), (1, 2.5, 2.5)
    )
    coords = {
        "time": pd.date_range("2001", periods=frames),
        "y": np.arange(shape[0]),
        "x": np.arange(shape[1]),
    }
    return xr.DataArray(20 + fields / fields.std(), coords, name="sst")


@pytest.mark.slow
def test_one_image_is_filled_up_to_its_mask():
    truth = smooth_images(1)[0].drop_vars("time")
    sea, clouds = (truth.x + 0 * truth.y > 2).T, ((truth.x // 4 + truth.y // 4) % 3 == 0).T
    gappy = truth.where(sea & ~clouds)
    result = jenjoi.fill(gappy, mask=sea, keep_observed=True)
    np.testing.assert_array_equal(result.mean.notnull(), sea)
    np.testing.assert_array_equal(result.observed, gappy.notnull())
    np.testing.assert_allclose(result.ensemble.where(result.observed)[3], gappy, rtol=1e-6)
    hidden = truth.where(sea & clouds).values
    skill, spread = (f(result.ensemble.values, hidden) for f in (metrics.skill, metrics.spread))
    assert skill < 0.2 and 0.5 < spread / skill < 2


@pytest.mark.slow
def test_the_command_fills_absent_days_and_sea_that_was_never_seen(tmp_path, capsys):
    truth = smooth_images(8)
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) < 0.5).where(abs(truth.x - 9) > 1)
    gappy.drop_isel(time=3).to_dataset().assign(mask=truth[0].drop_vars("time") * 0 + 1).to_netcdf(
        tmp_path / "in.nc"
    )
    assert (
        main(
            [
                "fill",
                str(tmp_path / "in.nc"),
                "--mask",
                "mask",
                "--every-step",
                "--out",
                str(tmp_path / "out.nc"),
            ]
        )
        == 0
    )
    found = xr.load_dataarray(tmp_path / "out.nc")
    assert found.notnull().all() and not found["sst_observed"][3].any() and found["sst_observed"][4].any()
    assert metrics.skill(found.values[:, 3], truth.values[3]) < 0.6
    assert metrics.skill(found.values[..., 9], truth.values[..., 9]) < 0.3
    assert "the model's method is kalman" in capsys.readouterr().out


@pytest.mark.slow
def test_a_station_counts_at_its_own_elevation():
    random, grid = np.random.default_rng(0), smooth_images(12)
    terrain = (1000 + 500 * np.sin(grid.x / 3) * np.cos(grid.y / 4)).T.rename("elevation")
    sites = pd.DataFrame(
        {"y": random.uniform(0, 23, 150), "x": random.uniform(0, 29, 150), "station": range(150)}
    )
    where = {dim: xr.DataArray(sites[dim], dims="station") for dim in "yx"}
    sites["elevation"] = terrain.interp(where).values + 300 * random.standard_normal(150)
    values = grid.interp(where) - 0.0065 * sites["elevation"].values + 0.1 * random.standard_normal((12, 150))
    table = values.drop_vars(["x", "y"]).to_dataframe().reset_index().merge(sites)
    known, new = table[table.station < 75], table[table.station >= 75]
    model = jenjoi.train(known, grid=np.nan * grid, auxiliary=terrain)
    result = jenjoi.filter(model, known)
    own, flat = (result.at(x).values for x in (new, new.drop(columns="elevation")))
    skill = metrics.skill(own, new["sst"].values)
    assert skill < 0.75 and metrics.skill(flat, new["sst"].values) > 2 * skill
    assert 0.6 < metrics.spread(own) / skill < 1.5
    assert 0.5 < model.settings["held_out"]["rmse"][0] / skill < 2
    with pytest.warns(UserWarning, match="has seen 75 of these stations"):
        assert "seen 75" in jenjoi.verify(model, known, folds=2).to_html()
