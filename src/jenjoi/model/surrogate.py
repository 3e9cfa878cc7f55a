"""The Gaussian model of the windows that the network starts from."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.grid import Grid, Rings, Surface
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.eof import EOFCovariance
from jenjoi.linalg.regression import Regression, residuals
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.model.simulator import Simulation
from jenjoi.networks.flow import Flow
from jenjoi.runtime.compilations import quickly_compiled

# The regression expects this much error in the past. With less it extrapolates high-order time
# differences, which any analysis increment upsets.
_REGRESSION_NOISE = 0.05
_FORECASTS, _MOST_GROWTH = 200, 3.0
_MOST_RELATED_RINGS = 640


class Surrogate(struct.PyTreeNode):
    """window ~ N(0, `window`), and future | past ~ N(`regression`(past), `residual`).

    `regression`, the first guess, is linear unless a flow was fitted or a simulator given.
    `past`, the covariance of the past alone, is fitted only for a user's own denoiser or simulator.
    """

    window: Covariance
    regression: Regression | Flow | Simulation
    residual: Covariance
    past: Covariance | None = None

    @classmethod
    def fit(
        cls,
        windows: np.ndarray,
        held_out: np.ndarray,
        past: int,
        grid: Grid,
        homogeneous: bool,
        with_past: bool = False,
        flow: Flow | None = None,
    ) -> "Surrogate":
        """Estimate from normalised windows `(sample, frame, channel, *space)`."""
        regression = flow or _fit_regression(windows, held_out, past, grid, homogeneous)
        misses = (residuals(regression, x, past) for x in (windows, held_out))
        return cls(
            fit_covariance(windows, held_out, grid, homogeneous),
            regression,
            fit_covariance(next(misses), next(misses), grid, homogeneous),
            fit_covariance(windows[:, :past], held_out[:, :past], grid, homogeneous) if with_past else None,
        )


def fit_covariance(fields: np.ndarray, held_out: np.ndarray, grid: Grid, homogeneous: bool) -> Covariance:
    """A spectral or the EOF covariance of `fields`, whichever denoises `held_out` best."""
    candidates: list[Covariance] = [SpectralCovariance.fit(fields, basis) for basis in _bases(fields, grid)]
    if _suits_eofs(grid, homogeneous):
        candidates.append(EOFCovariance.fit(fields, held_out))
    if len(candidates) == 1:
        return candidates[0]
    unseen = jax.device_put(held_out)
    sigmas = np.sqrt(float(candidates[0].variance)) * np.array([0.3, 1.0, 3.0])

    def error(covariance: Covariance) -> float:
        denoising_error = quickly_compiled(_denoising_error)
        return sum(np.log(float(denoising_error(covariance, unseen, float(sigma)))) for sigma in sigmas)

    return min(candidates, key=error)


def _fit_regression(
    windows: np.ndarray, held_out: np.ndarray, past: int, grid: Grid, homogeneous: bool
) -> Regression:
    def best(noise: float, corrected: bool) -> Regression:
        fits = [Regression.fit(windows, past, basis, noise) for basis in _bases(windows, grid)]
        fits = [fit.corrected(windows, held_out, past) for fit in fits] if corrected else fits
        return (
            min(fits, key=lambda fit: np.mean(residuals(fit, held_out, past) ** 2)) if fits[1:] else fits[0]
        )

    # The best forecast of a stationary field decays. One that grows has been fitted to too few frames.
    fit, noise = best(_REGRESSION_NOISE, _suits_eofs(grid, homogeneous)), _REGRESSION_NOISE
    start = windows[-1:, :past]
    start = start + _REGRESSION_NOISE * np.random.default_rng(0).standard_normal(start.shape, np.float32)
    while noise < _MOST_GROWTH and float(quickly_compiled(_growth)(fit, start)) > _MOST_GROWTH:
        fit, noise = best(noise, False), 2 * noise
    return fit


def _growth(regression: Regression, past: Array) -> Array:
    """The factor by which `past` has grown after many forecasts."""

    def forecast(_: int, frames: Array) -> Array:
        return jnp.concatenate([frames, regression(frames)], axis=1)[:, -past.shape[1] :].astype(past.dtype)

    end = jax.lax.fori_loop(0, _FORECASTS, forecast, past)
    return jnp.nan_to_num(jnp.sqrt(jnp.mean(end**2) / jnp.maximum(jnp.mean(past**2), 1)), nan=jnp.inf)


def _bases(fields: np.ndarray, grid: Grid) -> list[Grid]:
    """The candidate bases: the grid's spectral one, and a globe's latitude rings if the samples suffice."""
    plain = grid.plain
    if grid.ring is None or grid.is_large:
        return [plain]
    rings = Rings(grid.shape, grid.periodic, grid.ring)
    fits = rings.count * fields.shape[1] * fields.shape[2] <= min(len(fields), _MOST_RELATED_RINGS)
    return [plain, rings] if fits else [plain]


def _suits_eofs(grid: Grid, homogeneous: bool) -> bool:
    """EOFs need an inhomogeneous field, and a grid small enough for a few hundred of them to matter."""
    return not (homogeneous or grid.is_large or (isinstance(grid, Surface) and grid.zonal))


def _denoising_error(covariance: Covariance, fields: Array, sigma: float) -> Array:
    lost = covariance.apply(lambda eigenvalues: sigma**2 / (eigenvalues + sigma**2), fields)
    kept = covariance.eigenvalues / (covariance.eigenvalues + sigma**2)
    return jnp.mean(lost**2) + sigma**2 * covariance.average(kept**2)
