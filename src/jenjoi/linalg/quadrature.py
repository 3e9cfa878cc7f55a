"""The posterior of single numbers under any likelihood, by quadrature on a grid round its peaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LogDensity = Callable[[Array], Array]

_COARSE = np.sinh(np.linspace(-9, 9, 65, dtype=np.float32))  # Even near zero, and out to 4,000.
_ZOOM, _ZOOMS = 8, 4  # They find a peak that is 4,000 times as narrow as the coarse grid's steps.
_INTERVALS = 48  # Around each of the two peaks.
_IMPOSSIBLE, _NEGLIGIBLE = -1e30, 80.0  # log 0, and how far below the peak a log-density is negligible.


class Histograms(NamedTuple):
    """One distribution per row, as a histogram with uneven bins.

    `centres` and `probabilities` are `(row, interval)`, and `edges` is `(row, interval + 1)`.
    """

    centres: Array
    probabilities: Array
    edges: Array

    def moments(self) -> tuple[Array, Array]:
        """Each row's mean and variance."""
        mean = jnp.sum(self.probabilities * self.centres, axis=1)
        return mean, jnp.sum(self.probabilities * (self.centres - mean[:, None]) ** 2, axis=1)

    def quantiles(self, levels: Array) -> Array:
        """Each row's quantiles at its own `levels`, `(row, level)`."""
        cumulative = jnp.cumsum(jnp.pad(self.probabilities, [(0, 0), (1, 0)]), axis=1)
        return jax.vmap(jnp.interp)(levels, cumulative, self.edges)


def histograms(log_density: LogDensity, rows: int) -> tuple[Histograms, Array]:
    """Histograms of the unnormalised `log_density`, which maps `(row, point)` to `(row, point)`.

    Also returns which rows have any mass. The two highest peaks may be far narrower than 1. The line is split
    between them, and each side takes the midpoint rule in u, where x = peak + width · sinh u.
    """

    def constant(points: Array) -> Array:
        logs = jax.lax.stop_gradient(log_density(points.reshape(rows, -1))).reshape(points.shape)
        return jnp.where(jnp.abs(logs) < -_IMPOSSIBLE, logs, _IMPOSSIBLE)

    peaks, widths = (x[..., None] for x in _peaks(constant, rows))
    between = peaks.mean(axis=1)
    limits = jnp.stack([0 * between + _COARSE[0], between, 0 * between + _COARSE[-1]], axis=1)
    low, high = (jnp.arcsinh((x - peaks) / widths) for x in (limits[:, :2], limits[:, 1:]))
    u = low + (high - low) * np.arange(2 * _INTERVALS, dtype=np.float32) / (2 * _INTERVALS)
    points = (peaks + widths * jnp.sinh(u)).reshape(rows, -1)
    centres, edges = points[:, 1::2], jnp.concatenate([points[:, ::2], limits[:, 2]], axis=1)
    lengths = (widths * (high - low) * jnp.cosh(u)).reshape(rows, -1)[:, 1::2]

    # Far out the density may overflow, which must not reach its derivative. So the peak stands in there.
    logs = constant(centres)
    matters = (logs >= logs.max(axis=1, keepdims=True) - _NEGLIGIBLE) & (logs > _IMPOSSIBLE)
    highest = jnp.take_along_axis(centres, logs.argmax(axis=1)[:, None], axis=1)
    relative = log_density(jnp.where(matters, centres, highest)) - logs.max(axis=1, keepdims=True)
    # Huge logarithms may round differently the second time.
    relative = jnp.where(matters, jnp.clip(jnp.nan_to_num(relative), -_NEGLIGIBLE, 1), -_NEGLIGIBLE)
    probabilities = jax.nn.softmax(relative + jnp.log(jnp.maximum(lengths, 1e-30)))
    return Histograms(centres, probabilities, edges), matters.any(axis=1)


def _peaks(log_density: LogDensity, rows: int) -> tuple[Array, Array]:
    """The two highest local peaks from left to right, or the only one twice; and their rough widths."""
    logs = log_density(jnp.broadcast_to(_COARSE, (rows, len(_COARSE))))
    is_peak = (logs[:, 1:-1] > logs[:, :-2]) & (logs[:, 1:-1] >= logs[:, 2:])
    heights = jnp.where(is_peak, logs[:, 1:-1], -jnp.inf)
    first = jnp.where(is_peak.any(axis=1), heights.argmax(axis=1), len(_COARSE) // 2 - 1)
    others = jnp.where(np.arange(len(_COARSE) - 2) == first[:, None], -jnp.inf, heights)
    second = jnp.where(is_peak.sum(axis=1) > 1, others.argmax(axis=1), first)
    nodes = 1 + jnp.stack([jnp.minimum(first, second), jnp.maximum(first, second)], axis=1)
    steps = jnp.asarray(np.maximum(np.diff(_COARSE)[:-1], np.diff(_COARSE)[1:]))[nodes - 1]

    def zoomed(_: int, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        peaks, steps, widths = found
        points = peaks[..., None] + steps[..., None] * np.linspace(-1, 1, 2 * _ZOOM + 1, dtype=np.float32)
        logs = log_density(points)
        is_steep = logs.max(axis=-1) - logs.min(axis=-1) > 1
        peaks = jnp.take_along_axis(points, logs.argmax(axis=-1)[..., None], axis=-1)[..., 0]
        return peaks, steps / _ZOOM, jnp.where(is_steep, steps / _ZOOM, widths)

    peaks, _, widths = jax.lax.fori_loop(0, _ZOOMS, zoomed, (jnp.asarray(_COARSE)[nodes], steps, steps))
    return peaks, widths
