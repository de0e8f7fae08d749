"""What the commands keep in an index file, beside the codes and their int64 ids.

An item's text is empty, or a JSON object. Each of its keys is optional:
    id: its own id, as text. Without it, that is its int64 id in decimal.
    labels: the names of its classes.
    image_root: the folder of its image, if that is not the index's.
The index's `about` may hold `model`, a fingerprint; `image_root`; and `labelled`.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxhash.base.errors import InputError
from jaxhash.cli._flags import say
from jaxhash.cli._ids import some

_INTEGER = re.compile(r"0|[1-9][0-9]{0,18}")


class Item(NamedTuple):
    name: str
    classes: tuple[str, ...]
    image_root: str | None


def described(catalogue: Any, numbers: Any, texts: Sequence[str] | None = None) -> list[Item]:
    """The items with these int64 ids."""
    texts = catalogue.texts(numbers) if texts is None else texts
    root, items = catalogue.about.get("image_root"), []
    for number, text in zip(numbers.tolist(), texts, strict=True):
        try:
            fields = json.loads(text) if text else {}
            name, classes = str(fields.get("id", number)), tuple(fields.get("labels", ()))
        except (ValueError, AttributeError, TypeError):
            raise InputError(f"the index is damaged: item {number} has the text {text!r}") from None
        items.append(Item(name, classes, fields.get("image_root", root)))
    return items


def contents(catalogue: Any) -> tuple[Any, Any, list[Item]]:
    """Every item's code, int64 id and description, in the order of adding."""
    codes, numbers, texts = catalogue.items()
    return codes, numbers, described(catalogue, numbers, texts)


def check_suits(catalogue: Any, codes: Any, path: Path) -> None:
    if codes.bits != catalogue.bits:
        raise InputError(
            f"codes of different lengths: those of {path} have {codes.bits} bits and the index's "
            f"have {catalogue.bits}"
        )
    if codes.model and catalogue.about.get("model", codes.model) != codes.model:
        raise InputError(f"{path} and the index were encoded by different models")


def add_rows(catalogue: Any, codes: Any, rows: Any, path: Path, *, first: bool) -> Any:
    """Add these rows of a file's `Codes`, and give their int64 ids. Save nothing after an error."""
    check_suits(catalogue, codes, path)
    _, used, items = contents(catalogue)
    held = {item.name for item in items}
    names = [codes.name(row) for row in rows] if first or codes.ids is not None else None
    numbers = None
    if names is not None:
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{path} repeats ids: {some(repeated)}")
        _check_new(names, held, path)
        numbers = _as_numbers(names, used, path)
    about = {"model": codes.model, "image_root": codes.image_root}
    for key, value in (about | {"labelled": codes.labels is not None}).items():
        if value:
            catalogue.about.setdefault(key, value)
    root = None if codes.image_root == catalogue.about.get("image_root") else codes.image_root
    own = names if names is not None and numbers is None else [None] * len(rows)
    texts = [_text(name, codes.class_names(row), root) for name, row in zip(own, rows, strict=True)]
    added = catalogue.add_described(codes.codes[rows], numbers, texts)
    if names is None:
        _check_new(list(map(str, added.tolist())), held, path)
    return added


def _check_new(names: list[str], held: set[str], path: Path) -> None:
    if taken := [name for name in names if name in held]:
        raise InputError(f"the index already has ids that {path} would add: {some(taken)}")


def _as_numbers(names: list[str], used: Any, path: Path) -> Any:
    """The ids as int64, if they all read back the same from it, as "007" would not."""
    import numpy as np

    if not all(_INTEGER.fullmatch(name) and int(name) < 2**63 - 1 for name in names):
        return None
    numbers = np.array(list(map(int, names)), np.int64)
    if np.isin(numbers, used).any():
        say(
            f"warning: items with text ids hold some of the numbers in {path}: the commands show "
            "its own ids, but jaxhash.Index in Python gives others"
        )
        return None
    return numbers


def _text(name: str | None, classes: tuple[str, ...], root: str | None) -> str:
    fields = {"id": name, "labels": classes or None, "image_root": root}
    given = {key: value for key, value in fields.items() if value is not None}
    return json.dumps(given, separators=(",", ":")) if given else ""
