import numpy as np
import pytest
from scipy import sparse
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxhash
from tests.support import blobs, small


@pytest.mark.slow
@pytest.mark.parametrize("embed", [False, True])
def test_check_estimator(embed):
    # These two allow less than float32's rounding. test_embed.py checks the same, within it.
    too_exact = ["check_methods_sample_order_invariance", "check_methods_subset_invariance"]
    expected = dict.fromkeys(too_exact, "rounding") if embed else None
    results = check_estimator(
        jaxhash.HashTransformer(8, method="s2dhmlr", anchors=10, embed=embed),
        expected_failed_checks=expected,
        on_skip=None,
    )
    assert sum(result["status"] == "passed" for result in results) > 35


def test_it_classifies_in_a_pipeline():
    hashing = jaxhash.HashTransformer(12, anchors=40)
    pipeline = make_pipeline(StandardScaler(), hashing, KNeighborsClassifier(metric="hamming"))
    assert pipeline.fit(*blobs()).score(*blobs(seed=1)) > 0.9


def test_packed_output_is_what_encode_gives():
    features, labels = blobs()
    ours = jaxhash.HashTransformer(12, anchors=40, packed=True).fit_transform(features, labels)
    model = jaxhash.fit(0, features, labels, **small("s2d-boost"))
    np.testing.assert_array_equal(ours, jaxhash.encode(model, features))
    assert jaxhash.mean_average_precision(ours, ours, labels, labels) > 0.8
    columns = jaxhash.HashTransformer(12, anchors=40).fit_transform(features, labels)
    np.testing.assert_array_equal(columns, jaxhash.unpack(ours, 12) > 0)


def test_a_marker_and_empty_sparse_rows_are_both_no_label():
    features, labels = blobs()
    labels = np.where(np.arange(len(labels)) < 50, -1, labels)
    marked = jaxhash.HashTransformer(12, anchors=40, unlabelled=-1).fit_transform(features, labels)
    matrix = sparse.csr_array(labels[:, None] == np.unique(labels)[1:])
    empty = jaxhash.HashTransformer(12, anchors=40).fit_transform(features, matrix)
    np.testing.assert_array_equal(marked, empty)
    assert (
        jaxhash.mean_average_precision(*[np.packbits(empty, axis=1)[50:]] * 2, *[labels[50:]] * 2)
        > 0.8
    )
