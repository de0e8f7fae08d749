import numpy as np
import pytest

import jaxhash
from tests.released import V1

DATA = V1 / "data.npz"
SMALL = ["--data", DATA, "--set", "anchors=8", "--bits", 12]


@pytest.mark.parametrize("path", sorted((V1 / "models").iterdir()), ids=lambda path: path.stem)
def test_a_model_gives_its_codes(path):
    codes = jaxhash.encode(jaxhash.load(path), np.load(DATA)["features"])
    np.testing.assert_array_equal(codes, np.load(V1 / "expected.npz")[path.stem])


@pytest.mark.parametrize(
    "name", ["models/s2d-open", "models/csq", "models/orthohash", "soft-codewords"]
)
def test_a_kind_of_model_that_came_later_gives_its_codes(name):
    folder = V1.with_name("v1-later")
    codes = jaxhash.encode(jaxhash.load(folder / f"{name}.npz"), np.load(DATA)["features"])
    expected = {key: x for path in folder.glob("expected*") for key, x in np.load(path).items()}
    np.testing.assert_array_equal(codes, expected[name.split("/")[-1]])


@pytest.mark.parametrize("name", ["dsh-network", "dhn-network"])
def test_a_whole_network_gives_its_values(name):
    folder = V1.with_name("v1-later")
    stored = np.load(folder / "expected-networks.npz")
    values = jaxhash.project(jaxhash.load(folder / f"{name}.npz"), stored["pixels"])
    np.testing.assert_allclose(values, stored[name], atol=1e-4)


def test_an_index_holds_its_items(command):
    path = V1.with_name("v1-later") / "index.npz"
    assert command("search", path, "--like", 0, 1) == command(
        "search", V1 / "codes.npz", "--rows", 0, 1
    )
    index, codes = jaxhash.Index.load(path), np.load(V1 / "codes.npz")["codes"]
    np.testing.assert_array_equal(index.search(codes, 5), jaxhash.search(codes, codes, 5))
    assert index.add(codes[:1]).tolist() == [len(codes)]


def test_every_method_has_a_released_model():
    assert {path.stem for path in V1.parent.glob("*/models/*")} == set(jaxhash.METHODS)


def test_codes_are_searched(command):
    printed = command("search", V1 / "codes.npz", "--rows", 0, 1, "--asymmetric")
    assert printed == (V1 / "neighbours.txt").read_text()


def test_a_collection_holds_its_items():
    folder, features = V1.with_name("v1-later"), np.load(DATA)["features"]
    collection = jaxhash.Collection.load(folder / "collection.npz")
    stored = np.load(folder / "expected-collection.npz")
    distances, ids = collection.search(features[:8], 5, labels=["class 1", "even"])
    np.testing.assert_array_equal(ids, stored["ids"])
    np.testing.assert_allclose(distances, stored["distances"], atol=1e-4)
    assert collection.describe("item 2")[0].labels[-1] == "even" and "item 0" not in collection
    collection.add(features[:1], ["item 0"])
    assert collection.search(features[:1], 1)[1] == "item 0"


def test_a_model_with_standardised_columns_gives_its_codes():
    folder = V1.with_name("v1-later")
    stored = np.load(folder / "expected-standardised.npz")
    codes = jaxhash.encode(jaxhash.load(folder / "standardised.npz"), stored["features"])
    np.testing.assert_array_equal(codes, stored["standardised"])
