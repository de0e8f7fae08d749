"""Tables, as people and spreadsheets save them."""

import gzip

import pytest

from jaxhash import load_dataset
from jaxhash.base.errors import InputError
from tests.readers.sample_files import write_table

CLEAN = "id,a,b,label\n11,1.5,-2,café\n12,0.25,3,sea lion\n13,4.5,5,café\n"
VALUES = [[1.5, -2], [0.25, 3], [4.5, 5]]


@pytest.fixture
def load(tmp_path):
    return lambda text, **options: load_dataset(write_table(tmp_path, text), **options)


def assert_clean(dataset):
    assert dataset.features.tolist() == VALUES
    assert dataset.labels.tolist() == ["café", "sea lion", "café"]
    assert dataset.ids.tolist() == ["11", "12", "13"]


def with_labels(heading, *cells):
    rows = (f"{a},{b},{cell}" for (a, b), cell in zip(VALUES, cells, strict=True))
    return "\n".join([f"a,b,{heading}", *rows])


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("id,a,b,label", "ID,A,B,Label"),
        CLEAN.replace("5,café", "5,CAFÉ"),
        CLEAN.replace("id,", ","),
        CLEAN.replace("id,", ""),
        CLEAN.replace("a,b", "0,1"),
        CLEAN.replace("label", "Class name"),
        "Features, March 2024\n\n" + CLEAN,
        "Features,,,\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN + "Total,6.25,6,\n",
        CLEAN.replace("\n", ",checked\n").replace("label,checked", "label,remarks"),
    ],
)
def test_layouts_give_the_clean_result(load, text):
    assert_clean(load(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(tmp_path, encoding):
    assert_clean(load_dataset(write_table(tmp_path, CLEAN, encoding)))


def test_gzipped(tmp_path):
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert_clean(load_dataset(tmp_path / "x.csv.gz"))


def test_code_page_must_be_named(tmp_path):
    path = write_table(tmp_path, CLEAN, "cp1252")
    with pytest.raises(InputError, match=r'line 2 .*encoding="cp1252"'):
        load_dataset(path)
    assert_clean(load_dataset(path, encoding="cp1252"))


def test_three_digits_after_a_comma_need_the_option(load):
    text = "a;b;label\n1,250;2;x\n3;4;y\n"
    with pytest.raises(InputError, match=r"line 2: 1,250 .*decimal="):
        load(text)
    assert load(text, decimal=",").features[0, 0] == 1.25
    assert load(text, decimal=".").features[0, 0] == 1250


@pytest.mark.parametrize(
    ("text", "classes"),
    [
        (with_labels("tags", "cat; dog", "", "dog"), ("cat", "dog")),
        (with_labels("tags", '"cat,dog"', "NA", "dog"), ("cat", "dog")),
        (with_labels("tags", "\"['cat', 'dog']\"", "[]", "['dog']"), ("cat", "dog")),
        (with_labels("tags", "10 9", "", "10"), ("9", "10")),
        (with_labels("tags", "1 1", "0 0", "0 1"), None),
        (with_labels("label_a,label_b", "1,1", "0,", "-1,1.0"), ("label_a", "label_b")),
    ],
)
def test_several_labels_a_row(load, text, classes):
    dataset = load(text)
    assert dataset.features.tolist() == VALUES
    assert dataset.labels.tolist() == [[1, 1], [0, 0], [0, 1]]
    assert dataset.classes == classes
    assert "1 row has no label" in dataset.notes


def test_space_in_a_label_may_need_the_option(load):
    text = with_labels("label", "hot dog", "dog", "cat")
    with pytest.raises(InputError, match=r"'hot dog' .*label_separator=.space"):
        load(text)
    assert load(text, label_separator="none").labels.tolist() == ["hot dog", "dog", "cat"]
    assert load(text, label_separator="space").classes == ("cat", "dog", "hot")


def test_unclear_label_columns_are_listed(load):
    text = "a,cat,dog\n.5,1,0\n.7,1,1\n"
    with pytest.raises(InputError, match=r"columns cat, dog: .*labels=.cat:dog"):
        load(text)
    for columns in ("cat:dog", "CAT, dog", "2:"):
        assert load(text, labels=columns).labels.tolist() == [[1, 0], [1, 1]]
    assert load(text, labels="none").features.shape == (2, 3)


def test_no_header(load):
    assert load("0.5 1.5\n2.5   3.5\n").features.tolist() == [[0.5, 1.5], [2.5, 3.5]]
    assert load("0.5,1.5,a\n2.5,3.5,a\n").labels.tolist() == ["a", "a"]
    assert load("0,5;1,5;7\n2,5;3,5;8\n", labels="3").labels.tolist() == [7, 8]


def test_labels_and_ids_never_become_features(load):
    dataset = load(CLEAN, labels="none", ids="none")
    assert (dataset.features.tolist(), dataset.labels, dataset.ids) == (VALUES, None, None)
    counted = "n,a,label\n" + "".join(f"{row},0.5,x\n" for row in range(1, 7))
    assert load(counted).features.shape == (6, 1)
    assert load(counted, features="n,a").features.shape == (6, 2)


def test_split_column(load):
    dataset = load(with_labels("label,split", "1,train", "2,Test", "1,train"))
    assert [part.tolist() for part in dataset.split] == [[0, 2], [1], [0, 2]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN.replace("0.25", ""), {}, "line 3, column a: the cell is empty"),
        (CLEAN.replace("0.25", "nan"), {}, "line 3, column a: 'nan' is not a finite number"),
        ("\n" + CLEAN.replace(",5,", ",1_0,"), {}, "line 5, column b: '1_0'"),
        (CLEAN + "14,2", {}, "4 columns, but line 5 has 2"),
        (CLEAN.replace("sea", '"sea'), {}, "line 3 .*quote left open"),
        ("a,b,label\n", {}, "a header but no rows"),
        (CLEAN, {"labels": "kind"}, 'labels="kind" is not among the columns: id, a, b, label'),
        (CLEAN, {"features": "b", "labels": "a,id"}, "line 2, column a: '1.5' is not 0, 1 or -1"),
        (CLEAN, {"encoding": "klingon"}, 'encoding="klingon"'),
        (CLEAN, {"delimiter": "::"}, "delimiter must be one character"),
    ],
)
def test_errors_name_the_place(load, text, options, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        load(text, **options)
