"""Related rows stay on one side of every split, and so do copies."""

import json
from dataclasses import replace

import numpy as np
import pytest

import jaxhash
from jaxhash import Dataset, InputError, Split, load_dataset, make_split
from jaxhash.data import groups as grouping
from jaxhash.data.views import join_views
from jaxhash.experiment import protocol as protocols
from jaxhash.experiment.protocol import Protocol
from jaxhash.experiment.settings import ProtocolSettings

_GENERATOR = np.random.default_rng(0)
GROUPS = _GENERATOR.integers(0, 100, 400)
LABELS = np.where(np.arange(400) % 40, GROUPS % 8, (GROUPS + 1) % 8)  # a few groups are mixed
FEATURES = _GENERATOR.normal(size=(400, 8)).round(4)
DATA = Dataset(FEATURES, LABELS, groups=GROUPS)
QUICK = {"bits": 8, "trials": 1, "method": "pca-rr", "progress": False}


def apart(rows, *others):
    return len(rows) and not np.isin(GROUPS[rows], GROUPS[np.concatenate(others)]).any()


def is_whole(rows):
    return np.isin(GROUPS, GROUPS[rows]).sum() == len(rows)


def notes(dataset, **settings):
    protocol = Protocol(dataset, ProtocolSettings(**settings))
    return " ".join(protocol.notes)


@pytest.mark.parametrize("seed", range(3))
def test_sizes_are_rounded_up_to_whole_groups(seed):
    split = make_split(LABELS, seed, queries=50, train_size=120, groups=GROUPS)
    assert apart(split.query, split.train, split.database)
    assert all(map(is_whole, split))
    largest = np.bincount(GROUPS).max()
    assert 50 <= len(split.query) < 50 + largest
    assert 120 <= len(split.train) < 120 + largest
    renamed = make_split(LABELS, seed, queries=50, train_size=120, groups=[f"p{x}" for x in GROUPS])
    assert all(map(np.array_equal, split, renamed))


def test_groups_of_one_row_change_nothing():
    splits = (make_split(LABELS, train_size=99, groups=x) for x in (None, np.arange(400)))
    assert all(map(np.array_equal, *splits))


def test_unlabelled_rows_of_a_query_group_are_not_trained_on():
    split = make_split(np.where(np.arange(400) % 2, LABELS, np.nan), groups=GROUPS)
    assert (split.query % 2).all()
    assert apart(split.query, split.train)


