"""A collection against brute force, through its changes, filters and file."""

import copy
import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import jaxhash
from jaxhash import Collection, InputError
from jaxhash.data import Dataset, Item
from jaxhash.retrieval.bits import sort_keys
from jaxhash.retrieval.cpu import scan
from jaxhash.store import shortlist
from jaxhash.store.file import Contents, Texts
from jaxhash.store.rows import StoredRows
from jaxhash.store.stored import store_of
from jaxhash.store.two_stage import SOFT_LEVELS
from tests import reference
from tests.support import HOSTILE, blobs, small

ROWS, LABELS = blobs(900, seed=1)
QUERIES = blobs(40, seed=2)[0]
NAMES = np.array([f"{row:03}" for row in range(900)])


@pytest.fixture(scope="module")
def model():
    return jaxhash.fit(0, *blobs(), **small("s2d-boost"))


def filled(model, detail=4, ids=None, labels=LABELS):
    collection = Collection(model, detail)
    collection.add(ROWS, ids, labels)
    return collection


def hamming(model, queries=QUERIES, rows=ROWS):
    return np.bitwise_count(
        jaxhash.encode(model, queries)[:, None] ^ jaxhash.encode(model, rows)
    ).sum(2)


def cosine_distances(queries=QUERIES, rows=ROWS):
    return 1 - reference.unit_rows(queries) @ reference.unit_rows(rows).T


def soft(model, rows):
    return np.tanh(3 * jaxhash.project(model, rows) / float(model.summary.value_scale))


def by_codes(model, queries=QUERIES, rows=ROWS, weight=12):
    """The factor on a distance, with the items' soft codes at their four bits."""
    kept = SOFT_LEVELS[abs(soft(model, rows)[..., None] - SOFT_LEVELS).argmin(2)]
    return 1 + weight * (1 - soft(model, queries) @ kept.T / model.bits) / 2


def exact(model):
    return cosine_distances() * by_codes(model)


