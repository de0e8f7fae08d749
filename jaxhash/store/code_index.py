"""Codes with no model, from an index file or a codes file, as a store with ids and labels.

The header's `about` may hold `model`, the fingerprint of the code space, and `labelled`.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.checks import check_same_bits
from jaxhash.base.errors import InputError, Message
from jaxhash.base.files import PathLike
from jaxhash.data.codes import OTHER_SPACE, Codes
from jaxhash.data.items import ANSWER_BYTES, Answer, Item
from jaxhash.retrieval.asymmetric import asymmetric_search
from jaxhash.store.file import INDEX, Opened, Texts
from jaxhash.store.index import checked_codes
from jaxhash.store.records import Filter, OwnIds, Records, as_integer
from jaxhash.store.state import State, Store
from jaxhash.store.suitability import check_codes


def from_codes(codes: Codes, rows: np.ndarray) -> Store:
    """From some rows of a codes file, whose row numbers are the keys. Its ids may repeat."""
    store = Store.empty(INDEX, 8 * codes.codes.shape[1], tags=[], labelled=codes.labels is not None)
    records = Records.of_codes(codes, rows)
    records = records._replace(ids=None) if codes.ids is None else records
    packed, keys = np.ascontiguousarray(codes.codes[rows]), rows.astype(np.int64)
    store.change(lambda state: state.with_items(packed, keys, records))
    return store


def check_suits(store: Store, codes: Codes, path: PathLike) -> None:
    check_same_bits(codes.bits or 0, str(path), store.bits, "the index")
    if codes.model and store.state.header.about.get("model", codes.model) != codes.model:
        raise InputError(Message(f"{path} and the index ", OTHER_SPACE))
    if codes.labels is not None and len(store):
        records = Records.of(len(codes.codes), None, codes.labels, codes.classes)
        check_codes(store.state, codes.codes, records, f"the codes in {path}")


def with_codes(
    store: Store | None, codes: Codes, rows: np.ndarray, path: PathLike, replace: bool = False
) -> tuple[Store, np.ndarray]:
    """The index to use from now on, with some rows of a codes file added, and their ids.

    Rows with no ids are named by their row numbers in a new index, and later by new numbers. With
    `replace`, they take the place of any items that have the same ids.
    """
    records, is_new = Records.of_codes(codes, rows), store is None
    store = Store.empty(INDEX, codes.bits or 0, tags=[]) if store is None else store
    check_suits(store, codes, path)
    if replace and codes.ids is None:
        raise InputError(f"{path} has no ids, to tell which items are to be replaced")
    names, first = list(map(str, records.ids or ())), store.state.header.next_id
    if codes.ids is None and not is_new:
        names = [str(first + place) for place in range(len(rows))]
    numbers = list(map(as_integer, names))
    is_text = bool(store.state.has_text_ids) or None in numbers
    ids = names if is_text else np.array(numbers, np.int64)
    store = _extensible(store, is_text, model=codes.model, labelled=codes.labels is not None)
    store.add(codes.codes[rows], ids, replace, records._replace(ids=ids))
    return store, np.asarray(ids)


def _extensible(store: Store, is_text: bool, **facts: object) -> Store:
    """The same items, with room for labels. If new ids are text, all become text."""
    header, contents, _, revisions = store.snapshot()
    about = {name: fact for name, fact in facts.items() if fact} | header.about
    if "tags" not in about:
        about["tags"] = [((), None)]
        contents = contents._replace(columns={"tags": np.zeros(len(contents.ids), np.int32)})
    if is_text and not about.get("text_ids"):
        about["text_ids"] = True
        contents = contents._replace(texts=Texts.of(list(map(str, contents.ids.tolist()))))
    return Store(INDEX, Opened(header._replace(about=about), contents, None, revisions))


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
