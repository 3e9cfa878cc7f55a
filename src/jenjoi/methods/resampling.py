"""What particle filters share: the effective sample size, tempering and systematic resampling."""

import jax
import jax.numpy as jnp
from jax import Array

_BISECTIONS = 40
_LOWEST_LOG_POWER = -40.0


def effective_size(log_weights: Array) -> Array:
    """The effective sample size, 1 / Σ wᵢ² of the normalised weights."""
    return 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)


def tempered(log_weights: Array, limits: tuple[float, float]) -> Array:
    """α · `log_weights`, with α ≤ 1 found by bisection so that the effective size is within `limits`.

    The limits are shares of the particles. Weights that keep enough of them are left alone.
    """

    def share(log_power: Array) -> Array:
        return effective_size(jnp.exp(log_power) * log_weights) / len(log_weights)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        found = share(middle)
        return jnp.where(found < limits[0], low, middle), jnp.where(found > limits[1], high, middle)

    log_weights, none = log_weights - log_weights.max(), jnp.float32(0)
    low, _ = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.float32(_LOWEST_LOG_POWER), none))
    return jnp.where(share(none) >= limits[0], 1, jnp.exp(low)) * log_weights


def parents(key: Array, log_weights: Array) -> Array:
    """Systematic resampling: particle i is chosen N wᵢ times, rounded up or down."""
    count = len(log_weights)
    points = (jnp.arange(count) + jax.random.uniform(key, (), jnp.float32)) / count
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), points), count - 1)
