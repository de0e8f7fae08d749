"""Threads, forks, saves and Numba's cache, for an index and a collection alike."""

import copy
import os
import pickle
import shutil
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxhash
from jaxhash.base import files
from tests.released import V1
from tests.support import blobs, start, wait_until

MODEL = V1 / "models/s2d-boost.npz"
ROWS = blobs(3000)[0]


@pytest.fixture(params=["index", "collection"])
def served(request):
    """An empty store, and rows in the form that it takes."""
    model = jaxhash.load(MODEL)
    if request.param == "index":
        return jaxhash.Index(model.bits), jaxhash.encode(model, ROWS)
    return jaxhash.Collection(model), ROWS


def test_searches_beside_a_writer_see_whole_changes(served):
    (store, rows), stop = served, threading.Event()
    store.add(rows[:100])

    sizes = set()

    def read():
        while not stop.is_set():
            sizes.add(store.search(rows[:1], 5000)[1].shape[1])

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            wait_until(lambda: 100 in sizes)
            for _ in range(15):
                added = store.add(rows)
                wait_until(lambda: 3100 in sizes)
                store.remove(added)
        finally:
            stop.set()
    assert [reader.exception() for reader in readers] == [None, None]
    assert sizes == {100, 3100}


def test_changes_and_searches_go_on_during_a_save(served, tmp_path, monkeypatch):
    (store, rows), fsync = served, os.fsync
    store.add(rows[:100])

    def meanwhile():
        store.remove([0, 1])
        store.add(rows[100:105])
        return store.search(rows[:1], 999)[1].shape[1]

    def slow_disk(descriptor):
        assert pool.submit(meanwhile).result(60) == 103
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", slow_disk)
    with ThreadPoolExecutor(1) as pool:
        store.save(tmp_path / "saved")
    found = type(store).load(tmp_path / "saved").search(rows[:1], 999)[1]
    assert sorted(found[0]) == list(range(100))


FORKING = """
import multiprocessing, sys, threading, warnings
import numpy as np, jaxhash
from tests.support import blobs

warnings.simplefilter("ignore")
rows, labels = blobs(30_000)
model = jaxhash.load(sys.argv[1])
collection, index = jaxhash.Collection(model), jaxhash.Index(model.bits)
collection.add(rows, progress=False), index.add(codes := jaxhash.encode(model, rows))
expected, stop = collection.search(rows[:50])[1], threading.Event()

def child():
    assert (jaxhash.encode(jaxhash.load(sys.argv[1]), rows) == codes).all()
    assert (collection.search(rows[:50], allowed=range(30_000))[1] == expected).all()
    assert jaxhash.search(codes[:1], codes, 1)[0] == index.search(codes[:1], 1)[0] == 0
    collection.add(rows[:9]), index.add(codes[:9])
    scoring = lambda: jaxhash.precision_at_k(codes, codes, labels, labels)
    for call in (lambda: jaxhash.fit(0, rows, labels), scoring):
        try:
            call()
        except jaxhash.InputError as error:
            assert "forked" in str(error)
        else:
            sys.exit("no error")

def busy(work):
    while not stop.is_set():
        work()

for work in (
    lambda: collection.search(rows[:300]),
    lambda: collection.remove(collection.add(-rows[:2000])),
    lambda: index.remove(index.add(codes)),
):
    threading.Thread(target=busy, args=[work], daemon=True).start()
for _ in range(6):
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start(), process.join(100)
    assert process.exitcode == 0
stop.set()
"""


@pytest.mark.slow
def test_a_forked_child_encodes_and_searches_and_refuses_to_train():
    process = start("-c", FORKING, MODEL)
    assert (process.communicate(timeout=400)[0], process.returncode) == ("", 0)


@pytest.mark.slow
def test_a_damaged_or_full_numba_cache_only_costs_time(tmp_path):
    use = (
        "import numpy, jaxhash; index = jaxhash.Index(8); index.add(numpy.uint8([[1]]), [5]);"
        "index.remove(5); print(len(index))"
    )

    def run(before=""):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        assert start("-B", "-c", before + use, env=environment).communicate()[0] == "0\n"

    run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100));")
    run()
    for pattern, damage in (("*.nbi", lambda x: b""), ("*.nbc", lambda x: x[:999] + x[:998:-1])):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damaged := damage(file.read_bytes()))
        run()
        assert file.read_bytes() != damaged


