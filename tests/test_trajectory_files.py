"""Trajectories from the authors' HDF5 files and from .npy, in `jenjoi train` and in the experiments."""

import gzip
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import jenjoi
from experiments import arz, ks, tables
from experiments.common import rows, runner, twins
from experiments.common.jobs import Job
from jenjoi.cli import main
from jenjoi.data.formats.containers import members
from jenjoi.data.formats.trajectories import read_trajectories, stored_trajectories
from jenjoi.systems.ks import solve


def written(path, values, **options):
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=values, **options)
    return path


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def table(tmp_path, name="ks_table", **settings):
    config = tables._config(name)
    config.update(workdir=str(tmp_path / "work"), method="letkf", frames=5, trajectories=2)
    config.update_from_flattened_dict(settings)
    return config


class Called(Exception):
    """Carries the arguments of a call that is not made."""


@pytest.fixture
def no_training(monkeypatch):
    def train(data, **options):
        raise Called(data, options)

    monkeypatch.setattr(jenjoi, "train", train)


@pytest.mark.parametrize("options", [{}, {"compression": "lzf"}, {"dtype": ">f8"}])
def test_channels_go_last_and_a_single_one_has_no_axis(tmp_path, options):
    flow, line = noise(3, 5, 2, 4, 6), noise(3, 5, 1, 8)
    for values, expected in [(flow, np.moveaxis(flow, 2, -1)), (line, line[:, :, 0])]:
        found = read_trajectories(written(tmp_path / f"{values.ndim}.h5", values, **options))
        assert [each.shape for each in found] == [expected.shape[1:]] * 3
        np.testing.assert_array_equal(found[2][1::2], expected[2, 1::2])


def test_a_packed_file_is_read_and_a_truncated_one_refused(tmp_path):
    content = written(tmp_path / "whole.h5", noise(3, 50, 1, 8)).read_bytes()
    (tmp_path / "packed").write_bytes(gzip.compress(content))
    (tmp_path / "cut.h5").write_bytes(content[:-100])
    assert len(read_trajectories(tmp_path / "packed")) == 3
    with pytest.raises(ValueError, match=r"cut\.h5 is damaged"):
        read_trajectories(tmp_path / "cut.h5")


@pytest.mark.parametrize("content", [{"x": (list("abcd"), noise(2, 3, 1, 4))}, {"x": ("x", noise(4))}])
def test_netcdf_with_an_x_of_its_own_stays_netcdf(tmp_path, content):
    xr.Dataset(content).to_netcdf(tmp_path / "own.nc")
    assert stored_trajectories(*members(tmp_path / "own.nc")) == []


def test_the_command_trains_on_hdf5_as_on_the_same_npy(tmp_path):
    values = noise(3, 40, 2, 8).cumsum(axis=1)
    files = {
        written(tmp_path / "theirs.h5", values): [],
        written(tmp_path / "ours.npy", np.moveaxis(values, 2, -1)): ["--trajectories", "--channels"],
    }
    models = []
    with pytest.MonkeyPatch.context() as patch:
        train = jenjoi.train
        patch.setattr(jenjoi, "train", lambda *data, **options: train(*data, **options, calibrate=False))
        for path, flags in files.items():
            assert (
                main(["train", str(path), *flags, "--steps", "0", "--out", f"{path}.model", "--quiet"]) == 0
            )
            models.append(jenjoi.load(f"{path}.model"))
    theirs, ours = models
    assert theirs.state_shape == ours.state_shape == (8, 2) and theirs.space == (8,)
    np.testing.assert_allclose(theirs.scale, ours.scale, rtol=1e-6)


def test_the_command_says_what_is_wrong_with_hdf5(tmp_path, capsys):
    flat, good = (
        written(tmp_path / "flat.h5", noise(3, 40, 8)),
        written(tmp_path / "good.h5", noise(3, 9, 1, 8)),
    )
    for arguments, message in [
        ([flat], "shape (3, 40, 8); expected (trajectory, time, channel, *space)"),
        ([good, written(tmp_path / "other.npy", noise(9, 8))], "other.npy has no HDF5 dataset"),
        ([good, "--variable", "u"], "leave it out"),
    ]:
        assert main(["train", *map(str, arguments), "--out", str(tmp_path / "model")]) == 1
        assert message in capsys.readouterr().err


