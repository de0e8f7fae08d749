"""A state stays as it was while the store changes, and a change is whole or absent."""

import copy
import sys
from contextlib import suppress
from itertools import count
from linecache import getline

import numpy as np
import pytest

import jaxhash
from jaxhash.store import rows
from jaxhash.store.records import Filter, own_ids
from jaxhash.store.stored import store_of
from tests.released import V1
from tests.support import blobs

ROWS, LABELS = blobs(600)
IDS = {"integers": list(range(0, 6000, 10)), "text": [f"item {row}" for row in range(600)]}


@pytest.fixture(params=IDS)
def ids(request):
    return IDS[request.param]


@pytest.fixture
def collection(ids):
    collection = jaxhash.Collection(jaxhash.load(V1 / "models/s2d-boost.npz"))
    for part in (slice(290), slice(290, 300)):  # the second leaves spare room
        collection.add(ROWS[part], ids[part], LABELS[part])
    return collection


def test_an_earlier_state_is_as_it_was(collection, ids, monkeypatch):
    monkeypatch.setattr(rows, "_WORTH_GROUPING", 64)
    earlier, twin = store_of(collection).state, store_of(copy.copy(collection)).state
    codes = earlier.rows.codes(np.arange(5))

    def seen(state):
        places, mask = state.find(own_ids(ids)), state.mask(Filter.of(ids[:400], [0, 1]))
        found = state.records(places[places >= 0]).items()
        distances = state.rows.nearest(codes, 999, state.rows.mask())[0].tolist()
        return (
            found,
            state.ids_at(state.listed(mask)).tolist(),
            distances,
            state.rows.bounds()[0].shape,
        )

    collection.remove(ids[:50])
    for part in (slice(20), slice(300, 600)):
        collection.add(ROWS[part], ids[part], LABELS[part] + 1)
    later = seen(store_of(collection).state)  # which extends the lookups that both states share
    assert seen(earlier) == seen(twin) and (len(seen(earlier)[0]), len(later[0])) == (300, 570)


def interrupt(call, step):
    """Press Ctrl-C before this line, counting those that the call runs in the store's changes."""
    lines, files = count(), tuple(f"store/{x}.py" for x in ("state", "rows", "records", "file"))

    def trace(frame, event, _):
        if frame.f_code.co_name == "change" or not frame.f_code.co_filename.endswith(files):
            return None
        # The exit from a `with` block is traced too, but the interpreter takes no signal there.
        is_exit = getline(frame.f_code.co_filename, frame.f_lineno).lstrip().startswith("with ")
        if event == "line" and not is_exit and next(lines) == step:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(KeyboardInterrupt):
            call()
            return False
        return True
    finally:
        sys.settrace(before)


@pytest.mark.parametrize("change", ["add", "upsert", "remove"])
@pytest.mark.slow
def test_an_interrupted_change_is_whole_or_absent(collection, ids, change):
    def make(target):
        if change == "add":
            return target.add(ROWS[300:303], ids[300:303], ["new", "newer", "new"])
        if change == "upsert":
            return target.upsert(ROWS[300:303], [ids[0], ids[1], ids[300]], ["new"] * 3)
        return target.remove(ids[:3])

    def ready():
        target = copy.copy(collection)
        target.remove(ids[3:290])
        target.add(ROWS[3:4], ids[3:4])
        return target

    def seen(target):
        return target.describe(target.ids), target.search(ROWS[:2], 999)[1].tolist()

    before, whole = seen(ready()), ready()
    make(whole)
    for step in count():
        target = ready()
        if not interrupt(lambda: make(target), step):  # noqa: B023
            break
        if seen(target) == before:
            make(target)
        assert seen(target) == seen(whole)
    assert step > 20


@pytest.mark.slow
def test_a_signal_handler_may_save_at_any_line(collection, ids, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.base.files._LONGEST_WAIT", 0.01)
    path, sizes, seen, refusals = tmp_path / "c", set(), set(), []

    def handler(frame, event, _):
        if not frame.f_code.co_filename.endswith(("state.py", "locks.py", "files.py")):
            return None
        if (line := (frame.f_code, frame.f_lineno)) in seen:
            return handler
        seen.add(line)
        collection.save(path)
        sizes.add(len(jaxhash.Collection.load(path)))
        try:
            collection.remove([])
        except jaxhash.InputError as error:
            refusals.append(str(error))
        return handler

    before = sys.gettrace()
    sys.settrace(handler)
    try:
        collection.add(ROWS[300:303], ids[300:303])
        collection.save(path)
    finally:
        sys.settrace(before)
    assert sizes == {300, 303} and "signal handler" in refusals[0]
