"""Rows with no label are never a class, and help where they can."""

import numpy as np
import pytest

import jaxhash
from jaxhash.data.labels import as_labels
from jaxhash.methods._s2d import spreading
from jaxhash.methods.registry import METHODS
from tests.reference import unit_rows
from tests.support import blobs, score, small

FEATURES, LABELS = blobs()
MORE = np.vstack([FEATURES, blobs(900, seed=5)[0]])
MARKED = np.concatenate([LABELS, np.full(900, -1)])


@pytest.mark.parametrize(
    "method", [x for x in METHODS if METHODS[x].supervised and x != "s2d-open"]
)
@pytest.mark.slow
def test_unlabelled_rows_are_not_trained_on_as_a_class(method):
    options = small(method, **({"guess_labels": False} if method.startswith("s2d") else {}))
    models = (
        jaxhash.fit(0, MORE, MARKED, unlabelled=-1, **options),
        jaxhash.fit(0, *blobs(), **options),
    )
    np.testing.assert_array_equal(*(jaxhash.encode(model, FEATURES) for model in models))


@pytest.mark.parametrize(
    "labels",
    [
        np.where(MARKED < 0, np.nan, MARKED),
        [None if x < 0 else x for x in MARKED],
        np.array([*"abcd", ""])[MARKED],
        [[*"abcd", np.nan][x] for x in MARKED],
        np.eye(5)[MARKED][:, :4],
    ],
)
def test_every_spelling_of_no_label_is_one(labels):
    np.testing.assert_array_equal(as_labels(labels).columns()[:, 0], MARKED)


def test_fit_says_how_many_and_a_trainer_gives_every_row_a_code(caplog):
    options = small("s2d-boost", preset="paper")
    jaxhash.fit(0, MORE, MARKED.astype(str), unlabelled=-1, **options)
    assert "900 training rows have no label" in caplog.text
    fit = jaxhash.Trainer(0, MORE, MARKED, unlabelled=-1).fit(**options)
    assert fit.history["guessed"] == 0
    np.testing.assert_array_equal(
        fit.codes[:301], jaxhash.Trainer(0, *blobs()).fit(**options).codes
    )
    np.testing.assert_array_equal(fit.codes[301:], jaxhash.encode(fit.model, MORE[301:]))


def test_minus_one_is_never_silently_a_class(recwarn):
    jaxhash.Trainer(0, FEATURES, 2 * (LABELS % 2) - 1)
    assert not recwarn
    with pytest.raises(jaxhash.InputError, match="unlabelled=-1"):
        jaxhash.Trainer(0, MORE, MARKED)
    assert jaxhash.Trainer(0, MORE, MARKED, unlabelled="")._data.labels.classes == 5
    with pytest.raises(ValueError, match="labels are a matrix"):
        jaxhash.Trainer(0, FEATURES, np.eye(4)[LABELS], unlabelled=-1)


@pytest.mark.slow
def test_guesses_are_used_only_if_held_out_rows_gain(monkeypatch):
    features, labels = blobs(1200, spread=1.2)
    labels[120:] = -1

    def fit(**options):
        return jaxhash.Trainer(0, features, labels, unlabelled=-1).fit(bits=12, **options)

    def noisy(seed):
        return blobs(seed=seed, spread=1.2)

    # 120 rows are too few to move anchors, so only the published kernel is the same for both.
    guessed, plain = fit(move_anchors=False), fit(guess_labels=False)
    assert guessed.history["guessed"] == 1080
    assert score(guessed.model, noisy) > score(plain.model, noisy) + 0.02
    assert score(fit().model, noisy) > score(plain.model, noisy) - 0.005

    wrong = np.eye(4, dtype=bool)[np.random.default_rng(0).integers(4, size=(1, 1200))]
    monkeypatch.setattr(spreading, "guess", lambda *_: wrong)
    assert fit().history["guessed"] == 0


def test_unequal_class_shares_are_kept_and_chance_differences_are_not():
    np.testing.assert_allclose(spreading._shares(np.float32([[9, 11, 10, 0]])), [[1 / 3] * 3 + [0]])
    assert spreading._shares(np.float32([[900, 50, 50]]))[0, 0] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("rows", [10, 301, 700])
def test_the_neighbours_are_exactly_the_nearest(rows):
    features = blobs(rows)[0]
    unit = unit_rows(unit_rows(features) - unit_rows(features).mean(0))
    expected = np.argsort(-unit @ unit.T)[:, 1:16]
    assert (np.asarray(spreading.neighbours(features, True)[1]) == expected).mean() > 0.999