def same(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(("detail", "error"), [(1, 0.12), (2, 0.05), (4, 0.016), (8, 0.002)])
def test_distances_are_the_documented_ones(model, detail, error):
    distances, ids = filled(model, detail).search(QUERIES)
    assert distances.dtype == np.float32 and (np.diff(distances) >= 0).all()
    assert np.abs(distances - np.take_along_axis(exact(model), ids, 1)).mean() < error
    if detail == 8:
        assert (ids == exact(model).argsort(1)[:, :10]).mean() > 0.9


def test_rows_that_keep_their_length_are_compared_by_euclidean_distance():
    model = jaxhash.fit(0, *blobs(), **small("s2d-boost", normalize=False))
    distances, ids = filled(model, 8).search(QUERIES)
    squares = ((QUERIES[:, None] - ROWS) ** 2).sum(2) / 2 * by_codes(model)
    np.testing.assert_allclose(distances, np.take_along_axis(squares, ids, 1), atol=0.1)


def test_codes_alone_break_ties_by_the_asymmetric_distance(model):
    values = jaxhash.project(model, QUERIES).astype(float)
    differing = (values[:, None] >= 0) != (jaxhash.project(model, ROWS) >= 0)
    asymmetric = (differing * np.abs(values)[:, None]).sum(2)
    distances, ids = filled(model, 0).search(QUERIES, 400)
    np.testing.assert_array_equal(ids, np.lexsort((asymmetric, differing.sum(2)))[:, :400])
    np.testing.assert_array_equal(distances.astype(int), np.sort(differing.sum(2))[:, :400])


@pytest.mark.parametrize("weight", [0, 3.5])
def test_the_weight_sets_how_much_the_codes_count(model, weight):
    expected = cosine_distances() * by_codes(model, weight=weight)
    distances, ids = filled(model, 8).search(QUERIES, weight=weight, shortlist=100)
    np.testing.assert_allclose(distances, np.take_along_axis(expected, ids, 1), atol=0.005)
    assert np.mean(list(map(np.isin, ids, expected.argsort(1)[:, :10]))) > 0.95


@pytest.mark.parametrize("size", [1, 60, 300])
@pytest.mark.parametrize("label", [None, 2])
def test_the_shortlist_is_cut_after_the_filter_and_never_inside_a_tie(size, label):
    """The kernel against NumPy, on bits of which the query is sure of about half."""
    generator, (count, width) = np.random.default_rng(size), (5000, 14)
    bits = generator.integers(256, size=(count, width), dtype="u1")
    bits[:, :2] = bits[generator.integers(9, size=count), :2]  # few codes, as when they are learned
    bits = bits[np.argsort(sort_keys(bits))]
    rows = StoredRows(Contents(scan.as_planes(bits), np.arange(count), Texts.of([]), {}))
    passes = np.arange(count) % (label or 1) == 0
    mask, sure = (
        rows.mask_of(np.flatnonzero(passes)),
        generator.integers(256, size=width, dtype="u1"),
    )
    for code in bits[::1000]:
        gaps = np.bitwise_count((bits ^ code) & sure) @ np.repeat([24, 4], [2, 12])
        probe, (bounds, groups) = shortlist.Probe(code, sure, 2, 24), rows.bounds()
        spans = shortlist.near_groups(groups, 0, count, probe)
        arguments = mask, spans, probe, size, np.empty(0, np.int64)
        found, listed = shortlist.shortlist(rows.planes, bounds, *arguments)
        inside = passes & (gaps <= np.sort(gaps[passes])[size - 1])
        assert sorted(found[:listed] & 0xFFFFFFFF) == np.flatnonzero(inside).tolist()


def test_in_tight_classes_a_row_finds_itself_and_a_whole_shortlist_is_exact():
    rows, labels = blobs(6000, spread=0.15)
    model = jaxhash.fit(0, rows[:301], labels[:301], **small("s2d-boost"))
    for detail in (1, 4, 8):
        collection = Collection(model, detail)
        collection.add(rows)
        assert (np.arange(100) == collection.search(rows[:100], shortlist=10)[1].T).any(0).all()
    ids = collection.search(rows[:50], shortlist=6000)[1]
    expected = cosine_distances(rows[:50], rows) * by_codes(model, rows[:50], rows)
    assert np.mean(list(map(np.isin, ids, expected.argsort(1)[:, :10]))) > 0.85


@pytest.fixture
def large(model, monkeypatch):
    """A collection that is divided into cells, with later rows that are in none, and its rows."""
    monkeypatch.setattr(shortlist, "_FEWEST_FOR_CELLS", 5000)
    (rows, labels), collection = blobs(21_000, seed=3), Collection(model, 8)
    collection.add(rows[:20_000], labels=labels[:20_000])
    collection.add(rows[20_000:], labels=labels[20_000:])
    cells = store_of(collection).state.rows.cells
    assert (len(cells.ends), cells.ends[-1]) == (192, 20_000)
    return collection, rows, labels


def test_in_cells_a_row_finds_itself_and_most_of_its_neighbours(model, large, tmp_path):
    collection, rows, _ = large
    nearest = (cosine_distances(rows=rows) * by_codes(model, rows=rows)).argsort(1)[:, :10]
    for _ in range(2):
        found = collection.search(rows[::7], 3, shortlist=10)[1]
        assert (np.arange(0, 21_000, 7) == found.T).any(0).all()
        found = collection.search(QUERIES, shortlist=50)[1]  # which reads a sixth of the cells
        assert np.mean(list(map(np.isin, found, nearest))) > 0.75
        collection.remove([1, 2, 20_001])
        collection.add(rows[[1, 2, 20_001]], [1, 2, 20_001])
        collection.save(tmp_path / "c")
        collection = Collection.load(tmp_path / "c")
    assert store_of(collection).state.rows.cells.ends[-1] == 21_000


def test_in_cells_a_filter_reads_on_until_it_has_enough(large):
    collection, _, labels = large
    allowed = np.flatnonzero(labels[:20_000] == 2)[::200]
    found = collection.search(QUERIES, 100, allowed=allowed)[1]
    assert (np.sort(found) == allowed).all()


@pytest.mark.parametrize("ends", [lambda x: x + 1, lambda x: x[::-1], lambda x: x[1:]])
def test_cells_that_do_not_suit_the_rows_are_refused(large, tmp_path, ends):
    large[0].save(tmp_path / "c")
    arrays = dict(np.load(tmp_path / "c"))
    np.savez(tmp_path / "other.npz", **arrays | {"cells.ends": ends(arrays["cells.ends"])})
    with pytest.raises(InputError, match="do not agree"):
        Collection.load(tmp_path / "other.npz")


def test_trusted_labels_set_the_codes_of_the_ranking(model):
    asking, found = blobs(40, seed=2)[1], {}
    for trust in (False, True):
        collection = Collection(model, trust_labels=trust)
        collection.add(ROWS, labels=LABELS)
        collection = pickle.loads(pickle.dumps(copy.copy(collection)))
        found[trust] = LABELS[collection.search(QUERIES, 100)[1]]
        assert (collection.search(ROWS, 1)[1][:, 0] == np.arange(900)).all()
    purity = {trust: np.mean(x == np.median(x, 1)[:, None]) for trust, x in found.items()}
    assert purity[True] > purity[False] and np.mean(found[True] == asking[:, None]) > 0.8


def test_labels_that_the_model_does_not_know_are_only_tags(model, tmp_path):
    plain, tagged = (Collection(model, trust_labels=True) for _ in range(2))
    plain.add(ROWS, labels=LABELS)
    tagged.save(tmp_path / "c")
    tagged = Collection.load(tmp_path / "c")
    tagged.add(ROWS, labels=[[int(label), "on sale"] for label in LABELS])
    same(plain.search(QUERIES), tagged.search(QUERIES))
    with pytest.warns(UserWarning, match="knows none of the labels"):
        Collection(model, trust_labels=True).add(ROWS, labels=["on sale"] * 900)
    with pytest.raises(
        jaxhash.InputError, match="labels of these 900 items disagree with the model"
    ):
        plain.add(ROWS, labels=np.roll(LABELS, 1))
    with pytest.raises(InputError, match="no record of its classes"):
        Collection(jaxhash.fit(0, ROWS, bits=8, method="pca-rr"), trust_labels=True)


def test_long_codes_and_odd_widths_agree_with_brute_force():
    rows = np.random.default_rng(0).normal(size=(700, 70)).astype("f4")
    model = jaxhash.fit(0, rows, bits=100, method="pca-rr")
    collection = Collection(model, 0)
    collection.add(rows)
    distances = collection.search(rows[:20] + 0.5, 30)[0]
    expected = np.sort(hamming(model, rows[:20] + 0.5, rows))[:, :30]
    np.testing.assert_array_equal(distances.astype(int), expected)


@pytest.mark.parametrize("detail", [0, 1, 4])
def test_any_history_gives_the_results_of_one_add(model, detail, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxhash.store.state._WORTH_SORTING", 100)
    monkeypatch.setattr("jaxhash.store.rows._WORTH_DROPPING", 8)
    pieces = Collection(model, detail)
    for step, rows in enumerate(np.split(np.arange(900), [1, 3, 8, 70, 71, 160, 250, 700])):
        pieces.add(ROWS[rows], NAMES[rows], LABELS[rows])
        pieces.remove(pieces.add(ROWS[:99] + 1, [f"x{row}" for row in range(99)], ["gone"] * 99))
        if step == 4:
            pieces.save(tmp_path / "c")
            pieces = Collection.load(tmp_path / "c")
    whole = filled(model, detail, NAMES)
    for search in (
        lambda collection: collection.search(QUERIES, 50, shortlist=60),
        lambda collection: collection.like(NAMES[::50], labels=[1, 2]),
    ):
        (distances, ids), expected = search(pieces), search(whole)
        # A batch's rounding can move a soft code by one of its levels, though it seldom does.
        assert np.mean(ids == expected[1]) > 0.98 and np.mean(distances == expected[0]) > 0.98
    pieces.save(tmp_path / "c")
    assert pieces.ids.tolist() == NAMES.tolist() and b"gone" not in (tmp_path / "c").read_bytes()
    assert "gone" not in np.load(tmp_path / "c")["header"].item()


@pytest.mark.parametrize("detail", [0, 1, 4])
def test_a_stored_item_finds_its_copy_and_never_itself(model, detail):
    collection = filled(model, detail)
    collection.add(ROWS[:1], [1000])
    distances, ids = collection.like([0, 5], 900)
    assert distances[0, 0] < 1e-3 and ids.shape == (2, 900)
    assert 0 not in ids[0] and 5 not in ids[1] and (detail == 0 or ids[0, 0] == 1000)
    assert collection.like(0, allowed=[0, 7, 9])[1].shape == (1, 2)


@pytest.mark.parametrize(
    "ids",
    [np.arange(900)[::-1] * 2, np.arange(900) * 10**15 - 2**62, np.arange(900) + 7, NAMES],
    ids=["dense", "sparse", "consecutive", "text"],
)
def test_filters_by_id_and_label_both_apply(model, ids):
    collection = filled(model, ids=ids)
    collection.remove(ids[:20])
    collection.add(ROWS[:10], ids[:10], LABELS[:10])
    held = np.r_[:10, 20:300]
    found = collection.search(QUERIES[:2], 900, allowed=ids[:300], labels=[0, "3"])[1]
    assert sorted(found[1]) == sorted(ids[held[np.isin(LABELS[held], [0, 3])]])
    assert (ids[0] in collection, ids[10] in collection, len(collection)) == (True, False, 890)
    assert collection.search(QUERIES, allowed=[])[1].shape == (40, 0)
    with pytest.warns(UserWarning, match="no item has the label 'cat'"):
        assert collection.search(QUERIES, labels="cat")[1].shape == (40, 0)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["a", None, "b"], [("a",), (), ("b",)]),
        (np.array([3.0, np.nan, 1]), [(3,), (), (1,)]),
        ([["a", "b"], [], {"b"}], [("a", "b"), (), ("b",)]),
        ([[4, 7], [7, 9], [1, 4]], [(4, 7), (7, 9), (1, 4)]),
        ([[1, 1], [0, 0], [0, 1]], [(0, 1), (), (1,)]),
        (sparse.csr_array([[1, 1], [0, 0], [0, 1]]), [(0, 1), (), (1,)]),
    ],
)
def test_labels_in_any_form(model, labels, expected):
    collection = Collection(model)
    ids = collection.add(ROWS[:3], labels=labels)
    assert [item.labels for item in collection.describe(ids)] == expected


