"""Which device each worker gets."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxhash.base.errors import InputError

_VISIBLE = ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES")  # ROCm heeds both, the first foremost


def environments(
    workers: int, devices: Sequence[Any], inherited: Mapping[str, str]
) -> list[dict[str, str]]:
    """What each worker's environment needs, so that it opens one GPU and no other.

    Workers that outnumber the GPUs share them in turn.
    """
    if devices[0].platform == "cpu":
        return [{} for _ in range(workers)]
    if devices[0].platform != "gpu":
        raise InputError(
            f"workers cannot share a {devices[0].platform.upper()}, which one process holds at a "
            "time: use --workers 1, or set JAX_PLATFORMS=cpu"
        )
    variable = next((name for name in _VISIBLE if name in inherited), _VISIBLE[-1])
    numbers = [device.local_hardware_id for device in devices]
    listed = inherited[variable].split(",") if variable in inherited else range(max(numbers) + 1)
    chosen = (str(listed[numbers[worker % len(numbers)]]).strip() for worker in range(workers))
    every = {"JAX_CUDA_VISIBLE_DEVICES": "all", "JAX_ROCM_VISIBLE_DEVICES": "all"}
    return [{variable: name, **every} for name in chosen]


def take_device(worker: int) -> None:
    """In a worker, which sees several devices only where they are a CPU's."""
    import jax

    if len(devices := jax.local_devices()) > 1:
        jax.config.update("jax_default_device", devices[worker % len(devices)])
