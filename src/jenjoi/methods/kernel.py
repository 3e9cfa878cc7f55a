"""What every method has in common: the `Method` base class."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.lengths import kilometres
from jenjoi.linalg.krylov import ratio
from jenjoi.methods.diagnostics import Info as Info
from jenjoi.methods.diagnostics import diagnose as diagnose
from jenjoi.methods.diagnostics import entries, info_from, log_likelihood
from jenjoi.methods.forecast import climate_windows, sampled_window
from jenjoi.methods.search import Search, over_leaves
from jenjoi.methods.state import Journal as Journal
from jenjoi.methods.state import State as State
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood, Observations
from jenjoi.runtime.settings import Settings

# By its tasks, what a model is and which methods suit it.
_KINDS: dict[tuple[str, ...], tuple[str, str]] = {
    ("joint",): ("a joint one", "transform, enjoi, joint_ar or joint_pf"),
    ("future",): ("a conditional one", "transform, letkf, cond_ar or cond_pf"),
    (): ("a simulator", "transform, letkf, 4dvar, en4dvar or bootstrap"),
}


@dataclasses.dataclass(frozen=True)
class Method(Settings):
    """A filter, as a pair of pure functions. Subclasses hold their settings and define `analyse`.

    It is a pytree whose leaves are its floats, so `vmap` and `grad` work over them, and a new value
    compiles nothing.

    Attributes:
        fewest_members: The smallest ensemble that it can run with.
        needs: What the model must be able to denoise, out of `Process.tasks`; nothing, if forecasts do.
        smooths: Whether it can have a lag. `analyse` then finds that many more frames before `past`, and
            returns them, updated, before the window.
        tunable: The settings that `jenjoi.calibrate` may change, all of them positive numbers.
        lag: How many later frames' observations each frame waits for. `jenjoi.filter(lag=)` sets it.
    """

    fewest_members: ClassVar[int] = 2
    needs: ClassVar[tuple[str, ...]] = ("joint",)
    smooths: ClassVar[bool] = False
    tunable: ClassVar[tuple[str, ...]] = ()

    # What the shared code does around a method. By default it runs as published, with nothing added.
    _screens_arrays: ClassVar[bool] = False  # Plain arrays are screened unasked, as labelled data are.
    _needs_auxiliary: ClassVar[bool] = False  # Missing auxiliary fields are an error, and not a warning.
    _answers_misfit: ClassVar[bool] = False  # It adapts to a poor fit, so no warning advises tuning it.
    _takes_correction: ClassVar[bool] = False  # `emitted` gets the reports that the correction reads.
    _takes_any_density: ClassVar[bool] = False  # A log-density is not first matched by a Gaussian.
    _compiles_quickly: ClassVar[bool] = False  # Compile with XLA's costly passes off, which alters rounding.
    _runs_gaussian: ClassVar[bool] = False  # It filters the Gaussian part, whose trend has the seasons.
    _splits_space: ClassVar[bool] = False  # Devices may divide a large grid's cells, and not the members.

    lag: int = dataclasses.field(default=0, kw_only=True, repr=False)

    def check(self, model: Model) -> None:
        """Raise a ValueError if the method cannot run on `model`."""
        if not set(self.needs) <= set(model.process.denoises):
            found, others = _KINDS[model.process.tasks]
            wanted = "joint" if "joint" in self.needs else "conditional"
            raise ValueError(
                f"{type(self).__name__} needs a {wanted} model, but this is {found}; use {others}"
            )
        if self.lag and not self.smooths:
            raise ValueError(
                f"{type(self).__name__} has no lag; use transform or letkf, or kalman, or jenjoi.smooth"
            )
        bandwidth = getattr(self, "bandwidth", 1.0)
        if (len(bandwidth) if isinstance(bandwidth, tuple) else np.size(bandwidth)) not in (
            1,
            len(model.space),
        ):
            raise ValueError(
                f"bandwidth is {bandwidth}; expected one number, or one for each of {len(model.space)} axes"
            )
        if isinstance(bandwidth, str | tuple):
            model.grid.in_cells(bandwidth)

    def prepared(self, model: Model) -> Model:
        """`model` with whatever the method derives from it, once and outside the compiled program."""
        return model

    def init(self, model: Model, initial: Array | None, members: int, key: Array) -> State:
        """Start from `(past, *state)` or `(members, past, *state)`, or from the model's climate if None."""
        self.check(model)
        key, cold = jax.random.split(key)
        if initial is None:
            window = climate_windows(model, cold, members)
        else:
            past = model.to_fields(jnp.asarray(initial, jnp.float32))
            past = jnp.broadcast_to(past, (members, model.past, *model.domain.shape))
            window = jnp.concatenate([jnp.repeat(past[:, :1], model.future, axis=1), past], axis=1)
        return State(window, jax.random.key_data(key), self.initial_memory(model, window), frame=jnp.int32(0))

    def initial_memory(self, model: Model, window: Array) -> Any:
        """The first value of the pytree that `analyse` carries along, for a run that starts from `window`.

        By default a method of your own gets an array of zeros, `(3, *space)`, to use as it likes.
        """
        built_in = type(self).analyse.__module__.startswith("jenjoi.")
        return None if built_in else jnp.zeros((3, *model.space), jnp.float32)

    def adopt(self, model: Model, state: State) -> State:
        """`state` with a memory of this method's kind: its own if that fits, and else a fresh one."""
        memory = self._adopted(model, state)
        earlier = None
        if self.lag:
            kept = state.window[:, :0] if state.earlier is None else state.earlier[:, -self.lag :]
            earlier = jnp.pad(kept, [(0, 0), (self.lag - kept.shape[1], 0)] + [(0, 0)] * model.sea.ndim)
        return state.replace(memory=memory, frame=jnp.asarray(state.frame, jnp.int32), earlier=earlier)

    def _to_run(self, model: Model) -> Model:
        """The `prepared` model, less any part that this method's runs need not compile."""
        return self.prepared(model)

    def _search(self, model: Model, name: str) -> Search:
        """The search that tunes the method, which `model` knows by that `name`."""
        return over_leaves(model, name, self, self.tunable)

    def _search_on_twins(
        self, model: Model, name: str, refitted: Callable[[Model], Model], afresh: bool
    ) -> Search:
        """The search on an archive, with which a changed forecast's model error can be `refitted`.

        If `afresh`, the model has never been tuned.
        """
        return self._search(model, name)

    def _forecasts_from(self, model: Model, state: State) -> Array | None:
        """The pasts that its step begins by forecasting, if known. Screening then makes that forecast."""
        return None

    def _revises(self, model: Model, state: State) -> bool:
        """Whether a lag can revise the frames before `state`."""
        return True

    def _stand_for_more(self, model: Model, members: int) -> bool:
        """Whether the `members` are rescaled to an exact or a larger ensemble's variance."""
        return False

    def _resolved_between_cells(self, model: Model) -> Array | float:
        """The share of the forecast's error variance that a report between cells can correct."""
        return 1.0

    def _adopted(self, model: Model, state: State) -> Any:
        fresh, structure = jax.tree.flatten(jax.eval_shape(self.initial_memory, model, state.window))
        held = jax.tree.leaves(state.memory)
        fits = [(x.shape, x.dtype) for x in fresh] == [(jnp.shape(x), jnp.result_type(x)) for x in held]
        return jax.tree.unflatten(structure, held) if fits else self.initial_memory(model, state.window)

    def step(self, model: Model, state: State, observations: Observations) -> tuple[State, Array, Info]:
        """Assimilate `future` frames of observations, and emit those frames, `(members, future, *state)`.

        With a lag, the frames that it emits are that many earlier.
        """
        require_window(model, observations)
        key, use = jax.random.split(jax.random.wrap_key_data(state.key))
        state = self.adopt(model, state)
        past = state.window[:, -model.past :]
        likelihood = observations.likelihood(model, first_frame=state.frame)
        past = past if state.earlier is None else jnp.concatenate([state.earlier, past], axis=1)
        current = model.during(state.frame, observations.auxiliary)
        frames, memory, info = self.analyse(current, past, state.memory, likelihood, use)
        info = info_from(entries(info) | {"failed": ~jnp.isfinite(frames).all()})
        if info.log_likelihood is None:
            forecast = sampled_window(current, past[:, self.lag :], jax.random.fold_in(use, -1 % 2**31))
            info = info.plus(log_likelihood=log_likelihood(likelihood, forecast))
        squares = jnp.mean(likelihood.misfits(frames[:, self.lag :]) ** 2, axis=0) / likelihood.variance
        info = info.plus(misfit=ratio(squares.sum(), likelihood.mask.sum()))
        earlier = self.carried(model, frames)[:, : self.lag] if self.lag else None
        window, frame = model.sea * frames[:, self.lag :], state.frame + model.future
        state = State(window, jax.random.key_data(key), memory, frame=frame, earlier=earlier)
        return state, self.emitted(model, self._unemitted(model, frames)[:, : model.future]), info

    def waiting(self, model: Model, state: State) -> Array:
        """With a lag, the fields of the frames that have not been emitted yet."""
        assert state.earlier is not None
        return state.earlier

    def emitted(self, model: Model, frames: Array) -> Array:
        """Convert the members' `frames` from fields to the user's units, `(member, frame, *state)`."""
        return model.to_states(frames)

    def carried(self, model: Model, frames: Array) -> Array:
        """What the next call of `analyse` takes as its `past`, out of the `frames` that this one returned."""
        return jnp.concatenate(
            [self._unemitted(model, frames)[:, model.future :], frames[:, -model.past :]], axis=1
        )

    def _unemitted(self, model: Model, frames: Array) -> Array:
        """The frames that have not been emitted yet."""
        return jnp.concatenate([frames[:, : self.lag], frames[:, -model.future :]], axis=1)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        """Assimilate one window.

        Args:
            model: The model for this window, with its seasonal cycles and auxiliary fields applied.
            past: The members' latest fields, `(member, past, channel, *space)`.
            memory: What the last call returned, or at first the `initial_memory`.
            likelihood: The observations of the next `future` frames, and those frames' numbers.
            key: A fresh JAX key.

        Returns:
            The members' next windows, `(member, past + future, channel, *space)`; the new memory;
            and an `Info`, to which `Info.plus` adds diagnostics of the method's own.
        """
        raise NotImplementedError

    def _require(self, at_least: float, *names: str, at_most: float = math.inf) -> None:
        super()._require(at_least, *names, at_most=at_most)
        for length in jax.tree.leaves(getattr(self, "bandwidth", None) if "bandwidth" in names else None):
            if isinstance(length, str):
                kilometres(length)


def require_window(model: Model, observations: Observations) -> None:
    if not isinstance(observations, Observations) or len(observations) != model.future:
        raise ValueError(
            f"step takes {model.future} frames of observations with their errors, such as "
            f"jenjoi.observations.Gridded(values, std); found {jax.tree.map(jnp.shape, observations)}"
        )
