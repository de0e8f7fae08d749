"""Vectors in one cell, Parquet, ARFF, and codes that must stay exact."""

import csv
import gzip
import sys
from functools import partial

import numpy as np
import pytest

from jaxhash import load_dataset
from jaxhash.base.errors import InputError, MissingExtraError
from jaxhash.readers.load import load
from tests.readers.sample_files import write_npz, write_table

load_codes_dataset = partial(load, codes=True)

X = np.random.default_rng(0).normal(size=(6, 30)).round(3)
Y = ["oak", "elm", "oak", "ash", "elm", "ash"]
PRINTED = {
    "pandas": lambda x: str(x.tolist()),
    "numpy": str,
    "repr": lambda x: repr(x.astype(np.float32)),
    "scalars": lambda x: str(list(x)),
    "batch": lambda x: str(x[None]),
    "tuple": lambda x: str(tuple(x.tolist())),
    "pgvector": lambda x: str(x.tolist()).replace(" ", ""),
    "postgres": lambda x: "{" + ",".join(map(str, x)) + "}",
    "bare": lambda x: " ".join(map(str, x)),
}


def write_rows(folder, rows, delimiter=","):
    with (path := folder / "data.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def write_parquet(folder, **columns):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.table(columns), folder / "data.parquet", row_group_size=4)
    return folder / "data.parquet"


@pytest.mark.parametrize("header", [[["id", "v", "label"]], []])
@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize("style", PRINTED)
def test_vectors_in_one_cell(tmp_path, style, delimiter, header):
    rows = [[f"n{i}", PRINTED[style](x), Y[i]] for i, x in enumerate(X)]
    data = load_dataset(write_rows(tmp_path, header + rows, delimiter))
    assert data.features.tolist() == X.tolist() and data.labels.tolist() == Y
    assert data.feature_names is None


def test_psql_output_and_a_vector_on_each_line(tmp_path):
    text = " id | v | label\n----+---+----\n 7 | [1,2.5] | a\n 9 | [3,4] | b\n(2 rows)\n"
    for table in (text, "[1, 2.5]\n[3, 4]\n"):
        assert load_dataset(write_table(tmp_path, table)).features.tolist() == [[1, 2.5], [3, 4]]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("[1. 2. ... 8. 9.]", r"line 4, column v: .*'\.\.\.'"),
        ("[1.5]", "has 1 values, and the first has 2"),
        ("[1.5, nan]", "'nan' is not a finite number"),
        ("", "the cell is empty"),
    ],
)
def test_bad_vectors(tmp_path, cell, message):
    rows = [["v", "label"], ["[1.5, 2]", "a"], ["[3, 4]", "a"], [cell, "b"]]
    with pytest.raises(InputError, match=message):
        load_dataset(write_rows(tmp_path, rows))


def test_choosing_among_vectors(tmp_path):
    path = write_rows(tmp_path, [["u", "v", "labels"], ["[1.5, 2]", "[3, 4.5]", "[0, 1]"]])
    with pytest.raises(InputError, match="columns u, v: choose with features"):
        load_dataset(path)
    assert load_dataset(path, features="u,v").features.tolist() == [[1.5, 2, 3, 4.5]]
    with pytest.raises(InputError, match="put each vector in double quotes"):
        load_dataset(write_table(tmp_path, "[0.5,1.5,2.5],a\n[3.5,4.5,5.5],a\n"))


@pytest.mark.parametrize("form", ["list", "fixed", "nested", "plain", "text"])
def test_parquet(tmp_path, form):
    arrow = pytest.importorskip("pyarrow")
    columns = {
        "list": {"v": list(X)},
        "fixed": {"v": arrow.array(list(X), arrow.list_(arrow.float64(), 30))},
        "nested": {"v": X.reshape(6, 5, 6).tolist()},
        "plain": {f"f{i}": x for i, x in enumerate(X.T)},
        "text": {"v": [str(x) for x in X]},
    }[form]
    data = load_dataset(write_parquet(tmp_path, **columns, label=Y, __index_level_0__=range(3, 9)))
    assert data.features.tolist() == X.tolist() and data.labels.tolist() == Y
    assert data.feature_names == (tuple(columns) if form == "plain" else None)


