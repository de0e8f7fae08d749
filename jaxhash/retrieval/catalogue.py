"""An index that also keeps what the commands know of each item, such as its own id and labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhash.base.archive import kind_of
from jaxhash.base.checks import check_same_rows
from jaxhash.base.files import PathLike
from jaxhash.base.types import PackedCodes
from jaxhash.retrieval._index.arguments import ids_of, refuse
from jaxhash.retrieval._index.file import KIND
from jaxhash.retrieval._index.index import Ids, Index
from jaxhash.retrieval._index.texts import Texts


class Catalogue(Index):
    """Its file is an `Index`'s, which carries the texts along through any change."""

    @property
    def about(self) -> dict[str, Any]:
        """JSON values that are saved with the file."""
        return self._about

    @about.setter
    def about(self, values: dict[str, Any]) -> None:
        self._about = dict(values)

    def add_described(
        self, codes: PackedCodes, ids: Ids | None, texts: Sequence[str]
    ) -> np.ndarray:
        check_same_rows(len(codes), "codes", len(texts), "texts")
        return self._add(codes, ids, Texts.of(texts))

    def texts(self, ids: Ids) -> list[str]:
        """An item that `add` added has an empty one."""
        ids = ids_of(ids, "ids")
        with self._lock.reading():
            rows = self._rows()
            places = rows.find(ids)
            refuse(ids[places < 0], "is not in the index")
            return [rows.texts.at(row) for row in places.tolist()]

    def items(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The codes, ids and texts, in order of adding."""
        from jaxhash.retrieval._cpu.scan import as_rows

        with self._lock.reading():
            planes, ids, texts = self._rows().contents()
            return as_rows(planes, len(ids)), ids.copy(), [texts.at(x) for x in range(len(ids))]


def is_index(path: PathLike) -> bool:
    return kind_of(path) == KIND
