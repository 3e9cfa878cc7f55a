"""What `Autoregression` and `Kriging` share: their reports, their posteriors, and the filter's step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.gaussian.trend import Trend
from jenjoi.linalg.krylov import ratio, root

# Added to the diagonal of a covariance, relative to it, so that float32 can factorise it.
JITTER = 2e-5
SMALLEST_NOISE = 1e-10  # As a variance.
_SIGNATURE = 32  # Values that `Gaussian.signature` samples from each array.


class Reports(NamedTuple):
    """One frame's `values` = Σ `weights` · field[`cells`] + N(0, `variance`), where `mask` holds.

    Attributes:
        cells, weights: `(report, corner)`; the others are `(report,)`.
        places: Each report's position and covariates, as in `Matern.places`; None if all are on cells.
        unresolved: The part of `variance` that is representation error, between that place and the cells.
    """

    values: Array
    variance: Array
    mask: Array
    cells: Array
    weights: Array
    places: Array | None = None
    unresolved: Array | float = 0.0

    @classmethod
    def of_cells(cls, values: Any, variance: Any) -> "Reports":
        """One report per cell, from fields `(..., values)` with NaN where nothing was observed."""
        mask = ~jnp.isnan(values)
        cells = jnp.broadcast_to(jnp.arange(mask.shape[-1]), mask.shape)[..., None]
        variance, zeros = jnp.where(mask, variance, 1), jnp.zeros(mask.shape, jnp.float32)
        return cls(jnp.where(mask, values, 0), variance, mask, cells, 1 + zeros[..., None], None, zeros)

    def predicted(self, field: Array) -> Array:
        """H `field`: the reports' expected values, `(report,)`, for a field `(values,)`."""
        return jnp.sum(self.weights * field[self.cells], axis=-1)


# A linearised observation operator, `(batch, values)` to `(batch, report)`. None uses the reports' weights.
Tangent = Callable[[Array], Array] | None


class InnovationStatistics(NamedTuple):
    """dᵀ S⁻¹ d and log det S, for a frame's innovations d with covariance S."""

    squares: Array
    log_determinant: Array


class Innovation(NamedTuple):
    """A frame's forecast `mean` and `variance`, `(values,)`, and the size of its innovations d.

    Attributes:
        squares, places: dᵀ S⁻¹ d and the length of d, after reports from one place have been merged.
        within_places: The χ² of the scatter among merged reports, which says nothing of the field.
    """

    mean: Array
    variance: Array
    squares: Array
    places: Array
    within_places: Array


# The anomaly's new memory, the innovation statistics, and the forecast's mean and variance.
Filtered = tuple[Any, InnovationStatistics, tuple[Array, Array]]


def pooled(
    values: Array, variance: Array, mask: Array, group: Array, groups: int
) -> tuple[Array, Array, InnovationStatistics]:
    """Each group's precision-weighted mean and its precision, and the statistics of the scatter in groups."""

    def total(terms: Array) -> Array:
        return jnp.zeros(groups, jnp.float32).at[group].add(terms)

    weight = mask / jnp.maximum(variance, SMALLEST_NOISE)
    precision, several = total(weight), total(mask.astype(jnp.float32)) > 1
    mean, among = ratio(total(weight * values), precision), mask & several[group]
    squares = jnp.sum(among * weight * (values - mean[group]) ** 2)
    logs = jnp.log(jnp.where(several, precision, 1)).sum() - jnp.log(jnp.where(among, weight, 1)).sum()
    return mean, precision, InnovationStatistics(squares, logs)


def _merged(reports: Reports) -> tuple[Reports, InnovationStatistics]:
    """Merge consecutive reports from one place, whose representation error is shared and not independent."""
    if reports.places is None and reports.cells.shape[1] == 1:  # Gridded: one report per cell.
        return reports, InnovationStatistics(jnp.float32(0), jnp.float32(0))
    where = [x for x in (reports.cells, reports.weights, reports.places) if x is not None]
    same = jnp.hstack([x[1:] == x[:-1] for x in where]).all(axis=1)
    follows = jnp.append(False, same & reports.mask[1:] & reports.mask[:-1])
    group, leads = jnp.cumsum(~follows) - 1, jnp.roll(follows, -1) & ~follows
    noise = reports.variance - reports.unresolved
    mean, precision, statistics = pooled(reports.values, noise, reports.mask, group, len(group))
    return reports._replace(
        values=jnp.where(leads, mean[group], reports.values),
        variance=jnp.where(
            leads, reports.unresolved + 1 / jnp.where(leads, precision[group], 1), reports.variance
        ),
        mask=reports.mask & ~follows,
    ), statistics


class Posterior(NamedTuple):
    """A frame's `mean` and `variance`, `(values,)`, and draws' departures from it, `(member, values)`."""

    mean: Array
    variance: Array
    anomalies: Array

    @property
    def draws(self) -> Array:
        return self.mean + self.anomalies

    @property
    def members(self) -> Array:
        """The draws, scaled in each cell to the exact variance."""
        return self.mean + self.anomalies * root(ratio(self.variance, jnp.mean(self.anomalies**2, axis=0)))


