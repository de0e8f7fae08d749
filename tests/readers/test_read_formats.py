"""Each binary format, and labels that come in a file of their own."""

import bz2
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from jaxhash import load_dataset
from jaxhash.base.errors import InputError
from tests.readers import sample_files as files
from tests.readers.sample_files import FEATURES, LABELS, ONE_HOT

NAMES = ["cat", "sea lion", "émeu"] * 2


@pytest.fixture
def in_process(monkeypatch):
    files.parse_in_process(monkeypatch)


def test_both_matlab_versions_give_the_same_through_a_worker(tmp_path):
    variables = {"I_tr": FEATURES[:4], "I_te": FEATURES[4:]}
    variables |= {"L_tr": ONE_HOT[:4], "L_te": ONE_HOT[4:]}
    for write in (files.write_mat, files.write_mat73):
        dataset = load_dataset(write(tmp_path, **variables))
        assert_array_equal(dataset.features, FEATURES)
        assert_array_equal(dataset.labels, ONE_HOT)
        assert dataset.split.query.tolist() == [4, 5]


def test_matlab_structs_sparse_matrices_and_cells(tmp_path, in_process):
    sparse = scipy.sparse.csc_array(FEATURES.T)
    struct = {"inner": {"X": sparse}, "labels": np.array(NAMES, object), "note": "text"}
    for path in (
        files.write_mat(tmp_path, set=struct),
        files.write_mat73(tmp_path, **{"set/inner/X": sparse, "set/labels": NAMES}),
    ):
        for dataset in (load_dataset(path), load_dataset(path, features="set.inner.X")):
            assert_array_equal(dataset.features, FEATURES)
            assert dataset.labels.tolist() == NAMES


def test_square_matlab_matrix_needs_the_option(tmp_path, in_process):
    path = files.write_mat(tmp_path, X=FEATURES[:3], Y=LABELS[:3])
    with pytest.raises(InputError, match='items="rows" or items="columns"'):
        load_dataset(path)
    assert_array_equal(load_dataset(path, items="columns").features, FEATURES[:3].T)


def test_hdf5_groups_and_strings(tmp_path, in_process):
    arrays = {"train/features": FEATURES[:4], "train/labels": NAMES[:4]}
    arrays |= {"test/features": FEATURES[4:], "test/labels": NAMES[4:]}
    dataset = load_dataset(files.write_hdf5(tmp_path, **arrays))
    assert_array_equal(dataset.features, FEATURES)
    assert dataset.labels.tolist() == NAMES


def test_sparse_npz(tmp_path):
    scipy.sparse.save_npz(tmp_path / "x.npz", scipy.sparse.csr_array(FEATURES))
    assert_array_equal(load_dataset(tmp_path / "x.npz").features, FEATURES)


def test_pytorch_dict_and_its_refusal_of_other_objects(tmp_path):
    torch = pytest.importorskip("torch")
    content = {}
    for part, rows in {"query": [4, 5], "retrieval": [2, 3], "train": [0, 1]}.items():
        content[f"{part}_features"] = torch.tensor(FEATURES[rows], dtype=torch.bfloat16)
        content[f"{part}_targets"] = torch.tensor(LABELS[rows])
    torch.save(content, path := tmp_path / "x.pt")
    dataset = load_dataset(path)
    assert_array_equal(dataset.features, FEATURES)
    assert_array_equal(dataset.labels, LABELS)
    assert dataset.split.database.tolist() == [2, 3]
    torch.save({"features": tmp_path}, path)
    with pytest.raises(InputError, match="unsafe to unpickle"):
        load_dataset(path)


def test_idx_folder(tmp_path):
    images = np.arange(24).reshape(6, 2, 2)
    for part, rows in {"train": slice(4), "t10k": slice(4, 6)}.items():
        files.write_idx(tmp_path / f"{part}-images-idx3-ubyte.gz", images[rows])
        files.write_idx(tmp_path / f"{part}-labels.idx1-ubyte", LABELS[rows])
    dataset = load_dataset(tmp_path)
    assert_array_equal(dataset.features, images.reshape(6, 4).astype(np.uint8), strict=True)
    assert_array_equal(dataset.labels, LABELS)
    assert dataset.split.query.tolist() == [4, 5]


@pytest.mark.parametrize("stored", [FEATURES, FEATURES.T])
def test_npy_stays_mapped_however_little_memory_there_is(tmp_path, monkeypatch, stored):
    monkeypatch.setenv("JAXHASH_MEMORY_GB", "1e-9")
    labels = files.write_npy(tmp_path / "y.npy", LABELS)
    dataset = load_dataset(files.write_npy(tmp_path / "x.npy", stored), labels=labels)
    assert isinstance(dataset.features, np.memmap)
    assert_array_equal(dataset.features, FEATURES)
    assert_array_equal(dataset.labels, LABELS)


