"""The best linear forecast of the future frames from the past ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.grid import Grid
from jenjoi.linalg.eof import leading_modes
from jenjoi.linalg.spectral import in_batches, mix, second_moments, single_precision
from jenjoi.runtime.compilations import quickly_compiled


class Regression(struct.PyTreeNode):
    """future ≈ A past, where A is homogeneous plus a correction of low rank that need not be."""

    matrices: Array
    patterns: Array
    responses: Array
    grid: Grid = struct.field(pytree_node=False)

    @jax.jit
    def __call__(self, past: Array) -> Array:
        """`(batch, past, channel, *space)` to `(batch, future, channel, *space)`."""
        frames = len(self.matrices) * past.shape[1] // self.matrices.shape[1]
        future = self.grid.from_waves(mix(self.matrices, self.grid.to_waves(past)), frames)
        if not len(self.patterns):
            return future
        projections = jnp.matmul(past.reshape(len(past), -1), self.patterns.T, precision="highest")
        return future + jnp.matmul(projections, self.responses, precision="highest").reshape(future.shape)

    @classmethod
    def fit(cls, windows: np.ndarray, past: int, grid: Grid, noise: float) -> "Regression":
        """Fit the homogeneous part of A, for a past with errors of standard deviation `noise` (a ridge)."""
        moments = second_moments(windows, grid)
        split = past * moments.shape[1] // windows.shape[1]
        gram = moments[:, :split, :split] + noise**2 * np.eye(split)
        matrices = np.linalg.solve(gram, moments[:, :split, split:]).conj().transpose(0, 2, 1)
        patterns = jnp.zeros((0, windows[0, :past].size), jnp.float32)
        responses = jnp.zeros((0, windows[0, past:].size), jnp.float32)
        return cls(single_precision(matrices), patterns, responses, grid)

    def corrected(self, windows: np.ndarray, held_out: np.ndarray, past: int) -> "Regression":
        """Add a ridge regression of the residuals on the past's EOFs, with the ridge chosen on `held_out`."""

        def inputs_and_misses(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return x[:, :past].reshape(len(x), -1), residuals(self, x, past).reshape(len(x), -1)

        inputs, misses = inputs_and_misses(windows)
        unseen_inputs, unseen_misses = inputs_and_misses(held_out)
        variances, patterns = leading_modes(inputs)
        cross = (inputs @ patterns.T).T @ misses / len(inputs)
        unseen_projections = unseen_inputs @ patterns.T

        def responses(ridge: float) -> np.ndarray:
            return cross / (variances[:, None] + np.float32(ridge))

        def error(ridge: float) -> float:
            return float(np.mean((unseen_misses - unseen_projections @ responses(ridge)) ** 2))

        ridge = min(np.logspace(-3, 4, 15), key=error)
        return self.replace(patterns=jnp.asarray(patterns), responses=jnp.asarray(responses(ridge)))


def residuals(forecast: Callable[[Array], Array], windows: np.ndarray, past: int) -> np.ndarray:
    """future − `forecast`(past) for each of the `windows`, `(sample, future, channel, *space)`.

    `forecast` is a pytree, so that a refit compiles nothing.
    """
    missed = quickly_compiled(_residuals, "past")
    return np.concatenate([missed(forecast, batch, past) for batch in in_batches(windows)])


def _residuals(forecast: Callable[[Array], Array], windows: Array, past: int) -> Array:
    return windows[:, past:] - forecast(windows[:, :past])
