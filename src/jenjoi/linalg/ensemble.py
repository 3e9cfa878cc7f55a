"""The localised covariance of an ensemble."""

import dataclasses
import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.grid import Grid
from jenjoi.grid.lengths import Bandwidth
from jenjoi.grid.taper import taper_matrix
from jenjoi.linalg.krylov import conjugate_gradients, root

_MOST_PRODUCTS_AT_ONCE = 2**24
_LONGEST_UNROLLED_SUM = 48


def anomalies(members: Array) -> Array:
    """Each member minus the ensemble's mean."""
    return members - members.mean(axis=0)


def spread_of(members: Array) -> Array:
    """The ensemble's standard deviation (divisor N), also where its square would not fit float32."""
    departures = anomalies(members)
    unit = jax.lax.stop_gradient(jnp.abs(departures).max(axis=0))
    return unit * root(jnp.mean((departures / jnp.where(unit > 0, unit, 1)) ** 2, axis=0))


def centred(draws: Array) -> Array:
    """Independent zero-mean draws, made to sum to zero so that they leave an ensemble's mean alone.

    Their unbiased sample covariance keeps its expectation. A single draw is returned as it is.
    """
    return anomalies(draws) if len(draws) > 1 else draws


@dataclasses.dataclass(frozen=True)
class EnsembleCovariance:
    """P = taper ∘ Σᵢ aᵢ aᵢᵀ, for `factors` aᵢ of shape `(member, frame, channel, *space)`.

    The taper is Gaspari-Cohn in space and, given a `time_bandwidth`, in time. Channels are not tapered.
    """

    factors: Array
    grid: Grid
    bandwidth: ArrayLike | tuple[float, ...]
    time_bandwidth: float | None = None

    @classmethod
    def of(
        cls, members: Array, grid: Grid, bandwidth: Bandwidth, time_bandwidth: float | None = None
    ) -> "EnsembleCovariance":
        """taper ∘ (1/N) Σᵢ (xᵢ − mean) (xᵢ − mean)ᵀ, as in the paper. Bandwidths are in cells and frames."""
        factors = anomalies(members) / math.sqrt(len(members))
        return cls(factors, grid, grid.in_cells(bandwidth), time_bandwidth)

    def __post_init__(self) -> None:
        # Built once here, outside whatever loop multiplies.
        object.__setattr__(self, "_taper", self.grid.localisation(self.bandwidth))

    def multiply(self, x: Array) -> Array:
        """P x = Σᵢ aᵢ ∘ taper(aᵢ ∘ x), for x of shape `(batch, frame, channel, *space)`."""
        at_once = max(1, _MOST_PRODUCTS_AT_ONCE // self.factors.size)
        if len(x) <= at_once:
            return jax.vmap(partial(self.cross, self.factors))(x)
        return jax.lax.map(partial(self.cross, self.factors), x, batch_size=at_once)

    def solve(self, x: Array, white: Array | float, iterations: int) -> Array:
        """About (P + `white` I)⁻¹ x, by that many conjugate-gradient iterations."""
        diagonal = self.diagonal() + white
        return conjugate_gradients(
            lambda v: self.multiply(v) + white * v, x, lambda residual: residual / diagonal, iterations
        )

    def cross(self, others: Array, x: Array) -> Array:
        """The localised cross-covariance times one x: Σᵢ bᵢ ∘ taper(aᵢ ∘ x), for the factors bᵢ `others`."""
        if self.time_bandwidth is None:
            flat = self.factors.reshape(len(self.factors), -1, *x.shape[2:])
            products = _inner(flat.swapaxes(0, 1), x.reshape(flat.shape[1:]))[:, None, None]
        else:
            products = _inner(jnp.moveaxis(self.factors, 2, 0), x.swapaxes(0, 1))[:, :, None]
            products = jnp.einsum("st,nt...->ns...", self._time_taper(), products, precision="highest")
        return _inner(others, self._taper(products))  # type: ignore[attr-defined]

    def diagonal(self) -> Array:
        """The variances, `(frame, channel, *space)`."""
        return jnp.sum(self.factors**2, axis=0)

    def dense(self) -> Array:
        """P as a matrix, for states small enough to factorise."""
        channels = jnp.ones((self.factors.shape[2],) * 2, jnp.float32)
        tapers = [self._time_taper(), channels, self.grid.localisation_matrix(self.bandwidth)]
        flat = self.factors.reshape(len(self.factors), -1)
        return reduce(jnp.kron, tapers) * jnp.matmul(flat.T, flat, precision="highest")

    def _time_taper(self) -> Array:
        bandwidth = math.inf if self.time_bandwidth is None else self.time_bandwidth
        return taper_matrix(self.factors.shape[1], bandwidth, periodic=False)


def _inner(x: Array, y: Array) -> Array:
    """Σₖ xₖ ∘ yₖ over the first axis."""
    if len(x) > _LONGEST_UNROLLED_SUM:
        return jax.lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), 0 * x[0] * y[0], (x, y))[0]
    # Written out, this fuses into one loop on CPU, fifty times as fast as a product and a reduction.
    return reduce(jnp.add, (x[k] * y[k] for k in range(len(x))))
