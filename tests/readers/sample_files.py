"""Small files in each format, for the readers' tests."""

import gzip
import importlib
import struct
from contextlib import nullcontext

import h5py
import numpy as np
import scipy.io
import scipy.sparse

FEATURES = np.arange(18).reshape(6, 3) / 4
LABELS = np.array([1, 2, 3, 1, 2, 3])
ONE_HOT = np.eye(3, dtype=np.uint8)[LABELS - 1]


def parse_in_process(monkeypatch):
    """Spare the start of a worker, for files that are known to be sound."""

    def entries(reader, path):
        module = importlib.import_module(f"jaxhash.readers.{reader}")
        return nullcontext(list(module.entries(path)))

    monkeypatch.setattr("jaxhash.readers.formats.isolated_entries", entries)


def write_npz(folder, **arrays):
    np.savez(folder / "data.npz", **arrays)
    return folder / "data.npz"


def write_npy(path, array):
    np.save(path, array)
    return path


def write_mat(folder, **variables):
    scipy.io.savemat(folder / "data.mat", variables)
    return folder / "data.mat"


def write_hdf5(folder, **arrays):
    with h5py.File(folder / "data.h5", "w") as file:
        file.update(arrays)
    return folder / "data.h5"


def write_mat73(folder, **variables):
    """Lay out arrays, sparse matrices and lists of strings as MATLAB v7.3 does."""
    path = folder / "data73.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value, kind):
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                group = file.create_group(name)
                group.update(data=value.data, ir=value.indices, jc=value.indptr)
                group.attrs["MATLAB_sparse"] = value.shape[0]
            elif isinstance(value, list):
                codes = [np.array([[ord(letter)] for letter in text], "u2") for text in value]
                cells = [put(f"#refs#/{name}{i}", text, "char") for i, text in enumerate(codes)]
                put(name, np.array([cells], h5py.ref_dtype), "cell")
            else:
                put(name, value.T, "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def write_idx(path, array):
    content = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape)
    content += array.astype(np.uint8).tobytes()
    path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
    return path


def write_vectors(path, array):
    rows = array.astype("<f4" if path.suffix == ".fvecs" else "<i4")
    path.write_bytes(b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in rows))
    return path


def write_table(folder, text, encoding="utf-8", name="data.csv"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name
