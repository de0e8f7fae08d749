import numpy as np
import pytest

import jaxhash
from jaxhash.base.compiling import jit
from jaxhash.methods._s2d import refined, soft
from jaxhash.solvers import kernel
from tests.support import blobs, score, small

pytestmark = pytest.mark.slow


def test_the_scores_are_those_of_leaving_each_row_out(monkeypatch):
    monkeypatch.setattr(soft, "_settled", lambda start, *_: start)  # the same anchors throughout
    monkeypatch.setattr(soft, "_RIDGES", (0.3,))
    features, labels = blobs()
    labels, start = np.eye(4, dtype="f4")[labels], kernel.init(features[:40])
    classify = jit(lambda *given: soft.classify.__wrapped__(*given))
    scores = classify(start, features, labels, 301, 301).scores
    for row in (0, 200):
        without = classify(start, features, labels * (np.arange(301) != row)[:, None], 301, 301)[0]
        np.testing.assert_allclose(scores[row], without(features)[row], atol=2e-3)


def test_one_call_also_gives_the_classifier_without_the_held_out_rows(monkeypatch):
    monkeypatch.setattr(soft, "_RIDGES", (0.3,))
    features, labels = blobs()
    labels, start = np.eye(4, dtype="f4")[labels], kernel.init(features[:40])
    classify = jit(lambda *given: soft.classify.__wrapped__(*given))
    wrong = np.vstack([labels[:241], np.roll(labels[241:], 1, axis=1)])
    right, misled = (classify(start, features, x, 241, 241) for x in (labels, wrong))

    def change(name):
        return np.abs(getattr(right, name)(features) - getattr(misled, name)(features)).mean()

    assert change("without_held_out") < change("classifier") / 5


@pytest.mark.parametrize("options", [{"anchors": 50}, {"refinement": "soft"}])
def test_soft_codewords_gain_on_few_noisy_rows_and_save(tmp_path, options):
    def noisy(seed=0):
        return blobs(seed=seed, spread=1.3)

    gains = []
    for seed in range(4):
        fit = jaxhash.Trainer(seed, *noisy()).fit(**small("s2d-refine", **options))
        boosted = jaxhash.fit(seed, *noisy(), **small("s2d-boost"))
        gains.append(score(fit.model, noisy) - score(boosted, noisy))
    assert np.mean(gains) > 0.02
    assert fit.history["soft"]
    jaxhash.save(fit.model, tmp_path / "m.npz")
    assert score(jaxhash.load(tmp_path / "m.npz"), noisy) == score(fit.model, noisy)


@pytest.mark.parametrize(("dimensions", "classes"), [(512, 10), (384, 150), (20, 300)])
def test_encoding_takes_less_than_twice_the_arithmetic(dimensions, classes):
    anchors = soft.affordable_anchors(1000, dimensions, classes, 32)
    work = anchors * (dimensions + classes) + classes * (dimensions + 32)
    assert 1.4 < work / (1000 * (dimensions + 32)) < 2


def test_held_out_labels_do_not_train_the_codewords_that_they_judge(monkeypatch):
    seen, place = [], soft.place_codewords

    def spy(found, labels, words, draws, *rest):
        seen.append(np.unique(draws.rows))
        return place(found, labels, words, draws, *rest)

    monkeypatch.setattr(soft, "place_codewords", spy)
    features, labels = blobs()
    jaxhash.fit(0, features, labels, **small("s2d-refine", refinement="soft"))
    assert seen[0].tolist() == list(range(len(labels) - len(labels) // 5))


@pytest.mark.parametrize(
    ("boosted", "leads"),
    [((0.40, 0.38), False), ((0.48, 0.465), False), ((0.36, 0.50), False), ((0.55, 0.55), True)],
)
def test_boosting_must_lead_overall_and_clearly_on_new_rows(boosted, leads):
    noise = 0.2 * np.tile([1, -1], 200)
    assert refined._leads(np.add.outer(boosted, noise), np.full((2, 400), 0.46)) == leads
