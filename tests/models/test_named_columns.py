"""A model keeps its columns' names, and `encode` matches them or refuses."""

import numpy as np
import pytest

import jaxhash
from tests.support import blobs, small

FEATURES, LABELS = blobs()
NAMES = [f"f{number}" for number in range(10)]


class Frame:
    """What pandas and Polars have in common."""

    def __init__(self, values, columns):
        self.values, self.columns = values, columns

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __len__(self):
        return len(self.values)

    def __getitem__(self, name):
        return self.values[:, self.columns.index(name)]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("named") / "model.npz"
    jaxhash.save(jaxhash.fit(0, Frame(FEATURES, NAMES), LABELS, **small("s2d-boost")), path)
    return jaxhash.load(path)


def test_a_frames_columns_are_matched_by_name(model):
    shuffled = Frame(np.c_[LABELS, FEATURES[:, ::-1]], ["other", *map(str.upper, NAMES[::-1])])
    np.testing.assert_array_equal(jaxhash.encode(model, shuffled), jaxhash.encode(model, FEATURES))


@pytest.mark.parametrize(
    ("names", "message"),
    [([*NAMES[1:], "a", "b"], "column 'f0'"), ([*NAMES, "f3"], "'f3' repeats")],
)
def test_columns_that_cannot_be_matched_are_refused(model, names, message):
    with pytest.raises(jaxhash.InputError, match=message):
        jaxhash.encode(model, Frame(np.c_[FEATURES, LABELS], names))


def test_the_commands_match_a_tables_columns(command, tmp_path):
    table, header = np.c_[FEATURES, LABELS], np.array([*NAMES, "label"])
    for name, order in (("a", slice(None)), ("b", slice(None, None, -1))):
        heading = {"header": ",".join(header[order]), "comments": ""}
        np.savetxt(tmp_path / f"{name}.csv", table[:, order], "%.6g", ",", **heading)
    model = tmp_path / "model.npz"
    command("fit", "--data", tmp_path / "a.csv", "--bits", 12, "--anchors", 40, "--out", model)
    for name in "ab":
        command("encode", model, "--data", tmp_path / f"{name}.csv", "--out", tmp_path / name)
    np.testing.assert_array_equal(*(np.load(tmp_path / name)["codes"] for name in "ab"))
