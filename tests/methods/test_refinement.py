import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.base.compiling import jit, quickly_compiled
from jaxhash.methods import refinement
from jaxhash.methods._s2d.losses import ranking_loss
from tests import reference
from tests.support import blobs, hidden_rule, score, small


@pytest.mark.slow
def test_refinement_improves_retrieval_at_the_same_cost_of_encoding():
    boosted = jaxhash.fit(0, *hidden_rule(), **small("s2d-boost"))
    fit = jaxhash.Trainer(0, *hidden_rule()).fit(**small("s2d-refine", noise=0.3))
    assert fit.history["kept"]
    assert score(fit.model, hidden_rule) > score(boosted, hidden_rule) + 0.1
    shapes = [jax.tree.map(np.shape, model.function) for model in (boosted, fit.model)]
    assert shapes[0] == shapes[1]


def test_a_refinement_that_does_harm_gives_back_the_boosted_model():
    features, labels = blobs()
    fit = jaxhash.Trainer(0, features, labels).fit(**small("s2d-refine", learning_rate=1e4))
    boosted = jaxhash.fit(0, features, labels, **small("s2d-boost"))
    assert not fit.history["kept"]
    np.testing.assert_array_equal(*(jaxhash.encode(x, features) for x in (fit.model, boosted)))


def test_on_few_rows_no_held_out_row_is_an_anchor_and_the_result_learns_from_all(monkeypatch):
    runs = []

    def watched(program, *static):
        quick = quickly_compiled(program, *static)
        return (lambda *x: runs.append(x) or quick(*x)) if program is refinement.run else quick

    monkeypatch.setattr("jaxhash.methods._s2d.refined.quickly_compiled", watched)
    jaxhash.fit(0, *hidden_rule(), **small("s2d-refine", noise=0.3, refinement="descent"))
    assert [len(train.features) for _, _, train, *_ in runs] == [241, 301]
    _, start, _, held_out, *_ = runs[0]
    assert (reference.unit_rows(held_out.features) @ start.kernel.anchors.T).max() < 0.999


def test_the_ranking_loss_is_zero_only_for_a_perfect_ranking():
    labels = np.eye(2, dtype="f4")[np.arange(16) % 2]
    perfect, useless = (2 * labels - 1), np.repeat([[1.0, 1], [-1, -1]], 8, axis=0)
    assert jit(ranking_loss)(perfect, labels) < 0.01
    assert jit(ranking_loss)(useless, labels) > 0.4
