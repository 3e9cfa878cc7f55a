"""Where and when a simulated truth is observed. A pattern is a boolean array, True where seen."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def bernoulli(key: Array, shape: tuple[int, ...], probability: float = 0.1) -> Array:
    """Each entry of `shape` = `(time, *state)` independently."""
    return jax.random.uniform(key, shape, jnp.float32) < probability


def sine(shape: tuple[int, ...], reach: float = 4.0, period: float = 64.0) -> Array:
    """One sensor that sweeps a ring, `shape` = `(time, cells)`, and sees the cells within `reach`."""
    frames, cells = shape
    centre = (cells - 1) / 2 * (1 + jnp.sin(2 * jnp.pi * jnp.arange(frames) / period))
    distance = jnp.abs(jnp.arange(cells) - centre[:, None])
    return jnp.minimum(distance, cells - distance) <= reach


def exponential(key: Array, shape: tuple[int, ...], mean_gap: float = 10.0, first: int = 9) -> Array:
    """Whole frames, from frame `first` on, with gaps of max(1, an exponential of mean `mean_gap`)."""
    gaps = jnp.maximum(1, mean_gap * jax.random.exponential(key, shape[:1], jnp.float32))
    times = jnp.floor(first + jnp.cumsum(gaps) - gaps + 1e-3).astype(int)
    frames = jnp.zeros(shape[0], bool).at[times].set(True, mode="drop")
    return jnp.broadcast_to(frames.reshape(-1, *[1] * (len(shape) - 1)), shape)


def grid(shape: tuple[int, ...], points: int) -> Array:
    """`points` × `points` evenly spaced cells from cell 0 on, for `shape` = `(time, x, y, channel)`."""
    if points < 1 or shape[1] % points or shape[2] % points:
        raise ValueError(f"points is {points}; expected a number that divides {shape[1]} and {shape[2]}")
    return jnp.zeros(shape, bool).at[:, :: shape[1] // points, :: shape[2] // points].set(True)


def observe(key: Array, truth: ArrayLike, pattern: ArrayLike, std: float) -> Array:
    """`truth` plus Gaussian noise of standard deviation `std` where `pattern` holds, and NaN elsewhere."""
    truth = jnp.asarray(truth)
    return jnp.where(pattern, truth + std * jax.random.normal(key, truth.shape, truth.dtype), jnp.nan)


def box_blur(frames: ArrayLike, cells: int = 24) -> Array:
    """The running mean over `cells` cells along the last axis, taken as a ring."""
    frames = jnp.asarray(frames)
    return jnp.stack([jnp.roll(frames, shift - cells // 2, axis=-1) for shift in range(cells)]).mean(axis=0)
