"""Data frames, and missing labels, in calls from Python."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxhash
from jaxhash.methods import registry
from tests.support import blobs, small

FEATURES, LABELS = blobs()
FRAME = pd.DataFrame(FEATURES).add_prefix("f")
CODES = np.random.default_rng(0).integers(256, size=(301, 2), dtype=np.uint8)
METRICS = [
    jaxhash.mean_average_precision,
    lambda *x, **more: jaxhash.precision_at_k(*x, 10, **more),
    lambda *x, **more: jaxhash.precision_within_radius(*x, 6, **more),
]


def scored(metric, labels, **more):
    return metric(CODES[:50], CODES[50:], labels[:50], labels[50:], **more)


@pytest.mark.parametrize("metric", METRICS)
def test_a_missing_label_means_the_same_in_every_form(metric):
    missing = np.arange(301) % 3 == 0
    expected = scored(metric, np.eye(4)[LABELS] * ~missing[:, None])
    gaps, marked = np.where(missing, np.nan, LABELS), np.where(missing, -1, LABELS)
    found = [
        scored(metric, gaps),
        scored(metric, marked, unlabelled=-1),
        jax.jit(lambda labels: scored(metric, labels))(gaps),
        jax.jit(lambda labels: scored(metric, labels, unlabelled=-1))(marked),
    ]
    assert found == pytest.approx([expected] * 4, abs=1e-5)
    with pytest.raises(jaxhash.InputError, match="-1 usually means no label"):
        scored(metric, marked)
    assert scored(metric, marked, unlabelled="") > expected


def test_label_frames_are_matched_by_their_columns_names():
    frame, score = pd.get_dummies(np.array(list("abcd"))[LABELS]), jaxhash.mean_average_precision
    queries = np.flatnonzero(LABELS != 1)[:50]
    expected = score(CODES[queries], CODES, LABELS[queries], LABELS)
    assert score(CODES[queries], CODES, frame.loc[queries, list("dac")], frame) == expected
    with pytest.raises(jaxhash.InputError, match="by position"):
        score(CODES, CODES, frame.add_prefix("x"), frame)


def test_the_default_depth_of_precision_is_a_tenth_of_a_small_database():
    assert scored(jaxhash.precision_at_k, LABELS) == scored(jaxhash.precision_at_k, LABELS, k=25)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: pd.Series(list(x)),
        lambda x: pd.DataFrame({"id": range(len(x)), "embedding": x.tolist()}),
        lambda x: pd.DataFrame(x).astype("Float32"),
        lambda x: np.asarray(jnp.asarray(x, jnp.bfloat16)).view("V2"),
    ],
)
def test_features_in_other_forms_give_the_same_codes(form):
    rows = np.asarray(jnp.asarray(FEATURES, jnp.bfloat16), np.float32)
    models = (jaxhash.fit(0, x, **small("pca-rr")) for x in (rows, form(rows)))
    np.testing.assert_array_equal(*map(jaxhash.encode, models, (rows, form(rows))))


def test_a_column_that_is_not_numbers_is_named_or_passed_over():
    assert jaxhash.fit(0, FRAME.assign(name="x"), **small("pca-rr")).dimensions == FRAME.shape[1]
    with pytest.raises(jaxhash.InputError, match="differ in length"):
        jaxhash.fit(0, pd.Series([[1, 2], [3]]), [0, 1])
    model = jaxhash.fit(0, FRAME, **small("pca-rr"))
    dataset = jaxhash.Dataset(FEATURES[:, ::-1], None, feature_names=tuple(FRAME.columns[::-1]))
    for other in (FRAME.assign(name="x"), dataset):
        np.testing.assert_array_equal(jaxhash.encode(model, other), jaxhash.encode(model, FEATURES))


@pytest.mark.parametrize("leak", [7 - 2 * LABELS, np.arange(len(LABELS))[::-1]])
def test_a_copy_of_the_labels_or_a_row_number_is_no_feature(leak, caplog):
    model = jaxhash.fit(0, FRAME.assign(leak=leak), LABELS, **small("pca-rr"))
    assert model.feature_names == tuple(FRAME.columns) and "'leak'" in caplog.text
    with pytest.raises(jaxhash.InputError, match=r"column 10 \(counted from 0\)"):
        jaxhash.Trainer(0, np.c_[FEATURES, leak], LABELS)


def test_a_column_that_marks_one_class_is_kept_with_a_warning():
    copy = LABELS == 2
    with pytest.warns(UserWarning, match="1 of the 4 classes .* 'leak'"):
        jaxhash.Trainer(0, FRAME.assign(leak=copy), LABELS)
    with warnings.catch_warnings(action="error"):
        jaxhash.Trainer(0, FRAME.assign(innocent=np.roll(copy, 1)), LABELS)


def test_the_transformer_takes_missing_labels_and_numpys_seeds():
    def codes(labels, seed=0, **more):
        hashing = jaxhash.HashTransformer(12, anchors=40, random_state=seed, **more)
        return hashing.fit_transform(FEATURES, labels)

    gaps = np.arange(301) < 50
    expected = codes(np.where(gaps, -1, LABELS), unlabelled=-1)
    for labels in (np.where(gaps, np.nan, LABELS), pd.Series(LABELS.astype(str)).mask(gaps)):
        np.testing.assert_array_equal(codes(labels, np.int64(0)), expected)
    np.testing.assert_array_equal(*(codes(LABELS, np.random.default_rng(1)) for _ in range(2)))


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ({"anchor": 5}, "anchors"),
        ({"lambda": 1}, "lam"),
        ({"n_bits": 8}, "bits"),
        ({"method": "s2d_boost"}, "s2d-boost"),
    ],
)
def test_a_misspelling_gets_a_suggestion(wrong, right):
    with pytest.raises(jaxhash.InputError, match=f"did you mean '{right}'"):
        jaxhash.fit(0, FEATURES, LABELS, **wrong)


def test_help_explains_every_option():
    assert all(x.help for row in registry.METHODS.values() for x in row.options.values())
    assert all(f"    {name}: " in jaxhash.fit.__doc__ for name in [*jaxhash.METHODS, "beta"])


def test_a_method_with_no_preset_says_so():
    with pytest.warns(UserWarning, match="pca-rr has no paper preset"):
        jaxhash.fit(0, FEATURES, **small("pca-rr", preset="paper"))


@pytest.mark.parametrize("library", [pd.DataFrame, pa.table])
def test_a_frame_is_read_as_the_same_table_in_a_file(library, tmp_path):
    tags = [["a;b", "b", "c", "a;c"][label] for label in LABELS]
    columns = {"id": [f"x{x}" for x in range(301)], "embedding": FEATURES.tolist(), "label": tags}
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
    ours, files = map(jaxhash.load_dataset, (library(columns), tmp_path / "t.csv"))
    assert ours.classes == files.classes == ("a", "b", "c")
    for name in ("ids", "labels", "features"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(files, name))
    collection = jaxhash.Collection(jaxhash.fit(0, library(columns), **small("s2d-boost")))
    collection.add(library(columns))
    assert collection.search(FEATURES[7:8], k=1)[1].tolist() == [["x7"]]


def test_one_index_in_two_orders_is_refused():
    with pytest.raises(jaxhash.InputError, match="same index in different orders"):
        jaxhash.Trainer(0, FRAME, pd.Series(LABELS)[::-1])