class Memory(NamedTuple):
    """The trend of the frames within the lag, oldest first, and the filter's state for their anomalies."""

    centres: Array
    sizes: Array
    anomalies: Any


class Gaussian(struct.PyTreeNode):
    """field(t) = centre(t) + size(t) · anomaly(t), with a `trend` and a Gaussian anomaly."""

    trend: Trend

    @property
    def resolved(self) -> Array | float:
        """The share of the forecast's error variance that lies in the state, and not in a white residual."""
        return 1.0

    def unknown(self, members: int, frames: int, key: Array) -> Memory:
        """The memory of a cold start, with room for the posteriors of the last `frames` frames."""
        centres = jnp.zeros((frames, self.trend.waves.shape[1]), jnp.float32)
        return Memory(centres, jnp.ones(frames, jnp.float32), self._unknown(members, frames, key))

    def started(self, memory: Memory, past: Array, frame: Array) -> Memory:
        """Start a fresh `memory` from the members' `past`, `(member, frames, values)`, before `frame`."""
        centres, sizes = jax.vmap(self.trend.at)(frame + jnp.arange(-past.shape[1], 0))
        return memory._replace(anomalies=self._started(memory.anomalies, (past - centres) / sizes[:, None]))

    def predict_and_update(
        self,
        memory: Memory,
        reports: Reports,
        frame: Array,
        key: Array,
        auxiliary: Array | None = None,
        tangent: Tangent = None,
    ) -> tuple[Memory, Array, Innovation]:
        """Forecast `frame` and assimilate its `reports`: the new memory, log-likelihood and innovation."""
        centre, size = self.trend.at(frame, auxiliary)
        expected = reports.predicted(centre) if tangent is None else tangent(centre[None])[0]
        standard = reports._replace(
            values=jnp.where(reports.mask, reports.values - expected, 0) / size,
            variance=reports.variance / size**2,
            unresolved=reports.unresolved / size**2,
        )
        standard, hidden = _merged(standard)
        with jax.default_matmul_precision("highest"):
            anomalies, statistics, (mean, variance) = self.in_season(frame)._predict_and_update(
                memory.anomalies, standard, key, tangent
            )
        innovation = Innovation(
            centre + size * mean, size**2 * variance, statistics.squares, standard.mask.sum(), hidden.squares
        )
        statistics = jax.tree.map(jnp.add, statistics, hidden)
        constant = reports.mask.sum() * jnp.log(2 * math.pi * size**2)
        memory = Memory(pushed(memory.centres, centre), pushed(memory.sizes, size), anomalies)
        log_likelihood = -(constant + statistics.squares + statistics.log_determinant) / 2
        return memory, log_likelihood, innovation

    def posterior(self, memory: Memory, back: Array | int, key: Array) -> Posterior:
        """The posterior of the frame `back` frames before the latest, given all reports so far."""
        with jax.default_matmul_precision("highest"):
            found = self._posterior(memory.anomalies, back, key)
        centre, size = memory.centres[-1 - back], memory.sizes[-1 - back]
        return Posterior(centre + size * found.mean, size**2 * found.variance, size * found.anomalies)

    def in_season(self, frame: Array) -> "Gaussian":
        """The time-invariant model that has this one's seasonal dynamics at `frame`."""
        return self

    @property
    def signature(self) -> Array:
        """A fingerprint of the fit, which tells whether a saved memory belongs to this model."""
        arrays = [jnp.asarray(x) for x in jax.tree.leaves((self.trend.waves[0], self._coordinates))]
        samples = [
            x[np.unravel_index(np.linspace(0, x.size - 1, _SIGNATURE, dtype=int), x.shape)] for x in arrays
        ]
        return jax.lax.stop_gradient(jnp.concatenate(samples, dtype=jnp.float32))

    @property
    def _coordinates(self) -> Any:
        """The arrays that define the basis in which a memory holds its anomalies."""
        raise NotImplementedError

    @property
    def lag(self) -> int:
        """The longest smoother lag that is worth its cost, in frames."""
        raise NotImplementedError

    def scaled(self, factor: float) -> "Gaussian":
        """The model with every variance multiplied by `factor`."""
        raise NotImplementedError

    def _unknown(self, members: int, frames: int, key: Array) -> Any:
        raise NotImplementedError

    def _started(self, memory: Any, past: Array) -> Any:
        raise NotImplementedError

    def _predict_and_update(self, memory: Any, reports: Reports, key: Array, tangent: Tangent) -> Filtered:
        raise NotImplementedError

    def _posterior(self, memory: Any, back: Array | int, key: Array) -> Posterior:
        raise NotImplementedError


def pushed(history: Array, latest: Array) -> Array:
    """`history` without its oldest entry, and with the `latest` at its end."""
    return jnp.concatenate([history, latest[None].astype(history.dtype)])[1:]


def balanced_noise(key: Array, shape: tuple[int, ...]) -> Array:
    """Normal numbers of unit variance that sum to zero along the last axis, which is the members'."""
    noise, members = jax.random.normal(key, shape, jnp.float32), shape[-1]
    return (noise - noise.mean(axis=-1, keepdims=True)) * math.sqrt(members / (members - 1))
