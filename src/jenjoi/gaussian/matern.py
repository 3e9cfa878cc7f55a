"""A space-time Matérn kernel with advection, a nugget and covariates, defined between any two places."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

SAME_PLACE = 1e-3  # In cells.
SMOOTH, ROUGH, CONSTANT, OWN, COVARIATE = range(5)


class Matern(struct.PyTreeNode):
    """For each channel, a sum of kernels ("parts") that decay in time as exp(−|Δt| / `memory`). In space,

        a (1 + r) e⁻ʳ + b e⁻ʳ + c + d [same place] + e u·u′ exp(−distance / `reach`),

    with r = |Δx − `velocity` Δt| / `range`: Matérn 3/2, Matérn 1/2, a constant, a nugget, and varying
    slopes on the covariates u. Each part is an AR(1) process, so the sum is a state-space model. Lengths are
    measured after the map x ↦ `stretch` ∘ (x + x `shear`), which lets the anisotropy lie at any angle.

    Attributes:
        memory, range, reach: The time scale in frames, and two length scales in cells; `(channel, part)`.
        variances: a to e, `(channel, part, 5)`.
        stretch: A factor on the distance along each axis, `(channel, axis)`.
        drift: The mean square of the trend's slopes in the covariates, `(channel,)`.
        places: Each cell's position along those axes, and then its covariates, `(cell, axis + covariate)`.
        in_cells: Whether the cells have the nugget too. If not, only stations have it.
        shear: `(channel, axis, axis)`, of which the part above the diagonal counts.
        velocity: In cells per frame, `(channel, part, axis)`. Older saved models lack it and `shear`.
    """

    memory: Array
    range: Array
    reach: Array
    variances: Array
    stretch: Array
    drift: Array
    places: Array
    in_cells: bool = struct.field(pytree_node=False, default=True)
    shear: Array | None = None
    velocity: Array | None = None

    @classmethod
    def guessed(cls, positions: np.ndarray, covariates: np.ndarray, channels: int) -> "Matern":
        """A first guess for fields of unit variance: a nearly static, a slow and a nearly white part."""
        extent = max(float(np.linalg.norm(np.ptp(positions, axis=0))), 1)
        one = ([100, 5, 0.5], extent / np.array([8, 8, 16]), [extent] * 3, [[0.1, 0.1, 0.1, 0.01, 0.05]] * 3)
        arrays = (jnp.array([x] * channels, jnp.float32) for x in (*one, [1] * positions.shape[1], 1))
        places, axes = jnp.asarray(np.hstack([positions, covariates]), jnp.float32), positions.shape[1]
        shear, velocity = (jnp.zeros((channels, rows, axes), jnp.float32) for rows in (axes, 3))
        # More than three axes embed a graph or a torus, in which nothing moves along a straight line.
        tilts = {"shear": shear, "velocity": velocity} if axes <= 3 else {}
        return cls(*arrays, places, **tilts)  # type: ignore[call-arg, arg-type, misc]

    @property
    def axes(self) -> int:
        return self.stretch.shape[-1]

    def of(self, channel: Array | int) -> "Matern":
        """The kernel of one `channel`, whose arrays have no channel axis."""
        return jax.tree.map(lambda x: jnp.asarray(x)[channel], self.replace(places=None)).replace(
            places=self.places
        )

    @property
    def metric(self) -> Array:
        """The matrix of one channel that maps a row of positions to where distances are Euclidean."""
        identity = jnp.eye(self.axes, dtype=jnp.float32)
        return self.stretch * (identity if self.shear is None else identity + jnp.triu(self.shear, 1))

    def isotropic(self, positions: Array) -> Array:
        """`positions`, `(..., axis)`, mapped by the `metric`. Equal ones stay equal to the bit."""
        if self.shear is None:
            return positions[..., : self.axes] * self.stretch
        return sum(positions[..., axis, None] * row for axis, row in enumerate(self.metric))  # type: ignore[return-value]

    def squared_length(self, offsets: Array) -> Array:
        """The squared length of `offsets`, `(..., axis)`, under the `metric`."""
        mapped = self.isotropic(offsets)
        # On CPU, a reduction over so short an axis is many times slower than this.
        return sum(mapped[..., axis] ** 2 for axis in range(self.axes))  # type: ignore[return-value]

    def between(self, here: Array, there: Array, lapse: Array | float = 0.0, own: Any = True) -> Array:
        """The covariance of one channel between places `(..., axis + covariate)` that broadcast.

        `here` is `lapse` frames later than `there`. The nugget counts only where `own` holds.
        """
        axes = range(self.axes)
        same = own & (sum((here[..., axis] - there[..., axis]) ** 2 for axis in axes) < SAME_PLACE**2)
        first, second = self.isotropic(here), self.isotropic(there)

        def distance(shifts: Any) -> Array:
            return jnp.sqrt(sum((first[..., i] - second[..., i] - shifts[i]) ** 2 for i in axes) + 1e-12)

        at_rest = distance([0] * self.axes)
        motion = None if self.velocity is None else self.isotropic(self.velocity)
        products = [here[..., i] * there[..., i] for i in range(self.axes, here.shape[-1])]
        total = jnp.float32(0)
        for part, sizes in enumerate(self.variances):
            moved = at_rest if motion is None else distance([speed * lapse for speed in motion[part]])
            r = moved / self.range[part]
            space = (
                (sizes[SMOOTH] * (1 + r) + sizes[ROUGH]) * jnp.exp(-r) + sizes[CONSTANT] + sizes[OWN] * same
            )
            if products:
                space += sizes[COVARIATE] * sum(products) * jnp.exp(-at_rest / self.reach[part])
            total += space * jnp.exp(-jnp.abs(lapse) / self.memory[part])
        return total

    def among(self, points: Array, own: Any) -> Array:
        """The covariance matrix of `points`, `(..., point, place)`, plus the trend's, relative to point 0."""
        here, there = points[..., None, :], points[..., None, :, :]
        covariates = points[..., self.axes :] - points[..., :1, self.axes :]
        trend = jnp.sum(covariates[..., None, :] * covariates[..., None, :, :], axis=-1)
        return self.between(here, there, own=own) + self.drift * trend

    def unresolved(self, places: Array, cells: Array, weights: Array) -> Array:
        """The representation error: the variance of field(`places`) − Σ `weights` · field[`cells`]."""

        def one(place: Array, cells: Array, weights: Array) -> Array:
            points = jnp.concatenate([place[None], jnp.asarray(self.places)[cells % len(self.places)]])
            signed, kernel = jnp.append(-weights.sum(), weights), self.of(cells[0] // len(self.places))
            own = (np.arange(len(points)) == 0) | self.in_cells
            shared = kernel.among(points, own & own[:, None])
            return jnp.maximum(jnp.sum(signed[:, None] * shared * signed), 0)

        return jnp.vectorize(one, signature="(p),(k),(k)->()")(places, cells, weights)