def test_a_dataset_brings_its_ids_labels_and_folder(model):
    collection = Collection(model)
    collection.add(Dataset(ROWS[:2], np.array([1, 0]), None, NAMES[:2], ("a", "b"), image_root="p"))
    assert collection.describe(Path("000")) == [Item("000", ("b",), "p")]


def test_text_stays_as_it_was_given(model, tmp_path):
    ids, collection = [*HOSTILE, "", "007", "7", "a\0", "\udcff"], Collection(model)
    collection.add(ROWS[:9], ids, [[name] for name in ids])
    collection.save(tmp_path / "c")
    for other in (Collection.load(tmp_path / "c"), pickle.loads(pickle.dumps(collection))):
        assert other.search(ROWS[:9], 1)[1][:, 0].tolist() == ids
        assert other.describe(ids) == [Item(name, (name,)) for name in ids]
        assert "7" in other and not any(x in other for x in (7, "a", None, 1.5, ["7"]))


def test_a_copy_and_an_empty_collection(model, tmp_path):
    empty = Collection(model)
    empty.save(tmp_path / "c")
    for collection in (Collection.load(tmp_path / "c"), copy.copy(empty)):
        assert collection.search(QUERIES)[1].shape == (40, 0) and "a" not in collection
        assert collection.add(ROWS[:0]).shape == (0,)
        assert collection.add(ROWS[:2], ["a", "b"]).tolist() == ["a", "b"]
        assert collection.search(QUERIES[:0])[1].shape == (0, 2)
    assert len(empty) == 0