def test_fvecs_with_binary_label_files(tmp_path):
    path = files.write_vectors(tmp_path / "x.fvecs", FEATURES)
    assert load_dataset(path).labels is None
    for labels in (
        files.write_vectors(tmp_path / "y.ivecs", LABELS[:, None]),
        files.write_idx(tmp_path / "y-idx1-ubyte.gz", LABELS),
    ):
        dataset = load_dataset(path, labels=str(labels))
        assert_array_equal(dataset.features, FEATURES)
        assert_array_equal(dataset.labels, LABELS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n1\n\n", [1, 2, 1]),
        ("digit\n1.0\n2.0\n1.0\n", [1, 2, 1]),
        ("1,2,1\n", [1, 2, 1]),
        ("Label\nsea lion\ncat\nsea lion\n", ["sea lion", "cat", "sea lion"]),
        ("sea lion\nred fox\npolar bear\n", ["sea lion", "red fox", "polar bear"]),
        ("id,label\n7,a\n8,b\n9,a\n", ["a", "b", "a"]),
        ("a.jpg 4\nb.jpg 2\nc.jpg 4\n", [4, 2, 4]),
        ("a\n\nb\n", [[1, 0], [0, 0], [0, 1]]),
        ("a;b\nb\na\n", [[1, 1], [0, 1], [1, 0]]),
        ("1 1\n0 1\n0 0\n", [[1, 1], [0, 1], [0, 0]]),
        ("cat,dog\n1,1\n0,1\n0,0\n", [[1, 1], [0, 1], [0, 0]]),
    ],
)
def test_text_label_files(tmp_path, text, expected):
    path = files.write_npy(tmp_path / "x.npy", FEATURES[:3, :2])
    assert load_dataset(path, labels=files.write_table(tmp_path, text)).labels.tolist() == expected


def test_label_file_that_does_not_match(tmp_path):
    path = files.write_npz(tmp_path, X=FEATURES[:2], ids=["a", "b"])
    for text, message in [
        ("1\n2\n3\n", "do not agree"),
        ("id,label\nb,1\na,2\n", "item 1 is 'b' here and 'a' in the features"),
    ]:
        with pytest.raises(InputError, match=f"data.csv: .*{message}"):
            load_dataset(path, labels=files.write_table(tmp_path, text))
    with pytest.raises(InputError, match=r"gone\.npy: there is no such file"):
        load_dataset(path, labels="gone.npy")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.npz", "", "the file is empty"),
        ("x.pkl", "?", "pickles are unsafe"),
        ("x.xlsx", "PK", "save the spreadsheet as CSV"),
        ("train.txt", "a.jpg 0 1\nb.jpg 1 0\n", "run `jaxhash features` first"),
    ],
)
def test_files_that_are_not_data(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_dataset(files.write_table(tmp_path, text, name=name))


def test_folder_of_images(tmp_path):
    (tmp_path / "cat").mkdir()
    (tmp_path / "cat" / "1.JPG").touch()
    with pytest.raises(InputError, match="run `jaxhash features` first"):
        load_dataset(tmp_path)


def test_sizes_are_refused_from_the_header(tmp_path, in_process):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("X", (10**9, 4096), "f4", chunks=(1, 4096))
    sparse = files.write_mat(tmp_path, X=scipy.sparse.csc_array((10**9, 10**4)))
    (tmp_path / "huge-idx2-ubyte").write_bytes(b"\0\0\x08\x02" + b"\x01\0\0\0" * 2)
    for path in (tmp_path / "huge.h5", sparse, tmp_path / "huge-idx2-ubyte"):
        with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*memory-mapped"):
            load_dataset(path)


def test_memory_limit_applies_to_archives_and_tables(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXHASH_MEMORY_GB", "1e-7")
    for path in (files.write_npz(tmp_path, X=FEATURES), files.write_table(tmp_path, ".5,.5\n" * 9)):
        with pytest.raises(InputError, match=r"needs about.*memory-mapped"):
            load_dataset(path)


def test_digits():
    dataset = load_dataset("digits")
    assert dataset.features.shape == (1797, 64)
    assert dataset.labels[:3].tolist() == [0, 1, 2]


@pytest.mark.slow
def test_parsers_are_not_imported_before_they_are_needed():
    code = "import sys, jaxhash.data; print({'h5py', 'scipy.io', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_files_that_go_by_their_names_may_be_packed_with_bzip2(tmp_path):
    files.write_idx(tmp_path / "train-images-idx3-ubyte", np.arange(24).reshape(6, 2, 2))
    (tmp_path / "x.arff").write_text(
        "@relation x\n@attribute sea {0,1}\n@attribute f real\n@data\n1,0.5\n0,1.5"
    )
    for path in [*tmp_path.iterdir()]:
        path.with_name(f"{path.name}.bz2").write_bytes(bz2.compress(path.read_bytes()))
        path.unlink()
    (tmp_path / "x.xml").write_text('<labels><label name="sea"/></labels>')
    assert load_dataset(tmp_path).features.shape == (6, 4)
    assert load_dataset(tmp_path / "x.arff.bz2").features.tolist() == [[0.5], [1.5]]
