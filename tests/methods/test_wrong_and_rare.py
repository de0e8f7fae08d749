"""Labels that are partly wrong, and classes of very different sizes."""

import csv

import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.methods import boosting
from tests.support import BY_BALANCE, blobs, score, small, tags

pytestmark = pytest.mark.slow

FEATURES, TRUE = blobs()
IS_WRONG = np.arange(301) % 4 == 0
GIVEN = np.where(IS_WRONG, (TRUE + np.random.default_rng(0).integers(1, 4, 301)) % 4, TRUE)


def test_wrong_labels_are_found_and_counted():
    names = np.array(["a", "b", "c", "d"])
    found = jaxhash.check_labels(FEATURES, names[GIVEN])
    assert found.rate == pytest.approx(0.25, abs=0.06)
    assert IS_WRONG[np.argsort(-found.doubt)[:60]].mean() > 0.9
    assert (found.suggested == names[TRUE]).mean() > 0.93
    assert jaxhash.check_labels(FEATURES, TRUE).rate < 0.04


def test_a_copy_does_not_vouch_for_a_wrong_label():
    rows = np.arange(301) % 100
    doubt = jaxhash.check_labels(FEATURES[rows], GIVEN[rows]).doubt
    assert doubt[IS_WRONG[rows]].mean() > 0.7 > 0.2 > doubt[~IS_WRONG[rows]].mean()


def test_rows_beyond_the_sample_or_with_no_label_are_judged_too(monkeypatch):
    monkeypatch.setattr("jaxhash.methods.wrong_labels._SAMPLE", 180)
    found = jaxhash.check_labels(FEATURES, np.where(np.arange(301) < 30, -1, GIVEN), unlabelled=-1)
    assert not found.doubt[:30].any() and (found.suggested == TRUE).mean() > 0.9


def test_several_labels_a_row_are_refused():
    with pytest.raises(jaxhash.InputError, match="one label a row"):
        jaxhash.fit(0, *tags(), correct_labels=True, **small("s2d-boost"))


@pytest.mark.parametrize("method", ["s2d-boost", "fsdh"])
def test_a_fit_can_train_on_the_suggested_classes(method):
    given, suggested = GIVEN.copy(), jaxhash.check_labels(FEATURES, GIVEN).suggested
    trainer, options = jaxhash.Trainer(0, FEATURES, given), small(method, standardize=False)
    corrected, plain = (trainer.fit(correct_labels=x, **options).model for x in (True, False))
    expected = jaxhash.fit(0, FEATURES, suggested, **options)
    assert score(corrected) == pytest.approx(score(expected), abs=0.02)
    assert score(corrected) > score(plain) and (given == GIVEN).all()


def test_the_command_lists_the_rows_by_doubt(command, tmp_path):
    data, out = tmp_path / "d.npz", tmp_path / "doubts.csv"
    ids, classes = [f"={row}" for row in range(301)], ["a", "b", "c", "d"]
    np.savez(data, features=FEATURES, labels=GIVEN, ids=ids, classes=classes)
    assert "of the 301 labels look wrong" in command("labels", "--data", data, "--out", out)
    rows = list(csv.DictReader(out.read_text().splitlines()))
    first, doubts = int(rows[0]["row"]), [float(row["doubt"]) for row in rows]
    assert len(rows) == 301 and doubts == sorted(doubts, reverse=True)
    assert [*rows[0].values()][1:4] == [f"'={first}", classes[GIVEN[first]], classes[TRUE[first]]]


@pytest.mark.parametrize("labels", [GIVEN, TRUE])
def test_a_sweep_tries_correcting_only_labels_that_look_wrong(labels):
    said, quick = [], {"bits": 12, "trials": 2, "anchors": 40, "refine": False, "progress": False}
    result = jaxhash.tune(FEATURES, labels, report=said.append, **quick)
    assert sum("look wrong" in line for line in said) == (labels is GIVEN)
    assert result.scores["tune_for"] == ("new" if labels is GIVEN else "both")
    assert (result.scores["correction"] is not None) == (labels is GIVEN)


def test_a_sweep_resumes_once_the_labels_no_longer_look_wrong(tmp_path, monkeypatch):
    quick = {"bits": 12, "anchors": 40, "progress": False, "out": tmp_path}
    assert jaxhash.tune(FEATURES, GIVEN, trials=1, **quick).scores["tune_for"] == "new"
    monkeypatch.setattr("jaxhash.experiment.sweep.follow_ups._CLEAN", 0)
    assert jaxhash.tune(FEATURES, GIVEN, trials=2, **quick).scores["tune_for"] == "both"


def skewed():
    features, labels = blobs(1200, spread=1.2)
    kept = np.random.default_rng(0).random(1200) < np.array([0.85, 0.1, 0.05, 0.03])[labels]
    return features[kept][:301], labels[kept][:301]


@pytest.mark.parametrize("method", [small("s2d-boost"), small("s2d-refine", refinement="soft")])
def test_rare_classes_are_favoured_by_default(method):
    def balanced(**options):
        models = (jaxhash.fit(x, *skewed(), **method, **options) for x in range(3))
        return np.mean([score(model, lambda seed: blobs(301, seed, 1.2)) for model in models])

    assert balanced() > balanced(favour_rare=0) + 0.005


@pytest.mark.parametrize("make", [blobs, tags])
def test_equal_classes_and_several_labels_a_row_are_left_alone(make):
    trainer = jaxhash.Trainer(0, *make())
    models = [trainer.fit(favour_rare=x, **small("s2d-boost")).model for x in (0, 0.3)]
    np.testing.assert_array_equal(*(model.function.projection for model in models))


def test_streaming_and_the_pure_function_favour_them_alike():
    (features, labels), options = skewed(), BY_BALANCE | {"standardize": False}
    held, streamed, plain = (
        jaxhash.project(jaxhash.fit(0, features, labels, **options, **more), features)
        for more in ({}, {"stream": True}, {"favour_rare": 0})
    )
    np.testing.assert_allclose(np.sort(streamed), np.sort(held), atol=0.02)
    assert abs(held).max() > abs(plain).max() + 0.2
    pure = boosting.fit(0, features, jax.nn.one_hot(labels, 4), bits=12, anchors=40)
    assert abs(pure(features)).max() > abs(plain).max() + 0.2


@pytest.mark.parametrize(("classes", "signal"), [(4, 0.3), (2, 0.3), (2, 0.0)])
def test_weak_features_cast_no_doubt_on_right_labels(classes, signal):
    labels = np.arange(301) % classes
    for seed in range(5):
        features = np.random.default_rng(seed).normal(size=(301, 10)) + signal * np.eye(10)[labels]
        assert (jaxhash.check_labels(features, labels).suggested == labels).mean() > 0.98


def test_the_command_never_writes_over_a_view(command, data_file, tmp_path):
    np.save(view := tmp_path / "b.npy", np.zeros((376, 2)))
    command(
        "labels",
        "--data",
        data_file,
        "--views",
        "a=features",
        f"b={view}",
        "--out",
        view,
        fails=True,
    )
    assert np.load(view).shape == (376, 2)
