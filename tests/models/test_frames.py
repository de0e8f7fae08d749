"""Data frames, and missing labels, in calls from Python."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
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
    with pytest.warns(UserWarning, match="-1 counts as a class"):
        assert scored(metric, marked) > expected


def test_label_frames_are_matched_by_their_columns_names():
    frame, score = pd.get_dummies(np.array(list("abcd"))[LABELS]), jaxhash.mean_average_precision
    queries = np.flatnonzero(LABELS != 1)[:50]
    expected = score(CODES[queries], CODES, LABELS[queries], LABELS)
    assert score(CODES[queries], CODES, frame.loc[queries, list("dac")], frame) == expected
    with pytest.warns(UserWarning, match="by position"):
        score(CODES, CODES, frame.add_prefix("x"), frame)


def test_the_default_depth_of_precision_is_questioned_on_a_small_database():
    with pytest.warns(UserWarning, match="100% of the 251 database items"):
        scored(jaxhash.precision_at_k, LABELS)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: pd.Series(list(x)),
        lambda x: pd.DataFrame({"vector": x[:, :9].tolist(), "last": x[:, 9]}),
        lambda x: pd.DataFrame(x).astype("Float32"),
        lambda x: np.asarray(jnp.asarray(x, jnp.bfloat16)).view("V2"),
    ],
)
def test_features_in_other_forms_give_the_same_codes(form):
    rows = np.asarray(jnp.asarray(FEATURES, jnp.bfloat16), np.float32)
    models = (jaxhash.fit(0, x, **small("pca-rr")) for x in (rows, form(rows)))
    np.testing.assert_array_equal(*map(jaxhash.encode, models, (rows, form(rows))))


def test_a_column_that_is_not_numbers_is_named_or_passed_over():
    with pytest.raises(jaxhash.InputError, match="column 'name'"):
        jaxhash.fit(0, FRAME.assign(name="x"), LABELS)
    with pytest.raises(jaxhash.InputError, match="differ in length"):
        jaxhash.fit(0, pd.Series([[1, 2], [3]]), [0, 1])
    model = jaxhash.fit(0, FRAME, **small("pca-rr"))
    dataset = jaxhash.Dataset(FEATURES[:, ::-1], None, feature_names=tuple(FRAME.columns[::-1]))
    for other in (FRAME.assign(name="x"), dataset):
        np.testing.assert_array_equal(jaxhash.encode(model, other), jaxhash.encode(model, FEATURES))


@pytest.mark.parametrize("copy", [7 - 2 * LABELS, LABELS == 2])
def test_a_copy_of_the_labels_is_reported(copy, tmp_path):
    with pytest.warns(UserWarning, match="(copy of the labels|1 of the 4 classes) .* 'leak'"):
        jaxhash.Trainer(0, FRAME.assign(leak=copy), LABELS)
    FRAME.assign(leak=copy, label=LABELS).to_csv(tmp_path / "t.csv")
    assert "'leak'" in jaxhash.load_dataset(tmp_path / "t.csv").notes[-1]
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
