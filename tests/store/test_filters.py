"""Filters, searches by distance, odd ids and rows, and the memory of a search."""

import json
import pickle
import tracemalloc
import uuid

import numpy as np
import pandas as pd
import pytest

import jaxhash
from jaxhash import Collection, IdSet, InputError
from jaxhash.migrations import _with_soft_codes
from jaxhash.store import rows as stored_rows
from jaxhash.store.quantiser import ZERO_ROW
from jaxhash.store.stored import store_of
from tests.released import V1
from tests.support import blobs

ROWS, LABELS = blobs(900, seed=1)
NAMES = np.array([f"{row:03}" for row in range(900)])


@pytest.fixture(scope="module")
def model():
    return jaxhash.load(V1 / "models/s2d-boost.npz")


def filled(model, detail=4, ids=None, labels=LABELS):
    collection = Collection(model, detail)
    collection.add(ROWS, ids, labels)
    return collection


@pytest.mark.parametrize("detail", [0, 1, 4])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 1])
def test_within_gives_the_results_of_a_whole_search_up_to_the_distance(model, detail, share):
    collection, filters = filled(model, detail, NAMES), {"excluded": NAMES[:3], "labels": [0, 1, 2]}
    distances, ids = collection.search(ROWS[:9] + 0.1, 900, **filters)
    limit = float(np.quantile(distances, share, method="lower"))
    found = collection.within(ROWS[:9] + 0.1, limit, **filters)
    assert [x.tolist() for _, x in found] == [
        x[y <= limit].tolist() for y, x in zip(distances, ids, strict=True)
    ]
    assert found[0][0].tolist() == distances[0][distances[0] <= limit].tolist()
    assert collection.within(ROWS[:0], 1) == [] and not len(Collection(model).within(ROWS, 1)[0][1])


def test_an_item_must_pass_every_filter(model):
    tags = [{int(x), "even" if row % 2 else "odd", f"{row % 3}rd"} for row, x in enumerate(LABELS)]
    collection, rows = filled(model, labels=tags), np.arange(900)
    filters = {"allowed": rows[:800], "labels": [2, 3], "excluded": [1, 7, 13, 5000]}
    passing = (rows < 800) & (LABELS >= 2) & (rows % 6 == 1) & ~np.isin(rows, [1, 7, 13])
    for call, query in ((collection.search, ROWS[:1]), (collection.like, 0)):
        found = call(query, 900, **filters, all_labels=["even", "1rd"])[1]
        assert sorted(found[0]) == rows[passing].tolist()
    index, codes = jaxhash.Index(model.bits), jaxhash.encode(model, ROWS)
    index.add(codes)
    assert sorted(index.search(codes[:1], 9, [1, 2, 3], excluded=[2])[1][0]) == [1, 3]
    assert sorted(index.within(codes[:1], 99, excluded=IdSet(rows[2:]))[0][1]) == [0, 1]
    with pytest.raises(InputError, match="whose ids are integers"):
        index.search(codes, excluded=IdSet("a"))


@pytest.mark.parametrize("ids", [np.arange(900) * 7, NAMES], ids=["integers", "text"])
def test_prepared_ids_follow_the_changes_and_are_looked_up_once(model, ids, monkeypatch):
    collection, wanted = Collection(model), IdSet(ids[::2])
    collection.add(ROWS[:100], ids[:100])
    collection.search(ROWS[:1], allowed=wanted)
    changes = (
        lambda: collection.add(ROWS[100:300], ids[100:300]),
        lambda: collection.remove(ids[:10]),
        lambda: collection.upsert(ROWS[:20], ids[:20]),
    )
    for change in changes:
        change()
        with monkeypatch.context() as patch:
            patch.delattr(stored_rows, "_mark_rows")
            inside, outside = (
                collection.search(ROWS[:1], 900, **{role: wanted})[1][0]
                for role in ("allowed", "excluded")
            )
        assert set(inside) == set(collection.ids) & set(ids[::2])
        assert set(outside) == set(collection.ids) - set(ids[::2])
    other = filled(model, ids=ids).search(ROWS[:1], 900, pickle.loads(pickle.dumps(wanted)))[1]
    assert sorted(other[0]) == sorted(ids[::2])


@pytest.mark.parametrize(("ids", "none"), [(np.arange(900), -1), (NAMES, "")])
def test_one_querys_few_results_do_not_cut_anothers(model, ids, none):
    distances, found = filled(model, ids=ids).like(ids[[0, 5]], allowed=ids[:3])
    assert sorted(found[1]) == ids[:3].tolist() and np.isfinite(distances[1]).all()
    assert (sorted(found[0, :2]), found[0, 2], distances[0, 2]) == (ids[1:3].tolist(), none, np.inf)


def test_uuids_are_their_text(model):
    ids = [uuid.UUID(int=row) for row in range(900)]
    collection = filled(model, ids=pd.Series(ids))
    collection.remove(ids[0])
    assert ids[1] in collection and ids[0] not in collection
    assert collection.like(ids[1], allowed=ids[:3])[1].tolist() == [[str(ids[2])]]


def test_one_long_id_does_not_pad_the_others(model, tmp_path):
    ids = [*NAMES[1:].tolist(), "x" * 50_000]
    collection = filled(model, ids=ids)
    table = pd.DataFrame(ROWS).add_prefix("f").assign(id=ids, label=LABELS)
    table.to_csv(tmp_path / "table.csv", index=False)
    read = jaxhash.load_dataset(tmp_path / "table.csv").ids
    for found in (collection.ids, jaxhash.stored_codes(collection).ids, read):
        assert found.tolist() == ids and found.nbytes < 50_000
    assert collection.search(ROWS, 900)[1].nbytes == 8 * 900 * 900
    assert collection.search(ROWS[:1], allowed=ids[:9])[1].dtype.kind == "U"


