"""Kolmogorov flow: two-dimensional turbulence on [0, 2π]², driven by sin(4y) against a drag.

    u_t + (u · ∇) u = ν ∇²u − ∇p + (sin 4y, 0) − 0.1 u,    ∇ · u = 0,    ν = 10⁻³

The solver is jax-cfd's finite-volume one. Velocities are `(x, y, 2)`, each component on the far
face of its cell.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jenjoi.runtime.arrays import is_traced, require_count

__all__ = ["CELLS", "FRAME_TIME", "PERIOD", "reflections", "simulate", "solve", "vorticity"]

CELLS = 64
FRAME_TIME = 0.2
PERIOD = (1, 16)  # The cells after which the statistics repeat, along x and y.

_FINE_CELLS = 256
_SUBSTEPS = 82
_SPIN_UP_FRAMES = 64
_FORCED_WAVENUMBER = 4
_DRAG = 0.1


def simulate(key: Array, frames: int = 64, *, reflected: bool = False) -> Array:
    """Velocities of shape `(frames, 64, 64, 2)`: a 256 × 256 run after its spin-up, averaged over blocks.

    `reflected` returns `(4, frames, 64, 64, 2)`, the run and its three `reflections`, for training.
    """
    require_count(frames, "frames")
    start = solve(
        _random_velocity(key),
        2,
        frame_time=_SPIN_UP_FRAMES * FRAME_TIME,
        substeps=_SPIN_UP_FRAMES * _SUBSTEPS,
    )
    fine = solve(start[-1], frames)
    return jnp.stack([*map(_coarse, reflections(fine))]) if reflected else _coarse(fine)


def solve(
    start: ArrayLike,
    frames: int,
    *,
    frame_time: float = FRAME_TIME,
    substeps: int = _SUBSTEPS,
    viscosity: float = 1e-3,
    forced: bool = True,
) -> Array:
    """Integrate from `start`, `(n, n, 2)`, and return `(frames, n, n, 2)` with `start` as frame 0.

    Without `forced` there is neither forcing nor drag.

    Raises:
        ValueError: The flow crosses more than one cell in a step.
    """
    start, step = jnp.asarray(start), frame_time / substeps
    if start.shape != (len(start), len(start), 2):
        raise ValueError(f"start has shape {start.shape}; expected (n, n, 2)")
    courant = jnp.abs(start).max() * step * len(start) / (2 * math.pi)
    if not is_traced(courant) and not courant <= 1:
        raise ValueError(
            f"step {step:.3g} breaks the CFL limit: the flow crosses {courant:.3g} cells in it; "
            "expected at most 1"
        )
    return _integrate(start, substeps, frames, round(step, 12), viscosity, forced)


def reflections(velocity: Array) -> list[Array]:
    """`velocity`, `(..., n, n, 2)`, and its three mirror images, which solve the same equation.

    A mirror reverses the forcing, and a shift by half its period puts it right.
    """

    def mirrored(field: Array, component: int) -> Array:
        axis = component - 3
        parts = jnp.split(jnp.flip(field, axis), 2, axis=-1)
        parts[component] = -jnp.roll(parts[component], -1, axis)  # Faces lie half a cell off the centres.
        return jnp.roll(jnp.concatenate(parts, axis=-1), field.shape[-2] // (2 * _FORCED_WAVENUMBER), -2)

    return [velocity, mirrored(velocity, 0), mirrored(velocity, 1), mirrored(mirrored(velocity, 0), 1)]


def vorticity(velocity: ArrayLike) -> Array:
    """∂v/∂x − ∂u/∂y by centred differences, from `(..., n, n, 2)` to `(..., n, n)`."""
    u, v = jnp.moveaxis(jnp.asarray(velocity), -1, 0)
    differences = jnp.roll(v, -1, -2) - jnp.roll(v, 1, -2) - jnp.roll(u, -1, -1) + jnp.roll(u, 1, -1)
    return differences * u.shape[-1] / (4 * math.pi)


def _coarse(fine: Array) -> Array:
    block = _FINE_CELLS // CELLS
    return fine.reshape(-1, CELLS, block, CELLS, block, 2).mean(axis=(2, 4))


def _cfd(cells: int) -> tuple[Any, Any]:
    import jax_cfd.base as cfd  # Slow to import, and needed by this system alone.

    return cfd, cfd.grids.Grid((cells, cells), domain=((0, 2 * math.pi),) * 2)


@jax.jit
def _random_velocity(key: Array) -> Array:
    cfd, grid = _cfd(_FINE_CELLS)
    velocity = cfd.initial_conditions.filtered_velocity_field(key, grid, 3.0, peak_wavenumber=4)
    return jnp.stack([component.data for component in velocity], axis=-1)


@partial(jax.jit, static_argnames=("frames", "step", "viscosity", "forced"))
def _integrate(
    start: Array, substeps: int, frames: int, step: float, viscosity: float, forced: bool
) -> Array:
    cfd, grid = _cfd(len(start))
    shear = cfd.forcings.kolmogorov_forcing(grid, k=_FORCED_WAVENUMBER)
    drag = cfd.forcings.linear_forcing(grid, -_DRAG)

    def forcing(velocity: Any) -> Any:
        # The library's own sum of forcings calls a function that JAX has removed.
        return tuple(a + b for a, b in zip(shear(velocity), drag(velocity), strict=True))

    advance = cfd.equations.semi_implicit_navier_stokes(
        1.0, viscosity, step, grid, forcing=forcing if forced else None
    )
    boundary = cfd.boundaries.periodic_boundary_conditions(2)

    def frame(state: Array, _: None) -> tuple[Array, Array]:
        velocity = cfd.initial_conditions.wrap_variables([state[..., 0], state[..., 1]], grid, [boundary] * 2)
        velocity = jax.lax.fori_loop(0, substeps, lambda _, v: advance(v), velocity)
        return jnp.stack([component.data for component in velocity], axis=-1), state

    end, earlier = jax.lax.scan(frame, start, length=frames - 1)
    return jnp.concatenate([earlier, end[None]])
