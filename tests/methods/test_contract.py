"""What every method promises."""

import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.experiment.space import make_space
from jaxhash.methods.registry import METHODS
from tests.support import blobs, constant_score, score, small, tags

# One method of each kind is in the default run.
QUICK = ("pca-itq", "sdh", "dhn", "s2dhmlr", "s2d-boost")


@pytest.mark.parametrize(
    "method", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in METHODS]
)
def test_contract(method, tmp_path):
    features, labels = blobs()
    model = jaxhash.fit(jax.random.key(0), features, labels, **small(method))
    codes = jaxhash.encode(model, features)
    assert (codes.dtype, codes.shape) == (np.uint8, (301, 2))
    assert codes[:, 1].max() < 16  # the padding is zero
    np.testing.assert_array_equal(jaxhash.pack(jaxhash.project(model, features) >= 0), codes)
    np.testing.assert_array_equal(jax.jit(jaxhash.encode)(model, features), codes)
    assert score(model) > constant_score() + (0.5 if METHODS[method].supervised else 0.2)

    jaxhash.save(model, tmp_path / "model.npz")
    loaded = jaxhash.load(tmp_path / "model.npz")
    assert (loaded.method, loaded.bits, loaded.dimensions) == (method, 12, 10)
    np.testing.assert_array_equal(jaxhash.encode(loaded, features), codes)

    for same in (np.eye(4)[labels], np.array(list("abcd"))[labels], 2 * np.eye(4)[labels] - 1):
        again = jaxhash.fit(jax.random.key(0), features, same, **small(method))
        np.testing.assert_array_equal(jaxhash.encode(again, features), codes)
    fits = [jaxhash.Trainer(0, *make()).fit(**small(method)) for make in (tags, blobs)]
    assert score(fits[0].model, tags) > constant_score(tags) + 0.1
    assert fits[0].history.keys() == fits[1].history.keys()

    with pytest.raises(ValueError, match="does not take the option 'colour'"):
        jaxhash.fit(0, features, labels, method=method, colour=1)
    for end in (0, 1):  # both corners of its search space train
        corner = {name: ends[end] for name, ends in make_space(method).ranges.items()}
        if corner.get("lam", 0) > 100 * len(labels):  # a ridge that is meant for far more rows
            corner["lam"] = len(labels)
        model = jaxhash.fit(0, features, labels, **small(method, **corner))
        assert score(model) > constant_score() + 0.1


@pytest.mark.parametrize(
    ("method", "bits"),
    [
        ("s2d-boost", 1),
        pytest.param("s2dhmlr", 1024, marks=pytest.mark.slow),
        ("pca-itq", 48),
        ("sh", 24),
    ],
)
def test_code_lengths_below_the_classes_and_above_the_features(method, bits):
    model = jaxhash.fit(0, *blobs(), **small(method, bits=bits))
    assert jaxhash.encode(model, blobs()[0]).shape == (301, -(-bits // 8))
    assert score(model) > constant_score() + 0.1
