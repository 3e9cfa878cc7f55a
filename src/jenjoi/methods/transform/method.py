"""The transform filter, which is this project's and not the paper's. `docs/methods.md` derives it."""

import dataclasses
import itertools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.lengths import Bandwidth
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import LinearObservations, kalman_weights
from jenjoi.linalg.krylov import conjugate_gradients, ratio
from jenjoi.methods import forcing
from jenjoi.methods.kernel import Info, Method, diagnose
from jenjoi.methods.transform import inner_members, refinement
from jenjoi.methods.transform.background import static_covariance
from jenjoi.methods.transform.copula import coupled
from jenjoi.methods.transform.hybrid import ROUGHLY, Prior, hybrid_update
from jenjoi.methods.transform.inflation import PROBES, SIGNALS, Probes, missing_variance
from jenjoi.methods.transform.tuning import Tuning, looseness, tuning
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

# This share of the forecast's variance counts as white, which bounds the solves' condition number.
_WHITE_SHARE = 1e-3


@dataclasses.dataclass(frozen=True)
class Transform(Method):
    """Follows the exact factorisation p(past, future | y) = p(past | y) · p(future | past, y).

    1. Forecast each member's future from its past.
    2. Update the pasts with a hybrid ensemble transform Kalman filter.
    3. Forecast again from the updated pasts, and condition the forecast's error on the observations.
    4. For a field that is far from Gaussian, draw each cell from the distribution that the model has learned
       to expect of such an analysis.

    The settings that default to None come from the model's calibration. Those of step 2 are adjusted
    to the ensemble's size, so that a large one tends to the plain Kalman filter.

    Attributes:
        levels: After step 3, resample each future by guided diffusion through this many noise levels,
            one network pass each. By default none.
        bandwidth: Of the Gaspari-Cohn taper, in cells or as "500 km"; one, or one per space axis.
        ensemble_weight: The ensemble's share of the covariance, 0 to 1. The rest is static.
        relaxation: The share of the variance lost in step 2 that is given back as spread.
        projection: After step 3, add noise of this many times the update's size, and denoise the
            window. It undoes what a linear update does to sharp fronts; 0 leaves it out.
        adaptive: Whether to add the error that the innovations show to be missing.
        iterations: The most iterations of a solve for the members. Their mean's may take twice as many,
            and on a grid of up to 256 values each may take twice that.
        forecast_again: Whether step 3 runs the network. If not, step 2's update of the future stands.
        quantiles: Whether step 4 runs, if the model has it.
        inner_members: Run this many members, and return some that stand for them; 0 runs no extra ones.
    """

    smooths: ClassVar[bool] = True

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

    def __post_init__(self) -> None:
        self._require(0, "levels", "relaxation", "projection", "inner_members")
        self._require(0, "ensemble_weight", at_most=1)
        self._require(1e-6, "bandwidth")
        self._require(2, "iterations")

    def initial_memory(self, model: Model, window: Array) -> Any:
        """The adaptive inflation's running statistics, `(3, *space)`, and any inner members' anomalies."""
        statistics = jnp.zeros((3, *model.space), jnp.float32)
        count = model.inner_members if self.inner_members is None else self.inner_members
        if count <= len(window):
            return statistics
        past = jnp.pad(window[:, -model.past :], [(0, 0), (self.lag, 0)] + [(0, 0)] * model.mean.ndim)
        return statistics, inner_members.mixtures(past, count)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        if not isinstance(memory, tuple):
            return self._analysed(model, past, memory, likelihood, key)
        (statistics, inner), members = memory, len(past)

        def with_inner() -> tuple[Array, Any, Info]:
            anew = dataclasses.replace(likelihood, _forecast=None)
            frames, kept, info = self._analysed(model, past.mean(axis=0) + inner, statistics, anew, key)
            return (
                inner_members.representatives(frames, members),
                (kept, self.carried(model, anomalies(frames))),
                info,
            )

        def without() -> tuple[Array, Any, Info]:
            frames, kept, info = self._analysed(model, past, statistics, likelihood, key)
            return frames, (kept, inner_members.mixtures(self.carried(model, frames), len(inner))), info

        if self.inner_members or "variances" not in model.settings.get("transform", {}):
            return with_inner()
        # Small errors lie in few directions, which the returned members span alone.
        variance = jnp.mean(inner[:, -model.past :] ** 2, where=model.sea)
        return jax.lax.cond(looseness(model, variance) > 0.5, with_inner, without)

    def emitted(self, model: Model, frames: Array) -> Array:
        learned = model.quantiles is not None and self.quantiles
        return model.to_states(coupled(model, frames) if learned else frames)

    def _analysed(
        self, model: Model, frames: Array, memory: Array, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Array, Info]:
        members, keys, ahead = len(frames), _keys(key, 5), slice(model.past, None)
        earlier, past = jnp.split(frames, [self.lag], axis=1)
        shapes = (members, *model.forecast_error.shape), (SIGNALS, *model.surrogate.window.shape), (members,)
        errors, signals, mirror = _draws(model, keys[0], *shapes)
        noise, drive = likelihood.noise(keys[1], max(members, PROBES)), forcing.drive(model, likelihood)

        # Step 1.
        future = drive.forecast(past) if likelihood._forecast is None else likelihood._forecast
        expected = jnp.concatenate([past, future], axis=1)
        errors = model.sea * anomalies(drive.error.coloured(errors))
        variance = jnp.sum(anomalies(expected) ** 2) / ((members - 1) * expected.shape[1] * model.sea.sum())
        settings, total = self._tuning(model, members, variance), variance + drive.error.variance
        misfits, operator = likelihood.around(expected[:, ahead] + errors)
        added, static = jnp.zeros(model.space, jnp.float32), static_covariance(model, total)
        if self.adaptive:
            probes = Probes(noise[:PROBES], static.coloured(signals)[:, ahead])
            blocks = model.grid.blocks(settings.bandwidth)
            added, memory = missing_variance(
                misfits, operator, probes, static, blocks, memory, model.tolerance
            )
        info = diagnose(likelihood, expected[:, ahead] + errors, 1 + added.mean() / total)
        widened, static = _widened(model, expected, static, total, added, keys[2])

        # Step 2.
        white = _WHITE_SHARE * (total + added.mean()) + 1e-10
        softened = operator._replace(variance=operator.variance + white)
        prior = Prior(earlier, expected, widened, variance, static, added, drive)
        misfits = likelihood.misfits(widened[:, ahead])
        earlier, updated = hybrid_update(model, prior, misfits, softened, settings, mirror, self.iterations)

        # Step 3. Added variance stands for an error that a new forecast would know nothing of.
        past, again = (
            model.sea * updated[:, : model.past],
            settings.again & ~added.any() & likelihood.mask.any(),
        )
        future = errors + jax.lax.cond(again, drive.forecast, lambda _: updated[:, ahead], past)
        perturbations = jnp.sqrt(operator.variance) * anomalies(noise[:members])
        misfits = likelihood.misfits(future) + perturbations
        future += drive.covariance(
            kalman_weights(misfits, drive.covariance, softened, ROUGHLY, self.iterations)
        )
        analysis = jnp.concatenate([past, future], axis=1)

        if (
            projection := model.projection if self.projection is None else self.projection or None
        ) is not None:
            size = jnp.sqrt(jnp.mean((analysis - expected.at[:, ahead].add(errors)) ** 2, where=model.sea))
            analysis = refinement.projected(model, analysis, projection * size, keys[3])
        if self.levels:
            analysis = refinement.resampled(
                model, analysis, likelihood, white, self.levels, self.iterations, keys[4]
            )
        # The white share alone can fit observations that are more exact than it.
        misfits = (likelihood.misfits(analysis) + perturbations) * white / softened.variance
        analysis = analysis.at[:, ahead].add(_fitting(misfits, operator, likelihood.located))
        return jnp.concatenate([earlier, analysis], axis=1), memory, info

    def _tuning(self, model: Model, members: int, variance: Array) -> Tuning:
        chosen = {name: getattr(self, name) for name in ("ensemble_weight", "relaxation")}
        given: dict[str, Any] = {
            name: jnp.asarray(value, jnp.float32) for name, value in chosen.items() if value is not None
        }
        given |= {} if self.bandwidth is None else {"bandwidth": model.grid.in_cells(self.bandwidth)}
        given |= {} if self.forecast_again is None else {"again": jnp.bool_(self.forecast_again)}
        return tuning(model, members, variance)._replace(**given)


def _keys(key: Array, count: int) -> list[Array]:
    """Different keys give independent streams, and these need no loop to be compiled, as splitting does."""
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
    """`windows` with random errors of the `added` variance, and the static covariance for that size."""

    def widened() -> tuple[Array, Array]:
        broader = static_covariance(model, variance + added.mean())
        draws = anomalies(broader.sample(key, len(windows)))
        return windows + model.sea * jnp.sqrt(added) * draws, broader.eigenvalues

    windows, eigenvalues = jax.lax.cond(added.any(), widened, lambda: (windows, static.eigenvalues))
    return windows, static.replace(eigenvalues=eigenvalues)


def _fitting(misfits: Array, operator: LinearObservations, located: bool) -> Array:
    """About the smallest change of the future that removes the `misfits`."""

    def overlap(u: Array) -> Array:
        return operator.forward(operator.adjoint(u))

    if located:  # Its weights are positive, so that dividing by the rows' sums cannot overshoot.
        return operator.adjoint(ratio(misfits, overlap(jnp.ones_like(misfits[:1]))))
    return operator.adjoint(conjugate_gradients(lambda u: overlap(u) + 0.01 * u, misfits, lambda r: r, 4))
