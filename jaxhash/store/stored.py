"""Opening, changing and filtering a stored file of any kind: a collection, an index or codes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.archive import kind_of
from jaxhash.base.errors import Caution, InputError
from jaxhash.base.files import PathLike, check_output
from jaxhash.base.text import some
from jaxhash.data.codes import Codes
from jaxhash.data.labels import as_labels, from_ids
from jaxhash.methods.method import Method
from jaxhash.models.compatible import code_space
from jaxhash.readers.codes.pairs import read_codes
from jaxhash.store import file
from jaxhash.store.collection import Collection
from jaxhash.store.records import Filter
from jaxhash.store.state import ChangedFileError, State, Store

Held = Collection | Store  # what a collection's file holds, or an index's


def open_stored(path: PathLike, method: str | Method | None = None) -> Held | Codes:
    """Whichever of the three the file holds."""
    path = Path(path).expanduser()
    kind = kind_of(path)
    return open_as(path, kind, method) if kind in ("index", "collection") else read_codes(path)


def open_as(
    path: Path, kind: str, method: str | Method | None = None, to_replace: bool = False
) -> Held:
    """A file that must be of this `kind`: "collection" or "index". `method` is as in `load`."""
    if kind == "collection":
        return Collection._load(path, method, to_replace)
    return Store(file.INDEX, file.read(path, file.INDEX, to_replace)[0])


def may_be(path: Path, kind: str) -> bool:
    """Whether the file is of this `kind`, or is a damaged one of ours, as opening it will say."""
    with path.open("rb") as opened:
        begins_as_ours = b"format_version.npy" in opened.read(64)
    return begins_as_ours and kind_of(path) in (kind, None)


def store_of(held: Held) -> Store:
    return held._store if isinstance(held, Collection) else held


def change_file(
    path: Path, kind: str, change: Callable[[Held | None], Held], method: Method | None = None
) -> Held:
    """Replace a file by what `change` makes of its contents, or of None if there is no file yet.

    Processes that change one file wait for each other, so that no change is lost.
    """
    from filelock import FileLock

    check_output(path, [])
    target = path.resolve()  # a link shares its file's lock
    with FileLock(target.with_name(f".{target.name[:200]}.lock")):
        held = change(open_as(path, kind, method, to_replace=True) if path.exists() else None)
        try:
            held.save(path, overwrite=False)
        except ChangedFileError:
            raise InputError(f"another program has just changed {path}: try again") from None
    return held


def typed_filter(
    state: State,
    report: Callable[[str], None],
    allowed: list[str] | None = None,
    labels: list[str] | None = None,
    excluded: list[str] | None = None,
    all_labels: list[str] | None = None,
) -> dict[str, Any]:
    """A search's filters, as someone typed them. A slip is likely, so we are strict."""
    filters: dict[str, Any] = {"labels": labels, "all_labels": all_labels}
    for role, names in (("allowed", allowed), ("excluded", excluded)):
        if names is not None:
            filters[role] = state.ids_from_text(names, skip_unknown=True)
            held = set(map(str, filters[role]))
            if absent := [name for name in dict.fromkeys(names) if name not in held]:
                report(Caution(f"warning: the database has no item with the id {some(absent)}"))
    if named := {*(labels or ()), *(all_labels or ())}:
        known = state.label_names()
        if unknown := sorted(named.difference(known)):
            has = f"its labels are {some(known)}" if known else "it has no labels"
            raise InputError(f"no item of the database has the label {some(unknown)}: {has}")
    if state.rows.count and not state.mask(Filter.of(**filters)).any():
        raise InputError("no item of the database passes the filter")
    return filters


def stored_codes(source: Collection | PathLike, method: str | Method | None = None) -> Codes:
    """The codes of a collection, an index file or a codes file, for `fit`'s `compatible_with`.

    Args:
        source: a collection, or the path of any of the three.
        method: as in `jaxhash.load`, for a collection whose hash function is of your own type.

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
    if not isinstance(source, Collection | str | os.PathLike):
        raise InputError(f"expected a collection or a path, not {type(source).__name__}")
    held = source if isinstance(source, Collection) else open_stored(source, method)
    if isinstance(held, Codes):
        queries = held.split.query if held.split else np.arange(0)
        return held.select(np.setdiff1d(np.arange(len(held.codes)), queries))
    with store_of(held).reading() as state:
        recorded = state.header.about.get("model")
        return _as_codes(
            state, code_space(held.model) if isinstance(held, Collection) else recorded
        )


def _as_codes(state: State, space: str | None) -> Codes:
    places, bits = state.listed(), state.header.bits
    codes, items = state.codes_at(places), state.records(places).items()
    names, ids = [set(map(str, item.labels)) for item in items], state.ids_at(places)
    if not any(names):
        return Codes(codes, bits, ids=ids, model=space)
    is_single = all(len(each) == 1 for each in names)
    parsed = from_ids([each.pop() for each in names]) if is_single else as_labels(names)
    labels, classes = parsed.for_dataset()
    return Codes(codes, bits, labels, ids, model=space, classes=classes)
