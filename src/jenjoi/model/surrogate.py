"""The Gaussian model of the windows that the network starts from."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.grid import Grid
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.eof import EOFCovariance
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.networks.flow import Flow

# The regression expects this much error in the past. With less it extrapolates high-order time
# differences, which any analysis increment upsets.
_REGRESSION_NOISE = 0.05


class Surrogate(struct.PyTreeNode):
    """window ~ N(0, `window`), and future | past ~ N(`regression`(past), `residual`).

    `regression`, the first guess, is linear unless a flow was fitted. `past`, the covariance of the
    past alone, is fitted only for a user's own denoiser or simulator.
    """

    window: Covariance
    regression: Regression | Flow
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
        regression = flow or Regression.fit(windows, past, grid, _REGRESSION_NOISE)
        if isinstance(regression, Regression) and not homogeneous:
            regression = regression.corrected(windows, held_out, past)

        def residuals(x: np.ndarray) -> np.ndarray:
            return x[:, past:] - np.asarray(regression(jnp.asarray(x[:, :past])))

        return cls(
            fit_covariance(windows, held_out, grid, homogeneous),
            regression,
            fit_covariance(residuals(windows), residuals(held_out), grid, homogeneous),
            fit_covariance(windows[:, :past], held_out[:, :past], grid, homogeneous) if with_past else None,
        )


def fit_covariance(fields: np.ndarray, held_out: np.ndarray, grid: Grid, homogeneous: bool) -> Covariance:
    """The spectral or the EOF covariance of `fields`, whichever denoises `held_out` better."""
    spectral = SpectralCovariance.fit(fields, grid)
    if homogeneous:
        return spectral
    unseen = jnp.asarray(held_out)
    sigmas = np.sqrt(float(spectral.variance)) * np.array([0.3, 1.0, 3.0])

    def error(covariance: Covariance) -> float:
        return sum(np.log(float(_denoising_error(covariance, unseen, float(sigma)))) for sigma in sigmas)

    return min([spectral, EOFCovariance.fit(fields, held_out)], key=error)


@jax.jit
def _denoising_error(covariance: Covariance, fields: Array, sigma: float) -> Array:
    lost = covariance.apply(lambda eigenvalues: sigma**2 / (eigenvalues + sigma**2), fields)
    kept = covariance.eigenvalues / (covariance.eigenvalues + sigma**2)
    return jnp.mean(lost**2) + sigma**2 * covariance.average(kept**2)
