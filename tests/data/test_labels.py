"""The one parser of labels, and the names that it keeps."""

from dataclasses import replace

import numpy as np
import pytest

import jaxhash
from jaxhash import Dataset, InputError, Split
from jaxhash.data.labels import as_labels
from jaxhash.data.views import join_views
from tests.support import blobs, small


def each(labels):
    names = labels.class_names()
    return [tuple(names[x] for x in row if x >= 0) for row in labels.columns().tolist()]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([7, 3, None], [(7,), (3,), ()]),
        ([["b"], ["a"]], [("b",), ("a",)]),
        ([[0, 1], [1, 1]], [(1,), (0, 1)]),
        ([["sky", "sea"], ["sea", "sea"]], [("sky", "sea"), ("sea",)]),
        ([[9, "9", 2.0], None, "sky", {"b", "a"}], [(9, "9", 2), (), ("sky",), ("a", "b")]),
        ([[], []], [(), ()]),
    ],
)
@pytest.mark.parametrize("prefer_lists", [False, True])
def test_each_form_gives_each_rows_classes_in_order(given, expected, prefer_lists):
    assert each(as_labels(given, prefer_lists=prefer_lists)) == expected


def test_other_numbers_in_rows_of_one_length_are_lists_only_on_request():
    assert each(as_labels([[5, 0], [1, 2]], prefer_lists=True)) == [(5, 0), (1, 2)]
    with pytest.raises(InputError, match="row 0 has 5"):
        as_labels([[5, 0], [1, 2]])


def test_names_follow_ids_through_selection():
    labels = as_labels([2, 0, -1, 5]).named(["cat", "cow", "dog"]).without(-1)
    assert each(labels[1:]) == [("cat",), (), (5,)]
    assert each(as_labels([["a", "?"], ["b"]]).without("?")) == [("a",), ("b",)]


def test_lists_that_share_no_name_are_never_relevant():
    codes = np.uint8([[0], [1]])
    labels = [["a"], ["a", "b"]], [["c"], ["c", "d"]]
    assert jaxhash.mean_average_precision(codes, codes, *labels) == 0


@pytest.mark.slow
def test_a_fit_to_lists_of_names_is_the_fit_to_their_matrix():
    features, ids = blobs()
    matrix = np.eye(ids.max() + 1, dtype=bool)[ids]
    matrix[::5, 0] = True
    lists = [[f"class {x:02}" for x in np.flatnonzero(row)] for row in matrix]
    models = (jaxhash.fit(0, features, x, **small("s2d-boost")) for x in (lists, matrix))
    np.testing.assert_array_equal(*(jaxhash.encode(model, features) for model in models))


def test_views_are_paired_by_their_ids():
    rows, ids, order = np.arange(5.0)[:, None], np.array(list("abcde")), np.array([3, 0, 4, 1, 2])
    first = Dataset(rows, np.arange(5) % 2, Split(*np.split(np.arange(5), [2, 3])), ids)
    split = Split(np.array([1, 3]), np.array([4]), np.array([0, 2]))
    other = replace(first.select(order), split=split)
    for view in (other, replace(other, ids=np.char.add(other.ids, ".txt"))):
        assert join_views({"x": first, "y": view}).features.tolist() == (rows * [1, 1]).tolist()
    with pytest.raises(InputError, match="only one has the id 'd', 'f'"):
        join_views({"x": first, "y": replace(other, ids=np.array(list("faebc")))})
    with pytest.raises(InputError, match="another view has no ids"):
        join_views({"x": first, "y": other, "z": rows})
    with pytest.raises(InputError, match="no id in common"):
        join_views({"x": first, "y": replace(first, ids=order)})
