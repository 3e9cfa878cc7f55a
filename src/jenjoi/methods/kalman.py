"""The Kalman filter and smoother of a model's Gaussian part. `docs/gaussian.md` describes both."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.gaussian.base import Gaussian, Memory
from jenjoi.gaussian.projection import projected_autoregression
from jenjoi.gaussian.volatility import Volatility
from jenjoi.linalg.krylov import ratio
from jenjoi.methods.copula import corrected
from jenjoi.methods.diagnostics import Info
from jenjoi.methods.kernel import Method, State, require_window
from jenjoi.methods.search import Search, Space, point
from jenjoi.model.model import Model
from jenjoi.model.simulator import Simulator
from jenjoi.observations import Observations
from jenjoi.runtime.arrays import is_traced
from jenjoi.runtime.compilations import quickly_compiled

_VARIANCE_FACTORS = tuple(2.0 ** (times / 2) for times in range(-20, 21))


class _Carried(NamedTuple):
    """The filter's `memory`, and the `signature` of the Gaussian model that it belongs to.

    The filter restarts from the state's window under another model, as after retraining. It does so too
    before a run has `begun`, since `init` does not know the number of the first frame.
    """

    begun: Array
    memory: Memory
    signature: Array
    volatility: Volatility

    def serves(self, gaussian: Gaussian) -> Array:
        return self.begun & jnp.allclose(self.signature, gaussian.signature, 1e-3, 1e-5)


@dataclasses.dataclass(frozen=True)
class Kalman(Method):
    """The posterior under the Gaussian state-space model that `jenjoi.train` has fitted.

    The mean and the spread do not depend on the number of members. They are exact, except that the spread
    is rescaled locally once the innovations show the model's variance to be wrong. Each member is a
    posterior draw: a run of the model, updated by the exact gain on perturbed observations. An operator is
    linearised at the members' last mean; a model that kriges with a Matérn kernel refuses one.

    Attributes:
        corrected: Whether the model's learned correction, if it has one, then redraws each cell.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    smooths: ClassVar[bool] = True
    _screens_arrays: ClassVar[bool] = True
    _needs_auxiliary: ClassVar[bool] = True
    _answers_misfit: ClassVar[bool] = True
    _takes_correction: ClassVar[bool] = True
    _compiles_quickly: ClassVar[bool] = True
    _runs_gaussian: ClassVar[bool] = True

    corrected: bool = True

    def emitted(self, model: Model, frames: Array) -> Array:
        return model.to_states(
            corrected(model._with_postprocessing(quantiles=None), frames) if self.corrected else frames
        )

    def check(self, model: Model) -> None:
        super().check(model)
        if isinstance(model.process.network, Simulator):
            raise ValueError(
                "Kalman needs a fitted model, and would ignore this simulator; use transform or letkf"
            )

    def prepared(self, model: Model) -> Model:
        if model.linear.gaussian is not None:
            return model
        if is_traced(model.process.surrogate) or model.process.response is not None:
            raise ValueError("this model has no Gaussian part; train it anew, or use transform")
        with jax.ensure_compile_time_eval():
            gaussian = projected_autoregression(model.process.surrogate.window, np.asarray(model.sea))
            return model._with_linear(gaussian=gaussian)

    def _to_run(self, model: Model) -> Model:
        # Screening forecasts with the network, which most models that run this method have not trained.
        model = self.prepared(model)
        return model.replace(process=model.process.without_idle_head())

    def init(self, model: Model, initial: Array | None, members: int, key: Array) -> State:
        if initial is not None:
            return super().init(model, initial, members, key)
        window = jnp.zeros((members, model.past + model.future, *model.domain.shape), jnp.float32)
        key, draw, spread = jax.random.split(key, 3)
        memory = self._unknown(model, members, draw)._replace(begun=jnp.bool_(True))
        if model.process.surrogate is not None:  # Screening judges the first reports by this.
            window += model.sea * model.process.surrogate.window.sample(spread, members)
        return State(window, jax.random.key_data(key), memory, frame=jnp.int32(0))

    def initial_memory(self, model: Model, window: Array) -> _Carried:
        return self._unknown(model, len(window), jax.random.key(0))

    def _unknown(self, model: Model, members: int, key: Array) -> _Carried:
        gaussian, frames = _gaussian(model), self.lag + model.future
        memory = gaussian.unknown(members, frames, key)
        volatility = Volatility.unknown(frames, model.sea.size)
        return _Carried(jnp.bool_(False), memory, gaussian.signature, volatility)

    def _search(self, model: Model, name: str) -> Search:
        """One factor on all the variances of the linear-Gaussian model."""
        if self.tunable:  # A subclass has named its own.
            return super()._search(model, name)
        gaussian, start = _gaussian(self.prepared(model)), point(variance=1.0)
        # The local variance makes up for part of a wrong factor, which leaves plateaus that stop a descent.
        far = [dataclasses.replace(start, variance=2.0**power) for power in (-1, 1, -2, 2, -3, 3, -4, 4)]
        space = Space([start, *far], {"variance": _VARIANCE_FACTORS})
        return Search(space, lambda found: model._with_linear(gaussian=gaussian.scaled(found.variance)))

    def _revises(self, model: Model, state: State) -> bool:
        """Only if the state's memory is of this model."""
        given = model._for_jit(), State(state.window, state.key, state.memory)
        return is_traced((self, given)) or bool(quickly_compiled(_serves)(self, *given))

    def _stand_for_more(self, model: Model, members: int) -> bool:
        return True

    def _resolved_between_cells(self, model: Model) -> Array | float:
        return _gaussian(model).resolved

    def _adopted(self, model: Model, state: State) -> Any:
        # Under another lag, only the number of frames that are remembered differs.
        fresh, structure = jax.tree.flatten(self.initial_memory(model, state.window))
        held = jax.tree.leaves(state.memory)
        held += fresh[len(held) :]  # Format 3 lacked the last ones.
        if [(x.shape[1:], x.dtype) for x in fresh] != [(jnp.shape(x)[1:], jnp.result_type(x)) for x in held]:
            return jax.tree.unflatten(structure, fresh)
        pairs = zip(fresh, held, strict=True)
        kept = (b if a.shape == jnp.shape(b) else jnp.concatenate([a, b])[len(b) :] for a, b in pairs)
        return jax.tree.unflatten(structure, kept)

    def step(self, model: Model, state: State, observations: Observations) -> tuple[State, Array, Info]:
        require_window(model, observations)
        state, gaussian = self.adopt(model, state), _gaussian(model)
        key, use = jax.random.split(jax.random.wrap_key_data(state.key))
        past = state.window[:, -model.past :]

        def restarted() -> _Carried:
            fresh, frames = self.initial_memory(model, state.window), past.reshape(*past.shape[:2], -1)
            return fresh._replace(memory=gaussian.started(fresh.memory, frames, jnp.asarray(state.frame)))

        carried = jax.lax.cond(state.memory.serves(gaussian), lambda: state.memory, restarted)

        def frame(carried: _Carried, given: tuple[Array, Observations]) -> tuple[_Carried, Array]:
            number, seen = given[0], jax.tree.map(lambda x: x[None], given[1])
            likelihood = seen.likelihood(model)
            reports, tangent = seen._linear(model, likelihood, past[:, -1:].mean(axis=0))
            reports, auxiliary = jax.tree.map(lambda x: x[0], (reports, seen.auxiliary))
            memory, log_likelihood, innovation = gaussian.predict_and_update(
                carried.memory, reports, number, jax.random.fold_in(use, number), auxiliary, tangent
            )
            log_likelihood -= jnp.sum(jnp.log(likelihood.unit), where=likelihood.mask)
            volatility = carried.volatility.updated(innovation, gaussian.posterior(memory, 0, key))
            carried = _Carried(jnp.bool_(True), memory, gaussian.signature, volatility)
            squares = innovation.squares + innovation.within_places
            return carried, jnp.stack([reports.mask.sum(), squares, log_likelihood], dtype=jnp.float32)

        numbers = state.frame + jnp.arange(model.future, dtype=jnp.int32)
        carried, sums = jax.lax.scan(frame, carried, (numbers, observations))
        latest = self._members(model, carried, 0, model.future, key)
        emitted = self._members(model, carried, self.lag, model.future, key) if self.lag else latest
        count, squares, log_likelihood = sums.sum(axis=0)
        info = Info(
            count.astype(jnp.int32),
            ratio(squares, count),
            jnp.float32(1),
            jnp.float32(len(past)),
            ~jnp.isfinite(latest).all(),
        )
        state = State(
            jnp.concatenate([past, latest], axis=1),
            jax.random.key_data(key),
            carried,
            frame=state.frame + model.future,
            earlier=state.earlier,
        )
        return state, self.emitted(model, emitted), info.plus(log_likelihood=log_likelihood)

    def waiting(self, model: Model, state: State) -> Array:
        return self._members(model, state.memory, 0, self.lag, jax.random.wrap_key_data(state.key))

    def _members(self, model: Model, carried: _Carried, back: int, frames: int, key: Array) -> Array:
        """The fields of that many `frames`, which end `back` frames before the latest."""

        def one(back: Array | int) -> Array:
            posterior = _gaussian(model).posterior(carried.memory, back, jax.random.fold_in(key, back))
            members = carried.volatility.applied(posterior, back).members
            return model.sea * members.reshape(-1, *model.domain.shape)

        if frames == 1:
            return one(back)[:, None]
        return jax.lax.map(one, back + jnp.arange(frames)[::-1]).swapaxes(0, 1)


def _serves(method: Kalman, model: Model, state: State) -> Array:
    return method._adopted(model, state).serves(_gaussian(model))


def _gaussian(model: Model) -> Gaussian:
    if model.linear.gaussian is None:
        raise ValueError("this model has no Gaussian part; give Kalman().prepared(model)")
    return model.linear.gaussian
