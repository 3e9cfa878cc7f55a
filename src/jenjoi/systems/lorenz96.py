"""Lorenz's (1996) ring, dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.systems._runge_kutta import on_the_attractor, trajectory

CELLS = 40
FORCING = 8.0
FRAME_TIME = 0.05

_LONGEST_STEP = 0.05


def simulate(
    key: Array,
    frames: int = 1000,
    *,
    cells: int = CELLS,
    forcing: float = FORCING,
    frame_time: float = FRAME_TIME,
) -> Array:
    """Draw a trajectory on the attractor, `(frames, cells)`, with `frame_time` between two frames."""
    solver = partial(solve, forcing=forcing, frame_time=frame_time)
    return on_the_attractor(solver, jax.random.normal(key, (cells,)), frames, frame_time)


def solve(
    start: ArrayLike, frames: int, *, forcing: float = FORCING, frame_time: float = FRAME_TIME
) -> Array:
    """Integrate from `start`, `(cells,)`, in Runge-Kutta steps of at most 0.05. Frame 0 is `start`."""
    return trajectory(_rate, jnp.asarray(start), forcing, frames, frame_time, _LONGEST_STEP)


def _rate(x: Array, forcing: Array) -> Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing
