"""Truncated and altered files give a dataset or an error that names them, and nothing else."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhash import load_dataset
from jaxhash.base.errors import InputError
from tests.readers import sample_files as files
from tests.readers.sample_files import FEATURES, LABELS
from tests.support import seeded


def write_pytorch(folder):
    torch = pytest.importorskip("torch")
    torch.save({"X": torch.tensor(FEATURES), "Y": torch.tensor(LABELS)}, folder / "x.pt")
    return folder / "x.pt"


TABLE = "id;a;b;labels\n" + "".join(f'r{i};{i},5;-2e3;"x|y{i}"\n' for i in range(5))
WRITERS = {
    "npz": lambda folder: files.write_npz(folder, X=FEATURES, Y=LABELS, query_index=[0]),
    "npy": lambda folder: files.write_npy(folder / "x.npy", FEATURES),
    "fvecs": lambda folder: files.write_vectors(folder / "x.fvecs", FEATURES),
    "idx": lambda folder: files.write_idx(folder / "x-idx2-ubyte", FEATURES),
    "idx.gz": lambda folder: files.write_idx(folder / "x-idx2-ubyte.gz", FEATURES),
    "csv": lambda folder: files.write_table(folder, TABLE),
    "utf-16": lambda folder: files.write_table(folder, TABLE, "utf-16"),
    "pytorch": write_pytorch,
    "mat": lambda folder: files.write_mat(folder, X=FEATURES, Y=LABELS),
    "mat73": lambda folder: files.write_mat73(folder, X=FEATURES, Y=LABELS[None]),
    "hdf5": lambda folder: files.write_hdf5(folder, X=FEATURES, Y=list("abcabc")),
}
IN_A_WORKER = ("mat", "mat73", "hdf5")


@pytest.mark.parametrize("kind", WRITERS)
def test_altered(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("jaxhash.readers.worker.PATIENCE_SECONDS", 1)
    path = WRITERS[kind](tmp_path)
    sound = path.read_bytes()
    places = st.sampled_from([place for place, byte in enumerate(sound) if byte])

    @seeded(3 if kind in IN_A_WORKER else 30)
    @given(st.dictionaries(places, st.integers(0, 255), min_size=1, max_size=4))
    def check(changes):
        path.write_bytes(bytes(changes.get(place, byte) for place, byte in enumerate(sound)))
        try:
            dataset = load_dataset(path)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:
            assert dataset.features.ndim == 2
            assert dataset.labels is None or len(dataset.labels) == len(dataset.features)

    check()


@pytest.mark.parametrize("kind", WRITERS)
def test_truncated(tmp_path, kind):
    path = WRITERS[kind](tmp_path)
    sound, features = path.read_bytes(), np.array(load_dataset(path).features)

    @seeded(2 if kind in IN_A_WORKER else 20)
    @given(st.integers(1, len(sound)))
    def check(lost):
        path.write_bytes(sound[:-lost])
        try:
            dataset = load_dataset(path)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:  # only these can end between two rows, or two variables, and still be valid
            assert kind in ("csv", "utf-16", "fvecs", "mat")
            whole = max(len(dataset.features) - 1, 0)  # a table may end within its last number
            assert dataset.features[:whole].tolist() == features[:whole].tolist()

    check()


def test_matlab_file_that_crashes_scipy(tmp_path):
    path = files.write_mat(tmp_path, X=FEATURES)
    doubles, no_type = (struct.pack("<II", code, FEATURES.nbytes) for code in (9, 0))
    path.write_bytes(path.read_bytes().replace(doubles, no_type))
    with pytest.raises(InputError, match=r"data\.mat: .*damaged"):
        load_dataset(path)


def test_hdf5_file_that_hangs_the_library(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.readers.worker.PATIENCE_SECONDS", 0.3)
    path = files.write_hdf5(tmp_path, X=FEATURES, Y=list("abcabc"))
    content = bytearray(path.read_bytes())
    first_string = content.index(b"GCOL") + 16
    content[first_string : first_string + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"data\.h5: .*damaged"):
        load_dataset(path)
