"""Bad and awkward input to `fit` and `encode`."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxhash
from tests.support import BY_BALANCE, blobs, constant_score, score, small, start

FEATURES, LABELS = blobs()


def spoiled(value):
    features = FEATURES.astype(type(value))
    features[[17, 40], 3] = value
    return features


@pytest.fixture(scope="module")
def model():
    return jaxhash.fit(0, FEATURES, LABELS, **small("s2d-boost"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": spoiled(np.nan)}, "NaN in row 17"),
        ({"features": spoiled(np.float16("-inf"))}, "infinite value in row 17"),
        ({"features": spoiled(1e300)}, "infinite in float32, in row 17"),
        ({"features": FEATURES[:-1]}, "different row counts"),
        ({"features": FEATURES[:-1], "method": "sh"}, "different row counts"),
        ({"features": FEATURES[:0], "labels": LABELS[:0]}, "empty"),
        ({"features": FEATURES[0]}, r"shape \(items, features\)"),
        ({"features": FEATURES.astype(str)}, "real numbers"),
        ({"features": np.ones_like(FEATURES), "anchors": 40, "bits": 12}, "rows are all alike"),
        ({"labels": np.zeros(301)}, "single class"),
        ({"labels": np.ones((301, 2))}, "single class"),
        ({"labels": np.zeros((301, 2))}, "no training row has a label"),
        ({"labels": FEATURES[:, 0]}, "must be class ids"),
        ({"labels": None}, "labels are missing"),
        ({"lam": 0}, "lam must be positive"),
        ({"alpha": -1}, "alpha must not be negative"),
        ({"beta": -1e-9}, "beta must not be negative"),
        ({"beta": float("nan")}, "beta must be a finite number"),
        ({"bits": 0}, "bits must be a whole number from 1 to 1,024"),
        ({"bits": 1025}, "bits must be a whole number from 1 to 1,024"),
        ({"runs": 2.5}, "runs must be a whole number"),
        ({"runs": 2, "method": "s2dhmlr"}, "does not take the option 'runs'"),
        ({"method": "lsh"}, "unknown method"),
        ({"preset": "best"}, "preset must be"),
        ({"key": FEATURES}, "random key"),
        ({"runs": 10**8}, "GB of memory"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        jaxhash.fit(**{"key": 0, "features": FEATURES, "labels": LABELS} | change)


def test_codes_that_collapse_are_an_error():
    labels = np.arange(301) == 0  # so rare that no ridge regression finds it
    with pytest.raises(jaxhash.NumericalError, match="same code"):
        jaxhash.fit(0, FEATURES, np.eye(4)[labels * 1], **small("fsdh", lam=1e4))


@pytest.mark.slow
def test_fewer_rows_than_anchors_uses_them_all():
    model = jaxhash.fit(0, FEATURES[:30], LABELS[:30], bits=12, method="s2d-refine")
    assert len(model.function.kernel.anchors) == 30
    assert score(model) > 0.7


def test_duplicate_anchors_with_a_tiny_ridge_give_usable_codes():
    rows = np.arange(301) % 20
    options = small("s2d-boost", lam=1e-12)
    scores = [
        score(jaxhash.fit(seed, FEATURES[rows], LABELS[rows], **options)) for seed in range(5)
    ]
    assert np.median(scores) > constant_score() + 0.25


@pytest.mark.parametrize(
    "form", [np.float64, sparse.csr_array, jax.numpy.asarray, lambda x: x * 2.0**100]
)
def test_the_form_and_scale_of_features_do_not_matter(form):
    model = jaxhash.fit(0, FEATURES, LABELS, **BY_BALANCE)
    other = jaxhash.fit(jax.random.PRNGKey(0), form(FEATURES), list(LABELS), **BY_BALANCE)
    np.testing.assert_allclose(
        jaxhash.project(other, form(FEATURES)), jaxhash.project(model, FEATURES), atol=1e-2
    )


def test_encode_gives_the_same_in_chunks_and_under_transformations(model):
    codes = jaxhash.encode(model, FEATURES)
    np.testing.assert_array_equal(jaxhash.encode(model, FEATURES, chunk_size=7), codes)
    np.testing.assert_array_equal(jax.jit(lambda: jaxhash.encode(model, FEATURES))(), codes)
    np.testing.assert_array_equal(
        jax.vmap(lambda x: jaxhash.encode(model, x))(FEATURES[None])[0], codes
    )
    assert jaxhash.encode(model, FEATURES[:0]).shape == (0, 2)


def test_encode_names_a_wrong_width_and_a_bad_row(model):
    with pytest.raises(ValueError, match="takes 10 features a row, and these have 9"):
        jaxhash.encode(model, FEATURES[:, 1:])
    with pytest.raises(ValueError, match="NaN in row 17"):
        jaxhash.encode(model, spoiled(np.nan), chunk_size=7)


def test_double_precision_mode_changes_nothing_that_matters(model):
    with jax.enable_x64():
        wide = jaxhash.fit(0, FEATURES.astype(float), LABELS, **small("s2d-boost"))
        assert score(wide) == pytest.approx(score(model))
        codes = jaxhash.encode(wide, FEATURES)
        assert jaxhash.mean_average_precision(codes, codes, LABELS, LABELS, ties="index") > 0.8
        assert jaxhash.search(codes, codes, 200)[0][:, 0].max() == 0


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_train(kind, model):
    with jax.default_prng_impl(kind):
        seeded, typed, raw = (
            jaxhash.encode(jaxhash.fit(key, FEATURES, LABELS, **small("s2d-boost")), FEATURES)
            for key in (0, jax.random.key(0), jax.random.PRNGKey(0))
        )
    np.testing.assert_array_equal(seeded, jaxhash.encode(model, FEATURES))
    np.testing.assert_array_equal(typed, raw)
    assert jaxhash.mean_average_precision(typed, typed, LABELS, LABELS) > 0.8


def test_the_tests_run_under_strict_promotion(model):
    with pytest.raises(ValueError, match="rank_promotion"):
        jax.numpy.ones((2, 2)) + jax.numpy.ones(2)
    np.testing.assert_allclose(
        model.function(FEATURES), jaxhash.project(model, FEATURES), atol=1e-4
    )


def test_importing_changes_no_jax_setting_and_help_needs_no_jax():
    script = (
        "import sys, jaxhash.cli; assert not {'jax', 'numpy'} & set(sys.modules);"
        "import jax; before = dict(jax.config.values);"
        "from jaxhash import *; assert before.items() <= jax.config.values.items()"
    )
    process = start("-c", script)
    assert (process.communicate()[0], process.returncode) == ("", 0)
