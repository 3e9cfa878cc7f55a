"""Where the network runs and in what precision: one device, several, or those of several processes."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jenjoi.runtime.arrays import is_traced

Devices = int | str | Sequence[Any] | Mesh | None
Tree = TypeVar("Tree")

_AXIS = "batch"
_DTYPES = ("float32", "bfloat16")


@dataclasses.dataclass(frozen=True)
class Placement:
    """A mesh with one axis, over which batches are split, and the type of the network's inner products."""

    mesh: Mesh | None = None
    dtype: str = "float32"

    @classmethod
    def of(cls, devices: Devices, dtype: Any = "float32") -> "Placement":
        """From the user's `devices`: None for one, "all", a number, a list of them, or a mesh."""
        name = getattr(dtype, "__name__", str(dtype))
        if name not in _DTYPES:
            raise ValueError(f"dtype is {name!r}; expected one of {list(_DTYPES)}")
        chosen = _chosen(devices)
        if len(chosen) < 2:
            return cls(None, name)
        if len({device.process_index for device in chosen}) not in (1, jax.process_count()) or not any(
            device.process_index == jax.process_index() for device in chosen
        ):
            raise ValueError(f'devices {devices} leaves out some of the job\'s processes; pass "all"')
        return cls(Mesh(np.array(chosen), (_AXIS,), axis_types=(AxisType.Auto,)), name)

    def split(self, function: Callable[..., Tree], shared: Any, *batched: Any) -> Tree:
        """`function(shared, *batched)`, with each device taking a share of the first axis.

        The batch is padded if it does not divide, and every device receives the whole result.
        """
        if self.mesh is None:
            return function(shared, *batched)
        size = len(jax.tree.leaves(batched)[0])
        padding = -size % self.mesh.size
        padded = jax.tree.map(lambda x: jnp.concatenate([x, *[x[-1:]] * padding]), self.whole(batched))
        # By hand, because the compiler's own partitioning runs every FFT on every device.
        parts = jax.shard_map(
            lambda shared, batched: function(shared, *batched),
            mesh=self.mesh,
            in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )(shared, self.whole(padded))
        return jax.tree.map(lambda x: x[:size], self.whole(parts))

    def whole(self, tree: Tree) -> Tree:
        """Inside a compiled program, ask for all of `tree` on every device."""
        return tree if self.mesh is None else jax.lax.with_sharding_constraint(tree, self._everywhere)

    def to_mesh(self, tree: Tree) -> Tree:
        """Copy `tree`, which every process holds, to every device."""
        if self.mesh is None or is_traced(tree):
            return tree
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(np.shape(x), self._everywhere, np.asarray(x).__getitem__),
            jax.tree.map(jnp.asarray, tree),
        )

    def from_mesh(self, tree: Tree) -> Tree:
        """Ordinary arrays, from a `tree` that is whole on every device."""
        if self.mesh is None or is_traced(tree):
            return tree
        return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), tree)

    def agreed(self, tree: Tree) -> Tree:
        """The first process's `tree`. Processes round differently, and must not decide differently."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return tree
        return jax.tree.map(jnp.asarray, multihost_utils.broadcast_one_to_all(tree))

    def stopwatch(self) -> Callable[[], float]:
        """Seconds since now. All processes read the first one's, so that they stop at the same step."""
        began = time.monotonic()
        return lambda: float(self.agreed(np.float32(time.monotonic() - began)))

    @property
    def _everywhere(self) -> NamedSharding:
        assert self.mesh is not None
        return NamedSharding(self.mesh, PartitionSpec())


def is_first_process() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def _chosen(devices: Devices) -> list[Any]:
    if devices is None:
        return []
    if isinstance(devices, Mesh):
        return list(devices.devices.flat)
    if isinstance(devices, list | tuple) and devices and all(isinstance(d, jax.Device) for d in devices):
        return list(devices)
    if devices == "all":
        return list(jax.devices())
    if not str(devices).isdecimal() or not 1 <= int(str(devices)) <= jax.device_count():
        raise ValueError(
            f'devices is {devices!r}; expected "all", a number from 1 to the {jax.device_count()} '
            "that JAX sees, or a list of them"
        )
    return list(jax.devices()[: int(str(devices))])
