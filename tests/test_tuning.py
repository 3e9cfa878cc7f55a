"""Held-out scores, the search, and what `calibrate` and `train` make of them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scoringrules
import xarray as xr
from scipy import ndimage

import jenjoi
from experiments import linear_gaussian
from jenjoi import methods, metrics
from jenjoi.methods.transform import search as transform
from jenjoi.runtime.placement import Placement
from jenjoi.systems import lorenz63, lorenz96
from jenjoi.training.archive.record import read_record, surrogate_model
from jenjoi.training.budget import Budget
from jenjoi.training.fits import nonlinearity
from jenjoi.training.from_observations import dynamics
from jenjoi.training.held_out.scores import Scores, is_clearly_lower, terms
from jenjoi.training.held_out.twins import twins
from jenjoi.training.held_out.users import Truths
from jenjoi.training.tuning import tune
from jenjoi.training.tuning.search import descend

RANDOM = np.random.default_rng(0)
TRUTH = linear_gaussian.simulate(RANDOM, 81)
SEEN = TRUTH + 0.3 * RANDOM.standard_normal(TRUTH.shape)


def searched(model, loss, budget=None):
    starts = (*transform.UNPREDICTABLE, transform.Settings(0.95, 1 / 4, 0.15), *transform.DETERMINISTIC)
    space = transform.space_of(model, starts, "relaxation", "weight", "radius", "projection")
    return descend(lambda settings: np.log(loss(settings)), space, budget or Budget())


def test_the_search_is_not_trapped_where_the_ensemble_has_no_weight(gaussian_model):
    def loss(settings):
        # The ensemble helps near one width only, and at weight 0 every width is as good.
        sampling_noise = np.log2(32 * settings.radius) ** 2 / 4
        return 2 + settings.weight * (sampling_noise - 1) + abs(settings.projection - 3) / 9

    best = searched(gaussian_model, loss)
    assert (best.weight, best.radius, best.projection) == (1.0, 1 / 32, 3.0)


def test_a_projection_that_only_inflates_does_not_hide_the_relaxation(gaussian_model):
    def loss(settings):
        return 1 + abs(5 * settings.relaxation + settings.projection / 1.5 - 1) + settings.projection / 10

    best = searched(gaussian_model, loss)
    assert (best.projection, best.relaxation) == (0.0, 0.2)


def test_the_search_widens_a_taper_that_needs_more_relaxation(gaussian_model):
    def loss(settings):
        needed = {1 / 4: 0.1, 3 / 8: 0.15, 1 / 2: 0.2}.get(settings.radius, 1.0)
        return 5 - settings.radius + 10 * abs(settings.relaxation - needed)

    best = searched(gaussian_model, loss)
    assert (best.radius, best.relaxation) == (1 / 2, 0.2)


def test_the_search_starts_no_trial_that_would_overrun(gaussian_model):
    tried = []
    searched(
        gaussian_model, lambda x: tried.append(x) or 1, Budget(clock=lambda: 10 * len(tried), deadline=25)
    )
    assert len(tried) == 2


def test_every_process_follows_the_first_ones_scores(gaussian_model, monkeypatch):
    monkeypatch.setattr(Placement, "agreed", lambda _, scores: np.ones_like(scores))
    assert searched(gaussian_model, lambda _: 1 + RANDOM.random()) == transform.UNPREDICTABLE[0]


@pytest.mark.parametrize(("frames", "clear"), [(8, range(20, 70)), (800, [100])])
def test_a_small_lead_is_clear_only_on_many_frames(frames, clear):
    def log_crps(size, random):
        sums = np.ones((len(Scores._fields), frames, 1)) * size * random.gamma(9, 1 / 9, (frames, 1))
        sums[0], sums[2] = 1, 0
        return Scores.of_runs([sums], 1).log_crps

    random = np.random.default_rng(1)
    assert sum(is_clearly_lower(log_crps(0.9, random), log_crps(1, random)) for _ in range(100)) in clear


def test_a_failed_run_loses_to_any_other():
    sound = np.ones((len(Scores._fields), 9, 1))
    sound, failed = (Scores.of_runs([x], 1).loss for x in (sound, sound * np.nan))
    assert is_clearly_lower(sound, failed) and not is_clearly_lower(failed, sound)
    assert not is_clearly_lower(failed, failed)


def test_a_lower_crps_scores_better_even_near_that_of_the_noise():
    def log_crps(crps):
        sums = np.ones((len(Scores._fields), 8, 1))
        sums[1] = crps
        return Scores.of_runs([sums], 1).log_crps.mean()

    assert np.all(np.diff([log_crps(crps) for crps in (0.8, 0.89, 0.901, 0.95, 1.1)]) > 0)


def test_one_training_window_is_enough_for_the_polynomial():
    record = read_record([TRUTH[:3]], True, False)
    dataset = record.dataset(2, 1, 0.15)
    assert np.isfinite(nonlinearity.polynomial_error(surrogate_model(record, dataset, 2, None), dataset))


def test_a_checkpoint_refuses_another_first_guess_or_terrain(tmp_path):
    guess = jenjoi.from_simulator(lambda x, params: params * x, [TRUTH], params=-0.9)
    given = {"first_guess": guess, "auxiliary": np.arange(8.0), "steps": 0, "calibrate": False}
    jenjoi.train([TRUTH], 1, 1, checkpoint=tmp_path, **given)
    for name, other in [("first_guess", guess.with_parameters(0.9)), ("auxiliary", np.arange(8.0) ** 2)]:
        with pytest.raises(ValueError, match=f"different [a-z_, ]*{name}"):
            jenjoi.train([TRUTH], 1, 1, checkpoint=tmp_path, **given | {name: other})


@pytest.mark.slow
def test_a_few_new_frames_do_not_undo_what_the_initial_model_knows(gaussian_model):
    initial = transform.Settings(0.7, 3 / 8, 0.2).put_in(gaussian_model)
    model = jenjoi.train([TRUTH[:30]], initial=initial, method="kalman")
    np.testing.assert_array_equal(model.gaussian.step, initial.gaussian.step)
    assert transform.Settings.of(model) == transform.Settings.of(initial)


def test_the_scores_are_those_of_another_library():
    members, truth = RANDOM.standard_normal((10, 50)), RANDOM.standard_normal(50)
    exact, noisy = (terms(members, truth, noise, 0 * truth)[1] for noise in (None, np.full(50, 0.3)))
    np.testing.assert_allclose(
        exact, scoringrules.crps_ensemble(truth, members.T, estimator="nrg"), atol=1e-5
    )
    size = np.sqrt(members.var(axis=0) + 0.3)
    np.testing.assert_allclose(noisy, scoringrules.crps_normal(truth, members.mean(axis=0), size), atol=1e-5)


def test_the_winner_is_picked_under_other_stations_than_tuning_saw(gaussian_model):
    dataset = read_record([linear_gaussian.simulate(RANDOM, 400)], True, False).dataset(1, 1, 0.5)
    tuning, judging = (twins(gaussian_model, methods.Transform(), dataset, Budget(), draw) for draw in (0, 1))
    assert not {case.seed for case in tuning.cases} & {case.seed for case in judging.cases}
    assert (
        np.isnan(tuning.cases[0].observations.values) != np.isnan(judging.cases[0].observations.values)
    ).any()
    assert len(twins(gaussian_model, methods.Transform(), dataset, Budget(steps=400)).cases[0].targets) == 50


@pytest.mark.parametrize(("length", "apart"), [(400, [0, 1, 2]), (170, [0, 2]), (170, [1, 2])])
def test_a_long_record_has_new_frames_to_select_on(gaussian_model, length, apart):
    record = read_record([linear_gaussian.simulate(np.random.default_rng(0), length)], True, False)
    dataset, budget = record.dataset(1, 1, 0.9), Budget(steps=0)
    draws = [twins(gaussian_model, methods.Transform(), dataset, budget, draw) for draw in apart]
    frames = np.concatenate([case.targets.values for draw in draws for case in draw.cases])
    assert len(np.unique(frames, axis=0)) == len(frames) == len(apart) * 2 * 32


def smooth_noise():
    frames = ndimage.gaussian_filter(RANDOM.standard_normal((600, 8, 9)), (0, 2, 2), mode="wrap")
    return np.array(
        [sum(0.8**age * np.roll(frames[t - age], age, 1) for age in range(20)) for t in range(600)]
    )


def double_well():
    """Odd in the state, so that products of pairs see nothing."""
    states = [RANDOM.standard_normal(12)]
    for _ in range(2000):
        states.append(2.6 * np.tanh(states[-1]) - 1.4 * states[-1] + 0.3 * RANDOM.standard_normal(12))
        states[-1] = np.clip(states[-1], -2, 2)
    return np.array(states)


@pytest.mark.parametrize(
    ("make", "periodic", "nonlinear"),
    [
        (smooth_noise, True, False),
        (lambda: linear_gaussian.simulate(RANDOM, 100), True, False),
        (double_well, True, True),
        (lambda: lorenz96.simulate(jax.random.key(0), 600), True, True),
        (lambda: lorenz63.simulate(jax.random.key(0), 2000), False, True),
    ],
)
def test_a_polynomial_tells_nonlinear_dynamics_from_linear_ones(make, periodic, nonlinear):
    record = read_record([np.asarray(make())], periodic, False)
    dataset = record.dataset(2, 1, 0.15)
    model = surrogate_model(record, dataset, 2, None)
    share = nonlinearity.polynomial_error(model, dataset) / nonlinearity.first_guess_error(model, dataset)
    assert nonlinearity.pays_for_an_ensemble(share) == nonlinear


def test_a_smooth_linear_field_gets_fewer_patterns_and_no_network():
    model = jenjoi.train([smooth_noise()], periodic=True)
    assert (model.method, model.history) == ("kalman", None) and len(model.gaussian.step) <= 32
    assert "nonlinear forecast is no better" in tune.verdict(model)


@dataclasses.dataclass(frozen=True)
class Nudging(methods.Method):
    needs, tunable = (), ("gain",)
    gain: float = 0.02

    def analyse(self, model, past, memory, likelihood, key):
        forecast = methods.sampled_window(model, past, key)
        step = likelihood.linearised(forecast.mean(axis=0)).adjoint(likelihood.misfits(forecast))
        return forecast + jnp.minimum(self.gain, 1) * step, memory, methods.diagnose(likelihood, forecast)


def error(model, seen=SEEN, **options):
    return metrics.skill(jenjoi.filter(model, seen[1:], 0.3, TRUTH[:1], **options).ensemble, TRUTH[1:])


@pytest.mark.filterwarnings("ignore:the members")
def test_an_instance_is_tuned_through_an_operator_and_becomes_the_default(gaussian_model):
    def every_other(state):
        return state[::2]

    seen, options = SEEN[:, ::2], {"operator": every_other}
    tuned = jenjoi.calibrate(gaussian_model, [TRUTH], [seen], 0.3, method=Nudging(), **options)
    assert methods.resolve(None, model=tuned).gain > 0.1
    assert error(tuned, seen, **options) < 0.9 * error(gaussian_model, seen, method=Nudging(), **options)


@pytest.mark.slow
def test_the_best_of_a_list_becomes_the_default(gaussian_model):
    sparse = np.where(np.arange(linear_gaussian.CELLS) % 2, np.nan, SEEN)
    best = jenjoi.calibrate(gaussian_model, [TRUTH], [sparse], 0.3, method=[Nudging(), "kalman"])
    assert best.method == "kalman"
    assert best.settings["held_out"]["kalman"] < best.settings["held_out"]["Nudging"]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_calibrated_letkf_finds_lorenz96_from_a_cold_start():
    run = np.asarray(lorenz96.simulate(jax.random.key(1), 1200))
    model = jenjoi.from_simulator(lambda x: lorenz96.solve(x, 2)[-1], [run[:900]], periodic=True)
    seen = run + np.random.default_rng(0).standard_normal(run.shape, "f4")
    model = jenjoi.calibrate(model, [run[900:1000]], [seen[900:1000]], 1.0, method="letkf")
    for seed in range(6):
        found = jenjoi.filter(model, seen[1000:], 1.0, method="letkf", key=jax.random.key(seed))
        assert metrics.skill(found.ensemble[:, 50:], run[1050:]) < 0.3


@pytest.mark.filterwarnings("ignore:the members")
def test_a_method_that_diverges_from_a_cold_start_is_still_tuned(gaussian_model):
    @dataclasses.dataclass(frozen=True)
    class NeedsAStart(Nudging):
        def analyse(self, model, past, memory, likelihood, key):
            window, memory, info = super().analyse(model, past, memory, likelihood, key)
            return window + memory, memory, info

        def init(self, model, initial, members, key):
            state = super().init(model, initial, members, key)
            return state.replace(memory=jnp.float32(np.nan if initial is None else 0))

        def initial_memory(self, model, window):
            return jnp.float32(0)

    with pytest.raises(jenjoi.DivergenceError):
        jenjoi.filter(gaussian_model, SEEN, 0.3, method=NeedsAStart())
    keys = [jax.random.key(1), jax.random.key(2)]
    tuned = jenjoi.calibrate(gaussian_model, [TRUTH] * 2, [SEEN] * 2, 0.3, method=NeedsAStart(), key=keys)
    assert methods.resolve(None, model=tuned).gain > 0.1


def test_a_cold_run_that_diverges_loses_to_one_that_is_lost_and_neither_hides_the_spread(
    gaussian_model, monkeypatch
):
    def loss(cold_error, warm_variance=1.0, frames=81):
        def sums(self, model, method, starts):
            if starts is None and np.isnan(cold_error):
                raise jenjoi.DivergenceError("diverged")
            error, variance = (cold_error, 1e-3) if starts is None else (1.0, warm_variance)
            terms = np.array([1, error, 0, variance, error**2, 1, 1])[:, None, None]
            return [terms * np.ones((self.truths.shape[1], 1))]

        monkeypatch.setattr(Truths, "_sums", sums)
        cases = Truths.of(
            gaussian_model, [TRUTH[:frames]], [SEEN[:frames]], 0.3, None, key=None, operator=None
        )
        return cases.scores(gaussian_model, None).loss.mean()

    assert loss(1.0) < loss(2.0) < loss(np.nan) < np.inf
    assert loss(2.0, 0.4) - loss(2.0, 0.95) == pytest.approx(0.2 * np.log(2) ** 2)
    assert loss(2.0, frames=12) == loss(1.0, frames=12)


@pytest.mark.slow
def test_a_seasonal_model_is_calibrated_with_its_seasons():
    random, days = np.random.default_rng(0), xr.date_range("2001", periods=1200)
    season = 5 * np.sin(2 * np.pi * np.arange(len(days)) / 365.25)[:, None]
    field = xr.DataArray(
        linear_gaussian.simulate(random, len(days)) + season,
        {"time": days, "x": np.arange(linear_gaussian.CELLS)},
        name="u",
    )
    model = jenjoi.train(field[:1130], 1, 1, periodic=True, method="kalman")
    truth = field[1130:]
    seen = (truth + 0.3 * random.standard_normal(truth.shape)).where(truth["x"] % 4 == 0)

    def factor(tuned):
        return np.linalg.norm(tuned.gaussian.noise) / np.linalg.norm(model.gaussian.noise)

    with pytest.warns(UserWarning, match="seasons are left out"):
        assert factor(jenjoi.calibrate(model, [truth], [seen.values], 0.3)) > 1.5
    assert 0.7 < factor(jenjoi.calibrate(model, [truth], [seen], 0.3)) < 1.3


@pytest.mark.parametrize("bandwidth", ["500 km", (4.0, 2.0)])
def test_a_radius_in_km_or_by_axis_is_tuned_in_proportion(weather_model, bandwidth):
    space, applied = methods.LETKF(bandwidth)._search(weather_model, "own")
    start, radii = space.starts[0], np.array(weather_model.grid.in_cells(bandwidth))
    assert 2 * start.bandwidth in space.ladders["bandwidth"]
    for change, factor in [({"bandwidth": 2 * start.bandwidth}, 2), ({"inflation": 1.1}, 1)]:
        tuned = methods.resolve("own", model=applied(dataclasses.replace(start, **change)))
        np.testing.assert_allclose(tuned.bandwidth, factor * radii, rtol=1e-6)


def test_few_steps_bound_the_rounds_of_learning_from_observations():
    gaining, memory = [0.9**number for number in range(16)], {"phase": "polish", "since": 3, "steps": 0}
    assert dynamics._next_phase(gaining, memory, Budget()) == "polish"
    assert dynamics._next_phase(gaining, memory, Budget(steps=0)) == "done"


def test_the_score_under_a_shared_name_is_the_winners(gaussian_model, monkeypatch):
    def scores(model, *_):
        return Scores(
            np.ones((1, 8, 1)), *np.full((6, 1, 8, 1), model.methods.tuned["Nudging"].gain)
        )._replace(noise_crps=np.zeros((1, 8, 1)))

    monkeypatch.setattr(tune, "_scores", scores)
    candidates = [
        gaussian_model._with_method("Nudging", Nudging(x))._with_default("Nudging") for x in (1.0, 2.0)
    ]
    assert tune.selected(candidates, None, Budget()).settings["held_out"]["Nudging"] == pytest.approx(1)


def test_calibration_gives_kalman_the_variance_of_the_users_field(gaussian_model):
    truth = 3 * TRUTH
    seen = np.where(np.arange(linear_gaussian.CELLS) % 4, np.nan, truth + SEEN - TRUTH)
    model = gaussian_model.replace(method="kalman")

    def honesty(model):
        members = jenjoi.filter(model, seen[1:], 0.3, truth[:1], screen=False).ensemble
        return metrics.spread(members) / metrics.skill(members, truth[1:])

    # The local variance alone gets part of the way.
    assert honesty(model) < 0.8 < honesty(jenjoi.calibrate(model, [truth], [seen], 0.3)) < 1.25


def test_a_method_that_narrows_as_it_improves_is_still_tuned(gaussian_model):
    class Narrowing:
        def scores(self, model, method):
            ones, miss = np.ones((1, 8, 1)), abs(np.log2(method.gain / 0.16))
            variance = ones * (0.02 / max(method.gain, 0.02)) ** 3
            return Scores(ones, ones * 1.2**miss, 0 * ones, variance, ones, ones, ones)

    tuned = tune.tune(gaussian_model._with_method("own", Nudging()), "own", Narrowing(), Budget())
    assert methods.resolve("own", model=tuned).gain == pytest.approx(0.16)


def test_tuned_settings_that_lose_on_unseen_cases_are_dropped(gaussian_model):
    class Prefers:
        def __init__(self, inflation):
            self.inflation = inflation

        def scores(self, model, method):
            sums = np.ones((len(Scores._fields), 8, 1))
            sums[1], sums[2] = 1 + abs(method.inflation - self.inflation) * 9, 0
            return Scores.of_runs([sums], 1)

    def inflation(unseen):
        tuned = tune.tuned_if_confirmed(gaussian_model, "letkf", Prefers(1.16), Prefers(unseen), Budget())
        return methods.resolve("letkf", model=tuned).inflation

    assert (inflation(1.2), inflation(1.0)) == pytest.approx((1.16, 1.02))


@pytest.mark.slow
def test_training_on_observations_tunes_the_method_that_it_is_asked_for(capsys, monkeypatch):
    monkeypatch.setattr("jenjoi.training.from_observations.dynamics._MOST_ROUNDS", 1)
    monkeypatch.setattr("jenjoi.training.from_observations.linear._MOST_ROUNDS", 1)
    monkeypatch.setattr("jenjoi.training.gaussian.likelihood._STEPS", 10)
    record = linear_gaussian.simulate(RANDOM, 100) + 0.4 * RANDOM.standard_normal(
        (100, linear_gaussian.CELLS)
    )
    options = {"std": 0.4, "periodic": True, "steps": 0, "progress": True}
    assert jenjoi.train([record], 1, 1, method="letkf", **options).method == "letkf"
    said = capsys.readouterr().err
    assert "tuning letkf" in said and "%" not in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": []}, "method is empty"),
        ({"key": [jax.random.key(0)] * 2}, "one key for each"),
        ({"method": ["letkf", "lektf"]}, "unknown method"),
        ({"truths": None, "operator": abs}, "operator needs truths"),
        ({"observations": [SEEN[:, ::2]]}, "truths have shape"),
        ({"truths": [TRUTH[:2]], "observations": [SEEN[:2]], "method": ["letkf"]}, "expected 3"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(gaussian_model, arguments, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.calibrate(
            gaussian_model, **{"truths": [TRUTH], "observations": [SEEN], "std": 0.3} | arguments
        )


def test_a_warm_samplers_radius_is_its_own(gaussian_model):
    space, applied = methods.resolve("fast_enjoi")._search(gaussian_model, "fast_enjoi")
    wider = applied(dataclasses.replace(space.starts[0], taper=3.0))
    assert methods.resolve("fast_enjoi", model=wider).taper == 3
    np.testing.assert_array_equal(wider.bandwidth, gaussian_model.bandwidth)
    assert "taper" not in methods.resolve("enjoi")._search(gaussian_model, "enjoi").space.ladders
    with pytest.raises(ValueError, match="only a warm sampler"):
        methods.EnJoi(taper=3.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"method": "noisy_conditional"}, "give marginal=True"), ({"first_guess": abs}, "holds no simulator")],
)
def test_what_cannot_be_trained_is_refused_before_the_data_is_read(arguments, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.train(None, **arguments)
