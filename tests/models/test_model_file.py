import collections
import dataclasses
import pickle
import pickletools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhash
from tests.released import V1
from tests.support import blobs, damaged, seeded

MODEL = V1 / "models" / "s2d-boost.npz"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 5}, "format version 5, which is newer"),
        ({"format_version": None}, "not a jaxhash model file"),
        ({"projection": None}, "lacks 'projection'"),
        ({"projection": np.zeros((3, 12), "f4")}, "damaged"),
        ({"intercept": np.zeros(1, "f4")}, "intercept is float32 of shape"),
        ({"kernel.gamma": np.float32("nan")}, "kernel.gamma is not finite"),
        ({"header": '{"kind": "codes"}'}, "is a codes file"),
        ({"intercept": np.array([print], object)}, "damaged"),
    ],
)
def test_a_wrong_file_is_refused(change, message, tmp_path):
    arrays = {**np.load(MODEL), **change}
    np.savez(tmp_path / "m.npz", **{key: x for key, x in arrays.items() if x is not None})
    with pytest.raises(ValueError, match=message):
        jaxhash.load(tmp_path / "m.npz")


@seeded(150)
@given(st.data())
def test_a_damaged_file_gives_the_same_codes_or_an_error(tmp_path_factory, data):
    path, features = tmp_path_factory.getbasetemp() / "damaged.npz", blobs()[0]
    path.write_bytes(data.draw(damaged(MODEL.read_bytes())))
    try:
        model = jaxhash.load(path)
    except jaxhash.InputError as error:
        assert "damaged.npz" in str(error)
    else:
        expected = jaxhash.encode(jaxhash.load(MODEL), features)
        np.testing.assert_array_equal(jaxhash.encode(model, features), expected)


def test_a_model_loads_under_any_method_name(tmp_path):
    for path in (V1 / "models").iterdir():
        model = dataclasses.replace(jaxhash.load(path), method="my own")
        jaxhash.save(model, tmp_path / "m.npz")
        loaded = jaxhash.load(tmp_path / "m.npz")
        assert (loaded.method, type(loaded.function)) == ("my own", type(model.function))


def test_what_would_not_load_is_not_saved(tmp_path):
    model = jaxhash.load(MODEL)
    own = collections.namedtuple("Own", model.function._fields)(*model.function)
    for change, message in (({"function": own}, "cannot save a Own"), ({"bits": 3}, "3 bits")):
        with pytest.raises(jaxhash.InputError, match=message):
            jaxhash.save(dataclasses.replace(model, **change), tmp_path / "m.npz")
    assert not list(tmp_path.iterdir())


def test_a_pickle_names_no_module_of_ours():
    model, features = jaxhash.load(MODEL), blobs()[0]
    collection, index = jaxhash.Collection(model), jaxhash.Index(12)
    collection.add(features), index.add(jaxhash.encode(model, features))
    transformer = jaxhash.HashTransformer(12, method="pca-rr").fit(features)
    results = [
        (model, lambda x: jaxhash.project(x, features)),
        (collection, lambda x: x.search(features[:5])[1]),
        (index, lambda x: x.search(np.uint8([[1, 2]]))[1]),
        (transformer, lambda x: x.transform(features)),
    ]
    for value, use in results:
        data = pickle.dumps(value)
        words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
        assert f"jaxhash:{type(value).__name__}" in words
        assert [word for word in words if word.startswith("jaxhash.")] == []
        np.testing.assert_array_equal(use(pickle.loads(data)), use(value))


def test_a_model_holds_only_its_fields():
    model = jaxhash.load(MODEL)
    jaxhash.Collection(model).add(blobs()[0])
    assert list(vars(model)) == [field.name for field in dataclasses.fields(model)]


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m.npz").write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*m\.npz: No space"):
        jaxhash.save(jaxhash.load(MODEL), tmp_path / "m.npz")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
