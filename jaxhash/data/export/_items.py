"""What every store is given."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhash.base.errors import InputError


class Items(NamedTuple):
    """Packed codes, with the first bit lowest, and each one's id and class names."""

    codes: np.ndarray
    bits: int
    ids: Sequence[str]
    labels: Sequence[Sequence[str]]


def check_text(items: Items, store: str, *, takes_nul: bool) -> None:
    """Refuse text that the store would reject or change."""
    unfit = re.compile("[\ud800-\udfff]" if takes_nul else "[\0\ud800-\udfff]")
    for name, labels in zip(items.ids, items.labels, strict=True):
        for text in (name, *labels):
            if found := unfit.search(text):
                what = "a NUL character" if found[0] == "\0" else "bytes that are not Unicode"
                kind = "id" if text == name else "label"
                raise InputError(f"{store} cannot hold {what}, as in the {kind} {text!r}")
