"""The memory guard, on made-up cgroup trees and devices."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import jaxhash
from jaxhash.base import devices, memory
from jaxhash.base.errors import InputError
from jaxhash.experiment.sweep import workers as _workers
from jaxhash.experiment.sweep.config import SweepSettings
from jaxhash.experiment.sweep.plan import Job
from tests.support import blobs, small

MB, FREE = 10**6, 10**9


@pytest.fixture(params=[1, 2], ids=["v1", "v2"])
def tree(request, tmp_path, monkeypatch):
    """Put the process in a group. `groups` gives each folder's limit, use and cache, in MB."""
    monkeypatch.delenv(memory.LIMIT_VARIABLE, raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=FREE))
    monkeypatch.setattr("jaxhash.base.memory.PROCESS", tmp_path)
    old, mount = request.param == 1, tmp_path / "my groups"

    def make(own, groups, root="/"):
        lines = f"5:cpu:/other\n4:blkio,memory:{own}\n0::/other\n" if old else f"0::{own}\n"
        (tmp_path / "cgroup").write_text(lines)
        system = "cgroup cgroup rw,blkio,memory" if old else "cgroup2 cgroup2 rw"
        place = str(mount).replace(" ", r"\040")
        (tmp_path / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:3 {root} {place} rw shared:4 - {system}\n"
        )
        for name, (limit, used, cache) in groups.items():
            (folder := mount / name).mkdir(parents=True, exist_ok=True)
            limit = limit * MB if limit else 9223372036854771712 if old else "max"
            (folder / ("memory.limit_in_bytes" if old else "memory.max")).write_text(f"{limit}\n")
            usage = folder / ("memory.usage_in_bytes" if old else "memory.current")
            usage.write_text(f"{used * MB}\n")
            own_only, total = ("inactive_file 1\n", "total_") if old else ("", "")
            (folder / "memory.stat").write_text(
                f"{own_only}{total}shmem {5 * MB}\n{total}active_file {cache * MB // 4}\n"
                f"{total}inactive_file {3 * cache * MB // 4}\n"
            )

    return make


@pytest.mark.parametrize(
    ("own", "groups", "root", "left"),
    [
        ("/", {"": (500, 400, 0)}, "/", 100),
        ("/", {"": (500, 500, 300)}, "/", 300),
        ("/", {"": (500, 510, 0)}, "/", 0),
        ("/", {"": (5000, 100, 0)}, "/", 1000),
        ("/a", {"a": (None, 100, 0), "b": (10, 0, 0)}, "/", 1000),
        ("/job/step/task", {"job": (500, 200, 40), "job/step/task": (None, 9, 0)}, "/", 340),
        ("/user/a:b.scope", {"user": (900, 850, 0), "user/a:b.scope": (500, 9, 0)}, "/", 50),
        ("/user/scope", {"user": (900, 100, 0), "user/scope": (200, 50, 0)}, "/", 150),
        ("/docker/1f/inner", {"": (500, 100, 0), "inner": (90, 10, 0)}, "/docker/1f", 80),
        ("/docker/1f", {"": (500, 100, 0)}, "/", 400),
        ("/../elsewhere", {"": (500, 100, 0), "../elsewhere": (1, 0, 0)}, "/", 400),
    ],
)
def test_the_tightest_group_counts_with_what_it_uses(tree, own, groups, root, left):
    tree(own, groups, root)
    assert memory.available() == left * MB


def test_use_is_read_anew_and_refused_by(tree):
    tree("/job", {"job": (500, 100, 0)})
    memory.check_fits(300 * MB, "this", "do less")
    tree("/job", {"job": (500, 300, 0)})
    with pytest.raises(InputError, match=r"300\.0 MB of memory, and 200\.0 MB is available: do"):
        memory.check_fits(300 * MB, "this", "do less")


def test_a_system_without_cgroups_has_its_free_memory(tree):
    assert memory.available() == FREE


def test_a_full_device_streams_or_refuses(monkeypatch):
    statistics = {"bytes_limit": 8 * 10**9, "bytes_in_use": 8 * 10**9 - 1000}
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    monkeypatch.setattr("jaxhash.models._checks.default_device", lambda: device)
    with pytest.raises(
        InputError, match=r"of memory on .*fewer anchors, runs, bits or rows, or set JAX"
    ):
        jaxhash.fit(0, *blobs(), **small("s2d-boost"))
    with pytest.raises(InputError, match=r"of memory on .*or stream with s2d-boost"):
        jaxhash.fit(0, *blobs(), **small("sdh"))


def test_the_host_needs_no_room_for_what_a_device_holds(monkeypatch):
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8 * 10**9})
    monkeypatch.setenv(memory.LIMIT_VARIABLE, "0.0001")
    with pytest.raises(InputError, match="training SDH"):
        monkeypatch.setattr("jaxhash.models._checks.default_device", lambda: jax.devices("cpu")[0])
        jaxhash.fit(0, *blobs(), **small("sdh"))
    monkeypatch.setattr("jaxhash.models._checks.default_device", lambda: device)
    assert jaxhash.fit(0, *blobs(), **small("sdh")).bits == 12


def test_blocks_follow_the_devices_memory(monkeypatch):
    def sizes(limit, used):
        statistics = {"bytes_limit": limit << 30, "bytes_in_use": used << 30}
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
        monkeypatch.setattr(devices, "default_device", lambda: device)
        return devices.entries_at_once(), devices.rows_at_once(512, on_cpu=7)

    assert sizes(64, 0) == (1 << 29, 1 << 20)
    assert sizes(8, 0) == (1 << 26, 1 << 17)
    assert sizes(64, 63) == (1 << 29, 1 << 16)  # a program's sums must not depend on what is free


def exhaust(*_, **__):
    """Ask JAX for a petabyte, which is more than a process can address."""
    jnp.ones((1 << 24, 1 << 24)).block_until_ready()


def test_real_exhaustion_is_explained():
    with pytest.raises(InputError, match=r"^this ran out of device memory.* GB: do less$"):
        memory.explaining_exhaustion("this", "do less")(exhaust)()


@pytest.mark.parametrize("kind", [RuntimeError, ValueError])
def test_an_accelerators_words_are_explained_once(kind):
    with (
        pytest.raises(InputError, match=r"^inner ran .* asked for 2\.1 GB: less$"),
        memory.explaining_exhaustion("outer", "more"),
        memory.explaining_exhaustion("inner", "less"),
    ):
        raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 2.00GiB.")
    with pytest.raises(kind, match=r"^another$"), memory.explaining_exhaustion("this", "less"):
        raise kind("another")


def test_a_command_explains_exhaustion(command, data_file, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment.task.train_grid", exhaust)
    error = command("sweep", "--data", data_file, "--out", tmp_path, "--no-progress", fails=True)
    assert "ran out of device memory" in error and "--train-size" in error


def test_a_worker_explains_exhaustion(data_file, tmp_path, monkeypatch):
    settings = SweepSettings(data=str(data_file), out=str(tmp_path))
    monkeypatch.setattr(_workers, "_end_with", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.delattr("os.sched_setaffinity", raising=False)
    monkeypatch.setattr("jaxhash.experiment.task.train_grid", exhaust)
    with pytest.raises(InputError, match="ran out of device memory"):
        _workers._work(_workers.packed(Job(settings)), 0, 1, 0)
