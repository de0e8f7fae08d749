"""Files that could be read in two ways, of which one gives a wrong number."""

import numpy as np
import pytest

from jaxhash import load_dataset
from jaxhash.base.errors import InputError
from jaxhash.data.labels import as_labels
from tests.readers.sample_files import write_npy, write_npz, write_table

X = np.random.default_rng(0).normal(size=(6, 3)).round(3)
Y = np.array([0, 1, 2, 0, 1, 2])


def table(folder, labels, header="a,b,c,label\n"):
    rows = (f"{a},{b},{c},{label}\n" for (a, b, c), label in zip(X, labels, strict=True))
    return write_table(folder, header + "".join(rows))


@pytest.mark.parametrize("word", ["target", "Label", "class", "tag", "id", "code"])
@pytest.mark.parametrize("again", [True, False])
def test_a_first_class_that_is_a_heading_word(tmp_path, word, again):
    labels = [word, "oak", "elm", "oak", "elm", word if again else "oak"]
    for header in ("", "a,b,c,target\n", "0,1,2,target\n"):
        data = load_dataset(table(tmp_path, labels, header))
        assert data.features.tolist() == X.tolist() and data.labels.tolist() == labels


@pytest.mark.parametrize("names", ["1,2,3", "400,410,420", "400.5,410.5,420.5", "7157,672,1956"])
def test_numbers_as_headings(tmp_path, names):
    assert load_dataset(table(tmp_path, Y, f"{names},label\n")).labels.tolist() == Y.tolist()
    assert len(load_dataset(table(tmp_path, "ababab", f"{names},label\n")).features) == 6


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("keyed", [True, False])
def test_a_heading_word_in_a_labels_file(tmp_path, header, keyed):
    labels = ["target", "clutter"] * 3
    lines = [f"{i}.jpg,{x}" if keyed else x for i, x in enumerate(labels)]
    lines = ["path,target" if keyed else "target"] * header + lines
    path = write_table(tmp_path, "\n".join(lines))
    assert load_dataset(write_npy(tmp_path / "x.npy", X), labels=path).labels.tolist() == labels


@pytest.mark.parametrize(
    "names",
    [
        ["oak, red", "oak, white", "elm, red"],
        ["oak,red", "oak,white", "elm"],
        ["oak", "oak, red", "elm"],
    ],
)
def test_commas_in_class_names(tmp_path, names):
    path = table(tmp_path, [f'"{name}"' for name in names * 2])
    with pytest.raises(InputError, match='label_separator="none"'):
        load_dataset(path)
    assert load_dataset(path, label_separator="none").labels.tolist() == names * 2


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        (["cat, dog", "dog", "cat"], ("cat", "dog")),
        (["['a, b', 'c']", "['c']", "[]"], ("a, b", "c")),
        (["['a b' 'c']", "['c']", "[]"], ("a b", "c")),
        (['{c,""a, b""}', "{c}", "{}"], ("a, b", "c")),
    ],
)
def test_commas_between_labels(tmp_path, cells, classes):
    assert load_dataset(table(tmp_path, [f'"{x}"' for x in cells * 2])).classes == classes


def stored(folder, form, parts):
    parts = np.array(parts)
    if form == "column":
        cells = [f"{y},{part}" for y, part in zip(Y, parts, strict=True)]
        return table(folder, cells, "a,b,c,label,split\n")
    if form == "keys":
        arrays = {f"{k}_{p}": v[parts == p] for p in parts for k, v in (("X", X), ("y", Y))}
        return write_npz(folder, **arrays)
    rows = {
        f"{p}_{form}": parts == p if form == "mask" else np.flatnonzero(parts == p) for p in parts
    }
    return write_npz(folder, X=X, y=Y, **rows)


@pytest.mark.parametrize("form", ["keys", "column", "idx", "mask"])
@pytest.mark.parametrize("val", ["val", "validation", "dev"])
def test_validation_rows_are_kept_apart_in_every_form(tmp_path, form, val):
    data = load_dataset(stored(tmp_path, form, ["train", val, "test", "train", val, "train"]))
    for rows, expected in zip(data.split, ([0, 3, 5], [2], [0, 3, 5]), strict=True):
        assert data.features[rows].tolist() == X[expected].tolist()
    assert "the 2 validation rows are not trained on" in "".join(data.notes)
    assert len(data.features) == 6
    data = load_dataset(stored(tmp_path, form, ["train", val, "train"] * 2))
    assert data.features[data.split.query].tolist() == X[[1, 4]].tolist()


@pytest.mark.parametrize("labels", [Y, np.eye(3)[Y], Y.astype(str)])
@pytest.mark.parametrize("cut", [3, 4])
def test_positional_arrays(tmp_path, labels, cut):
    (a, b), (c, d) = np.split(X, [cut]), np.split(labels, [cut])
    for arrays in ([X, labels.astype(int)], [a, c, b, d], [a, b, c, d]):
        np.savez(tmp_path / "x.npz", *arrays)
        data = load_dataset(tmp_path / "x.npz")
        assert data.features.tolist() == X.tolist()
        assert data.labels.astype(int).tolist() == labels.astype(int).tolist()
        assert len(arrays) == 2 or data.split.query.tolist() == list(range(cut, 6))
    assert len(load_dataset(tmp_path / "x.npz", features="arr_0", labels="arr_2").features) == cut


def test_blanks_beside_one_class_are_no_class(tmp_path):
    for path in (table(tmp_path, ["7", ""] * 3), write_npz(tmp_path, X=X, y=[7, np.nan] * 3)):
        data = load_dataset(path)
        assert as_labels(data.labels).labelled.tolist() == [True, False] * 3
        assert data.classes == ("7", "")


@pytest.mark.parametrize(
    "option",
    [{"delimiter": ";"}, {"encoding": "cp1252"}, {"decimal": ","}, {"label_separator": ";"}],
)
def test_an_option_with_no_effect_is_an_error(tmp_path, option):
    name = next(iter(option))
    with pytest.raises(InputError, match=f": {name} has no effect"):
        load_dataset(write_npz(tmp_path, X=X, y=Y), **option)


def test_options_may_serve_the_labels_file(tmp_path):
    features = write_npz(tmp_path, X=X)
    labels = write_table(tmp_path, "id!label\n" + "".join(f"{i}!é+b\n" for i in range(6)), "cp1252")
    options = {"encoding": "cp1252", "delimiter": "!", "label_separator": "+"}
    assert load_dataset(features, labels=labels, **options).classes == ("b", "é")
    with pytest.raises(InputError, match=": unlabelled has no effect"):
        load_dataset(features, unlabelled=-1)
