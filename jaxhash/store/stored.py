"""The codes and labels of anything that stores them, for training a compatible model."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.archive import kind_of
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.data.codes import Codes
from jaxhash.data.labels import from_pairs
from jaxhash.models.compatible import code_space
from jaxhash.readers.codes.pairs import read_codes
from jaxhash.store.code_catalogue import CodeCatalogue
from jaxhash.store.collection import KIND, Collection, catalogue_of


def stored_codes(source: Collection | PathLike) -> Codes:
    """The codes of a collection, an index file or a codes file, for `fit`'s `compatible_with`.

    Args:
        source: a collection, or the path of any of the three.

    Returns:
        `Codes` with the items' labels and the fingerprint of their code space. Of a codes file
        with a split, the query rows are left out.

    Raises:
        InputError: the file cannot be read.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> old = data.select(data.labels < 7)
    >>> collection = Collection(jaxhash.fit(0, old, bits=12, anchors=50))
    >>> _ = collection.add(old)
    >>> model = jaxhash.fit(1, data, anchors=50, compatible_with=stored_codes(collection))
    >>> distances, ids = collection.search(data.features[3:4], k=3, model=model)
    >>> data.labels[ids].tolist()  # the new model's query finds the old model's threes
    [[3, 3, 3]]
    """
    if isinstance(source, Collection):
        return _codes_of(catalogue_of(source), code_space(source.model))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a collection or a path, not {type(source).__name__}")
    stored = open_stored(source)
    if isinstance(stored, Codes):
        queries = stored.split.query if stored.split else np.arange(0)
        return stored.select(np.setdiff1d(np.arange(len(stored.codes)), queries))
    if isinstance(stored, Collection):
        return stored_codes(stored)
    return _codes_of(stored, stored.about.get("model"))


def open_stored(path: PathLike) -> Collection | CodeCatalogue | Codes:
    """Whichever of the three the file holds."""
    file = Path(path).expanduser()
    readers: dict[str, Any] = {KIND: Collection.load, "index": CodeCatalogue.load}
    return readers.get(kind_of(file) or "", read_codes)(file)


def _codes_of(catalogue: Any, space: str | None) -> Codes:
    codes, keys = catalogue.codes()
    items = catalogue.describe(keys=keys)
    pairs = [(row, str(name)) for row, item in enumerate(items) for name in item.labels]
    ids = np.array([item.id for item in items])
    if not pairs:
        return Codes(codes, catalogue.bits, ids=ids, model=space)
    rows, names = map(np.array, zip(*pairs, strict=True))
    classes, columns = np.unique(names, return_inverse=True)
    if np.array_equal(rows, np.arange(len(items))):  # one label for each item
        return Codes(codes, catalogue.bits, names, ids, model=space)
    labels = from_pairs(rows, columns, (len(items), max(len(classes), 2))).values()
    return Codes(codes, catalogue.bits, labels, ids, model=space, classes=tuple(classes.tolist()))