@pytest.mark.parametrize("detail", [1, 8])
def test_a_row_of_zeros_has_cosine_zero_with_everything(model, detail, tmp_path):
    collection, zero = Collection(model, detail), np.zeros((1, 10))
    collection.add(np.vstack([ROWS[:30], *[zero] * 500]))
    distances, ids = collection.search(ROWS[:30], 530, weight=0)
    assert (distances[ids >= 30] == 1).all()
    for found in (collection.search(zero, weight=0), collection.like(30, weight=0)):
        assert (found[0] == 1).all()
    few = collection.search(ROWS[:30], 30, weight=0, shortlist=30)  # zeros do not fill it
    np.testing.assert_array_equal(few[1], ids[:, :30])
    jaxhash.export(collection, tmp_path / "rows", "lancedb")
    assert not pd.read_parquet(tmp_path / "rows")["vector"][30].any()


def test_rows_of_zeros_are_found_in_an_earlier_releases_collection(model):
    collection = Collection(model)
    collection.add(np.vstack([ROWS, np.zeros((1, 10))]))
    contents = store_of(collection).snapshot().contents
    factors, centre = contents.columns["factors"].copy(), collection._search.geometry.centre
    factors[contents.ids == 900, 0] = centre @ centre / 2
    columns = {**contents.columns, "factors": factors}
    earlier = contents._replace(planes=contents.planes[:, :2], columns=columns)
    search, opened = collection._search, store_of(collection).snapshot()._replace(contents=earlier)
    opened.header.about["detail"] = search.detail
    upgraded = _with_soft_codes(model, search.geometry, search.rotation, opened)[1].contents
    assert contents.ids[upgraded.columns["factors"][:, 0] == ZERO_ROW].tolist() == [900]


@pytest.mark.parametrize(
    ("earlier", "batch", "expected"),
    [
        ([[0, 1], [2, 5, 6]], [[0, 1]], (0, 1)),
        (np.eye(2), [[0, 1]], (1,)),
        (None, [[0, 1], [1, 0]], (1,)),
        (None, [{0, 1}], (0, 1)),
        (None, np.array([[0, 1]]), (1,)),
        (None, [[0, 1]], None),
        ([[0, 1], [2, 5, 6]], [[0, 1], [1, 0]], None),
    ],
)
def test_labels_that_could_be_lists_or_a_matrix_are_never_guessed(model, earlier, batch, expected):
    collection = Collection(model)
    collection.add(ROWS[:2], labels=earlier)
    collection = pickle.loads(pickle.dumps(collection))
    if expected is None:
        with pytest.raises(InputError, match="could be the classes 0 and 1, or a row"):
            collection.add(ROWS[: len(batch)], labels=batch)
    else:
        ids = collection.add(ROWS[: len(batch)], labels=batch)
        assert collection.describe(ids[0])[0].labels == expected


@pytest.mark.parametrize(
    ("labels", "marker", "kept"),
    [
        ([[-1, 3], [-1]], -1, 3),
        ([["?", "a"], ["?"]], "?", "a"),
        (np.array([[1, 1], [1, 0]]), 0, 1),
        (pd.DataFrame({"none": [1, 1], "a": [1, 0]}), "none", "a"),
        (jaxhash.Dataset(ROWS[:2], np.array([1, 0]), classes=("unknown", "a")), "unknown", "a"),
    ],
)
def test_unlabelled_applies_to_every_form(model, labels, marker, kept):
    collection = Collection(model)
    given = (
        (labels, None, None) if isinstance(labels, jaxhash.Dataset) else (ROWS[:2], None, labels)
    )
    ids = collection.add(*given, unlabelled=marker)
    assert [item.labels for item in collection.describe(ids)] == [(kept,), ()]


def test_a_row_of_the_label_matrix_is_no_filter(model):
    row = np.eye(4, dtype="u1")[2]
    with pytest.raises(InputError, match="look like a row of a label matrix"):
        filled(model, labels=np.eye(4)[LABELS]).search(ROWS, all_labels=row)
    with pytest.raises(InputError, match="look like a row of a label matrix"):
        filled(model).search(ROWS, labels=row)


@pytest.mark.slow
def test_memory_follows_the_results_and_not_the_queries(monkeypatch):
    rows = np.random.default_rng(0).standard_normal((12_000, 512), "f4")
    collection = Collection(jaxhash.fit(0, rows[:600], method="pca-rr"), 1)
    ids, index = collection.add(rows), jaxhash.Index(8)
    index.add(codes := np.zeros((12_000, 1), "u1"))
    collection.like(0), index.within(codes[:1], 0)
    monkeypatch.setenv("JAXHASH_MEMORY_GB", "0.1")
    tracemalloc.start()
    collection.search(rows, allowed=ids[:20]), collection.like(ids, allowed=ids[:20])
    for call in (
        lambda: collection.search(rows, 12_000),
        lambda: collection.like(ids, 12_000),
        lambda: index.within(codes, 0),
    ):
        with pytest.raises(InputError, match="needs about"):
            call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes
    with pytest.raises(InputError, match="a smaller distance"):
        collection.within(rows, 99)


def test_pgvector_gets_every_digit(model, tmp_path):
    collection = filled(model)
    jaxhash.export(collection, tmp_path / "parquet", "lancedb")
    rows, script = jaxhash.export(collection, tmp_path / "copy", "pgvector")
    written = [json.loads(line.split("\t")[3]) for line in rows.read_text().splitlines()]
    assert np.array_equal(np.float32(written), [*pd.read_parquet(tmp_path / "parquet")["vector"]])
    assert "hnsw" not in script.read_text()  # which would cut a long list of codes short