def test_a_group_with_most_rows_is_never_the_queries():
    groups = np.maximum(np.arange(400) // 40, 7)
    assert all(make_split(LABELS, x, queries=9, groups=groups).query[0] >= 320 for x in range(12))


def test_validation_shares_no_group_with_any_seeds_queries(monkeypatch):
    monkeypatch.setattr(protocols, "_MOST_VALIDATION_ROWS", 60)
    protocol = Protocol(DATA, ProtocolSettings())
    tests = tuple(protocol.test(seed) for seed in range(2))
    inner = protocol.validation(tests[0], tests).split
    assert apart(inner.query, inner.train, inner.database)
    assert all(apart(test.split.query, *inner) for test in tests)
    assert len(inner.database) < len(inner.train)
    assert is_whole(inner.database)


def test_unseen_classes_share_no_group_with_training():
    protocol = Protocol(DATA, ProtocolSettings(unseen_classes=0.25))
    test = protocol.test(0)
    for train, query, database in (test.split, protocol.unseen_validation(test).split):
        assert apart(train, query, database)
        assert apart(query, database)


def test_a_stored_split_that_parts_a_group_is_refused():
    stored = Split(np.arange(300), np.arange(300, 400), np.arange(300))
    with pytest.raises(jaxhash.InputError, match="100 queries share a group"):
        make_split(LABELS, stored=stored, groups=GROUPS)
    with pytest.raises(jaxhash.InputError, match="share a group"):
        notes(replace(DATA, split=stored))
    assert not notes(replace(DATA, split=stored), queries=50)
    assert not notes(replace(DATA, split=make_split(LABELS, groups=GROUPS)))


@pytest.mark.parametrize(
    ("groups", "fault"),
    [
        (GROUPS[1:], r"each of the 400 rows, but has the shape \(399,\)"),
        ([*GROUPS[1:], None], "no value for row 399"),
        (np.r_[np.nan, GROUPS[1:]], "no value for row 0"),
        (np.zeros(400), "all rows in one group"),
        (np.arange(400) < 5, "too few groups"),
        ("patient", "there is no file 'patient'"),
    ],
)
def test_bad_groups(groups, fault):
    with pytest.raises(InputError, match=fault):
        jaxhash.tune(FEATURES, LABELS, groups=groups, **QUICK)


@pytest.fixture
def table(tmp_path):
    header = ",".join([*(f"f{x}" for x in range(8)), "patient", "label"])
    np.savetxt(
        tmp_path / "d.csv", np.c_[FEATURES, GROUPS, LABELS], "%g", ",", header=header, comments=""
    )
    return tmp_path / "d.csv"


def test_groups_are_read_from_a_column_a_key_or_a_file(table, tmp_path):
    np.savez(arrays := tmp_path / "d.npz", x=FEATURES, y=LABELS, patient=GROUPS)
    np.save(tmp_path / "g.npy", GROUPS)
    np.savetxt(tmp_path / "g.txt", GROUPS, "ward %d", header="who", comments="")
    sources = (table, "patient"), (arrays, "patient"), *((arrays, x) for x in tmp_path.glob("g.*"))
    for path, groups in sources:
        data = load_dataset(path, groups=groups)
        assert data.features.shape == (400, 8)
        assert np.array_equal(*(grouping.as_groups(x, 400) for x in (data.groups, GROUPS)))
    assert np.array_equal(data.select([3, 1]).groups, data.groups[[3, 1]])
    for path, keywords, fault in [
        (table, {"groups": "patient", "features": "f0:patient"}, "features includes the groups"),
        (table, {"groups": "f*"}, "groups must name one column"),
        (arrays, {"groups": "ward"}, 'groups="ward" is not among the arrays'),
        (arrays, {"groups": table}, "several columns"),
        (table, {"groups": arrays}, "one array or column"),
    ]:
        with pytest.raises(InputError, match=fault):
            load_dataset(path, **keywords)


@pytest.mark.slow
def test_a_study_resumes_only_with_the_same_groups(table, tmp_path, command):
    flags = "sweep", "--data", table, "--method", "pca-rr", "--bits", 8, "--out", tmp_path / "run"
    command(*flags, "--groups", "patient")
    record = json.loads((tmp_path / "run/results.json").read_text())["protocol"]
    assert "(random split, 100 groups)" in protocols.describe(record)
    same = {"features_key": "f*", "out": tmp_path / "run", **QUICK}
    jaxhash.tune(table, groups=-GROUPS, **same)
    for other in (None, GROUPS // 2):
        with pytest.raises(InputError, match=r"differs in .*groups"):
            jaxhash.tune(table, groups=other, **same)


def test_copies_are_found_across_blocks_and_in_any_view(monkeypatch):
    monkeypatch.setattr(grouping, "_VALUES_AT_ONCE", 100)
    copies, expected = np.asfortranarray(FEATURES[GROUPS]), grouping.as_groups(GROUPS, 400)
    assert grouping.related_rows(copies).tolist() == expected.tolist()
    views = join_views({"image": copies, "text": FEATURES})
    assert grouping.related_rows(views.features, [8, 8]).tolist() == expected.tolist()
    assert grouping.related_rows(FEATURES) is None


@pytest.mark.parametrize(
    "dataset", [Dataset(FEATURES[GROUPS], LABELS), Dataset(FEATURES, LABELS, ids=GROUPS)]
)
def test_copies_and_repeated_ids_stay_on_one_side(dataset):
    protocol = Protocol(dataset, ProtocolSettings())
    test = protocol.test(0)
    for task in (test, protocol.validation(test)):
        assert apart(task.split.query, task.split.train, task.split.database)
    assert "keeps them together" in notes(dataset)
    assert all(map(np.array_equal, make_split(dataset), test.drawn))


def test_a_stored_split_keeps_its_copies_and_counts_them():
    stored = Split(np.arange(300), np.arange(300, 400), np.arange(300))
    protocol = Protocol(Dataset(FEATURES[GROUPS], LABELS, split=stored), ProtocolSettings())
    test = protocol.test(0)
    assert test.split.query.tolist() == stored.query.tolist()
    assert protocol.record(test)["copied_queries"] == np.isin(GROUPS[300:], GROUPS[:300]).sum()


def test_hidden_test_labels_are_refused():
    stored = Split(np.arange(300), np.arange(300, 400), np.arange(300))
    hidden = Dataset(FEATURES, np.where(np.arange(400) < 300, LABELS, 0), split=stored)
    with pytest.raises(InputError, match="as if their labels were hidden"):
        jaxhash.tune(hidden, **QUICK)


def test_noise_with_copies_scores_as_chance():
    scores = jaxhash.tune(FEATURES[GROUPS], GROUPS % 2, **QUICK).scores
    assert scores["test_map"] < scores["chance"] + 0.1


@pytest.mark.parametrize("blank", ["", "NA", "NULL", "#N/A", "None"])
def test_no_way_to_write_a_blank_is_a_group(blank):
    with pytest.raises(InputError, match="no value for row 1"):
        grouping.as_groups(["a", blank, "b", blank], 4)
