import collections
import dataclasses
import pickle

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
        ({"format_version": 4}, "format version 4, which is newer"),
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


def test_a_pickle_that_names_former_modules_opens():
    model = jaxhash.load(MODEL)
    data = pickle.dumps(model, protocol=0).replace(b"jaxhash.models.model", b"jaxhash._model")
    data = data.replace(b"jaxhash.methods.functions", b"jaxhash.methods._functions")
    assert data.count(b"jaxhash._model\n") == data.count(b"methods._functions\n") == 1
    np.testing.assert_array_equal(pickle.loads(data).function.projection, model.function.projection)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m.npz").write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*m\.npz: No space"):
        jaxhash.save(jaxhash.load(MODEL), tmp_path / "m.npz")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