def test_parquet_labels_types_and_faults(tmp_path, monkeypatch):
    tags = [["oak, red", "elm"], [], ["elm"]]
    data = load_dataset(write_parquet(tmp_path, v=list(X[:3].astype(np.float32)), tags=tags))
    assert data.features.dtype == np.float32 and data.classes == ("elm", "oak, red")
    assert data.labels.tolist() == [[1, 1], [0, 0], [1, 0]]
    for last in (None, [1.0], [1.0, None]):
        with pytest.raises(InputError, match="row 3, column v"):
            load_dataset(path := write_parquet(tmp_path, v=[[1.5, 2], [3, 4], last]))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        load_dataset(path)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(MissingExtraError, match="'parquet' extra"):
        load_dataset(path)


ARFF = """% trees
@relation trees
@attribute 'leaf width' numeric
@ATTRIBUTE b\tINTEGER % a count
@attribute kind { ash, 'oak, red' }
@data
"""


@pytest.mark.parametrize(
    "rows",
    [
        "1.5,0,'oak, red'\n% a remark\n\n0, 2, ash, {3}\n",
        "{0 1.5, 2 'oak, red'}\n{1 2}, {3}\n",
    ],
)
def test_arff(tmp_path, rows):
    (tmp_path / "x.arff.gz").write_bytes(gzip.compress((ARFF + rows).encode()))
    for path in (write_table(tmp_path, ARFF + rows, name="x.arff"), tmp_path / "x.arff.gz"):
        data = load_dataset(path)
        assert data.features.tolist() == [[1.5, 0], [0, 2]]
        assert data.labels.tolist() == ["oak, red", "ash"]
        assert data.feature_names == ("leaf width", "b")


@pytest.mark.parametrize("row", ["1,2", "1,?,ash", "1,2,elm", "{0 1, 5 2}", "{0 1"])
def test_bad_arff_rows(tmp_path, row):
    with pytest.raises(InputError, match="line 8"):
        load_dataset(write_table(tmp_path, f"{ARFF}1.5,2,ash\n{row}\n", name="x.arff"))


@pytest.mark.parametrize("xml", ["x.xml", "other.xml", None])
def test_mulan_and_meka_labels(tmp_path, xml):
    header = "".join(f"@attribute {x} {{0,1}}\n" for x in ("name", "class", "sea", "sky"))
    text = f"@relation 'x: {'' if xml else '-C -2'}'\n{header}@data\n{{0 1,2 1,3 1}}\n{{3 1}}\n{{}}"
    labels = '<label name="sea"><label name="sky"/></label>'
    if xml:
        (tmp_path / xml).write_text(f'<labels xmlns="urn:mulan">{labels}</labels>')
    path = write_table(tmp_path, text, name="x-train.arff")
    data = load_dataset(path, labels=tmp_path / xml if xml == "other.xml" else None)
    assert data.features.tolist() == [[1, 0], [0, 0], [0, 0]] and data.classes == ("sea", "sky")
    assert data.labels.tolist() == [[1, 1], [0, 1], [0, 0]]


@pytest.mark.parametrize("header", ["id,phash,label\n", "id,signature,label\n", ""])
@pytest.mark.parametrize(
    "codes",
    [
        ["00010111", "00000001"],
        ["00ff00ff00ff00fe", "1234567812345e78"],
        [str(2**64 - 1), str(2**63 + 1)],
    ],
)
def test_a_code_in_one_cell_stays_text(tmp_path, header, codes):
    text = f"{header}x.jpg,{codes[0]},3\ny.jpg,{codes[1]},3\n"
    data = load_codes_dataset(write_table(tmp_path, text), labels=None if header else "3")
    assert data.features.tolist() == [[code] for code in codes] and data.labels.tolist() == [3, 3]


def test_codes_as_booleans_and_blanks(tmp_path):
    path = write_rows(tmp_path, [["code", "label"], [X[0] > 0, "a"], [X[1] > 0, "b"]])
    assert load_codes_dataset(path).features.tolist() == (X[:2] > 0).tolist()
    with pytest.raises(InputError, match="line 3, column code: the code is empty"):
        load_codes_dataset(write_table(tmp_path, "code,label\n0011,a\n,b\n"))


def test_codes_as_integers_stay_exact(tmp_path):
    words = np.array([2**64 - 1, 2**63 + 1], np.uint64)
    data = load_codes_dataset(write_npz(tmp_path, phash=words, labels=[0, 1]))
    assert data.features.dtype == np.uint64 and data.features.ravel().tolist() == words.tolist()
    path = write_rows(tmp_path, [["w0", "w1", "label"], [*words, "a"], [*words, "b"]])
    assert load_codes_dataset(path).features.tolist() == [words.tolist()] * 2
    path = write_parquet(tmp_path, code=[b"\0\xff", b"ab"], label=[0, 1])
    assert load_codes_dataset(path).features.tolist() == [["0x00ff"], ["0x6162"]]
