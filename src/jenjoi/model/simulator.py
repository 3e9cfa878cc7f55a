"""The user's own forecaster: as a model's dynamics, or as the first guess that a network corrects."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

if TYPE_CHECKING:
    from jenjoi.model.model import Model

_OPTIONAL = ("params", "key", "time", "auxiliary")


@dataclasses.dataclass(frozen=True)
class Simulator:
    """The user's `step`, from the latest frame (or `frames` frames) to the next, `(*state)` in user units.

    If the state is a dict of arrays, `names` are its keys, one for each channel. A `step` that is not
    `traceable` runs on the host, on NumPy arrays, one member at a time. It is told the time as the frame's
    number times the `time_step`.
    """

    step: Callable[..., Any]
    frames: int = 1
    names: tuple[str, ...] = ()
    traceable: bool = True
    time_step: float = 1

    @functools.cached_property
    def takes(self) -> tuple[str, ...]:
        """Which of the optional arguments `step` names."""
        try:
            parameters = list(inspect.signature(self.step).parameters)[1:]
        except (TypeError, ValueError):  # A built-in function has none.
            return ()
        return tuple(name for name in _OPTIONAL if name in parameters)

    def __call__(self, history: Array, **given: Any) -> Array:
        """The frame after `history`, `(frames, *state)`. What is None is left to `step`'s own default."""
        given = {name: given[name] for name in self.takes if given.get(name) is not None}
        if "time" in given:
            given["time"] = given["time"] * self.time_step
        if self.traceable:
            return self._stepped(history, given, jnp)
        if "key" in given:
            given["key"] = jax.random.key_data(given["key"])
        frame = jax.ShapeDtypeStruct(history.shape[1:], jnp.float32)
        return jax.pure_callback(self.on_host, frame, history, given, vmap_method="sequential")

    def on_host(self, history: Any, given: dict[str, Any]) -> np.ndarray:
        """Run `step` on NumPy copies, which it may change in place. Its `key` is a seed of two integers."""
        history, given = jax.tree.map(np.array, (history, given))
        return np.asarray(self._stepped(history, given, np), np.float32)

    def _stepped(self, history: Any, given: dict[str, Any], arrays: Any) -> Any:
        state: Any = history[-1] if self.frames == 1 else history[-self.frames :]
        state = {name: state[..., i] for i, name in enumerate(self.names)} if self.names else state
        found = self.step(state, **given)
        return arrays.stack([found[name] for name in self.names], axis=-1) if self.names else found


class Simulation(struct.PyTreeNode):
    """A `simulator` and its `params` as a first guess, on fields normalised as in the model `frame`."""

    simulator: Simulator = struct.field(pytree_node=False)
    params: Any
    frame: "Model"

    @classmethod
    def of(cls, source: "Model", frame: "Model") -> "Simulation":
        """The simulator of `source`, for a `frame` model that has no surrogate yet."""
        simulator, frame = source.process.network, frame._laid_out(source.domain.leading_channels)
        assert isinstance(simulator, Simulator)
        if (shape := source.domain.state_shape) != frame.domain.state_shape:
            raise ValueError(f"first_guess has frames of {shape}; expected {frame.domain.state_shape}")
        if simulator.frames > frame.past:
            raise ValueError(f"first_guess needs {simulator.frames} past frames; give that as past")
        if needed := {"time", "auxiliary"} & set(simulator.takes):
            raise ValueError(f"a first guess gets no {needed.pop()}; give auxiliary fields to train itself")
        bare = frame._with_domain(labels=None)._with_process(network=None)._with_linear(parts=None)
        return cls(simulator, source.process.params.get("parameters"), bare)  # type: ignore[call-arg]

    def __call__(self, past: Array) -> Array:
        """`(batch, past, channel, *space)` to `(batch, future, channel, *space)`."""

        def frame(history: Array, _: None) -> tuple[Array, Array]:
            following = jax.vmap(lambda x: self.simulator(x, params=self.params, key=jax.random.key(0)))(
                history
            )
            return jnp.concatenate(
                [history[:, 1:], following[:, None].astype(history.dtype)], axis=1
            ), following

        states = jax.lax.scan(frame, self.frame.to_states(past, land=0.0), length=self.frame.future)[1]
        return self.frame.to_fields(states.swapaxes(0, 1)).astype(jnp.float32)
