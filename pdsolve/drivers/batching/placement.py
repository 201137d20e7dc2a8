"""Where the instances of a batch run: on which devices, and how many side by side."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from pdsolve.tracing.arrays import PyTree, is_traced

_CPU_MEMORY = 2**29  # what wide lanes may take where the device reports no limit


@dataclasses.dataclass(frozen=True)
class Placement:
    """How a batch is laid out.

    Attributes:
        mesh: the devices, or None for JAX's default one.
        lanes: how many instances step together in one `vmap` on each device.
    """

    mesh: Any
    lanes: int

    @property
    def shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))

    def refills(self, count: int) -> bool:
        """Whether each device has more of so many instances than its several lanes hold."""
        return 1 < self.lanes < math.ceil(count / self.shards)

    def map(
        self,
        fn: Callable[..., PyTree],
        shared: PyTree,
        batch: PyTree,
        report: Callable[..., None] | None = None,
    ) -> PyTree:
        """`fn(shared, instance)` for each instance of a batch of any length, a laneful at a time.

        `report(count, total)` is called on the host as instances finish.
        """
        count = length_of(batch)
        rounds = math.ceil(count / (self.shards * self.lanes))
        lanes = math.ceil(count / (self.shards * rounds))

        def one_round(shared: PyTree, instances: PyTree) -> PyTree:
            result = (fn if lanes == 1 else jax.vmap(fn, (None, 0)))(shared, instances)
            if report is not None:
                total = self.shards * rounds * lanes
                jax.debug.callback(lambda _: report(lanes, total), jax.tree.leaves(result)[0])
            return result

        def on_device(shared: PyTree, share: PyTree) -> PyTree:
            # An axis of one lane would cost reverse mode two copies of the batch.
            axes = (rounds,) if lanes == 1 else (rounds, lanes)
            results = lax.map(lambda part: one_round(shared, part), _reshape(share, 1, axes))
            return _reshape(results, len(axes), (rounds * lanes,))

        return self.divide(on_device, shared, batch, rounds * lanes)

    def divide(self, fn: Callable[..., PyTree], shared: PyTree, batch: PyTree, multiple: int = 1) -> PyTree:
        """`fn(shared, share)` on each device, with no communication. A share's length has this factor."""
        count = length_of(batch)
        extra = -count % (self.shards * multiple)
        if extra:
            batch = jax.tree.map(lambda leaf: _repeat_last(self._replicated(leaf), extra), batch)
        results = fn(shared, batch) if self.mesh is None else self._spread(fn, shared, batch)
        return jax.tree.map(lambda leaf: self._replicated(leaf)[:count], results) if extra else results

    def _spread(self, fn: Callable[..., PyTree], shared: PyTree, batch: PyTree) -> PyTree:
        spec = self.sharding.spec
        if self._is_explicit:
            shared, batch = jax.tree.map(self._replicated, shared), jax.sharding.reshard(batch, self.sharding)
        spread = jax.shard_map(
            fn, mesh=self.mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False
        )
        return spread(shared, batch)

    @property
    def _is_explicit(self) -> bool:
        """Whether shardings are part of the arrays' types, so that the compiler does not choose them."""
        return self.mesh is not None and AxisType.Explicit in self.mesh.axis_types

    def _replicated(self, leaf: Any) -> Any:
        return (
            jax.sharding.reshard(leaf, NamedSharding(self.mesh, PartitionSpec()))
            if self._is_explicit
            else leaf
        )


def length_of(batch: PyTree) -> int:
    return int(jax.tree.leaves(batch)[0].shape[0])


def _reshape(tree: PyTree, dropped: int, leading: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[dropped:]), tree)


def _repeat_last(leaf: Any, times: int) -> Any:
    return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (times, *leaf.shape[1:]))])


def mesh_of(batch: PyTree) -> Any:
    """The mesh over which the batch is already spread, if it is."""
    for leaf in jax.tree.leaves(batch):
        if isinstance(leaf, jax.Array):
            mesh = getattr(jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding, "mesh", None)
            if mesh is not None and mesh.size > 1 and not mesh.manual_axes:
                return mesh
    return None


def choose_mesh(batch: PyTree, devices: Any) -> Any:
    """The mesh of `devices`; by default that of the batch, or else all local devices."""
    own = mesh_of(batch)
    if devices is None:
        if own is not None or not jax.sharding.get_abstract_mesh().empty:
            return own
        if jax.local_device_count() == 1:
            return None
        devices = jax.local_devices()
    devices = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
    if not devices or not all(isinstance(d, jax.Device) for d in devices) or len(set(devices)) < len(devices):
        raise ValueError("devices must be a list of distinct JAX devices, such as jax.devices()[:2].")
    if (
        own is not None
        and own.size == len(devices)
        and (not isinstance(own, Mesh) or {*own.devices.flat} == {*devices})
    ):
        return own
    return Mesh(np.array(devices), ("instances",))


def first_device(mesh: Any) -> Any:
    return mesh.local_devices[0] if isinstance(mesh, Mesh) else jax.local_devices()[0]


def choose_lanes(lanes: Any, mesh: Any, instance_bytes: Callable[[], int]) -> int:
    """One instance at a time keeps a CPU in its cache; an accelerator is filled as far as half its memory."""
    device = first_device(mesh)
    if lanes is None and device.platform == "cpu":
        return 1
    if lanes is None or lanes == "wide":
        memory = (device.memory_stats() or {}).get("bytes_limit", _CPU_MEMORY)
        return 2 ** int(math.log2(max(1, memory / 2 / instance_bytes())))
    if isinstance(lanes, bool) or not isinstance(lanes, int | np.integer) or lanes < 1:
        raise ValueError(f'lanes must be a positive whole number, "wide" or None, but is {lanes!r}.')
    return int(lanes)
