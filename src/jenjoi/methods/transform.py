"""The transform filter, which is this project's and not the paper's. `docs/methods.md` derives it."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import ancestral
from jenjoi.grid.taper import Taper
from jenjoi.linalg.ensemble import anomalies, centred
from jenjoi.linalg.kalman import LinearObservations, kalman_increment, transform_weights, white_increment
from jenjoi.linalg.krylov import ratio
from jenjoi.methods.background import Background, static_covariance
from jenjoi.methods.forecast import renoised
from jenjoi.methods.inflation import missing_variance
from jenjoi.methods.kernel import Info, Method, diagnose
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

CALIBRATED_MEMBERS = 10
# This share of the forecast's variance counts as white, which bounds the solves' condition number.
_WHITE_SHARE = 1e-3
# Where resampling starts and ends, in units of the model's forecast error.
_RESAMPLING_LEVELS = (1.0, 0.3)
_PROJECTION_LEVELS = (1.0, 0.3, 0.1)
_SMALLEST_PROJECTION = 0.02  # Its last level is then the lowest that the network is trained on.


@dataclasses.dataclass(frozen=True)
class Transform(Method):
    """Follows the exact factorisation p(past, future | y) = p(past | y) · p(future | past, y).

    1. Forecast each member's future from its past.
    2. Update the windows with an ensemble transform Kalman filter.
    3. Resample each future by guided diffusion, from its updated past.

    The settings that default to None come from the model's calibration. Those of step 2 are adjusted
    to the ensemble's size, so that a large one tends to the plain Kalman filter.

    Attributes:
        levels: Noise levels of step 3, one network pass each; 0 leaves that step out.
        bandwidth: Of the Gaspari-Cohn taper, in cells; one number or one per space axis.
        ensemble_weight: The ensemble's share of the covariance, 0 to 1. The rest is static.
        relaxation: The share of the variance lost in step 2 that is given back as spread.
        projection: After step 2, add noise of this many times the update's size, and denoise the
            window. It undoes what a linear update does to sharp fronts; 0 leaves it out.
        adaptive: Whether to add the error that the innovations show to be missing.
        iterations: Lanczos iterations of step 2; step 3 takes half as many at each level.
    """

    levels: int = 2
    bandwidth: float | tuple[float, ...] | None = None
    ensemble_weight: float | None = None
    relaxation: float | None = None
    projection: float | None = None
    adaptive: bool = True
    iterations: int = 16

    def __post_init__(self) -> None:
        self._require(0, "levels", "relaxation", "projection")
        self._require(0, "ensemble_weight", at_most=1)
        self._require(1e-6, "bandwidth")
        self._require(2, "iterations")

    def initial_memory(self, model: Model, window: Array) -> Array:
        """The running statistics of the adaptive inflation, `(3, *space)`."""
        return jnp.zeros((3, *model.space), jnp.float32)

    def analyse(
        self, model: Model, past: Array, memory: Array, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Array, Info]:
        keys = jax.random.split(key, 5)
        bandwidth, weight, relaxation = self._settings(model, len(past))
        smooth = model.grid.localisation(bandwidth)

        expected = jnp.concatenate([past, model.dynamics.expected_future(past)], axis=1)
        unforeseen = model.sea * centred(model.forecast_error.sample(keys[0], len(past)))
        forecast = expected.at[:, model.past :].add(unforeseen)
        misfits, operator = _linearised(likelihood, forecast[:, model.past :])
        variance = jnp.sum(anomalies(forecast) ** 2) / ((len(past) - 1) * forecast.shape[1] * model.sea.sum())

        added = jnp.zeros(model.space, jnp.float32)
        if self.adaptive:
            static = static_covariance(model, variance)
            added, memory = missing_variance(
                keys[1], misfits, operator, likelihood.noise, static, smooth, memory, model.tolerance
            )
        info = diagnose(likelihood, forecast, 1 + added.mean() / variance)
        static = static_covariance(model, variance + added.mean())
        inflation = model.sea * jnp.sqrt(added) * centred(static.sample(keys[2], len(past)))
        forecast, misfits = forecast + inflation, misfits - operator.forward(inflation[:, model.past :])

        white = _WHITE_SHARE * (variance + added.mean()) + 1e-10
        softened = operator._replace(variance=operator.variance + white)
        background = Background(model, expected, bandwidth, weight, static, added)
        product = partial(model.placement.split, lambda _, x: background.on_future(x), None)
        window = forecast + background.to_window(
            transform_weights(misfits, product, softened, self.iterations)
        )
        increment = jnp.sqrt(jnp.mean((window - forecast) ** 2, where=model.sea))
        window = _relaxed(window, forecast, relaxation, smooth)
        projection = model.projection if self.projection is None else self.projection or None
        if projection is not None:
            window = _projected(model, window, projection * increment, jax.random.fold_in(key, 5))

        past, future = jnp.split(window, [model.past], axis=1)
        if self.levels:
            future = self._resampled(model, past, future, likelihood, white, keys[3])
        misfits, operator = _linearised(likelihood, future)
        misfits += jnp.sqrt(operator.variance) * centred(likelihood.noise(keys[4], len(past)))
        return (
            jnp.concatenate([past, future + white_increment(misfits, white, operator)], axis=1),
            memory,
            info,
        )

    def _settings(self, model: Model, members: int) -> tuple[Array, Array, Array]:
        # Sampling noise in a covariance falls as 1 / (members − 1), and so does the need for each remedy.
        noise = (CALIBRATED_MEMBERS - 1) / (members - 1)
        calibrated = (
            model.bandwidth / math.sqrt(noise),
            jnp.maximum(1 - (1 - model.ensemble_weight) * noise, 0),
            model.relaxation * min(noise, 2),
        )
        chosen = (self.bandwidth, self.ensemble_weight, self.relaxation)
        bandwidth, weight, relaxation = (
            ours if theirs is None else jnp.asarray(theirs, jnp.float32)
            for ours, theirs in zip(calibrated, chosen, strict=True)
        )
        return bandwidth, weight, relaxation

    def _resampled(
        self, model: Model, past: Array, future: Array, likelihood: Likelihood, white: Array, key: Array
    ) -> Array:
        """A Markov move that keeps p(future | past, y): add noise to `future`, and denoise it guided by y."""
        denoiser = model.dynamics.future_denoiser(past)

        def draw(key: Array, noisy: Array, sigma: Array) -> Array:
            # A Kalman update on perturbed observations makes a draw given `noisy` one given y too.
            state_key, noise_key = jax.random.split(key)
            unresolved = model.forecast_error.given_noise(sigma)
            prior = denoiser(noisy, sigma) + model.sea * centred(unresolved.sample(state_key, len(noisy)))
            misfits, operator = _linearised(likelihood, prior)
            operator = operator._replace(variance=operator.variance + white)
            misfits += jnp.sqrt(operator.variance) * centred(likelihood.noise(noise_key, len(noisy)))
            covariance = unresolved.last_frames(model.future)
            return prior + kalman_increment(
                misfits, lambda x: model.sea * covariance(x), operator, self.iterations // 2
            )

        sigmas = jnp.sqrt(model.forecast_error.variance) * jnp.geomspace(*_RESAMPLING_LEVELS, self.levels)
        return ancestral(draw, key, future, sigmas)


def _linearised(likelihood: Likelihood, futures: Array) -> tuple[Array, LinearObservations]:
    """The members' misfits, and the operator's tangent at their mean; what that misses counts as noise."""
    misfits, operator = likelihood.misfits(futures), likelihood.linearised(futures.mean(axis=0))
    curvature = jnp.mean((anomalies(misfits) + operator.forward(anomalies(futures))) ** 2, axis=0)
    return misfits, operator._replace(variance=operator.variance + curvature)


def _projected(model: Model, windows: Array, level: Array, key: Array) -> Array:
    """`windows` made like the data's again; one that was hardly updated is left as it is."""
    sigmas = jnp.maximum(level, _SMALLEST_PROJECTION) * jnp.array(_PROJECTION_LEVELS, jnp.float32)
    return jax.lax.cond(
        level > _SMALLEST_PROJECTION, lambda x: renoised(model, x, sigmas, key), lambda x: x, windows
    )


def _relaxed(analysis: Array, forecast: Array, relaxation: Array, smooth: Taper) -> Array:
    """Widen the analysis where the update narrowed it, as a small ensemble overdoes, and nowhere else."""
    before, after = (smooth(jnp.sum(anomalies(x) ** 2, axis=(0, 1, 2))) for x in (forecast, analysis))
    return analysis + relaxation * jnp.clip(ratio(before - after, before), 0, 1) * anomalies(analysis)
