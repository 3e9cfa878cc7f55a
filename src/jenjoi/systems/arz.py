"""The Aw-Rascle-Zhang traffic model on a ring road with ramps, and the probe vehicles that observe it.

Density r is a fraction of 0.1 vehicles per metre, speeds are in m/s, and times in seconds:

    r_t + (r v)_z = 0,    q_t + (q v)_z = r (V(r) − v) / T,    q = r (v + h(r))

The closures h and V are those of David Ketcheson's aw-rascle-zhang.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.runtime.arrays import is_traced, require_count

__all__ = ["equilibrium_speed", "probes", "simulate", "solve"]

LENGTH = 20_000.0
CELLS = 200
FRAME_TIME = 10.0
RELAXATION_TIME = 10.0

_JAM_DENSITY = 0.1
_DENSITY_LIMITS = (0.001, 0.99)
_PIECES = 8
_RAMPS = 12
_MEAN_TIME_BETWEEN_RAMP_CHANGES = 600.0


def equilibrium_speed(density: ArrayLike) -> Array:
    """V(r), the speed that drivers relax to."""

    def g(y: ArrayLike) -> Array:
        return jnp.sqrt(1 + (10 * (jnp.asarray(y) - 1 / 3)) ** 2)

    density = jnp.asarray(density)
    return 1.4976 * (g(0.0) + (g(1.0) - g(0.0)) * density - g(density)) / density


def simulate(key: Array, frames: int = 360, *, with_density: bool = False) -> Array:
    """Speeds of shape `(frames, 200)`, averaged over 100 m and 10 s, from a random start with random ramps.

    `with_density` returns `(frames, 200, 2)`, the speed and then the density, which `probes` needs.
    """
    require_count(frames, "frames")
    density, ramps = _scenario(key, frames)
    fields = jnp.stack(
        _integrate(density, equilibrium_speed(density), ramps, LENGTH, 0.1, 100, RELAXATION_TIME)[1::-1], -1
    )
    fields = fields.reshape(frames, CELLS, 2, 2).mean(axis=2)
    return fields if with_density else fields[..., 0]


def solve(
    density: ArrayLike,
    speed: ArrayLike,
    frames: int,
    *,
    length: float = LENGTH,
    step: float = 0.1,
    substeps: int = 100,
    relaxation_time: float = RELAXATION_TIME,
    ramps: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Integrate from `density` and `speed`, `(cells,)`, by finite volumes with the Rusanov flux.

    Returns both as `(frames, cells)`, each frame the mean over its `substeps` steps. `ramps`,
    `(frames, cells)`, is the share β − 1 of the upstream cell's flux that each cell gains.

    Raises:
        ValueError: A wave crosses more than one cell in a step. Under `jit` the result is NaN instead.
    """
    density, speed = jnp.asarray(density), jnp.asarray(speed)
    gains = (
        jnp.zeros((frames, len(density)), density.dtype)
        if ramps is None
        else jnp.asarray(ramps, density.dtype)
    )
    densities, speeds, courant = _integrate(density, speed, gains, length, step, substeps, relaxation_time)
    if not is_traced(courant) and not courant <= 1:
        raise ValueError(
            f"step {step} breaks the CFL limit: waves cross {courant:.3g} cells in it; expected at most 1"
        )
    return jnp.where(courant <= 1, densities, jnp.nan), jnp.where(courant <= 1, speeds, jnp.nan)


@partial(jax.jit, static_argnames="share")
def probes(key: Array, fields: Array, share: float = 0.025) -> Array:
    """The mean speed that probe vehicles report in each cell, `(frames, cells)`, NaN where there is none.

    `fields` comes from `simulate(..., with_density=True)`. A `share` of the vehicles at the start
    are probes. Each drives at, and reports, the local speed times its own factor from N(1, 0.2²).
    """
    speeds, start = fields[..., 0], fields[0, :, 1]
    cells, places, factors = len(start), *jax.random.split(key)
    most = int(share * _JAM_DENSITY * LENGTH) + 1
    present = jnp.arange(most) < jnp.round(share * _JAM_DENSITY * LENGTH * start.mean())
    cumulative = jnp.concatenate([jnp.zeros(1), jnp.cumsum(start)]) / start.sum()
    position = jnp.interp(jax.random.uniform(places, (most,)), cumulative, jnp.arange(cells + 1.0))
    factor = 1 + 0.2 * jax.random.normal(factors, (most,))

    def drive(position: Array, speed: Array) -> tuple[Array, Array]:
        cell = jnp.floor(position).astype(int) % cells
        own = factor * speed[cell]
        total, count = (jnp.zeros(cells).at[cell].add(present * x) for x in (own, 1.0))
        return (position + own * FRAME_TIME * cells / LENGTH) % cells, jnp.where(
            count > 0, total / count, jnp.nan
        )

    return jax.lax.scan(drive, position, speeds)[1]


