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

from jenjoi.runtime import splitting
from jenjoi.runtime.arrays import is_traced
from jenjoi.runtime.slabs import Slab

Devices = int | str | Sequence[Any] | Mesh | None
Tree = TypeVar("Tree")

_AXIS = "batch"
_DTYPES = ("float32", "bfloat16")


@dataclasses.dataclass(frozen=True)
class Placement:
    """A device mesh with one axis, and the dtype of the network's inner products.

    Attributes:
        slab: If the mesh splits space and not batches, the cells that this process's devices hold.
        gathers: Whether each process then gets whole results, or reads and keeps its own slab alone.
    """

    mesh: Mesh | None = None
    dtype: str = "float32"
    slab: Slab | None = None
    gathers: bool = True

    @classmethod
    def of(cls, devices: "Devices | Placement", dtype: Any = "float32") -> "Placement":
        """The placement for the user's `devices`: None for one, "all", a number, a list, or a mesh."""
        if isinstance(devices, Placement):
            return devices
        name = getattr(dtype, "__name__", str(dtype))
        if name not in _DTYPES:
            raise ValueError(f"dtype is {name!r}; expected one of {list(_DTYPES)}")
        chosen = _chosen(devices)
        # A lone device needs a mesh only if it is not the one that JAX would use anyway.
        if not chosen or (len(chosen) == 1 and chosen[0] not in jax.local_devices()[1:]):
            return cls(None, name)
        processes = {device.process_index for device in chosen}
        if len(processes) not in (1, jax.process_count()) or jax.process_index() not in processes:
            raise ValueError(f'devices {devices} leaves out some of the job\'s processes; pass "all"')
        return cls(Mesh(np.array(chosen), (_AXIS,), axis_types=(AxisType.Auto,)), name)

    def in_space(self, state_shape: tuple[int, ...], axes: int, allowed: Sequence[int]) -> "Placement":
        """The same devices, splitting one of the `allowed` space axes: the first that divides, if any."""
        if self.mesh is None or not allowed:
            return self
        devices = sorted(self.mesh.devices.flat, key=lambda device: device.process_index)
        axis = min(allowed, key=lambda axis: state_shape[axis] % len(devices) > 0)
        width, left_over = divmod(state_shape[axis], len(devices))
        own = [i for i, device in enumerate(devices) if device.process_index == jax.process_index()]
        first, last = own[0] * width, (own[-1] + 1) * width
        slab = Slab(state_shape[:axes], state_shape[axes:], axis, first, last, width)
        mesh = Mesh(np.array(devices), (splitting.AXES[axis],), axis_types=(AxisType.Auto,))
        # Uneven slabs can exist only inside a program, so its arguments and results are then whole.
        return dataclasses.replace(self, mesh=mesh, slab=None if left_over else slab)

    @property
    def devices(self) -> list[Any]:
        """The mesh's devices; none for the default device."""
        return [] if self.mesh is None else list(self.mesh.devices.flat)

    @property
    def own(self) -> Slab | None:
        """This process's slab, in a multi-process job that does not gather its results; else None."""
        return self.slab if self.mesh and self.mesh.is_multi_process and not self.gathers else None

    def split(self, function: Callable[..., Tree], shared: Any, *batched: Any) -> Tree:
        """`function(shared, *batched)`, with each device taking a share of the first axis.

        The batch is padded if it does not divide, and every device receives the whole result.
        """
        if self.mesh is None or self.mesh.axis_names != (_AXIS,):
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
        """Inside a compiled program, replicate `tree` on every device."""
        return tree if self.mesh is None else jax.lax.with_sharding_constraint(tree, self._sharding())

    def held(self, tree: Tree) -> Tree:
        """Inside a compiled program, shard `tree` as `to_mesh` does."""
        if self.mesh is None:
            return tree
        return jax.tree.map(lambda x: jax.lax.with_sharding_constraint(x, self._sharding(x)), tree)

    def to_mesh(self, tree: Tree) -> Tree:
        """Give each device its slab of the fields in `tree`, if space is split, and a copy of the rest."""
        if self.mesh is None or is_traced(tree):
            return tree

        def placed(x: Any) -> jax.Array:
            if isinstance(x, jax.Array) and self.slab and x.sharding == self._sharding(x):
                return x
            x, own = np.asarray(x, jnp.result_type(x)), self.own
            if own is not None and own.axis_of_own(x) is not None:
                outline = own.outline(x)
                return jax.make_array_from_process_local_data(self._sharding(outline), x, outline.shape)
            return jax.make_array_from_callback(x.shape, self._sharding(x), x.__getitem__)

        return jax.tree.map(placed, tree)

    def from_mesh(self, tree: Tree) -> Tree:
        """Unsharded JAX arrays, from a `tree` that is sharded as by `to_mesh`."""
        return tree if self.mesh is None or is_traced(tree) else jax.tree.map(jnp.asarray, self.to_host(tree))

    def left_in_place(self, tree: Tree) -> Tree:
        """`tree` still sharded, as it may not fit one device; in a multi-process job, moved to the hosts."""
        return self.to_host(tree) if self.mesh is not None and self.mesh.is_multi_process else tree

    def to_host(self, tree: Tree) -> Tree:
        """NumPy arrays, from a `tree` that is sharded as by `to_mesh`. With no mesh, `tree` as it is."""
        if self.mesh is None or is_traced(tree):
            return tree

        def fetched(x: Any) -> Any:
            if not isinstance(x, jax.Array) or x.is_fully_addressable or x.is_fully_replicated:
                return np.asarray(x)
            if self.own is None or (axis := self.own.axis_of_whole(x)) is None:
                return multihost_utils.process_allgather(x, tiled=True)
            shards = sorted(x.addressable_shards, key=lambda shard: shard.index[axis].start)
            return np.concatenate([shard.data for shard in shards], axis)

        return jax.tree.map(fetched, tree)

    def agreed(self, tree: Tree) -> Tree:
        """The first process's `tree`. Processes round differently, and must not decide differently."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return tree
        return jax.tree.map(jnp.asarray, multihost_utils.broadcast_one_to_all(tree))

    def stopwatch(self) -> Callable[[], float]:
        """A timer of elapsed seconds. All processes read the first one's, and so stop at the same step."""
        began = time.monotonic()
        return lambda: float(self.agreed(np.float32(time.monotonic() - began)))

    def _sharding(self, x: Any = None) -> NamedSharding:
        assert self.mesh is not None
        axis = None if self.slab is None else self.slab.axis_of_whole(x)
        names = () if axis is None else (*[None] * axis, *self.mesh.axis_names)
        return NamedSharding(self.mesh, PartitionSpec(*names))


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
