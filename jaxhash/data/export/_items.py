"""What every store is given."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data.items import Item


class Items(NamedTuple):
    """Packed codes, with the first bit lowest, and each one's id and class names."""

    codes: np.ndarray
    bits: int
    ids: Sequence[str]
    labels: Sequence[Sequence[str]]
    vectors: Iterable[np.ndarray] | None = None  # a chunk of items at a time
    dimensions: int = 0

    @classmethod
    def of(cls, codes: np.ndarray, bits: int, items: Sequence[Item], *vectors: Any) -> "Items":
        labels = [tuple(map(str, item.labels)) for item in items]
        return cls(codes, bits, [str(item.id) for item in items], labels, *vectors)


def check_text(items: Items, store: str, *, takes_nul: bool) -> None:
    """Refuse text that the store would reject or change."""
    unfit = re.compile("[\ud800-\udfff]" if takes_nul else "[\0\ud800-\udfff]")
    for name, labels in zip(items.ids, items.labels, strict=True):
        for text in (name, *labels):
            if found := unfit.search(text):
                what = "a NUL character" if found[0] == "\0" else "bytes that are not Unicode"
                kind = "id" if text == name else "label"
                raise InputError(f"{store} cannot hold {what}, as in the {kind} {text!r}")
