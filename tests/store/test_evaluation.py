"""The searches that `first_results` sets beside a collection."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.store import evaluation
from jaxhash.store.evaluation import ClassifierSearch, classifier_rows, exact_search
from tests.support import blobs, tags

TRAIN, TAUGHT = blobs()
(QUERIES, ASKING), (ROWS, LABELS) = blobs(40, seed=2), blobs(seed=1)


@pytest.fixture(scope="module")
def model():
    return jaxhash.fit(0, TRAIN, TAUGHT, bits=12, anchors=40)


def compare(model, features=TRAIN, labels=TAUGHT, **keywords):
    keywords |= {"train_features": features, "train_labels": labels}
    return jaxhash.first_results(model, QUERIES, ROWS, ASKING, LABELS, **keywords)


@pytest.mark.parametrize("labels", [TAUGHT, TAUGHT % 2, np.c_[np.eye(4)[TAUGHT], TAUGHT < 2]])
def test_the_classifier_ranks_by_cosine_plus_the_roots_of_probabilities(model, labels, monkeypatch):
    monkeypatch.setattr(evaluation, "_C_VALUES", (10.0,))
    unit = normalize(TRAIN)
    train, rows = ((normalize(x) - unit.mean(0)) / unit.var(0).sum() ** 0.5 for x in (TRAIN, ROWS))
    chances = [
        LogisticRegression(C=10).fit(train, y).predict_proba(rows) for y in np.atleast_2d(labels.T)
    ]
    chances = chances[0] if labels.ndim == 1 else np.transpose([p[:, 1] for p in chances])
    expected = np.hstack([normalize(ROWS), chances**0.5])

    classifier = ClassifierSearch(model, TRAIN, as_labels(labels))
    np.testing.assert_allclose(classifier.vectors(ROWS), expected, atol=0.01)
    scores = expected[:40] @ expected.T
    found = np.take_along_axis(scores, classifier.search(ROWS[:40], ROWS)[:, :10], 1)
    np.testing.assert_allclose(found, -np.sort(-scores)[:, :10], atol=0.01)


def test_the_classifier_is_sure_only_where_held_out_rows_bear_it_out():
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(301, 100)).astype("f4")
    model = jaxhash.fit(0, noise, method="pca-itq", bits=8)
    clear = noise + 20 * np.eye(4, 100, dtype="f4")[TAUGHT]
    guess, sure = (
        np.mean(ClassifierSearch(model, x, as_labels(TAUGHT)).vectors(x)[:, 100:].max(1) ** 2)
        for x in (noise, clear)
    )
    assert guess < 0.45 and sure > 0.995


def test_many_clear_classes_reach_a_large_c():
    """Their gradients are so small that a fit which starts from the last C's does not move."""
    generator, labels = np.random.default_rng(0), np.arange(500) % 50
    rows = (generator.normal(size=(50, 100))[labels] + generator.normal(size=(500, 100))).astype(
        "f4"
    )
    model = jaxhash.fit(0, rows, method="pca-rr", bits=8)
    roots = ClassifierSearch(model, rows, as_labels(labels)).vectors(rows)[:, 100:]
    assert np.mean(roots.max(1) ** 2) > 0.993


def test_training_rows_add_the_classifier_and_change_nothing_else(model):
    found = compare(model)
    rows = ClassifierSearch(model, TRAIN, as_labels(TAUGHT)).search(QUERIES, ROWS)[:, :10]
    hits = LABELS[rows] == ASKING[:, None]
    assert found.pop("logistic") == (hits[:, 0].mean(), hits.mean(), 4 * (10 + 4))
    assert found == jaxhash.first_results(model, QUERIES, ROWS, ASKING, LABELS)


def test_unlabelled_rows_are_skipped(model):
    marked = np.where(np.arange(301) % 3, -1, TAUGHT)
    assert compare(model, TRAIN, marked, unlabelled=-1) == compare(model, TRAIN[::3], TAUGHT[::3])


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (np.arange(301), 301),
        (np.r_[TAUGHT[:-2], 7, 8], 6),
        (tags()[1], 4),
        (np.c_[np.eye(4)[TAUGHT], np.ones(301), np.zeros(301), np.arange(301) == 5], 5),
    ],
)
def test_tiny_classes_and_constant_labels_need_no_warning(model, labels, classes):
    with warnings.catch_warnings(action="error"):
        assert compare(model, TRAIN, labels)["logistic"].bytes_per_item == 4 * (10 + classes)


def test_a_large_training_set_is_sampled_with_a_warning(model, monkeypatch):
    monkeypatch.setattr(evaluation, "_MOST_WORK", 100 * 128 * 20)
    order = TAUGHT.argsort()
    with pytest.warns(UserWarning, match="trained on 100 of the 301 labelled"):
        assert compare(model, TRAIN[order], TAUGHT[order])["logistic"].bytes_per_item == 56


def test_the_classifier_is_left_out_with_the_reason(model):
    rows, note = classifier_rows(as_labels(np.arange(15_000) // 3), 128)
    assert not len(rows) and "5,000 classes" in note
    for labels in (np.zeros(301, int), np.zeros((301, 3))):
        with pytest.warns(UserWarning, match="left out.*different labels"):
            assert "logistic" not in compare(model, TRAIN, labels)


def test_training_rows_and_labels_must_match(model):
    with pytest.raises(jaxhash.InputError, match="both train_features and train_labels"):
        compare(model, TRAIN, None)
    with pytest.raises(jaxhash.InputError, match="train_labels"):
        compare(model, TRAIN, TAUGHT[1:])


def test_a_row_of_zeros_has_cosine_zero(model):
    across = np.eye(10, dtype="f4")
    cosines = np.array([[0.3], [-0.1], [0.1]], "f4")
    rows = np.vstack([0 * across[0], cosines * across[0] + (1 - cosines**2) ** 0.5 * across[1]])
    assert exact_search(model, across[:1], rows).tolist() == [[1, 3, 0, 2]]
    vector = ClassifierSearch(model, TRAIN, as_labels(TAUGHT)).vectors(rows)[0]
    assert not vector[:10].any() and vector @ vector == pytest.approx(1, abs=1e-5)


def test_a_marker_holds_for_a_database_that_is_a_data_set():
    model, marked = jaxhash.fit(0, TRAIN, TAUGHT, bits=12, anchors=40), LABELS.copy()
    marked[::7] = -1
    found = [
        jaxhash.first_results(model, QUERIES, database, ASKING, marked, unlabelled=-1)
        for database in (ROWS, jaxhash.Dataset(ROWS, marked))
    ]
    assert found[0] == found[1]
