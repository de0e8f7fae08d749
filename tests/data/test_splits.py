import numpy as np
import pytest

import jaxhash
from jaxhash.data import Split
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import carve_validation, hold_out_classes, make_split
from tests.support import blobs, tags

LABELS = as_labels(blobs()[1])


def test_a_split_is_seeded_and_keeps_queries_apart():
    split = make_split(LABELS, 3, queries=50, train_size=100)
    assert list(map(len, split)) == [100, 50, 251]
    assert set(split.train) <= set(split.database) == set(range(301)) - set(split.query)
    np.testing.assert_array_equal(make_split(LABELS, 3, queries=50).query, split.query)
    assert set(make_split(LABELS, 4, queries=50).query) != set(split.query)
    inner = carve_validation(LABELS, split, 3)
    assert set(inner.query) | set(inner.train) == set(split.train)
    assert set(inner.query).isdisjoint([*inner.train, *inner.database])


def test_a_stored_split_stands_unless_queries_are_asked_for():
    stored = Split(np.arange(200), np.arange(290, 301), np.arange(290))
    assert all(map(np.array_equal, make_split(LABELS, 0, stored=stored), stored))
    assert len(make_split(LABELS, 0, stored=stored, queries=30).query) == 30


def test_a_row_with_no_label_is_never_drawn_as_a_query():
    labels = tags()[1]
    assert not labels.any(1).all()
    assert labels[make_split(as_labels(labels), 0).query].any(1).all()


def test_unseen_classes_never_reach_training():
    labels = tags()[1]
    split, unseen = hold_out_classes(
        as_labels(labels), make_split(as_labels(labels), 0), 0, share=0.5
    )
    assert len(unseen) == 2 and not labels[split.train][:, unseen].any()
    assert labels[[*split.query, *split.database]][:, unseen].any(1).all()


@pytest.mark.parametrize("sizes", [{"queries": 301}, {"train_size": 300}])
def test_sizes_that_do_not_fit_are_refused(sizes):
    with pytest.raises(ValueError, match=r"leave nothing|rows are left"):
        make_split(LABELS, 0, **sizes)


def test_each_class_gives_its_share_anew_for_each_seed():
    labels = np.repeat([5, 6, 7], [40, 100, 400])
    splits = [make_split(labels, x, queries=30, train_size=62, per_class=True) for x in (0, 1)]
    for train, query, database in splits:
        assert np.bincount(labels[query])[5:].tolist() == [10, 10, 10]
        assert np.bincount(labels[train])[5:].tolist() == [20, 21, 21]
        assert np.isin(train, database).all() and sorted([*query, *database]) == [*range(540)]
    assert splits[0].query.tolist() != splits[1].query.tolist()
    with pytest.raises(jaxhash.InputError, match=r"class 5 has 30 rows left.* share of 50"):
        make_split(labels, queries=30, train_size=150, per_class=True)
    with pytest.raises(jaxhash.InputError, match="too few for 3 classes"):
        make_split(labels, queries=2, per_class=True)


def test_shares_by_class_take_whole_groups_and_rows_with_several_labels():
    labels, groups = np.repeat([0, 1], [60, 600]), np.arange(660) // 3
    train, query, _ = make_split(labels, queries=20, train_size=60, groups=groups, per_class=True)
    assert np.bincount(labels[query]).tolist() == [12, 12]
    assert np.bincount(labels[train]).tolist() == [30, 30]
    assert not np.isin(groups[query], groups[train]).any()
    tags = np.random.default_rng(0).random((900, 3)) < [0.04, 0.3, 0.8]
    query = make_split(tags, queries=45, per_class=True).query
    assert len(query) == 45 and tags[query].sum(0).min() >= 15