def test_a_write_keeps_the_mode_and_follows_a_link(tmp_path):
    target, link = tmp_path / "real", tmp_path / "link"
    link.symlink_to(target)
    for mode in (0o600, 0o664):
        files.write_text(link, "old")
        target.chmod(mode)
        files.write_text(link, "new")
        assert (stat.S_IMODE(target.stat().st_mode), target.read_text()) == (mode, "new")
    assert link.is_symlink() and len(list(tmp_path.iterdir())) == 2


def test_a_write_removes_dead_drafts_and_no_others(tmp_path):
    dead, other = tmp_path / ".file.0123abcd.tmp", tmp_path / ".file.notes.tmp"
    dead.touch(), other.touch()
    with files.replacing(tmp_path / "file") as slower:
        files.write_text(tmp_path / "file", "first")
        slower.write(b"second")
    assert (tmp_path / "file").read_text() == "second"
    assert {path.name for path in tmp_path.iterdir()} == {"file", other.name}


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(pipe.read_text)
        files.write_text(pipe, "text")
    assert read.result() == "text" and pipe.is_fifo()


def test_a_rows_code_does_not_depend_on_its_batch():
    """Rows are moved onto a bit's boundary, where rounding decides their code."""
    model = jaxhash.load(MODEL)
    values = jaxhash.project(model, ROWS)[:, 0]
    low, high = ROWS[values < 0][:60], ROWS[values > 0][:60]
    for _ in range(30):
        middle = (low + high) / 2
        above = jaxhash.project(model, middle)[:, :1] >= 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    alone = np.vstack([jaxhash.encode(model, row[None]) for row in low])
    for before in (7, 3000, 24_000):  # the last goes through JAX
        batch = np.vstack([np.resize(ROWS, (before, 10)), low])
        np.testing.assert_array_equal(jaxhash.encode(model, batch)[before:], alone)


@pytest.mark.slow
def test_cached_kernels_are_not_used_after_a_change_to_a_file_that_they_call(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(jaxhash.__path__[0], tmp_path / "jaxhash", ignore=ignored)
    use = (
        "import numpy; from jaxhash.retrieval.cpu import kernels, scan;"
        "planes = scan.as_planes(numpy.uint8([[0], [255]]));"
        "print(kernels.within(planes, scan.all_live(2), 0, numpy.uint8([1]), 8) >> 32)"
    )

    def run():
        return subprocess.check_output([sys.executable, "-c", use], cwd=tmp_path, text=True)

    assert run() == "[1 7]\n"
    simd = package / "retrieval/cpu/simd.py"
    simd.write_text(
        simd.read_text().replace("builder.xor(plane, _splat", "builder.and_(plane, _splat")
    )
    assert run() == "[0 1]\n"


def test_a_save_does_not_erase_what_another_has_saved(served, tmp_path):
    (store, rows), path = served, tmp_path / "file"
    store.add(rows[:10])
    store.save(path)
    (tmp_path / "link").symlink_to(path)
    first, second = type(store).load(path), pickle.loads(pickle.dumps(type(store).load(path)))
    path.touch()  # which changes nothing in it
    for item in (0, 1):
        first.remove(item)
        first.save(path)
    for stale, name in ((second, path), (store, tmp_path / "link"), (copy.copy(store), path)):
        with pytest.raises(jaxhash.InputError, match=r"has changed since.*overwrite=True"):
            stale.save(name)
    assert len(type(store).load(path)) == 8 and len(list(tmp_path.iterdir())) == 2
    second.save(path, overwrite=True)
    second.save(path)
    assert len(type(store).load(path)) == 10


def test_of_several_saves_at_once_only_one_succeeds(served, tmp_path, monkeypatch):
    (store, rows), path, barrier = served, tmp_path / "file", threading.Barrier(4)
    store.save(path)
    copies = [type(store).load(path) for _ in range(4)]
    monkeypatch.setattr(os, "fsync", lambda _: barrier.wait(60))
    for row, each in enumerate(copies):
        each.add(rows[:1], [row])
    with ThreadPoolExecutor(4) as pool:
        errors = [x.exception() for x in [pool.submit(each.save, path) for each in copies]]
    assert errors.count(None) == 1
    assert type(store).load(path).search(rows[:1])[1].tolist() == [[errors.index(None)]]


def test_no_search_misses_an_item_that_is_being_replaced(served):
    store, rows = served
    store.add(rows[:50])
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(lambda: [store.upsert(rows[x : x + 40], range(40)) for x in range(99)])
        while not writer.done():
            assert sorted(store.search(rows[:1], 99)[1][0]) == list(range(50))
    assert writer.exception() is None
    assert store.search(rows[98:99], allowed=[0])[0][0, 0] < 0.05
