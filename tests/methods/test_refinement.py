import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.base.compiling import jit
from jaxhash.methods import refinement
from jaxhash.methods._s2d import refined
from jaxhash.methods._s2d.losses import ranking_loss
from jaxhash.methods.descent import draw_on_host
from tests import reference
from tests.support import blobs, hidden_rule, score, small


def test_refinement_improves_retrieval_at_the_same_cost_of_encoding():
    boosted = jaxhash.fit(1, *hidden_rule(), **small("s2d-boost"))
    fit = jaxhash.Trainer(1, *hidden_rule()).fit(**small("s2d-refine", noise=0.3))
    assert fit.history["kept"]
    assert score(fit.model, hidden_rule) > score(boosted, hidden_rule) + 0.1
    shapes = [jax.tree.map(np.shape, model.function) for model in (boosted, fit.model)]
    assert shapes[0] == shapes[1]


@pytest.mark.slow
def test_a_refinement_that_does_harm_gives_back_the_boosted_model():
    features, labels = blobs()
    fit = jaxhash.Trainer(0, features, labels).fit(**small("s2d-refine", learning_rate=1e4))
    boosted = jaxhash.fit(0, features, labels, **small("s2d-boost"))
    assert not fit.history["kept"]
    np.testing.assert_array_equal(*(jaxhash.encode(x, features) for x in (fit.model, boosted)))


@pytest.mark.slow
def test_on_few_rows_no_held_out_row_is_an_anchor_and_the_result_learns_from_all(monkeypatch):
    runs, stages = [], refined._stages
    monkeypatch.setattr(refined, "_stages", lambda *x: runs.append(x) or stages(*x))
    jaxhash.fit(1, *hidden_rule(), **small("s2d-refine", noise=0.3))
    assert [rows for *_, rows in runs] == [241, 301]
    job, start, _ = runs[0]
    held = reference.unit_rows(job.split.rows.features[241:])
    assert (held @ start.kernel.anchors.T).max() < 0.999


@pytest.mark.slow
@pytest.mark.parametrize(("clear_gain", "boosted_on"), [(0.05, [200, 200]), (1.0, [200, 241])])
def test_on_many_rows_the_start_sees_a_part_and_a_small_gain_is_checked(
    monkeypatch, clear_gain, boosted_on
):
    monkeypatch.setattr(refined, "FEW_ROWS", 0)
    monkeypatch.setattr(refined, "START_ROWS", 200)
    monkeypatch.setattr(refined, "MANY_ROWS", 200)
    monkeypatch.setattr(refined, "_LARGE_STEPS", 120)
    monkeypatch.setattr(refined, "_CLEAR_GAIN", clear_gain)
    sizes, boost = [], refined._Job.boost
    monkeypatch.setattr(refined._Job, "boost", lambda *x: sizes.append(len(x[1])) or boost(*x))
    fit = jaxhash.Trainer(1, *hidden_rule()).fit(**small("s2d-refine", noise=0.3, steps=None))
    assert sizes == boosted_on  # the descent's start, and then its rival
    assert (len(fit.history["loss"]), fit.history["soft"]) == (120, False)
    boosted = jaxhash.fit(0, *hidden_rule(), **small("s2d-boost"))
    assert score(fit.model, hidden_rule) > score(boosted, hidden_rule) + 0.05


@pytest.mark.slow
def test_a_stage_in_pieces_descends_as_one_program_does():
    features, labels = hidden_rule()
    rows = refinement.Rows(features, np.eye(4, dtype="f4")[labels])
    start = jaxhash.fit(0, features, labels, **small("s2d-boost")).function
    draws = draw_on_host(np.random.default_rng(0), features.shape, 130)
    slow = refinement.Hyperparameters(1e-3, 1e-3)  # so that rounding does not grow
    arguments = start, refinement.init(start, rows), rows, rows, tuple(draws), slow, 130
    in_pieces, whole = (f(*arguments)[2] for f in (refinement.run_stage, jit(refinement.run_stage)))
    assert in_pieces.shape == (130,)
    np.testing.assert_allclose(in_pieces, whole, atol=1e-3)


def test_the_ranking_loss_is_zero_only_for_a_perfect_ranking():
    labels = np.eye(2, dtype="f4")[np.arange(16) % 2]
    perfect, useless = (2 * labels - 1), np.repeat([[1.0, 1], [-1, -1]], 8, axis=0)
    assert jit(ranking_loss)(perfect, labels, perfect) < 0.01
    assert jit(ranking_loss)(useless, labels, useless) > 0.4
