"""Lorenz's (1963) three equations of convection, with σ = 10, ρ = 28 and β = 8/3."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.systems._runge_kutta import on_the_attractor, trajectory

FRAME_TIME = 0.25

_LONGEST_STEP = 0.01


def simulate(key: Array, frames: int = 1000, *, frame_time: float = FRAME_TIME) -> Array:
    """Draw a trajectory on the attractor, `(frames, 3)`, with `frame_time` between two frames."""
    return on_the_attractor(
        partial(solve, frame_time=frame_time), 1 + jax.random.normal(key, (3,)), frames, frame_time
    )


def solve(start: ArrayLike, frames: int, *, frame_time: float = FRAME_TIME) -> Array:
    """Integrate from `start`, `(3,)`, in Runge-Kutta steps of at most 0.01. Frame 0 is `start`."""
    return trajectory(_rate, jnp.asarray(start), 28.0, frames, frame_time, _LONGEST_STEP)


def _rate(state: Array, rho: Array) -> Array:
    x, y, z = state
    return jnp.stack([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])
