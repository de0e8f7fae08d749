"""`load_dataset`: one way in for every format."""

from dataclasses import replace
from pathlib import Path

from jaxhash._errors import InputError
from jaxhash._files import PathLike
from jaxhash.data._dataset import Dataset
from jaxhash.data._readers.assemble import assemble
from jaxhash.data._readers.idx import idx_folder_entries
from jaxhash.data._readers.numpy_files import npz_entries
from jaxhash.data._readers.options import Options
from jaxhash.data._readers.summary import summarise


def load_dataset(
    path: PathLike,
    *,
    features: str | None = None,
    labels: str | None = None,
    ids: str | None = None,
) -> Dataset:
    """Read features, labels and any stored split."""
    file = Path(path)
    try:
        if str(path) == "digits":
            from sklearn.datasets import load_digits

            dataset = Dataset(*load_digits(return_X_y=True))
        else:
            entries = idx_folder_entries(file) if file.is_dir() else npz_entries(file)
            dataset = assemble(entries, Options(features, labels, ids))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return replace(dataset, notes=(*dataset.notes, *summarise(dataset)))