def spoiled(value):
    rows = np.tile(ROWS, (6, 1))
    rows[5000, 3] = value
    return rows


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.add(ROWS[:, 1:]), "wrong feature width"),
        (lambda x: x.add(spoiled(np.nan)), "NaN in row 5000, column 3"),
        (lambda x: x.add(ROWS[:2], [901, 901]), "id 901 is repeated"),
        (lambda x: x.add(ROWS[:2], [901, 3]), "id 3 is already in the collection"),
        (lambda x: x.add(ROWS[:2], [901]), "different row counts"),
        (lambda x: x.add(ROWS[:2], labels=["new"]), "different row counts"),
        (lambda x: x.add(ROWS[:2], ["a", "b"]), "has integer ids"),
        (lambda x: x.add(ROWS[:2], ["a", 901]), "all integers or all text"),
        (lambda x: x.add(ROWS[:2], [1.5, 2.5]), "must be integers"),
        (lambda x: x.remove([0, 900]), "id 900 is not in the collection"),
        (lambda x: x.remove([0, 0]), "id 0 is repeated"),
        (lambda x: x.like(["0"]), "whose ids are integers"),
        (lambda x: x.search(QUERIES[0]), r"row\[None\]"),
        (lambda x: x.search(spoiled(np.inf)), "infinite value in row 5000"),
        (lambda x: x.search(QUERIES, 0), "k must be"),
        (lambda x: x.search(QUERIES, shortlist=0), "shortlist must be"),
        (lambda x: x.search(QUERIES, weight=-1), "weight must not be negative"),
        (lambda x: Collection(x.model, 0).search(QUERIES, weight=1), "weight has no effect"),
        (lambda x: Collection(x.model, 0, trust_labels=True), "trust_labels has no effect"),
        (lambda x: x.search(QUERIES, allowed=LABELS > 0), "mask"),
        (lambda x: x.search(QUERIES, labels=[0.5]), "integer or text"),
        (lambda x: Collection(x.model, 9), "detail must be"),
        (lambda x: Collection("model.npz"), "expected a model"),
    ],
)
def test_a_refused_call_changes_nothing(model, call, message):
    collection = filled(model)
    before = collection.search(QUERIES)
    with pytest.raises(InputError, match=message):
        call(collection)
    same(collection.search(QUERIES), before)
    assert collection.add(ROWS[:1]).tolist() == [900]


