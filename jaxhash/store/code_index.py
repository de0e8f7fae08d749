"""Codes with no model, from an index file or a codes file, as a store with ids and labels.

In an index file, an item's text is empty or a JSON object. Each of its keys is optional:
    id: its own id, as text. Without it, that is its key in decimal.
    labels: the names of its classes.
    image_root: the folder of its image, if that is not the index's.
The header's `about` may hold `model`, a fingerprint; `image_root`; and `labelled`.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, Message, warn
from jaxhash.base.files import PathLike
from jaxhash.base.text import repeated, some
from jaxhash.data.codes import OTHER_SPACE, Codes
from jaxhash.data.items import ANSWER_BYTES, Answer, Item
from jaxhash.retrieval.asymmetric import asymmetric_search
from jaxhash.store.file import INDEX, Contents, Opened, Texts
from jaxhash.store.index import checked_codes
from jaxhash.store.records import Filter, OwnIds, Records, Tags, as_integer
from jaxhash.store.state import State, Store
from jaxhash.store.suitability import check_codes


def from_index(stored: Opened) -> Store:
    """From the items as an `Index` holds them, to which their texts mean nothing."""
    header, contents, *_ = stored
    texts = contents.texts.at(np.arange(len(contents.texts.ends)))
    fields = json.loads(f"[{','.join(text or '{}' for text in texts)}]")
    root, tags = header.about.get("image_root"), Tags()
    numbers = np.repeat(tags.number([((), root)]), len(contents.ids))
    numbers[: len(texts)] = tags.number(
        (tuple(x.get("labels", ())), x.get("image_root", root)) for x in fields
    )
    names = []
    if any("id" in x for x in fields):
        fields += [{}] * (len(contents.ids) - len(fields))
        names = [
            str(x.get("id", key)) for x, key in zip(fields, contents.ids.tolist(), strict=True)
        ]
    about = header.about | {"text_ids": bool(names), "tags": tags.table}
    contents = contents._replace(texts=Texts.of(names), columns={"tags": numbers})
    return Store(INDEX, Opened(header._replace(about=about), contents, None, stored.revisions))


def to_index(store: Store) -> Store:
    """The inverse of `from_index`."""
    with store.reading() as state:
        header, contents = state.header, state.contents()
        items = state.records(state.listed()).items()
    root, texts = header.about.get("image_root"), []
    for item, key in zip(items, contents.ids.tolist(), strict=True):
        fields: dict[str, Any] = {} if str(item.id) == str(key) else {"id": item.id}
        fields |= {"labels": list(map(str, item.labels))} if item.labels else {}
        fields |= {} if item.image_root in (None, root) else {"image_root": item.image_root}
        texts.append(json.dumps(fields, separators=(",", ":")) if fields else "")
    about = {x: y for x, y in header.about.items() if x not in ("tags", "text_ids")}
    contents = Contents(contents.planes, contents.ids, Texts.of(texts))
    return Store(INDEX, Opened(header._replace(about=about), contents, None, store.revisions))


def from_codes(codes: Codes, rows: np.ndarray) -> Store:
    """From some rows of a codes file, whose row numbers are the keys. Its ids may repeat."""
    store = Store.empty(INDEX, 8 * codes.codes.shape[1], tags=[], labelled=codes.labels is not None)
    records = Records.of_codes(codes, rows)
    records = records._replace(ids=None) if codes.ids is None else records
    packed, keys = np.ascontiguousarray(codes.codes[rows]), rows.astype(np.int64)
    store.change(lambda state: state.with_items(packed, keys, records))
    return store


def check_suits(store: Store, codes: Codes, path: PathLike) -> None:
    if codes.bits != store.bits:
        raise InputError(
            f"codes of different lengths: those of {path} have {codes.bits} bits and the "
            f"index's have {store.bits}"
        )
    if codes.model and store.state.header.about.get("model", codes.model) != codes.model:
        raise InputError(Message(f"{path} and the index ", OTHER_SPACE))
    if codes.labels is not None and len(store):
        records = Records.of(len(codes.codes), None, codes.labels, codes.classes)
        check_codes(store.state, codes.codes, records, f"the codes in {path}")


def with_codes(
    store: Store | None, codes: Codes, rows: np.ndarray, path: PathLike, replace: bool = False
) -> tuple[Store, np.ndarray]:
    """The index to use from now on, with some rows of a codes file added, and their keys.

    Rows with no ids are named by their row numbers in a new index, and later by new keys. With
    `replace`, they take the place of any items that have the same ids.
    """
    records, is_new = Records.of_codes(codes, rows), store is None
    store = Store.empty(INDEX, codes.bits or 0, tags=[]) if store is None else store
    check_suits(store, codes, path)
    store = _with_text_ids(store)
    state, names = store.state, list(map(str, records.ids or ()))  # no other thread has this store
    if replace and codes.ids is None:
        raise InputError(f"{path} has no ids, to tell which items are to be replaced")
    if codes.ids is None and not is_new:
        names = [str(state.header.next_id + place) for place in range(len(rows))]
    if twice := repeated(names):
        raise InputError(f"{path} repeats ids: {some(twice)}")
    state = state.making_room(names) if replace else state
    if taken := state.ids_at(state.listed(state.mask(Filter(names)))).tolist():
        raise InputError(f"the index already has ids that {path} would add: {some(taken)}")
    known = {"model": codes.model, "image_root": codes.image_root}
    facts = {x: y for x, y in (known | {"labelled": codes.labels is not None}).items() if y}
    state = state._replace(header=state.header._replace(about=facts | state.header.about))
    keys = _as_keys(state, names, path)
    keys = state.new_keys(names, len(rows)) if keys is None else keys
    store.change(lambda _: state.with_items(codes.codes[rows], keys, records._replace(ids=names)))
    return store, keys


def _with_text_ids(store: Store) -> Store:
    """An index file may mix both kinds of id, so all are text while it is being changed."""
    if store.state.has_text_ids:
        return store
    header, contents, _, revisions = store.snapshot()
    header = header._replace(about=header.about | {"text_ids": True})
    texts = Texts.of(list(map(str, contents.ids.tolist())))
    return Store(INDEX, Opened(header, contents._replace(texts=texts), None, revisions))


def _as_keys(state: State, names: list[str], path: PathLike) -> np.ndarray | None:
    """The ids as keys, so that `Index` sees the same ones, if all of them can be."""
    numbers = [as_integer(name, default=-1) for name in names]
    if min(numbers, default=-1) < 0:
        return None
    if (state.rows.find(keys := np.array(numbers, np.int64)) < 0).all():
        return keys
    warn(
        f"items with text ids hold some of the numbers in {path}: the commands show its own "
        "ids, but jaxhash.Index in Python gives others"
    )
    return None


class CodeQueries(NamedTuple):
    items: list[Item]
    codes: np.ndarray
    values: np.ndarray | None = None  # to re-rank by the asymmetric distance
    keys: np.ndarray | None = None  # if they are stored items, none of which is its own neighbour

    @classmethod
    def of_rows(
        cls, codes: Codes, rows: np.ndarray, values: np.ndarray | None, are_stored: bool
    ) -> "CodeQueries":
        """Some rows of a codes file. They `are_stored` if the store came from the same file."""
        items, keys = Records.of_codes(codes, rows).items(), rows if are_stored else None
        return cls(items, codes.codes[rows], None if values is None else values[rows], keys)

    @classmethod
    def of_stored(cls, state: State, ids: OwnIds) -> "CodeQueries":
        places = state.places(ids)
        items, rows = state.records(places).items(), state.rows
        return cls(items, rows.codes(places), None, rows.ids[places])


def code_answers(
    store: Store,
    queries: CodeQueries,
    k: int | None,
    wanted: Filter,
    radius: int | None = None,
    shortlist: int | None = None,
) -> list[Answer]:
    """The k nearest items, or with a `radius` all within it, or the nearest k of those."""
    state, codes = store.state, checked_codes(queries.codes, store.bits, "query codes")
    rows, mask, own = state.rows, state.mask(wanted), int(queries.keys is not None)
    found: Iterable[Any]
    if radius is not None:
        found = rows.within(codes, min(radius, store.bits), mask)
        state.check_results_fit(1, sum(len(keys[:k]) for _, keys in found), ANSWER_BYTES)
    elif queries.values is None:
        state.check_results_fit(len(codes), min(k or 1, rows.count_of(mask)), ANSWER_BYTES)
        found = zip(*rows.nearest(codes, (k or 1) + own, mask), strict=True)
    else:
        passing = state.listed(mask)
        state.check_results_fit(len(codes), min(k or 1, len(passing)), ANSWER_BYTES)
        distances, best = asymmetric_search(
            queries.values,
            rows.codes(passing),
            (k or 1) + own,
            shortlist=shortlist and shortlist + own,
        )
        found = zip(distances, rows.ids[passing][best], strict=True)
    answers = []
    for query, (distances, keys) in enumerate(found):
        kept = np.arange(len(keys))
        kept = (kept if queries.keys is None else kept[keys != queries.keys[query]])[:k]
        neighbours = state.records(rows.find(keys[kept])).items()
        answers.append(Answer(queries.items[query], neighbours, distances[kept].tolist()))
    return answers
