import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jenjoi
from jenjoi.methods import Transform
from jenjoi.methods.forecast import renoised
from jenjoi.methods.transform.search import Settings, with_first_settings
from jenjoi.networks.patch import PatchNetwork
from jenjoi.storage.resuming import RunFolder
from jenjoi.training import from_archive
from jenjoi.training.archive.dataset import build_dataset
from jenjoi.training.archive.record import read_record
from jenjoi.training.budget import Budget
from jenjoi.training.network import loop
from jenjoi.training.tuning.on_twins import tuned_on_twins

SMALL = {
    "past": 1,
    "future": 1,
    "periodic": True,
    "network": PatchNetwork((1,), (True,), 16, (1,)),
    "batch": 16,
}


def chaotic_ring(trajectories, frames=60):
    """Coupled logistic maps, which no linear model can forecast."""
    states = [np.random.default_rng(0).uniform(0.1, 0.9, (trajectories, 12))]
    for _ in range(frames):
        mapped = 4 * states[-1] * (1 - states[-1])
        states.append(0.95 * mapped + 0.05 * np.roll(mapped, 1, axis=1))
    return np.stack(states[1:], axis=1)


@pytest.fixture(scope="module")
def ring_model():
    return jenjoi.train(chaotic_ring(40), steps=400, homogeneous=True, calibrate=False, **SMALL)


def test_the_network_learns_what_the_surrogate_cannot(ring_model):
    fields = ring_model.to_fields(chaotic_ring(41)[-1])[:, None]
    errors = [
        np.std(fields[1:] - f(fields[:-1]))
        for f in (lambda x: ring_model.dynamics.expected_future(x), ring_model.surrogate.regression)
    ]
    assert errors[0] < 0.25 * errors[1]
    assert np.sqrt(ring_model.forecast_error.variance) == pytest.approx(float(errors[0]), rel=0.3)


@pytest.mark.slow
def test_calibration_finds_that_errors_are_local(ring_model):
    archive = read_record(chaotic_ring(40), True, False).dataset(1, 1, 0.15, True)
    assert tuned_on_twins(with_first_settings(ring_model), archive, Budget(), "transform").bandwidth[0] < 3


@pytest.mark.slow
def test_calibrating_on_ones_own_sensors_lowers_the_error(ring_model):
    truths = chaotic_ring(42)[40:]
    observations = truths + 0.1 * np.random.default_rng(0).standard_normal((2, 1, 12))

    def run(model):
        seen, initial = observations[:, 1:], list(truths[:, :1])
        results = jenjoi.filter_many(model, seen, 0.05, initial)
        return np.mean([jenjoi.metrics.crps(r.ensemble, x[1:]) for r, x in zip(results, truths, strict=True)])

    tuned = jenjoi.calibrate(ring_model, truths, observations, 0.05)
    assert run(tuned) < 0.9 * run(Settings(0.5, 0.5).put_in(ring_model))
    with pytest.raises(ValueError, match="truths have shape"):
        jenjoi.calibrate(ring_model, truths[0], observations[0], 0.05)


def test_projection_returns_members_to_the_datas_range(ring_model):
    noisy = ring_model.to_fields(np.random.default_rng(0).uniform(-0.5, 1.5, (10, 2, 12)))
    projected = ring_model.to_states(renoised(ring_model, noisy, jnp.array([1, 0.3, 0.1]), jax.random.key(0)))
    assert np.mean((projected < -0.1) | (projected > 1.1)) < 0.1


@pytest.mark.slow
def test_the_filters_projection_keeps_its_members_in_the_datas_range(ring_model):
    truth = chaotic_ring(41)[-1]
    observations = truth + 0.2 * np.random.default_rng(0).standard_normal(truth.shape)
    plain, projected = (
        jenjoi.filter(
            ring_model.replace(warp=None), observations, 0.2, method=Transform(0, 1.0, projection=level)
        ).ensemble
        for level in (0, 1.5)
    )
    # The map stays within 0.5 of its middle, and the noise is 0.2.
    assert np.mean(np.abs(projected - 0.5) > 0.7) < 0.5 * np.mean(np.abs(plain - 0.5) > 0.7)
    assert jenjoi.metrics.skill(projected, truth) < min(
        0.75 * jenjoi.metrics.skill(plain, truth), truth.std()
    )


