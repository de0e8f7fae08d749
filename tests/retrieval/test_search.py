import jax
import numpy as np
import pytest

import jaxhash
from tests import reference
from tests.support import blobs, small

pytestmark = pytest.mark.device


def test_the_first_bit_is_the_lowest_and_padding_is_zero():
    signs = np.array([[1, -1, -1, -1, -1, -1, -1, 1, -1, 1, 1, 1]])
    assert jaxhash.pack(signs).tolist() == jaxhash.pack(signs > 0).tolist() == [[129, 14]]
    np.testing.assert_array_equal(jaxhash.unpack(jaxhash.pack(signs), 12), signs)


@pytest.mark.parametrize(
    ("queries", "items", "width", "k"),
    [
        (70, 5003, 1, 100),
        (1, 5003, 8, 10),
        (5, 700, 13, 700),
        (3, 7, 2, 20),
        (2, 900, 6, 5),
        (5, 1, 128, 1),
    ],
)
def test_search_equals_a_stable_sort(queries, items, width, k):
    codes = np.random.default_rng(0).integers(0, 256, (queries + items, width), np.uint8)
    codes[-1] = codes[0]  # the last block is the one that is padded
    distances = reference.hamming(codes[:queries], codes[queries:])
    ids = np.argsort(distances, kind="stable")[:, :k]
    expected = np.take_along_axis(distances, ids, 1), ids
    np.testing.assert_array_equal(jaxhash.search(codes[:queries], codes[queries:], k), expected)
    on_device = jaxhash.search(codes[:queries], jax.device_put(codes[queries:]), k)
    np.testing.assert_array_equal(on_device, expected)
    traced = jax.jit(lambda codes: jaxhash.search(codes[:queries], codes[queries:], k))
    np.testing.assert_array_equal(traced(codes), expected)


def test_faiss_takes_our_codes_unchanged():
    faiss = pytest.importorskip("faiss")
    features, labels = blobs()
    codes = jaxhash.encode(jaxhash.fit(0, features, labels, **small("s2d-boost")), features)
    assert len(np.unique(codes, axis=0)) >= 4  # or every distance would be zero
    index = faiss.IndexBinaryFlat(16)  # 12 bits, rounded up to whole bytes
    index.add(codes)
    np.testing.assert_array_equal(index.search(codes, 200)[0], jaxhash.search(codes, codes, 200)[0])


@pytest.mark.parametrize(
    ("database", "k", "message"),
    [
        (np.zeros((3, 4), np.uint8), 1, "codes of different lengths"),
        (np.ones((3, 2)), 1, "must be packed"),
        (np.zeros((0, 2), np.uint8), 1, "empty"),
        (np.zeros((3, 2), np.uint8), 0, "k must be a whole number"),
    ],
)
def test_bad_input_names_its_cause(database, k, message):
    with pytest.raises(ValueError, match=message):
        jaxhash.search(np.zeros((1, 2), np.uint8), database, k)
