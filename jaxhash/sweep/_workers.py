"""Worker processes and their devices. Each is a new interpreter, as JAX cannot run after a fork."""

import json
import os
import pickle
import pickletools
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from subprocess import PIPE, Popen
from typing import Any

import cloudpickle

from jaxhash.base.errors import USER_ERRORS, InputError, Keyword, Message, message
from jaxhash.base.memory import cores, explaining_exhaustion
from jaxhash.experiment.settings import PYTHON_NAMES, renaming
from jaxhash.sweep.config import SweepSettings

# Import as the parent did, and be as quiet about a cache entry that another worker is writing.
_INTERPRETER_FLAGS = ["-P", "-W", "ignore:Error reading persistent"]
# A group of its own, so that Ctrl-C reaches the parent alone.
if sys.platform == "win32":
    _APART: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _APART: dict[str, Any] = {"process_group": 0}
OTHER_CODE = 3  # a worker's exit code, if the method that it loads is not its parent's
_INSTALLED = sys.prefix, sys.base_prefix
_SMALLER = message("lower {workers}, {train_size} or {bits}, or set JAX_PLATFORMS=cpu")
_FRACTIONS = (
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
)  # JAX refuses both at once
_WORKERS_SHARE = 0.75  # of a GPU's memory, as is JAX's default for one process
_VISIBLE = ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES")  # ROCm reads both, and prefers the first


def packed(settings: SweepSettings, identity: str) -> dict[str, Any]:
    """The settings as JSON. A user's method is pickled, since a notebook's has no file."""
    from jaxhash.methods import registry

    method = registry.find(settings.method)
    if settings.workers == 1 or registry.is_built_in(method):
        return vars(settings) | {"method": method.name}
    try:
        pickled = cloudpickle.dumps(vars(method))
    except Exception as error:  # which the objects that it uses choose
        fault = "{} cannot be sent to other processes ({}): use {workers:1}"
        raise InputError(message(fault, method.name, error)) from error
    return vars(settings) | {"method": [pickled.hex(), identity, _imported_by(pickled, method)]}


def _imported_by(pickled: bytes, method: Any) -> dict[str, str]:
    """A digest of each thing that the pickle only names, and a worker reads from a user's file."""
    from jaxhash.methods import provenance

    provenance.notice_logs(method.definition)
    words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
    digests: dict[str, str] = {}
    for name in words.intersection(sys.modules) - {"__main__"}:
        held = vars(sys.modules[name])
        is_installed = (held.get("__file__") or sys.prefix).startswith(_INSTALLED)
        if not is_installed and name.split(".")[0] != "jaxhash":
            used = (word for word in words.intersection(held) if not word.startswith("__"))
            digests |= {f"{name}.{word}": provenance.digest(None, held[word]) for word in used}
    return digests


@contextmanager
def running(fields: dict[str, Any], record: dict[str, Any]) -> Iterator[list[Popen[bytes]]]:
    """Start the workers with the `packed` settings, and see that none outlives the block."""
    import jax

    devices = environments(fields["workers"], jax.local_devices(), os.environ)
    share = max(cores() // fields["workers"], 1)
    environment = {
        "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES": "none",  # as in `enable_compilation_cache`
        **os.environ,
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or the first takes most of a GPU
        "OMP_NUM_THREADS": str(share),
        "OPENBLAS_NUM_THREADS": str(share),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    workers = []
    try:
        for number, own in enumerate(devices):
            command = [sys.executable, *_INTERPRETER_FLAGS, "-m", __name__, str(number)]
            worker = Popen(command, stdin=PIPE, stdout=PIPE, env=environment | own, **_APART)
            workers.append(worker)
            assert worker.stdin is not None
            # The settings may hold a password, which an argument would show to every user.
            worker.stdin.write(json.dumps([fields, record]).encode() + b"\n")
            worker.stdin.flush()
        yield workers
    finally:
        for worker in workers:
            worker.kill()
            with suppress(OSError):
                worker.communicate()


def failure(workers: list[Popen[bytes]]) -> str:
    """The message for when all workers have ended before the work is done."""
    errors = [_received(worker.stdout.read()) for worker in workers if worker.stdout]
    codes = ", ".join(str(worker.returncode) for worker in workers)
    return max(errors) or f"every worker died (exit codes {codes}): repeat the command to go on"


def _send(error: BaseException) -> None:
    """As a last line of JSON, in which the arguments that the error names stay data."""
    print("\n" + json.dumps(Message(error).parts, default=str))


def _received(output: bytes) -> Message:
    """The error that a worker sent. It is empty if the worker died without sending one."""
    try:
        parts = json.loads(output.splitlines()[-1])
        return Message(*(x if isinstance(x, str) else Keyword(*x) for x in parts))
    except (IndexError, ValueError, TypeError):
        return Message()


def _main(number: int) -> int:
    fields, record = json.loads(sys.stdin.buffer.readline())
    settings = SweepSettings(**fields)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if hasattr(os, "sched_setaffinity"):  # before JAX starts, and sizes its thread pool
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, allowed[number % len(allowed) :: settings.workers])

    take_device(number)

    from jaxhash.experiment.protocol import without_label_warnings
    from jaxhash.experiment.storage import open_store
    from jaxhash.methods.contract import Method
    from jaxhash.sweep._plan import Plan

    try:
        with (
            explaining_exhaustion("a worker", _SMALLER),
            without_label_warnings(),
            redirect_stdout(sys.stderr),  # or a method that prints would fill the pipe
        ):
            identity = None
            if isinstance(fields["method"], list):
                text, identity, expected = fields["method"]
                settings = replace(settings, method=Method(**pickle.loads(bytes.fromhex(text))))
                found = _imported_by(bytes.fromhex(text), settings.method)
                if any(expected.get(name, digest) != digest for name, digest in found.items()):
                    return OTHER_CODE
            with renaming(PYTHON_NAMES):  # as in `tune`, which raises our error
                dataset = settings.load()
            plan = Plan(settings, record, dataset, identity=identity)
            with open_store(plan.address, settings.heartbeat, reached=True) as store:
                for bits in settings.bits:
                    plan.open(store, bits).run(plan.budget, after_each=lambda: None)
    except USER_ERRORS as error:
        _send(error)
        return 1
    return 0


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the parent's end of the pipe closes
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


def take_device(worker: int) -> None:
    """Choose a worker's default device. It sees more than one only on a CPU."""
    import jax

    if len(devices := jax.local_devices()) > 1:
        jax.config.update("jax_default_device", devices[worker % len(devices)])


if __name__ == "__main__":
    sys.exit(_main(int(sys.argv[1])))
