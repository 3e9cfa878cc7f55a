"""Domain decomposition: one space axis sharded across devices, inside a compiled program.

The mesh in JAX's context says whether space is split, and the name of its axis says along which space axis.
With no such mesh, these functions change nothing. The compiler works out the halos and the sums.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

AXES = ("space 0", "space 1", "space 2")


def within(mesh: Mesh | None) -> contextlib.AbstractContextManager[Any]:
    """The context in which the functions below split space over `mesh`, if its axis is one of `AXES`."""
    if mesh is None or mesh.axis_names[0] not in AXES:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh)


def split_axis() -> int | None:
    """The space axis that is sharded, or None."""
    names = jax.sharding.get_abstract_mesh().auto_axes
    return AXES.index(names[0]) if names and names[0] in AXES else None


def whole(x: Array) -> Array:
    """Replicate a small `x` on every device."""
    return x if split_axis() is None else jax.lax.with_sharding_constraint(x, PartitionSpec())


def cut(x: Array, axis: int) -> Array:
    """Shard `x` along its array axis `axis`."""
    return x if split_axis() is None else jax.lax.with_sharding_constraint(x, _spec(x, axis))


def held(x: Array, axes: int, first: int | None = None) -> Array:
    """Shard `x` along the split space axis. Its `axes` space axes come last, or begin at axis `first`."""
    split = split_axis()
    return x if split is None else cut(x, (-axes if first is None else first) + split)


def along(
    function: Callable[..., Any],
    x: Array,
    axis: int | None,
    axes: int,
    *shared: Any,
    first: int | None = None,
) -> Any:
    """`function(x, *shared)`, which needs `x` whole along `axis`, and treats its other space axes as a batch.

    If that axis is the split one, the devices first trade their slabs for slabs along another. This is done
    by hand, since the compiler would run every FFT and factorisation on every device.
    """
    if (split := split_axis()) is None:
        return function(x, *shared)
    first = (-axes if first is None else first) % x.ndim
    batch = first + split
    if axis is not None and axis % x.ndim == batch:
        batch = max(set(range(first, first + axes)) - {batch}, key=lambda other: (x.shape[other], -other))
    size, spec = x.shape[batch], _spec(x, batch)
    padding = [(0, -size % jax.sharding.get_abstract_mesh().size * (i == batch)) for i in range(x.ndim)]
    found = jax.shard_map(
        lambda x, shared: function(x, *shared),
        in_specs=(spec, PartitionSpec()),
        out_specs=spec,
        check_vma=False,
    )(jnp.pad(x, padding), shared)
    return jax.tree.map(lambda y: cut(jax.lax.slice_in_dim(y, 0, size, axis=batch), batch), found)


def _spec(x: Array, axis: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (axis % x.ndim), jax.sharding.get_abstract_mesh().axis_names[0])