@partial(jax.jit, static_argnames="frames")
def _scenario(key: Array, frames: int) -> tuple[Array, Array]:
    cells, keys = 2 * CELLS, jax.random.split(key, 4)
    edges = jnp.sort(jax.random.uniform(keys[0], (_PIECES,), jnp.float32, 0, cells))
    levels = jax.random.uniform(keys[1], (_PIECES,), jnp.float32, 0.1, 0.6)
    density = levels[jnp.searchsorted(edges, jnp.arange(cells) + 0.5) % _PIECES]
    draws = jax.random.uniform(keys[2], (frames, _RAMPS), jnp.float32, -0.2, 0.2)
    changes = (
        jax.random.uniform(keys[3], draws.shape, jnp.float32) < FRAME_TIME / _MEAN_TIME_BETWEEN_RAMP_CHANGES
    )
    latest = jax.lax.cummax(jnp.where(changes, jnp.arange(frames)[:, None], 0))
    sites = jnp.arange(_RAMPS) * cells // _RAMPS
    return density, jnp.zeros((frames, cells), jnp.float32).at[:, sites].set(
        jnp.take_along_axis(draws, latest, 0)
    )


class _Road(NamedTuple):
    density: Array
    speed: Array
    pressure: Array
    totals: Array
    courant: Array


def _pressure(density: Array) -> Array:
    """h(r) = 25 r^0.2 / (1 − r)^0.1."""
    return 25 * jnp.exp(0.1 * jnp.log(density**2 / (1 - density)))


@partial(jax.jit, static_argnames="substeps")
def _integrate(
    density: Array,
    speed: Array,
    ramps: Array,
    length: float,
    step: float,
    substeps: int,
    relaxation_time: float,
) -> tuple[Array, Array, Array]:
    steps_per_cell = step * len(density) / length

    def advance(state: _Road, gain: Array) -> _Road:
        r, v, h = state.density, state.speed, state.pressure
        wave = jnp.maximum(jnp.abs(v), jnp.abs(v - h * (0.2 + 0.1 * r / (1 - r))))
        signal = jnp.maximum(wave, jnp.roll(wave, 1))

        def conserve(u: Array) -> Array:
            upstream = jnp.roll(u * v, 1)
            inflow = (upstream + u * v - signal * (u - jnp.roll(u, 1))) / 2
            return u + steps_per_cell * (inflow - jnp.roll(inflow, -1) + gain * upstream)

        moved, momentum = conserve(r), conserve(r * (v + h))
        r = jnp.clip(moved, *_DENSITY_LIMITS)
        h = _pressure(r)
        v = momentum / moved - h
        v += -jnp.expm1(-step / relaxation_time) * (equilibrium_speed(r) - v)
        # Past the limit the scheme blows up, so the first breach is the one to report.
        courant = jnp.where(
            state.courant > 1, state.courant, jnp.maximum(state.courant, steps_per_cell * wave.max())
        )
        return _Road(r, v, h, state.totals + jnp.stack([r, v]), courant)

    def frame(state: _Road, gain: Array) -> tuple[_Road, Array]:
        state = jax.lax.fori_loop(0, substeps, lambda _, s: advance(s, gain), state._replace(totals=nothing))
        return state, state.totals / substeps

    nothing = jnp.zeros((2, len(density)), density.dtype)
    end, means = jax.lax.scan(frame, _Road(density, speed, _pressure(density), nothing, nothing[0, 0]), ramps)
    return means[:, 0], means[:, 1], end.courant