def test_a_table_scores_the_truths_of_a_file_and_knows_it_by_its_content(tmp_path, ks_model):
    start = np.load(Path(__file__).parent / "fixtures" / "ks-start.npy")
    truths = np.asarray(solve(start, 18)).reshape(2, 9, 256)
    path = written(tmp_path / "test.h5", truths[:, :, None])
    config = table(tmp_path, truths=str(path), only="sine")
    second = twins.twin(ks.SYSTEM, config, 4, 1)
    np.testing.assert_array_equal(np.concatenate([second.initial, second.truth]), truths[1])

    runner.run(ks.SYSTEM, config)
    results = tmp_path / "work" / "results.json"
    runs = json.loads(results.read_text())["runs"]
    assert len(runs) == 2 and all(run["crps"] < 0.01 for run in runs)
    assert not (tmp_path / "work" / "data").exists()

    config.truths = str(path.rename(tmp_path / "moved.h5"))
    runner.run(ks.SYSTEM, config)
    assert json.loads(results.read_text())["runs"] == runs
    written(tmp_path / "other.h5", -truths[:, :, None]).replace(config.truths)
    with pytest.raises(ValueError, match="different config or model"):
        runner.run(ks.SYSTEM, config)
    simulated = Job.of("sine", table(tmp_path), rows.row("letkf", ks.SYSTEM, ks_model, config), 0)
    assert simulated.identity != runs[0]["id"]


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("a.h5", noise(2, 8, 1, 256), "8 frames; expected 4 to start from and 5 .* --config.frames=4"),
        ("a.h5", noise(1, 9, 1, 256), "1 trajectories to score; expected 2"),
        ("a.h5", noise(2, 9, 1, 128), r"shape \(128,\); expected the model's, \(256,\)"),
        ("a.npy", noise(2, 9, 1, 256), r"shape \(1, 256\); expected the model's"),
        ("a.npy", noise(9, 256), r"expected \(trajectory, time, \*state\)"),
        ("a.npy", np.nan * noise(2, 9, 256), "trajectory 0 .* has NaN"),
    ],
)
def test_unfit_truths_are_refused_before_any_run(tmp_path, name, values, message):
    with pytest.raises(ValueError, match=message):
        runner.run(ks.SYSTEM, table(tmp_path, truths=str(written(tmp_path / name, values))))
    assert not (tmp_path / "work").exists()


def test_a_file_cannot_stand_for_other_physics(tmp_path):
    with pytest.raises(ValueError, match="longer-domain changes the physics"):
        runner.run(ks.SYSTEM, table(tmp_path, "ks_stress", truths="any.h5"))


def test_traffic_needs_its_density_and_passes_over_free_flow(tmp_path):
    runs = np.ones((3, 11, 200, 2), np.float32) * np.array([[20, 0.1], [10, 0.3], [5, 0.5]])[:, None, None]
    config = table(tmp_path, "arz_table", truths=str(written(tmp_path / "both.npy", runs)))
    assert twins.twin(arz.SYSTEM, config, 6, 0).truth.mean() == 10
    with pytest.raises(ValueError, match="2 trajectories to score, and 1 that arz leaves out"):
        twins.twin(arz.SYSTEM, config, 6, 2)
    config.truths = str(written(tmp_path / "speed.npy", runs[..., 0]))
    with pytest.raises(ValueError, match="expected the channels speed and density"):
        twins.twin(arz.SYSTEM, config, 6, 0)


@pytest.mark.usefixtures("no_training")
def test_training_takes_all_of_its_file(tmp_path):
    truths, record = written(tmp_path / "test.npy", noise(2, 9, 256)), noise(3, 20, 1, 256)
    config = table(tmp_path, truths=str(truths), train=True)
    config.training.file = str(written(tmp_path / "train.h5", record))
    with pytest.raises(Called) as call:
        runner.run(ks.SYSTEM, config)
    data, options = call.value.args
    np.testing.assert_array_equal([run[:] for run in data], record[:, :, 0])
    assert "file" not in options

    for path, message in [
        (truths, "expected truths that are not trained on"),
        (written(tmp_path / "short.npy", noise(3, 8, 256)), "8 frames; expected a window's 9 or more"),
        (written(tmp_path / "small.npy", noise(3, 20, 128)), r"\(128,\); expected the truths', \(256,\)"),
    ]:
        config.training.file = str(path)
        with pytest.raises(ValueError, match=message):
            runner.run(ks.SYSTEM, config)
    config.train = False
    with pytest.raises(ValueError, match=r"add --config\.train"):
        runner.run(ks.SYSTEM, config)
