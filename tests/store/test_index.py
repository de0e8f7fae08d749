import copy
import json
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from jaxhash import Index, InputError
from jaxhash.data.codes import Codes
from jaxhash.retrieval.cpu import kernels, threads
from jaxhash.store import rows
from jaxhash.store.code_index import with_codes
from jaxhash.store.stored import change_file, open_stored
from tests.support import wait_until

SEEDS = st.integers(0, 2**32)


def draw(generator, count, bits, noise=0.5):
    """Three clusters, which at a noise of 0.5 are none."""
    centres = np.random.default_rng(0).random((3, bits)) < 0.5
    flipped = generator.random((count, bits)) < noise
    return np.packbits(centres[generator.integers(3, size=count)] ^ flipped, 1, bitorder="little")


def ranked(query, codes, ids):
    distances = np.bitwise_count(codes ^ query).sum(1)
    order = np.argsort(distances, kind="stable")
    return distances[order], ids[order]


@pytest.mark.slow
def test_any_history_agrees_with_brute_force(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_WORTH_GROUPING", 64)
    monkeypatch.setattr(rows, "_WORTH_DROPPING", 8)
    monkeypatch.setattr(threads, "_BYTES_A_THREAD", 2000)
    monkeypatch.setattr("jaxhash.store.repeats._SORTING_COST", 3)
    grouped = []

    class History(RuleBasedStateMachine):
        @initialize(
            bits=st.sampled_from([1, 7, 12, 24, 32, 40, 64, 128, 250, 256, 520, 1024]),
            flips=st.sampled_from([0.3, 1, 1000]),
            count=st.sampled_from([700, 0]),
        )
        def start(self, bits, flips, count):
            self.index, self.bits, self.noise = Index(bits), bits, min(flips / bits, 0.5)
            self.codes, self.ids = np.empty((0, -(-bits // 8)), np.uint8), np.empty(0, np.int64)
            self.used = set()
            self.add(0, count, False)

        @rule(seed=SEEDS, count=st.sampled_from([0, 1, 5, 64, 700]), own=st.booleans())
        def add(self, seed, count, own):
            generator = np.random.default_rng(seed)
            codes = draw(generator, count, self.bits, self.noise)
            free = np.setdiff1d(np.arange(-900, 900 + len(self.ids)), self.ids)
            ids = self.index.add(codes, generator.choice(free, count, False) if own else None)
            assert own or self.used.isdisjoint(ids.tolist())
            self.used.update(ids.tolist())
            self.codes, self.ids = np.vstack([self.codes, codes]), np.append(self.ids, ids)

        @rule(seed=SEEDS, share=st.sampled_from([0.01, 0.3, 0.9]))
        def remove(self, seed, share):
            gone = np.random.default_rng(seed).random(len(self.ids)) < share
            self.index.remove(self.ids[gone])
            self.codes, self.ids = self.codes[~gone], self.ids[~gone]

        @rule()
        def reopen(self):
            self.index.save(tmp_path / "index", overwrite=True)
            self.index = Index.load(tmp_path / "index")

        @rule(
            seed=SEEDS, k=st.sampled_from([1, 3, 40, 5000]), share=st.sampled_from([1, 0.4, 0.02])
        )
        def ask(self, seed, k, share):
            generator = np.random.default_rng(seed)
            queries = draw(generator, generator.choice([1, 9]), self.bits, self.noise)
            queries[0] = self.codes[0] if k == 3 and len(self.ids) else queries[0]
            among = generator.random(len(self.ids)) < share
            allowed = None if share == 1 else [*self.ids[among], *self.used - set(self.ids)]
            radius = int(generator.choice([0, 1, 2, self.bits // 2, self.bits + 1]))
            nearest = zip(*self.index.search(queries, k, allowed), strict=True)
            balls = self.index.within(queries, radius, allowed)
            for query, top, ball in zip(queries, nearest, balls, strict=True):
                expected = np.array(ranked(query, self.codes[among], self.ids[among]), np.int64)
                np.testing.assert_array_equal(top, expected[:, :k])
                np.testing.assert_array_equal(ball, expected[:, expected[0] <= radius])
            assert len(self.index) == len(self.ids)
            grouped.append(self.index._store.state.rows._derived.repeats is not None)

    quick = settings(max_examples=120, stateful_step_count=25, deadline=None, database=None)
    run_state_machine_as_test(seed(0)(History), settings=quick)
    assert 30 < sum(grouped) < len(grouped) - 30


@pytest.mark.parametrize("bits", [248, 256, 264, 1024])
def test_distances_beyond_a_byte_are_exact(bits):
    codes = np.packbits(np.tri(bits + 1, bits, -1, dtype=bool)[::-1], 1, bitorder="little")
    index = Index(bits)
    index.add(codes)
    assert index.search(codes[-1:], bits + 1)[0].tolist() == [list(range(bits + 1))]
    assert index.search(codes[-1:], 3)[1].tolist() == [[bits, bits - 1, bits - 2]]


def test_learned_codes_need_no_full_scan_and_one_change_rebuilds_nothing(monkeypatch):
    codes = draw(np.random.default_rng(0), 50_000, 32, 0.02)
    index, scanned, scan = Index(32), [], kernels.nearest
    index.add(codes[:-1])
    index.search(codes[:1])
    monkeypatch.setattr(rows, "find_repeats", None)
    monkeypatch.setattr(kernels, "nearest", lambda *x: scanned.append(x[4] - x[3]) or scan(*x))
    index.add(codes[-1:])
    index.remove([0])
    found = index.search(codes[:20])
    assert 64 * max(scanned) < len(codes) / 10
    for query, *top in zip(codes[:20], *found, strict=True):
        expected = ranked(query, codes[1:], np.arange(1, len(codes)))
        np.testing.assert_array_equal(top, np.array(expected)[:, :100])


ONE = np.uint8([[1, 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.add(ONE.repeat(2, 0), [9, 9]), "id 9 is repeated"),
        (lambda x: x.add(ONE.repeat(2, 0), [9, 1]), "id 1 is already in"),
        (lambda x: x.add(ONE, [7, 8]), "different row counts"),
        (lambda x: x.add(ONE, [7.5]), "must be integers"),
        (lambda x: x.add(ONE, [2**63]), "must be integers"),
        (lambda x: x.add(ONE[:, :1]), "wrong code length"),
        (lambda x: x.add(np.uint8([[1, 16]])), "bit order"),
        (lambda x: x.add(np.ones((1, 12))), "must be packed"),
        (lambda x: x.remove([0, 5]), "id 5 is not in"),
        (lambda x: x.remove([0, 0]), "id 0 is repeated"),
        (lambda x: x.search(ONE[0]), r"code\[None\]"),
        (lambda x: x.search(ONE, 0), "k must be"),
        (lambda x: x.search(ONE, allowed=[True, False]), "mask"),
        (lambda x: x.within(ONE, -1), "radius must be"),
        (lambda x: Index(1025), "bits must be"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    index = Index(12)
    index.add(np.uint8([[1, 2], [0, 2]]))
    with pytest.raises(InputError, match=message):
        call(index)
    assert index.add(ONE).tolist() == [2]
    assert index.search(ONE, allowed={0, 1, 2, 7, 9})[1].tolist() == [[0, 2, 1]]


def test_the_extreme_ids_work():
    index = Index(12)
    index.add(ONE.repeat(2, 0), [-(2**63), 2**63 - 1])
    with pytest.raises(InputError, match="give ids"):
        index.add(ONE)
    index.remove(-(2**63))
    assert copy.copy(index).search(ONE)[1].tolist() == [[2**63 - 1]]


def test_searches_beside_a_writer_see_whole_changes():
    generator, index, stop = np.random.default_rng(0), Index(32), threading.Event()
    index.add(draw(generator, 40_000, 32, 0.01) | 1)
    batch = np.zeros((3000, 4), np.uint8)

    seen = set()

    def read():
        while not stop.is_set():
            seen.add(len(index.within(batch[:1], 0)[0][0]))
            seen.add(int((index.search(batch[:1], 4000)[0] == 0).sum()))

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            wait_until(lambda: 0 in seen)
            for _ in range(40):
                added = index.add(batch)
                wait_until(lambda: 3000 in seen)
                index.remove(added)
        finally:
            stop.set()
    assert [reader.exception() for reader in readers] == [None] * 3 and seen == {0, 3000}


def test_damage_is_refused_or_changes_no_result(tmp_path):
    index, path = Index(12), tmp_path / "index"
    codes = draw(np.random.default_rng(0), 70, 12)
    index.add(codes)
    index.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(Index.load(path).search(codes), index.search(codes))
        except InputError:
            refused += 1
    assert refused > len(whole) / 6
    for cut in (0, 100, len(whole) - 1):
        path.write_bytes(whole[:cut])
        with pytest.raises(InputError, match="damaged"):
            Index.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "newer"),
        ({"ids": np.arange(100)}, "do not agree"),
        ({"header": json.dumps({"kind": "model"})}, "a model file, not an index file"),
    ],
)
def test_a_file_that_does_not_suit_is_refused(tmp_path, change, message):
    Index(12).save(tmp_path / "index.npz")
    with np.load(tmp_path / "index.npz") as arrays:
        np.savez(tmp_path / "other.npz", **dict(arrays) | change)
    with pytest.raises(InputError, match=message):
        Index.load(tmp_path / "other.npz")


def test_a_large_file_is_mapped_and_checked_at_its_first_use(tmp_path):
    index, path = Index(64), tmp_path / "index"
    index.add(np.ones((400_000, 8), np.uint8))
    index.save(path)
    with path.open("r+b") as file:
        file.seek(1_000_000)
        file.write(b"\0")
    tracemalloc.start()
    opened = Index.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(opened) == 400_000 and peak < path.stat().st_size / 20
    for _ in range(2):
        with pytest.raises(InputError, match="checksum"):
            opened.search(np.ones((1, 8), np.uint8))


def test_texts_follow_their_items_through_a_plain_index(tmp_path):
    path = tmp_path / "index"
    codes = Codes(ONE.repeat(3, 0), 12, ids=np.array(["é\0.", "gone", "\udcff"]), model="x")
    change_file(path, "index", lambda _: with_codes(None, codes, np.arange(3), "codes")[0])
    index = Index.load(path)
    index.remove("gone")
    index.add(ONE, "1")
    index.save(path)
    state = open_stored(path).state
    assert state.records(state.listed()).ids == ["é\0.", "\udcff", "1"]
    assert state.header.about["model"] == "x"


@pytest.mark.slow
def test_numba_is_imported_only_when_it_is_used():
    program = "import sys, jaxhash; jaxhash.Index(8), jaxhash.search; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_an_emptied_index_keeps_its_kind_of_ids():
    index = Index(8)
    index.remove(index.add(np.uint8([[1], [2], [3], [4], [5]])))
    with pytest.raises(InputError, match="integer ids"):
        index.add(np.uint8([[1], [2]]), ids=["a", "b"])


def test_a_file_under_a_tilde_is_guarded_as_any_other(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    index = Index(8)
    index.add(np.uint8([[1], [2], [3]]))
    index.save("~/items")
    with pytest.raises(InputError, match="was not loaded from it"):
        Index(8).save("~/items")
    loaded = Index.load("~/items")
    loaded.add(np.uint8([[4]]))
    loaded.save(tmp_path / "items")
    assert len(Index.load("~/items")) == 4
