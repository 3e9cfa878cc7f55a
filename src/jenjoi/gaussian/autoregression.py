"""A vector autoregression on EOFs, with its Kalman filter and fixed-lag smoother."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.gaussian.base import (
    JITTER,
    Filtered,
    Gaussian,
    InnovationStatistics,
    Posterior,
    Reports,
    Tangent,
    balanced_noise,
    pushed,
)
from jenjoi.linalg.dense import whitening
from jenjoi.linalg.krylov import ratio, root

# Reports with independent errors are assimilated in batches, so the cost is linear in their number.
BATCH = 64
# On an accelerator, arithmetic is cheap and sequential steps are dear, so this many batches go together.
BATCHES_AT_ONCE = 16
# The most multiplications per frame at which `_analysed_densely` treats an operator exactly.
_MOST_DENSE_WORK = 2**31
_LEAST_SHARE = 1e-4


class _Belief(NamedTuple):
    """The smoother's moments. `states` has the mean, then the draws' anomalies, as columns. Oldest first."""

    states: Array
    covariance: Array
    earlier: Array
    cross: Array  # The covariance of each earlier frame's z with the present state.
    earlier_covariance: Array


class _Memory(NamedTuple):
    belief: _Belief
    seen: Array  # `(frame, values)`: the reports that lie exactly on a cell, and below, their precision.
    precision: Array


class Autoregression(Gaussian):
    """anomaly = `basis` z + a residual of variance `left_out`, where z(t) = `step` s(t − 1) + `noise` ε.

    The state s holds z, and then running means of its leading entries: m(t) = (1 − α) m(t − 1) + α z(t − 1).
    With α = 1 that is the frame before, and a small α gives a long memory at little cost.

    Attributes:
        basis: The EOFs, `(values, rank)`.
        step: The transition matrix's rows for z, `(rank, state)`.
        noise, climate: Square roots of the model error Q, and of the state's climatological covariance.
        means: The α and the length of each running mean.
        swing: The seasonal modulation of [`step`, `noise`]: its coefficients on the sine and the cosine of
            the trend's first period, `(2, rank, state + rank)`.
        texture: Samples of the residual, `(values, sample)`, with rows of length one. The filter takes the
            residual for white noise, but members draw it as mixtures of these, to look like the field.
    """

    basis: Array
    left_out: Array
    step: Array
    noise: Array
    climate: Array
    means: tuple[tuple[float, int], ...] = struct.field(pytree_node=False)
    swing: Array | None = None
    texture: Array | None = None

    @property
    def lag(self) -> int:
        # Each frame of lag costs rank³, so a small basis can afford a long lag.
        return max(4, min(32, 1024 // len(self.step)))

    @property
    def _coordinates(self) -> Array:
        return self.basis

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of patterns, (Σλ)² / Σλ² over the climate's EOFs (Bretherton et al. 1999)."""
        basis, factor = np.asarray(self.basis), np.asarray(self.climate[: len(self.step)], np.float64)
        covariance = basis.T @ basis @ factor @ factor.T
        return float(np.trace(covariance) ** 2 / (np.vdot(covariance, covariance.T) + 1e-30))

    @property
    def resolved(self) -> Array:
        own = jnp.sum(jnp.matmul(self.basis, self.noise, precision="highest") ** 2)
        return 1 - ratio(self.left_out.sum(), own + self.left_out.sum())

    def scaled(self, factor: float) -> "Autoregression":
        size, state = math.sqrt(factor), len(self.climate)
        return self.replace(
            left_out=factor * self.left_out,
            noise=size * self.noise,
            climate=size * self.climate,
            swing=None if self.swing is None else self.swing.at[..., state:].multiply(size),
        )

    def in_season(self, frame: Array) -> "Autoregression":
        if self.swing is None or not self.trend.periods:
            return self
        sine, cosine = self.trend.harmonics_at(frame)[1:3]
        step, noise = jnp.split(sine * self.swing[0] + cosine * self.swing[1], [len(self.climate)], axis=1)
        return self.replace(step=self.step + step, noise=self.noise + noise, swing=None)

    def forecast(self, states: Any) -> Any:
        """The expected next states, for columns `(state, any)`. NumPy columns stay in NumPy."""
        return states.__array_namespace__().concat([self.step @ states, self._next_means(states)])

    def _next_means(self, states: Any) -> Array:
        parts, first = [states[:0]], len(self.step)
        for rate, length in self.means:
            parts.append((1 - rate) * states[first : first + length] + rate * states[:length])
            first += length
        return states.__array_namespace__().concat(parts)

    def _next_covariance(self, covariance: Array) -> Array:
        """F P Fᵀ + Q, by blocks. Only z's rows of F are dense, and symmetry gives one block of the four."""
        with_z = covariance @ self.step.T
        of_z = self.step @ with_z + self.noise @ self.noise.T
        between = self._next_means(with_z)
        of_means = jax.vmap(self._next_means)(self._next_means(covariance))
        return jnp.block([[(of_z + of_z.T) / 2, between.T], [between, of_means]])

    def _unknown(self, members: int, frames: int, key: Array) -> _Memory:
        (rank, size), lag = self.step.shape, frames - 1
        with jax.default_matmul_precision("highest"):
            draws = self.climate @ balanced_noise(key, (size, members))
            covariance = self.climate @ self.climate.T
        earlier = (jnp.zeros((lag, rank, width), jnp.float32) for width in (1 + members, size, rank))
        nothing = jnp.zeros((frames, len(self.basis)), jnp.float32)
        return _Memory(_Belief(jnp.pad(draws, [(0, 0), (1, 0)]), covariance, *earlier), nothing, nothing)

    def _started(self, memory: _Memory, past: Array) -> _Memory:
        with jax.default_matmul_precision("highest"):
            gram = self.basis.T @ self.basis
            inverse = whitening(gram + JITTER * jnp.diag(jnp.diag(gram) + 1e-20))
            series = past @ self.basis @ inverse.T @ inverse
            before = series[:, max(past.shape[1] - 2, 0)]
            states = jnp.concatenate([series[:, -1], *(before[:, :n] for _, n in self.means)], axis=1).T
            mean = states.mean(axis=1, keepdims=True)
            covariance = (states - mean) @ (states - mean).T / len(past)
        belief = memory.belief._replace(states=jnp.hstack([mean, states - mean]), covariance=covariance)
        return memory._replace(belief=belief)

    def _predict_and_update(
        self, memory: _Memory, reports: Reports, key: Array, tangent: Tangent
    ) -> Filtered:
        predict, update = jax.random.split(key)
        belief, rank = self._predicted(memory.belief, predict), len(self.step)
        variance = jnp.sum(self.basis @ belief.covariance[:rank, :rank] * self.basis, axis=1)
        forecast = self.basis @ belief.states[:rank, 0], jnp.maximum(variance, 0) + self.left_out
        return *self._analysed(memory._replace(belief=belief), reports, update, tangent), forecast

    def _analysed(
        self, memory: _Memory, reports: Reports, key: Array, tangent: Tangent
    ) -> tuple[_Memory, InnovationStatistics]:
        (values, rank), table, rest = self.basis.shape, self.basis, jnp.sqrt(self.left_out)
        if tangent is not None:
            if rank < values and len(reports.mask) ** 2 * max(values, len(reports.mask)) <= _MOST_DENSE_WORK:
                return self._analysed_densely(memory, reports, key, tangent)
            table, rest = tangent(table.T).T, tangent(rest[None])[0]
        belief, statistics = self._filtered(memory.belief, reports, key, table, rest)

        on_cell = reports.mask & (reports.weights[:, 0] == 1) & (tangent is None)
        weight, zeros = jnp.where(on_cell, 1 / reports.variance, 0), jnp.zeros_like(self.left_out)
        precision, total = (zeros.at[reports.cells[:, 0]].add(x) for x in (weight, weight * reports.values))
        seen = total / jnp.where(precision > 0, precision, 1)
        return _Memory(belief, pushed(memory.seen, seen), pushed(memory.precision, precision)), statistics

    def _analysed_densely(
        self, memory: _Memory, reports: Reports, key: Array, tangent: Callable[[Array], Array]
    ) -> tuple[_Memory, InnovationStatistics]:
        """The update for y = H x + noise, whitened by S = H diag(`left_out`) Hᵀ + R, the error that z sees.

        Each cell then stores the pseudo-observation from which `_posterior` gets its exact mean and variance.
        """
        rank, count, left = len(self.step), len(reports.mask), self.left_out
        fields = jax.ShapeDtypeStruct((count, len(left)), jnp.float32)
        (operator,) = jax.linear_transpose(tangent, fields)(jnp.diag(reports.mask.astype(jnp.float32)))
        shared = operator * left @ operator.T
        inverse = whitening(shared + jnp.diag(reports.variance + JITTER * jnp.diag(shared)))
        operator, values = inverse @ operator, inverse @ reports.values
        table, white = operator @ self.basis, reports._replace(values=values, variance=jnp.ones_like(values))
        belief, statistics = self._filtered(memory.belief, white, key, table, jnp.zeros_like(values))
        logs = statistics.log_determinant - 2 * jnp.sum(reports.mask * jnp.log(jnp.diag(inverse)))

        mean, covariance, gain = belief.states[:rank, 0], belief.covariance[:rank, :rank], (operator * left).T
        plain, net = (jnp.sum(x @ covariance * x, axis=1) for x in (self.basis, self.basis - gain @ table))
        variance = jnp.maximum(net + left - jnp.sum(gain**2, axis=1), 0)
        # Solves kept² plain + kept left = variance, which inverts the formula in `_posterior`.
        kept = ratio(2 * variance, left + root(left**2 + 4 * plain * variance))
        kept = jnp.clip(kept, _LEAST_SHARE**2, 1 - _LEAST_SHARE)
        seen = self.basis @ mean + gain @ (values - table @ mean) / (1 - kept)
        precision = ratio(1 / kept - 1, left)
        memory = _Memory(belief, pushed(memory.seen, seen), pushed(memory.precision, precision))
        return memory, InnovationStatistics(statistics.squares, logs)

    def _filtered(
        self, belief: _Belief, reports: Reports, key: Array, table: Array, rest: Array
    ) -> tuple[_Belief, InnovationStatistics]:
        """Update `belief` in batches. Cells index the basis `table` and the residual's deviation `rest`."""
        count, size = reports.mask.sum(), min(BATCH, len(reports.mask))
        batches = -(-len(reports.mask) // size)
        order, members = jnp.nonzero(reports.mask, size=len(reports.mask))[0], belief.states.shape[1] - 1

        def noise_of(number: Array) -> Array:
            return balanced_noise(jax.random.fold_in(key, number), (size, members))

        def batch(
            together: int, number: Array, carry: tuple[_Belief, InnovationStatistics]
        ) -> tuple[_Belief, InnovationStatistics]:
            places = number * together * size + jnp.arange(together * size)
            rows, used = order.at[places].get(mode="clip"), places < count
            cells, weights = reports.cells[rows], used[:, None] * reports.weights[rows]
            variance = jnp.where(used, reports.variance[rows] + jnp.sum(weights * rest[cells], 1) ** 2, 1)
            noise = jax.vmap(noise_of)(number * together + jnp.arange(together)).reshape(len(rows), members)
            targets = jnp.column_stack([reports.values[rows], jnp.sqrt(variance)[:, None] * noise])
            operator = jnp.sum(weights[..., None] * table[cells], axis=1)
            updated, statistics = _updated(carry[0], operator, used[:, None] * targets, variance, used)
            return updated, jax.tree.map(jnp.add, carry[1], statistics)

        def taken(together: int) -> tuple[_Belief, InnovationStatistics]:
            start = belief, InnovationStatistics(jnp.float32(0), jnp.float32(0))
            needed, most = -(-count // (together * size)), -(-batches // together)
            return _repeated(functools.partial(batch, together), start, needed, most)

        return jax.lax.platform_dependent(
            cpu=lambda: taken(1), default=lambda: taken(min(BATCHES_AT_ONCE, batches))
        )

    def _predicted(self, belief: _Belief, key: Array) -> _Belief:
        rank, (states, covariance) = len(self.step), belief[:2]
        errors = self.noise @ balanced_noise(key, (rank, states.shape[1] - 1))
        cross = pushed(belief.cross, covariance[:rank])
        return _Belief(
            self.forecast(states).at[:rank, 1:].add(errors),
            self._next_covariance(covariance),
            pushed(belief.earlier, states[:rank]),
            self.forecast(cross.reshape(len(cross) * rank, len(states)).T).T.reshape(cross.shape),
            pushed(belief.earlier_covariance, covariance[:rank, :rank]),
        )

    def _posterior(self, memory: _Memory, back: Array | int, key: Array) -> Posterior:
        rank, belief = len(self.step), memory.belief
        states = jnp.concatenate([belief.earlier, belief.states[None, :rank]])[-1 - back]
        covariance = jnp.concatenate([belief.earlier_covariance, belief.covariance[None, :rank, :rank]])
        fields, variance = self.basis @ states, jnp.sum(self.basis @ covariance[-1 - back] * self.basis, 1)
        # The residual is white, so only a report in the same cell and frame informs it.
        kept = 1 / (1 + self.left_out * memory.precision[-1 - back])
        if self.texture is None:
            noise = balanced_noise(key, fields[:, 1:].shape)
        else:
            noise = self.texture @ balanced_noise(key, (self.texture.shape[1], fields.shape[1] - 1))
        rest = jnp.sqrt(kept * self.left_out)[:, None] * noise
        return Posterior(
            kept * fields[:, 0] + (1 - kept) * memory.seen[-1 - back],
            kept**2 * jnp.maximum(variance, 0) + kept * self.left_out,
            (kept[:, None] * fields[:, 1:] + rest).T,
        )


def _updated(
    belief: _Belief, operator: Array, targets: Array, variance: Array, used: Array
) -> tuple[_Belief, InnovationStatistics]:
    """The Kalman update by `targets` = `operator` z + N(0, `variance`); the draws get perturbations alone."""
    rank = operator.shape[1]
    cross = operator @ belief.covariance[:rank]
    shared = cross[:, :rank] @ operator.T
    inverse = whitening(shared + jnp.diag(variance + JITTER * jnp.diag(shared)))
    innovations, gain = inverse @ (targets - operator @ belief.states[:rank]), inverse @ cross
    earlier_gain = belief.cross[..., :rank] @ (inverse @ operator).T
    updated = _Belief(
        belief.states + gain.T @ innovations,
        belief.covariance - gain.T @ gain,
        belief.earlier + earlier_gain @ innovations,
        belief.cross - earlier_gain @ gain,
        belief.earlier_covariance - earlier_gain @ earlier_gain.mT,
    )
    return updated, InnovationStatistics(
        jnp.sum(innovations[:, 0] ** 2), -2 * jnp.sum(used * jnp.log(jnp.diag(inverse)))
    )


def _repeated(body: Callable[[Array, Any], Any], carry: Any, count: Array, most: int) -> Any:
    """A reverse-differentiable `fori_loop(0, count, body, carry)`, for a traced `count` ≤ `most`."""
    if most == 1:
        return body(jnp.int32(0), carry)

    def over(numbers: Array, step: Callable[[Array, Any], Any], carry: Any) -> Any:
        def guarded(carry: Any, number: Array) -> tuple[Any, None]:
            return jax.lax.cond(number < count, step, lambda _, same: same, number, carry), None

        return jax.lax.scan(guarded, carry, numbers)[0]

    group = math.isqrt(most)
    return over(jnp.arange(0, most, group), lambda first, x: over(first + jnp.arange(group), body, x), carry)
