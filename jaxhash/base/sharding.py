"""Rows divided among the devices of a mesh, each host holding only its own."""

import io
import math
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils  # JAX has no stable home for process_allgather
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxhash.base.arrays import padded
from jaxhash.base.devices import is_cpu
from jaxhash.base.errors import InputError

AXIS = "rows"
BY_ROW, SHARED = PartitionSpec(AXIS), PartitionSpec()
_ALIGNMENT, _LARGE = 64, 1 << 22  # bytes


def line_up(mesh: Mesh, *, local: bool = False) -> Mesh:
    """The mesh's devices, or only this host's, along one axis and in order of host."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    devices = mesh.local_devices if local else list(mesh.devices.flat)
    devices = sorted(devices, key=lambda device: device.process_index)
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def on_shards(function: Any, mesh: Mesh | None, inputs: Any, outputs: Any) -> Any:
    """`function` of each device's share, or of everything if there is no mesh."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def summed_over_shards(function: Any, mesh: Mesh | None, inputs: Any) -> Any:
    """The sum of `function` of each device's share."""
    if mesh is None:
        return function
    return on_shards(lambda *shares: jax.lax.psum(function(*shares), AXIS), mesh, inputs, SHARED)


def from_all_hosts(array: np.ndarray, mesh: Mesh | None) -> list[np.ndarray]:
    """Every host's small array. They may differ in length, and strings in width."""
    if mesh is None or not mesh.is_multi_process:
        return [array]
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    data = np.frombuffer(buffer.getvalue(), np.uint8)
    longest = multihost_utils.process_allgather(np.int32(len(data))).max()
    gathered = multihost_utils.process_allgather(np.pad(data, (0, longest - len(data))))
    return [np.load(io.BytesIO(row.tobytes()), allow_pickle=False) for row in gathered]


def from_first_host(tree: Any, mesh: Mesh | None) -> Any:
    """The first host's copy of arrays that may differ between hosts by rounding."""
    if mesh is None or not mesh.is_multi_process:
        return tree
    return jax.tree.map(lambda array: from_all_hosts(array, mesh)[0], to_host(tree))


class Layout:
    """Where rows lie. They are numbered host by host, and every device holds as many.

    Rows of zeros follow each host's own, to make that so. With no mesh, the rows are padded to
    `size`, if it is given.
    """

    def __init__(self, local_rows: int, mesh: Mesh | None, size: int = 0) -> None:
        self.mesh = None if mesh is None else line_up(mesh)
        self.local_rows = local_rows
        devices = np.ones(1, int)
        if self.mesh is not None:
            owners = [device.process_index for device in self.mesh.devices.flat]
            devices = np.unique(owners, return_counts=True)[1]
        if len(devices) > 1 and len(devices) != jax.process_count():
            raise InputError("a mesh must hold devices of this host alone, or of every host")
        host = jax.process_index() if len(devices) > 1 else 0
        counts = np.concatenate(from_all_hosts(np.array([local_rows]), self.mesh))
        self.per_device = int(np.max(-(-counts // devices))) if mesh else max(local_rows, size)
        self.rows = int(counts.sum())
        self._firsts = np.cumsum(counts) - counts
        self._first_slots = (np.cumsum(devices) - devices) * self.per_device
        self.first = int(self._firsts[host])

    def place(self, array: Any, fill: int = 0) -> jax.Array:
        """This host's rows as their part of one sharded array."""
        if self.mesh is None:
            placed = isinstance(array, jax.Array) and len(array.devices()) == 1
            if placed and len(array) == self.per_device:
                return array
            if placed and not is_cpu(array.device):
                return padded(array, self.per_device, fill)
            return jax.device_put(_aligned(np.asarray(array), self.per_device, fill))
        shards = []
        for number, device in enumerate(self.mesh.local_devices):
            shard = np.asarray(array[number * self.per_device :][: self.per_device])
            shards.append(jax.device_put(_aligned(shard, self.per_device, fill), device))
        return _join(shards, self.mesh)

    def extents(self) -> tuple[jax.Array, jax.Array]:
        """For each device, the number of its first row, and how many of its rows are real."""
        if self.mesh is None:
            return jax.device_put((np.zeros(1, np.int32), np.array([self.rows], np.int32)))
        mesh, devices = self.mesh, self.mesh.local_devices
        starts = self.per_device * np.arange(len(devices), dtype=np.int32)[:, None]

        def spread(values: np.ndarray) -> jax.Array:
            return _join(list(map(jax.device_put, values, devices)), mesh)

        return spread(self.first + starts), spread(
            (self.local_rows - starts).clip(0, self.per_device)
        )

    def numbers(self) -> jax.Array:
        """Each placed row's number, and −1 for padding."""
        return self.place(self.first + np.arange(self.local_rows, dtype=np.int32), fill=-1)

    def slots(self, numbers: np.ndarray) -> np.ndarray:
        """Where the rows with these numbers are in a placed array."""
        hosts = np.searchsorted(self._firsts, numbers, side="right") - 1
        return numbers - self._firsts[hosts] + self._first_slots[hosts]

    def fetch(self, array: Any, numbers: np.ndarray) -> np.ndarray:
        """The rows with these numbers, from whichever host's `array` holds them."""
        order = np.argsort(numbers)
        local = numbers[order] - self.first
        mine = np.asarray(array[local[(local >= 0) & (local < self.local_rows)]])
        return np.concatenate(from_all_hosts(mine, self.mesh))[np.argsort(order)]


def _aligned(array: np.ndarray, rows: int, fill: int) -> np.ndarray:
    """The array, padded to so many rows, in memory that a CPU device takes without a copy."""
    is_aligned = array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0
    matters = array.nbytes >= _LARGE and is_cpu()
    if len(array) >= rows and (is_aligned or not matters):
        return array
    shape = max(rows, len(array)), *array.shape[1:]
    memory = np.empty(math.prod(shape) * array.itemsize + _ALIGNMENT, np.uint8)
    copy = np.ndarray(shape, array.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    copy[: len(array)], copy[len(array) :] = array, fill
    return copy


def _join(shards: list[jax.Array], mesh: Mesh) -> jax.Array:
    shape = (len(shards[0]) * mesh.size, *shards[0].shape[1:])
    return jax.make_array_from_single_device_arrays(shape, NamedSharding(mesh, BY_ROW), shards)


def to_host(tree: Any) -> Any:
    """NumPy copies of arrays that every device holds whole."""

    def copy(leaf: Any) -> np.ndarray:
        spans_hosts = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
        return np.asarray(
            leaf.addressable_data(0) if spans_hosts and leaf.is_fully_replicated else leaf
        )

    return jax.tree.map(copy, tree)
