"""The parts that fill gaps: moving kernels, profiles, the local variance, and the completion."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import jenjoi
from experiments import linear_gaussian
from experiments.scoreboard.rivals import specialists
from jenjoi.gaussian.base import Innovation, Posterior, Reports
from jenjoi.gaussian.completion import Guesses, completed, interpolated
from jenjoi.gaussian.kriging import Kriging
from jenjoi.gaussian.matern import Matern
from jenjoi.gaussian.moments import Layout, Moments, Shrinkage
from jenjoi.gaussian.tiles import Tiles
from jenjoi.gaussian.trend import Trend
from jenjoi.gaussian.volatility import Volatility
from jenjoi.model.normalisation import Bounds
from jenjoi.training.archive.record import read_record
from jenjoi.training.budget import Budget
from jenjoi.training.fill import _within, filled
from jenjoi.training.from_observations.filling import RIVALS, _Hidden, departures
from jenjoi.training.from_observations.linear import _lasting_share
from jenjoi.training.from_observations.pieces import _spread_out, read_gappy
from jenjoi.training.gaussian import likelihood

pytestmark = pytest.mark.usefixtures("optimised")


def rms(x):
    return float(np.sqrt(np.nanmean(np.square(x))))


def gappy_of(values):
    return read_gappy(read_record([values], False, False, None, None), None, 0.1, None, (2, 1), None, False)


def test_draws_of_a_moving_oblique_kernel_have_its_covariance():
    positions = np.indices((7, 7)).reshape(2, -1).T.astype(float)
    kernel = Matern.guessed(positions, np.zeros((49, 0)), 1).replace(
        variances=jnp.zeros((1, 3, 5)).at[0, 1, 0].set(1),
        range=jnp.full((1, 3), 1.5),
        shear=jnp.array([[[0, -1.0], [0, 0]]]),
        velocity=jnp.zeros((1, 3, 2)).at[0, 1].set(jnp.array([2.0, -1])),
    )
    trend = Trend((), jnp.zeros((1, 49)), jnp.zeros(1))
    kriging = Kriging(trend, kernel, Tiles.of(positions, np.ones(49, bool)), 2)
    draws = jax.jit(Kriging.prior, static_argnums=(2, 3))(kriging, jax.random.key(0), 1000, 2)
    gaps = (positions[:, None] - positions - [2, -1]) @ [[1, -1], [0, 1]]
    r = np.linalg.norm(gaps, axis=-1) / 1.5
    expected = (1 + r) * np.exp(-r - 1 / 5)
    stated = kernel.of(0).between(kernel.places[:, None], kernel.places, 1.0)
    np.testing.assert_allclose(stated, expected, atol=1e-5)
    found = draws[:, 1].T @ draws[:, 0] / 1000
    assert rms(found - expected) < 0.08 < 0.2 < rms(found - expected.T)


@pytest.mark.slow
def test_the_likelihood_finds_a_velocity_and_an_angle():
    random = np.random.default_rng(0)
    places, frames = random.uniform(0, 30, (1500, 2)), random.integers(6, size=1500)
    moved = (places - frames[:, None] * [2, -1]) @ np.array([[1, -1], [1, 1]]) / [15, 3]
    r = np.linalg.norm(moved[:, None] - moved, axis=-1)
    values = np.linalg.cholesky((1 + r) * np.exp(-r) + 0.01 * np.eye(1500)) @ random.standard_normal(1500)
    points = likelihood.Points(0 * frames, frames, frames, places, values, np.full(1500, 0.01))
    guess = Matern.guessed(places, places[:, :0], 1)
    kernel = likelihood.fitted_kernel(guess, points, [], True, Budget())[1].of(0)

    def variogram(shift, lapse):
        origin = jnp.zeros(2)
        return float(kernel.between(origin, origin) - kernel.between(jnp.array(shift), origin, lapse))

    assert variogram([1.0, 1], 0) < 0.2 * variogram([1.0, -1], 0)
    assert variogram([2.0, -1], 1) < 0.1 * variogram([0.0, 0], 1)


def weeks(random, days, day=24, cells=12):
    """A timetable that is sharp within the day, and off at weekends."""
    rush, sizes = random.gamma(0.5, size=(day, 1)), random.uniform(1, 3, cells)
    return np.concatenate([rush * sizes * (number % 7 < 5) for number in range(days)]).astype(np.float32)


def test_a_weekly_profile_is_found_and_noise_is_not_taken_for_one():
    random, frames = np.random.default_rng(0), np.arange(24 * 35)
    truth, noise = weeks(random, 42), random.standard_normal((24 * 35, 12), np.float32)
    trend, _ = Trend.fit(truth[frames] + noise, frames, [24.0], day=24)
    later = np.arange(24 * 35, 24 * 42)
    # The plain mean of five weeks would err by 0.45.
    assert rms(jax.vmap(trend.at)(later)[0] - truth[later]) < 0.4 < 0.6 < truth.std()
    assert trend.has_seasons and not trend.without_seasons().has_seasons
    assert Trend.fit(noise, frames, [24.0], day=24)[0].profile is None


def test_members_are_as_smooth_as_the_field_whatever_the_patterns_leave_out():
    fields = ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal((400, 200), np.float32), 3)
    moments = Moments([fields], Layout(np.ones((1, 200), bool), np.arange(200.0)[:, None], (False,)))
    white = moments.model(Trend((), jnp.zeros((1, 200)), jnp.zeros(1)), Shrinkage(rank=16))

    @jax.jit
    def members(model):
        return model.posterior(model.unknown(20, 1, jax.random.key(0)), 0, jax.random.key(1)).members

    ours, before = (
        rms(np.diff(members(x), 2)) / rms(np.diff(fields, 2)) for x in (moments.with_texture(white), white)
    )
    assert 0.7 < ours < 1.5 and before > 5


@pytest.mark.parametrize("lengths", [[30], [5] * 6])
def test_patterns_that_span_a_short_record_leave_nothing_out(lengths):
    random = np.random.default_rng(0)
    runs = [random.standard_normal((length, 200), np.float32) for length in lengths]
    moments = Moments(runs, Layout(np.ones((1, 200), bool), np.arange(200.0)[:, None], None))
    flat = Trend((), jnp.zeros((1, 200)), jnp.zeros(1))
    few, spanning = (moments.model(flat, Shrinkage(tapered=0.0, rank=rank)).left_out for rank in (4, 199))
    assert spanning.mean() < 2e-3 < 0.5 < few.mean()


def test_the_local_variance_is_the_two_sided_sum():
    increments, volatility = (
        np.random.default_rng(0).standard_normal((9, 2)) * [3, 1],
        Volatility.unknown(4, 2),
    )
    for step in increments:
        innovation = Innovation(jnp.zeros(2), jnp.ones(2), jnp.sum(step**2), jnp.int32(2), 0)
        volatility = volatility.updated(innovation, Posterior(step, jnp.full(2, 0.25), None))
    chosen = volatility._replace(evidence=jnp.zeros((4, 4)).at[0, 1].set(100))
    for back in range(4):
        weights = np.exp(-np.abs(np.arange(9) - 8 + back) / 2)
        squares = weights @ increments**2
        overall = (2 + squares.sum()) / (2 + 2 * weights.sum())
        overall += (1 - overall) * np.exp(-0.75 * weights.sum())
        found = chosen.applied(Posterior(0, jnp.ones(2), jnp.ones((1, 2))), back).variance
        np.testing.assert_allclose(found, (8 * overall + squares) / (8 + 0.75 * weights.sum()), rtol=1e-4)


def test_a_cell_that_no_report_informs_keeps_the_models_variance():
    update, volatility = jax.jit(Volatility.updated), Volatility.unknown(1, 2)
    calm = (
        Innovation(jnp.zeros(2), jnp.ones(2), 0.01, jnp.int32(1), 0),
        Posterior(jnp.array([0.1, 0]), jnp.array([0.0, 1]), None),
    )
    for _ in range(50):
        volatility = update(volatility, *calm)
    informed, remote = volatility.applied(Posterior(0, jnp.ones(2), jnp.ones((1, 2))), 0).variance
    assert informed < 0.2 and remote == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:the innovations")
def test_the_spread_follows_a_storm_and_stays_put_without_one(gaussian_model):
    random = np.random.default_rng(0)
    truth = linear_gaussian.simulate(random, 600)
    reports = np.where(
        random.random(truth.shape) < 0.5, truth + 0.5 * random.standard_normal(truth.shape), np.nan
    )
    size = np.where(np.arange(600) // 100 % 2, 3, 0.5)[:, None]

    def run(values):
        return jenjoi.filter(gaussian_model, values, 0.5, method="kalman", screen=False)

    calm, stormy = run(reports), run(size * reports)
    variance = linear_gaussian.kalman_filter(0 * truth[0], reports, covariance=linear_gaussian.CLIMATE)[1]
    np.testing.assert_allclose(calm.spread, np.sqrt(variance), rtol=0.07)
    # In a lull, two prior reports of size 1 beside ten of size 1/4 already widen the spread by a fifth.
    for frames, widest in [(slice(350, 400), 1.2), (slice(450, 500), 1.2 * 1.2)]:
        gaps = np.isnan(reports[frames])
        error = rms((stormy.mean - size * truth)[frames][gaps])
        assert 0.8 < rms(stormy.spread[frames][gaps]) / error < widest
        assert abs(np.log(rms(calm.spread[frames][gaps]) / error)) > 0.5


def test_interpolation_is_that_of_pandas():
    random = np.random.default_rng(0)
    series = np.where(
        random.random((30, 40)) < np.linspace(0, 0.9, 40), random.standard_normal((30, 40)), np.nan
    )
    expected = pd.DataFrame(series).interpolate(limit_direction="both")
    np.testing.assert_allclose(interpolated(series), expected, atol=1e-12)


def test_days_that_are_alike_complete_one_another_and_no_report_completes_itself():
    random = np.random.default_rng(0)
    truth = np.hstack([weeks(random, 14, cells=3) for _ in range(4)])[5:]
    noisy = truth + 0.2 * random.standard_normal(truth.shape, np.float32)
    gappy = np.where(random.random(truth.shape) < 0.4, np.nan, noisy)
    gappy[100], gappy[:, 3], gaps = np.nan, np.nan, np.isnan(gappy)
    folded, flat = (completed(gappy, 5, day) for day in (24, 0))
    assert rms((folded - truth)[gaps]) < 0.12 < 0.4 < rms((flat - truth)[gaps])
    assert (
        np.isnan(folded[100]).all()
        and np.isnan(folded[:, 3]).all()
        and np.isnan(folded).sum() == len(truth) + 11
    )

    guesses = Guesses(gappy[:, None].__getitem__, len(gappy), 5, 12, 24)
    at_reports = np.where(np.isnan(gappy), np.nan, guesses.means(slice(0, len(gappy)))[:, 0])
    assert rms(at_reports - noisy) > 0.2 > rms((folded - noisy)[~gaps])


def test_a_long_record_is_completed_in_blocks_however_it_is_cut():
    random = np.random.default_rng(0)
    values = np.where(
        random.random((300, 1, 6)) < 0.3, np.nan, random.standard_normal((300, 1, 1), np.float32)
    )
    guesses = Guesses(values.__getitem__, 300, 0, 6, 0)
    parts = [guesses.rivals(slice(first, last)) for first, last in [(0, 100), (100, 101), (101, 300)]]
    np.testing.assert_array_equal(np.hstack(parts), whole := guesses.rivals(slice(0, 300)))
    assert rms(whole[0] - np.nanmax(values, axis=2, keepdims=True)) < 0.2


def test_a_gap_is_interpolated_across_blocks():
    ramp = np.arange(256, dtype=np.float32).reshape(-1, 1, 1).repeat(2, axis=2)
    gappy = np.where(np.abs(ramp - 128) < 20, np.nan, ramp)
    np.testing.assert_allclose(
        Guesses(gappy.__getitem__, 256, 0, 2, 0).rivals(slice(0, 256))[1], ramp, atol=1e-3
    )


def test_an_empty_frame_and_an_unseen_cell_take_their_neighbours_departures(gaussian_model):
    values = np.arange(5.0).reshape(-1, 1, 1) + np.zeros((1, 8))
    gappy = values.copy()
    gappy[2], gappy[..., 5] = np.nan, np.nan
    np.testing.assert_allclose(*(departures(gaussian_model, x, 0) for x in (gappy, values)), atol=0.15)


@pytest.mark.parametrize("factor", [0.5, 2])
def test_widened_rain_keeps_its_total_and_its_dry_members(factor):
    members = np.array([0.0] * 7 + [8, 10, 12]).reshape(-1, 1, 1)
    bounds = Bounds(jnp.zeros((1, 1)), jnp.full((1, 1), np.inf), None, None, ())
    found = _within(bounds, 4 + factor * (members - 3), members)
    assert not found[:7].any() and found.mean() == pytest.approx(4)


def test_the_spread_is_widened_by_many_independent_errors_and_not_by_a_few_patches():
    def factor(errors):
        zeros, frames = np.zeros_like(errors), np.arange(len(errors)) // 400
        rivals = np.full((2, len(errors)), np.nan)
        return _Hidden(zeros, zeros, rivals, errors, zeros + 1, frames).spread_factor(2)

    draws = np.random.default_rng(0).standard_normal(4000)
    assert factor(1.5 * draws) == pytest.approx(1.5, rel=0.03)
    # The same mean square, with all of the excess in one of the ten frames.
    assert factor(np.where(np.arange(4000) < 400, 13.5**0.5, 1) * draws) < 1.3
    assert factor(np.repeat([1.5, -1.5, 1.5], 20)) == 1


def test_the_fields_spread_makes_up_an_excess_alone_if_the_noise_is_stated():
    def factor(error_of_the_field):
        errors = np.hypot(1, error_of_the_field) * np.random.default_rng(0).standard_normal(100_000)
        ones = np.ones_like(errors)
        hidden = _Hidden(
            0 * ones, ones, np.full((2, len(ones)), np.nan), errors, 0.25 * ones, np.zeros(len(ones), int)
        )
        return hidden.spread_factor(2, stated=True)

    assert factor(1.0) == pytest.approx(2, rel=0.03)
    assert factor(0.0) == pytest.approx(1.25**-0.5, rel=0.03)


def test_too_many_reports_are_thinned_over_all_seasons(monkeypatch):
    monkeypatch.setattr(likelihood, "_MOST_REPORTS", 2000)
    kernel = Matern.guessed(np.arange(20.0)[:, None], np.zeros((20, 0)), 1)
    runs = [Reports.of_cells(np.zeros((100, 20), np.float32), 0.0)] * 4
    numbers = likelihood.Points.of(kernel, runs, [0, 100, 200, 300]).numbers
    assert len(numbers) == pytest.approx(2000, rel=0.1)
    assert np.diff(np.unique([0, *numbers, 399])).max() < 30


def test_a_long_run_shares_no_frames_with_a_short_one():
    kernel = Matern.guessed(np.arange(2.0)[:, None], np.zeros((2, 0)), 1)
    runs = [Reports.of_cells(np.zeros((length, 2), np.float32), 0.0) for length in (12_000, 100)]
    frames = likelihood.Points.of(kernel, runs, [0, 12_000]).frames
    assert len(np.unique(frames)) == 12_100


@pytest.mark.parametrize(("count", "most", "in_a_week"), [(105, 51, 5), (52, 51, 5), (9, 4, 0), (40, 7, 9)])
def test_a_long_records_pieces_span_it_and_keep_weeks_together(count, most, in_a_week):
    kept = _spread_out(count, most, in_a_week)
    runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    assert most * 0.8 < len(set(kept)) == len(kept) <= most and (kept[0], kept[-1]) == (0, count - 1)
    assert min(map(len, runs)) >= min(in_a_week, most // 3)


def test_the_first_frames_of_four_pieces_hide_clouds_in_all_quarters():
    values = np.where(np.random.default_rng(0).random((800, 8, 8)) < 0.5, np.nan, 1).astype(np.float32)
    gappy = gappy_of(values * np.arange(8))
    hidden = sum(np.isfinite(piece.held_out.values[:5]).sum(axis=0) for piece in gappy.pieces[:4])
    assert hidden.reshape(2, 4, 2, 4).sum(axis=(1, 3)).all()


def test_only_the_lasting_share_of_a_level_is_kept():
    random = np.random.default_rng(0)
    lasting, weather = random.standard_normal((2, 400), np.float32)
    gappy = gappy_of(lasting + random.standard_normal((200, 400), np.float32))
    model = gappy.unfitted._with_domain(
        mean=0 * gappy.unfitted.domain.mean, scale=0 * gappy.unfitted.domain.mean + 1
    )
    flat = Trend((), jnp.zeros((1, 400)), jnp.zeros(1))
    shares = [_lasting_share(model, flat, gappy.pieces, x) for x in (lasting, lasting + weather, weather)]
    np.testing.assert_allclose(shares, [1, 0.5, 0], atol=0.1)


def test_the_mixture_weighs_independent_errors_by_their_precision():
    errors = np.random.default_rng(0).standard_normal((3, 100_000)) * [[1], [2], [0.5]]
    hidden = _Hidden(0 * errors[0], None, errors[1:], errors[0], None, None)
    np.testing.assert_allclose(hidden.weights, np.array([1, 0.25, 4]) / 5.25, atol=0.01)
    assert hidden.squared_error == pytest.approx(1 / 5.25, rel=0.02)


def test_the_specialists_recover_what_they_are_made_for():
    random = np.random.default_rng(0)
    days = 100 * weeks(random, 14).reshape(14, 24, 12)
    assert (
        rms(specialists.lrtc_tnn(np.where(random.random(days.shape) < 0.3, np.nan, days), 0.1).mean - days)
        < 5
    )
    jams = 5 + np.sin(np.add.outer(np.arange(80) * 5 * 15 / 3.6, np.arange(60) * 6.0) / 60)
    probes = np.where(random.random(jams.shape) < 0.1, jams, np.nan)
    assert rms(specialists.adaptive_smoothing(probes, 5, 6, 60, 1).mean - jams) < 0.15
    images = random.standard_normal((8, 1, 1)) + random.standard_normal((6, 6))
    clouds = random.random(images.shape) < 0.2
    found = specialists.means_and_kriging(np.where(clouds, np.nan, images), clouds, 2, 0.1)
    assert rms(found.mean - images) < 0.01


@pytest.mark.slow
def test_a_timetable_is_filled_at_its_own_times_and_behind_neither_rival(tmp_path):
    random = np.random.default_rng(0)
    busy = np.repeat(random.uniform(0.5, 1.5, 30), 24)[:, None]
    coords = {"time": pd.date_range("2001", periods=24 * 30, freq="h"), "x": np.arange(12.0)}
    field = xr.DataArray(
        5 * busy * weeks(random, 30) + random.standard_normal((720, 12)), coords, name="flow"
    )
    field = field[field.time.dt.hour >= 5]
    gappy = field.where(random.random(field.shape) < 0.6)
    result = jenjoi.fill(gappy, method="kalman", bounds=False, steps=0, checkpoint=tmp_path / "training")
    gaps = np.isnan(gappy.values)

    np.testing.assert_array_equal(result.mean.time, field.time)
    np.testing.assert_array_equal(result.observed, ~gaps)
    error, said = rms((result.mean - field).values[gaps]), result.model.settings["held_out"]
    assert error < 1.25 and said["rmse"][0] == pytest.approx(error, rel=0.2)
    assert all(said["rmse"] <= said[rival] for rival in RIVALS)
    assert rms(result.spread.values[gaps]) == pytest.approx(error, rel=0.15)
    point = pd.DataFrame({"time": [field.time.values[30]], "x": [float(gaps[30].argmax())]})
    np.testing.assert_allclose(result.at(point)[:, 0], result.ensemble[:, 30, gaps[30].argmax()], rtol=1e-5)
    assert set(result.reports["time"]) <= set(field.time.to_index())

    jenjoi.save(result.model, tmp_path / "model")
    (every,) = filled(jenjoi.load(tmp_path / "model"), gappy, None, False, True, chunk=None, keep="moments")
    assert every.mean.sizes["time"] == 720 - 5
    np.testing.assert_allclose(every.mean.sel(time=field.time), result.mean, atol=1e-3)
