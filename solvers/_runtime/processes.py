"""What the processes of one `jax.distributed` run tell each other. One process needs no set-up."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxalloc._core.errors import InputError


def along_first_axis() -> NamedSharding:
    """An even split over every device, in the order of their processes."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    return NamedSharding(Mesh(np.array(devices), ("devices",)), PartitionSpec("devices"))


def shard(column: np.ndarray, filler: float | None = None) -> jax.Array:
    """A column that every process holds, split over the devices.

    Shards are of one length, so it is padded with a `filler`, or else with its last value.
    """
    padding = np.full(-len(column) % jax.device_count(), column[-1] if filler is None else filler)
    padded = np.append(column, padding)
    return jax.make_array_from_callback(padded.shape, along_first_axis(), padded.__getitem__)


def checksums(tree: Any) -> list[int]:
    """A number for each array, by which processes can compare theirs."""
    return [zlib.crc32(np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(tree)]


def whole(tree: Any) -> Any:
    """Sharded arrays as NumPy arrays that every process holds in full."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return process_allgather(tree, tiled=True)


def from_each(value: Any) -> list[Any]:
    """Every process's value, in their order. It travels as JSON."""
    if jax.process_count() == 1:
        return [value]
    own = json.dumps(value).encode()
    # A power of two spares most compilations.
    length = max(1024, 1 << int(process_allgather(len(own)).max()).bit_length())
    rows = process_allgather(np.frombuffer(own.ljust(length), np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


def concatenated(column: Any) -> Any:
    """Every process's part of a column of numbers or of names, joined in their order."""
    own = np.asarray(column[:1])
    if any(from_each(own.dtype.kind in "UO")):
        return np.array([name for names in from_each(list(column)) for name in names], object)
    lengths = from_each(len(column))
    padded = np.pad(np.asarray(column, float), (0, max(lengths) - len(column)))
    rows = process_allgather(padded).reshape(len(lengths), -1)
    return np.concatenate([row[:length] for row, length in zip(rows, lengths, strict=True)])


def require_same(value: Any, what: str) -> None:
    """Refuse to mix the work of processes that were given different inputs."""
    values = from_each(value)
    for number, other in enumerate(values):
        if other != values[0]:
            raise InputError(
                f"Processes 0 and {number} differ in {what}. Give every process the same."
            )


@contextmanager
def jointly() -> Iterator[None]:
    """Raise any process's `InputError` in all of them, so that none is left waiting."""
    own = None
    try:
        yield
    except InputError as error:
        own = str(error)
    errors = from_each(own)
    for number, message in enumerate(errors):
        if message is not None:
            raise InputError(message if len(set(errors)) == 1 else f"Process {number}: {message}")
