import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.base.compiling import jit
from jaxhash.methods import refinement
from jaxhash.methods._s2d import refined
from jaxhash.methods._s2d import refined as held_out
from jaxhash.methods._s2d.losses import ranking_loss
from tests import reference
from tests.support import blobs, hidden_rule, score, small


def test_refinement_improves_retrieval_at_the_same_cost_of_encoding():
    boosted = jaxhash.fit(0, *hidden_rule(), **small("s2d-boost"))
    fit = jaxhash.Trainer(0, *hidden_rule()).fit(**small("s2d-refine", noise=0.3))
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
    jaxhash.fit(0, *hidden_rule(), **small("s2d-refine", noise=0.3, refinement="descent"))
    assert [rows for *_, rows in runs] == [241, 301]
    job, start, _ = runs[0]
    held = reference.unit_rows(job.split.rows.features[241:])
    assert (held @ start.kernel.anchors.T).max() < 0.999


@pytest.mark.slow
@pytest.mark.parametrize(("clear_gain", "boosted_on"), [(0.05, [200, 200]), (1.0, [200, 200, 241])])
def test_on_many_rows_the_start_sees_a_part_and_a_small_gain_is_checked(
    monkeypatch, clear_gain, boosted_on
):
    monkeypatch.setattr(held_out, "has_few_rows", lambda *_: False)
    monkeypatch.setattr(refined, "_START_ROWS", 200)
    monkeypatch.setattr(refined, "_LARGE_STEPS", 120)
    monkeypatch.setattr(refined, "_CLEAR_GAIN", clear_gain)
    sizes, boost = [], refined._Job.boost
    monkeypatch.setattr(refined._Job, "boost", lambda *x: sizes.append(len(x[1])) or boost(*x))
    fit = jaxhash.Trainer(0, *hidden_rule()).fit(**small("s2d-refine", noise=0.3, steps=None))
    assert sizes == boosted_on  # with moved anchors, and then without for the descent
    assert (len(fit.history["loss"]), fit.history["soft"]) == (120, False)
    boosted = jaxhash.fit(0, *hidden_rule(), **small("s2d-boost"))
    assert score(fit.model, hidden_rule) > score(boosted, hidden_rule) + 0.05


@pytest.mark.slow
def test_fit_descends_as_the_public_stage_does(monkeypatch):
    calls, run_stage = [], refinement.run_stage

    def compared(start, state, *others):
        if not calls:  # with JAX's own loop, and a copy of the state, which a step uses up
            on_device = jax.tree.map(jax.numpy.array, (state, *others[:3]))
            calls.append(run_stage(start, *on_device, *others[3:-1]))
        calls.append(run_stage(start, state, *others))
        return calls[-1]

    monkeypatch.setattr(refinement, "run_stage", compared)
    jaxhash.fit(0, *hidden_rule(), **small("s2d-refine", noise=0.3, refinement="descent"))
    assert len(calls) > refinement.STAGES
    np.testing.assert_allclose(calls[0][2][:5], calls[1][2][:5], atol=1e-3)


def test_the_ranking_loss_is_zero_only_for_a_perfect_ranking():
    labels = np.eye(2, dtype="f4")[np.arange(16) % 2]
    perfect, useless = (2 * labels - 1), np.repeat([[1.0, 1], [-1, -1]], 8, axis=0)
    assert jit(ranking_loss)(perfect, labels, perfect) < 0.01
    assert jit(ranking_loss)(useless, labels, useless) > 0.4
