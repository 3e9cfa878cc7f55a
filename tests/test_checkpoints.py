import json
import shutil

import jax
import numpy as np
import pytest

import jenjoi
from jenjoi.storage import store


@pytest.fixture
def saved(weather_model, tmp_path):
    jenjoi.save(weather_model, tmp_path / "model")
    return tmp_path / "model"


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), ours, theirs)


def test_a_model_comes_back_whole_from_a_relative_path(weather_model, saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    saved.rename("moved")
    assert_same(jenjoi.load("moved"), weather_model)


def test_a_checkpoint_does_not_tell_where_it_was_written(saved):
    files = [path for path in saved.rglob("*") if path.is_file()]
    assert [path for path in files if saved.parent.name.encode() in path.read_bytes()] == []


def test_a_users_denoiser_is_given_again(weather_model, tmp_path):
    model = weather_model.replace(network=np.add, params=[np.ones(2, np.float32), {"a": (1.5,)}])
    jenjoi.save(model, tmp_path / "model")
    with pytest.raises(ValueError, match="denoiser="):
        jenjoi.load(tmp_path / "model")
    assert_same(jenjoi.load(tmp_path / "model", denoiser=np.add), model)


def test_unknown_names_list_the_known():
    with pytest.raises(ValueError, match=r"unknown model 'lorenz'.*'ks'"):
        jenjoi.load("lorenz")


def test_nothing_is_overwritten_unasked(weather_model, ks_model, saved):
    with pytest.raises(ValueError, match="already exists"):
        jenjoi.save(ks_model, saved)
    with pytest.raises(ValueError, match="something other than"):
        jenjoi.save(ks_model, saved.parent, overwrite=True)
    assert_same(jenjoi.load(saved), weather_model)
    jenjoi.save(ks_model, saved, overwrite=True)
    assert_same(jenjoi.load(saved), ks_model)


def test_a_failed_save_keeps_the_old_checkpoint(weather_model, ks_model, saved, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("pathlib.Path.write_text", full_disk)
        jenjoi.save(ks_model, saved, overwrite=True)
    assert_same(jenjoi.load(saved), weather_model)
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("damage", ["description", "largest file", "no arrays"])
def test_a_truncated_checkpoint_is_refused(saved, damage):
    largest = max((path for path in saved.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size)
    if damage == "no arrays":
        shutil.rmtree(saved / "arrays")
    else:
        path = saved / store.DESCRIPTION if damage == "description" else largest
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="truncated"):
        jenjoi.load(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 99}, "format 99, newer"), ({"item": {"os.system": {"command": "true"}}}, "damaged")],
)
def test_a_description_cannot_ask_for_more_than_is_known(saved, change, message):
    path = saved / store.DESCRIPTION
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        jenjoi.load(saved)
