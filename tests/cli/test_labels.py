"""The commands on partly labelled rows, and on very many classes."""

import json

import numpy as np
import pytest
from scipy import sparse

import jaxhash
from jaxhash import read_codes
from jaxhash.cli import main
from jaxhash.data.codes import Codes, write_codes
from jaxhash.experiment.settings import DataSettings, read
from tests.support import blobs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def packed(*values):
    return np.array(values, np.uint8)[:, None]


@pytest.mark.slow
def test_fit_refuses_a_likely_marker_and_counts_a_named_one(capsys, caplog):
    features, labels = blobs(301)
    np.savez("x.npz", features=features, labels=np.where(np.arange(301) < 50, -1, labels))
    line = ["fit", "--data", "x.npz", "--bits", "12", "--anchors", "40", "--out", "m.npz"]
    assert main(line) == 1
    assert "--unlabelled -1" in capsys.readouterr().err
    assert main([*line, "--unlabelled", "-1"]) == 0
    assert "warning" not in capsys.readouterr().err
    assert caplog.text.count("50 training rows have no label") == 1


def test_the_marker_may_be_a_number_in_toml(tmp_path):
    (tmp_path / "s.toml").write_text("unlabelled = -1")
    assert read(DataSettings, tmp_path / "s.toml", {}).unlabelled == "-1"


def test_unlabelled_rows_are_left_out_unless_they_are_to_be_misses(capsys, command):
    write_codes("d.npz", Codes(packed(0, 1, 3), 8, np.array([-1, 5, 6])))
    write_codes("q.npz", Codes(packed(0, 0, 3), 8, np.array([5, -1, 6])))
    line = ["evaluate", "d.npz", "--queries", "q.npz", "--unlabelled", "-1", "--json"]
    as_misses = json.loads(command(*line, "--no-labelled-only"))
    assert as_misses["map"] == pytest.approx((1 / 2 + 0 + 1) / 3)
    assert main(line) == 0
    printed = capsys.readouterr()
    assert "database rows with no label: 1 of 3" in printed.err
    scores = json.loads(printed.out)
    assert (scores["map"], scores["queries"], scores["database_size"]) == pytest.approx((1, 2, 2))


@pytest.mark.parametrize(
    ("ids", "names"), [(["7", "5"], None), ([7, 5], None), ([0, 1], ("7", "5"))]
)
def test_ids_and_a_matrix_are_compared_by_name(ids, names, command):
    matrix = np.array([[1, 0, 0], [0, 1, 1]], bool)
    write_codes("m.npz", Codes(packed(0, 255), 8, matrix, classes=("5", "6", "7")))
    write_codes("i.npz", Codes(packed(255, 0), 8, np.array(ids), classes=names))
    for database, queries in (("m.npz", "i.npz"), ("i.npz", "m.npz")):
        scores = json.loads(command("evaluate", database, "--queries", queries, "--json"))
        assert (scores["map"], scores["chance"]) == pytest.approx((1, 0.5))
    write_codes("i.npz", Codes(packed(255, 0), 8, np.array([0, 1])))
    assert "name them alike" in command("evaluate", "m.npz", "--queries", "i.npz", fails=True)


def test_many_classes_are_stored_compactly(command, tmp_path):
    ids = np.arange(12_000) % 10_000
    features = np.random.default_rng(0).normal(size=(10_000, 48))[ids]
    ids[-1] = -1
    names = [f"c{x}" for x in range(10_000)]
    np.savez("x.npz", features=features, labels=ids, classes=names, query_index=np.arange(20))
    data = "--data", "x.npz", "--unlabelled", -1
    command("fit", *data, "--method", "pca-rr", "--bits", 48, "--out", "m.npz")
    command("encode", "m.npz", *data, "--out", "c.npz")
    assert (tmp_path / "c.npz").stat().st_size < 1e6
    for labels in (read_codes(tmp_path / "c.npz").labels, jaxhash.load_dataset("c.npz").labels):
        assert sparse.issparse(labels) and labels.indices.tolist() == ids[:-1].tolist()
    found = command("search", "c.npz", "--rows", 7, "-k", 1).splitlines()[1]
    assert found.split() == ["7", "1", "10007", "0", "c7", "yes"]
    assert json.loads(command("evaluate", "c.npz", "--json"))["map"] == pytest.approx(1)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_sparse_labels_come_back_from_a_codes_file(tmp_path, form):
    labels = sparse.csr_array([[1, 1, 0], [0, 1, 0], [0, 1, 1]])
    labels.data[0] = 0  # which is stored all the same
    codes = jaxhash.Codes(np.uint8([[1], [2], [3]]), 8, labels.asformat(form))
    jaxhash.write_codes(tmp_path / "c.npz", codes)
    assert (jaxhash.read_codes(tmp_path / "c.npz").labels != labels).sum() == 0


def test_evaluate_refuses_a_score_that_would_mean_nothing(command):
    write_codes("d.npz", Codes(packed(0, 1, 3), 8, np.array([4, 5, 6])))
    write_codes("q.npz", Codes(packed(0, 2), 8, np.array([7, 8])))
    write_codes("same.npz", Codes(packed(1, 1, 1), 8, np.array([4, 4, 6])))
    assert "has no queries" in command("evaluate", "d.npz", fails=True)
    assert "no query has a match" in command("evaluate", "d.npz", "--queries", "q.npz", fails=True)
    assert "same code" in command("evaluate", "same.npz", "--queries", "same.npz", fails=True)


def test_a_second_source_is_refused_and_not_dropped(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--data", "a.npz", "--data", "b.npz", "--out", "m.npz"])
    assert "--data is given twice" in capsys.readouterr().err
