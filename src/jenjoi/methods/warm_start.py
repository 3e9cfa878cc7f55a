"""The guesses from which a warm sampler starts, and the size of their error. This is not in the paper."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion import Evidence, Guess
from jenjoi.linalg.ensemble import EnsembleCovariance, anomalies
from jenjoi.linalg.kalman import ROUGHLY, WHITE_SHARE, kalman_weights
from jenjoi.linalg.krylov import ratio, root
from jenjoi.methods.diagnostics import Info, diagnose_forecast
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.dynamics import JOINT_LEVELS
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

_BEYOND_CHANCE = 5.0  # Standard errors, which a Gaussian score passes once in three million windows.

# The warm sampler: (the members' pasts, their own shifted observations, the guess) to their windows.
Refine = Callable[[Array, Evidence, Guess], Array]


@dataclasses.dataclass(frozen=True)
class EnsembleStart:
    """What EnJoi does before and after a warm sampler. `experiments.fast_enjoi` turns each part off.

    Attributes:
        inflates: Whether the forecast's variance is raised by the `inflation` λ. The members then also keep
            the share 1 − 1 / λ of the spread that the update would remove.
        updates: Whether the guess is the forecast's Kalman update, and not the forecast.
        restores: Whether the spread that the denoiser removes is restored, by relaxation to the guess's.
        stray: The factor on the guess's error. It and `EnJoi.taper` were picked on validation runs of the
            paper's three systems and of Lorenz-96.
        iterations: The most iterations of the update's solve, as in `transform`.
    """

    inflates: bool = True
    updates: bool = True
    restores: bool = True
    stray: float = 4.0
    iterations: int = 16

    def analyse(
        self, model: Model, forecast: Array, likelihood: Likelihood, refine: Refine, taper: float
    ) -> tuple[Array, Info]:
        """The analysis and its `Info`, from the `forecast`, `(member, past + future, channel, *space)`."""
        observed = Evidence(likelihood.misfits, likelihood.variance)
        factor = inflation(observed, forecast) if self.inflates else jnp.float32(1)
        info = diagnose_forecast(likelihood, forecast, factor)
        forecast += (jnp.sqrt(factor) - 1) * anomalies(forecast)

        # Members that all fit the same y are underdispersive. So each gets a y that keeps half of its own
        # anomaly (Sakov and Oke 2008), or more under inflation; but no more than the exact posterior keeps.
        misfits = likelihood.misfits(forecast)
        exact = jax.lax.rsqrt(1 + _by_cell(misfits) / likelihood.variance)
        offsets = -jnp.minimum(1 - 1 / (2 * factor), exact) * anomalies(misfits)
        shown = observed._replace(misfits=lambda windows: likelihood.misfits(windows) + offsets)

        calibrated = model.methods.calibration.bandwidth
        radius = taper * calibrated * math.sqrt((len(forecast) - 1) / (CALIBRATED_MEMBERS - 1))
        if self.updates:
            guess = self._updated(model, forecast, likelihood, offsets, radius)
        else:
            guess = own_forecast(model, forecast, None)
        windows = refine(forecast[:, : model.past], shown, guess)
        return _as_wide(model, windows, guess.samples, radius) if self.restores else windows, info

    def _updated(
        self, model: Model, forecast: Array, likelihood: Likelihood, offsets: Array, radius: Array
    ) -> Guess:
        """Each window at the minimum of the 4DVar cost under linear dynamics: the ensemble Kalman update.

            x ← x + B Hᵀ (H B Hᵀ + R)⁻¹ (y + `offsets` − h(x)),   B = taper ∘ the windows' covariance

        A linear update of an error e strays from the attractor by about e², and the forecast by its model
        error. The guess's error is `stray` times the root of their sum of squares.
        """
        factors, variance = anomalies(forecast) / math.sqrt(len(forecast) - 1), _variance(model, forecast)
        covariance = EnsembleCovariance(factors[:, model.past :], model.grid, radius)
        misfits, operator = likelihood.around(forecast[:, model.past :])
        softened = operator._replace(variance=operator.variance + WHITE_SHARE * variance)
        weights = kalman_weights(misfits + offsets, covariance.multiply, softened, ROUGHLY, self.iterations)
        increments = jax.vmap(lambda x: covariance.cross(factors, x))(weights)
        return Guess(
            forecast + increments, self.stray * _level(variance**2 + model.process.forecast_error.variance)
        )


def own_forecast(model: Model, forecast: Array, observed: Evidence | None) -> Guess:
    """Each member's `forecast` as its guess, with the inflated ensemble variance plus Q as its error."""
    factor = 1.0 if observed is None else inflation(observed, forecast)
    return Guess(
        forecast, _level(factor * _variance(model, forecast) + model.process.forecast_error.variance)
    )


def inflation(observed: Evidence, forecast: Array) -> Array:
    """Adaptive inflation: the factor λ ≥ 1 on the `forecast`'s variance, estimated from the innovations.

    Each innovation is N(0, R + λ v), with v the members' variance there, and a priori λ is 1 ± 1. This is one
    Newton step on that posterior. One standard error is subtracted from the score, or noise alone would
    inflate unobserved places, window after window. A score of many standard errors shows that the filter has
    diverged, and then the prior is dropped.
    """
    misfits = observed.misfits(forecast)
    spread = _by_cell(misfits)
    total = observed.variance + spread
    share = spread / total
    score = jnp.sum(share * (misfits.mean(axis=0) ** 2 / total - 1)) / 2
    information = jnp.sum(share**2) / 2
    usual = (score - root(information)) / (1 + information)
    lost = ratio(score - _BEYOND_CHANCE * root(information), information)
    return 1 + jnp.maximum(jnp.maximum(usual, lost), 0)


def _as_wide(model: Model, windows: Array, guesses: Array, radius: Array) -> Array:
    """Inflate `windows` locally to the spread of the `guesses`, which the denoiser's mean has reduced."""
    smooth = model.grid.localisation(radius)
    before, after = (smooth(jnp.mean(model.sea * _by_cell(x), axis=(0, 1))) for x in (guesses, windows))
    return windows + (jnp.sqrt(jnp.maximum(ratio(before, after), 1)) - 1) * anomalies(windows)


def _by_cell(members: Array) -> Array:
    """The unbiased ensemble variance of each value, and zero for a single member."""
    return jnp.sum(anomalies(members) ** 2, axis=0) / max(len(members) - 1, 1)


def _variance(model: Model, forecast: Array) -> Array:
    return jnp.mean(_by_cell(forecast), where=model.sea)


def _level(variance: Array) -> Array:
    """The noise level √`variance`, no lower than the lowest that a network is trained on."""
    return jnp.sqrt(jnp.maximum(variance, JOINT_LEVELS[0] ** 2))
