import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.methods._s2d import soft
from jaxhash.solvers import kernel
from tests.support import blobs, score, small


def test_the_scores_are_those_of_leaving_each_row_out(monkeypatch):
    monkeypatch.setattr(soft, "_RIDGES", (0.3,))
    features, labels = blobs()
    labels, start = np.eye(4, dtype="f4")[labels], kernel.init(features[:40])
    classify = jax.jit(lambda *given: soft.classify.__wrapped__(*given))
    scores = classify(start, features, labels)[1]
    for row in (0, 200):
        without = classify(start, features, labels * (np.arange(301) != row)[:, None])[0]
        np.testing.assert_allclose(scores[row], without(features)[row], atol=2e-3)


@pytest.mark.slow
def test_soft_codewords_gain_on_few_noisy_rows_and_save(tmp_path):
    def noisy(seed=0):
        return blobs(seed=seed, spread=1.3)

    fit = jaxhash.Trainer(0, *noisy()).fit(**small("s2d-refine"))
    assert fit.history["soft"]
    boosted = jaxhash.fit(0, *noisy(), **small("s2d-boost"))
    assert score(fit.model, noisy) > score(boosted, noisy) + 0.02
    jaxhash.save(fit.model, tmp_path / "m.npz")
    assert score(jaxhash.load(tmp_path / "m.npz"), noisy) == score(fit.model, noisy)


@pytest.mark.parametrize(("dimensions", "classes"), [(512, 10), (384, 150), (20, 300)])
def test_encoding_takes_less_than_twice_the_arithmetic(dimensions, classes):
    anchors = soft.affordable_anchors(1000, dimensions, classes, 32)
    work = anchors * (dimensions + classes) + classes * (dimensions + 32)
    assert 1.4 < work / (1000 * (dimensions + 32)) < 2
