"""Rows with no label, and very many classes."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import jaxhash
from jaxhash import load_dataset
from jaxhash.base.errors import InputError
from tests.readers import sample_files as files
from tests.readers.sample_files import FEATURES, ONE_HOT

MARKED = np.array([2, -1, 0, 3, -1, 0])
MATRIX = [[0, 1, 0], [0, 0, 0], [1, 0, 0], [0, 0, 1], [0, 0, 0], [1, 0, 0]]
ROWS, CLASSES = 20_000, 15_000


def table(folder, cells):
    lines = [f"{row}.5,0.25,{cell}\n" for row, cell in enumerate(cells)]
    return files.write_table(folder, "a,b,label\n" + "".join(lines))


@pytest.mark.parametrize(
    ("ids", "names", "marker", "classes"),
    [
        (MARKED, None, -1, "023"),
        (MARKED, "abcd", "-1", "acd"),
        (MARKED % 256, "abcd", 255, "acd"),
        (MARKED + 1, "?abcd", 0, "acd"),
        (MARKED + 1, "?abcd", "?", "acd"),
        ([2, -1, 0, 3, np.nan, 0], "abcd", -1, "acd"),
        (list("c?ad?a"), None, "?", "acd"),
    ],
)
def test_the_named_id_is_no_label(ids, names, marker, classes, tmp_path):
    extras = {"classes": list(names)} if names else {}
    path = files.write_npz(tmp_path, features=FEATURES, labels=ids, **extras)
    data = load_dataset(path, unlabelled=marker)
    assert data.labels.tolist() == MATRIX and data.labels.dtype == np.uint8
    assert data.classes == tuple(classes) and "2 rows have no label" in data.notes


def test_the_named_id_in_tables_and_label_files(tmp_path):
    data = load_dataset(table(tmp_path, ["a;b", "unknown", "b", ""]), unlabelled="unknown")
    assert data.labels.tolist() == [[1, 1], [0, 0], [0, 1], [0, 0]] and data.classes == ("a", "b")
    features = files.write_npy(tmp_path / "x.npy", FEATURES)
    text = files.write_table(tmp_path, "\n".join(map(str, MARKED)), name="y.txt")
    for labels in (text, files.write_npy(tmp_path / "y.npy", MARKED)):
        assert load_dataset(features, labels=labels, unlabelled=-1).labels.tolist() == MATRIX


def test_markers_that_are_unnamed_absent_or_misplaced(tmp_path):
    def load(labels, **options):
        return load_dataset(files.write_npz(tmp_path, X=FEATURES, labels=labels), **options)

    with pytest.raises(InputError, match="pass unlabelled=-1"):
        load(MARKED)
    assert load(MARKED, unlabelled="").classes[0] == "-1"
    assert "unlabelled" not in "".join(load([-1, 1] * 3).notes)
    assert "no row has the label 7" in "".join(load(MARKED, unlabelled=7).notes)
    with pytest.raises(InputError, match="the labels are a matrix"):
        load(ONE_HOT, unlabelled=-1)
    with pytest.raises(InputError, match="fewer than two classes"):
        load([-1, 1] * 3, unlabelled=-1)


@pytest.mark.parametrize(
    "form", ["blanks", "lists", "file", "parts", "split", "v5", "logical", "v7.3", "torch"]
)
def test_many_classes_stay_sparse(form, tmp_path):
    features, ids, options = np.ones((ROWS, 2)), np.arange(ROWS) % CLASSES, {}
    rows = np.arange(ROWS - 1)
    expected = sparse.csr_array((np.ones(ROWS - 1), (rows, ids[:-1])), shape=(ROWS, CLASSES))
    if form == "blanks":
        path = files.write_npz(tmp_path, X=features, labels=[*ids[:-1], np.nan])
    elif form == "lists":
        path = table(tmp_path, [*(f"{x};{x}" for x in ids[:-1]), ""])
    elif form == "file":
        path, options = files.write_npz(tmp_path, X=features), {"labels": tmp_path / "y.npz"}
        sparse.save_npz(tmp_path / "y.npz", expected.T)
    elif form == "parts":
        parts = {f"labels_{x}": getattr(expected, x) for x in ("indices", "indptr", "shape")}
        path = files.write_npz(tmp_path, X=features, **parts)
    elif form == "split":
        parts = {"X_tr": features[:-1], "L_tr": expected[:-1], "X_te": features[-1:]}
        parts |= {"X_db": features[:-1], "L_db": expected[:-1], "L_te": expected[-1:]}
        path = files.write_mat(tmp_path, **parts)
    elif form == "torch":
        torch, path = pytest.importorskip("torch"), tmp_path / "x.pt"
        places = np.array(expected.nonzero())
        labels = torch.sparse_coo_tensor(
            places, expected.data, expected.shape, check_invariants=True
        )
        torch.save({"features": torch.tensor(features), "labels": labels}, path)
    else:
        write = files.write_mat73 if form == "v7.3" else files.write_mat
        stored = expected.tocsc().astype(bool if form == "logical" else float)
        path = write(tmp_path, X=features, labels=stored)
    tracemalloc.start()
    try:
        data = load_dataset(path, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(data.labels, sparse.csr_array) and data.labels.dtype == np.uint8
    assert (data.labels != expected).nnz == 0 and "1 row has no label" in data.notes
    assert peak < ROWS * CLASSES / 5


def test_small_sparse_labels_are_dense_and_checked(tmp_path):
    features, labels = files.write_npy(tmp_path / "x.npy", FEATURES), tmp_path / "y.npz"
    sparse.save_npz(labels, sparse.coo_array(ONE_HOT))
    assert load_dataset(features, labels=labels).labels.tolist() == ONE_HOT.tolist()
    sparse.save_npz(labels, sparse.csr_array(ONE_HOT * [1, 1, 7]))
    with pytest.raises(InputError, match="row 2 has 7"):
        load_dataset(features, labels=labels)
    parts = {"labels_indices": [9] * 6, "labels_indptr": np.arange(7), "labels_shape": (6, 3)}
    with pytest.raises(InputError, match="cannot read labels"):
        load_dataset(files.write_npz(tmp_path, X=FEATURES, **parts))


@pytest.mark.parametrize("form", ["table", "lists", "array", "text file"])
def test_a_class_named_na_can_be_kept(tmp_path, command, form):
    regions, path, reading = ["NA", "EU", "AS", "", "EU", "NA"], tmp_path / "data.csv", {}
    regions[2] += ";NA" * (form == "lists")
    path.write_text("a,b,label\n" + "".join(f"{x}.5,0.{x},{y}\n" for x, y in enumerate(regions)))
    if form == "array":
        np.savez(path := tmp_path / "data.npz", X=np.eye(6, 2), y=regions)
    if form == "text file":
        np.save(path := tmp_path / "data.npy", np.eye(6, 2))
        (tmp_path / "labels.txt").write_text("\n".join(regions))
        reading = {"labels": tmp_path / "labels.txt"}
    usual, kept = (jaxhash.load_dataset(path, **reading, unlabelled=x) for x in (None, ""))
    assert usual.classes == ("AS", "EU") and 'pass unlabelled=""' in " ".join(usual.notes)
    assert kept.classes == ("AS", "EU", "NA") and kept.labels[0].tolist() == [0, 0, 1]
    if form == "table":
        command("collection", tmp_path / "c", "--add", path, "--unlabelled", "", "--bits", 8)
        assert "'NA'" in command("collection", tmp_path / "c")


@pytest.mark.parametrize(("header", "line"), [("label,id\n", "{1},x{0}\n"), ("", "{0} {1}\n")])
def test_the_ids_of_a_labels_file_are_no_classes(header, line, tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((40, 3)))
    (tmp_path / "y.txt").write_text(header + "".join(line.format(x, x % 3) for x in range(40)))
    found = load_dataset(tmp_path / "x.npy", labels=tmp_path / "y.txt")
    assert found.labels.tolist() == [x % 3 for x in range(40)]
