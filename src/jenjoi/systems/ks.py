"""The Kuramoto-Sivashinsky equation, u_t + u u_z + u_zz + u_zzzz = 0, on a ring."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

LENGTH = 64.0
CELLS = 256
FRAME_TIME = 0.1875

_SPIN_UP_TIME = 500.0
_LONGEST_STEP = 0.1


def simulate(
    key: Array,
    frames: int = 640,
    *,
    length: float = LENGTH,
    cells: int = CELLS,
    frame_time: float = FRAME_TIME,
) -> Array:
    """Draw a zero-mean trajectory on the attractor, of shape `(frames, cells)`.

    `length` is the ring's circumference and `frame_time` the time between two frames.
    """
    if frames < 1:
        raise ValueError(f"frames is {frames}; expected at least 1")
    noise = 0.1 * jax.random.normal(key, (cells,), jnp.float32)
    start = solve(noise - noise.mean(), 2, length=length, frame_time=_SPIN_UP_TIME)[-1]
    return solve(start, frames, length=length, frame_time=frame_time)


def solve(
    start: ArrayLike,
    frames: int,
    *,
    length: float = LENGTH,
    frame_time: float = FRAME_TIME,
    substeps: int | None = None,
) -> Array:
    """Integrate from `start`, `(cells,)`, and return `(frames, cells)` with `start` as frame 0.

    Fourier collocation in space and ETDRK4 in time (Cox and Matthews 2002). By default each
    frame takes as many `substeps` as keep a step under 0.1.
    """
    start = jnp.asarray(start)
    substeps = substeps or math.ceil(frame_time / _LONGEST_STEP)
    weights = _etdrk4_weights(start.shape[-1], length, frame_time / substeps)
    return _integrate(start, weights.astype(start.dtype), frames, substeps)


def _etdrk4_weights(cells: int, length: float, step: float) -> np.ndarray:
    wavenumber = 2 * np.pi * np.fft.rfftfreq(cells, length / cells)
    growth = step * (wavenumber**2 - wavenumber**4)
    # A mean over a circle avoids the cancellation near zero growth (Kassam and Trefethen 2005).
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    stages = [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
        (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
    ]
    return np.stack([wavenumber, np.exp(growth / 2), *(step * s.mean(axis=1).real for s in stages)])


@partial(jax.jit, static_argnames=("frames", "substeps"))
def _integrate(start: Array, weights: Array, frames: int, substeps: int) -> Array:
    wavenumber, half_decay, half, first, middle, last = weights
    cells = start.shape[-1]

    def advection(v: Array) -> Array:
        return -0.5j * wavenumber * jnp.fft.rfft(jnp.fft.irfft(v, cells) ** 2)

    def substep(_: int, v: Array) -> Array:
        at_v = advection(v)
        a = half_decay * v + half * at_v
        at_a = advection(a)
        at_b = advection(half_decay * v + half * at_a)
        at_c = advection(half_decay * a + half * (2 * at_b - at_v))
        return half_decay**2 * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c

    def frame(v: Array, _: None) -> tuple[Array, Array]:
        return jax.lax.fori_loop(0, substeps, substep, v), jnp.fft.irfft(v, cells)

    # The last frame needs no step after it, which matters when a frame is a whole spin-up.
    end, earlier = jax.lax.scan(frame, jnp.fft.rfft(start), length=frames - 1)
    return jnp.concatenate([earlier, jnp.fft.irfft(end, cells)[None]])
