"""What every kind of guidance has in common. Each kind has a file beside this one."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import Denoiser
from jenjoi.runtime.arrays import require_positive


class Evidence(NamedTuple):
    """y = h(x₀) + N(0, diag(`variance`)). `misfits` maps a batch of x₀ to y − h(x₀), `(member, ...)`."""

    misfits: Callable[[Array], Array]
    variance: Array

    def costs(self, clean: Array, extra_variance: Array | float = 0.0) -> Array:
        """½ ‖y − h(x₀)‖² in the norm of the variance plus `extra_variance`, `(member,)`."""
        squares = self.misfits(clean) ** 2 / (self.variance + extra_variance)
        return 0.5 * squares.reshape(len(clean), -1).sum(axis=1)

    def and_also(self, other: "Evidence") -> "Evidence":
        """Two independent pieces as one. Each variance must have the shape of one member's misfits."""
        return Evidence(
            lambda x: jnp.concatenate(
                [part.misfits(x).reshape(len(x), -1) for part in (self, other)], axis=1
            ),
            jnp.concatenate([self.variance.ravel(), other.variance.ravel()]),
        )


@dataclasses.dataclass(frozen=True)
class Guidance:
    """A way to condition a denoiser on evidence. Subclasses hold their settings, which are positive."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_positive(value, f"{type(self).__name__}: {name}")

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        """The denoiser of x₀ given `evidence` as well."""
        raise NotImplementedError
