import numpy as np
import pytest
from scipy.linalg import eigh, subspace_angles

import jaxhash
from jaxhash.methods._s2d import metric
from tests import reference
from tests.support import blobs, identities, score, small


def test_the_directions_are_those_of_shrunk_discriminant_analysis():
    features, labels = blobs()
    rows, matrix = reference.unit_rows(features), np.eye(4, dtype="f4")[labels]
    within = sum(np.cov(rows[labels == k].T, bias=True) * np.sum(labels == k) for k in range(4))
    expected = eigh(np.cov(rows.T), within + 0.3 * np.trace(within) / 10 * np.eye(10))[1][:, -3:]
    found = metric.scatter(features, matrix, np.arange(301), True, 12, partly=False)
    assert subspace_angles(metric.whitening(found, 0.3, 0)[:, :3], expected).max() < 2e-3


@pytest.mark.slow
def test_it_beats_itq_on_classes_that_it_never_met():
    def strangers(seed):
        return identities(seed=seed, classes_from=1)

    itq, ours = (
        score(jaxhash.fit(0, *identities(), **small(method)), strangers)
        for method in ("pca-itq", "s2d-open")
    )
    assert ours > itq + 0.1
