import numpy as np
import pytest

import jaxhash
from jaxhash.base.label_matrix import LabelSets
from jaxhash.data.labels import as_labels
from jaxhash.methods import _anchors
from jaxhash.methods._s2d import refined
from jaxhash.solvers import kernel
from tests.support import blobs, identities, small, tags, two_views


def unit(rows):
    return rows / np.linalg.norm(rows.astype("f8"), axis=1, keepdims=True)


def class_wise_means(anchors, anchor_labels, rows, labels):
    """The definition, in float64."""
    owned = [[] for _ in anchors]
    for row, own in zip(rows, labels, strict=True):
        if allowed := np.flatnonzero((anchor_labels & own).any(1)).tolist():
            owned[min(allowed, key=lambda x: np.sum((anchors[x] - row) ** 2))].append(row)
    return np.array([np.mean(x or [anchor], 0) for x, anchor in zip(owned, anchors, strict=True)])


def kernel_of(*data, method="s2d-boost", **options):
    return jaxhash.fit(0, *data, **small(method, **options)).function.kernel


def check_moved(moved, published, features, labels, moves=2, narrowing=0.4):
    rows, labels = unit(features), as_labels(labels).dense()
    first = (np.asarray(published.anchors) @ rows.T).argmax(1)
    np.testing.assert_allclose(published.anchors, rows[first], atol=1e-5)
    expected = rows[first]
    for _ in range(moves):
        expected = class_wise_means(expected, labels[first], rows, labels)
    np.testing.assert_allclose(moved.anchors, expected, atol=1e-5)
    assert moved.gamma == pytest.approx(published.gamma / narrowing)


@pytest.mark.parametrize("as_sets", [False, True])
def test_each_anchor_moves_to_the_mean_of_its_rows(as_sets):
    features, labels = tags(1100)  # more than a block, and some rows have no label
    given = LabelSets(as_labels(labels).columns(), 4) if as_sets else labels.astype("f4")
    start = kernel.init(features[:40])
    check_moved(kernel.move(start, features, given, given[:40]), start, features, labels, 1, 0.5)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (blobs, {}),
        (blobs, {"stream": True}),
        (blobs, {"method": "fsdh"}),
        (tags, {"method": "fsdh"}),
    ],
)
@pytest.mark.slow
def test_fits_move_the_anchors_unless_told_not_to(make, options):
    data = make()
    check_moved(kernel_of(*data, **options), kernel_of(*data, **options, move_anchors=False), *data)


@pytest.mark.slow
def test_anchors_move_among_many_classes():
    data = identities()
    check_moved(kernel_of(*data), kernel_of(*data, move_anchors=False), *data)


@pytest.mark.slow
def test_each_view_moves_its_own_anchors():
    views, labels = two_views()
    both = [
        jaxhash.fit_views(0, views, labels, **small("s2d-boost", move_anchors=x))
        for x in (True, False)
    ]
    for name, features in views.items():
        check_moved(*(models[name].function.kernel for models in both), features, labels)


def test_a_sample_moves_the_anchors_of_many_rows(monkeypatch):
    monkeypatch.setattr(_anchors, "MOST_TO_MOVE", 64)
    moved, published = (kernel_of(*blobs(), move_anchors=x).anchors for x in (True, False))
    assert 0 < np.sum(np.abs(moved - published).max(1) > 1e-4) <= 64 - 40


@pytest.mark.parametrize("method", ["s2d-boost", jaxhash.variant("fsdh", "Old", preset="paper")])
def test_the_paper_preset_keeps_the_anchors_on_rows(method):
    anchors = kernel_of(*blobs(), method=method, preset="paper").anchors
    np.testing.assert_array_equal(anchors, kernel_of(*blobs(), move_anchors=False).anchors)


@pytest.mark.slow
def test_the_kernel_is_the_published_one_if_every_row_is_an_anchor():
    moved, published = (kernel_of(*blobs(40), move_anchors=x) for x in (True, False))
    np.testing.assert_array_equal(moved.anchors, published.anchors)
    assert moved.gamma == published.gamma


@pytest.mark.parametrize("supervised", [True, False])
def test_labels_shape_the_kernel_of_a_users_method_only_if_it_is_supervised(supervised):
    @jaxhash.define_method(kernel=True, supervised=supervised)
    def mine(key, kernel_map, problem, bits):
        return jaxhash.KernelHash(kernel_map, np.eye(40, bits, dtype="f4"), np.zeros(bits, "f4"))

    expected = kernel_of(*blobs(), move_anchors=supervised).anchors
    np.testing.assert_allclose(kernel_of(*blobs(), method=mine).anchors, expected, atol=1e-6)


@pytest.mark.parametrize("few", [True, False])
@pytest.mark.slow
def test_held_out_rows_do_not_shape_the_anchors_that_they_judge(monkeypatch, few):
    judged, shift = [], 0

    class Shifted(refined.HeldOut):
        def __init__(self, data, *arguments):
            super().__init__(data, *arguments)
            self.few = few
            held = self.rows.features[self.trained :]
            data.features[np.isin(data.features[:, 0], held[:, 0])] += shift
            held += shift

        def scores(self, function):
            judged.append(np.asarray(function.kernel.anchors))
            return super().scores(function)

    monkeypatch.setattr(refined, "HeldOut", Shifted)
    monkeypatch.setattr(refined, "_LITTLE_LEFT", 2)
    for shift in (0, 1):  # noqa: B007
        kernel_of(*blobs(), method="s2d-refine", refinement="soft")
    assert len(judged) == 4  # soft codewords and boosting, twice
    for before, after in zip(judged[:2], judged[2:], strict=True):
        np.testing.assert_array_equal(before, after)
