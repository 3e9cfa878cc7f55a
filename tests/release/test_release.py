"""A program written against any release keeps working, and its methods give the same numbers."""

import json

import jax.numpy as jnp
import numpy as np
import pins
import pytest

import jenjoi
from jenjoi import methods
from jenjoi.methods import LETKF, Info, Method

each_release = pytest.mark.parametrize("release", pins.RELEASES)


def released(release, name):
    return json.loads((pins.FOLDER / release / f"{name}.json").read_text())


# These defaults became None, which leaves the choice to the model, or to the one that training starts from.
# Without either, and on a released model, None means what the default did; a test below checks that.
LEFT_TO_THE_MODEL = {
    **{f"jenjoi.{name}": ["method"] for name in ("filter", "filter_many", "forecast", "stream")},
    "jenjoi.train": ["past", "future", "batch"],  # The batch grows beyond four devices.
    "jenjoi.train_joint": ["batch"],
    "jenjoi.methods.Transform": ["levels"],  # Its two levels gave way to the calibration's.
}


def broken_calls(before, now):
    """Why a call that suited the parameters `before` might not suit those of `now`."""
    by_name = {name: (kind, default) for name, kind, default in now}
    positional = [[name for name, kind, _ in each if kind != "KEYWORD_ONLY"] for each in (before, now)]
    if positional[0] != positional[1]:
        yield f"the positional parameters were {positional[0]}; new ones must be keyword-only"
    for name, _, default in before:
        # A private parameter's default is pinned by the name of a private class, which no program uses.
        if name not in by_name or (default not in ("required", by_name.pop(name)[1]) and name[0] != "_"):
            yield f"{name} is gone, or has another default"
    old = [name for name, *_ in before]
    yield from (
        f"{name} is required" for name, (_, d) in by_name.items() if d == "required" and name not in old
    )


@each_release
def test_every_public_name_takes_the_calls_that_it_took(release):
    now, broken = pins.interface(), {}
    for name, before in released(release, "interface").items():
        if name not in now:
            broken[name] = "is gone"
        elif name == "jenjoi.methods.NAMES":
            assert set(before) <= set(now[name])
        elif name in LEFT_TO_THE_MODEL:
            before = [[*p[:2], "None"] if p[0] in LEFT_TO_THE_MODEL[name] else p for p in before]
            broken[name] = list(broken_calls(before, now[name]))
        elif isinstance(before, list) and all(isinstance(item, list) for item in before):
            broken[name] = list(broken_calls(before, now[name]))
        elif before is not None and before != now[name]:
            broken[name] = f"was {before}"
    assert {name: why for name, why in broken.items() if why} == {}


@pytest.mark.parametrize(
    "later", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a: 0, lambda a, b=1, c=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_break_is_noticed(later):
    before = pins.parameters(lambda a, b=1: 0)
    assert not list(broken_calls(before, pins.parameters(lambda a, b=1, *, c=1: 0)))
    assert list(broken_calls(before, pins.parameters(later)))


def test_defaults_that_are_left_to_the_model_mean_what_they_did():
    model = jenjoi.train([np.random.default_rng(0).standard_normal((200, 8))], steps=0, calibrate=False)
    assert (model.past, model.future) == (2, 1)
    assert (
        methods.resolve(None, model=model)
        == methods.resolve(None, model=jenjoi.load("ks"))
        == methods.Transform()
    )


@each_release
def test_every_flag_is_kept_and_no_new_one_is_required(release):
    before, now = released(release, "flags"), json.loads(json.dumps(pins.flags()))
    for name in {
        "filter --method",
        "verify --method",
        "train --past",
        "train --future",
        "fill --past",
        "fill --future",
    } & set(before):
        before[name][1] = "None"
    before["filter observations"][0] = "+"  # One file or more.
    assert {name: now.get(name) for name in before} == before
    commands = {name.split()[0] for name in before}
    assert not [name for name in set(now) - set(before) if name.split()[0] in commands and now[name][-1]]


@each_release
def test_every_config_field_is_kept(release):
    now = pins.config_fields()
    for config, fields in released(release, "configs").items():
        assert set(fields.split()) <= set(now[config].split()), config


@pytest.mark.parametrize("name", pins.RUNS)
@pytest.mark.slow
def test_a_fixed_run_gives_the_released_numbers(name):
    found, runs = pins.run(name), [released(release, "runs") for release in pins.RELEASES]
    assert name in runs[-1]
    assert 0.05 < found.std() < 5
    for expected in (each[name] for each in runs if name in each):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_model_is_still_changed_by_its_attributes():
    model = pins.weather()
    changed = model.replace(mean=model.mean + 1, bandwidth=2 * model.bandwidth, periodic=(False, True))
    states = model.to_states(jnp.zeros_like(model.mean), land=0.0)
    np.testing.assert_allclose(changed.to_fields(states), np.where(model.sea, -1 / model.scale, 0), atol=1e-4)
    assert (changed.bandwidth.tolist(), changed.periodic) == ([4, 4], (False, True))


class Nudging(Method):
    """Written as the release's docs said to: after its shortest example, with that example's imports."""

    def analyse(self, model, past, memory, likelihood, key):
        from jenjoi.methods.forecast import sampled_window
        from jenjoi.methods.kernel import diagnose

        forecast = sampled_window(model, past, key)
        nudge = likelihood.linearised(forecast[0]).adjoint(likelihood.seen * likelihood.misfits(forecast))
        return forecast + nudge, memory.at[2].add(1), Info(*diagnose(likelihood, forecast))


class CountingLETKF(LETKF):
    def analyse(self, model, past, memory, likelihood, key):
        return super().analyse(model, past, memory.at[2].add(1), likelihood, key)


@pytest.mark.parametrize("method", [Nudging(), CountingLETKF()], ids=lambda method: type(method).__name__)
def test_a_subclass_of_method_still_runs_and_keeps_its_memory(method):
    model = pins.weather()
    values, std, initial = pins.twin(model)
    result = jenjoi.filter(model, values, std / 100, initial, method=method)
    np.testing.assert_array_equal(result.state.memory[2], np.full(model.space, 2))
    assert len(result.info) == 5
    blind = jenjoi.filter(model, np.nan * values, std, initial, method=method)
    assert np.nanstd(result.mean - values) < 0.9 * np.nanstd(blind.mean - values)