def test_an_interrupted_run_resumes_to_the_same_weights(ring_model, tmp_path, monkeypatch):
    keep = RunFolder.keep

    def keep_then_die(self, run):
        keep(self, run)
        raise KeyboardInterrupt

    options = {"steps": 400, "homogeneous": True, "calibrate": False, "checkpoint": tmp_path, **SMALL}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "keep", keep_then_die)
        jenjoi.train(chaotic_ring(40), **options)
    with pytest.raises(ValueError, match="different data"):
        jenjoi.train(chaotic_ring(40) ** 2, **options)
    jax.tree.map(
        np.testing.assert_array_equal, jenjoi.train(chaotic_ring(40), **options).params, ring_model.params
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["begun", "finished", "snapshot-00000003"]


def last_step(caplog):
    return [record for record in caplog.records if record.msg.startswith("step")][-1].args[0]


def test_training_on_noise_stops_early_and_keeps_no_overfit(caplog):
    noise = np.random.default_rng(0).standard_normal((40, 60, 12))
    with caplog.at_level("INFO", "jenjoi"):
        model = jenjoi.train(noise, steps=10**6, homogeneous=True, calibrate=False, **SMALL)
    assert last_step(caplog) < 20_000
    assert model.forecast_error.variance == pytest.approx(1, abs=0.06)


def test_a_time_budget_ends_training(monkeypatch, caplog):
    steps, step = [], loop._step
    monkeypatch.setattr(loop, "_step", lambda *arguments: steps.append(1) or step(*arguments))
    clock = type("Clock", (), {"monotonic": lambda: len(steps) / 9})
    monkeypatch.setattr("jenjoi.runtime.placement.time", clock)
    with caplog.at_level("INFO", "jenjoi"):
        jenjoi.train(chaotic_ring(40), minutes=1, homogeneous=True, calibrate=False, **SMALL)
    assert 1000 < last_step(caplog) * 2 < 1200


def test_an_untrained_denoiser_is_the_wiener_filter():
    random = np.random.default_rng(0)
    data = random.standard_normal((1, 6000, 3, 4, 2, 2)) * [3, 0.01] + [280, 0]
    model = jenjoi.train(data, 1, 1, periodic=(True, False, False), channels=True, steps=0, calibrate=False)
    noisy = jnp.asarray(random.standard_normal((2, 2, 2, 3, 4, 2)), jnp.float32)
    assert model.state_shape == (3, 4, 2, 2)
    np.testing.assert_allclose(model.scale.mean(axis=(1, 2, 3)), [3, 0.01], rtol=0.02)
    np.testing.assert_allclose(jax.jit(model.denoise)(noisy, 2.0), noisy / 5, atol=0.06)


@pytest.mark.slow
def test_one_variable_informs_another_through_gaps(weather):
    data = xr.Dataset({"slp": weather, "height": ((weather - 101_000) / 12).assign_attrs(units="m")}).copy(
        deep=True
    )
    truth = data.isel(time=slice(380, 386)).copy(deep=True)
    data.slp.values[np.random.default_rng(0).random(weather.shape) < 0.02] = np.nan
    data.height[:, 6, 8] = truth.height[:, 6, 8] = 7.0
    data = data.where(data.time != data.time[50])
    model = jenjoi.train(data.isel(time=slice(360)), steps=0, calibrate=False)
    result = jenjoi.filter(model, truth[["slp"]], 10.0)
    assert (list(result.mean), result.mean.height.units) == (["slp", "height"], "m")
    assert jenjoi.metrics.skill(result.ensemble.height, truth.height) < 0.15 * truth.height.std()
    assert abs(result.mean.height[:, 6, 8] - 7).max() < 0.1 * truth.height.std()
    np.testing.assert_array_equal(result.mean.height.isnull(), truth.height.isnull())


@pytest.mark.slow
def test_a_flow_learns_burgers_equation_and_its_forcing():
    z, k = np.linspace(0, 2 * np.pi, 32, endpoint=False), np.fft.rfftfreq(32, 1 / 32)

    def rate(_, u):
        return np.fft.irfft(-0.5j * k * np.fft.rfft(u**2) - 0.1 * k**2 * np.fft.rfft(u)) + np.sin(2 * z)

    starts = np.fft.irfft(16 * np.random.default_rng(0).normal(size=(40, 3, 2)) @ [1, 1j] / 2, 32)
    data = np.array([solve_ivp(rate, (0, 0.8), u, t_eval=np.linspace(0, 0.8, 5)).y.T for u in starts])
    options = {"periodic": True, "period": (16,), "steps": 0, "conditional": True}
    model = jenjoi.train(data, 1, 2, flow=jenjoi.FlowFit(400, 2), **options)
    assert np.sqrt(model.forecast_error.variance) * model.scale[0, 0] < 0.12 * np.std(
        data[:, 2:] - data[:, :-2]
    )
    assert (model.tasks, len(model.place_features())) == (("future",), 2)


@pytest.mark.slow
def test_a_small_unet_learns_on_an_odd_grid():
    options = SMALL | {"network": jenjoi.UNet((True,), (16, 8), blocks=1), "batch": 8, "conditional": True}
    model = jenjoi.train(chaotic_ring(40)[..., :11], steps=720, homogeneous=True, **options)
    assert model.forecast_error.variance < 0.3 * model.surrogate.residual.variance


def test_the_marginal_model_beats_its_surrogate(ks_model, ks_twin):
    pasts, marginal = ks_model.to_fields(ks_twin[2]).reshape(15, 4, 1, 256), ks_model.marginal
    noisy = pasts + 0.3 * np.random.default_rng(0).standard_normal(pasts.shape)
    error = np.mean((jax.jit(jenjoi.Model.denoise)(marginal, noisy, 0.3) - pasts) ** 2)
    assert error < 0.8 * marginal.surrogate.window.given_noise(0.3).variance


def test_a_marginal_model_is_learned_beside_the_joint_one(monkeypatch):
    monkeypatch.setattr("jenjoi.training.from_archive._MARGINAL_SHARE", 1)
    data = np.random.default_rng(0).choice([0.0, 1.0], (40, 60, 12), p=[0.8, 0.2])
    options = {"steps": 400, "homogeneous": True, "calibrate": False, "bounds": False}
    model = jenjoi.train(data, marginal=True, **options, **SMALL)
    pasts = model.to_fields(data[-1])[:, None]
    noisy = pasts + 0.4 * np.random.default_rng(1).standard_normal(pasts.shape)
    wiener_error = 0.4**2 / (1 + 0.4**2)
    assert np.mean((jax.jit(model.dynamics.past_denoiser())(noisy, 0.4) - pasts) ** 2) < 0.7 * wiener_error


def test_validation_is_later_and_shares_no_frame():
    data = np.random.default_rng(0).standard_normal((100, 1, 5))
    data[40] = np.nan
    data[85:] += 50
    archive = build_dataset([data[:30], data[30:]], 3, (False,), 0.2)
    assert archive.training.max() + 3 <= archive.validation.min()
    assert not {28, 29, 38, 39, 40} & set(archive.training)
    assert np.abs(archive.mean).max() < 0.5


@pytest.mark.parametrize("tilt", [0, 1])
def test_homogeneity_is_tested(tilt):
    data = np.random.default_rng(0).standard_normal((500, 1, 16)) + tilt * np.sin(np.arange(16))
    assert build_dataset([data], 3, (True,), 0.2).homogeneous == (not tilt)


def test_the_network_commutes_with_shifts_only_on_a_ring():
    network, x = (
        PatchNetwork((2, 3), (True, False), 8, (1, 2)),
        np.random.default_rng(0).normal(size=(1, 2, 8, 17)),
    )
    params = jax.jit(network.init, static_argnums=(3, 4))(jax.random.key(0), x, jnp.ones(1), 1, "joint")
    params = jax.tree.map(lambda p: np.random.default_rng(1).normal(size=p.shape) * 0.2, params)
    apply = jax.jit(lambda x: network.apply(params, x, jnp.ones(1), 1, "joint"))
    np.testing.assert_allclose(apply(np.roll(x, 2, axis=2)), np.roll(apply(x), 2, axis=2), atol=1e-5)
    change = np.abs(apply(x + (np.arange(17) == 0)) - apply(x)).max(axis=(0, 1, 2))
    assert change[0] > 0 == change[-1]


DATA = np.zeros((2, 9, 5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": DATA[:, :2]}, "at most 2 frames.*3"),
        ({"data": DATA[0]}, r"pass \[data\]"),
        ({"data": [DATA[0], DATA[0, :, :4]]}, r"\(4,\), \(5,\)"),
        ({"data": []}, "data has frames"),
        ({"data": DATA + np.inf}, "infinite"),
        ({"data": DATA + np.nan}, "NaN everywhere"),
        ({"channels": True}, "then the channels"),
        ({"periodic": (True, False)}, "periodic is"),
        ({"periodic": "lon"}, r"\['lon'\].*\['x'\]"),
        ({"flow": jenjoi.FlowFit()}, "every space axis to wrap"),
        ({"period": (2,), "periodic": True}, r"divides \(5,\)"),
        ({"period": np.array([5, 5]), "periodic": True}, "one whole number for each axis"),
        ({"past": 0}, "past is 0"),
        ({"steps": -1}, "steps is -1"),
        ({"minutes": 0}, "minutes is 0"),
        ({"validation": 1}, "validation is 1"),
    ],
)
def test_bad_training_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.train(**{"data": DATA, **changes})


@pytest.mark.filterwarnings("error:memory applies")
def test_a_memory_limit_on_observations_is_not_ignored_in_silence():
    with pytest.raises(UserWarning, match="observations are read whole"):
        jenjoi.train(DATA, std=0.1, memory=1.0)


@pytest.mark.parametrize(
    ("slope", "patience", "steps"),
    [
        (0.01, loop.Patience(least_gain=0.02), 600),
        (0.1, loop.Patience(least_gain=0.02), 2000),
        (0.01, loop.THOROUGH, 2000),
        (-0.1, loop.THOROUGH, 600),
        (-0.1, loop.Patience(validations=1), 100),
    ],
)
def test_training_stops_once_its_gains_are_too_small(ring_model, monkeypatch, slope, patience, steps):
    taken = []

    def step(model, learner, *_):
        taken.append(1)
        return learner, np.float32(0)

    # The last 40% of the steps then gain `slope` · ln(1 / 0.6), which is half the slope.
    monkeypatch.setattr(loop, "validate", lambda *_: jnp.full(3, -slope * np.log(max(len(taken), 100))))
    monkeypatch.setattr(loop, "_step", step)
    dataset = read_record(chaotic_ring(4), True, False).dataset(1, 1, 0.15, True)
    options = {"batch": 16, "learning_rate": 0.01, "on_validation": lambda _: None, "patience": patience}
    loop.optimise(
        ring_model, dataset, loop.begin(ring_model), jax.random.key(0), Budget(), steps=2000, **options
    )
    assert len(taken) == steps


@pytest.mark.parametrize(
    ("answer", "steps"), [(True, 100), (jnp.ones(()) > 0, 100), (np.True_, 100), (np.False_, 300), (7, 300)]
)
def test_a_callback_stops_the_training_with_any_true_boolean(ring_model, monkeypatch, answer, steps):
    monkeypatch.setattr(loop, "validate", lambda *_: jnp.zeros(3))
    monkeypatch.setattr(loop, "_step", lambda model, learner, *_: (learner, np.float32(0)))
    dataset = read_record(chaotic_ring(4), True, False).dataset(1, 1, 0.15, True)
    options = {"batch": 16, "learning_rate": 0.01, "on_validation": id, "callback": lambda _: answer}
    run, key = loop.begin(ring_model), jax.random.key(0)
    model = loop.optimise(ring_model.replace(history=None), dataset, run, key, Budget(), steps=300, **options)
    assert model.history["step"][-1] == steps


def test_kalman_drops_a_network_only_if_it_adds_nothing(ring_model):
    past = ring_model.to_fields(chaotic_ring(41)[-1])[:, None]

    def products(model):
        return str(jax.make_jaxpr(model.dynamics.expected_future)(past)).count("dot_general")

    for model, is_idle in [(ring_model, False), (ring_model.trusting(0.0), True)]:
        prepared = jenjoi.methods.Kalman()._to_run(model)
        assert (products(prepared) < products(model)) == is_idle
        np.testing.assert_allclose(*(x.dynamics.expected_future(past) for x in (prepared, model)), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (5000, 0.02)),
        ({"steps": 7000}, (7000, 0)),
        ({"minutes": 9}, (np.inf, 0)),
        ({"conditional": True}, (10_000, 0)),
        ({"calibrate": False}, (10_000, 0)),
    ],
)
def test_only_a_first_answer_cuts_the_network_short(monkeypatch, options, expected):
    def trained(self, model, stage, steps, share, patience=loop.THOROUGH):
        if stage != "trial":
            raise InterruptedError(steps, patience.least_gain)
        return model

    monkeypatch.setattr(from_archive._Fit, "_trained", trained)
    monkeypatch.setattr(from_archive._Fit, "_screened", lambda _, model: model)
    monkeypatch.setattr(from_archive._Fit, "_error_left", lambda *_: 0.1)
    with pytest.raises(InterruptedError) as caught:
        jenjoi.train(chaotic_ring(10), 1, 1, periodic=True, bounds=False, **options)
    assert caught.value.args == expected
