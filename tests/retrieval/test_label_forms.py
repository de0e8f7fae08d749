"""Class ids, matrices and sparse sets of many classes all score alike."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxhash
from tests.support import tags

FEATURES, LABELS = tags()
CODES = np.packbits(FEATURES > 1, axis=1, bitorder="little")


def widened(labels):
    return sparse.hstack([sparse.csr_array((len(labels), 10**6)), sparse.csr_array(labels)])


@pytest.mark.parametrize("ties", ["expected", "index"])
@pytest.mark.parametrize("devices", [1, 4])
@pytest.mark.slow
def test_sets_among_a_million_classes_score_as_their_matrix(ties, devices):
    mesh = jax.make_mesh((4,), ("data",)) if devices > 1 else None
    dense, sets = (
        jaxhash.mean_average_precision(CODES, CODES, labels, labels, 50, ties, mesh=mesh)
        for labels in (LABELS, widened(LABELS))
    )
    assert sets == pytest.approx(dense) and dense > 0.4


def test_asymmetric_scores_agree_too():
    dense, sets = (
        jaxhash.asymmetric_mean_average_precision(
            FEATURES[:20] - 1, CODES, form(LABELS[:20]), form(LABELS)
        )
        for form in (np.asarray, widened)
    )
    assert sets == pytest.approx(dense) and dense > 0.3


def test_two_rows_with_no_label_are_not_relevant_to_each_other():
    codes = np.zeros((2, 1), np.uint8)
    assert jaxhash.mean_average_precision(codes, codes, [None, "a"], [None, "a"]) == pytest.approx(
        0.375
    )
