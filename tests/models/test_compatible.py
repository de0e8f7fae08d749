"""Training again while stored codes stay valid."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxhash
from tests.support import blobs, small, tags

pytestmark = pytest.mark.slow

NAMES = np.array(["cat", "dog", "ant", "bee"])


def before(make=blobs):
    """A model that has not met class 0, and the codes and labels of what it stored."""
    features, labels = make()
    known = labels != 0 if labels.ndim == 1 else ~labels[:, 0]
    model = jaxhash.fit(7, features[known], labels[known], **small("s2d-boost"))
    return model, jaxhash.encode(model, features[known]), labels[known]


def kept(model, codes, labels, make=blobs):
    """The mAP of new queries among the stored codes, with class 0 added by the new model."""
    (queries, asked), (items, added) = make(seed=1), make(seed=2)
    new = added == 0 if added.ndim == 1 else added[:, 0]
    database = np.vstack([codes, jaxhash.encode(model, items[new])])
    relevance = np.concatenate([labels, added[new]])
    return jaxhash.mean_average_precision(
        jaxhash.encode(model, queries), database, asked, relevance
    )


@pytest.mark.parametrize("make", [blobs, tags])
@pytest.mark.parametrize("method", ["s2dhmlr", "s2d-boost", "s2d-refine"])
def test_stored_codes_stay_valid_beside_a_new_class(method, make):
    _, *stored = before(make)
    models = [jaxhash.fit(0, *make(), **small(method), compatible_with=x) for x in (None, stored)]
    free, compatible = (kept(model, *stored, make) for model in models)
    assert compatible > free + 0.05
    assert compatible > (0.85 if make is blobs else 0.5)  # a third of the rows have no tag


def test_better_features_find_more_among_the_same_codes():
    old = jaxhash.fit(7, *blobs(spread=2), **small("s2d-boost"))  # the same rows, with more noise
    items, labels = blobs(seed=2, spread=2)
    codes = jaxhash.encode(old, items)
    new = jaxhash.fit(0, *blobs(), anchors=40, compatible_with=(codes, labels))
    assert new.bits == 12
    scores = []
    for model, spread in (old, 2), (new, 0.7):
        queries, asked = blobs(seed=1, spread=spread)
        asking = jaxhash.encode(model, queries)
        scores.append(jaxhash.mean_average_precision(asking, codes, asked, labels))
    assert scores[1] > scores[0] + 0.04


def test_classes_are_matched_by_id_or_name_and_never_by_position():
    (features, labels), (_, codes, stored) = blobs(), before()
    frame = pd.get_dummies(NAMES[stored])[["dog", "bee", "ant"]]
    named = jaxhash.Dataset(features, labels, classes=tuple(NAMES))
    for given, theirs in [
        ((features, 10 * labels), 10 * stored),
        ((features, NAMES[labels]), NAMES[stored]),
        ((features, NAMES[labels]), frame),
        ((features, np.eye(4)[labels]), stored),
        ((named,), NAMES[stored]),
        ((named,), stored),
    ]:
        model = jaxhash.fit(0, *given, **small("s2d-boost"), compatible_with=(codes, theirs))
        assert kept(model, codes, stored) > 0.85


@pytest.mark.parametrize("way", [{"stream": True}, {"mesh": jax.make_mesh((4,), ("rows",))}])
def test_it_streams_and_shards(way, monkeypatch):
    monkeypatch.setattr("jaxhash.base.blocks.BLOCK_ROWS", 64)
    _, *stored = before()
    assert (
        kept(jaxhash.fit(0, *blobs(), **small("s2d-boost"), compatible_with=stored, **way), *stored)
        > 0.85
    )


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (
            lambda x, y: (x, y),
            {"bits": 32},
            "12 bits in the stored codes, and 32 in the new model",
        ),
        (lambda x, y: (x, y), {"bits": 9}, "different lengths"),
        (lambda x, y: (x, y + 10), {}, "no class in common"),
        (lambda x, y: (x, y[1:]), {}, "different row counts"),
        (lambda x, y: (x, None), {}, "have no labels"),
        (lambda x, y: (1.0 * x, y), {}, "must be packed"),
        (lambda x, y: x, {}, "takes .codes, labels."),
        (lambda x, y: (x, y), {"method": "sdh"}, "sdh cannot keep stored codes"),
    ],
)
def test_refusals(change, keywords, message):
    with pytest.raises(jaxhash.InputError, match=message):
        jaxhash.fit(0, *blobs(), compatible_with=change(*before()[1:]), **keywords)


def test_a_collection_switches_its_model_and_never_mixes_features(tmp_path):
    (features, labels), old = blobs(), before()[0]
    collection = jaxhash.Collection(old)
    collection.add(features[labels > 0], np.flatnonzero(labels > 0), labels[labels > 0])
    stored = jaxhash.stored_codes(collection)
    same, other = (
        jaxhash.fit(0, x, labels, anchors=40, compatible_with=stored)
        for x in (features, features[:, 1:])
    )
    for model, keywords, message in [
        (same, {}, "same_features=True"),
        (other, {"same_features": True}, "not the same features"),
        (jaxhash.fit(0, *blobs(), **small("s2d-boost")), {"same_features": True}, "code space"),
    ]:
        with pytest.raises(jaxhash.InputError, match=message):
            collection.with_model(model, **keywords)

    for model, rows in (same, features), (other, features[:, 1:]):
        collection.with_model(model, same_features=model is same).save(
            tmp_path / "c", overwrite=True
        )
        switched = jaxhash.Collection.load(tmp_path / "c")
        switched.add(rows[labels == 0], np.flatnonzero(labels == 0))
        distances, ids = switched.search(rows, k=5)
        assert (labels[ids] == labels[:, None]).mean() > 0.8  # chance is 0.25
        assert switched.detail == (4 if model is same else 0)
        if model is same:  # old and new items are measured from one centre
            assert (ids[:, 0] == np.arange(301)).mean() > 0.97 and distances[:, 0].mean() < 0.01
    assert (len(collection), collection.detail) == (225, 4)
