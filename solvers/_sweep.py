"""Work through a batch of problems on every device and process."""

import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding

from jaxalloc._core.errors import InputError
from jaxalloc.solvers._runtime.processes import along_first_axis, require_same, whole


def sweep(function: Callable[[Any], Any], batch: Any) -> Any:
    """`jax.vmap(function)(batch)`, compiled, with the batch shared out among all devices.

    After `jax.distributed.initialize` those are the devices of every process. Each process makes
    the same call and gets the whole result, in NumPy arrays.

    Args:
        function: takes one entry, and typically builds and solves a problem with `throw=False`.
        batch: an array, or a pytree of arrays such as stacked problems, of one length.
    """
    batch = jax.tree.map(np.asarray, batch)
    sharding = along_first_axis()
    leaves = jax.tree.leaves(batch)
    lengths = {len(leaf) if leaf.ndim else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            "A batch is one or more arrays of the same length, above zero. Turn lists into arrays, "
            "and leave what does not vary to the function."
        )
    (length,) = lengths
    require_same([zlib.crc32(leaf.tobytes()) for leaf in leaves], "the batch of problems")
    # The last entry is repeated until the devices have equal shares.
    entries = np.arange(length + -length % jax.device_count()).clip(max=length - 1)

    def shard(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, sharding, lambda own: leaf[own])

    results = _on_each_device(
        function, jax.tree.map(lambda leaf: shard(leaf[entries]), batch), sharding
    )
    return jax.tree.map(lambda leaf: leaf[:length], whole(results))


@eqx.filter_jit
def _on_each_device(function: Callable[[Any], Any], batch: Any, sharding: NamedSharding) -> Any:
    # Left to the partitioner, the devices would wait for each other at every step of a loop.
    mesh, split = sharding.mesh, sharding.spec
    return jax.shard_map(
        jax.vmap(function),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )(batch)
