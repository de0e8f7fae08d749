"""What `jaxhash search` searches: a codes file or an index, behind one face.

An item's key is its row in a codes file, or its int64 id in an index.
"""

from functools import cached_property
from typing import Any

from jaxhash.cli._index_file import Item, described


def item_of(codes: Any, row: int) -> Item:
    return Item(codes.name(row), codes.class_names(row), codes.image_root)


class CodesDatabase:
    """The database rows of a codes file."""

    def __init__(self, codes: Any, rows: Any) -> None:
        self._file, self.keys, self.labelled = codes, rows, codes.labels is not None

    @property
    def codes(self) -> Any:
        return self._file.codes[self.keys]

    def describe(self, keys: Any) -> list[Item]:
        return [item_of(self._file, row) for row in keys]

    def nearest(self, queries: Any, k: int, allowed: Any) -> Any:
        from jaxhash.retrieval import search

        rows = self.keys if allowed is None else allowed
        distances, places = search(queries, self._file.codes[rows], k)
        return zip(distances, rows[places], strict=True)

    def within(self, queries: Any, radius: int, allowed: Any) -> Any:
        from jaxhash.retrieval import Index

        rows = self.keys if allowed is None else allowed
        index = Index(8 * self._file.codes.shape[1])
        index.add(self._file.codes[rows])
        found = index.within(queries, min(radius, index.bits))
        return [(distances, rows[places]) for distances, places in found]


class IndexDatabase:
    """An index file, of which a plain search describes only the items that it finds."""

    def __init__(self, catalogue: Any) -> None:
        self._catalogue, self.labelled = catalogue, bool(catalogue.about.get("labelled"))

    @cached_property
    def _items(self) -> Any:
        return self._catalogue.items()

    @property
    def codes(self) -> Any:
        return self._items[0]

    @property
    def keys(self) -> Any:
        return self._items[1]

    def describe(self, keys: Any) -> list[Item]:
        return described(self._catalogue, keys)

    def nearest(self, queries: Any, k: int, allowed: Any) -> Any:
        return zip(*self._catalogue.search(queries, k, allowed=allowed), strict=True)

    def within(self, queries: Any, radius: int, allowed: Any) -> Any:
        return self._catalogue.within(queries, min(radius, self._catalogue.bits), allowed=allowed)


Database = CodesDatabase | IndexDatabase
