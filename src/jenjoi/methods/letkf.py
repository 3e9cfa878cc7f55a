"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import scipy.linalg
from jax import Array

from jenjoi.grid.lengths import Bandwidth
from jenjoi.grid.taper import Smoother
from jenjoi.linalg.dense import eigh, random_orthogonal
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio
from jenjoi.methods.diagnostics import Info, diagnose_forecast
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method
from jenjoi.methods.serial import by_kind, serial_update
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood
from jenjoi.runtime.settings import is_fixed_at


@dataclasses.dataclass(frozen=True)
class LETKF(Method):
    """At each cell, recombines the members' windows to fit the observations nearby.

    With Y the anomalies of what the members predict, d the innovation and ρ the taper,

        A = (N − 1) I + Yᵀ (ρ ∘ R⁻¹) Y,   members ← mean + anomalies · (A⁻¹ Yᵀ (ρ ∘ R⁻¹) d + √((N − 1) A⁻¹))

    It runs on a simulator, or on a learned model's mean forecast with its measured error added.
    Observations that are not linear and Gaussian take the serial two-step update, under the same taper.

    Attributes:
        bandwidth: The Gaspari-Cohn localisation radius, in cells or as "500 km"; by default the model's.
            `math.inf` gives the global filter. An operator's value is located by its squared derivative.
        inflation: Multiplicative inflation: the factor on the anomalies after each analysis.
        rotate: Whether to mix the members at random, keeping their mean and covariance. Without
            that, the spread gathers in a few outliers. The serial update never does, or it would merge modes.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    smooths: ClassVar[bool] = True
    tunable: ClassVar[tuple[str, ...]] = ("bandwidth", "inflation")
    _switches: ClassVar[tuple[str, ...]] = ("bandwidth",)

    bandwidth: Bandwidth | None = None
    inflation: float = 1.02
    rotate: bool = True

    def __post_init__(self) -> None:
        self._require(1e-6, "bandwidth", "inflation")

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        members, (noise, turn) = len(past), jax.random.split(key)
        earlier, forecast = past[:, : self.lag], sampled_window(model, past[:, self.lag :], noise)
        # Without observations no update shrinks the spread, so there is nothing to inflate.
        inflation = jnp.where(likelihood.mask.any(), self.inflation, 1)
        frames, taper = jnp.concatenate([earlier, forecast], axis=1), self._taper(model)

        def transformed() -> Array:
            found = _transformed(frames, likelihood, taper)
            if not self.rotate:
                return found
            mixed = jnp.tensordot(_rotation(turn, members), anomalies(found), (0, 0), precision="highest")
            return found.mean(axis=0) + mixed

        updated = by_kind(likelihood, transformed, lambda: serial_update(frames, likelihood, taper))
        updated = updated.mean(axis=0) + anomalies(updated).at[:, self.lag :].multiply(inflation)
        return updated, memory, diagnose_forecast(likelihood, forecast, inflation**2)

    def _taper(self, model: Model) -> Smoother | None:
        if is_fixed_at(self.bandwidth, math.inf):
            return None
        calibrated = model.methods.calibration.bandwidth
        return model.grid.localisation(
            calibrated if self.bandwidth is None else model.grid.in_cells(self.bandwidth)
        )


def _transformed(frames: Array, likelihood: Likelihood, taper: Smoother | None) -> Array:
    """The members' `frames`, `(member, frame, channel, *space)`, recombined at each cell."""
    members = len(frames)
    misfits = likelihood.misfits(frames) / jnp.sqrt(likelihood.variance)
    rows = jnp.concatenate([-anomalies(misfits), misfits.mean(axis=0, keepdims=True)])
    products = _local_products(likelihood, rows, frames[0, -len(likelihood.mask) :], taper)

    values, vectors = eigh(products[..., :members, :members])
    values = jnp.maximum(values, 0) + members - 1
    with jax.default_matmul_precision("highest"):
        shift = vectors @ (vectors.mT @ products[..., :members, members:] / values[..., None])
        root = vectors * jnp.sqrt((members - 1) / values)[..., None, :] @ vectors.mT
        return frames.mean(axis=0) + jnp.einsum("ifc...,...ij->jfc...", anomalies(frames), shift + root)


def _local_products(likelihood: Likelihood, rows: Array, future: Array, taper: Smoother | None) -> Array:
    """Σ ρ · rowᵢ · rowⱼ over the observations, `(*space, row, row)`, or `(row, row)` with no `taper`."""
    if taper is None:
        flat = rows.reshape(len(rows), -1)
        return jnp.matmul(flat, flat.T, precision="highest")
    to_grid = likelihood.linearised(future).adjoint
    to_grid = to_grid if likelihood.located else _by_footprint(to_grid, rows.shape[1:])
    products = jax.lax.map(lambda row: taper(to_grid(row * rows).sum(axis=(1, 2))), rows)
    return jnp.moveaxis(products, (0, 1), (-2, -1))


def _by_footprint(adjoint: Callable[[Array], Array], shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """A map that spreads each observation over the cells, in proportion to its squared derivative."""
    squares = adjoint(jnp.eye(math.prod(shape), dtype=jnp.float32).reshape(-1, *shape)) ** 2
    shares = ratio(squares, squares.sum(axis=range(1, squares.ndim), keepdims=True))
    return lambda values: jnp.tensordot(values.reshape(len(values), -1), shares, 1, precision="highest")


def _rotation(key: Array, members: int) -> Array:
    """A random orthogonal matrix that leaves the vector of ones alone."""
    basis = jnp.asarray(scipy.linalg.helmert(members), jnp.float32)
    return 1 / members + basis.T @ random_orthogonal(key, members - 1) @ basis
