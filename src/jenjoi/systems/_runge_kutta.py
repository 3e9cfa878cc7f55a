"""The classical fourth-order Runge-Kutta method, for the Lorenz systems."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

_SPIN_UP_TIME = 25.0


@partial(jax.jit, static_argnums=(0, 3, 4, 5))
def trajectory(
    rate: Callable[[Array, Array], Array],
    start: Array,
    parameter: Array,
    frames: int,
    frame_time: float,
    longest: float,
) -> Array:
    """`frames` states from `start` on, of dx/dt = `rate`(x, `parameter`), in steps of at most `longest`."""
    substeps = math.ceil(frame_time / longest - 1e-9)
    dt = frame_time / substeps

    def substep(_: int, x: Array) -> Array:
        first = rate(x, parameter)
        second = rate(x + dt / 2 * first, parameter)
        third = rate(x + dt / 2 * second, parameter)
        return x + dt / 6 * (first + 2 * (second + third) + rate(x + dt * third, parameter))

    start = start.astype(jnp.result_type(start, float))
    return jax.lax.scan(lambda x, _: (jax.lax.fori_loop(0, substeps, substep, x), x), start, length=frames)[1]


def on_the_attractor(
    solve: Callable[[Array, int], Array], start: Array, frames: int, frame_time: float
) -> Array:
    """`frames` frames, after a spin-up from `start`."""
    if frames < 1:
        raise ValueError(f"frames is {frames}; expected at least 1")
    return solve(start, frames + math.ceil(_SPIN_UP_TIME / frame_time))[-frames:]
