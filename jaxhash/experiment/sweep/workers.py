"""Worker processes and their devices. Each is a new interpreter, as JAX cannot run after a fork."""

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import jax
from loky import ProcessPoolExecutor
from loky.process_executor import BrokenProcessPool

from jaxhash.base.errors import InputError, message, renaming
from jaxhash.base.memory import cores, explaining_exhaustion
from jaxhash.experiment.settings import PYTHON_NAMES
from jaxhash.experiment.storage import open_store
from jaxhash.experiment.sweep.plan import Job, Plan
from jaxhash.methods import registry

_SMALLER = message("lower {workers}, {train_size} or {bits}, or set JAX_PLATFORMS=cpu")
_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")  # JAX takes only one
_WORKERS_SHARE = 0.75  # of a GPU's memory, as is JAX's default for one process
_VISIBLE = ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES")  # ROCm reads both, and prefers the first


def packed(job: Job) -> bytes:
    """The job, with this process's copy of the modules beside a user's method.

    A worker that imported those could find an edit, and two methods would then share one study.
    """
    method = registry.find(job.settings.method)
    source = getattr(getattr(method.definition, "__code__", None), "co_filename", "")
    folder = Path(source).absolute().parent
    with ExitStack() as registered:
        for name, module in list(sys.modules.items()):
            file = Path(getattr(module, "__dict__", {}).get("__file__") or sys.prefix)
            is_library = "site-packages" in file.parts or file.is_relative_to(sys.base_prefix)
            is_ours = name.split(".")[0] in ("jaxhash", "__main__") or name != module.__name__
            if file.is_relative_to(folder) and file.suffix == ".py" and not (is_library or is_ours):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        # A built-in method goes by its name, since a copy would count as a user's.
        sent = method.name if registry.is_built_in(method) else method
        try:
            return cloudpickle.dumps(job._replace(settings=replace(job.settings, method=sent)))
        except Exception as error:  # which the objects that it uses choose
            fault = "the sweep of {} cannot be sent to other processes ({}): use {workers:1}"
            raise InputError(message(fault, method.name, error)) from error


@contextmanager
def running(job: bytes, workers: int) -> Iterator[list[Future[None]]]:
    """Start the workers on a `packed` job, and see that none outlives the block.

    A death breaks a whole pool, so each worker has its own.
    """
    share = str(max(cores() // workers, 1))
    environment = {
        "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES": "none",  # as in `enable_compilation_cache`
        **os.environ,
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or the first takes most of a GPU
        "OMP_NUM_THREADS": share,
        "OPENBLAS_NUM_THREADS": share,
    }
    with ExitStack() as pools:
        futures = []
        for number, own in enumerate(environments(workers, jax.local_devices(), os.environ)):
            pool = ProcessPoolExecutor(1, env=environment | own)
            pools.callback(pool.shutdown, kill_workers=True)
            futures.append(pool.submit(_work, job, number, workers, os.getpid()))
        yield futures


def check_ended_well(workers: Sequence[Future[None]]) -> None:
    """For when all have ended before the budget is spent. A timeout or a callback may do that."""
    errors = [worker.exception() for worker in workers]
    for error in errors:
        if error and not isinstance(error, BrokenProcessPool):
            raise error
    if all(errors):
        raise InputError("every worker died: repeat the command to go on")


def _work(packed_job: bytes, number: int, workers: int, parent: int) -> None:
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends the workers
    warnings.filterwarnings("ignore", "Error reading persistent")  # which another is writing
    if hasattr(os, "sched_setaffinity"):  # before JAX starts, and sizes its thread pool
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, allowed[number % len(allowed) :: workers])
    job: Job = pickle.loads(packed_job)
    if not isinstance(job.controls.sampler, str):
        job.controls.sampler.reseed_rng()  # or every worker's copy would draw alike
    with explaining_exhaustion("a worker", _SMALLER):
        with renaming(PYTHON_NAMES):  # as in `tune`, which raises our error
            plan = Plan(job._replace(dataset=job.dataset or job.settings.load()))
        with open_store(plan.address, job.settings.heartbeat, reached=True) as store:
            for bits in job.settings.bits:
                plan.open(store, bits).run(plan.budget, lambda: None, job.controls)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def environments(
    workers: int, devices: Sequence[Any], inherited: Mapping[str, str]
) -> list[dict[str, str]]:
    """What each worker's environment needs, so that it opens one GPU and no other.

    Workers that outnumber the GPUs share them in turn. Each is limited to its share of the memory,
    so that its checks of memory do not count on what another worker will take.
    """
    if devices[0].platform == "cpu":
        return [{} for _ in range(workers)]
    if devices[0].platform != "gpu":
        raise InputError(
            f"workers cannot share a {devices[0].platform.upper()}, which one process holds at a "
            + message("time: use {workers:1}, or set JAX_PLATFORMS=cpu")
        )
    variable = next((name for name in _VISIBLE if name in inherited), _VISIBLE[-1])
    numbers = [device.local_hardware_id for device in devices]
    listed = inherited[variable].split(",") if variable in inherited else range(max(numbers) + 1)
    chosen = (str(listed[numbers[worker % len(numbers)]]).strip() for worker in range(workers))
    every = {"JAX_CUDA_VISIBLE_DEVICES": "all", "JAX_ROCM_VISIBLE_DEVICES": "all"}
    if inherited.keys().isdisjoint(_FRACTIONS):
        every[_FRACTIONS[0]] = f"{_WORKERS_SHARE / -(-workers // len(devices)):.3f}"
    return [{variable: name, **every} for name in chosen]
