"""The transform filter, which is this project's and not the paper's. `docs/methods.md` derives it."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.lengths import Bandwidth
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import ROUGHLY, WHITE_SHARE, LinearObservations, kalman_weights
from jenjoi.linalg.krylov import conjugate_gradients, ratio, root
from jenjoi.methods.copula import corrected
from jenjoi.methods.diagnostics import Info, diagnose_forecast
from jenjoi.methods.kernel import Method, State
from jenjoi.methods.search import Search
from jenjoi.methods.serial import by_kind
from jenjoi.methods.transform import inner_members, nonlinear, refinement
from jenjoi.methods.transform.background import static_covariance
from jenjoi.methods.transform.errors import PROBES, SIGNALS, Errors, Probes, estimated
from jenjoi.methods.transform.hybrid import Prior, hybrid_update
from jenjoi.methods.transform.search import full_search, search_on_twins
from jenjoi.methods.transform.tuning import Tuning, tuning
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood
from jenjoi.runtime.settings import is_fixed_at


class Memory(NamedTuple):
    """The adaptive estimates of inflation and observation error, and the anomalies of any inner members."""

    errors: Errors
    inner: Any


@dataclasses.dataclass(frozen=True)
class Transform(Method):
    """Follows the exact factorisation p(past, future | y) = p(past | y) · p(future | past, y).

    1. Forecast each member's future from its past.
    2. Estimate additive inflation and the observation error from the innovations.
    3. Update the pasts with a hybrid ensemble transform Kalman filter.
    4. Forecast again from the updated pasts, and condition the model error on the observations.

    If the observations are not linear and Gaussian, the serial two-step update replaces steps 3 and 4.

    For a field that is far from Gaussian, each cell that it returns is then drawn from the distribution that
    the model has learned to expect of such an analysis.

    The settings that default to None come from the model's calibration. Those of step 3 are adjusted
    to the ensemble's size, so that a large one tends to the plain Kalman filter.

    Attributes:
        levels: After step 4, resample each future by guided diffusion through this many noise levels,
            one network pass each. By default none.
        bandwidth: The Gaspari-Cohn localisation radius, in cells or as "500 km"; one, or one per space axis.
        ensemble_weight: The ensemble's weight in the hybrid covariance, 0 to 1. The rest is static.
        relaxation: Relaxation to prior spread: anomalies grow by this times step 3's relative variance loss.
        projection: After step 4, add noise of this many times the update's size, and denoise the
            window. It undoes what a linear update does to sharp fronts; 0 leaves it out.
        adaptive: Whether step 2 runs. If not, the model and the given `std` are trusted.
        iterations: The most iterations of a solve for the members. Their mean's may take twice as many,
            and on a grid of up to 256 values each may take twice that.
        forecast_again: Whether step 4 runs the network. If not, step 3's update of the future stands.
        quantiles: Whether to draw from the learned distributions, if the model has them.
        inner_members: Run this many members, and return fewer with their mean and variance; 0 adds none.
        relinearisations: Redo step 3 this many times, each with the dynamics linearised at the last result,
            for one more network pass. It suits deterministic dynamics that bend within one window.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    smooths: ClassVar[bool] = True
    _screens_arrays: ClassVar[bool] = True
    _needs_auxiliary: ClassVar[bool] = True
    _answers_misfit: ClassVar[bool] = True
    _takes_correction: ClassVar[bool] = True
    _compiles_quickly: ClassVar[bool] = True
    _splits_space: ClassVar[bool] = True
    _switches: ClassVar[tuple[str, ...]] = ("projection",)

    levels: int | None = None
    bandwidth: Bandwidth | None = None
    ensemble_weight: float | None = None
    relaxation: float | None = None
    projection: float | None = None
    adaptive: bool = True
    iterations: int = 16
    forecast_again: bool | None = dataclasses.field(default=None, kw_only=True)
    quantiles: bool = dataclasses.field(default=True, kw_only=True)
    inner_members: int | None = dataclasses.field(default=None, kw_only=True)
    relinearisations: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._require(0, "levels", "relaxation", "projection", "inner_members", "relinearisations")
        self._require(0, "ensemble_weight", at_most=1)
        self._require(1e-6, "bandwidth")
        self._require(2, "iterations")

    def check(self, model: Model) -> None:
        super().check(model)
        for name, task in [("projection", "joint"), ("levels", "future")]:
            value = getattr(self, name)
            if (
                value is not None
                and not is_fixed_at(value, 0)
                and not {task, "joint"} & set(model.process.tasks)
            ):
                raise ValueError(f"Transform's {name} needs a {task} denoiser, which this model lacks")

    def initial_memory(self, model: Model, window: Array) -> Memory:
        errors = Errors.unknown(model.grid.blocks(1.0).nodes, model.domain.shape)
        count = self._inner_count(model)
        past = jnp.pad(window[:, -model.past :], [(0, 0), (self.lag, 0)] + [(0, 0)] * model.sea.ndim)
        return Memory(errors, inner_members.mixtures(past, count) if count > len(window) else None)

    def analyse(
        self, model: Model, past: Array, memory: Memory, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Memory, Info]:
        if memory.inner is None:
            frames, errors, info = self._analysed(model, past, memory.errors, likelihood, key)
            return frames, Memory(errors, None), info
        inner = past.mean(axis=0) + memory.inner
        frames, errors, info = self._analysed(model, inner, memory.errors, likelihood, key)
        kept = self.carried(model, anomalies(frames))
        return inner_members.representatives(frames, len(past)), Memory(errors, kept), info

    def emitted(self, model: Model, frames: Array) -> Array:
        return model.to_states(corrected(model, frames) if self.quantiles else frames)

    def _search(self, model: Model, name: str) -> Search:
        return super()._search(model, name) if self.tunable else full_search(model)

    def _search_on_twins(
        self, model: Model, name: str, refitted: Callable[[Model], Model], afresh: bool
    ) -> Search:
        return self._search(model, name) if self.tunable else search_on_twins(model, refitted, afresh)

    def _inner_count(self, model: Model) -> int:
        return model.methods.calibration.inner_members if self.inner_members is None else self.inner_members

    def _stand_for_more(self, model: Model, members: int) -> bool:
        return self._inner_count(model) > members

    def _forecasts_from(self, model: Model, state: State) -> Array | None:
        if type(self) is not Transform:  # A subclass might change the members first.
            return None
        past, inner = state.window[:, -model.past :], state.memory.inner
        return past if inner is None else past.mean(axis=0) + inner[:, self.lag :]

    def _adopted(self, model: Model, state: State) -> Memory:
        # Format 2 kept the inner members beside other statistics. They are the last array in either.
        memory, held = super()._adopted(model, state), jax.tree.leaves(state.memory)
        fits = memory.inner is not None and held and jnp.shape(held[-1]) == memory.inner.shape
        return memory._replace(inner=held[-1]) if fits else memory

    def _analysed(
        self, model: Model, frames: Array, known: Errors, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Errors, Info]:
        members, keys, ahead = len(frames), _keys(key, 5), slice(model.past, None)
        earlier, past = jnp.split(frames, [self.lag], axis=1)
        shapes = (
            (members, *model.process.forecast_error.shape),
            (SIGNALS, *model.process.surrogate.window.shape),
            (members,),
        )
        errors, signals, mirror = _draws(model, keys[0], *shapes)
        noise = likelihood.noise(keys[1], max(members, PROBES))
        forecast = model.dynamics.expected_future
        product = model.process.forecast_error.last_frames(model.future)

        def model_error(x: Array) -> Array:
            return model.sea * product(x)

        # Step 1.
        future = forecast(past) if likelihood._forecast is None else likelihood._forecast
        expected = jnp.concatenate([past, future], axis=1)
        errors = model.sea * anomalies(model.process.forecast_error.coloured(errors))
        variance = jnp.sum(anomalies(expected) ** 2) / ((members - 1) * expected.shape[1] * model.sea.sum())
        settings = self._tuning(model, members)
        total = variance + model.process.forecast_error.variance
        info = diagnose_forecast(likelihood.noisier(known.applied), expected[:, ahead] + errors)

        # Step 2.
        misfits, operator = likelihood.around(expected[:, ahead] + errors)
        added, static = jnp.zeros(model.space, jnp.float32), static_covariance(model, total)
        if self.adaptive:
            probes = Probes(noise[:PROBES], static.coloured(signals)[:, -1:].repeat(model.future, axis=1))
            blocks = model.grid.blocks(settings.bandwidth)
            tolerance = (
                1.0 if model.methods.calibration.tolerance is None else model.methods.calibration.tolerance
            )
            added, known = estimated(known, misfits, operator, probes, static, blocks, tolerance)
            info = info.plus(inflation=1 + added.mean() / total, std_factor=jnp.sqrt(known.applied))
        likelihood = likelihood.noisier(known.applied)
        operator = operator._replace(variance=known.applied * operator.variance)
        widened, static = _widened(model, expected, static, total, added, keys[2])
        prior = Prior(earlier, expected, widened, variance, static, added, model_error)
        white = WHITE_SHARE * (total + added.mean()) + 1e-10

        def refined(analysis: Array) -> Array:
            projection = model.methods.calibration.projection if self.projection is None else self.projection
            if (
                projection is not None
                and not is_fixed_at(self.projection, 0)
                and "joint" in model.process.tasks
            ):
                size = root(jnp.mean((analysis - expected.at[:, ahead].add(errors)) ** 2, where=model.sea))
                analysis = refinement.projected(model, analysis, projection * size, keys[3])
            if self.levels:
                analysis = refinement.resampled(
                    model, analysis, likelihood, white, self.levels, self.iterations, keys[4]
                )
            return analysis

        def by_kalman_steps() -> Array:
            # Step 3.
            softened = operator._replace(variance=operator.variance + white)

            def update(prior: Prior) -> tuple[Array, Array]:
                misfits = likelihood.misfits(prior.widened[:, ahead])
                return hybrid_update(model, prior, misfits, softened, settings, mirror, self.iterations)

            revised, updated = nonlinear.iterated(model, prior, update, settings.relinearisations)

            # Step 4. Where inflation was added, a new forecast would lose it, so step 3's future stands.
            past, linear = model.sea * updated[:, : model.past], updated[:, ahead]
            again = jax.lax.cond(settings.again & likelihood.mask.any(), forecast, lambda _: linear, past)
            future = errors + jnp.where(added > 0, linear, again)
            perturbations = jnp.sqrt(operator.variance) * anomalies(noise[:members])
            misfits = likelihood.misfits(future) + perturbations
            future += model_error(kalman_weights(misfits, model_error, softened, ROUGHLY, self.iterations))
            analysis = refined(jnp.concatenate([past, future], axis=1))

            # R was raised by `white` above. This white part of B fits observations that are more exact.
            misfits = (likelihood.misfits(analysis) + perturbations) * white / softened.variance
            analysis = analysis.at[:, ahead].add(
                _fitting(misfits, operator, likelihood.located and not model.kriges)
            )
            return jnp.concatenate([revised, analysis], axis=1)

        def serially() -> Array:
            revised, analysis = nonlinear.serially_updated(model, prior, errors, likelihood, settings)
            return jnp.concatenate([revised, refined(analysis)], axis=1)

        return by_kind(likelihood, by_kalman_steps, serially), known, info

    def _tuning(self, model: Model, members: int) -> Tuning:
        chosen = {name: getattr(self, name) for name in ("ensemble_weight", "relaxation")}
        given: dict[str, Any] = {
            name: jnp.asarray(value, jnp.float32) for name, value in chosen.items() if value is not None
        }
        given |= {} if self.bandwidth is None else {"bandwidth": model.grid.in_cells(self.bandwidth)}
        given |= {} if self.forecast_again is None else {"again": jnp.bool_(self.forecast_again)}
        given |= {} if self.relinearisations is None else {"relinearisations": self.relinearisations}
        return tuning(model, members)._replace(**given)


