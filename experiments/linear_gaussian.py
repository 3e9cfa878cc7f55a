"""The ensemble filters against the Kalman filter, given the exact denoiser of a linear-Gaussian system.

python -m experiments.linear_gaussian
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from absl import flags
from jax import Array

import jenjoi
from experiments.common import reporting

CELLS, NOISE = 8, 0.5
_SHIFT = np.roll(np.eye(CELLS), 1, axis=0)
# A damped drift round a ring, driven by noise that is correlated between neighbours.
DYNAMICS = 0.6 * np.eye(CELLS) + 0.35 * _SHIFT
FORCING = 0.15 * (np.eye(CELLS) + 0.4 * (_SHIFT + _SHIFT.T))
CLIMATE = scipy.linalg.solve_discrete_lyapunov(DYNAMICS, FORCING)
WINDOW = np.block([[CLIMATE, CLIMATE @ DYNAMICS.T], [DYNAMICS @ CLIMATE, CLIMATE]])


def simulate(random: np.random.Generator, frames: int) -> np.ndarray:
    """A stationary trajectory, `(frames, CELLS)`."""
    states = [random.multivariate_normal(np.zeros(CELLS), CLIMATE)]
    for kick in random.multivariate_normal(np.zeros(CELLS), FORCING, frames - 1):
        states.append(DYNAMICS @ states[-1] + kick)
    return np.array(states)


def exact_denoiser(eigen: tuple[Array, Array], noisy: Array, sigma: Array) -> Array:
    """C (C + σ² I)⁻¹ x, from the eigenvalues and eigenvectors of C."""
    values, vectors = eigen
    return (vectors @ (values / (values + sigma**2) * (noisy.ravel() @ vectors))).reshape(noisy.shape)


def exact_model() -> jenjoi.Model:
    """A model of one past and one future frame whose denoiser has no error."""
    eigen = tuple(jnp.asarray(x, jnp.float32) for x in np.linalg.eigh(WINDOW))
    data = [simulate(np.random.default_rng(0), 40_000)]
    return jenjoi.from_denoiser(exact_denoiser, eigen, data, 1, 1, periodic=True, calibrate=False)


def kalman_filter(
    start: np.ndarray,
    observations: np.ndarray,
    forcing: np.ndarray = FORCING,
    covariance: np.ndarray = 0 * CLIMATE,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means and variances, from a `start` whose error has that `covariance`."""
    mean, means, variances = start, [], []
    for frame in observations:
        seen = ~np.isnan(frame)
        mean, covariance = DYNAMICS @ mean, DYNAMICS @ covariance @ DYNAMICS.T + forcing
        gain = np.linalg.solve(covariance[seen][:, seen] + NOISE**2 * np.eye(seen.sum()), covariance[seen]).T
        mean, covariance = mean + gain @ (frame - mean)[seen], covariance - gain @ covariance[seen]
        means.append(mean)
        variances.append(covariance.diagonal())
    return np.array(means), np.array(variances)


def compare(
    model: jenjoi.Model, method: str | jenjoi.methods.Method, members: int, frames: int
) -> dict[str, float]:
    """The mean's error in posterior standard deviations, its slope on Kalman's, and the variance ratio."""
    random = np.random.default_rng(1)
    truth = simulate(random, frames + 1)
    noisy = truth[1:] + NOISE * random.standard_normal((frames, CELLS))
    observations = np.where(random.random(noisy.shape) < 0.25, noisy, np.nan)
    means, variances = kalman_filter(truth[0], observations)
    result = jenjoi.filter(model, observations, NOISE, truth[:1], members, method)
    ratios = np.asarray(result.spread) ** 2 / variances
    return {
        "mean error": float(np.sqrt(np.mean((result.mean - means) ** 2 / variances))),
        "mean slope": float(np.sum(result.mean * means) / np.sum(means**2)),
        "variance ratio": float(ratios.mean()),
        "variance scatter": float(ratios.std()),
    }


def main() -> None:
    model = exact_model()
    methods = ("transform", "fast_enjoi", "enjoi", "noisy_conditional")
    rows = {method: compare(model, method, members=400, frames=50) for method in methods}
    reporting.write_json(Path(flags.FLAGS.workdir) / "results.json", rows)
    for method, row in rows.items():
        print(f"{method}:", ", ".join(f"{name} {value:.3f}" for name, value in row.items()))


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs/linear-gaussian", "Where to write.")
    reporting.launch(main)
