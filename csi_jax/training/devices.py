"""Devices and hosts. Weights and features are on every device; each batch is split among them."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


def all_devices() -> Mesh:
    """One axis over every device of every host."""
    return Mesh(np.array(jax.devices()), ("batch",), axis_types=(AxisType.Auto,))


def is_single_cpu(mesh: Mesh) -> bool:
    """Whether the rearranged CPU pass applies."""
    return mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"


def everywhere(mesh: Mesh) -> NamedSharding:
    """The sharding that keeps a whole copy on each device."""
    return NamedSharding(mesh, PartitionSpec())


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Host arrays, the same on every host, copied to every device."""

    def copy(value: Any) -> jax.Array:
        array = np.asarray(value)
        return jax.make_array_from_callback(array.shape, everywhere(mesh), array.__getitem__)

    return jax.tree.map(copy, tree)


def shard(mesh: Mesh, tree: Any) -> Any:
    """Under jit, split the leading axis among the devices. It need not divide evenly."""
    if mesh.size == 1:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec("batch")))


def is_first_host() -> bool:
    """Whether this process is the one that writes results."""
    return jax.process_index() == 0


def from_all_hosts(*values: int) -> np.ndarray:
    """Every host's values, [hosts, values]. It also makes the hosts wait for each other."""
    mine = np.array(values, np.int32)
    return mine[None] if jax.process_count() == 1 else multihost_utils.process_allgather(mine)


def wait_for_all_hosts() -> None:
    """Return once every host has come this far."""
    from_all_hosts(0)
