"""What a guidance conditions on: Gaussian observations of the clean sample, and the members' own pasts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.dense import positive_inverse
from jenjoi.linalg.ensemble import EnsembleCovariance
from jenjoi.linalg.krylov import Linear
from jenjoi.runtime.settings import is_fixed_at

Variance = Array | float


class Evidence(NamedTuple):
    """y = h(x₀) + N(0, C). `misfits` maps a batch of x₀ to y − h(x₀), `(member, ...)`.

    `variance` is the diagonal of C. That is all of C, except in a `background`.
    """

    misfits: Callable[[Array], Array]
    variance: Array

    def times_covariance(self, x: Array) -> Array:
        """C x, for an x that is shaped like the misfits."""
        return self.variance * x

    def weighted(self, x: Array, extra_variance: Variance = 0.0) -> Array:
        """(C + `extra_variance` I)⁻¹ x, likewise."""
        return x / (self.variance + extra_variance)

    def costs(self, clean: Array, extra_variance: Variance = 0.0) -> Array:
        """J = ½ ‖y − h(x₀)‖² in the norm of C plus `extra_variance`, `(member,)`."""
        misfits = self.misfits(clean)
        return 0.5 * _flat(misfits * self.weighted(misfits, extra_variance)).sum(axis=1)

    def gradient(self, clean: Array, extra_variance: Variance = 0.0) -> Array:
        """∇J for each member, shaped like `clean`, at the price of one solve."""
        misfits, pull_back = jax.vjp(self.misfits, clean)
        return pull_back(self.weighted(misfits, extra_variance))[0]

    def and_also(self, other: "Evidence") -> "Evidence":
        """Two independent pieces as one. Each variance must have the shape of one member's misfits."""

        def by_part(function: Callable[[Evidence, Array], Array], x: Array) -> Array:
            pieces = zip((self, other), jnp.split(x, [self.variance.size], axis=1), strict=True)
            found = [function(part, own.reshape(len(x), *part.variance.shape)) for part, own in pieces]
            return jnp.concatenate([_flat(each) for each in found], axis=1)

        both = Evidence(
            lambda clean: jnp.concatenate([_flat(part.misfits(clean)) for part in (self, other)], axis=1),
            jnp.concatenate([self.variance.ravel(), other.variance.ravel()]),
        )
        if type(self) is type(other) is Evidence:
            return both
        joined = correlated(
            *both,
            lambda x: by_part(lambda part, own: part.times_covariance(own), x),
            lambda x, extra: by_part(lambda part, own: part.weighted(own, extra), x),
        )
        joined._parts = (self, other)
        return joined


class _Correlated(Evidence):
    _multiply: Linear
    _solve: Callable[[Array, Variance], Array]
    _parts: tuple[Evidence, ...] = ()

    def times_covariance(self, x: Array) -> Array:
        return self._multiply(x)

    def weighted(self, x: Array, extra_variance: Variance = 0.0) -> Array:
        return self._solve(x, extra_variance)

    def gradient(self, clean: Array, extra_variance: Variance = 0.0) -> Array:
        if not self._parts:
            return super().gradient(clean, extra_variance)
        first, second = (part.gradient(clean, extra_variance) for part in self._parts)
        return first + second

    def _replace(self, /, **changes: Any) -> Any:
        """With a new `variance`, that is all of C."""
        found = Evidence(*self)._replace(**changes)
        return found if "variance" in changes else correlated(*found, self._multiply, self._solve)


def correlated(
    misfits: Linear, variance: Array, multiply: Linear, solve: Callable[[Array, Variance], Array]
) -> _Correlated:
    """Evidence whose C is known by its product and its solve. It still unpacks into two fields."""
    evidence = _Correlated(misfits, variance)
    evidence._multiply, evidence._solve = multiply, solve
    return evidence


def background(
    past: Array,
    covariance: EnsembleCovariance,
    floor: Variance,
    *,
    iterations: int = 3,
    factorise: bool = False,
    mask: Array | bool = True,
) -> Evidence:
    """That each window begins with its member's `past`, to within P = `covariance` + `floor`² I.

    Args:
        past: `(member, frame, channel, *space)`.
        iterations: Those of the conjugate-gradient solve with P.
        factorise: Whether to invert P as a matrix instead, which pays if it is small and used often.
        mask: False in the cells that do not count, `(channel, *space)`.
    """
    if factorise:
        inverse = positive_inverse(covariance.dense() + floor**2 * jnp.eye(past[0].size, dtype=past.dtype))

    def solve(x: Array, extra_variance: Variance) -> Array:
        if factorise and is_fixed_at(extra_variance, 0):
            return jnp.matmul(_flat(x), inverse, precision="highest").reshape(x.shape)
        return covariance.solve(x, floor**2 + extra_variance, iterations)

    return correlated(
        lambda windows: mask * (past - windows[:, : past.shape[1]]),
        covariance.diagonal() + floor**2,
        lambda x: covariance.multiply(x) + floor**2 * x,
        solve,
    )


def _flat(x: Array) -> Array:
    return x.reshape(len(x), -1)
