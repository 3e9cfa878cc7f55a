"""A state's parts, and the flat attributes that it was released with."""

import ast
import dataclasses
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization

import jenjoi
from jenjoi.methods import LETKF, State, kernel, released
from jenjoi.methods.state import Bookkeeping, Journal, Stages
from jenjoi.observations import Gridded
from jenjoi.observations.sensors import Sensors
from jenjoi.runtime.slabs import Slab
from jenjoi.storage.format4 import describe

SOURCE = Path(jenjoi.__file__).parent
FIXTURES = Path(__file__).parent / "fixtures"
SLAB = Slab((4,), (), 0, 0, 2, 2)


def numbered(number):
    return np.full(2, number, np.float32)


@pytest.fixture
def state():
    """Every attribute is set, and the arrays are numbered in the released order of leaves."""
    return State(
        numbered(0), numbered(1), numbered(2), (numbered(3),), 12.0,
        frame=numbered(4), last_window=(numbered(5),), earlier=numbered(6), seen=numbered(7),
        sensors=numbered(8), std=(("u", 0.5),), latest=11.5, origin="grid", sources=(("a.csv", None),),
        journal=Journal(None, 9.0, ""), _slab=SLAB,
    )  # fmt: skip


def flat(state):
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}


def test_the_flat_attributes_are_those_of_the_parts(state):
    assert kernel.State is State and kernel.Journal is Journal
    assert state.sensors is state.stages.sensors and state.seen is state.stages.seen
    assert (state.clock, state._slab) == (state.bookkeeping.clock, state.bookkeeping.slab) == (12.0, SLAB)
    for changed in (state.replace(clock=13.0, seen=None), dataclasses.replace(state, clock=13.0, seen=None)):
        assert changed.bookkeeping == state.bookkeeping.replace(clock=13.0)
        assert changed.stages.seen is None and changed.stages.sensors is state.sensors
    assert state.clock == 12.0 and state.seen is not None
    assert state.replace(stages=Stages()).sensors is None
    with pytest.raises(TypeError, match="clok"):
        state.replace(clok=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.clock = None


def test_a_state_is_copied_whole_and_keeps_the_order_of_its_leaves(state):
    blank = jax.tree.map(np.zeros_like, state)
    restored = serialization.from_bytes(blank, serialization.to_bytes(state))
    assert "sensors" in serialization.to_state_dict(state)
    for same in (State(**flat(state)), restored, jax.jit(lambda x: x)(state), jax.vmap(lambda x: x)(state)):
        assert jax.tree.structure(same) == jax.tree.structure(state)
        assert [leaf[0] for leaf in jax.tree.leaves(same)] == list(range(9))


def test_a_pickle_opens_whether_it_has_parts_or_flat_attributes(state):
    state = state.replace(journal=None)
    earlier = object.__new__(State)
    vars(earlier).update(flat(state))
    for pickled in (state, earlier):
        assert jax.tree.structure(pickle.loads(pickle.dumps(pickled))) == jax.tree.structure(state)


def test_the_bookkeeping_stays_out_of_compiled_programs(state):
    undated = state.replace(bookkeeping=Bookkeeping())
    assert jax.tree.structure(state._for_jit()) == jax.tree.structure(undated) != jax.tree.structure(state)


def test_a_state_is_saved_under_its_flat_names():
    window, before = np.zeros((2, 2, 1, 4), np.float32), State(*[numbered(0)] * 3, clock=1.0)
    state = State(window, numbered(1), None, (before, Gridded(numbered(2), numbered(3))), 2.0)
    state = state.replace(sensors=Sensors.fresh(1), journal=Journal(before, 1.0, "time\n"), latest=1.5)
    entries = "window key memory unfinished clock frame last_window latest earlier sensors std origin"
    described = describe(state, {})
    assert list(described["state"]) == [*entries.split(), "journal", "sources", "seen"]
    assert described["state"]["journal"]["journal"]["state"]["state"]["clock"] == 1


class Counted(State):
    count: int = dataclasses.field(default=0, kw_only=True)


class Counting(LETKF):
    def init(self, model, initial, members, key):
        return Counted(**flat(super().init(model, initial, members, key)), count=jnp.int32(0))

    def step(self, model, state, observations):
        after, frames, info = super().step(model, state, observations)
        return Counted(**flat(after), count=state.count + 1), frames, info


def test_a_method_may_carry_a_subclass_of_state():
    model = jenjoi.load(FIXTURES / "format-1" / "ring")
    values = np.zeros((2 * model.future, *model.state_shape), np.float32)
    state = jenjoi.filter(model, values, 1.0, members=3, method=Counting(), screen=True).state
    assert type(state) is Counted and state.count == 2
    assert state.origin is not None and state.sensors is not None


def flat_uses(source):
    """The lines on which something that is named like a state is read or replaced by a flat name."""
    for node in ast.walk(ast.parse(source)):
        target = node.func if isinstance(node, ast.Call) else node
        if not isinstance(target, ast.Attribute):
            continue
        if getattr(target.value, "id", getattr(target.value, "attr", None)) not in ("state", "initial"):
            continue
        if node is target and node.attr in released.HELD_BY:
            yield node.lineno
        if node is not target and target.attr == "replace":
            yield from (node.lineno for each in node.keywords if each.arg in released.HELD_BY)


def test_the_package_reads_the_parts():
    example = "state.clock\nresult.state.replace(seen=1)\nstate.window, state.bookkeeping.clock"
    assert sorted(flat_uses(example)) == [1, 2]
    sources = {path: path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py")}
    assert not [f"{path}:{line}" for path, source in sources.items() for line in flat_uses(source)]