def test_damage_is_refused_or_changes_no_result(model, tmp_path):
    collection, path = Collection(model), tmp_path / "c"
    collection.add(ROWS[:70], NAMES[:70], LABELS[:70])
    collection.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 211):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            same(Collection.load(path).search(QUERIES), collection.search(QUERIES))
        except InputError:
            refused += 1
    assert refused > len(whole) / 211 / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "newer"),
        ({"column.signs": np.zeros((900, 2), "u8")}, "do not agree"),
        ({"search.directions": np.zeros((64, 8), "f4")}, "do not agree"),
        ({"column.soft": np.zeros((900, 1), "u1")}, "do not agree"),
        ({"column.tags": np.full(900, 9, "i4")}, "do not agree"),
        ({"model.projection": np.zeros((3, 3), "f4")}, "damaged"),
        ({"header": json.dumps({"kind": "index"})}, "an index file, not a collection file"),
    ],
)
def test_a_file_that_does_not_suit_is_refused(model, tmp_path, change, message):
    filled(model).save(tmp_path / "c")
    np.savez(tmp_path / "other.npz", **dict(np.load(tmp_path / "c")) | change)
    with pytest.raises(InputError, match=message):
        Collection.load(tmp_path / "other.npz")


@pytest.mark.slow
def test_mapped_features_are_not_copied_and_a_file_is_mapped(tmp_path):
    rows = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", "f4", (30_000, 512))
    rows[:] = np.random.default_rng(0).standard_normal(rows.shape, "f4")
    collection = Collection(jaxhash.fit(0, rows[:600], method="pca-rr"))
    collection.add(rows[:1])
    tracemalloc.start()
    collection.add(rows)
    collection.save(tmp_path / "c")
    adding = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop(), tracemalloc.start()
    assert len(Collection.load(tmp_path / "c")) == 30_001
    opening = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = (tmp_path / "c").stat().st_size
    assert adding < rows.nbytes / 2 and opening < size / 5
    Collection(collection.model).save(tmp_path / "empty")
    items = size - (tmp_path / "empty").stat().st_size
    assert items / 30_001 == pytest.approx(collection.bytes_per_item, rel=0.01)


