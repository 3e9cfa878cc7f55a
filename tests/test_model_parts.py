"""A model's parts, its tuned methods, and the flat attributes that it was released with."""

import ast
import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import serialization

import jenjoi
from jenjoi import diffusion
from jenjoi.methods import LETKF, EnJoi, JointAR, Method, resolve
from jenjoi.model import released
from jenjoi.runtime.arrays import digest
from jenjoi.storage.format4 import fingerprint

SOURCE = Path(jenjoi.__file__).parent
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def model():
    return jenjoi.load(FIXTURES / "format-3" / "rain")


def flat_uses(source):
    """The lines on which something that is named a model is read, built or replaced by a flat name."""
    flat = {*released.PATHS, *released.DERIVED, "settings", "tuned"}
    for node in ast.walk(ast.parse(source)):
        target = node.func if isinstance(node, ast.Call) else node
        if isinstance(node, ast.Call) and getattr(target, "id", None) == "Model":
            yield node.lineno
        if not isinstance(target, ast.Attribute):
            continue
        if getattr(target.value, "id", getattr(target.value, "attr", None)) not in ("model", "_model"):
            continue
        if node is target and node.attr in flat - set(vars(jenjoi.Model)):
            yield node.lineno
        if node is not target and target.attr == "replace" and flat & {each.arg for each in node.keywords}:
            yield node.lineno


def test_the_package_reads_the_parts():
    example = "model.labels\nself.model.replace(past=1)\nModel()\nmodel.past, model.domain.labels"
    assert sorted(flat_uses(example)) == [1, 2, 3]
    found = [
        f"{path}:{line}"
        for path in SOURCE.rglob("*.py")
        if "model" in (source := path.read_text(encoding="utf-8"))
        for line in flat_uses(source)
    ]
    assert not found


def test_the_flat_attributes_build_and_change_a_model(model):
    settings = {"transform": {"again": 1.0}, "held_out": {"kalman": 2.0}, "mine": {"gain": 3.0}}
    model = model.replace(settings=settings, method="letkf")._with_method("Nudged", Nudged(2.0))
    assert model.settings == settings and model.report.held_out == {"kalman": 2.0}
    values = [(field, getattr(model, field.name)) for field in dataclasses.fields(model)]
    built = jenjoi.Model(
        *[value for field, value in values if not field.kw_only],
        **{field.name: value for field, value in values if field.kw_only},
    )
    restored = serialization.from_state_dict(model, serialization.to_state_dict(model))
    for same in (built, restored, dataclasses.replace(model), pickle.loads(pickle.dumps(model))):
        assert jax.tree.structure(same) == jax.tree.structure(model) and digest(same) == digest(model)
    assert dict(model.tuned) == {
        "letkf": (("bandwidth", 2.0), ("inflation", 1.1)),
        "Nudged": (("gain", 2.0),),
    }
    assert dataclasses.replace(model, inner_members=7).methods.calibration.inner_members == 7
    with pytest.raises(TypeError, match="bandwith"):
        model.replace(bandwith=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.domain = None


def test_a_model_keeps_the_names_by_which_runs_know_it(model):
    assert (digest(model), fingerprint(model)) == ("51e62515f905b3ae", "51e62515f905b3ae")


def test_tuned_methods_and_reports_stay_out_of_compiled_programs(model):
    other = model._with_method("Nudged", Nudged(2.0))._with_default("Nudged")
    other = other._with_report(held_out={"kalman": np.float32(1)})
    assert resolve(None, model=other) is other.methods.tuned["Nudged"]
    assert jax.tree.structure(other._for_jit()) == jax.tree.structure(model._for_jit())


@dataclasses.dataclass(frozen=True)
class Nudged(Method):
    gain: float = 1.0


class Handwritten(Method):
    def __init__(self, gain):
        self.gain = gain


def schedule(steps):
    return diffusion.cosine_schedule(steps)


def test_tuned_methods_are_saved_as_data(model, tmp_path):
    tuned = {
        "letkf": LETKF("500 km", 1.2),
        "enjoi": EnJoi(sampler=diffusion.WarmStart(), guidance=diffusion.MMPS()),
        "joint_ar": JointAR(diffusion.DPS(0.1), sampler=diffusion.PredictorCorrector(8, schedule=schedule)),
        "Nudged": Nudged(2.0),
        "Handwritten": Handwritten(3.0),
    }
    for name, method in tuned.items():
        model = model._with_method(name, method)
    jenjoi.save(model._with_default("Nudged"), folder := tmp_path / "model")
    code = [JointAR(sampler=diffusion.PredictorCorrector(schedule=schedule)), Nudged, Handwritten(0.0)]
    loaded = jenjoi.load(folder, method=code)
    assert loaded.methods.tuned == tuned and resolve(None, model=loaded) == Nudged(2.0)
    assert resolve("Handwritten", model=loaded).gain == 3.0
    with pytest.raises(ValueError, match=r"load\(path, method=PredictorCorrector\(\.\.\.\)\)"):
        jenjoi.load(folder)
    with pytest.raises(ValueError, match=r"load\(path, method=Nudged\)"):
        jenjoi.load(folder, method=code[:1])
