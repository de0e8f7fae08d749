"""Sparse labels, what a model records of its features, and pickles."""

import importlib
import inspect
import pickle
import pkgutil

import numpy as np
import pytest

import jaxhash
from jaxhash import migrations
from tests.methods import own
from tests.released import V1, V2

FEATURES, LABELS = (np.load(V1 / "data.npz")[key] for key in ("features", "labels"))
EXPECTED = dict(np.load(V2 / "expected.npz"))
CODES = EXPECTED["named-features"]


def unpickled(name):
    return pickle.loads((V2 / f"{name}.pickle").read_bytes())


def test_codes_keep_their_sparse_labels():
    codes = jaxhash.read_codes(V2 / "codes.npz")
    np.testing.assert_array_equal(codes.codes, CODES)
    np.testing.assert_array_equal(codes.labels.indices, 1000 * LABELS)
    assert (codes.labels.shape, codes.bits, codes.ids[2]) == ((60, 5000), 12, "item 2")


def test_a_model_keeps_the_names_and_the_source_of_its_features():
    model = jaxhash.load(V2 / "named-features.npz")
    assert model.feature_source == ("timm/resnet18.a1_in1k", 160, "80c49dee")
    names = tuple(f"column {number}" for number in reversed(range(10)))
    backwards = jaxhash.Dataset(FEATURES[:, ::-1], None, feature_names=names)
    np.testing.assert_array_equal(jaxhash.encode(model, backwards), CODES)


@pytest.mark.parametrize(("view", "columns"), [("left", slice(3)), ("right", slice(3, None))])
def test_a_view_keeps_its_code_space(view, columns):
    model = jaxhash.load(V2 / f"view-{view}.npz")
    assert model.code_space == EXPECTED["code_space"]
    codes = jaxhash.encode(model, FEATURES[:, columns])
    np.testing.assert_array_equal(codes, EXPECTED[f"view-{view}"])


@pytest.mark.parametrize("path", sorted(V2.parent.glob("v2-later/models/*")), ids=lambda x: x.stem)
def test_a_model_of_a_later_method_gives_its_codes(path):
    codes = jaxhash.encode(jaxhash.load(path), FEATURES)
    np.testing.assert_array_equal(codes, np.load(path.parents[1] / "expected.npz")[path.stem])


def test_a_pickled_model_of_each_kind_equals_its_file():
    models = unpickled("models")
    assert len(models) == 9
    for name, model in models.items():
        stored = jaxhash.load(next(V1.parent.glob(f"v1*/**/{name}.npz")))
        rows = np.random.default_rng(0).uniform(0, 255, (3, model.dimensions))
        assert type(model.function) is type(stored.function)
        np.testing.assert_allclose(*(jaxhash.project(x, rows) for x in (model, stored)), atol=1e-4)


def test_a_pickled_transformer_gives_its_codes():
    codes = unpickled("transformer").transform(FEATURES)
    np.testing.assert_array_equal(codes, EXPECTED["transformer"])


def test_a_pickled_index_holds_its_items():
    index = unpickled("index")
    distances, rows = jaxhash.search(CODES, CODES[1:], 5)
    np.testing.assert_array_equal(index.search(CODES, 5), (distances, 2 * (rows + 1)))
    assert index.add(CODES[:1]).tolist() == [119]


def test_a_pickled_collection_holds_its_items():
    collection = unpickled("collection")
    distances, ids = collection.search(FEATURES[:8], 5, labels=["class 1", "even"])
    np.testing.assert_array_equal(ids, EXPECTED["ids"])
    np.testing.assert_allclose(distances, EXPECTED["distances"], atol=1e-4)
    assert collection.describe("item 2")[0].labels == ("class 3", "even")
    collection.add(FEATURES[:1], ["item 0"])
    assert collection.search(FEATURES[:1], 1)[1] == "item 0"


def test_pickled_records_keep_their_types_and_values():
    records = unpickled("records")
    assert {name: type(record) for name, record in records.items()} == {
        "dataset": jaxhash.Dataset,
        "codes": jaxhash.Codes,
        "item": jaxhash.data.Item,
        "fit": jaxhash.Fit,
        "curve": jaxhash.retrieval.RadiusCurve,
        "error": jaxhash.InputError,
        "first": jaxhash.FirstResults,
    }
    assert records["dataset"].select([5]).labels.tolist() == [LABELS[5]]
    assert records["dataset"].split.query.tolist() == [0, 1, 2, 3]
    assert records["codes"].select([2]).ids.tolist() == ["item 2"]
    assert str(records["error"]) == "a cause"


@pytest.mark.parametrize("former", migrations.HOMES)
def test_every_former_home_leads_to_a_present_one(former):
    present = pkgutil.resolve_name(f"jaxhash.{migrations.HOMES[former]}")
    if not inspect.ismodule(present):
        module, _, name = former.rpartition(".")
        assert getattr(importlib.import_module(f"jaxhash.{module}"), name) is present
        return
    name, value = next((x, y) for x, y in vars(present).items() if inspect.isclass(y))
    assert getattr(importlib.import_module(f"jaxhash.{former}"), name) is value


def test_a_users_own_type_gives_its_values():
    folder = V1.with_name("v3")
    values = jaxhash.project(jaxhash.load(folder / "own-type.npz", own.own_type), FEATURES)
    expected = np.load(folder / "expected-own-type.npz")["values"]
    np.testing.assert_allclose(values, expected, atol=1e-4)


def test_a_collection_keeps_its_soft_codes_and_its_models_summary():
    folder = V1.with_name("v3")
    collection = jaxhash.Collection.load(folder / "collection.npz")
    expected = np.load(folder / "expected-collection.npz")
    distances, ids = collection.search(FEATURES[:8] + 0.3, 5)
    np.testing.assert_allclose(distances, expected["distances"], atol=1e-3)
    assert collection.trust_labels and (ids[:, 0] == expected["ids"][:, 0]).all()
    vectors = jaxhash.embed(collection.model, FEATURES[:8], LABELS[:8])
    np.testing.assert_allclose(vectors, expected["vectors"], atol=1e-4)