def test_the_first_results_are_scored_as_brute_force_scores_them(model):
    asking = blobs(40, seed=2)[1]
    found = jaxhash.first_results(model, QUERIES, ROWS, asking, LABELS)
    nearest = cosine_distances().argsort(1)[:, :10]
    for name, rows in {"floats": nearest, "collection": filled(model).search(QUERIES)[1]}.items():
        hits = LABELS[rows] == asking[:, None]
        assert found[name][:2] == pytest.approx((hits[:, 0].mean(), hits.mean()))
    codes = jaxhash.encode(model, QUERIES), jaxhash.encode(model, ROWS)
    assert found["codes"][1:] == (jaxhash.precision_at_k(*codes, asking, LABELS, 10), 2)
    for classes in (4, 300):
        matrices = (np.eye(classes)[x] for x in (asking, LABELS))
        assert jaxhash.first_results(model, QUERIES, ROWS, *matrices) == found


@pytest.mark.parametrize("kind", [int, str])
def test_first_results_ignore_the_ids_of_a_data_set(kind):
    features, labels = blobs()
    data = jaxhash.Dataset(features, labels, ids=np.arange(len(labels))[::-1].astype(kind))
    queries, database = data.select(slice(50)), data.select(slice(50, None))
    model = jaxhash.fit(0, data, bits=12, anchors=40)
    found, expected = (
        jaxhash.first_results(model, *sides, queries.labels, database.labels)
        for sides in ((queries, database), (features[:50], features[50:]))
    )
    assert found == expected and found["collection"].precision_at_10 > 0.8
    with pytest.raises(jaxhash.InputError, match="not rows of the data set"):
        data.select([len(labels)])


def test_a_large_files_model_is_checked_before_it_is_used(model, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.store.file._CHECKED_AT_ONCE", 0)
    filled(model).save(path := tmp_path / "c")
    whole = path.read_bytes()
    for name, array in np.load(path).items():
        if name.startswith(("model.", "rotation.", "search.", "geometry.")) and array.size > 9:
            place = whole.index(array.tobytes(), whole.index(name.encode())) + 8
            damaged = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
            (tmp_path / "other").write_bytes(damaged)
            with pytest.raises(InputError, match=f"{name}.npy fails its checksum"):
                Collection.load(tmp_path / "other")


def test_a_file_that_was_never_loaded_is_not_replaced(model, tmp_path):
    first = Collection(model)
    first.add(ROWS)
    first.save(tmp_path / "c")
    with pytest.raises(InputError, match="overwrite=True"):
        Collection(model).save(tmp_path / "c")
    assert len(Collection.load(tmp_path / "c")) == len(ROWS)
    Collection(model).save(tmp_path / "c", overwrite=True)
    assert len(Collection.load(tmp_path / "c")) == 0


def test_within_misses_no_item_and_the_shortlist_grows_with_the_items(model):
    collection = Collection(model)
    collection.add(blobs(9000, seed=3)[0])
    distances, _ = collection.search(QUERIES[:3], k=9000, shortlist=9000)
    limit = distances[0, 300]
    found = collection.within(QUERIES[:3], limit)
    assert [len(ids) for _, ids in found] == (distances <= limit).sum(1).tolist()
    sizes = [collection._search._settings(None, None, 10, x)[2] for x in (9000, 50_000, 10**6)]
    assert sizes == [290, 580, 957]