def _keys(key: Array, count: int) -> list[Array]:
    """`count` independent keys, by offsetting the key's data. It compiles faster than `jax.random.split`."""
    data = jax.random.key_data(key)
    return [
        jax.random.wrap_key_data(data + np.uint32(i), impl=jax.random.key_impl(key)) for i in range(count)
    ]


def _draws(model: Model, key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Standard normal arrays. One call compiles faster than several, but cannot be split in space."""
    if model.grid.is_large:
        keys = jax.random.split(key, len(shapes))
        return [jax.random.normal(own, shape, jnp.float32) for own, shape in zip(keys, shapes, strict=True)]
    sizes = [math.prod(shape) for shape in shapes]
    parts = jnp.split(
        jax.random.normal(key, (sum(sizes),), jnp.float32), list(itertools.accumulate(sizes[:-1]))
    )
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _widened(
    model: Model, windows: Array, static: Covariance, variance: Array, added: Array, key: Array
) -> tuple[Array, Covariance]:
    """Additive inflation: `windows` plus draws of variance `added`, and the static covariance to match."""

    def widened() -> tuple[Array, Array]:
        broader = static_covariance(model, variance + added.mean())
        draws = anomalies(broader.sample(key, len(windows)))
        return windows + model.sea * jnp.sqrt(added) * draws, broader.eigenvalues

    windows, eigenvalues = jax.lax.cond(added.any(), widened, lambda: (windows, static.eigenvalues))
    return windows, static.replace(eigenvalues=eigenvalues)


def _fitting(misfits: Array, operator: LinearObservations, located: bool) -> Array:
    """Approximately the minimum-norm increment of the future that removes the `misfits`."""

    def overlap(u: Array) -> Array:
        return operator.forward(operator.adjoint(u))

    if located:  # Its weights are positive, so that dividing by the rows' sums cannot overshoot.
        return operator.adjoint(ratio(misfits, overlap(jnp.ones_like(misfits[:1]))))
    return operator.adjoint(conjugate_gradients(lambda u: overlap(u) + 0.01 * u, misfits, lambda r: r, 4))
