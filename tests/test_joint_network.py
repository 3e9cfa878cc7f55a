import jax
import numpy as np
import pytest
from test_training import SMALL, chaotic_ring

import jenjoi
from jenjoi.methods import EnJoi
from jenjoi.storage.format4 import fingerprint
from jenjoi.storage.resuming import RunFolder

NETWORK = jenjoi.PatchNetwork((1,), (True,), 24, (1, 1))
OPTIONS = {"steps": 400, "batch": 16}


@pytest.fixture(scope="module")
def plain():
    return jenjoi.train(chaotic_ring(40), steps=20, homogeneous=True, calibrate=False, **SMALL)


@pytest.fixture(scope="module")
def model(plain):
    return jenjoi.train_joint(plain, chaotic_ring(40), NETWORK, **OPTIONS)


@pytest.fixture(scope="module")
def unseen():
    return chaotic_ring(41)[-1]


def denoised(model, frames, sigma=0.2):
    """The estimates of noisy windows of `frames`, and their root mean square error."""
    windows = model.to_fields(np.stack([frames[:-1], frames[1:]], axis=1))
    estimates = model.denoise(windows + sigma * jax.random.normal(jax.random.key(0), windows.shape), sigma)
    return estimates, np.std(estimates - windows)


def test_it_denoises_windows_better_than_the_head(plain, model, unseen):
    assert denoised(model, unseen)[1] < 0.85 * denoised(plain, unseen)[1]


def test_the_rest_of_the_model_is_as_it_was(plain, model, unseen):
    assert fingerprint(model) != fingerprint(model.without_joint_network()) == fingerprint(plain)
    assert fingerprint(model.conditional()) == fingerprint(plain.conditional())
    assert model.conditional().joint_network is None
    before, after = (jenjoi.filter(each, unseen[1:5], 0.1, unseen[:1]).ensemble for each in (plain, model))
    np.testing.assert_array_equal(after, before)


def test_enjoi_goes_on_from_a_state_that_was_saved_before(plain, model, unseen, tmp_path):
    method = EnJoi(steps=32, floor=0.3)
    jenjoi.save(jenjoi.filter(plain, unseen[1:5], 0.02, unseen[:1], method=method).state, tmp_path / "state")
    state, truth = jenjoi.load(tmp_path / "state"), unseen[5:9]
    seen, blind = (jenjoi.filter(model, x, 0.02, state, method=method).mean for x in (truth, np.nan * truth))
    assert np.std(seen - truth) < 0.5 * np.std(blind - truth)


def test_a_joint_error_is_the_prior_where_the_learned_windows_do_not_vary(plain):
    window, share, sigma = plain.surrogate.window, 0.05, 0.3
    shape, size = (1, *window.shape), np.prod(window.shape)
    climate = np.asarray(window.multiply(np.eye(size, dtype="float32").reshape(size, *window.shape)), float)
    error = share * climate.reshape(size, size)
    noisy = jax.random.normal(jax.random.key(0), shape)
    clean = plain.denoise(noisy, sigma)
    # Given the learned window, the rest is a Gaussian error seen through white noise.
    expected = error @ np.linalg.solve(error + sigma**2 * np.eye(size), np.ravel(noisy - clean))
    added = plain.with_joint_error(share).denoise(noisy, sigma) - clean
    np.testing.assert_allclose(np.ravel(added), expected, atol=1e-4)


@pytest.mark.slow
def test_a_joint_error_widens_enjoi_and_leaves_the_forecast_alone(model, unseen):
    def run(each, method):
        return jenjoi.filter(each, unseen[1:7], 0.5, unseen[:1], method=method).ensemble

    loose = model.with_joint_error(1.0)
    narrow, wide = (jenjoi.metrics.spread(run(each, EnJoi(steps=32))) for each in (model, loose))
    assert wide > 1.2 * narrow
    np.testing.assert_array_equal(run(loose, "transform"), run(model, "transform"))
    assert fingerprint(loose.with_joint_error(0)) == fingerprint(model) != fingerprint(loose)
    assert loose.without_joint_network().joint_error is loose.conditional().joint_error is None


def test_a_joint_error_takes_no_part_in_training(plain, model):
    again = jenjoi.train_joint(plain.with_joint_error(0.2), chaotic_ring(40), NETWORK, **OPTIONS)
    assert fingerprint(again) == fingerprint(model.with_joint_error(0.2))


@pytest.mark.parametrize("share", [-0.1, np.nan, np.inf])
def test_a_joint_error_is_a_positive_number(plain, share):
    with pytest.raises(ValueError, match="expected a positive number"):
        plain.with_joint_error(share)


def test_it_is_saved_with_the_model(model, unseen, tmp_path):
    model = model.with_joint_error(0.1)
    jenjoi.save(model, tmp_path / "model")
    loaded = jenjoi.load(tmp_path / "model")
    assert loaded.joint_network == NETWORK
    np.testing.assert_array_equal(denoised(loaded, unseen)[0], denoised(model, unseen)[0])


def test_an_interrupted_run_resumes_to_the_same_weights(plain, model, tmp_path, monkeypatch):
    keep, options = RunFolder.keep, {"checkpoint": tmp_path, **OPTIONS}

    def keep_then_die(self, run):
        keep(self, run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "keep", keep_then_die)
        jenjoi.train_joint(plain, chaotic_ring(40), NETWORK, **options)
    with pytest.raises(ValueError, match="different model"):
        jenjoi.train_joint(plain.replace(mean=plain.mean + 1), chaotic_ring(40), NETWORK, **options)
    assert fingerprint(jenjoi.train_joint(plain, chaotic_ring(40), NETWORK, **options)) == fingerprint(model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": chaotic_ring(2)[..., :8]}, r"frames of shape \(8,\); expected \(12,\)"),
        ({"network": None}, "expected a PatchNetwork"),
        ({"network": jenjoi.PatchNetwork((1,), (False,))}, "network has periodic"),
        ({"minutes": -1}, "minutes is -1"),
    ],
)
def test_bad_input_is_refused(plain, changes, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.train_joint(plain, **{"data": chaotic_ring(2), "network": NETWORK} | changes)


def test_a_model_without_a_joint_head_is_refused(plain, exact_model):
    for model in (plain.conditional(), exact_model):
        with pytest.raises(ValueError, match="no joint head"):
            jenjoi.train_joint(model, chaotic_ring(2), NETWORK)
    with pytest.raises(ValueError, match="no joint head"):
        plain.conditional().with_joint_error(0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: (x / 100).assign_attrs(units="hPa"), "slp in hPa"),
        (lambda x: x[:, ::-1], "coords"),
        (lambda x: x[::2], "time_step"),
    ],
)
def test_an_archive_that_is_not_the_models_is_refused(weather, weather_model, change, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.train_joint(weather_model, change(weather), weather_model.network)
